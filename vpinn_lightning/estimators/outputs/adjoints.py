"""The adjoint problem of an output: its load, and the part of its solution that is known.

For an error e that vanishes on the Dirichlet facets, Q(v + e) = Q(v) + l(e). The adjoint z solves
a(e, z) = l(e) for all such e. A flux through Dirichlet facets has no load. Its adjoint is -1 on
them instead, since that flux is minus the residual of any function that is 1 there. So it
is on facets with a nonlinear condition. For a nonlinear problem, a is the form of the linear part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import describe_point
from vpinn_lightning.estimators.bounds.subgrid_features import resolve_weights
from vpinn_lightning.estimators.outputs.cutoffs import adjoint_jump, adjoint_poles
from vpinn_lightning.estimators.outputs.nonlinear import nonlinear_facets, why_no_interval
from vpinn_lightning.estimators.outputs.values import total_weight, weight_on
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.estimators.singularities import Jump, Pole, Singularity
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.fem.fields import Field, Sample, Sum, sample_on
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.mesh.curves.bending import curved_facets
from vpinn_lightning.mesh.graded_bore import graded_towards_axis
from vpinn_lightning.mesh.insertion import holding_cells, vertex_at, with_vertex_at
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.seams import vertex_orbits
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.lift import Bubbles, Lift
from vpinn_lightning.policies import CERTIFICATE, CHECKS
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output, PointValue
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone


@dataclass(frozen=True, eq=False)
class Adjoint:
    """An output's adjoint problem on one mesh."""

    output: Output
    singularities: tuple[Singularity, ...] = ()
    linear: Polynomial | None = None
    """A piecewise linear function that makes up its Dirichlet data, beside any jumps."""
    lift: Lift | None = None
    """What those two still miss of the data on curved facets, along which an angle varies."""

    @classmethod
    def of(cls, problem: Problem, output: Output, typical: Problem | None = None) -> "Adjoint":
        """Return the adjoint of an output that has one, on a mesh that was `fitted_to_outputs`.

        Its singularities are cut off as suits the materials of a `typical` problem, or its own.
        """
        mesh, dirichlet, typical = problem.mesh, problem.dirichlet_facets, typical or problem
        if isinstance(output, PointValue):
            return cls(output, adjoint_poles(problem, vertex_at(mesh, output.point), typical))
        held = np.intersect1d(output.facets, np.union1d(dirichlet, nonlinear_facets(problem)))
        if not isinstance(output, BoundaryFlux) or not len(held):
            return cls(output)
        data = -1.0 * np.isin(np.arange(len(mesh.facets)), held)
        jumps = tuple(
            adjoint_jump(problem, int(vertex), data, typical)
            for vertex in _meetings(problem, output)
        )
        orbit = vertex_orbits(mesh)
        nodal = -1.0 * np.isin(orbit, orbit[mesh.facets[held]])
        nodal[np.isin(orbit, orbit[mesh.facets[np.setdiff1d(dirichlet, held)]])] = 0
        nodal *= 1 - sum(jump.cutoff for jump in jumps)
        linear = Polynomial(LagrangeSpace(mesh, 1), nodal)
        if not (jumps and len(curved_facets(mesh, dirichlet))):
            return cls(output, jumps, linear)
        return cls(output, jumps, linear, _lift_to(problem, data, linear, jumps))

    def poles(self, block: Block) -> Sample:
        """Return the known part that vanishes on the Dirichlet facets."""
        return _sum(
            [singularity for singularity in self.singularities if isinstance(singularity, Pole)],
            block,
        )

    def boundary_part(self, block: Block) -> Sample:
        """Return the known part that has the Dirichlet data."""
        parts = [self.linear, *self.singularities, self.lift] if self.linear else []
        return _sum([part for part in parts if part is not None], block)

    def reads(self, mesh: Mesh, block: Block) -> Array:
        """Return 1 on the facets of a block whose net source is part of the output, and else 0."""
        if not (block.is_on_facets and isinstance(self.output, BoundaryFlux)):
            return np.zeros((len(block.cells), 1))
        return 1.0 * np.isin(mesh.cell_facets[block.cells, block.side], self.output.facets)[:, None]

    def sink(self, form: WeakForm) -> float:
        """Return the uniform sink that balances its load if only fluxes are given, and else 0.

        The solution has mean zero, so taking that multiple of its integral from Q changes nothing.
        """
        if not form.problem.is_floating:
            return 0.0
        return total_weight(form, self.output) / float(form.problem.mesh.measures.sum())

    def densities(self, form: WeakForm) -> Iterator[Density]:
        """Yield the adjoint residual of the known part, on the form's blocks and on all facets."""
        problem, sink = form.problem, self.sink(form)
        for block, primal in form.terms:
            load = self._load(problem, block, primal) - sink * (not block.is_on_facets)
            law = primal.adjoint(load * (np.abs(load) > CHECKS.cancellation * abs(sink)))
            known = self.poles(block) + self.boundary_part(block)
            scalar, vector = law.residual_density(known)
            if block.is_on_facets:
                yield Density(block, law, known, scalar)
                continue
            for singularity in self.singularities:
                scalar, vector = map(np.add, (scalar, vector), singularity.densities(block))
            yield Density(block, law, known, scalar, vector)

        is_weighted = isinstance(self.output, Integral) and len(self.output.facets)
        if self.singularities or is_weighted:
            for block in form.facet_blocks(problem.free_facets):
                scalar = weight_on(problem.mesh, self.output, block)
                for singularity in self.singularities:
                    scalar += singularity.densities(block)[0]
                yield Density(block, None, _sum([], block), scalar)

    def _load(self, problem: Problem, block: Block, law: Law) -> Array:
        """Return l's density on a block of the form. A weight on facets is added elsewhere."""
        if not block.is_on_facets:
            return weight_on(problem.mesh, self.output, block)
        reads = self.reads(problem.mesh, block)
        if block.across is not None and isinstance(self.output, BoundaryFlux):
            mesh = problem.mesh
            beyond = mesh.across_joints[mesh.cell_facets[block.cells, block.side]]
            reads = reads - np.isin(beyond, self.output.facets)[:, None]
        return -law.reaction * reads


