import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.support import (
    EXACT,
    config,
    finite_difference,
    frame,
    full_operator,
    points_in,
    trained,
    two_materials,
)
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.models.growth import widened
from vpinn_lightning.models.solution_file import load_solution, save_solution


def checkerboard(dim):
    """Three materials that meet at edges and on the boundary, and two Dirichlet functions."""
    regions = [
        {"where": "x > 0.5", "diffusion": 50},
        {"where": "xyz"[dim - 1] + " > 0.3", "diffusion": 0.1},
    ]
    boundary = [
        {"group": "right", "neumann": 1},
        {"group": "left", "dirichlet": f"{EXACT[dim]} + x"},
        {"dirichlet": EXACT[dim]},
    ]
    return full_operator(dim, 4, regions=regions, boundary=boundary, exact=None)


PROBLEMS = {
    "1d": lambda _: checkerboard(1),
    "2d": lambda _: checkerboard(2),
    "3d": lambda _: checkerboard(3),
    "hole": lambda folder: {"mesh": frame(folder / "frame.vtu"), "exact": EXACT[2]},
    "lshape": lambda _: {"mesh": {"shape": "lshape", "cells": 2}, "exact": EXACT[2]},
}


def untrained(problem, trial):
    module = vp.VPINN(config(problem, model__trial=trial))
    with torch.no_grad():
        module.model.amplitudes += 0.3
        module.model.network.layers[-1] *= 10
    return module


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("trial", ["blended", "distance"])
def test_any_state_is_continuous_meets_its_data_and_has_its_gradient(name, trial, tmp_path):
    module = untrained(PROBLEMS[name](tmp_path), trial)
    problem, field = module.trial.discretization.problem, module.solution().field
    mesh = problem.mesh
    places = np.random.default_rng(0).dirichlet(np.ones(mesh.dim), size=(len(mesh.facets), 3))
    points = mesh.place(
        mesh.facets, np.hstack([places, np.eye(mesh.dim)[None].repeat(len(places), 0)])
    )
    values = field(points, mesh.facet_sides[0]).value
    np.testing.assert_allclose(
        field(points, mesh.neighbours[mesh.facet_sides]).value, values, atol=1e-11
    )
    for facet in problem.dirichlet_facets:
        data = problem.conditions[problem.facet_conditions[facet]].value(points[facet])
        np.testing.assert_allclose(values[facet], data, atol=1e-11)

    points, cells = points_in(mesh, 200)
    expected = finite_difference(lambda at: field(at, cells).value, points, 1e-7)
    np.testing.assert_allclose(field(points, cells).gradient, expected, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("trial", ["blended", "distance", "interpolated"])
def test_a_stored_solution_has_the_same_values(name, trial, tmp_path):
    source = config(PROBLEMS[name](tmp_path), model__trial=trial, discretization__quadrature=3)
    solution = vp.VPINN(source).solution()
    save_solution(solution, tmp_path / "solution.npz")
    points = points_in(solution.mesh, 100)[0][:, 0]
    np.testing.assert_array_equal(
        load_solution(tmp_path / "solution.npz").jet(points), solution.jet(points)
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("trial", ["blended", "distance"])
def test_callable_data_are_stored_without_their_code(dim, trial, tmp_path):
    problem = {"mesh": full_operator(dim, 3)["mesh"], "exact": lambda x: torch.sin(x.sum(dim=1))}
    solution = vp.VPINN(config(problem, model__trial=trial)).solution()
    save_solution(solution, tmp_path / "solution.npz")
    points = points_in(solution.mesh, 100)[0][:, 0]
    np.testing.assert_allclose(
        load_solution(tmp_path / "solution.npz").jet(points), solution.jet(points), atol=1e-8
    )


@pytest.mark.parametrize("shape", ["square", "lshape"])
def test_the_distance_space_takes_only_boundary_values_from_exact(shape):
    bubble = " + 5 * x * y * (1 - x^2) * (1 - y^2) * exp(x)"
    mesh = {"shape": shape, "cells": 2}
    plain, more = (
        vp.VPINN(config({"mesh": mesh, "exact": EXACT[2] + extra}, model__trial="distance")).trial
        for extra in ("", bubble)
    )
    points, _ = points_in(plain.discretization.mesh, 50)
    np.testing.assert_allclose(plain.envelope.lift(points), more.envelope.lift(points), atol=1e-6)


def test_a_users_distance_and_lift_are_used():
    given = {"model__distance": "sin(pi*x) * sin(pi*y)", "model__lift": "x*y"}
    problem = {"mesh": {"shape": "square", "cells": 3}, "exact": "x*y + sin(pi*x) * sin(pi*y)"}
    assert energy_error(trained(config(problem, model__trial="distance", **given), 10)) < 1e-5


def energy_error(module):
    return true_error(
        WeakForm(module.trial.discretization.problem, 12), module.solution().field
    ).energy


def test_the_interpolated_space_converges_at_the_papers_rate():
    """q = 3 gives order 4. In one dimension a small network meets every test."""
    errors = []
    for cells in (2, 4):
        problem = full_operator(1, cells, exact="exp(x) * sin(5*x)")
        errors.append(
            energy_error(trained(config(problem, 16, 2, 1, model__trial="interpolated"), 40))
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_heads_let_the_solution_kink(dim):
    module = trained(config(two_materials(dim, 1e4, {1: 16, 2: 4, 3: 2}[dim]), 10, 2, 3), 15)
    assert energy_error(module) < {1: 1e-5, 2: 1e-3, 3: 2e-2}[dim]


def test_units_and_origin_do_not_change_the_relative_accuracy():
    def relative_error(origin, length, mu, offset, size):
        x, y = (f"(({axis} - {origin}) / {length})" for axis in "xy")
        problem = {
            "mesh": {"shape": "square", "cells": 4, "bounds": [[origin, origin + length]] * 2},
            "diffusion": mu,
            "exact": f"{offset} + {size} * exp({x}) * sin(2*{y})",
            "boundary": [
                {"group": "top", "robin": {"coefficient": mu / length, "value": "exact"}},
                {"dirichlet": "exact"},
            ],
        }
        return energy_error(trained(config(problem, 8, 2, 3), 8)) / (size * mu**0.5)

    reference = relative_error(0, 1, 1, 0, 1)
    assert reference < 1e-2
    assert relative_error(0, 1e-3, 400, 293, 0.01) == pytest.approx(reference, rel=0.05)
    assert relative_error(5e6, 2e3, 1e-9, 0, 1e6) == pytest.approx(reference, rel=0.05)


def test_widening_keeps_the_function():
    module = trained(config(two_materials(2)), 2)
    wider = widened(
        module.trial, module.model, 11, np.ones(len(module.trial.discretization.mesh)), 1
    )
    points = points_in(module.trial.discretization.mesh, 30)[0][:, 0]
    assert wider.network.layers[1].shape == (11, 12)
    np.testing.assert_allclose(
        module.trial.solution(wider)(points), module.solution()(points), atol=1e-12
    )


def test_a_solution_answers_in_kind_and_gives_nan_outside():
    solution = vp.VPINN(
        config(full_operator(2, mesh={"shape": "square", "cells": 2, "bounds": [[0, 0.1]] * 2}))
    ).solution()
    points = np.array([[0.03, 0.04], [0.1, 0.1]])
    single = solution(torch.tensor(points, dtype=torch.float32))
    assert single.dtype == torch.float32
    np.testing.assert_allclose(single, solution(points), rtol=1e-6)
    at = torch.tensor(points, requires_grad=True)
    torch.testing.assert_close(
        torch.autograd.grad(solution(at).sum(), at)[0], solution.gradient(at)
    )
    with pytest.warns(vp.VpinnWarning, match="1 of 2 points are outside"):
        assert np.isnan(solution(np.array([[0.05, 0.05], [0.2, 0.0]]))).tolist() == [False, True]
    with pytest.raises(vp.InputError, match=r"\(n, 2\)"):
        solution(np.zeros((4, 3)))
