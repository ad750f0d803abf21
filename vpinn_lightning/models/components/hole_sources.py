"""Fundamental solutions whose poles lie inside the round holes of a material.

Beside a hole or an inclusion, a solution continues into it only as far as its centre. Smooth waves
and neurons follow such a function slowly, and a few sources about that centre follow it at once.
This is the method of fundamental solutions (Kupradze and Aleksidze, 1964), used as an enrichment.
"""

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.policies.model import MODEL


class HoleSources(FixedFeatures):
    """The functions log r or 1 / r, where r = |A (x - pole)| is about 1 on the hole's border."""

    name, BUFFERS = "hole_sources", ("heads", "poles", "matrices", "is_spatial")
    poles: Tensor
    matrices: Tensor
    is_spatial: Tensor
    """Which are 1 / r, as in a sphere. The others are log r, as in a circle or a cylinder."""

    @classmethod
    def in_holes(
        cls, mesh: Mesh, heads: Indices, center: Array, radius: Array
    ) -> "HoleSources | None":
        """Return the sources for a mesh's quadrics, in a model's scaled coordinates, if it has
        any."""
        holes = round_holes(mesh, heads)
        if not holes or len(holes) > MODEL.most_hole_sources:
            return None
        locate, rows = Locator(mesh), []
        for head, quadric in holes:
            axes = quadric.semi_axes
            count = min(MODEL.sources_per_hole[len(axes)], MODEL.most_hole_sources // len(holes))
            poles = quadric.centre + _poles(axes, count)
            cells = locate(poles)
            is_in_head = (cells >= 0) & (heads[cells] == head)
            if len(axes) < mesh.dim:
                is_in_head |= _lines_meet(mesh, heads == head, axes, poles)
            is_spatial = len(axes) == 3 or (mesh.is_revolved and quadric.centre[0] == 0)
            matrix = quadric.projection * radius / np.linalg.norm(axes, axis=1).mean()
            for pole in poles[~is_in_head]:
                rows.append((head, (pole - center) / radius, matrix, is_spatial))
        return (
            cls(*(torch.tensor(np.array(column)) for column in zip(*rows, strict=True)))
            if rows
            else None
        )

    def functions(self, points: Tensor, head: int) -> Tensor:
        squares = self._offsets(points, head).square().sum(dim=0)
        return torch.where(
            self.is_spatial[self.run_of(head), None], squares.rsqrt(), squares.log() / 2
        ).T

    def features(self, jet: Tensor, head: int) -> Tensor:
        points, of_head = jet[:, 0].T, self.run_of(head)
        values = self.functions(points, head).T[:, None]
        if jet.shape[1] == 1:
            return values
        offsets = self._offsets(points, head)
        squares = offsets.square().sum(dim=0)
        slopes = torch.where(self.is_spatial[of_head, None], -(squares**-1.5), 1 / squares)
        gradients = torch.einsum("kij,ikn->kjn", self.matrices[of_head], offsets * slopes)
        return torch.cat([values, torch.einsum("kjn,jcn->kcn", gradients, jet[:, 1:])], dim=1)

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        (dim, channels, _), of_head = jet.shape, self.run_of(head)
        points, amplitudes = jet[:, 0].T, self.coefficients.detach()[of_head, None]
        values = amplitudes.T @ self.functions(points, head).T
        if channels == 1:
            return values
        offsets, is_spatial = self._offsets(points, head), self.is_spatial[of_head, None]
        squares, maps = offsets.square().sum(dim=0), self.matrices[of_head] @ jet[:, 1 : 1 + dim, 0]
        slopes = amplitudes * torch.where(is_spatial, -(squares**-1.5), 1 / squares)
        arms = maps.mT @ offsets.transpose(0, 1)
        first = torch.cat([values, (slopes[:, None] * arms).sum(dim=0)])
        if channels == 1 + dim:
            return first
        bends = (-(2.0 + is_spatial) * slopes / squares)[:, None] * arms
        hessians = torch.einsum("kin,kjn->ijn", bends, arms) + torch.einsum(
            "kij,kn->ijn", maps.mT @ maps, slopes
        )
        return torch.cat(
            [
                first,
                hessians.flatten(0, 1) if channels > 2 + dim else hessians.diagonal().sum(1)[None],
            ]
        )

    def _offsets(self, points: Tensor, head: int) -> Tensor:
        """Return A (x - pole), as (d, sources, points)."""
        of_head = self.run_of(head)
        return (self.matrices[of_head] @ (points.T - self.poles[of_head, :, None])).transpose(0, 1)


def round_holes(mesh: Mesh, heads: Indices) -> list[tuple[int, Quadric]]:
    """Return each head with each quadric that it touches and lies wholly outside."""
    holes = []
    for quadric in mesh.curving.map.quadrics if mesh.curving else ():
        distances, reach = quadric.distances(mesh.points), CURVES.fitted_precision * mesh.extent
        least = np.full(heads.max() + 1, np.inf)
        np.minimum.at(
            least,
            heads,
            np.minimum(distances[mesh.cells].min(axis=1), quadric.distances(mesh.centroids)),
        )
        holes += [(int(head), quadric) for head in np.flatnonzero(np.abs(least) <= reach)]
    return sorted(holes, key=lambda hole: hole[0])


def _lines_meet(mesh: Mesh, cells: Mask, across: Array, poles: Array) -> Mask:
    """Return whether the line through each pole, normal to two vectors, meets some of the cells.

    A cylinder's source is singular along that line, which may enter the material past the hole.
    """
    triangles = mesh.points[mesh.facets[np.unique(mesh.cell_facets[cells])]] @ across.T

    def meets(pole: Array) -> bool:
        x, y = (triangles - across @ pole).T
        turns = x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)
        is_edge_on = np.abs(turns.sum(axis=0)) <= CURVES.fitted_precision * (x**2 + y**2).max(
            axis=0
        )
        return bool((((turns >= 0).all(axis=0) | (turns <= 0).all(axis=0)) & ~is_edge_on).any())

    return np.array([meets(pole) for pole in poles])


def _poles(semi_axes: Array, count: int) -> Array:
    """Return the offsets of poles from a hole's centre: that itself, and others spread about it.

    They lie on a smaller confocal ellipse, which encloses the foci, or on Fibonacci's lattice.
    """
    lengths, steps = np.linalg.norm(semi_axes, axis=1), np.arange(count - 1) + 0.5
    if len(lengths) == 2:
        angles = 2 * np.pi * steps / max(count - 1, 1)
        units = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        heights, angles = 1 - 2 * steps / max(count - 1, 1), np.pi * (3 - 5**0.5) * steps
        rings = np.sqrt(1 - heights**2)
        units = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])
    shrunk = np.sqrt(lengths**2 - (1 - MODEL.source_depth**2) * lengths.min() ** 2)
    return np.vstack([0 * semi_axes[0], units * shrunk / lengths @ semi_axes])
