"""The points where a solution has infinite energy: its sources, and the jumps of its data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.problem import PointSourceConfig
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.expressions.functions import finite_values
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.tables.fields import fields_in
from vpinn_lightning.mesh.insertion import vertex_at, with_vertex_at
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.policies import CHECKS, MODEL
from vpinn_lightning.problem.declared_fields import check_cover
from vpinn_lightning.problem.materials import DirichletJump, PointSource
from vpinn_lightning.problem.output_places import checked_point
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone
from vpinn_lightning.problem.singularities.corners import ANGLE_ROUNDING, has_one_diffusion
from vpinn_lightning.problem.singularities.jumps import dirichlet_jumps
from vpinn_lightning.problem.singularities.junctions import fan_around


def with_point_sources(problem: Problem, sources: Sequence[PointSourceConfig]) -> Problem:
    """Return the problem with its sources, each at a vertex. Those at one point are added up."""
    strengths: dict[int, float] = {}
    for index, source in enumerate(sources):
        key, dim = f"problem.point_sources[{index}]", problem.mesh.dim
        point = checked_point(f"{key}.point", source.point, problem.mesh)
        function = parse_function(source.strength, dim, f"{key}.strength", problem.names)
        for field in fields_in(function.tree):
            check_cover(field, problem.mesh, point[None])
        problem = problem.rebuilt(with_vertex_at(problem.mesh, point))
        mesh, cone = problem.mesh, Cone(problem, vertex_at(problem.mesh, point))
        problem = problem.with_move_named(key, point, cone.center)
        if cone.vertex in mesh.facets[problem.dirichlet_facets]:
            warn(f"{key} lies on a Dirichlet facet, where it has no effect. Move or remove it.")
            continue
        if mesh.is_on_seam[cone.vertex]:
            raise InputError(f"{key} lies on a periodic side. Shift the cell so that it is inside.")
        if not cone.has_one_shape:
            raise InputError(
                f"{key} lies where tensors of different shapes meet, and its singularity is not "
                "known there. Move it into one material."
            )
        if not cone.has_known_flux:
            raise InputError(
                f"{key} lies on a surface that is curved unlike a sphere, and its singularity is "
                "not known there. Move it inside, or spread it over a small patch."
            )
        materials = [problem.materials[number] for number in problem.cell_materials[cone.patch]]
        if (dim > 1 or cone.is_on_axis) and any(material.nonlinearity for material in materials):
            raise InputError(
                f"{key} makes u infinite in a material whose law depends on u or has a `flux`. "
                "Spread it over a small region, as a `source`."
            )
        if not cone.is_on_axis and mesh.is_on_axis[mesh.cells[cone.patch]].any():
            problem = problem.rebuilt(bisect(mesh, np.isin(np.arange(len(mesh)), cone.patch), dim))
        strength = finite_values([function], point[None]).item()
        strengths[cone.vertex] = strengths.get(cone.vertex, 0.0) + strength
    kept = tuple(
        PointSource(vertex, strength) for vertex, strength in strengths.items() if strength
    )
    return replace(problem, point_sources=kept)


def with_jumps_at_vertices(problem: Problem) -> Problem:
    """Return a plane problem with a vertex wherever its Dirichlet data jump inside a facet."""
    for _ in range(CHECKS.most_inner_jumps if problem.mesh.dim == 2 else 0):
        if not len(inner := dirichlet_jumps(problem)[1]):
            break
        problem = problem.rebuilt(with_vertex_at(problem.mesh, inner[0]))
    return problem


def carried_jumps(problem: Problem) -> tuple[DirichletJump, ...]:
    """Return the jumps at which the solution goes as a multiple of the angle.

    It does at a corner of a plane domain that has one material, and two Dirichlet sides.
    """
    mesh, jumps = problem.mesh, []
    has_other_flux = problem.has_nonlinear_diffusion or problem.has_flux_terms
    if mesh.dim != 2 or not len(problem.jump_vertices) or has_other_flux:
        return ()
    is_plain = has_one_diffusion(problem) & ~mesh.is_on_seam & ~mesh.is_on_axis
    is_plain[mesh.pinched_vertices] = False
    for vertex in map(int, problem.jump_vertices[is_plain[problem.jump_vertices]]):
        _, angles, sides = fan_around(mesh, vertex)
        cone, is_sector = Cone(problem, vertex), np.ptp(angles) < 2 * np.pi - ANGLE_ROUNDING
        is_uniform = np.ptp(cone.mu[cone.patch]) <= CHECKS.same_shape * cone.mu[cone.patch].max()
        if (
            is_sector
            and is_uniform
            and cone.has_one_shape
            and not cone.is_on_slit
            and np.isin(sides, problem.dirichlet_facets).all()
        ):
            first, last = _limits(
                partial(problem.dirichlet_values, sides), *beside_jump(problem, vertex)[1:]
            )
            jumps.append(DirichletJump(vertex, float(last - first)))
    return tuple(jumps)


def beside_jump(problem: Problem, vertex: int) -> tuple[Array, Array, Array]:
    """Return the two facets at a jump, the vertex as a point, and a step (2, 1, d) along each."""
    mesh, sides = problem.mesh, fan_around(problem.mesh, vertex)[2]
    ends = mesh.facets[sides][mesh.facets[sides] != vertex]
    return sides, mesh.points[vertex], MODEL.jump_inset * mesh.tangents(vertex, ends[:, None])


def _limits(data: partial[Array], center: Array, steps: Array) -> Array:
    """Return the data's limit at the centre along each step, by linear extrapolation."""
    return (2 * data(center + steps) - data(center + 2 * steps))[:, 0]
