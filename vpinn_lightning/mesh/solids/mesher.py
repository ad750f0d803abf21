"""Asking the mesher for a mesh, and curving its cells onto the geometry.

Where all sides are planes and quadrics that suit each other, the map is exact. Elsewhere it is the
mesher's polynomial, whose distance from the geometry is measured.
"""

import importlib.util
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_CELLS
from vpinn_lightning.mesh.curves.bending import bent, edges_of_facets, folded_cells
from vpinn_lightning.mesh.curves.bends import exponents, lattice_nodes
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.surfaces import Surface, snapped
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.geometry import CURVES, MESHER
from vpinn_lightning.processes import Child

NO_MESHER = (
    "problem.mesh: shapes and STEP files need the mesher. Install it with "
    "`pip install 'vpinn-lightning[geometry]'`, or `pip install netgen-mesher`."
)

Refusal = Callable[[int | None, str], InputError]
"""This makes the error for a fault of the shape at some place, or of the whole geometry."""

Ask = Callable[..., Any]
"""This calls a method of the child's `Mesher` by its name."""


@contextmanager
def mesher(refusal: Refusal) -> Iterator[Ask]:
    """Start the mesher's process, and yield the way to ask it."""
    if importlib.util.find_spec("netgen") is None:
        raise InputError(NO_MESHER)
    child = Child(
        "vpinn_lightning.mesh.solids.netgen_process", {"OMP_NUM_THREADS": "1"}, is_quiet=True
    )

    def ask(*request: Any) -> Any:
        timer = threading.Timer(MESHER.seconds, child.process.kill)
        timer.start()
        try:
            child.send(request)
            answer = child.receive()
        finally:
            timer.cancel()
        if answer is None:
            raise refusal(
                None,
                f"made the mesher crash, or take over {MESHER.seconds:g} s. Look for outlines that "
                "only just touch, or give another `size`",
            )
        if "refusal" in answer:
            raise refusal(*answer["refusal"])
        return answer["result"]

    try:
        yield ask
    finally:
        child.stop(patience=0)


class Scaling(NamedTuple):
    """The mesher's coordinates are (x - centre) / scale."""

    centre: Array
    scale: float


@dataclass(frozen=True, eq=False)
class Draft:
    """The mesher's latest mesh. Its facets lie on numbered sides, and its cells in bodies."""

    ask: Ask
    scaling: Scaling
    arrays: Mapping[str, Array]

    @cached_property
    def mesh(self) -> Mesh:
        """The straight mesh, without the points that no cell has."""
        points = self.scaling.centre + self.scaling.scale * self.arrays["points"][self._used]
        return Mesh(points, np.searchsorted(self._used, self.arrays["cells"]))

    @cached_property
    def _used(self) -> Indices:
        return np.unique(self.arrays["cells"])

    @cached_property
    def sides(self) -> dict[int, Indices]:
        """The facets of each side."""
        facets, sides = (
            self.mesh.find_facets(np.searchsorted(self._used, self.arrays["facets"])),
            self.arrays["sides"],
        )
        return {
            int(side): np.unique(facets[(sides == side) & (facets >= 0)])
            for side in np.unique(sides[facets >= 0])
        }

    def displacements(self, degree: int) -> Array:
        """Return the mesher's polynomials of a degree, as `bent` takes them."""
        cells, dim = self.arrays["cells"], self.mesh.dim
        nodes, powers = lattice_nodes(dim, degree), exponents(dim, degree)
        shifts = self.ask("curve", degree, nodes) - nodes @ self.arrays["points"][cells]
        shifts *= self.scaling.scale * (np.abs(shifts) > CURVES.on_quadric)
        # Our cells have their vertices in increasing order, and their nodes to match.
        keys = (degree + 1) ** np.arange(dim + 1)
        places = np.zeros((degree + 1) ** (dim + 1), dtype=np.int64)
        places[powers @ keys] = np.arange(len(powers))
        return np.take_along_axis(
            shifts, places[keys[cells.argsort(axis=1)] @ powers.T, None], axis=1
        )

    @cached_property
    def rough(self) -> Mesh:
        """The mesh with curves that are good enough to tell the surfaces by."""
        return bent(self.mesh, (), self.displacements(MESHER.degrees[0]), origin="")

    def samples(self, side: int) -> Array:
        """Return points (facets, q, d) of a side on that mesh."""
        return self.rough.place(
            self.mesh.facets[self.sides[side]], lattice_nodes(self.mesh.dim - 1, 3)
        )

    def is_on(self, side: int, surface: Surface, precision: float = MESHER.on_surface) -> bool:
        """Return whether a side lies on a surface."""
        vertices, reach = (
            self.mesh.points[self.mesh.facets[self.sides[side]]],
            precision * self.scaling.scale,
        )
        if np.abs(surface.distances(vertices)).max() > reach:
            return False
        sizes = np.linalg.norm(np.ptp(vertices, axis=1), axis=1, keepdims=True)
        return bool(
            (
                np.abs(surface.distances(self.samples(side)))
                <= reach + MESHER.between_vertices * sizes
            ).all()
        )


