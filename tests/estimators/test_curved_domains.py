"""Bounds and outputs on curved domains, against closed forms and rules that know no mesh."""

from functools import partial

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from experiments.curves import CASES, study
from tests.support import finite_difference, trained
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.models.components.hole_sources import HoleSources
from vpinn_lightning.problem.builder import build_problem

DISC = {"shape": "disc", "cells": 2}
ALL = {name: case for cases in CASES.values() for name, case in cases.items()}


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "six cells",
        "tensor",
        "thin ring",
        "stiff core",
        "poor",
        "ball by its section",
        "ball by its radius",
    ],
)
def test_the_study_has_no_violation_with_another_seed(name):
    states, checks = study(ALL[name], seed=2, steps=(0, 6))
    assert all(0.8 < state.lower <= 1 <= state.upper < 1.3 for state in states)
    assert checks and not any(check.interval.reason or check.is_violated for check in checks)


@pytest.mark.parametrize(
    ("problem", "energy"),
    [
        ({"mesh": DISC, "source": 4}, 2 * np.pi),
        ({"mesh": {"shape": "interval"}, "coordinates": "spherical", "source": 6}, 16 * np.pi / 5),
        pytest.param(
            {"mesh": {"shape": "ball", "cells": 4}, "source": 6},
            16 * np.pi / 5,
            marks=pytest.mark.long,
        ),
    ],
    ids=["disc", "spherical", "ball"],
)
def test_a_multiple_of_the_solution_has_its_error_in_closed_form(problem, energy):
    centre = [0] * vp.MeshDataModule({"problem": problem}).mesh.dim
    config = {"problem": problem, "outputs": {"centre": {"point": centre}}}
    certificate = vp.certify(config, lambda x: 1.1 * (1 - x.square().sum(dim=1)))
    assert 0.97 * certificate.upper < certificate.lower <= 0.1 * energy**0.5 <= certificate.upper
    interval = certificate.outputs["centre"]
    assert interval["lower"] <= 1 <= interval["upper"] < interval["lower"] + 0.02


def test_a_narrow_source_between_a_chord_and_its_arc_is_seen():
    """The hexagon ends at 0.87 in that direction. The source puts in 1, and the rim has 2 pi."""
    source = "exp(-(x^2 + (y - 0.95)^2) / 1e-8) / (1e-8 * pi)"
    problem = {"mesh": DISC, "source": source, "boundary": [{"robin": {"coefficient": 1}}]}
    certificate = vp.certify({"problem": problem}, lambda x: 0 * x[:, 0])
    assert 1 < certificate.upper < np.inf


def test_a_sign_is_checked_on_the_true_domain_and_nowhere_else():
    vp.MeshDataModule({"problem": {"mesh": DISC, "diffusion": "1.0001 - x^2 - y^2"}})
    with pytest.raises(vp.InputError, match="must be positive"):
        vp.MeshDataModule({"problem": {"mesh": DISC, "diffusion": "0.995 - y"}})


def test_a_solution_is_a_torch_function_up_to_its_curves():
    module = vp.VPINN(
        {"problem": {"mesh": DISC, "exact": "exp(x) * sin(2*y)"}, "model": {"width": 4, "depth": 1}}
    )
    solution, angles = module.solution(), np.linspace(0.1, 6, 30)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    np.testing.assert_allclose(solution(rim), np.exp(rim[:, 0]) * np.sin(2 * rim[:, 1]), atol=1e-12)
    points = torch.tensor(0.97 * rim, requires_grad=True)
    (gradient,) = torch.autograd.grad(solution(points).sum(), points, create_graph=True)
    np.testing.assert_allclose(gradient.detach(), solution.gradient(0.97 * rim), atol=1e-10)
    differences = finite_difference(lambda at: solution.gradient(at)[:, 0], 0.97 * rim)
    np.testing.assert_allclose(
        torch.autograd.grad(gradient[:, 0].sum(), points)[0], differences, atol=1e-6
    )
    with pytest.warns(vp.VpinnWarning, match="outside"):
        assert np.isnan(solution(1.000001 * rim)).all()


@pytest.mark.parametrize("curvature", [True, "hessian"])
@pytest.mark.parametrize("is_spatial", [False, True])
def test_the_sources_in_a_hole_have_autograds_derivatives(curvature, is_spatial):
    module = vp.VPINN(
        {"problem": {"mesh": {"shape": "square", "cells": 2, "bounds": [[0, 1], [0, 3]]}}}
    )
    random = torch.Generator().manual_seed(0)
    poles, matrices = (
        3 + torch.rand(3, 2, generator=random).double(),
        torch.rand(3, 2, 2, generator=random).double(),
    )
    sources = HoleSources(
        torch.zeros(3, dtype=torch.int64), poles, matrices, torch.full((3,), is_spatial)
    )
    sources.check(2, 1)
    sources.coefficients.data[:] = torch.tensor([1.0, -2.0, 0.5])
    points, heads = np.random.default_rng(0).random((4, 5, 2)), np.zeros(4, dtype=int)
    ours, autograds = (
        module.model.sample(jet, points, heads, curvature)
        for jet in (sources.head_jet, partial(FixedFeatures.head_jet, sources))
    )
    for name, values in vars(ours).items():
        np.testing.assert_allclose(values, getattr(autograds, name), atol=1e-14)


def test_spherical_coordinates_are_for_an_interval():
    with pytest.raises(vp.InputError, match="interval of radii"):
        vp.MeshDataModule({"problem": {"mesh": DISC, "coordinates": "spherical"}})


@pytest.mark.parametrize(
    "boundary",
    [
        [{"where": "y > 0", "neumann": "exact"}, {"dirichlet": "exact"}],
        [{"where": "x > 0", "dirichlet": "exact"}, {"robin": {"coefficient": 1, "value": "exact"}}],
    ],
)
def test_a_singular_test_function_vanishes_on_a_curved_side(boundary):
    """If it did not, even the exact solution would leave a residual."""
    problem = {"mesh": {"shape": "disc", "cells": 4}, "exact": "exp(x) * sin(2*y)"}
    module = trained({"problem": problem | {"boundary": boundary}}, 1)
    assert len(module.trial.singular) and module.loss() < 1e-9


@pytest.mark.long
@pytest.mark.parametrize(("depth", "has_sources"), [(0.5, False), (2.1, True)])
def test_a_drilled_hole_has_no_sources_if_its_axis_goes_on_through_the_material(depth, has_sources):
    pytest.importorskip("netgen")
    bore = {"from": [0.62, 0.43, -0.1], "to": [0.62, 0.43, depth], "radius": 0.04}
    shapes = [
        {"name": "bracket", "box": [[0, 1], [0, 1], [0, 2]]},
        {"name": "gap", "box": [[0.2, 1.5], [-1, 2], [0.3, 1.0]], "cut": True},
        {"name": "hole", "cylinder": bore, "cut": True},
    ]
    mesh = build_problem(vp.load_config({"problem": {"mesh": {"shapes": shapes}}}).problem).mesh
    sources = HoleSources.in_holes(mesh, np.zeros(len(mesh), dtype=int), np.zeros(3), np.ones(3))
    assert (sources is not None) == has_sources
