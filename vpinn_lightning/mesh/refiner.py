"""The part that all loops of adaptive refinement share. Each has its own rule for marking."""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.refine import Refinement, bisect, mark_bulk
from vpinn_lightning.mesh.topology import Mesh


class Refinable(Protocol):
    """Something on a mesh that can be carried to a finer one, such as a problem."""

    @property
    def mesh(self) -> Mesh:
        """Its mesh."""

    def refined(self, refinement: Refinement) -> Self:
        """Return the same on a refinement of that mesh."""


OnMesh = TypeVar("OnMesh", bound=Refinable)


class Refiner(Generic[OnMesh]):
    """Refines something step by step, for as long as its mesh stays within a budget.

    That is a number of cells, and any further test of whether a mesh `fits`.
    """

    def __init__(
        self,
        start: OnMesh,
        most_cells: float = np.inf,
        fits: Callable[[Mesh], bool] = lambda _: True,
    ) -> None:
        self.current, self.most_cells, self._fits = start, most_cells, fits
        self.ancestors: Indices = np.arange(len(start.mesh))
        """The cell of the first mesh that holds each cell of the current one."""
        self.steps: list[Refinement] = []

    def bisect(self, marked: Mask, times: int = 1) -> bool:
        """Bisect the marked cells so often, and return whether that was possible and allowed."""
        if not marked.any():
            return False
        refinement = bisect(self.current.mesh, marked, times)
        mesh = refinement.mesh
        is_allowed = len(self.ancestors) < len(mesh) <= self.most_cells and self._fits(mesh)
        return self.take(refinement if is_allowed else None)

    def take(self, refinement: Refinement | None) -> bool:
        """Take a refinement whatever the budget is, and return whether there was one."""
        if refinement is not None:
            self.current = self.current.refined(refinement)
            self.ancestors = self.ancestors[refinement.parent_cells]
            self.steps.append(refinement)
        return refinement is not None

    def follow(self, other: "Refiner[OnMesh]") -> None:
        """Take the steps of another refiner, which began where this one is."""
        self.current, self.ancestors = other.current, self.ancestors[other.ancestors]
        self.steps += other.steps


def refine_bulk(mesh: Mesh, indicators: Array, bulk: float) -> Refinement:
    """Return the refinement that quarters the cells of Doerfler's marking, or on a line halves."""
    return bisect(mesh, mark_bulk(indicators, bulk), times=min(mesh.dim, 2))


def has_stalled(errors: Sequence[float], patience: int, factor: float = 0.5) -> bool:
    """Return whether the last `patience` errors all failed to beat the earlier ones by a factor."""
    return len(errors) > patience and not min(errors[-patience:]) < factor * min(errors[:-patience])
