"""Whole solves of nonlinear problems: what they reach, what they say, and when they give up."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import vpinn_lightning as vp
from tests.support import SHARED, config, needs_shared
from vpinn_lightning.cli import main
from vpinn_lightning.reporting.summary import summarize

pytestmark = pytest.mark.usefixtures("store", "no_plots")

LINE = {"shape": "interval"}
BRATU = {"mesh": LINE, "source": "exp(u)"}
ROD = {
    "mesh": LINE | {"bounds": [[0, 0.1]]},
    "diffusion": 55.6,
    "boundary": [
        {"group": "left", "dirichlet": 1000},
        {"group": "right", "neumann": "-0.98 * 5.67e-8 * (u^4 - 300^4)"},
    ],
}


def test_a_radiating_rod_is_certified_on_the_physical_branch():
    solution = vp.solve(config(ROD, training__tolerance=1e-7), "out")
    assert solution.result["tolerance_met"]
    assert vp.load("out")([0.1]) == pytest.approx(927.0076, abs=1e-4)
    assert solution.result["nonlinear"]["physical_branch"] == ["problem.boundary[1].neumann"]
    assert "u^3 |u|" in " ".join(summarize(solution.result, solution.folder).split())
    assert solution.result["fluxes"]["left"] == pytest.approx(556 * (1000 - 927.0076), rel=1e-6)


def test_with_no_bound_the_estimate_pursues_a_tolerance_which_is_never_met():
    with pytest.warns(vp.VpinnWarning, match="monotone|Nothing is certified"):
        solution = vp.solve(config(BRATU, training__tolerance=1e-6), "out")
    result = solution.result
    assert (result["stop_reason"], result["tolerance_met"]) == ("estimate", False)
    assert result["bound"] is None and result["estimate"]["relative"] < 1e-6
    assert solution([0.5]) == pytest.approx(0.1405392, abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": "4 * exp(u)"}, "unsolved.*may have none"),
        ({"source": "3.52 * exp(u)"}, "unsolved.*may have none"),
        ({"source": "2 - tanh(u)", "boundary": [{"neumann": 0}]}, "unsolved.*may have none"),
        ({"diffusion": "1 - u", "source": 4.2}, "domain of its law.*mu is not positive"),
        ({"source": "-1 - sqrt(u)"}, "domain of its law.*root of a negative"),
        ({"source": "-1 - u^4"}, "domain of its law.*absolute temperature"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no error bound")
def test_a_problem_with_no_solution_is_never_converged(keys, message, tmp_path):
    with pytest.raises(vp.InputError, match=message):
        vp.solve(config({"mesh": LINE} | keys, training__max_epochs=2), "out")
    assert not (tmp_path / "out" / "result.json").exists()


@pytest.mark.filterwarnings("ignore:.*no error bound")
def test_the_command_says_so_in_a_line(tmp_path, capsys):
    (tmp_path / "a.yaml").write_text("problem: {mesh: {shape: interval}, source: 4*exp(u)}")
    assert main(["solve", "a.yaml"]) == 2
    assert "unsolved" in capsys.readouterr().err


def test_a_root_may_touch_zero():
    problem = {"mesh": LINE, "source": "10 - u^1.5"}
    assert vp.solve(config(problem, training__tolerance=1e-4), "out").result["tolerance_met"]


@pytest.mark.long
def test_a_search_ranks_by_eta():
    own = config(ROD, training__max_epochs=2, search__width=[3, 6])
    study = vp.search(own, trials=2, out="study")
    assert [trial["state"] for trial in study["trials"]] == ["COMPLETE"] * 2


@pytest.mark.exhaustive
@pytest.mark.long
@needs_shared
@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("hot_wall", [0.5, 0.3], 64.339811),
        ("double_layer", [0.1, 0.5], 4 * np.arctanh(np.tanh(1.5) * np.exp(-0.5))),
    ],
)
def test_the_plane_problems_are_certified_to_six_digits(name, point, value):
    path = SHARED / "problems" / "nonlinear" / f"{name}.yaml"
    solution = vp.solve(vp.load_config(path, {"training.tolerance": 1e-6}), "out")
    assert solution.result["bound"]["relative"] <= 1e-6
    assert solution([point]) == pytest.approx(value, rel=1e-6)


def newton_in_scikit_fem(mesh):
    """Solve the plate below in quadratic elements, and return the basis, u and the heat flow."""
    fine = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()).refined(3)
    basis = skfem.Basis(fine, skfem.ElementTriP2())
    x, y = np.asarray(basis.global_coordinates())
    is_copper = (abs(x - 0.06) < 0.03) & (abs(y - 0.05) < 0.02)
    base, slope = np.where(is_copper, 420, 65), np.where(is_copper, -0.07, -0.035)
    window = fine.facets_satisfying(
        lambda x: (abs(x[0] - 0.145) < 0.03) & (abs(x[1] - 0.05) < 0.03), True
    )
    rim, hot = (
        skfem.FacetBasis(fine, basis.elem, facets=window),
        basis.get_dofs(lambda x: x[0] < 1e-9).all(),
    )
    inside = skfem.LinearForm(lambda v, w: (base + slope * w.u) * dot(grad(w.u), grad(v)))
    radiated = skfem.LinearForm(lambda v, w: 4.5e-8 * (w.u**4 - 300**4) * v)
    tangent = skfem.BilinearForm(
        lambda d, v, w: dot((base + slope * w.u) * grad(d) + slope * d * grad(w.u), grad(v))
    )
    rim_tangent = skfem.BilinearForm(lambda d, v, w: 18e-8 * w.u**3 * d * v)
    u = basis.zeros() + 1200
    for _ in range(7):
        cells, facets = basis.interpolate(u), rim.interpolate(u)
        residual = inside.assemble(basis, u=cells) + radiated.assemble(rim, u=facets)
        matrix = tangent.assemble(basis, u=cells) + rim_tangent.assemble(rim, u=facets)
        u -= skfem.solve(*skfem.condense(matrix, residual, D=hot))
    return basis, u, residual[hot].sum()


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_radiating_plate_of_two_materials_agrees_with_scikit_fem():
    changes = {
        "problem.diffusion": "65 - 0.035*u",
        "problem.regions.0.diffusion": "420 - 0.07*u",
        "problem.boundary": [
            {"group": "hot", "dirichlet": 1200},
            {"group": "cooled", "neumann": "-4.5e-8 * (u^4 - 300^4)"},
        ],
        "training.tolerance": 1e-3,
    }
    own = vp.load_config("plate", changes)
    with pytest.warns(vp.VpinnWarning, match="Kirchhoff|Nothing is certified"):
        solution = vp.solve(own, "out")
        basis, u, heat_flow = newton_in_scikit_fem(
            vp.MeshDataModule(vp.load_config("plate", {"discretization.refine": 0})).mesh
        )
    assert solution.result["estimate"]["relative"] <= 1e-3
    assert np.abs(solution(basis.doflocs.T) - u).max() < 1e-3 * np.ptp(u)
    assert solution.result["fluxes"]["hot"] == pytest.approx(heat_flow, rel=1e-3)
