"""Features that are each tested alone, in the pairs in which one of them is easily forgotten."""

from pathlib import Path

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.systems.cases import LINE, PAIR, SQUARE, system_of
from vpinn_lightning.estimators.bounds.constant_solution import is_solved_by_constant
from vpinn_lightning.estimators.outputs.adjoints import why_no_adjoint
from vpinn_lightning.expressions.tables.simplices import SimplexTable

ROUND = {"where": "(x - 0.5)^2 + (y - 0.5)^2 < 0.09"}


@pytest.mark.parametrize(
    "more",
    [
        {"regions": [ROUND | {"flux": [1, 0]}]},
        {"regions": [ROUND | {"diffusion": 9}], "boundary": [{"contact": 5}, {"dirichlet": 0}]},
    ],
)
def test_a_polygon_with_no_margin_gives_no_interval(more):
    problem = system_of({"mesh": SQUARE, "curves": False} | more, {"mean": {"mean": {}}})
    assert "polygon" in why_no_adjoint(problem, problem.outputs[0])


def test_an_added_flux_counts_in_the_balance_under_advection():
    problem = {"mesh": LINE, "advection": [1], "flux": [1]}
    with pytest.warns(vp.VpinnWarning):
        vp.VPINN({"problem": problem | {"exact": "x", "boundary": [{"neumann": "exact"}]}})
    with pytest.warns(vp.VpinnWarning), pytest.raises(vp.InputError, match="do not balance"):
        vp.VPINN({"problem": problem | {"boundary": [{"neumann": 0}]}})


def test_a_constant_passes_a_contact_but_not_an_added_flux():
    held = {"mesh": LINE, "boundary": [{"dirichlet": 300}]}
    assert not is_solved_by_constant(system_of(held | {"flux": ["1e-12 * x"]}))
    joined = {"regions": [{"where": "x > 0.5", "diffusion": 2}]}
    joined["boundary"] = [{"contact": 2}, {"dirichlet": 300}]
    assert is_solved_by_constant(system_of(held | joined))


def test_a_table_is_enclosed_in_the_bulge_of_a_curved_cell():
    mesh = system_of({"mesh": {"shape": "disc"}}).mesh
    values = (1.01 - (mesh.points**2).sum(axis=1))[mesh.cells]
    table = SimplexTable(values, **mesh.stored())
    middles = mesh.place(mesh.facets[mesh.boundary], np.array([[0.5, 0.5]]))
    found = table.polynomial(mesh.facet_sides[0][mesh.boundary], middles[:, 0])
    assert (table.spans(middles)[0][:, 0] <= found).all() and (found < values.min()).all()


@pytest.mark.parametrize(
    ("more", "outputs"),
    [
        (PAIR, {"mass": {"integral": {}, "of": "rho * B"}}),
        (PAIR, {"probe": {"point": [0.5], "of": "rho * B"}}),
        ({"point_sources": [{"point": [0.5], "strength": "rho"}]}, {}),
    ],
)
def test_a_table_has_to_cover_every_place_that_uses_it(more, outputs):
    Path("rho.csv").write_text("x,rho\n0,1\n0.1,2\n")
    with pytest.raises(vp.InputError, match="rho does not cover"):
        system_of({"mesh": LINE, "fields": {"rho": "rho.csv"}} | more, outputs)


def test_a_table_has_to_cover_the_bulge_of_a_curved_cell():
    disc = {"mesh": {"shape": "disc"}}
    rows = (f"{x!r},{y!r},1\n" for x, y in system_of(disc).mesh.points.tolist())
    Path("k.csv").write_text("x,y,k\n" + "".join(rows))
    with pytest.raises(vp.InputError, match="k does not cover"):
        system_of(disc | {"fields": {"k": "k.csv"}, "source": "k"})


@pytest.mark.parametrize("more", [{}, {"curves": False}])
def test_smoothing_says_when_it_has_no_effect(more):
    with pytest.warns(vp.VpinnWarning, match="smooth_boundary has no effect"):
        system_of({"mesh": {"shape": "disc"}, "smooth_boundary": True} | more)


@pytest.mark.filterwarnings("ignore:.*relative")
def test_a_lift_that_calls_a_table_is_stored_with_it(store, no_plots):
    Path("k.csv").write_text("s,k\n0,1\n1,2\n")
    problem = {"mesh": LINE, "fields": {"k": "k.csv"}, "diffusion": "k(x)"}
    model = {"trial": "distance", "lift": "x + x * (1 - x) * k(x)"}
    config = {"problem": problem | {"boundary": [{"dirichlet": "x"}]}, "model": model}
    solution, points = vp.solve(config | {"training": {"max_epochs": 1}}), np.array([[0.3]])
    assert vp.load(solution.folder)(points) == solution(points)
