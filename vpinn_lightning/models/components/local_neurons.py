"""Local neurons: Gaussians that sit where the mesh was refined, and have the shape of its cells.

    phi(x) = exp(-(x - center) . M (x - center))

Each refinement puts one at every vertex and edge midpoint of the new cells that has none yet, about
as wide as those cells. The older, wider ones stay, so together they are a multilevel radial basis
(Floater and Iske, 1996), which follows a peak or a corner through many scales.
"""

from functools import cache
from itertools import combinations_with_replacement, product
from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.mesh.topology import local_entities, unique_rows
from vpinn_lightning.models.components.fixed_features import FixedFeatures
from vpinn_lightning.policies import MODEL, RESOURCES

REACH = 6.1
"""Beyond this many widths a Gaussian is below the rounding of float64, and is left out."""
SAME_PLACE = 1e-6
"""Two centres are the same if they are closer than this fraction of a width."""


class LocalNeurons(FixedFeatures):
    """The Gaussians of all heads."""

    name, key = "local_neurons", "neurons"
    is_costly = True
    BUFFERS = ("heads", "centers", "metrics")
    centers: Tensor
    """Their centres (neurons, d)."""
    metrics: Tensor
    """Their matrices M, (neurons, d, d)."""

    @classmethod
    def on_cells(cls, points: Array, cells: Indices, heads: Indices, older: Self | None) -> Self:
        """Return the `older` neurons, with their coefficients, and new ones on some cells.

        `points` are the mesh's vertices in scaled coordinates, and `heads` are those of the cells.
        """
        dim = points.shape[1]
        # A vertex is the midpoint of an edge from itself to itself.
        ends = cells[:, list(combinations_with_replacement(range(dim + 1), 2))]
        keys = np.dstack([np.broadcast_to(heads[:, None], ends.shape[:2]), ends])
        nodes, numbers = unique_rows(keys.reshape(-1, 3))
        edges = np.diff(points[cells[:, local_entities(dim, 2)]], axis=2)[:, :, 0]
        # On a regular simplex with edges of length h, this is h^2 times the identity.
        shapes = (dim * edges.mT @ edges / edges.shape[1]).repeat(ends.shape[1], axis=0)
        shapes = scatter_sum(numbers, shapes, len(nodes)) / np.bincount(numbers)[:, None, None]
        arrays = [nodes[:, 0], points[nodes[:, 1:]].mean(axis=1), np.linalg.inv(shapes)]
        arrays[2] /= MODEL.neuron_width**2
        coefficients = np.zeros(len(nodes))
        if older is not None:
            is_new = ~older._has(*arrays)
            kept = [buffer.cpu().numpy() for buffer in older.buffers()]
            arrays = [
                np.concatenate([old, new[is_new]]) for old, new in zip(kept, arrays, strict=True)
            ]
            coefficients = np.append(older.coefficients.detach().cpu(), coefficients[is_new])
        order = np.argsort(arrays[0], kind="stable")
        neurons = cls(*(torch.tensor(array[order]) for array in arrays))
        neurons.coefficients.data.copy_(torch.tensor(coefficients[order]))
        return neurons

    def _has(self, heads: Indices, centers: Array, metrics: Array) -> Array:
        """Return which of some candidates have a neuron of their head at their centre already."""
        # Scaled coordinates lie in [-1, 1], so one more coordinate keeps the heads apart.
        present = np.column_stack([self.centers.cpu(), self.heads.cpu()])
        distances, _ = KDTree(present).query(np.column_stack([centers, heads]))
        return distances * np.sqrt(np.einsum("nii->n", metrics)) < SAME_PLACE

    def functions(self, points: Tensor, head: int) -> Tensor:
        """Return the values (n, neurons) of a head's neurons."""
        of_head = self.run_of(head)
        offsets = points[:, None] - self.centers[of_head]
        slopes = torch.einsum("kab,nkb->nka", self.metrics[of_head], offsets)
        return torch.exp(-(slopes * offsets).sum(dim=2).clamp(max=2 * REACH**2))

    def features(self, jet: Tensor, head: int) -> Tensor:
        """Return the jets (neurons, c, points) of a head's neurons, to first order."""
        of_head = self.heads == head
        values, slopes = _gaussians(jet[:, 0], self.centers[of_head], self.metrics[of_head])
        jets = values.new_empty(len(values), jet.shape[1], jet.shape[2])
        jets[:, 0] = values
        for axis in range(jet.shape[1] - 1):
            torch.mul(slopes[axis].mul_(-2 * jet[axis, 1 + axis, 0]), values, out=jets[:, 1 + axis])
        return jets

    def head_jet(self, jet: Tensor, head: int) -> Tensor:
        """Return the jet (c, points) of their sum. A cluster of points sees only those in reach."""
        of_head, total = self.heads == head, jet.new_zeros(jet.shape[1:])
        centers = self.centers[of_head]
        metrics = self.metrics[of_head]
        coefficients = self.coefficients[of_head]
        if not len(centers) or not jet.shape[2]:
            return total
        reach = REACH * torch.linalg.inv(metrics).diagonal(dim1=1, dim2=2).sqrt()
        lowest, highest = centers - reach, centers + reach
        size = RESOURCES.neuron_points
        order = torch.tensor(KDTree(jet[:, 0].T.cpu(), leafsize=size).indices, device=jet.device)
        curvatures = metrics.diagonal(dim1=1, dim2=2)
        for cluster in order.split(size):
            part = jet[:, :, cluster]
            low, high = part[:, 0].aminmax(dim=1)
            is_near = ((lowest < high) & (highest > low)).all(dim=1)
            is_wide = curvatures @ (high - low) ** 2 < RESOURCES.cluster_widths**2
            for add, chosen in ((_sum_by_moments, is_near & is_wide), (_sum, is_near & ~is_wide)):
                if len(rows := chosen.nonzero()[:, 0]):
                    total[:, cluster] += add(part, centers[rows], metrics[rows], coefficients[rows])
        return total


