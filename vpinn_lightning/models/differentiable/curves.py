"""The map of a curved mesh, and its inverse, in torch."""

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.mesh.curves.curving import Curving
from vpinn_lightning.mesh.curves.simplices import STRAIGHT
from vpinn_lightning.mesh.curves.stretch import inverted

LOCATING_STEPS = 7
"""This many steps of Newton's method find a flat point. A recorded program cannot count them."""

DIFFERENTIATED_STEPS = 3
"""Each further step doubles the order of the derivatives that are exact, so these give the 7th."""


class TorchMap:
    """The map on some cells (n,), each of which has one point. Its tensors are `like` another."""

    def __init__(self, curving: Curving, cells: Tensor, like: Tensor) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(np.ascontiguousarray(array), device=like.device)

        roots, self._map = tensor(curving.roots)[cells], curving.map
        self._is_curved, roots = (roots != STRAIGHT)[:, None], roots.clamp(min=0)
        self._corners, self._gradients = (
            tensor(self._map.corners)[roots],
            tensor(self._map.gradients)[roots],
        )
        self._tables = [[tensor(table)[roots] for table in bend.tables] for bend in self._map.bends]
        self._identity, self._first = (
            tensor(np.eye(self._map.dim)),
            tensor(np.eye(self._map.dim + 1)[0]),
        )

    def images(self, flat: Tensor) -> Tensor:
        """Return the true places of flat points (n, d)."""
        displacements = self._jet(self._coordinates(self._in_roots(flat)))[0]
        return flat + torch.where(self._is_curved, displacements, 0)

    def preimages(self, points: Tensor, *, differentiable: bool) -> Tensor:
        """Return the flat places of true points (n, d), as `DomainMap.preimages` finds them."""
        goals = self._in_roots(points)
        flat = goals.detach()
        for _ in range(LOCATING_STEPS):
            inside = self._coordinates(flat).clamp(min=0)
            inside = inside / inside.sum(dim=1, keepdim=True)
            flat = self._step(
                (inside[:, :, None] * self._corners).sum(dim=1), inside, goals.detach()
            )
        for _ in range(DIFFERENTIATED_STEPS * differentiable):
            flat = self._step(flat, self._coordinates(flat), goals)
        return torch.where(self._is_curved, flat, points)

    def _in_roots(self, points: Tensor) -> Tensor:
        """Return the points, with one that is harmless in place of each of a straight cell."""
        return torch.where(self._is_curved, points, self._corners.mean(dim=1))

    def _coordinates(self, flat: Tensor) -> Tensor:
        return (self._gradients * (flat - self._corners[:, 0])[:, None]).sum(dim=2) + self._first

    def _jet(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        jets = [
            bend.jet(tables, coordinates[:, None], self._gradients, torch)
            for bend, tables in zip(self._map.bends, self._tables, strict=True)
        ]
        displacements, derivatives = (
            torch.stack(parts).sum(dim=0)[:, 0] for parts in zip(*jets, strict=True)
        )
        return displacements, self._identity + derivatives

    def _step(self, flat: Tensor, coordinates: Tensor, goals: Tensor) -> Tensor:
        displacements, derivatives = self._jet(coordinates)
        gaps = goals - flat - displacements
        return flat + (inverted(derivatives, torch)[0] * gaps[:, None]).sum(dim=2)
