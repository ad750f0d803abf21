"""The bounds hold for every kind of table, on a mesh that follows it and on one that does not."""

import warnings

import numpy as np
import pytest
import skfem
import torch
from scipy.fft import dstn
from skfem.helpers import dot, grad

import vpinn_lightning as vp
from tests.expressions.tables import samples
from tests.expressions.tables.samples import ENDS, FILES, KINDS, nodes, values, write_csv
from tests.support import SHARED, needs_shared, problem_of
from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.expressions.enclosures import Encloser

SIDES = [{"where": "x == 0", "dirichlet": 0}, {"where": "x == 1", "dirichlet": 1}]


def long_but(kinds, *quick):
    return [pytest.param(kind, marks=() if kind in quick else pytest.mark.long) for kind in kinds]


def zero(x):
    return 0 * x[:, 0]


def ramp(x):
    return x[:, 0]


def energy_of_source(source, n=400):
    """The energy norm of the solution of Poisson's equation, by its sine series."""
    middles, orders = (np.arange(n) + 0.5) / n, np.arange(1, n + 1)
    coefficients = dstn(source(nodes(middles, middles)).reshape(n, n), type=2) / n**2
    return np.sqrt((coefficients**2 / (orders**2 + orders[:, None] ** 2)).sum()) / (2 * np.pi)


def error_of_ramp(mesh, diffusion):
    """The energy norm of u - x, by scikit-fem's quadratic elements on a refinement of a mesh."""
    fine = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()).refined(2)
    basis = skfem.Basis(fine, skfem.ElementTriP2())
    at = np.moveaxis(np.array(basis.global_coordinates()), 0, -1)
    mu = diffusion(at.reshape(-1, 2)).reshape(at.shape[:2])
    matrix = skfem.BilinearForm(lambda u, v, _: mu * dot(grad(u), grad(v))).assemble(basis)
    x = basis.doflocs[0]
    held = np.flatnonzero(np.abs(x - 0.5) > 0.5 - 1e-12)
    error = skfem.solve(*skfem.condense(matrix, 0 * x, x=x.copy(), D=held)) - x
    return np.sqrt(error @ matrix @ error)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bounds_are_tight_for_a_source(kind, tmp_path):
    mesh, entry, reference = kind(tmp_path)
    problem = {"mesh": mesh, "fields": {"k": entry}, "source": "k"}
    certificate, error = vp.certify({"problem": problem}, zero), energy_of_source(reference)
    assert 0.98 * error < certificate.lower <= 1.001 * error
    assert 0.999 * error <= certificate.upper < 1.02 * error


@pytest.mark.parametrize("kind", long_but(KINDS, samples.matrix))
def test_the_bounds_are_tight_for_a_diffusion(kind, tmp_path):
    mesh, entry, reference = kind(tmp_path)
    problem = {"mesh": mesh, "fields": {"k": entry}, "diffusion": "k", "boundary": SIDES}
    certificate = vp.certify({"problem": problem}, ramp)
    error = error_of_ramp(problem_of(problem).mesh, reference)  # a little below the true one
    assert 0.95 * error < certificate.lower <= 1.02 * error
    assert error <= certificate.upper < 1.2 * error


@pytest.mark.parametrize("kind", FILES)
def test_enclosures_hold_on_a_mesh_that_is_not_cut(kind, tmp_path):
    mesh, entry, reference = kind(tmp_path)
    with warnings.catch_warnings(action="ignore"):
        problem = problem_of(
            {"mesh": mesh, "fields": {"k": entry}, "source": "k", "cut_mesh": False}
        )
    corners = problem.mesh.points[problem.mesh.cells]
    found = Encloser(corners)(problem.materials[0].source.tree)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 300)
    samples = reference((weights @ corners).reshape(-1, 2)).reshape(len(corners), -1).T
    assert (found.range.low - 1e-12 <= samples).all() and (
        samples <= found.range.high + 1e-12
    ).all()
    assert (np.abs(samples - weights @ found.linear) <= found.error + 1e-12).all()


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("kind", FILES)
def test_the_bounds_are_widened_on_a_mesh_that_is_not_cut(kind, tmp_path):
    mesh, entry, reference = kind(tmp_path)
    problem = {"mesh": mesh, "fields": {"k": entry}, "source": "k", "cut_mesh": False}
    with warnings.catch_warnings(action="ignore"):
        certificate, error = vp.certify({"problem": problem}, zero), energy_of_source(reference)
    assert certificate.lower <= error <= certificate.upper < 1.5 * error


@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
@pytest.mark.parametrize("cut_mesh", [None, False])
def test_a_spike_between_the_quadrature_points_is_seen(interpolation, cut_mesh, tmp_path):
    x = [0, 0.3137 - 1e-6, 0.3137, 0.3137 + 1e-6, 1]
    file = write_csv(tmp_path / "f.csv", "x,f", x, [0, 0, 1e6, 0, 0])
    problem = {"mesh": {"shape": "interval"}, "source": "f", "cut_mesh": cut_mesh}
    problem["fields"] = {"f": {"file": file, "interpolation": interpolation}}
    with warnings.catch_warnings(action="ignore"):
        certificate, error = vp.certify({"problem": problem}, zero), np.sqrt(0.3137 * 0.6863)
    assert certificate.lower <= 1.0001 * error and 0.9999 * error <= certificate.upper < 1.3 * error