def _draft(
    ask: Ask,
    scaling: Scaling,
    found: Mapping[str, Any],
    size: float | None,
    limits: Sequence[tuple[Array, float]],
) -> Draft:
    """Return a mesh with cells of this size, and no larger than some `limits` at their points."""
    dim = found["dim"]
    wanted = MESHER.size[dim] * found["size"] if size is None else size / scaling.scale
    if factorial(dim) * found["measure"] > MAX_CELLS * wanted**dim:
        raise InputError(
            f"problem.mesh.size: {size:g} makes over {MAX_CELLS:,} cells, the limit that keeps a "
            "job in memory. Give a larger one, or `auto`."
        )
    limits = [
        ((point - scaling.centre) / scaling.scale, limit / scaling.scale) for point, limit in limits
    ]
    return Draft(
        ask, scaling, ask("generate", wanted, MESHER.cells_per_radius[dim], MESHER.grading, limits)
    )


def meshed(
    ask: Ask,
    scaling: Scaling,
    found: Mapping[str, Any],
    size: float | None,
    curve: Callable[[Draft], Mesh],
    at_cusp: Callable[[Array], InputError],
) -> tuple[Draft, Mesh]:
    """Mesh a geometry that the mesher has `found`, ever more finely where its curved cells fold."""
    limits: list[tuple[Array, float]] = []
    for _ in range(MESHER.most_rounds):
        mesh = curve(draft := _draft(ask, scaling, found, size, limits))
        if not len(folded := np.flatnonzero(folded_cells(mesh))):
            return draft, mesh
        centres = draft.mesh.centroids[folded]
        limits += zip(centres, mesh.diameters[folded] / 3, strict=True)
    raise at_cusp(centres[0])


def curved_onto(
    draft: Draft, surfaces: Mapping[int, Surface | None], closeness: float | None, origin: str
) -> Mesh:
    """Return the draft's mesh with its curves, given the surface of each side where it is known."""
    mesh, wanted = draft.mesh, closeness or MESHER.wanted_distance * draft.mesh.extent
    known = {side: surface for side, surface in surfaces.items() if surface is not None}
    holders = [
        (surface, np.unique(mesh.facets[draft.sides[side]])) for side, surface in known.items()
    ]
    mesh = replace(mesh, points=snapped(mesh.points, holders))
    nodes = lattice_nodes(mesh.dim - 1, MESHER.degrees[-1] + 3)

    def samples(curved: Mesh, side: int) -> tuple[Array, Array]:
        facets = draft.sides[side]
        points, stretch = curved.simplices(mesh.facets[facets]).chart(nodes)
        return points, stretch.facet_frame(mesh.normals[mesh.facet_sides][facets, None])[0]

    def distance(curved: Mesh, better: Callable[[], Mesh]) -> float:
        """Where a surface is not known, a map of a higher degree stands for it."""
        gaps = []
        for side, surface in surfaces.items():
            points, normals = samples(curved, side)
            gap = (
                surface.distances(points)
                if surface
                else ((samples(better(), side)[0] - points) * normals).sum(-1)
            )
            gaps.append(np.abs(gap).max())
        greatest = float(np.max(gaps))
        return greatest * (not greatest <= CURVES.roundings * rounding_error(mesh.bounds))

    @cache
    def polynomial(degree: int) -> Mesh:
        return bent(mesh, (), draft.displacements(degree), origin=origin)

    if len(known) == len(surfaces):
        with np.errstate(all="ignore"):
            exact = bent(mesh, _arcs(draft, known), origin=origin)
            if (gap := distance(exact, lambda: exact)) <= wanted or not np.isfinite(gap):
                return _with_distance(exact, gap)
    for degree in MESHER.degrees:
        if (gap := distance(polynomial(degree), partial(polynomial, degree + 2))) <= wanted:
            break
    return _with_distance(polynomial(degree), gap)


def _arcs(draft: Draft, surfaces: Mapping[int, Surface]) -> list[tuple[Quadric, Indices]]:
    """Return each quadric with the edges of its sides. An edge on two goes to the first."""
    arcs: dict[Quadric, Indices] = {}
    is_taken = np.zeros(len(draft.mesh.entities(2)[0]), dtype=bool)
    for side, surface in surfaces.items():
        if isinstance(surface, Quadric):
            edges = np.unique(edges_of_facets(draft.mesh, draft.sides[side]))
            arcs[surface] = np.append(arcs.get(surface, edges[:0]), edges[~is_taken[edges]])
            is_taken[edges] = True
    return list(arcs.items())


def _with_distance(mesh: Mesh, distance: float) -> Mesh:
    if mesh.curving is None:
        return mesh
    domain = replace(mesh.curving.map, distance=distance)
    return replace(mesh, curving=replace(mesh.curving, map=domain))
