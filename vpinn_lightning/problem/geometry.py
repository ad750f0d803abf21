"""How the mesh that a problem is solved on differs from what its config describes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.predicates import RELATIVE_ROUNDING
from vpinn_lightning.mesh.curves.domain_map import DomainMap
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CUTTING

_SHORT_BITS = 16
"""Halving a round number again and again takes no more than this many of float32's 24 bits."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """How the mesh that a problem was built on came from the user's. Refining leaves this alone."""

    given_cells: Indices
    """The cell of the user's mesh that each of its cells came from."""
    is_cut: bool
    """Whether it was changed to follow the selectors or a table."""
    of_interfaces: float
    """How far the interfaces of its regions are from those that the selectors describe."""
    of_borders: float
    """The same for the borders between the conditions on its boundary."""
    changes: tuple[str, ...] = ()
    """A clause for each thing that was left out or moved by more than rounding."""
    is_drawn: bool = False
    """Whether the mesh was made from a geometry, so that a polygon in it stands for no curve."""
    curves: DomainMap | None = None
    """The map of its curved cells, if it has any."""
    inner_conditions: tuple[str, ...] = ()
    """A clause for each condition inside the domain, which says what it means there."""

    @property
    def closeness(self) -> float:
        """The greater of those two distances."""
        return max(self.of_interfaces, self.of_borders)

    def changed(self, *clauses: str) -> "Geometry":
        """Return the same geometry with some more changes named."""
        return replace(self, changes=(*self.changes, *clauses))

    def numbers(self) -> dict[str, Any]:
        """Return the `geometry` entry of result.json."""
        sizes = {"given_cells": int(self.given_cells.max()) + 1, "cells": len(self.given_cells)}
        return {
            "cut": self.is_cut,
            **sizes,
            "closeness": self.closeness,
            "changes": [*self.changes],
            "curves": self.curves
            and {"from": self.curves.origin, "distance": self.curves.distance},
            "inner_conditions": [*self.inner_conditions],
        }


def vertex_rounding(mesh: Mesh, *, is_cut: bool) -> Array:
    """Return how far rounding can have put each coordinate (v, d) from where it was meant to be.

    A cut places a vertex as a fraction of an edge, and so has the rounding of that length too.
    """
    of_cuts = np.finfo(float).eps * np.ptp(mesh.bounds, axis=0) * is_cut
    return RELATIVE_ROUNDING * np.abs(mesh.points) + of_cuts


def has_single_precision(mesh: Mesh) -> bool:
    """Return whether a mesh's coordinates have been rounded to float32, or its bounds at least.

    Such a number fits float32, needs most of its bits, and is not the decimal that it prints as.
    """
    for values in map(np.unique, (mesh.bounds, mesh.points)):
        with np.errstate(over="ignore"):
            fits = values.astype(np.float32) == values
        is_long = np.ldexp(np.frexp(values)[0], _SHORT_BITS) % 1 != 0
        long = values[fits & is_long][: CUTTING.arc_samples]
        if fits.all() and any(float(str(np.float32(value))) != value for value in long):
            return True
    return False


def checked_distortions(mesh: Mesh, *, is_cut: bool) -> Array:
    """Return by what fraction rounding can stretch each cell, or refuse a cell that it loses."""
    if (is_flat := ~(mesh.volumes > 0)).any():
        raise too_thin(mesh.centroids[is_flat.argmax()], 0.0)
    distortions = mesh.stretch_by(vertex_rounding(mesh, is_cut=is_cut))
    if distortions[cell := distortions.argmax()] > CUTTING.greatest_distortion:
        raise too_thin(mesh.centroids[cell], mesh.heights[cell].min())
    return distortions


def too_thin(point: Array, thickness: float, owner: str = "The geometry") -> InputError:
    """Return the refusal of a detail that is lost in the rounding of its coordinates."""
    return InputError(
        f"{owner} has a detail near {describe_point(point)} that float64 cannot represent: it "
        f"is {thickness:.2g} thick, where the coordinates are rounded to "
        f"{np.spacing(np.abs(point).max()):.2g}. Move the origin of the coordinates next to it, or "
        "thicken it and scale its data to match."
    )
