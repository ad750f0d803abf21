import numpy as np
import pytest
import torch
from torch import nn

import vpinn_lightning as vp
from tests.support import SHAPES, config, full_operator, torch_gradient, trained, two_materials
from vpinn_lightning.estimators.bounds.certification import certify_solution


def sines(dim, cells=3, **more):
    exact = " * ".join(f"sin(pi*{axis})" for axis in "xyz"[:dim])
    return {"problem": {"mesh": {"shape": SHAPES[dim], "cells": cells}, "exact": exact, **more}}


def solution(x):
    return torch.sin(torch.pi * x).prod(dim=1)


def seminorm(function, count=700):
    """On the unit square, by the midpoint rule."""
    axis = (np.arange(count) + 0.5) / count
    return np.sqrt(
        (torch_gradient(function, np.stack(np.meshgrid(axis, axis), axis=-1)) ** 2)
        .sum(axis=-1)
        .mean()
    )


def assert_brackets(certificate, error, slack):
    assert error / slack <= certificate.lower <= error <= certificate.upper <= slack * error


@pytest.mark.parametrize(
    ("dim", "size"), [(1, 1e-8), (2, 1.0), (2, 1e-8), pytest.param(3, 1e-3, marks=pytest.mark.long)]
)
def test_a_known_perturbation(dim, size):
    certificate = vp.certify(sines(dim, 2), lambda x: solution(x) + size * solution(2 * x))
    assert_brackets(certificate, size * 2 * np.pi * np.sqrt(dim / 2**dim), 1.1)
    assert np.linalg.norm(certificate.cells) == pytest.approx(certificate.upper)
    assert len(certificate.cells) == [2, 8, 48][dim - 1]


def test_the_relative_bound_ignores_an_offset():
    problem = sines(2, diffusion=9, exact="300 + sin(pi*x) * sin(pi*y)")
    certificate = vp.certify(problem, lambda x: 300 + 1.01 * solution(x))
    assert certificate.relative == pytest.approx(0.01 / 1.01, rel=1e-3)


def test_a_function_that_misses_its_boundary_data():
    """The miss is harmonic, so the residual alone sees nothing."""
    certificate = vp.certify(sines(2), lambda x: solution(x) + 0.01 * (x[:, 0] ** 2 - x[:, 1] ** 2))
    assert_brackets(certificate, 0.01 * np.sqrt(8 / 3), 1.1)


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
@pytest.mark.long
def test_a_float32_network_with_or_without_kinks(activation):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 12), activation(), nn.Linear(12, 1))
    certificate = vp.certify(sines(2), lambda x: solution(x)[:, None] + 0.1 * network(x.float()))
    assert network[0].weight.dtype == torch.float32
    assert_brackets(certificate, seminorm(lambda x: 0.1 * network(x.float())), 1.5)
    assert_brackets(
        vp.certify(sines(2), network),
        seminorm(lambda x: network(x.float())[:, 0] - solution(x)),
        1.2,
    )


@pytest.mark.parametrize(("width", "seed"), [(1e-2, 0), (3e-3, 1), (1e-3, 2), (1e-3, 3)])
@pytest.mark.long
def test_a_narrow_bump_between_the_quadrature_points(width, seed):
    """A Gaussian of height a has |.|_1 = a sqrt(pi) at any width."""
    centre = torch.tensor(np.random.default_rng(seed).uniform(0.1, 0.9, 2))

    def function(x):
        bump = torch.exp(-((x - centre) ** 2).sum(dim=1) / width**2)
        return solution(x) + 1e-5 * solution(2 * x) + 0.01 * bump

    assert_brackets(vp.certify(sines(2, 8), function), 0.01 * np.sqrt(np.pi), 1.3)


@pytest.mark.filterwarnings("ignore:.*it jumps")
@pytest.mark.parametrize(("height", "has_bound"), [(0.1, False), (1e-4, True)])
def test_a_plateau_inside_one_cell_is_seen_and_does_not_move_an_interval(height, has_bound):
    def function(points):
        x = points[:, 0]
        return x * (1 - x) + 0.01 * torch.sin(torch.pi * x) + height * ((x - 0.4).abs() < 0.03)

    problem = {"mesh": {"shape": "interval", "cells": 4}, "source": 2}
    bounds = vp.certify({"problem": problem, "outputs": {"mean": {"mean": {}}}}, function)
    assert (bounds.reason is None) == has_bound
    assert (
        1 / 6 - 1e-9 < bounds.outputs["mean"]["lower"] <= 1 / 6 <= bounds.outputs["mean"]["upper"]
    )


def test_a_function_that_jumps_gets_no_bound():
    with pytest.warns(vp.VpinnWarning, match="do not match its gradient"):
        certificate = vp.certify(
            sines(2), lambda x: solution(x) + 0.1 * (((x - 0.5) ** 2).sum(dim=1) < 0.05)
        )
    assert (certificate.lower, certificate.upper) == (0, np.inf)


def test_a_function_that_kinks_at_an_interface():
    def function(x):
        smooth = torch.sin(2 * x[:, 0] - 1) * (1 + torch.sin(2 * x[:, 1]))
        return torch.where(x[:, 0] > 0.5, smooth / 100, smooth) + 1e-6 * solution(x)

    assert_brackets(
        vp.certify({"problem": two_materials(2)}, function), 1e-6 * np.pi * np.sqrt(101 / 4), 1.1
    )


def test_a_problem_that_is_not_coercive_gets_no_bound():
    with pytest.warns(vp.VpinnWarning, match="coercive"):
        certificate = vp.certify(sines(2, reaction=-3), solution)
    assert certificate.numbers() is None


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: solution(x).detach(), "no gradient"),
        (lambda x: x, "shape"),
        (lambda x: torch.log(x[:, 0] - 0.5), "not finite"),
        (3, "callable"),
    ],
)
@pytest.mark.parametrize("judge", ["certify", "estimate"])
def test_a_bad_function_is_refused(judge, function, message):
    with pytest.raises(vp.InputError, match=message):
        getattr(vp, judge)(sines(2), function)


def test_our_own_solution_gets_its_own_certificate_even_from_a_refined_mesh():
    source = config(full_operator(2), discretization__refine=1)
    module = trained(source, 5)
    own = certify_solution(module.trial.discretization.problem, module.solution())
    found = vp.certify(source, module.solution())
    assert found.upper == pytest.approx(own.upper, rel=0.05)
    assert len(found.cells) == 8