def why_no_adjoint(problem: Problem, output: Output) -> str | None:
    """Return why an output's adjoint cannot be written down, or None if it can."""
    mesh = problem.mesh
    if reason := why_no_interval(problem, output):
        return reason
    first, *others = (material.nonlinearity for material in problem.materials)
    has_no_margin = len(problem.contact_facets) or any(other != first for other in others)
    if problem.geometry.of_interfaces and has_no_margin:
        return (
            "a polygon stands for a curved `where`, whose effect is not known where a contact lies "
            "or a `flux` or a nonlinear term changes. Mesh that region, and select its `group`"
        )
    if isinstance(output, PointValue):
        return _why_no_pole(problem, output.point)
    if isinstance(output, BoundaryFlux) and np.isin(output.facets, mesh.twin_facets).any():
        return "it crosses a periodic side, where its adjoint would have to jump"
    for vertex in _meetings(problem, output):
        is_odd = (
            vertex in mesh.pinched_vertices or mesh.is_on_seam[vertex] or mesh.is_on_axis[vertex]
        )
        if (
            mesh.dim > 2
            or is_odd
            or vertex in problem.jump_vertices
            or not Cone(problem, vertex).has_one_shape
            or vertex in mesh.facets[curved_facets(mesh, problem.interfaces)]
        ):
            return (
                f"its facets meet other Dirichlet facets at {describe_point(mesh.points[vertex])}, "
                "where its adjoint has infinite energy. Ask for the flux through both together"
            )
    return None


def _why_no_pole(problem: Problem, point: Array) -> str | None:
    mesh = problem.mesh
    if problem.is_infinite_at(point):
        return "the solution has no finite value at a point source, or at a jump of its data"
    if problem.has_tensor:
        holders = holding_cells(mesh, point, np.inf)
        frames = problem.diffusion(np.tile(point, (len(holders), 1, 1)), holders).isotropic_form(
            mesh.dim
        )[0]
        is_sheared = mesh.density(point) == 0 and frames[..., 0, 1].any()
        if is_sheared:
            return "the tensor is not diagonal on the axis, so Green's function is not known"
        if np.ptp(frames, axis=0).max() > CHECKS.same_shape * np.abs(frames).max():
            return "tensors of different shapes meet there, so Green's function is not known"
    if mesh.body_dim == 3 and mesh.is_curved[holding_cells(mesh, point, np.inf)].any():
        fine = problem.refined(with_vertex_at(mesh, point))
        vertex = vertex_at(fine.mesh, point)
        is_held = vertex in fine.mesh.facets[fine.dirichlet_facets]
        if not (is_held or Cone(fine, vertex).has_known_flux):
            return "the surface there is curved unlike a sphere, so Green's function is not known"
    return None


