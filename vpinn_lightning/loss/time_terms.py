"""The terms of the loss on a window of time.

With |.| the L2 norm that has the capacity as its weight, they add up to

    |the error at the start|^2 + the integral over time of a steady system's loss,

which is what bounds the error. The integral is by Lobatto's rule on each cell of time.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.spaces import jets_on
from vpinn_lightning.fem.time.forms import SlabForm
from vpinn_lightning.loss.constraint_terms import Mismatch
from vpinn_lightning.loss.loss import STANDARD_TERMS
from vpinn_lightning.loss.system_terms import (
    OfUnknown,
    SystemResidual,
    probes_of,
    row_order,
    rows_of_dofs,
)
from vpinn_lightning.loss.terms import NO_ROW, Energy, Probe, Rows, Term
from vpinn_lightning.models.time.trial_space import WindowSpace, start_values
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.time.evolution import with_time


@dataclass(frozen=True)
class WindowResidual(SystemResidual):
    """The weak residuals of a system at each instant in turn."""

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        assert isinstance(trial, WindowSpace)
        tests = trial.discretization
        space, (order, blocks), count = tests.mixed, row_order(tests), len(tests.times)
        slab = SlabForm(tests.form.spatial, tests.times, np.sqrt(tests.form.weights))
        rows, loads = rows_of_dofs(space, order), []
        probes: list[Probe] = []
        for block, law in slab.terms:
            shape = *block.weights.shape, len(space.spaces), 2 + space.mesh.dim
            jets = np.zeros(shape) if about is None else jets_on(about, block)
            tangent, density = law.linearized(jets)
            loads.append(density)
            firsts = len(order) * np.arange(count).repeat(len(block.cells) // count)[:, None]
            for probe in probes_of(trial, block, tangent, rows):
                probes.append(
                    replace(probe, rows=np.where(probe.rows == NO_ROW, NO_ROW, probe.rows + firsts))
                )
        data = (slab.tested(space, loads) @ space.basis)[:, order]
        return Rows(
            data.ravel(),
            probes,
            energy=Energy(sparse.csr_array(tests.energy[order][:, order]), blocks, count),
        )

    def data_probes(self, trial: TrialSpace, raised: Problem, u: Field) -> Iterable[Probe]:
        raise InputError(
            "A callable datum cannot be trained over time. Freeze its weights, or learn parameters "
            "from problem.measurements."
        )


@dataclass(frozen=True)
class InitialState(Term):
    """What each unknown that has a capacity misses of the values that its window begins with."""

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        assert isinstance(trial, WindowSpace)
        tests, data, probes, first = trial.discretization, [np.zeros(0)], [], 0
        for block in tests.form.spatial.cell_blocks:
            weights = (
                np.sqrt(tests.norms.capacities(block) * block.weights[..., None])
                * tests.norms.weights
            )
            values = start_values(tests, block.points, block.cells)
            points = with_time(block.points, tests.knots[0]).reshape(-1, 1, tests.mesh.dim + 1)
            cells = block.cells.repeat(block.weights.shape[1])
            for unknown in np.flatnonzero(tests.problem.has_capacity).tolist():
                own, rows = weights[..., unknown].ravel(), first + np.arange(len(cells))[:, None]
                heads = trial.parts[unknown].heads[cells, None]
                probes.append(Probe(points, heads, own[:, None, None, None], rows, cells))
                data.append(own * values[..., unknown].ravel())
                first += len(cells)
        return Rows(np.concatenate(data), probes)


@dataclass(frozen=True)
class AtEachInstant(OfUnknown):
    """A term of one steady function, for one unknown and at each instant in turn."""

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        assert isinstance(trial, WindowSpace)
        if self not in trial.remembered:
            trial.remembered[self] = self._rows(trial)
        return cast(Rows, trial.remembered[self])

    def _rows(self, trial: WindowSpace) -> Rows:
        tests, part = trial.discretization, trial.parts[self.unknown]
        slab, roots = tests.form, np.sqrt(tests.form.weights)

        def rows_at(time: float) -> Rows:
            if not isinstance(self.term, Mismatch):
                return self.term.rows(part, None)
            at_time = tuple(tests.problem.at_time(each, time) for each in part.constraints.data)
            return self.term.rows_for(part, replace(part.constraints, data=at_time))

        steady = rows_at(slab.times[0])
        varies = any(each.tree.has(tests.problem.time) for each in part.constraints.data)
        data = np.array([rows_at(time).data if varies else steady.data for time in slab.times])
        probes = []
        for probe in (self._placed(trial, each) for each in steady.probes):
            points, rows = slab.at(probe.points, np.arange(len(probe.rows)))
            instants = np.arange(len(roots)).repeat(len(probe.rows))
            weights = probe.weights[rows] * roots[instants, None, None, None]
            probes.append(
                Probe(
                    points,
                    probe.heads[rows],
                    weights,
                    probe.rows[rows] + data.shape[1] * instants[:, None],
                )
            )
        return Rows((tests.norms.weights[self.unknown] * roots[:, None] * data).ravel(), probes)


def window_terms(system: Problem) -> tuple[Term, ...]:
    """Return the terms of the loss on a window."""
    unknowns = range(len(system.components))
    constraints = (AtEachInstant(term, k) for k in unknowns for term in STANDARD_TERMS[1:])
    return WindowResidual(), InitialState(), *constraints
