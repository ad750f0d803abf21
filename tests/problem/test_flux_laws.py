"""Laws that depend on the gradient: what is established of them, and their linearisation."""

import numpy as np
import pytest

from tests.support import points_in, problem_of
from vpinn_lightning import InputError, VpinnWarning
from vpinn_lightning.problem.laws.linear import Jet

SPEED = "u_x^2 + u_y^2"


def build(**keys):
    boundary = [{"group": "left", "dirichlet": 1}]
    return problem_of({"mesh": {"shape": "square", "cells": 2}, "boundary": boundary} | keys)


def law_with_jets(problem, count, seed=0):
    points, cells = points_in(problem.mesh, 200)
    random = np.random.default_rng(seed)
    jets = [
        Jet(random.normal(size=points.shape[:2]), random.normal(size=points.shape))
        for _ in range(count)
    ]
    return problem.law(points, cells), *jets


@pytest.mark.parametrize(
    ("keys", "least_slope"),
    [
        ({"diffusion": f"100 + 10 * exp(1.8 * ({SPEED}))"}, 110),
        ({"diffusion": f"(2 + x) * (1 + {SPEED})"}, 2),
        ({"diffusion": f"3 + sqrt({SPEED})"}, 3),
        ({"diffusion": f"2 + ({SPEED})^(-0.25)"}, 2),
        ({"diffusion": f"0.2 + (1 + {SPEED})^(-0.3)"}, 0.2),
        ({"diffusion": f"1 + 4 / (1 + {SPEED})"}, 0.5),
        ({"diffusion": ["1 + u_x^2", "2 + abs(u_y)"]}, 1),
        ({"flux": [f"u_x * ({SPEED}) + x", f"u_y * ({SPEED})"]}, 1),
    ],
    ids=str,
)
def test_a_strongly_monotone_flux_gets_a_constant_that_holds(keys, least_slope):
    problem = build(**keys)
    ((_, constant),) = problem.nonlinear.stand_ins
    assert problem.failed_assumptions == () and least_slope / 2.1 < constant <= least_slope
    law, u, v = law_with_jets(problem, 2)
    change = u.gradient - v.gradient
    gains = ((law.flux(u) - law.flux(v)) * change).sum(axis=-1)
    assert (gains >= constant * (change**2).sum(axis=-1)).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": SPEED},
        {"diffusion": f"1 / sqrt(1 + {SPEED})"},
        {"diffusion": f"1 + 9 / (1 + {SPEED})"},
        {"diffusion": f"1 - 1e-9 / sqrt({SPEED})"},
        {"diffusion": f"1 + 0.9 * exp(-((sqrt({SPEED}) - 3.1) / 1e-6)^2)"},
        {"diffusion": "1 + u_x^2"},
        {"diffusion": "2^u_x"},
        {"diffusion": f"(1 + u^2) * (1 + {SPEED})"},
        {"flux": ["-u^2 / 2", 0]},
        {"advection": ["u", 0]},
        {"source": f"-({SPEED})"},
    ],
    ids=str,
)
def test_any_other_law_gets_no_bound(keys):
    with pytest.warns(VpinnWarning, match="not known to be (strongly )?monotone"):
        assert build(**keys).failed_assumptions


@pytest.mark.filterwarnings("ignore:.*not known to be")
@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": f"(2 + sin(u)) * (1 + {SPEED})", "flux": ["u * u_y", "x"], "source": "u_x*u"},
        {"diffusion": "2 + sin(u)", "advection": ["u", "u_x"], "reaction": "u_y^2"},
    ],
    ids=str,
)
def test_the_linearisation_has_the_value_and_the_derivative_of_its_law(keys):
    law, u, step = law_with_jets(build(**keys), 2)
    tangent = law.linearized(u)

    def densities(of, length):
        moved = Jet(u.value + length * step.value, u.gradient + length * step.gradient)
        return np.dstack(of.residual_density(moved))

    np.testing.assert_allclose(densities(tangent, 0), densities(law, 0), atol=1e-11)
    slope = (densities(law, 1e-6) - densities(law, -1e-6)) / 2e-6
    np.testing.assert_allclose(densities(tangent, 1) - densities(tangent, 0), slope, atol=1e-6)
    assert (tangent.energy_law().diffusion.least_eigenvalue > 0).all()


@pytest.mark.filterwarnings("ignore:.*not known to be")
def test_data_are_derived_from_the_exact_solution():
    keys = {"diffusion": "u_x^2", "flux": ["u", 0], "advection": ["u", 0], "exact": "x^2 + 1"}
    problem = build(
        **keys, boundary=[{"group": "right", "neumann": "exact"}, {"dirichlet": "exact"}]
    )
    points, cells = points_in(problem.mesh, 20)
    x = points[..., 0]
    expected = -(24 * x**2 + 2 * x) + (x**2 + 1) * 2 * x
    np.testing.assert_allclose(problem.law(points, cells).source, expected)
    assert problem.conditions[0].flux[0](np.array([1.0, 0.5])) == pytest.approx(8 + 2)


def test_a_parameter_keeps_the_name_of_a_derivative():
    assert build(parameters={"u_x": 2}, advection=["u_x", 0]).is_linear


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary": [{"dirichlet": "u_x"}]}, "derivative u_x cannot be used here"),
        ({"boundary": [{"neumann": "u_y"}]}, "derivative u_y cannot be used here"),
        ({"diffusion": "1 + u_z^2"}, "unknown name 'u_z'"),
        ({"flux": [1, 2, 3]}, "problem.flux has length 3"),
        ({"diffusion": f"-1 - ({SPEED})"}, "does not point along the gradient"),
    ],
    ids=str,
)
def test_a_law_with_no_meaning_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)