def _gaussians(points: Tensor, centers: Tensor, metrics: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Return phi (neurons, n) at points (d, n), and each component of M (x - center)."""
    offsets = [
        coordinate - center[:, None] for coordinate, center in zip(points, centers.T, strict=True)
    ]
    slopes, exponent = [], torch.zeros_like(offsets[0])
    for row, offset in zip(metrics.unbind(1), offsets, strict=True):
        slope = row[:, :1] * offsets[0]
        for axis in range(1, len(offsets)):
            slope.addcmul_(row[:, axis, None], offsets[axis])
        exponent.addcmul_(slope, offset, value=-1)
        slopes.append(slope)
    return exponent.clamp_(min=-2 * REACH**2).exp_(), slopes  # denormal numbers are slow


def _sum(jet: Tensor, centers: Tensor, metrics: Tensor, coefficients: Tensor) -> Tensor:
    """Return the jet of a sum of Gaussians, where  d phi / dx_j = -2 (M (x - center))_j phi."""
    dim, channels, _ = jet.shape
    values, slopes = _gaussians(jet[:, 0], centers, metrics)
    parts = [coefficients @ values]
    if channels > 1:
        stretch = jet[:, 1 : 1 + dim, 0].diagonal()  # of the scaled coordinates
        weighted = [slope * values for slope in slopes]
        parts += [-2 * stretch[axis] * (coefficients @ weighted[axis]) for axis in range(dim)]
    if channels > dim + 2:
        for a, b in product(range(dim), repeat=2):
            second = 4 * coefficients @ (weighted[a] * slopes[b])
            second -= 2 * (coefficients * metrics[:, a, b]) @ values
            parts.append(stretch[a] * stretch[b] * second)
    elif channels > dim + 1:
        laplacian = -2 * (coefficients * (metrics.diagonal(dim1=1, dim2=2) @ stretch**2)) @ values
        for axis in range(dim):
            laplacian += 4 * stretch[axis] ** 2 * (coefficients @ (weighted[axis] * slopes[axis]))
        parts.append(laplacian)
    return torch.stack(parts)


def _sum_by_moments(jet: Tensor, centers: Tensor, metrics: Tensor, coefficients: Tensor) -> Tensor:
    """Return the same as `_sum`, but faster, for Gaussians that are wide beside the points' spread.

    With y = x - the first point, and b = M (center - that point), the exponent is a quadratic
    polynomial in y. So is each derivative over phi, since  grad phi = -2 (M y - b) phi.  Both are
    therefore matrix products with the monomials 1, y_i and y_i y_j.
    """
    dim, channels, count = jet.shape
    y, offsets = jet[:, 0] - jet[:, 0, :1], centers - jet[:, 0, 0]
    monomials = torch.cat([y.new_ones(1, count), y, (y[:, None] * y).flatten(0, 1)])
    b = (metrics * offsets[:, None]).sum(dim=2)
    exponent = torch.cat([-(b * offsets).sum(dim=1, keepdim=True), 2 * b, -metrics.flatten(1)], 1)
    values = (exponent @ monomials).clamp_(min=-2 * REACH**2).exp_()

    factors = y.new_zeros(len(centers), channels, len(monomials))
    factors[:, 0, 0] = 1
    if channels > 1:
        stretch = jet[:, 1 : 1 + dim, 0].diagonal()  # of the scaled coordinates
        slopes = 2 * stretch[:, None] * torch.cat([b[..., None], -metrics], dim=2)
        factors[:, 1 : 1 + dim, : 1 + dim] = slopes
    if channels > dim + 1:
        # The product of two slopes is a quadratic polynomial, for each pair of axes.
        pairs = slopes[:, :, None, :, None] * slopes[:, None, :, None, :]
        constant = pairs[..., 0, :1] - 2 * (metrics * stretch * stretch[:, None])[..., None]
        linear, quadratic = pairs[..., 0, 1:] + pairs[..., 1:, 0], pairs[..., 1:, 1:].flatten(-2)
        second = torch.cat([constant, linear, quadratic], dim=-1).flatten(1, 2)
        is_laplacian = channels == dim + 2
        factors[:, 1 + dim :] = (
            second[:, :: dim + 1].sum(1, keepdim=True) if is_laplacian else second
        )
    factors = coefficients[:, None] * factors.flatten(1)
    used, moments = _used_moments(dim, channels), y.new_zeros(factors.shape[1], count)
    moments[used] = factors[:, used].T @ values
    return (moments.unflatten(0, (channels, -1)) * monomials).sum(dim=1)


@cache
def _used_moments(dim: int, channels: int) -> Tensor:
    """Return which of the channels' monomials can have a factor. A value has 1, a slope 1 + d."""
    monomials = 1 + dim + dim**2
    counts = torch.tensor([1, *[1 + dim] * dim, *[monomials] * dim**2][:channels])
    return (torch.arange(monomials) < counts[:, None]).flatten().nonzero()[:, 0]