def with_tolerated_outputs(problem: Problem) -> Problem:
    """Return the problem with only the outputs that have both a tolerance and an adjoint."""
    kept = [
        output
        for output in problem.outputs
        if output.tolerance and not why_no_adjoint(problem, output)
    ]
    return replace(problem, outputs=tuple(kept))


def fitted_to_outputs(problem: Problem) -> Refiner[Problem]:
    """Refine a problem's mesh until it suits the adjoints of its outputs.

    That mesh follows narrow weights, and is graded towards a thin bore. Each point is a vertex
    of it, and each cut-off has room.
    """
    dim = problem.mesh.dim
    refiner = resolve_weights(problem, len(problem.mesh) + CERTIFICATE.spare_cells[dim])
    refiner.take(graded_towards_axis(refiner.current.mesh, refiner.most_cells))
    for point in [output.point for output in problem.outputs if isinstance(output, PointValue)]:
        refiner.take(with_vertex_at(refiner.current.mesh, point))
    cramped = [part.cone.vertex for part in _singularities(refiner.current) if part.is_cramped]
    refiner.most_cells = np.inf
    refiner.bisect(np.isin(refiner.current.mesh.cells, cramped).max(axis=1), dim)
    return refiner


def graded_for_outputs(problem: Problem) -> Problem:
    """Return a problem that has been so fitted, with graded rules where an adjoint is singular."""
    vertices = np.array(
        [singularity.cone.vertex for singularity in _singularities(problem)], dtype=np.int64
    )
    return replace(problem, singular_vertices=np.union1d(problem.singular_vertices, vertices))


def _singularities(problem: Problem) -> list[Singularity]:
    """Return those of all the adjoints. On a straight line, a pole is only a kink at a vertex."""
    outputs = problem.outputs if problem.mesh.body_dim > 1 else ()
    return [
        singularity
        for output in outputs
        for singularity in Adjoint.of(problem, output).singularities
    ]


def _meetings(problem: Problem, output: Output) -> Indices:
    """Return the vertices that the Dirichlet facets of a flux share with other Dirichlet facets."""
    facets, dirichlet = problem.mesh.facets, problem.dirichlet_facets
    is_own = np.isin(dirichlet, output.facets) & isinstance(output, BoundaryFlux)
    orbit = vertex_orbits(problem.mesh)
    return np.intersect1d(orbit[facets[dirichlet[is_own]]], orbit[facets[dirichlet[~is_own]]])


def _lift_to(problem: Problem, data: Array, linear: Polynomial, jumps: Sequence[Jump]) -> Lift:
    """Return what gives the sum of the other parts its `data` by facet, which are 0 or -1."""
    mesh, dirichlet = problem.mesh, problem.dirichlet_facets
    vertices = np.array([jump.cone.vertex for jump in jumps])
    known, facet_data = Sum((linear, *jumps)), np.full(len(mesh.facets), -1)
    facet_data[dirichlet] = data[dirichlet] < 0
    functions = tuple(parse_function(value, mesh.dim, "an adjoint's data") for value in (0, -1))
    constraints = Constraints(mesh, np.zeros(len(mesh), np.int64), functions, facet_data, vertices)
    ends, nodal = mesh.facets[dirichlet], np.zeros(len(mesh.points))
    nodal[ends] = (
        data[dirichlet, None] - known(mesh.points[ends], mesh.facet_sides[0][dirichlet]).value
    )
    nodal[vertices] = 0
    return Lift(Bubbles(constraints), known, nodal[mesh.cells])


def _sum(fields: list[Field], block: Block) -> Sample:
    zero = Sample(np.zeros(block.weights.shape), np.zeros(block.points.shape))
    return sum((sample_on(field, block) for field in fields), zero)
