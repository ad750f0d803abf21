from operator import attrgetter

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.problem.cases import at_centroids, build, on_facets, section
from vpinn_lightning.config import Config, load_config
from vpinn_lightning.errors import InputError
from vpinn_lightning.problem.builder import build_problem


def test_callables_give_what_expressions_do():
    written = build(
        exact="sin(x*y)",
        diffusion="1 + x^2",
        advection=["y", "x"],
        regions={"where": "x > 0.5", "reaction": "y"},
        boundary=[
            {"where": "y > 0.99", "robin": {"coefficient": "x", "value": "exact"}},
            {"dirichlet": "exact"},
        ],
    )
    robin = {"coefficient": lambda p: p[:, :1], "value": "exact"}
    called = build(
        exact=lambda p: torch.sin(p[:, 0] * p[:, 1]),
        diffusion=lambda p: 1 + p[:, 0] ** 2,
        advection=lambda p: p.flip(1),
        regions={"where": lambda p: p[:, 0] > 0.5, "reaction": lambda p: p[:, 1]},
        boundary=[{"where": lambda p: p[:, 1] > 0.99, "robin": robin}, {"dirichlet": "exact"}],
    )
    laws = [at_centroids(problem)[1] for problem in (called, written)]
    for name in ("diffusion.mu", "advection", "reaction", "source", "absorption"):
        assert_allclose(*map(attrgetter(name), laws), atol=1e-14)
    assert_allclose(*(on_facets(problem, problem.natural_facets) for problem in (called, written)))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_float32_module_is_evaluated_in_float64(mode):
    module = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Tanh())
    weight, bias = (
        parameter.detach().double().numpy().ravel() for parameter in module.parameters()
    )
    config = load_config(Config(problem=section(exact=module)), {"model.width": 4})
    with mode():
        points, law = at_centroids(build_problem(config.problem))
    u = np.tanh(weight @ points + bias)
    assert_allclose(law.source, 2 * (weight @ weight) * u * (1 - u**2), rtol=1e-12, atol=1e-15)
    assert all(
        parameter.dtype == torch.float32 and parameter.grad is None
        for parameter in module.parameters()
    )


def test_a_piecewise_constant_callable_has_zero_slope():
    problem = build(diffusion=lambda p: torch.where(p[:, 0] > 0.5, 2.0, 1.0), exact="y^2")
    (x, _), law = at_centroids(problem)
    assert_array_equal(law.source, np.where(x > 0.5, -4, -2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": lambda p: p}, r"problem.source must return a tensor of shape"),
        ({"source": lambda p: 1.0}, "got float"),
        ({"source": lambda p: p[:, 2]}, r"problem.source failed on a tensor of points \(n, 2\)"),
        ({"advection": lambda p: p[:, 0]}, "problem.advection must return"),
        ({"exact": lambda p: p.detach()[:, 0] ** 2}, "problem.exact cannot be differentiated"),
        ({"regions": {"where": lambda p: p[:, 0] - 0.5}}, "must return booleans"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)
