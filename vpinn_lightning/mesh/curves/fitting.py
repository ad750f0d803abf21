"""Curving a mesh onto the surfaces that its facets are to lie on.

A quadric's own bend is exact as long as its rims stay in the surfaces beside it. Where they do not,
as where a plane cuts a sphere off its centre, a polynomial puts the nodes of a lattice back on
their surfaces. A polynomial also follows the facets of which only another map, a *guide*, is known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.curves.bending import (
    bent,
    blended,
    edges_of_facets,
    off_their_planes,
    surface_facets,
)
from vpinn_lightning.mesh.curves.bends import PolynomialBend, lattice_nodes
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.surfaces import Plane, Surface, snapped
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.geometry import CURVES, MESHER


class OnSurface(NamedTuple):
    """A surface, with the numbers of the edges and of the facets that lie on it."""

    surface: Surface
    edges: Indices
    facets: Indices

    @classmethod
    def of(cls, mesh: Mesh, surface: Surface, facets: Indices) -> "OnSurface":
        """Return some facets with all their edges."""
        return cls(surface, np.unique(edges_of_facets(mesh, facets)), facets)


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """The surfaces of a mesh whose vertices are on them already."""

    mesh: Mesh
    known: Sequence[OnSurface]
    origin: str
    guided: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The facets that follow the guide."""
    guide: Callable[[int], Mesh] | None = None
    """This gives a curved mesh with the same cells, for polynomials of a degree."""

    def closest(self, wanted: float, degrees: Sequence[int] = MESHER.degrees) -> Mesh:
        """Return the mesh with the first of some degrees that is within a distance, or the last."""
        with np.errstate(all="ignore"):  # Cells that are far too coarse show as folded.
            for degree in degrees:
                curved = self._of_degree(degree)
                if not (distance := self._distance(curved, degree)) > wanted:
                    break
        return with_distance(curved, distance)

    def _of_degree(self, degree: int) -> Mesh:
        mesh, arcs = self.mesh, self._arcs()
        given: dict[int, tuple[Indices, Array]] = {}
        curved = exact = bent(mesh, arcs, origin=self.origin)
        for size in range(2, mesh.dim + 1):
            on_known = [each.edges if size == 2 else each.facets for each in self.known]
            guided = np.unique(edges_of_facets(mesh, self.guided)) if size == 2 else self.guided
            numbers = np.unique(np.concatenate([guided, *on_known]))
            faces, nodes = mesh.entities(size)[0][numbers], lattice_nodes(size - 1, degree)
            places = np.arange(len(numbers) * len(nodes)).reshape(-1, len(nodes))
            holders = [
                (each.surface, places[np.searchsorted(numbers, members)].ravel())
                for each, members in zip(self.known, on_known, strict=True)
            ]
            points = curved.place(faces, nodes)
            goals = snapped(np.nan_to_num(points).reshape(-1, mesh.dim), holders).reshape(
                points.shape
            )
            if self.guide is not None and len(rows := np.searchsorted(numbers, guided)):
                shapes = self.guide(degree).simplices(faces[rows])
                goals[rows] = shapes.place(nodes) + nodes @ (
                    mesh.points[faces[rows]] - shapes.corners
                )
            shifts = goals - exact.place(faces, nodes)
            shifts *= np.abs(shifts).max(axis=1, keepdims=True) > self._noise
            if (is_moved := shifts.any(axis=(1, 2))).any():
                given[size] = numbers[is_moved], shifts[is_moved]
                curved = bent(mesh, arcs, blended(mesh, degree, given), origin=self.origin)
        return curved

    @property
    def _noise(self) -> float:
        return CURVES.on_quadric * self.mesh.extent + rounding_error(self.mesh.bounds)

    def _arcs(self) -> list[tuple[Quadric, Indices]]:
        """Return each quadric with its edges. An edge on two goes to the first."""
        arcs: dict[Quadric, Indices] = {}
        is_taken = np.zeros(len(self.mesh.entities(2)[0]), dtype=bool)
        for surface, edges, _ in self.known:
            if isinstance(surface, Quadric):
                arcs[surface] = np.append(arcs.get(surface, edges[:0]), edges[~is_taken[edges]])
                is_taken[edges] = True
        return list(arcs.items())

    def _distance(self, curved: Mesh, degree: int) -> float:
        """Return how far the facets are from their surfaces, or from a guide of a higher degree."""
        mesh, parts, gaps = self.mesh, MESHER.degrees[-1] + 3, [np.zeros(1)]
        nodes = lattice_nodes(mesh.dim - 1, parts)
        for surface, edges, facets in self.known:
            gaps.append(surface.distances(curved.place(mesh.facets[facets], nodes)))
            gaps.append(
                surface.distances(curved.place(mesh.entities(2)[0][edges], lattice_nodes(1, parts)))
            )
        if self.guide is not None and len(self.guided):
            corners = mesh.facets[self.guided]
            points, stretch = curved.simplices(corners).chart(nodes)
            normals = stretch.facet_frame(mesh.normals[mesh.facet_sides][self.guided, None])[0]
            gaps.append(
                ((self.guide(degree + 2).place(corners, nodes) - points) * normals).sum(axis=2)
            )
        greatest = float(np.abs(np.concatenate([gap.ravel() for gap in gaps])).max())
        return greatest if greatest > self._noise else 0.0


