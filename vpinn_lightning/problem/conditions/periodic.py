"""Joining the two groups of each `periodic` entry into a seam of the mesh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.problem import BoundaryEntry
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.edges import split_edges
from vpinn_lightning.mesh.refine import refine_uniformly
from vpinn_lightning.mesh.seams import paired
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.selection import find_group


def with_seams(problem: Problem, entries: Sequence[BoundaryEntry]) -> Problem:
    """Return the problem on a mesh that has the entries' seams, or refuse sides that do not match.

    In the plane, sides that only the cutting has made different are cut alike again.
    """
    periodic = {
        f"problem.boundary[{n}].periodic": entry
        for n, entry in enumerate(entries)
        if entry.periodic
    }
    if not periodic:
        return problem
    for key, entry in periodic.items() if problem.geometry.is_cut and problem.mesh.dim == 2 else ():
        problem = _cut_alike(problem, key, entry)
    mesh, seams = problem.mesh, []
    points = mesh.points.copy()
    for key, entry in periodic.items():
        seams.append(_seam(problem, key, entry))
        shift = _sides(problem, key, entry)[2]
        points[seams[-1][:, 1]] = points[seams[-1][:, 0]] + shift
    problem = replace(problem, mesh=replace(mesh.with_points(points), seams=tuple(seams)))
    problem = problem.with_move_named("a vertex of a periodic side", mesh.points, points)
    while _is_spanned(problem.mesh):
        problem = problem.rebuilt(refine_uniformly(problem.mesh))
    return problem


def _sides(problem: Problem, key: str, entry: BoundaryEntry) -> tuple[Indices, Indices, Array]:
    """Return the facets of both groups that no earlier entry took, and the shift between them."""
    mesh, sides = problem.mesh, []
    for name in entry.periodic or ():
        facets = mesh.find_facets(mesh.facet_groups[find_group(mesh.facet_groups, name) or name])
        facets = np.intersect1d(facets, mesh.boundary)
        sides.append(facets[problem.facet_conditions[facets] < 0])
    first, second = sides
    if not (len(first) and len(second)) or len(np.intersect1d(first, second)):
        raise InputError(f"{key} needs two different groups that no earlier entry has taken.")
    corners = [mesh.points[mesh.facets[side]].reshape(-1, mesh.dim) for side in sides]
    start, end = ((points.min(axis=0) + points.max(axis=0)) / 2 for points in corners)
    shift = np.where(np.abs(end - start) > _reach(mesh, first), end - start, 0.0)
    if mesh.is_revolved and shift[0]:
        raise InputError(f"{key}: a body of revolution can be periodic only along its axis.")
    return first, second, shift


def _reach(mesh: Mesh, facets: Indices) -> float:
    """Return the distance within which a vertex counts as the image of another."""
    size = max(mesh.extent, float(np.abs(mesh.bounds).max()))
    height = mesh.heights[mesh.facet_sides[0][facets]].min()
    return float(min(CHECKS.periodic_gap * size, CHECKS.periodic_gap_per_cell * height))


def _lonely_vertices(mesh: Mesh, first: Indices, second: Indices, shift: Array) -> Indices:
    """Return the vertices of the first facets whose image is no vertex of the second."""
    vertices, others = np.unique(mesh.facets[first]), np.unique(mesh.facets[second])
    gaps = KDTree(mesh.points[others]).query(mesh.points[vertices] + shift)[0]
    return vertices[gaps > _reach(mesh, first)]


def _seam(problem: Problem, key: str, entry: BoundaryEntry) -> Indices:
    mesh, names = problem.mesh, entry.periodic or ()
    first, second, shift = _sides(problem, key, entry)
    remedy = "Mesh the two alike, as Gmsh's `Periodic` does."
    if problem.geometry.is_cut:
        remedy += " If a `where` has cut them differently, mesh that region and select its group."
    for side, (facets, other, way) in enumerate([(first, second, shift), (second, first, -shift)]):
        if len(lonely := _lonely_vertices(mesh, facets, other, way)):
            point = mesh.points[lonely[0]]
            raise InputError(
                f"{key}: the meshes do not match. {names[side]!r} has a vertex at "
                f"{describe_point(point)}, but {names[1 - side]!r} has none at "
                f"{describe_point(point + way)}. {remedy}"
            )
    seam = paired(mesh, first, second, shift)
    twins = mesh.find_facets(seam[:, 1])
    normals = mesh.normals[mesh.facet_sides]
    gaps = np.linalg.norm(mesh.points[seam[:, 0]] + shift - mesh.points[seam[:, 1]], axis=-1)
    is_lonely = gaps.max(axis=1) > _reach(mesh, first)
    is_lonely |= (normals[first] * normals[twins]).sum(axis=1) > 0
    spots = scattered(mesh.dim - 1)
    gaps = mesh.place(seam[:, 0], spots) + shift - mesh.place(seam[:, 1], spots)
    is_lonely |= np.abs(gaps).max(axis=(1, 2)) > _reach(mesh, first)  # they are curved differently
    if is_lonely.any() or len(first) != len(second):
        center = mesh.points[seam[is_lonely.argmax(), 0]].mean(axis=0)
        raise InputError(
            f"{key}: the meshes do not match. {names[0]!r} has a facet at "
            f"{describe_point(center)}, but {names[1]!r} has none that faces it at "
            f"{describe_point(center + shift)}. {remedy}"
        )
    return seam


def _cut_alike(problem: Problem, key: str, entry: BoundaryEntry) -> Problem:
    """Split each side of a plane seam wherever the image of the other's vertex lies on it."""
    for sign in (1, -1):
        while True:
            mesh, (*sides, shift) = problem.mesh, _sides(problem, key, entry)
            side, other = sides[::sign]
            images = mesh.points[_lonely_vertices(mesh, side, other, sign * shift)] + sign * shift
            starts, ends = mesh.points[mesh.facets[other]].swapaxes(0, 1)
            offsets, along = images[:, None] - starts, ends - starts
            shares = ((offsets * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
            gaps = np.linalg.norm(offsets - shares[..., None] * along, axis=2)
            rows, edges = np.nonzero(gaps <= _reach(mesh, side))
            if not len(rows):
                break
            edges, first = np.unique(edges, return_index=True)
            problem = problem.rebuilt(
                split_edges(mesh, mesh.facets[other[edges]], images[rows[first]])
            )
    return problem


def _is_spanned(mesh: Mesh) -> bool:
    """Return whether a cell touches both sides of a seam, so that an edge could be its own twin."""
    return any(
        (
            np.isin(mesh.cells, seam[:, 0]).any(axis=1)
            & np.isin(mesh.cells, seam[:, 1]).any(axis=1)
        ).any()
        for seam in mesh.seams
    )
