"""Dividing a domain into parts that each get a network, and giving each part its inputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import dijkstra

from vpinn_lightning.adaptivity.inputs.landmark import Landmark, named
from vpinn_lightning.adaptivity.inputs.layers import is_behind
from vpinn_lightning.arrays import Indices, Mask
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.models.constraints import by_diffusion, number_heads
from vpinn_lightning.models.inputs import InputShape, ShapeKind, shape_table
from vpinn_lightning.models.trial_spaces import Layout
from vpinn_lightning.policies.inputs import INPUTS


def partitioned_layout(
    tests: Discretization, config: ModelConfig, landmarks: Sequence[Landmark]
) -> Layout:
    """Return a head for each piece of a material that is nearest to one of the corners.

    A piece also ends where the plane of a wall with a layer runs on through the domain.
    """
    problem, mesh = tests.problem, tests.mesh
    sides = (layer.local(mesh.centroids)[:, 0] > 0 for layer in named("layer", landmarks))
    materials = number_heads(tests.coarse, split_at_slits=config.singular_functions is True)
    pieces = unique_rows(np.column_stack([materials[tests.parents], *sides]))[1]
    if (connected := mesh.pieces(pieces, problem.sheets)).max() < INPUTS.most_parts:
        pieces = connected
    if corners := named("corner", landmarks):
        pieces = _divided(mesh, pieces, np.concatenate([corner.vertices for corner in corners]))
    heads = by_diffusion(problem, pieces)
    shapes = [_shapes_of(mesh, heads == head, landmarks) for head in range(heads.max() + 1)]
    low, high = mesh.bounds
    layout = Layout.of(tests, config, heads=heads)
    return replace(layout, inputs=shape_table(shapes, (low + high) / 2, (high - low) / 2))


def _divided(mesh: Mesh, pieces: Indices, corners: Indices) -> Indices:
    """Return the pieces divided among their corners, or among groups of those if they are many."""
    tree = linkage(mesh.points[corners], "complete")
    for count in range(min(len(corners), INPUTS.most_parts), 1, -1):
        groups = np.full(len(mesh.points), -1)
        groups[corners] = fcluster(tree, count, "maxclust")
        if (
            parts := _by_nearest(mesh, pieces, groups[mesh.cells].max(axis=1))
        ).max() < INPUTS.most_parts:
            return parts
    return pieces


def _by_nearest(mesh: Mesh, pieces: Indices, labels: Indices) -> Indices:
    """Divide each piece by the label of the labelled cell that is nearest along a path in it."""
    cells, sides = np.nonzero(pieces[mesh.neighbours] == pieces[:, None])
    others = mesh.neighbours[cells, sides]
    lengths = np.linalg.norm(mesh.centroids[cells] - mesh.centroids[others], axis=1)
    graph = sparse.csr_array((lengths, (cells, others)), shape=(len(mesh),) * 2)
    starts = np.flatnonzero(labels >= 0)
    sources = dijkstra(graph, indices=starts, min_only=True, return_predecessors=True)[2]
    nearest = np.where(sources >= 0, labels[sources.clip(0)], -1)
    return unique_rows(np.column_stack([pieces, nearest]))[1]


def _shapes_of(mesh: Mesh, cells: Mask, landmarks: Sequence[Landmark]) -> list[InputShape]:
    """Return a part's coordinates along its principal axes, and the shapes that it is next to."""
    vertices = np.unique(mesh.cells[cells])
    points = mesh.points[vertices]
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    covariance = np.cov(mesh.centroids[cells].T, aweights=mesh.volumes[cells], bias=True)
    axes = np.linalg.eigh(np.atleast_2d(covariance))[1].T
    spans = np.ptp(points @ axes.T, axis=0)
    shapes = [InputShape(ShapeKind.LINEAR, middle, axes / spans[:, None])]
    for landmark in landmarks:
        is_beside = not len(landmark.vertices) or np.isin(landmark.vertices, vertices).any()
        is_layer = landmark.name == "layer"
        if is_beside and not (is_layer and is_behind(landmark.local(points)).any()):
            shapes.append(landmark.shape)
    return shapes
