"""A quick part of the study in experiments/extremes, and the parts that its extremes strain."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from experiments.extremes import study
from experiments.extremes.walls import MP, draw_wall
from tests.support import discretization_of, problem_of
from vpinn_lightning.expressions.functions import evaluate, rounding_of
from vpinn_lightning.fem.operators import Operator
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.reporting.summary import describe_flux


@pytest.mark.usefixtures("store", "no_plots")
@pytest.mark.parametrize(
    ("command", "dim", "seeds"),
    [
        ("solve", 1, range(3)),
        pytest.param("solve", 1, range(3, 40), marks=pytest.mark.long),
        pytest.param("solve", 2, range(5), marks=pytest.mark.long),
        pytest.param("family", 1, range(4), marks=pytest.mark.long),
    ],
)
def test_no_interval_misses_a_random_wall(command, dim, seeds):
    claims = [own for seed in seeds for own in study.check(command, seed, dim, Path("wall"))]
    assert not [own for own in claims if own.is_violated]
    widths = np.array([own.relative_width for own in claims if not own.is_refused])
    assert np.isfinite(widths).mean() >= 0.9
    assert np.median(widths) < study.USEFUL_WIDTH


@pytest.mark.parametrize(("dim", "count"), [(1, 2000), (2, 850)])
@pytest.mark.long
def test_a_layer_of_a_few_roundings_is_kept_or_refused_for_float64(dim, count):
    walls = [draw_wall(seed, dim) for seed in range(count)]
    fates = []
    for wall in (own for own in walls if own.thinnest_in_ulps < 2000):
        config = vp.load_config(wall.config())
        try:
            problem = build_problem(config.problem, config.outputs)
        except vp.InputError as error:
            assert "float64" in str(error) and wall.thinnest_in_ulps < 200
            fates.append("refused")
        else:
            assert len(problem.materials) == len(wall.conductivities)
            assert not problem.geometry.closeness and not problem.geometry.changes
            fates.append("kept")
    assert set(fates) == {"kept", "refused"}


def test_a_refused_layer_is_kept_once_the_origin_is_next_to_it():
    def wall(start):
        mesh = {"shape": "interval", "bounds": [[float(start), float(start + 1)]]}
        return {"mesh": mesh, "regions": [{"where": f"x < {start + Decimal('1e-8')}", "source": 1}]}

    with pytest.raises(vp.InputError, match=r"float64.*Move the origin"):
        problem_of(wall(Decimal(10**7)))
    assert problem_of(wall(Decimal(0))).mesh.volumes.min() == pytest.approx(1e-8)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("contrast", [1e10, 1e15, 1e20])
def test_a_floating_inclusion_is_solved_at_any_contrast(dim, contrast):
    problem = {
        "mesh": {"shape": ["interval", "square"][dim - 1], "cells": 4},
        "regions": [{"where": "0.25 < x < 0.75", "diffusion": contrast}],
        "boundary": [{"group": "left", "dirichlet": 0}, {"group": "right", "neumann": 1}],
    }
    own = discretization_of(problem, degree=3)
    solution = Operator(own.constrained, own.form.terms).solve_whole(own.form.load(own.space))
    assert solution.max() == pytest.approx(0.5 + 0.5 / contrast, rel=1e-12)


def test_the_running_error_covers_terms_that_cancel():
    source = problem_of({"mesh": {"shape": "interval"}, "source": "(1 + x)^(-1.5) * (1 + x*x) - 1"})
    tree, points = source.materials[0].source.tree, np.geomspace(1e-12, 1, 200)[:, None]
    exact = [(1 + x) ** -1.5 * (1 + x * x) - 1 for x in map(MP.mpf, points[:, 0])]
    errors = [float(abs(a - b)) for a, b in zip(evaluate([tree], points)[:, 0], exact, strict=True)]
    bounds = rounding_of([tree], points)[:, 0]
    assert (errors <= bounds).all() and bounds.max() < 100 * max(errors)


@pytest.mark.parametrize(
    ("value", "error", "interval", "text"),
    [
        (6.43, 0.5, (6.400, 6.466), "6.43 to within 0.04"),
        (6.4321, 0.001, (6.400, 6.466), "6.43"),
        (7.0, 0.001, (6.4320, 6.4322), "6.432"),
        (6.43, 0.3, None, "6.4 to within 0.4"),
    ],
)
def test_a_flux_of_few_digits_does_not_look_like_a_round_number(value, error, interval, text):
    result = {"fluxes": {"a": value}, "flux_errors": {"a": error}}
    assert describe_flux(result | {"flux_intervals": {"a": interval}}, "a") == text