def with_distance(mesh: Mesh, distance: float) -> Mesh:
    """Return a mesh whose curves are known to be this far from the shape that was meant."""
    if mesh.curving is None:
        return mesh
    domain = replace(mesh.curving.map, distance=distance)
    return replace(mesh, curving=replace(mesh.curving, map=domain))


def straightened_inside(mesh: Mesh, more: Sequence[OnSurface] = (), *, origin: str = "") -> Mesh:
    """Return a mesh with the same vertices and surfaces, whose other edges are straight.

    Its own cells are then its roots. It also follows any `more` surfaces.
    """
    domain = mesh.curving.map if mesh.curving else None
    before = domain.distance if domain else 0.0
    reach = (
        CURVES.on_quadric * mesh.extent
        + CURVES.roundings * rounding_error(mesh.bounds)
        + 2 * before
    )
    known = [*_on_quadrics(mesh, domain.quadrics if domain else (), reach), *more]
    others = np.setdiff1d(
        surface_facets(mesh), np.concatenate([mesh.boundary[:0], *(each.facets for each in known)])
    )
    is_flat = off_their_planes(mesh, others) <= reach
    guided, flat = others[~is_flat], others[is_flat]
    curved_edges = [edges_of_facets(mesh, guided).ravel()]
    curved_edges += [each.edges for each in known if isinstance(each.surface, Quadric)]
    for facet in flat[
        np.isin(edges_of_facets(mesh, flat), np.concatenate(curved_edges)).any(axis=1)
    ]:
        known.append(
            OnSurface.of(mesh, Plane.fitted(mesh.points[mesh.facets[facet]]), np.array([facet]))
        )
    own = [
        bend.degree for bend in (domain.bends if domain else ()) if isinstance(bend, PolynomialBend)
    ]
    degrees = [*own, *(degree for degree in MESHER.degrees if degree > max(own, default=0))]
    fit = SurfaceFit(mesh, known, domain.origin if domain else origin, guided, lambda _: mesh)
    curved = fit.closest(max(MESHER.wanted_distance * mesh.extent, 2 * before), degrees)
    return (
        with_distance(curved, max(before, curved.curving.map.distance))
        if curved.curving
        else curved
    )


def _on_quadrics(mesh: Mesh, quadrics: Sequence[Quadric], reach: float) -> list[OnSurface]:
    """Return the edges and the facets of curved cells that lie on each of some quadrics."""
    found = []
    for quadric in quadrics:
        is_on, members = np.abs(quadric.distances(mesh.points)) <= reach, []
        for size in (2, mesh.dim):
            faces = mesh.entities(size)[0]
            numbers = np.flatnonzero(is_on[faces].all(axis=1))
            members.append(
                numbers[np.abs(quadric.distances(mesh.simplices(faces[numbers]).centres)) <= reach]
            )
        found.append(OnSurface(quadric, *members))
    return found
