"""Electrodes and sheets: conditions on facets inside the domain."""

import numpy as np
import pytest

from tests.acceptance.physics.checks import check, check_foreign, flux, point
from tests.acceptance.physics.meshes import INNER, LEFT, RIGHT, irregular
from tests.support import config, problem_of, trained
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.outputs.boundary_fluxes import part_fluxes
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.problem.builder import build_problem

COLD_ENDS = {"group": [LEFT, RIGHT], "dirichlet": 0}
GROUNDED = {"source": 1, "boundary": [{"group": INNER, "dirichlet": 0}]}
ELECTRODES = {
    "bent": lambda x, y: (np.minimum(x, y) == 0.25) & (np.maximum(x, y) <= 0.75),
    "closed": lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) == 0.25,
    "branched": lambda x, y: (np.minimum(abs(x - 0.5), abs(y - 0.25)) == 0) & (abs(x - y) < 0.6),
}


def divided(cells=2):
    return irregular(cells=cells, inner=lambda x, y: x == 0.5)


@pytest.mark.parametrize(
    "condition",
    [{"dirichlet": 1}, {"neumann": 4}, {"robin": {"coefficient": 4, "value": 8}}],
    ids=["electrode", "sheet", "absorbing sheet"],
)
def test_each_condition_makes_a_tent(condition):
    problem = {"mesh": divided(), "boundary": [{"group": INNER} | condition, COLD_ENDS]}
    known = (flux(INNER), 4), (flux(LEFT), -2), ({"integral": {"group": INNER}}, 1)
    solution, _ = check(problem, *known)
    assert solution([[0.25, 0.3], [0.5, 0.6], [0.9, 1]]) == pytest.approx([0.5, 1, 0.2], abs=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_both_sides_of_a_sheet_count_in_its_flux_however_the_mesh_is_numbered(seed):
    mesh = irregular(inner=lambda x, y: x == 0.5, seed=seed)
    boundary = [{"group": INNER, "neumann": 4}, COLD_ENDS]
    module = trained(config({"mesh": mesh, "boundary": boundary}), 0)
    error = ErrorField.zero(module.trial.discretization.problem)
    fluxes = part_fluxes(module.solution().field, error, 1)
    assert fluxes[str(INNER)].value == pytest.approx(4) and fluxes[str(INNER)].error < 1e-6
    assert sum(own.value for own in fluxes.values()) == pytest.approx(0, abs=1e-9)


@pytest.mark.long
def test_a_foreign_function_without_the_kink():
    problem = {"mesh": divided(), "boundary": [{"group": INNER, "neumann": 4}, COLD_ENDS]}
    # Its error has the slopes 8 x - 2 and 8 x - 6.
    known = point(0.5, 0.5), 1
    check_foreign(problem, lambda p: 4 * p[:, 0] * (1 - p[:, 0]), (4 / 3) ** 0.5, known)


@pytest.mark.parametrize("shape", ELECTRODES)
def test_no_branch_cut_crosses_the_domain_at_a_corner_of_an_electrode(shape):
    mesh = irregular(cells=8, inner=ELECTRODES[shape])
    solution = trained(config(GROUNDED | {"mesh": mesh}), 0).solution()
    singular, mesh = solution.core.singular, solution.mesh
    assert len(singular)
    # Along a path in a cell, a function has to rise by the integral of its gradient.
    corners = np.eye(3) * 0.85 + 0.05
    path = np.vstack([np.linspace(corners[i - 1], corners[i], 40) for i in range(3)])
    points = mesh.place(mesh.cells, path)
    jets = singular.jets(points, solution.core.heads[:, None])
    slopes = (jets[:, 1:, 1:] + jets[:, :-1, 1:]) / 2
    rises = np.einsum("nqd,nqdk->nqk", np.diff(points, axis=1), slopes)
    assert np.abs(np.diff(jets[:, :, 0], axis=1) - rises).max() < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("shape", ["bent", "closed"])
def test_all_that_the_source_puts_in_leaves_through_an_electrode(shape):
    mesh = irregular(inner=ELECTRODES[shape])
    check(GROUNDED | {"mesh": mesh, "diffusion": [[2, 1], [1, 3]]}, (flux(INNER), -1))


@pytest.mark.long
def test_a_sheet_that_ends_inside_the_domain():
    mesh = irregular(inner=lambda x, y: (x == 0.5) & (abs(y - 0.5) < 0.3))
    boundary = [{"group": INNER, "neumann": 2}, {"dirichlet": 0}]
    check({"mesh": mesh, "boundary": boundary}, (flux(1, 2, 3, 4), -1))


@pytest.mark.parametrize("entry", [{"dirichlet": 0}, {"where": "x < 2", "dirichlet": 0}])
def test_only_a_group_reaches_inside(entry):
    problem = problem_of({"mesh": divided(), "boundary": [entry]})
    assert len(problem.dirichlet_facets) == len(problem.mesh.boundary) == 8


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"group": INNER, "neumann": "exact"}, "cannot be derived inside"),
        ({"group": INNER, "where": "y < 0.3", "dirichlet": 1}, "whole facets"),
        ({"periodic": [LEFT, INNER]}, "inside the domain"),
    ],
)
def test_refusals(entry, message):
    with pytest.raises(InputError, match=message):
        problem_of({"mesh": divided(), "exact": "x", "boundary": [entry]})


def test_the_flux_through_facets_with_no_condition_is_refused():
    own = config({"mesh": divided()}, outputs={"q": flux(INNER)})
    with pytest.raises(InputError, match="has no condition"):
        build_problem(own.problem, own.outputs)
