"""The thin layers at the flat and the round walls of a domain, from the law alone.

With the coefficients frozen at a wall, exp(-k d) solves the equation at the distance d if

    mu k^2 - (beta . n) k - sigma = 0.

So the layer's width is mu / (beta . n) at an outflow, and the root of mu / sigma under a strong
reaction. A flow along the wall passes the domain at the rate |beta| / L, which acts as a reaction.
"""

import numpy as np

from vpinn_lightning.adaptivity.inputs.landmark import Landmark, RoundLayer
from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.curves.bending import curved_facets
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.slicing import Grading
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.inputs import InputShape, ShapeKind
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.materials import RobinCondition
from vpinn_lightning.problem.problem import Problem


def find_layers(problem: Problem) -> list[Landmark]:
    """Return a layer for each such wall that has a thin one, or none if they are too many."""
    mesh = problem.mesh
    facets = np.setdiff1d(mesh.boundary, np.union1d(mesh.axis_facets, mesh.twin_facets))
    cells, sides = (part[facets] for part in mesh.facet_sides)
    corners, middles = mesh.points[mesh.facets[facets]], mesh.simplices(mesh.facets[facets]).centres
    normals = mesh.normals_at(middles[:, None], cells, sides)[:, 0]
    rates = _decay_rates(problem, cells, middles, normals)
    depths = np.abs(normals) @ np.ptp(mesh.bounds, axis=0)
    is_open = INPUTS.thickest_layer * depths * rates > 1
    layers: list[Landmark] = []
    for quadric in mesh.curving.map.quadrics if mesh.curving else ():
        in_wall = np.abs(quadric.distances(middles)) <= INPUTS.flatness * mesh.extent
        if (in_wall & is_open).any():
            steepest = np.argmax(rates * in_wall)
            radius = 1 / np.linalg.norm(
                quadric.matrix.T @ quadric.matrix @ (middles[steepest] - quadric.centre)
            )
            rate = (
                rates[steepest]
                * radius
                * np.sign(quadric.normals(middles[steepest]) @ normals[steepest])
            )
            shape = InputShape(
                ShapeKind.ROUND_LAYER,
                quadric.centre,
                quadric.semi_axes @ quadric.matrix.T @ quadric.matrix,
                rate,
            )
            layer = RoundLayer("layer", shape, np.unique(mesh.facets[facets[in_wall]]))
            everywhere = mesh.cell_simplices().place(lattice_nodes(mesh.dim, CURVES.box_parts))
            layers += [] if is_behind(layer.local(everywhere)).any() else [layer]
    is_open &= ~np.isin(facets, curved_facets(mesh, facets))
    while is_open.any():
        if len(layers) >= INPUTS.most_walls:
            return []
        steepest = np.argmax(rates * is_open)
        normal, heights = normals[steepest], (corners - corners[steepest, 0]) @ normals[steepest]
        in_wall = (np.abs(heights).max(axis=1) <= INPUTS.flatness * mesh.extent) & (
            normals @ normal > 0
        )
        in_wall[steepest] = True
        origin = corners[in_wall].mean(axis=(0, 1))
        shape = InputShape(ShapeKind.LAYER, origin, -rates[steepest] * normal[None])
        layers.append(Landmark("layer", shape, np.unique(mesh.facets[facets[in_wall]])))
        is_open &= ~in_wall
    return layers if len(layers) <= INPUTS.most_walls else []


def is_faint(problem: Problem, layer: Landmark) -> bool:
    """Return whether its wall is insulated, so that the layer is only as high as it is wide."""
    mesh = problem.mesh
    wall = mesh.boundary[np.isin(mesh.facets[mesh.boundary], layer.vertices).all(axis=1)]
    places = np.unique(problem.facet_conditions[wall])
    conditions = [problem.conditions[place] for place in places if place >= 0]
    return all(isinstance(one, RobinCondition) and one.is_insulating for one in conditions)


def _decay_rates(problem: Problem, cells: Indices, on_wall: Array, normals: Array) -> Array:
    """Return k at a point on a facet of each of some cells."""
    inset = INPUTS.flatness * (problem.mesh.centroids[cells] - on_wall)
    law = problem.law((on_wall + inset)[:, None], cells)[:, 0]
    mu, outflow = law.diffusion.energy_density(normals), dot(law.advection, normals)
    along = np.linalg.norm(law.advection - outflow[:, None] * normals, axis=1)
    sigma = law.reaction.clip(0) + along / problem.mesh.extent
    return (outflow + np.sqrt(outflow**2 + 4 * mu * sigma)) / (2 * mu)


def layer_grading(mesh: Mesh, layer: Landmark) -> Grading:
    """Return the cuts that stretch the cells along a layer, on both sides of its wall's plane."""
    distances = layer.local(mesh.points)[:, 0]
    depth = distances[mesh.cells[np.isin(mesh.cells, layer.vertices).any(axis=1)]].max()
    count = np.log(depth / INPUTS.first_level) / np.log(INPUTS.level_ratio)
    levels = INPUTS.first_level * INPUTS.level_ratio ** np.arange(
        round(min(count, INPUTS.most_levels))
    )
    if is_behind(distances).any():  # The wall ends in a corner, which has the layer's scale.
        levels = np.concatenate([-levels[::-1], [0], levels])
    return Grading(distances, levels)


def is_behind(distances: Array) -> Mask:
    """Return which distances from a wall, in widths, are too negative for its inputs."""
    return distances < -INPUTS.overhang
