"""The part of the residual that narrow features of the data can hide from every quadrature point.

`expressions/roughness.py` bounds what each datum hides on a cell or a facet. Times the size of the
function, that bounds a residual, and the inequalities of the theorem bound its dual norm. A
certificate refines until this is small, and widens its bounds by what is left.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.bounds.inequalities import (
    flat_density_gains,
    poincare_constants,
    trace_constants,
)
from vpinn_lightning.estimators.bounds.majorant import least_diffusion
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.expressions.roughness import can_be_rough, roughness
from vpinn_lightning.expressions.states import States
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CERTIFICATE, ENCLOSURE, MODEL
from vpinn_lightning.problem.materials import ContactCondition, DirichletCondition, RobinCondition
from vpinn_lightning.problem.outputs import Integral, Output
from vpinn_lightning.problem.problem import Problem


class FunctionSize(NamedTuple):
    """The greatest |u| on each cell, and the root mean square of |grad u|."""

    value: Array
    slope: Array
    sampled: States | None = None
    """The ranges of u and of its gradient on each cell, if more is known of them than that."""

    @classmethod
    def of(cls, mesh: Mesh, densities: Iterable[Density]) -> "FunctionSize":
        """Return the size of the function whose residual this is."""
        values, slopes = np.zeros((2, len(mesh)))
        states = States(*np.zeros((2, len(mesh), 1 + mesh.dim)))
        for density in densities:
            if not (block := density.block).is_on_facets:
                values[block.cells] = np.abs(density.u.value).max(axis=1)
                slopes[block.cells] = block.square(density.u.gradient) / mesh.measures[block.cells]
                own = States.around(density.u.value, density.u.gradient)
                states.middle[block.cells], states.radius[block.cells] = own.middle, own.radius
        return cls(values, np.sqrt(slopes), states)

    def on_cells(self, parents: Indices) -> "FunctionSize":
        """Return the sizes for the cells of a finer mesh, which have these parents."""
        sampled = self.sampled and self.sampled[parents]
        return FunctionSize(self.value[parents], self.slope[parents], sampled)

    def states(self, dim: int) -> States:
        """Return the states that the function can have on each cell."""
        radius = np.column_stack([self.value, *[self.slope] * dim])
        return self.sampled or States(0 * radius, radius)


@dataclass(frozen=True)
class HiddenResidual:
    """A bound of the hidden residual, in the two parts that its dual norm has."""

    cells: Array
    """On each cell, its dual energy norm among the functions with mean zero there."""
    masses: Array
    """The integral of its absolute value on each cell, which acts on those means."""

    @classmethod
    def of(cls, problem: Problem, size: FunctionSize, *, adjoint: bool = False) -> "HiddenResidual":
        """Bound it for a function of this size.

        The residual of an `adjoint` has none of the sources, and has the advection in its flux.
        """
        mesh, states = problem.mesh, size.states(problem.mesh.dim)
        (scalar, vector), on_facets = np.zeros((2, len(mesh))), np.zeros(len(mesh.facets))
        for number, material in enumerate(problem.materials):
            cells = np.flatnonzero(problem.cell_materials == number)
            rough = RoughnessOn(problem, mesh.cells[cells])
            scalar[cells] = rough(material.reaction) * size.value[cells]
            vector[cells] = rough(*material.diffusion_entries) * size.slope[cells]
            if adjoint:
                vector[cells] += rough(*material.advection) * size.value[cells]
            else:
                scalar[cells] += rough(*material.advection) * size.slope[cells]
                scalar[cells] += rough(material.source)
                term, own = material.nonlinearity, states[cells]
                scalar[cells] += rough(term.source, states=own)
                vector[cells] += rough(*(term.flux.components if term.flux else ()), states=own)
                vector[cells] += rough(*term.diffusion, states=own) * size.slope[cells]
        for facets, condition in _conditions(problem, RobinCondition):
            rough = RoughnessOn(problem, mesh.facets[facets])
            on_facets[facets] = (
                rough(condition.coefficient) * size.value[mesh.facet_sides[0][facets]]
            )
            if not adjoint:
                on_facets[facets] += rough(condition.value, *condition.flux)
                on_facets[facets] += rough(
                    condition.nonlinearity.source, states=states[mesh.facet_sides[0][facets]]
                )
        for facets, condition in _conditions(problem, ContactCondition):
            beside = np.stack([mesh.facet_sides[0][facets], mesh.cells_across_joints(facets)])
            rough = RoughnessOn(problem, mesh.facets[facets])
            on_facets[facets] = rough(condition.value) * size.value[beside].sum(axis=0)
        return cls._of_densities(problem, scalar, vector, on_facets)

    @classmethod
    def of_weights(cls, problem: Problem, outputs: Iterable[Output]) -> "HiddenResidual":
        """Bound what the weights of integrals can hide, as the sources of their adjoints."""
        mesh = problem.mesh
        scalar, on_facets = np.zeros(len(mesh)), np.zeros(len(mesh.facets))
        for output in outputs:
            if isinstance(output, Integral):
                scalar[output.cells] += RoughnessOn(problem, mesh.cells[output.cells])(
                    output.weight
                )
                facets = output.facets
                on_facets[facets] += RoughnessOn(problem, mesh.facets[facets])(output.weight)
        return cls._of_densities(problem, scalar, 0 * scalar, on_facets)

    @classmethod
    def _of_densities(
        cls, problem: Problem, scalar: Array, vector: Array, on_facets: Array
    ) -> "HiddenResidual":
        """Bound a residual, given the root mean squares of its r, its G and its j."""
        mesh, facets = problem.mesh, np.flatnonzero(on_facets)
        norms = (poincare_constants(mesh) * scalar + vector) * np.sqrt(mesh.volumes)
        masses = scalar * mesh.volumes
        cells, sides = (array[facets] for array in mesh.facet_sides)
        areas, density = mesh.facet_areas[cells, sides], on_facets[facets]
        np.add.at(norms, cells, trace_constants(mesh)[cells, sides] * density * np.sqrt(areas))
        np.add.at(masses, cells, density * areas)
        norms, masses = norms * np.sqrt(mesh.greatest_density), masses * mesh.greatest_density
        if norms.any():
            gains = flat_density_gains(mesh)
            norms, masses = norms * gains, masses * gains
            norms /= np.sqrt(least_diffusion(problem))
        return cls(norms, masses)

    def __add__(self, other: "HiddenResidual") -> "HiddenResidual":
        return HiddenResidual(self.cells + other.cells, self.masses + other.masses)

    def dual_norm(self, mesh: Mesh, dual_norm_on_hats: Callable[[Array], float]) -> float:
        """Return its dual energy norm, given that of loads on the hat functions."""
        if not self.cells.any():
            return 0.0
        on_hats = np.bincount(mesh.cells.ravel(), self.masses.repeat(mesh.dim + 1) / (mesh.dim + 1))
        return float(np.linalg.norm(self.cells)) + dual_norm_on_hats(on_hats)


def hidden_lift_slopes(problem: Problem) -> Array:
    """Return the root mean square on each cell of the gradient that its Dirichlet data can hide.

    The lift is linear along the rays from the vertex opposite a facet. Its gradient is made of the
    data's gradient along the facet, and of the data over the cell's height.
    """
    mesh = problem.mesh
    slopes = np.zeros(len(mesh))
    for facets, condition in _conditions(problem, DirichletCondition):
        cells, sides = (array[facets] for array in mesh.facet_sides)
        rough = RoughnessOn(problem, mesh.facets[facets], ENCLOSURE.dirichlet_sweep)
        if (values := rough(condition.value)).any():
            along = rough(*condition.value.partials) * (values > 0)
            np.add.at(
                slopes, cells, (along * mesh.diameters[cells] + values) / mesh.heights[cells, sides]
            )
    return slopes


def hidden_lift(problem: Problem, of_data: Array | None = None) -> Array:
    """Return the energy norm on each cell that its Dirichlet data can hide in their lift.

    `of_data` takes the place of the `hidden_lift_slopes`. At a jump, the lift takes the data's
    limits a little way off, and what that can miss counts here too.
    """
    mesh = problem.mesh
    slopes = hidden_lift_slopes(problem) if of_data is None else of_data.copy()
    for vertex, rise in problem.carried_jumps:
        cells = np.flatnonzero((mesh.cells == vertex).any(axis=1))
        slack = MODEL.jump_inset + problem.rounding[cells] / MODEL.jump_inset
        slopes[cells] += abs(rise) * slack / mesh.heights[cells].min(axis=1)
    mu = problem.diffusion(mesh.centroids, np.arange(len(mesh))).greatest_eigenvalue
    stretch = mesh.stretch_bounds
    slopes *= stretch.greatest / stretch.least * np.sqrt(stretch.greatest_volume)
    return slopes * np.sqrt(mu * mesh.volumes * mesh.greatest_density)


def resolve_features(
    problem: Problem, size: FunctionSize | None, reduction: float, most_cells: int
) -> Refiner[Problem]:
    """Refine until what the data hide has fallen by this factor.

    That is the hidden residual of a function of this `size`, or with None the hidden lift. Nothing
    is solved, so a round costs little. Refinement stops short of `most_cells`.
    """

    def hidden(finer: Problem, ancestors: Indices) -> HiddenResidual:
        if size is None:
            return HiddenResidual(hidden_lift(replace(finer, carried_jumps=())), np.zeros(1))
        return HiddenResidual.of(finer, size.on_cells(ancestors))

    return _resolve(problem, hidden, reduction, most_cells)


def resolve_weights(problem: Problem, most_cells: int) -> Refiner[Problem]:
    """Refine in the same way until the weights of the problem's outputs hide nothing."""
    return _resolve(
        problem, lambda finer, _: HiddenResidual.of_weights(finer, finer.outputs), 0, most_cells
    )


