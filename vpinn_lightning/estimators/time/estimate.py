"""The error of a function over time, as Radau's method finds it in richer polynomials.

That error is carried forward by the problem's own dynamics, so the estimate sees what a small
residual can grow into. Its steps are finer than the cells of the loss, and have other instants. It
guarantees nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from math import ceil

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import UnsolvedError
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.systems.hierarchical import SystemEstimate
from vpinn_lightning.estimators.time.norm import InstantNorms, NormOverTime
from vpinn_lightning.fem.fields import Field, Sum
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import MixedSpace, degree_within
from vpinn_lightning.fem.time.discretization import instants_each_cell
from vpinn_lightning.fem.time.forms import SlabForm, just_after, just_before
from vpinn_lightning.fem.time.norms import EvolutionNorms
from vpinn_lightning.fem.time.stepping import Stepper
from vpinn_lightning.fem.time.trajectory import Trajectory
from vpinn_lightning.policies.time import TIME_BOUND, TIME_STEPS
from vpinn_lightning.problem.time.events import (
    distinct_times,
    events_of,
    output_times,
    places_among,
)
from vpinn_lightning.problem.time.evolution import Evolution, with_time
from vpinn_lightning.problem.time.hidden_data import resolved_knots

StartValues = Callable[[Array, Indices], Array]
"""This gives the values (n, q, m) that a span begins with, at points (n, q, d) of cells (n,)."""


@dataclass(frozen=True)
class ErrorOverTime(ErrorField):
    """A trajectory phi that is nearly the error of a function, which may jump at some `breaks`."""

    problem: Evolution
    phi: Trajectory  # type: ignore[assignment]
    breaks: Array = field(default_factory=lambda: np.empty(0))
    imbalances: Array | float = 0.0
    sizes: Array | None = None
    """The estimated norm of the error at each knot, once that has been taken."""

    @classmethod
    def none(cls, system: Evolution, knots: Array, breaks: Array) -> "ErrorOverTime":
        """Return the trajectory that knows nothing of the error."""
        space = MixedSpace(system, 2)
        zero = Trajectory(
            space, knots, np.zeros((len(knots) - 1, 1 + TIME_STEPS.stages, space.size))
        )
        return cls(system, np.arange(len(system.mesh)), zero, breaks=breaks)

    def added_to(self, function: Field) -> Field:
        """Return the best function that is known, from the one on its mesh whose error it is."""
        return Sum(tuple(part for part in (function, self.lift, self.phi) if part is not None))


def degree_for_error(system: Evolution, test_degree: int) -> int:
    """Return the degree in which the error is solved for."""
    dim = system.mesh.dim
    return degree_within(
        system, test_degree + TIME_BOUND.extra_degree[dim], TIME_BOUND.most_unknowns[dim]
    )


def steps_for_error(system: Evolution, windows: Sequence[Array]) -> tuple[Array, Array]:
    """Return the knots of its steps and the breaks among them, for the cells of time of windows."""
    span, knots = (windows[0][0], windows[-1][-1]), output_times(system)
    for cells in windows:
        parts = ceil(instants_each_cell(cells, system.mesh.dim) / TIME_BOUND.instants_each_step)
        knots += np.linspace(cells[:-1], cells[1:], parts + 1).ravel().tolist()
    breaks = distinct_times([*events_of(system).jumps, *(cells[0] for cells in windows)], span)[:-1]
    return resolved_knots(system, distinct_times(knots, span)), breaks


def solve_for_error(
    system: Evolution,
    degree: int,
    function: Field | None,
    knots: Array,
    breaks: Array,
    start: StartValues,
) -> ErrorOverTime:
    """Return the error of a function that has its Dirichlet data, or with None the solution."""
    stepper, pieces = Stepper(system, degree, function), []
    places = np.unique([0, *places_among(knots, breaks), len(knots) - 1])
    for first, last in pairwise(places):
        own = knots[first : last + 1]
        piece = stepper.integrate(stepper.started(just_after(own[0], own[1] - own[0]), start), own)
        start = partial(
            _end_values, piece if function is None else Sum((function, piece)), piece.knots
        )
        pieces.append(piece)
    knots = np.unique(np.concatenate([piece.knots for piece in pieces]))
    phi = Trajectory(stepper.space, knots, np.concatenate([piece.stages for piece in pieces]))
    cells = np.arange(len(system.mesh))
    return ErrorOverTime(
        system, cells, phi, None, np.array([piece.knots[0] for piece in pieces]), stepper.imbalances
    )


def _end_values(function: Field, knots: Array, points: Array, cells: Indices) -> Array:
    end = just_before(knots[-1], knots[-1] - knots[-2])
    return np.asarray(function(with_time(points, end), cells).value)


def estimate_over_time(
    norms: EvolutionNorms,
    function: Field,
    degree: int,
    knots: Array,
    breaks: Array,
    start: StartValues,
) -> SystemEstimate:
    """Estimate the error that a function makes on some steps, if the truth begins with `start`."""
    system = norms.system
    sizes, unit = (each * system.duration**0.5 for each in (norms.sizes, norms.unit))
    try:
        error = solve_for_error(system, degree, function, knots, breaks, start)
    except UnsolvedError:
        cells = np.full(len(system.mesh), unit / len(system.mesh) ** 0.5)
        error = ErrorOverTime.none(system, knots, breaks)
        return SystemEstimate.of(
            cells, unit, error, sizes, sizes, "the law cannot be stepped from this function"
        )

    form, norm = SystemForm(system, 2 * degree + 2), NormOverTime()
    for slab, weights in SlabForm.on_steps(form, error.phi.knots, TIME_STEPS.stages + 1):
        counts = (system.counts_in_norm(block.points[..., :-1]) for block in slab.blocks)
        jets = [
            np.asarray(count)[..., None, None] * each
            for count, each in zip(counts, slab.sample(error.phi), strict=True)
        ]
        norm.add(InstantNorms(slab, slab.sample(norms.rough)), jets, weights)

    # What even phi misses of the start belongs to the error too, and so does an imbalance.
    missed = np.zeros(norm.cells.shape)
    for block in form.cell_blocks:
        points = with_time(block.points, just_after(knots[0], knots[1] - knots[0]))
        gaps = (
            start(block.points, block.cells) - Sum((function, error.phi))(points, block.cells).value
        )
        missed[block.cells] = np.einsum(
            "nq,nqm->nm", block.weights, norms.capacities(block) * np.nan_to_num(gaps) ** 2
        )
    unbalanced = norms.imbalance_norms(np.asarray(error.imbalances)) / norms.residual_sizes * sizes
    errors = np.sqrt(norm.at_knots.max(axis=0) ** 2 + missed.sum(axis=0) + unbalanced**2)
    cells = np.sqrt((norm.cells + missed) @ norms.weights**2)
    cells *= np.linalg.norm(norms.weights * errors) / (np.linalg.norm(cells) or 1)
    error = replace(
        error, sizes=np.sqrt((norm.at_knots**2 + missed.sum(axis=0)) @ norms.weights**2)
    )
    return SystemEstimate.of(cells, unit, error, errors, sizes)
