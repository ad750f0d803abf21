"""Asking the mesher for a mesh, and curving its cells onto the geometry.

Planes and quadrics are followed as `curves/fitting.py` does it. Any other side follows the mesher's
own polynomials.
"""

import importlib.util
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_CELLS
from vpinn_lightning.mesh.curves.bending import bent, folded_cells
from vpinn_lightning.mesh.curves.bends import exponents, lattice_nodes
from vpinn_lightning.mesh.curves.fitting import OnSurface, SurfaceFit
from vpinn_lightning.mesh.curves.surfaces import Surface, snapped
from vpinn_lightning.mesh.curves.unfolding import with_ears_split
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
        facets = self.mesh.find_facets(np.searchsorted(self._used, self.arrays["facets"]))
        sides = self.arrays["sides"]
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
        vertices = self.mesh.points[self.mesh.facets[self.sides[side]]]
        reach = precision * self.scaling.scale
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


class CuspError(Exception):
    """Cells fold near a point, which is the argument, however small they are made."""


def meshed(
    ask: Ask,
    scaling: Scaling,
    found: Mapping[str, Any],
    size: float | None,
    curve: Callable[[Draft], Mesh],
    rounds: int = MESHER.most_rounds,
) -> Mesh:
    """Mesh a geometry that the mesher has `found`, ever more finely where its curved cells fold.

    `curve` gives a draft its curves and its groups.
    """
    limits: list[tuple[Array, float]] = []
    for _ in range(rounds):
        mesh = with_ears_split(curve(_draft(ask, scaling, found, size, limits)))
        if not len(folded := np.flatnonzero(folded_cells(mesh))):
            return mesh
        centres = mesh.flat.centroids[folded]
        if len(folded) > MESHER.most_folded_cells:
            break
        limits += zip(centres, mesh.diameters[folded] / 3, strict=True)
    raise CuspError(centres[0])


def curved_onto(
    draft: Draft, surfaces: Mapping[int, Surface | None], closeness: float | None, origin: str
) -> Mesh:
    """Return the draft's mesh with its curves, given the surface of each side where it is known."""
    mesh = draft.mesh
    known = [OnSurface.of(mesh, each, draft.sides[side]) for side, each in surfaces.items() if each]
    guided = np.concatenate(
        [mesh.boundary[:0], *(draft.sides[side] for side, each in surfaces.items() if not each)]
    )
    holders = [(each.surface, np.unique(mesh.facets[each.facets])) for each in known]
    mesh = replace(mesh, points=snapped(mesh.points, holders))

    @cache
    def guide(degree: int) -> Mesh:
        return bent(mesh, (), draft.displacements(degree), origin="")

    return SurfaceFit(mesh, known, origin, guided, guide).closest(
        closeness or MESHER.wanted_distance * mesh.extent
    )
