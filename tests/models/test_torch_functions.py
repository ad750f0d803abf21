"""A solution and a module as torch functions, against their samples and differences."""

import numpy as np
import pytest
import torch
from torch import func

import vpinn_lightning as vp
from tests.training.fitting import fit

SQUARE = {"shape": "square", "cells": 2}
SMOOTH = {"mesh": SQUARE, "exact": "exp(x) * cos(2*y)"}
TWO_MATERIALS = {"source": 1, "regions": [{"where": "x > 0.5 and y > 0.5", "diffusion": 9}]}
CASES = {
    "waves": (SMOOTH, {"waves": 20}),
    "distance": (SMOOTH, {"trial": "distance"}),
    "interpolated": (SMOOTH, {"trial": "interpolated"}),
    "corner": ({"mesh": {"shape": "lshape", "cells": 1}, "source": 1}, {}),
    "junction": ({"mesh": SQUARE, **TWO_MATERIALS}, {}),
    "pole": ({"mesh": SQUARE, "point_sources": [{"point": [0.5, 0.5]}]}, {}),
    "jump": (
        {"mesh": SQUARE, "boundary": [{"group": "top", "dirichlet": 1}, {"dirichlet": 0}]},
        {},
    ),
    "periodic": (
        {"mesh": SQUARE, "source": "sin(2*pi*x)", "boundary": [{"periodic": ["left", "right"]}]},
        {},
    ),
    "solid": ({"mesh": {"shape": "cube", "cells": 1}, "exact": "x*y + sin(z)"}, {}),
}


def untrained(name):
    """Return a module all of whose parts count, with points that are well inside their cells."""
    problem, model = CASES[name]
    tests = {} if name == "interpolated" else {"test_degree": 4, "refine": 0}
    model = {"width": 4, "depth": 1, "waves": 0} | model
    module = vp.VPINN({"problem": problem, "model": model, "discretization": tests})
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weights in module.parameters():
            weights += 0.2 * torch.randn(weights.shape, generator=generator)
    mesh = module.trial.discretization.mesh
    inside = np.random.default_rng(0).dirichlet(np.full(mesh.dim + 1, 8), (len(mesh), 1))
    return module, torch.tensor(mesh.place(mesh.cells, inside)[:8, 0])


