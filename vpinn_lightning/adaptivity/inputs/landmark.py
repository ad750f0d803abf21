"""A place at which the solution has a known shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.models.inputs import InputShape


@dataclass(frozen=True)
class Landmark:
    """A layer, a peak, a corner, an edge or a vertex, with the shape of its inputs."""

    name: str
    shape: InputShape
    vertices: Indices
    """The parts that have one of these vertices get its inputs. With none, all parts do."""

    @property
    def width(self) -> float:
        """The least length on which its inputs change."""
        return float(1 / np.linalg.norm(self.shape.matrix, 2))

    def local(self, points: Array) -> Array:
        """Return the local coordinates (..., m) of points (..., d), in units of its width."""
        return (points - self.shape.origin) @ self.shape.matrix.T

    def numbers(self) -> dict[str, Any]:
        """Return its entry among the `inputs` of result.json."""
        return {"shape": self.name, "at": self.shape.origin.tolist(), "width": self.width}


class RoundLayer(Landmark):
    """A layer along a quadric. Its shape's `exponent` is the radius in widths, negative outside."""

    @property
    def width(self) -> float:
        return super().width / abs(self.shape.exponent)

    def local(self, points: Array) -> Array:
        """Return what stands for the distance (..., 1) from the wall, in units of its width."""
        return (
            self.shape.exponent * (1 - (super().local(points) ** 2).sum(axis=-1, keepdims=True)) / 2
        )


def named(name: str, landmarks: Sequence[Landmark]) -> list[Landmark]:
    """Return the landmarks of one kind."""
    return [landmark for landmark in landmarks if landmark.name == name]
