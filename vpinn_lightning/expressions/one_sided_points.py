"""Points that remember their cells, so that data which jump on a facet have a limit there."""

import numpy as np

from vpinn_lightning.arrays import Array


class SidedPoints(np.ndarray):
    """Points (n, ..., d) with a point `inside` each row's cell. A derived array has none."""

    inside: Array | None = None


def seen_from(points: Array, inside: Array | None) -> Array:
    """Return the same points (n, ..., d), marked with a point (n, d) inside each row's cell."""
    if inside is None:
        return points
    sided = points.view(SidedPoints)
    sided.inside = inside
    return sided
