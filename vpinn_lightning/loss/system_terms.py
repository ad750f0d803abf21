"""The terms of a system's loss: its weak residuals, and each unknown's constraints."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Indices
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.spaces import MixedSpace, jets_on
from vpinn_lightning.loss.loss import STANDARD_TERMS
from vpinn_lightning.loss.terms import NO_ROW, Energy, Probe, Rows, Term
from vpinn_lightning.models.systems.trial_space import SystemSpace
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.systems.system import System


@dataclass(frozen=True)
class SystemResidual(Term):
    """The term that has a residual for each test function of each equation.

    A nonlinear law is linearised about the field that is given.
    """

    def is_linear(self, trial: TrialSpace) -> bool:
        return trial.discretization.problem.is_linear

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        assert isinstance(trial, SystemSpace)
        tests = trial.discretization
        space, (order, blocks) = tests.mixed, row_order(tests)
        rows, load = rows_of_dofs(space, order), np.zeros(space.size)
        probes: list[Probe] = []
        for block, law in tests.form.terms:
            shape = *block.weights.shape, len(space.spaces), 1 + space.mesh.dim
            jets = np.zeros(shape) if about is None else jets_on(about, block)
            tangent, density = law.linearized(jets)
            load += space.test(block, density)
            probes += probes_of(trial, block, tangent, rows)
        energy = Energy(sparse.csr_array(tests.energy[order][:, order]), blocks)
        return Rows((space.basis.T @ load)[order], probes, energy=energy)

    def data_probes(self, trial: TrialSpace, raised: Problem, u: Field) -> Iterable[Probe]:
        assert isinstance(trial, SystemSpace) and isinstance(raised, System)
        tests = trial.discretization
        space, rows = tests.mixed, rows_of_dofs(tests.mixed, row_order(tests)[0])
        for block, law in tests.form.terms:
            jets = jets_on(u, block)
            change = raised.law_on(block).density(jets) - law.density(jets)
            change *= block.weights[..., None, None]
            for equation in np.flatnonzero(change.any(axis=(0, 1, 3))).tolist():
                weights = space.spaces[equation].basis(block) @ change[:, :, equation, :, None]
                heads = np.zeros(block.weights.shape, dtype=np.int64)
                yield Probe(block.points, heads, weights, rows[space.dofs(equation)[block.cells]])


def row_order(tests: SystemDiscretization) -> tuple[Indices, Indices]:
    """Return the free coefficients in the order of their rows, and the block of each row.

    The norm couples no two groups of unknowns, so each group has blocks of its own.
    """
    space = tests.mixed
    blocks = space.blocks + tests.norms.groups[space.owners] * (space.blocks.max() + 1)
    order = np.argsort(blocks, kind="stable")
    return order, blocks[order]


def rows_of_dofs(space: MixedSpace, order: Indices) -> Indices:
    return np.where(space.free_places >= 0, np.argsort(order)[space.free_places], NO_ROW)


def probes_of(trial: SystemSpace, block: Block, tangent: Tangent, rows: Indices) -> Iterator[Probe]:
    """Yield a probe of each unknown, with the test functions of all the equations that it is in."""
    space = trial.discretization.mixed
    bases = {each: each.basis(block) * block.weights[..., None, None] for each in set(space.spaces)}
    for unknown, part in enumerate(trial.parts):
        if not (equations := [i for i, k in tangent if k == unknown]):
            continue
        has_gradient = any(tangent[i, unknown][..., 1:].any() for i in equations)
        channels = slice(None if has_gradient else 1)
        weights = [bases[space.spaces[i]] @ tangent[i, unknown][..., channels] for i in equations]
        dofs = np.hstack([space.dofs(i)[block.cells] for i in equations])
        heads = np.broadcast_to(part.heads[block.cells, None], block.weights.shape)
        yield Probe(block.points, heads, np.concatenate(weights, axis=2), rows[dofs], block.cells)


@dataclass(frozen=True)
class OfUnknown(Term):
    """A term of one scalar function, for one unknown of a system and with that one's weight."""

    term: Term
    unknown: int

    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        assert isinstance(trial, SystemSpace)
        rows = self.term.rows(trial.parts[self.unknown], None)
        weight = trial.discretization.norms.weights[self.unknown]
        return Rows(weight * rows.data, [self._placed(trial, probe) for probe in rows.probes])

    def data_probes(self, trial: TrialSpace, raised: Problem, u: Field) -> Iterable[Probe]:
        assert isinstance(trial, SystemSpace)
        part, component = trial.parts[self.unknown], raised.components[self.unknown]
        return [self._placed(trial, probe) for probe in self.term.data_probes(part, component, u)]

    def _placed(self, trial: SystemSpace, probe: Probe) -> Probe:
        heads = trial.parts[self.unknown].heads
        weight = trial.discretization.norms.weights[self.unknown]
        of_probe = probe.heads + heads.min() if probe.cells is None else heads[probe.cells, None]
        return replace(probe, heads=of_probe, weights=weight * probe.weights)


def system_terms(system: Problem) -> tuple[Term, ...]:
    """Return the terms of a system's loss. Each unknown has the constraint terms of a scalar."""
    unknowns = range(len(system.components))
    return SystemResidual(), *(OfUnknown(term, k) for k in unknowns for term in STANDARD_TERMS[1:])
