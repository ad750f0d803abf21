import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.problem.cases import at_centroids, box, build, midpoints, on_facets
from vpinn_lightning.config.loader import example_names, load_config
from vpinn_lightning.errors import InputError, VpinnWarning
from vpinn_lightning.mesh.refine import refine_uniformly
from vpinn_lightning.problem.builder import build_problem

CASES = Path(__file__).parents[3] / "shared" / "cases"


def test_the_defaults_are_laplace_with_zero_data():
    problem = build()
    _, law = at_centroids(problem)
    assert (law.diffusion.mu == 1).all()
    assert not (law.advection.any() or law.reaction.any() or law.source.any())
    assert_array_equal(problem.dirichlet_facets, problem.mesh.boundary)
    assert problem.is_symmetric and not problem.has_exact and problem.unmatched_facets == 0


def test_the_source_is_derived_from_exact():
    problem = build(exact="x^2 * sin(y)", diffusion="1 + x", advection=["x", 2], reaction="3 + y")
    (x, y), law = at_centroids(problem)
    u, u_x, u_y = x**2 * np.sin(y), 2 * x * np.sin(y), x**2 * np.cos(y)
    diffusive = u_x + (1 + x) * (2 * np.sin(y) - u)
    assert_allclose(law.source, -diffusive + x * u_x + 2 * u_y + (3 + y) * u)
    assert_allclose(law.absorption, 2.5 + y)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_boundary_data_are_derived_from_exact(dim):
    problem = build(
        mesh=box(*[[1, 2]] * dim, cells=2),
        exact=" + ".join(f"{axis}^2" for axis in "xyz"[:dim]),
        diffusion=5,
        boundary=[
            {"group": "left", "neumann": "exact"},
            {"group": "right", "robin": {"coefficient": 3, "value": "Exact"}},
            {"dirichlet": "exact"},
        ],
    )
    left, right = (problem.boundary_parts[name] for name in ("left", "right"))
    assert_allclose(at_centroids(problem)[1].source, -10 * dim)
    assert_allclose(on_facets(problem, left).T, [[0, -10]] * len(left))
    alpha, value = on_facets(problem, right)
    assert_allclose(alpha, 3)
    assert_allclose(value, 20 + 3 * (midpoints(problem, right) ** 2).sum(axis=1))


def test_the_first_region_wins_and_inherits_the_other_keys():
    regions = [
        {"where": "x > 0.5", "diffusion": 2},
        {"where": "y > 0.5", "diffusion": 3, "source": 9},
    ]
    (x, y), law = at_centroids(build(source=7, regions=regions))
    assert_array_equal(law.diffusion.mu, np.select([x > 0.5, y > 0.5], [2, 3], 1))
    assert_array_equal(law.source, np.where((x < 0.5) & (y > 0.5), 9, 7))


def test_the_first_condition_wins_and_the_rest_has_zero_flux():
    problem = build(
        boundary=[
            {"group": "TOP", "where": "x < 0.5", "neumann": 4},
            {"group": ["top", "left"], "dirichlet": 0},
        ]
    )
    x, y = midpoints(problem, problem.natural_facets).T
    assert (len(problem.dirichlet_facets), problem.unmatched_facets) == (6, 8)
    assert_array_equal(on_facets(problem, problem.natural_facets)[1], 4 * ((y == 1) & (x < 0.5)))


def test_children_inherit_without_testing_selectors_again():
    coarse = build(
        regions=[{"where": "x + y < 0.9", "diffusion": 2}],
        boundary=[{"group": "bottom", "where": "x < 0.4", "dirichlet": 0}],
    )
    fine = coarse.refined(refine_uniformly(coarse.mesh))
    masses = [
        at_centroids(problem)[1].diffusion.mu @ problem.mesh.volumes for problem in (coarse, fine)
    ]
    assert masses[1] == pytest.approx(masses[0])
    assert fine.mesh.facet_areas[fine.mesh.facet_sides][
        fine.dirichlet_facets
    ].sum() == pytest.approx(0.4)
    assert set(midpoints(fine, fine.boundary_parts["top"])[:, 1]) == {1}
    assert len(fine.interfaces) == 2 * len(coarse.interfaces)


