"""Curves for a straight mesh, through its vertices, wherever its sides turn only slightly.

Facets that meet at slight angles form a patch. A patch whose vertices lie on a circle, an ellipse,
a sphere or a cylinder becomes exactly that. Otherwise its flat faces stay flat, and each of its
other edges becomes the cubic that is tangent to the surface at both ends (Vlachos, Peters, Boyd and
Mitchell, 2001). The surface's normal at a vertex is that of a polynomial through its neighbours.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.chords import Ridges, linked_components
from vpinn_lightning.mesh.curves.bending import bent, blended, edges_of_facets, surface_facets
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.curves.fitting import OnSurface, SurfaceFit
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.surfaces import Plane, Surface, quadrics_near, snapped
from vpinn_lightning.mesh.curves.unfolding import unfolded
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.geometry import CURVES, CUTTING, MESHER

SAME_NORMAL = 0.1
"""Two normals at a vertex whose singular values are further apart than this count as one."""


@dataclass
class Patch:
    """Some facets that stand for one smooth surface."""

    facets: Indices
    is_flat: bool = False
    quadric: Quadric | None = None

    def surface(self, mesh: Mesh) -> Surface | None:
        """Return its plane or its quadric, if it has one."""
        vertices = np.unique(mesh.facets[self.facets])
        return Plane.fitted(mesh.points[vertices]) if self.is_flat else self.quadric


def smoothed(mesh: Mesh, notes: list[str]) -> Mesh:
    """Return the mesh with its boundary and its groups' interfaces bent. `notes` get any
    warning."""
    if mesh.dim == 1:
        return mesh
    mesh = replace(mesh, curving=None)
    inner = np.setdiff1d(surface_facets(mesh), mesh.boundary)
    patches = [patch for facets in (mesh.boundary, inner) for patch in _patches(mesh, facets)]
    surfaces = [(patch.surface(mesh), patch.facets) for patch in patches]
    known = [OnSurface.of(mesh, surface, facets) for surface, facets in surfaces if surface]
    known = _beside_quadrics(mesh, known)
    holders = [(each.surface, np.unique(mesh.facets[each.facets])) for each in known]
    mesh = replace(mesh, points=snapped(mesh.points, holders))
    cubics = _cubic_edges(mesh, patches)
    guided = np.concatenate([inner[:0], *(facets for surface, facets in surfaces if not surface)])

    def curve(straight: Indices) -> Mesh:
        """A facet with a straight edge has no surface, and follows its other edges."""
        bends = np.setdiff1d(np.flatnonzero(cubics.any(axis=(1, 2))), straight)
        guide = bent(mesh, (), blended(mesh, 3, {2: (bends, cubics[bends])}), origin="")
        is_loose = np.isin(edges_of_facets(mesh, np.arange(len(mesh.facets))), straight).max(axis=1)
        kept = [
            OnSurface.of(mesh, each.surface, each.facets[~is_loose[each.facets]]) for each in known
        ]
        loose = np.union1d(guided, np.intersect1d(np.flatnonzero(is_loose), surface_facets(mesh)))
        fit = SurfaceFit(
            mesh, kept, "`smooth_boundary` through the vertices", loose, lambda _: guide
        )
        return fit.closest(_precision(mesh), (3, *MESHER.degrees[1:]))

    return unfolded(curve, notes)


def _precision(mesh: Mesh) -> float:
    return CURVES.fitted_precision * mesh.extent


def _beside_quadrics(mesh: Mesh, known: list[OnSurface]) -> list[OnSurface]:
    """Return the quadrics, with only those facets of the planes that have a vertex on one."""
    rounds = [each for each in known if isinstance(each.surface, Quadric)]
    vertices = np.concatenate(
        [mesh.boundary[:0], *(mesh.facets[each.facets].ravel() for each in rounds)]
    )
    for surface, _, facets in known:
        beside = facets[np.isin(mesh.facets[facets], vertices).any(axis=1)]
        if isinstance(surface, Plane) and len(beside):
            rounds.append(OnSurface.of(mesh, surface, beside))
    return rounds


def _patches(mesh: Mesh, facets: Indices) -> list[Patch]:
    """Return the patches of a surface: whole quadrics, flat faces, and what lies between those."""
    if not len(facets):
        return []
    ridges = Ridges.of(mesh, facets)
    is_smooth = ridges.angles < CUTTING.corner_angle
    faces = linked_components(len(facets), ridges.pairs[ridges.is_straight])
    is_flat = _is_flat_face(mesh, facets, ridges, faces, is_smooth & ~ridges.is_straight)[faces]
    wholes = linked_components(len(facets), ridges.pairs[is_smooth])
    is_joined = ridges.is_straight | (is_smooth & ~is_flat[ridges.pairs].any(axis=1))
    parts, patches = linked_components(len(facets), ridges.pairs[is_joined]), []
    for whole in range(wholes.max() + 1):
        members = np.flatnonzero(wholes == whole)
        if np.ptp(faces[members]) and (quadric := _quadric_of(mesh, facets[members])):
            patches.append(Patch(facets[members], quadric=quadric))
            continue
        for part in np.unique(parts[members]):
            chosen, flat = facets[parts == part], bool(is_flat[parts == part].all())
            patches.append(Patch(chosen, flat, None if flat else _quadric_of(mesh, chosen)))
    return patches


def _is_flat_face(
    mesh: Mesh, facets: Indices, ridges: Ridges, faces: Indices, is_bend: Mask
) -> Mask:
    """Return the faces that have no bend, or a vertex inside, or are far wider than a neighbour."""
    count, vertices = faces.max() + 1, mesh.facets[facets]
    pairs = faces[ridges.pairs[is_bend]]
    is_flat = ~np.isin(np.arange(count), pairs)
    straight = np.bincount(ridges.vertices[ridges.is_straight].ravel(), minlength=len(mesh.points))
    around = np.bincount(vertices.ravel(), minlength=len(mesh.points))
    is_inner = straight == around * (mesh.dim - 1) / 2
    is_flat[faces[is_inner[vertices].any(axis=1)]] = True
    areas = np.bincount(faces, mesh.facet_areas[mesh.facet_sides][facets])
    is_wide = areas[pairs] > CUTTING.widest_chord ** (mesh.dim - 1) * areas[pairs[:, ::-1]]
    is_flat[pairs[is_wide]] = True
    return is_flat


def _quadric_of(mesh: Mesh, facets: Indices) -> Quadric | None:
    """Return the quadric that the vertices of some facets lie on, if there is one."""
    points = mesh.points[np.unique(mesh.facets[facets])]
    normals = mesh.normals[mesh.facet_sides][facets]
    centres = mesh.points[mesh.facets[facets]].mean(axis=1)
    for quadric in quadrics_near(points, normals):
        cosines = np.abs((quadric.normals(centres) * normals).sum(axis=1))
        is_on = np.abs(quadric.distances(points)).max() <= _precision(mesh)
        if is_on and cosines.min() > np.cos(CUTTING.corner_angle):
            return quadric
    return None


def _cubic_edges(mesh: Mesh, patches: list[Patch]) -> Array:
    """Return the displacements (edges, 4, d) that make each edge tangent to the patches beside
    it."""
    edges, dim = mesh.entities(2)[0], mesh.dim
    normals, flat_normals = np.zeros((2, len(edges), 2, dim, dim))
    is_bent = np.zeros(len(edges), dtype=bool)
    beside_flats = _normals_of_flat_faces(mesh, patches)
    for patch in patches:
        numbers = np.unique(edges_of_facets(mesh, patch.facets))
        at_ends = _vertex_normals(mesh, patch, beside_flats)[edges[numbers]]
        (flat_normals if patch.is_flat else normals)[numbers] += (
            at_ends[..., None] * at_ends[..., None, :]
        )
        is_bent[numbers] |= not patch.is_flat
    spans = np.diff(mesh.points[edges[is_bent]], axis=1)
    in_flats = np.eye(dim) - _projection_on(flat_normals[is_bent])
    across = _projection_on(in_flats @ normals[is_bent] @ in_flats)
    tangents = np.einsum("nsij,nj->nsi", in_flats - across, spans[:, 0])
    lengths, sizes = (np.linalg.norm(each, axis=2, keepdims=True) for each in (spans, tangents))
    tangents = np.where(
        sizes > lengths / 2, tangents / sizes.clip(np.finfo(float).tiny), spans / lengths
    )
    turns = np.arccos((tangents[:, :1] * tangents[:, 1:]).sum(axis=2, keepdims=True).clip(-1, 1))
    bends = tangents * lengths / np.cos(turns / 4) ** 2 - spans  # That length suits a circle.
    first, second = lattice_nodes(1, 3).T[:, :, None]
    cubics = np.zeros((len(edges), 4, dim))
    cubics[is_bent] = first * second * (first * bends[:, :1] - second * bends[:, 1:])
    return cubics * (np.abs(cubics) > np.finfo(float).eps * mesh.extent)


def _projection_on(squares: Array) -> Array:
    """Return the projections on the directions that sums of outer products (..., d, d) have."""
    values, vectors = np.linalg.eigh(squares)
    return vectors * (values > SAME_NORMAL**2)[..., None, :] @ vectors.mT


def _normals_of_flat_faces(mesh: Mesh, patches: list[Patch]) -> list[tuple[Indices, Array]]:
    """Return the vertices and the normal of each flat patch."""
    normals = mesh.normals[mesh.facet_sides]
    return [(np.unique(mesh.facets[p.facets]), normals[p.facets[0]]) for p in patches if p.is_flat]


def _vertex_normals(mesh: Mesh, patch: Patch, flats: list[tuple[Indices, Array]]) -> Array:
    """Return a patch's normals (v, d) at its vertices. Where it runs into a flat face, it has
    that's."""
    facets, normals = mesh.facets[patch.facets], np.zeros(mesh.points.shape)
    normals[facets] = mesh.normals[mesh.facet_sides][patch.facets, None]
    vertices = np.unique(facets)
    if patch.is_flat:
        return normals
    if patch.quadric is not None:
        normals[vertices] = patch.quadric.normals(mesh.points[vertices])
        return normals
    own, rows = normals.copy(), np.arange(len(facets)).repeat(mesh.dim)
    incidence = csr_array(
        (np.ones(facets.size), (rows, facets.ravel())), (len(facets), len(normals))
    )
    neighbours = (adjacent := incidence.T @ incidence) @ adjacent
    for vertex in vertices:
        near = neighbours.indices[neighbours.indptr[vertex] : neighbours.indptr[vertex + 1]]
        offsets = mesh.points[near[near != vertex]] - mesh.points[vertex]
        normals[vertex] = _fitted_normal(offsets, _fitted_normal(offsets, normals[vertex]))
    for on_flat, normal in flats:
        shared = np.intersect1d(vertices, on_flat)
        normals[shared[np.abs(own[shared] @ normal) > np.cos(CUTTING.corner_angle)]] = normal
    return normals


def _fitted_normal(offsets: Array, rough: Array) -> Array:
    """Return the normal at 0 of a polynomial height over a plane, through 0 and near some
    offsets."""
    axes, offsets = np.linalg.svd(rough[None])[2], offsets / np.abs(offsets).max()
    along, heights = offsets @ axes[1:].T, offsets @ rough
    powers = np.array(sorted(product(range(5), repeat=len(axes) - 1), key=sum)[1:])
    counts = np.cumsum(np.bincount(powers.sum(axis=1))[1:5])
    powers = powers[: counts[(counts * len(axes) / 2 <= len(offsets)) | (counts == counts[0])][-1]]
    weights = 1 / (offsets**2).sum(axis=1)
    design = (along[:, None] ** powers).prod(axis=2) * weights[:, None]
    coefficients = np.linalg.lstsq(design, heights * weights, CURVES.fitted_precision**0.5)[0]
    normal = rough - coefficients[: len(axes) - 1] @ powers[: len(axes) - 1] @ axes[1:]
    return normal / np.linalg.norm(normal)