@pytest.mark.parametrize(
    ("shape", "dim"),
    [
        ("interval", 1),
        pytest.param("square", 2, marks=pytest.mark.long),
        pytest.param("cube", 3, marks=pytest.mark.long),
    ],
)
def test_layers_in_series_have_their_harmonic_mean(shape, dim, tmp_path):
    k, axes = values(3), [(np.arange(3) + 0.5) / 3, [0, 1], [0, 1]][:dim]
    header = ",".join([*"xyz"[:dim], "k"])
    file = write_csv(tmp_path / "k.csv", header, nodes(*axes), k.repeat(2 ** (dim - 1)))
    problem = {"mesh": {"shape": shape, "cells": 2}, "diffusion": "k", "boundary": ENDS}
    problem["fields"] = {"k": {"file": file, "interpolation": "nearest"}}
    outputs = {"flux": {"flux": "right"}, "load": {"integral": {"weight": "k"}}}
    outputs |= {"probe": {"point": [1 / 3, 0.4][:dim]}} if dim < 3 else {}
    certificate = vp.certify({"problem": problem, "outputs": outputs}, ramp)
    flux = 1 / np.mean(1 / k)
    u = np.cumsum([0, *flux / k / 3])
    assert certificate.lower <= np.sqrt(k.mean() - flux) <= certificate.upper
    assert certificate.upper < 1.01 * certificate.lower
    exact = {"flux": flux, "load": np.mean(k * (u[1:] + u[:-1]) / 2), "probe": u[1]}
    for name, found in certificate.outputs.items():
        assert found["lower"] <= exact[name] <= found["upper"] < found["lower"] + 1e-3


def test_a_layered_flow_keeps_its_bound_and_one_that_speeds_up_does_not(tmp_path):
    file = write_csv(tmp_path / "v.csv", "", [1.0, 3.0, 0.5])
    problem = {"mesh": samples.SQUARE, "fields": {"v": {"file": file, "interpolation": "nearest"}}}
    along = problem | {"advection": ["v", 0], "exact": "sin(pi*x) * sin(pi*y)"}
    certificate = vp.certify({"problem": along}, zero)
    assert certificate.lower <= np.pi / np.sqrt(2) <= certificate.upper < 1.01 * certificate.lower
    with pytest.warns(VpinnWarning, match="interface facet"):
        assert problem_of(problem | {"advection": [0, "v"]}).failed_assumptions


def test_boundary_data_are_limits_from_inside(tmp_path):
    """The box outside the L has another value, and so has the one beyond a Dirichlet part."""
    file = write_csv(tmp_path / "g.csv", "", [[2.0, 99.0], [2.0, 2.0]])
    fields = {"g": {"file": file, "interpolation": "nearest"}}
    for condition in ({"dirichlet": "g"}, {"robin": {"coefficient": "g", "value": "g^2"}}):
        problem = {"mesh": {"shape": "lshape", "cells": 1}, "fields": fields, "boundary": condition}
        assert vp.certify({"problem": problem}, lambda x: 2 + zero(x)).upper < 1e-9
    part = {"group": "bottom", "where": "x < 0.5", "dirichlet": "g"}
    problem = {"mesh": {"shape": "square", "cells": 2}, "fields": fields, "boundary": part}
    assert vp.certify({"problem": problem}, lambda x: 2 + zero(x)).upper < 1e-9
    jumps = problem_of(problem | {"boundary": {"dirichlet": "g"}}).carried_jumps
    assert [abs(jump.rise) for jump in jumps] == pytest.approx([97, 97])


@pytest.mark.long
def test_integration_by_parts_takes_the_slope_of_a_linear_table(tmp_path):
    mesh, entry, _ = samples.grid(tmp_path)
    problem = {"mesh": mesh, "fields": {"k": entry}, "diffusion": "k", "exact": "sin(x + 2*y)"}
    assert problem_of(problem).materials[0].source.tree != 0
    found = vp.certify({"problem": problem}, lambda x: torch.sin(x[:, 0] + 2 * x[:, 1]))
    assert found.upper < 1e-8


@pytest.mark.exhaustive
@pytest.mark.long
@needs_shared
def test_the_permeability_map_is_certified(store, no_plots):
    path = SHARED / "problems/physics/permeability_map.yaml"
    solution = vp.solve(vp.load_config(path, {"training.tolerance": 1e-3}), out="map")
    assert solution.result["bound"]["relative"] <= 1e-3
    assert solution.result["work"]["by"] == "finite elements"
    assert solution([[0.5, 0.5]])[0] == pytest.approx(0.55767, abs=1e-4)
    assert solution.result["fluxes"]["left"] == pytest.approx(0.911, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("kind", [samples.matrix, samples.grid, samples.stepped_cloud])
def test_the_bounds_hold_for_a_diffusion_that_is_not_followed(kind, tmp_path):
    mesh, entry, reference = kind(tmp_path)
    problem = {"mesh": mesh, "fields": {"k": entry}, "diffusion": "k", "boundary": SIDES}
    error = error_of_ramp(problem_of(problem).mesh, reference)
    with warnings.catch_warnings(action="ignore"):
        certificate = vp.certify({"problem": problem | {"cut_mesh": False}}, ramp)
    assert certificate.reason is None and certificate.lower <= error <= certificate.upper


@pytest.mark.long
def test_scattered_points_in_space_reproduce_a_linear_function(tmp_path):
    points = np.vstack([nodes(*[[0, 1]] * 3), np.random.default_rng(0).random((30, 3))])
    file = write_csv(tmp_path / "k.csv", "x,y,z,k", points, 1 + points[:, 0])
    problem = {"mesh": {"shape": "cube", "cells": 2}, "fields": {"k": file}, "diffusion": "k"}
    certificate = vp.certify({"problem": problem | {"boundary": ENDS}}, ramp)
    error = np.sqrt(1.5 - 1 / np.log(2))
    assert certificate.lower <= error <= certificate.upper < 1.1 * error
