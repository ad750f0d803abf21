import numpy as np
import pytest

from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.mesh.shapes import box
from vpinn_lightning.mesh.slicing import Grading, slice_mesh


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_slices_tile_each_cell_conform_and_follow_their_levels(dim, seed):
    random, mesh = np.random.default_rng(seed), box([[0, 1]] * dim, 2)
    mesh = bisect(mesh, random.random(len(mesh)) < 0.3).mesh
    levels = np.array([1.0, 3, 9])
    walls = [Grading(1e3 * mesh.points[:, axis], levels) for axis in range(dim)]
    curved = Grading(40 * np.linalg.norm(mesh.points - mesh.points[seed % 3], axis=1), levels)
    refinement = slice_mesh(mesh, [*walls, curved])
    fine, parents = refinement.mesh, refinement.parent_cells

    assert fine.volumes.min() > 0
    np.testing.assert_allclose(np.bincount(parents, fine.volumes), mesh.volumes, rtol=1e-9)
    assert np.bincount(fine.cell_facets.ravel()).max() == 2
    assert fine.facet_areas[fine.facet_sides][fine.boundary].sum() == pytest.approx(2 * dim)
    corners = 1e3 * fine.points[fine.cells][..., None]
    assert not ((corners.min(axis=1) < levels - 1e-5) & (corners.max(axis=1) > levels + 1e-5)).any()
    assert len(fine.facet_groups["left"]) >= len(mesh.facet_groups["left"])


def test_the_cells_of_a_layer_are_long_and_thin_but_have_no_flat_angle():
    mesh = box([[0, 1]] * 2, 4)
    fine = slice_mesh(mesh, [Grading(1e4 * mesh.points[:, 0], 3.0 ** np.arange(6))]).mesh
    cosines = -np.einsum("nid,njd->nij", fine.normals, fine.normals)[:, [0, 0, 1], [1, 2, 2]]
    assert fine.aspect_ratios.max() > 2000
    assert np.degrees(np.arccos(cosines.min())) < 136
    assert len(fine) == len(mesh) + 6 * 2 * 8


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_slice_however_near_a_wall_is_no_part_of_that_wall(dim):
    mesh = box([[0, 1]] * dim, 1)
    refinement = slice_mesh(mesh, [Grading(1e7 * mesh.points[:, 0], np.array([1.0, 3]))])
    on_walls = np.flatnonzero(np.isin(refinement.parent_facets, mesh.boundary))
    assert on_walls.tolist() == refinement.mesh.boundary.tolist()