@pytest.fixture
def grouped(tmp_path):
    """Two triangles. `seam` is their common edge, `both` that and the top, and 9 the right side."""
    lines = [(1, "1 2"), (2, "1 3"), (3, "1 3"), (3, "3 4"), (9, "2 3")]
    elements = [f"1 2 {tag} {tag} {nodes}" for tag, nodes in lines]
    elements += ["2 2 5 1 1 2 3", "2 2 6 2 1 3 4"]
    path = tmp_path / "two.msh"
    path.write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n4\n1 1 "base"\n1 2 "seam"\n'
        '1 3 "both"\n2 5 "lower"\n$EndPhysicalNames\n'
        "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n$Elements\n7\n"
        + "".join(f"{number} {line}\n" for number, line in enumerate(elements, 1))
        + "$EndElements\n"
    )
    return path


def test_a_group_is_selected_by_name_or_tag_and_listed_once(grouped):
    regions = [{"group": "lower", "diffusion": 2}, {"group": 6, "diffusion": 3}]
    problem = build(mesh=grouped, regions=regions, boundary=[{"group": 1, "dirichlet": 0}])
    (x, y), law = at_centroids(problem)
    assert_array_equal(law.diffusion.mu, np.where(y < x, 2, 3))
    assert sorted(problem.boundary_parts) == ["9", "base", "both"]
    assert_array_equal(problem.dirichlet_facets, problem.boundary_parts["base"])


def test_interior_facets_are_not_ignored_silently(grouped):
    problem = build(mesh=grouped, boundary=[{"group": "seam", "dirichlet": 0}])
    inside = midpoints(problem, problem.dirichlet_facets)
    assert len(inside) and ((inside > 0) & (inside < 1)).all()
    with pytest.warns(VpinnWarning, match="1 of the 2 facets of 'both' lie inside"):
        problem = build(mesh=grouped, boundary=[{"group": "both", "dirichlet": 0}])
    assert midpoints(problem, problem.dirichlet_facets).tolist() == [[0.5, 1]]


def test_a_shadowed_entry_is_warned_of():
    with pytest.warns(VpinnWarning, match=r"boundary\[1\] has no effect"):
        problem = build(boundary=[{"dirichlet": 0}, {"where": "x == 0", "neumann": 1}])
    assert not len(problem.natural_facets) and "boundary[1]" not in problem.boundary_parts
    with pytest.warns(VpinnWarning, match=r"regions\[1\] has no effect"):
        problem = build(regions=[{"where": "x > 0.25"}, {"where": "x > 0.5", "diffusion": 2}])
    assert (at_centroids(problem)[1].diffusion.mu == 1).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"advection": [1, 2, 3]}, "problem.advection has length 3, but the mesh is 2D"),
        ({"advection": 1}, "problem.advection has length 1"),
        ({"boundary": {"group": "lefft", "dirichlet": 0}}, "mean 'left'.*left, right, bottom, top"),
        ({"boundary": {"group": [], "dirichlet": 0}}, "empty list"),
        ({"boundary": {"where": "x > 2", "dirichlet": 0}}, "matches no boundary.*x from 0 to 1"),
        ({"boundary": {"dirichlet": "exact"}}, "problem.exact is not given"),
        ({"regions": {"where": "x > 2"}}, r"regions\[0\] matches no cell"),
        ({"regions": {"group": "copper"}}, "Known cell groups: none"),
        ({"regions": {"where": "x > 0.5", "source": "t"}}, r"regions\[0\].source: 't'"),
        ({"mesh": {"shape": "cube", "cells": 1000}}, "past the limit"),
        ({"mesh": "square"}, "write {shape: square}"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)


@pytest.mark.parametrize("name", sorted(set(example_names()) - {"acoustics"}))
def test_the_examples_are_well_posed(name):
    assert build_problem(load_config(name).problem).failed_assumptions == ()


@pytest.mark.skipif(not CASES.exists(), reason="the collection ../shared/cases is not here")
@pytest.mark.parametrize("path", sorted(CASES.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_collected_cases_are_well_posed(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only the corners")
        assert build_problem(load_config(path).problem).failed_assumptions == ()
