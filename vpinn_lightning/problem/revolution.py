"""Making a mesh the section of a body of revolution, with its axis exactly at x = 0."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Mask
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.predicates import EXTENT_TOLERANCE
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CHECKS, CUTTING


def in_coordinates(config: ProblemConfig, mesh: Mesh) -> tuple[Mesh, list[str]]:
    """Return the mesh, revolved if the config says so, and a clause if its axis is in doubt."""
    is_spherical = config.coordinates == "spherical"
    if is_spherical and mesh.dim != 1:
        raise InputError(
            f"problem.coordinates: a spherical mesh is an interval of radii, but this one is "
            f"{mesh.dim}D. For a body of revolution, write `axisymmetric`."
        )
    if config.coordinates in (None, "cartesian"):
        if mesh.is_revolved:
            raise InputError(
                f"{config.mesh}: its elements are axisymmetric, so it is no plane domain. "
                "Add `coordinates: axisymmetric` to the problem."
            )
        return mesh, []
    if mesh.dim == 3:
        raise InputError("problem.coordinates: an axisymmetric mesh is a 1D or 2D section, not 3D.")
    points, width = mesh.points.copy(), np.ptp(mesh.points[:, 0])
    radii = mesh.points[:, 0]
    is_near, clauses = np.abs(radii) <= CHECKS.axis_gap * width, []
    is_moved = is_near & (
        (radii <= EXTENT_TOLERANCE * width) | (config.cut_mesh in (False, "float32"))
    )
    if is_moved.any():  # the mesh reaches the axis, so its neighbours there were meant to as well
        is_moved |= _is_noise(mesh, is_near & ~is_moved)
    if (distance := np.abs(radii[is_moved]).max(initial=0)) > CHECKS.roundings * np.spacing(width):
        clauses.append(f"vertices that missed the axis by up to {distance:.2g} were moved onto it")
    if (is_near & ~is_moved)[mesh.facets[mesh.boundary]].all(axis=1).any():
        clauses.append(
            f"the side at x = {radii[is_near & ~is_moved].min():.2g} is not the axis, but the "
            "surface of a thin bore, and has a boundary condition"
        )
    points[is_moved, 0] = 0
    if (least := min(points[:, 0].min(), _least_radius_of_curves(mesh))) < 0:
        raise InputError(
            f"problem.coordinates: x is the radius, but the mesh reaches "
            f"x = {least:.6g}. Mesh only the half with x >= 0."
        )
    return replace(mesh.with_points(points), is_revolved=True, is_spherical=is_spherical), clauses


def _is_noise(mesh: Mesh, is_near: Mask) -> Mask:
    """Return which of some vertices are off the axis by far less than the cells there resolve."""
    is_outer = np.isin(np.arange(len(mesh.points)), mesh.facets[mesh.boundary])
    heights = np.full(len(mesh.points), np.inf)
    np.minimum.at(heights, mesh.cells, mesh.heights)
    is_slight = mesh.points[:, 0] <= CUTTING.snap_share * heights
    return is_near & is_outer & is_slight[is_near & is_outer].all()


def _least_radius_of_curves(mesh: Mesh) -> float:
    """Return the least x of the curved cells, or 0 if only rounding takes it below that."""
    least = mesh.curving.map.bounds[0, 0] if mesh.curving else 0.0
    return float(least * (least < -EXTENT_TOLERANCE * mesh.extent))