def gradient(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


@pytest.mark.parametrize("name", CASES)
def test_values_gradients_and_hessians_are_those_of_the_samples(name):
    module, points = untrained(name)
    solution, at = module.solution(), points.numpy()
    step = 1e-6 * np.eye(at.shape[1])[0]
    bend = (solution.gradient(at + step) - solution.gradient(at - step)) / 2e-6
    for function in (solution, module, module.function):
        x = points.clone().requires_grad_()
        slope = gradient(values := function(x), x)
        np.testing.assert_allclose(values.detach(), solution(at), atol=1e-9)
        np.testing.assert_allclose(slope.detach(), solution.gradient(at), atol=1e-7)
        np.testing.assert_allclose(gradient(slope[:, 0], x).detach(), bend, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_a_modules_graph_in_its_weights_is_that_of_its_solution(name):
    module, points = untrained(name)
    weights = [each for each in module.parameters() if each.numel()]
    slopes = torch.autograd.grad(module.function(points).sum(), weights)
    generator, sums = torch.Generator().manual_seed(1), []
    directions = [torch.randn(each.shape, generator=generator).double() for each in weights]
    for step in (1e-5, -2e-5):
        for each, direction in zip(weights, directions, strict=True):
            each.data += step * direction
        sums.append(module(points).numpy().sum())
    along = sum((slope * each).sum() for slope, each in zip(slopes, directions, strict=True))
    assert float(along) == pytest.approx((sums[0] - sums[1]) / 2e-5, rel=1e-5)


def test_a_trained_solution_has_the_exact_ones_derivatives_to_third_order():
    module = vp.VPINN({"problem": {"mesh": {"shape": "interval"}, "exact": "sin(3*x)"}})
    fit(module, 1)
    x = torch.linspace(0.1, 0.9, 7, dtype=torch.float64)[:, None].requires_grad_()
    solution = module.solution()
    third = gradient(gradient(gradient(solution(x), x), x), x)
    torch.testing.assert_close(third, -27 * torch.cos(3 * x), atol=1e-3, rtol=0)
    of_square = gradient(gradient(solution(x) ** 2, x), x)
    torch.testing.assert_close(of_square, 18 * torch.cos(6 * x), atol=1e-4, rtol=0)
    torch.testing.assert_close(
        gradient(solution.gradient(x), x), -9 * torch.sin(3 * x), atol=1e-4, rtol=0
    )
    assert not solution(x.detach()).requires_grad and not module(x.detach()).requires_grad


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("name", ["waves", "junction"])
def test_torch_func_maps_and_differentiates_both(name):
    module, points = untrained(name)
    x = points.clone().requires_grad_()
    expected = gradient(gradient(module.solution()(x), x)[:, 0], x)
    for function in (module.solution(), module):
        torch.testing.assert_close(func.vmap(function)(points[:, None])[:, 0], function(points))
        hessians = func.vmap(func.hessian(lambda point, f=function: f(point[None])[0]))(points)
        torch.testing.assert_close(hessians[:, 0], expected)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("name", ["interpolated", "corner"])
@pytest.mark.long
def test_a_solution_is_traced_and_exported_and_a_module_says_why_not(name):
    module, points = untrained(name)
    frozen, example = module.solution().as_module(), points[:3].flip(0).clone()
    batch = ({0: torch.export.Dim.AUTO},)
    exported = torch.export.export(frozen, (example,), dynamic_shapes=batch).module()
    for recorded in (torch.jit.trace(frozen, example), exported):
        torch.testing.assert_close(recorded(points), frozen(points))
        assert recorded(points + 9).isnan().all()
    with pytest.raises(vp.InputError, match="as_module"):
        torch.export.export(module, (example,))
    fit(module, 0)  # Lightning lets no module be traced before it has a Trainer.
    with pytest.raises(vp.InputError, match="as_module"):
        torch.jit.trace(module, example)


def test_local_neurons_derived_inputs_and_a_correction_are_in_the_torch_function(store, no_plots):
    problem = {"mesh": {"shape": "interval"}, "source": "exp(-1e7*(x - 0.3)^2)"}
    x = torch.linspace(0.01, 0.99, 50, dtype=torch.float64)[:, None].requires_grad_()
    for model in ({"correction": True}, {"waves": 0}):
        config = {"problem": problem, "model": model, "training": {"max_epochs": 1}}
        solution = vp.load(vp.solve(config).folder)
        work = solution.result["work"]
        assert solution.result["inputs"] or (work["local_neurons"] and work["correction"])
        expected = solution.gradient(x.detach())
        torch.testing.assert_close(gradient(solution(x), x), expected, atol=1e-9, rtol=1e-6)


def test_a_table_in_the_dirichlet_data_is_differentiated_and_refuses_export(tmp_path):
    (tmp_path / "g.csv").write_text("x,y,g\n0,0,0\n1,0,1\n0,1,2\n1,1,5\n")
    problem = {"mesh": SQUARE, "fields": {"g": "g.csv"}, "boundary": [{"dirichlet": "g^2"}]}
    solution = vp.VPINN({"problem": problem, "discretization": {"test_degree": 2}}).solution()
    x = torch.tensor([[0.3, 0.1], [0.9, 0.6]], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(gradient(solution(x), x), solution.gradient(x.detach()))
    with pytest.raises(vp.InputError, match="table g"):
        torch.export.export(solution.as_module(), (x.detach(),))


def test_a_solution_may_be_another_problems_source():
    bar = {"mesh": {"shape": "interval"}, "source": 2}  # solved by x (1 - x)
    fit(first := vp.VPINN({"problem": bar}), 1)
    config = vp.load_config({"problem": bar | {"source": first.solution()}})
    fit(second := vp.VPINN(vp.load_config(config, {"training.seed": 1})), 1)
    assert second.solution()([[0.5]])[0] == pytest.approx(5 / 192, rel=1e-6)