def _resolve(
    problem: Problem,
    hidden: Callable[[Problem, Indices], HiddenResidual],
    reduction: float,
    most_cells: int,
) -> Refiner[Problem]:
    refiner, aims = Refiner(problem, most_cells), None
    for _ in range(ENCLOSURE.most_rounds):
        cells, masses = astuple(hidden(refiner.current, refiner.ancestors))
        measures = np.array([np.linalg.norm(cells), masses.sum()])
        aims = max(reduction, ENCLOSURE.least_reduction) * measures if aims is None else aims
        if (measures <= aims).all() or is_time_up():
            break
        # Tails fall off so fast that the indicators themselves mark, and not their squares.
        if not refiner.bisect(mark_bulk(np.sqrt(cells), CERTIFICATE.bulk), problem.mesh.dim):
            break
    return refiner


def _conditions(problem: Problem, kind: type) -> Sequence[tuple[Indices, Any]]:
    """Return each boundary condition of one kind, with its facets."""
    return [
        (np.flatnonzero(problem.facet_conditions == number), condition)
        for number, condition in enumerate(problem.conditions)
        if isinstance(condition, kind)
    ]


@dataclass
class RoughnessOn:
    """Sums the roughness of functions or trees on some cells or facets, given by their vertices.

    The trees of a nonlinear law need the `states` that the function has there.
    """

    problem: Problem
    simplices: Indices
    sweep: float = ENCLOSURE.sweep

    def __call__(self, *data: Any, states: States | None = None) -> Array:
        total = np.zeros(len(self.simplices))
        for tree in (getattr(datum, "tree", datum) for datum in data):
            if len(total) and can_be_rough(tree):
                is_graded = np.isin(self.simplices, self.problem.singular_vertices).max(axis=1)
                shapes = self.problem.mesh.simplices(self.simplices)
                total += roughness(tree, shapes, is_graded, self.sweep, states)
        return total
