"""Finishing what the neural model cannot, by adaptive finite elements on its residual equation.

Nothing is trained and nothing is certified between the rounds. Each solves the residual equation,
and the equilibrated flux of that same solve says how large the remaining error is, and where.
"""

from collections.abc import Callable
from dataclasses import dataclass

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import Clock
from vpinn_lightning.estimators.correction import (
    Correction,
    correct,
    correction_degree,
    without_network,
)
from vpinn_lightning.estimators.outputs.adjoints import fitted_to_outputs, with_tolerated_outputs
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.mesh.refine import Refinement, inherit
from vpinn_lightning.mesh.refiner import has_stalled, refine_bulk
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.policies import ADAPTIVITY, AUDIT
from vpinn_lightning.training.stop_reasons import StopReason


@dataclass(frozen=True)
class Corrected:
    """A neural model with its correction on one mesh."""

    trial: TrialSpace
    model: Model
    correction: Correction
    degree: int
    seconds: float
    """The time that this round took."""

    @classmethod
    def first(cls, trial: TrialSpace, model: Model, tolerance: float | None) -> "Corrected":
        """Correct a model on its own mesh, and leave it out unless it helps the finite elements.

        That mesh is first fitted to any outputs that have a tolerance.
        """
        mesh = trial.discretization.mesh
        fitted = fitted_to_outputs(with_tolerated_outputs(trial.discretization.problem))
        if len(finer := fitted.current.mesh) > len(mesh):
            trial = _refined(trial, inherit(mesh, finer.flat_points, finer.cells, fitted.ancestors))
        degree = correction_degree(mesh, tolerance)
        whole, alone = cls._of(trial, model, degree), cls._of(trial, without_network(model), degree)
        helps = ADAPTIVITY.network_advantage * whole.correction.error < alone.correction.error
        return whole if helps else alone

    @classmethod
    def _of(cls, trial: TrialSpace, model: Model, degree: int) -> "Corrected":
        clock = Clock()
        correction = correct(trial.discretization.problem, trial.solution(model), degree)
        return cls(trial, model, correction, degree, clock.seconds)

    @property
    def tests(self) -> Discretization:
        """The discretisation whose mesh the correction is on."""
        return self.trial.discretization

    def refined(self, refinement: Refinement) -> "Corrected":
        """Return the same model with the correction on a finer mesh."""
        return self._of(_refined(self.trial, refinement), self.model, self.degree)


def _refined(trial: TrialSpace, refinement: Refinement) -> TrialSpace:
    layout = trial.layout.refined(refinement.parent_cells)
    return TrialSpace(trial.discretization.refined(refinement), trial.config, layout)


def refine_correction(
    latest: Corrected,
    tolerance: float | None,
    aim: float,
    bulk: float,
    obstacle: Callable[[Corrected, Refinement], StopReason | None],
    indicators: Array | None = None,
) -> tuple[Corrected, StopReason | None]:
    """Refine until every estimate is below `aim` times its tolerance, or there is an obstacle.

    `tolerance` is that of the energy error. `obstacle` is asked before each round, and names the
    budget that it would exceed. `indicators` from a certificate that missed force a first round,
    and mark its cells.
    """
    excesses, patience = [], ADAPTIVITY.correction_patience
    while True:
        shortfall = latest.correction.shortfall(tolerance)
        excesses.append(shortfall.excess)
        if indicators is None and shortfall.excess <= aim:
            return latest, None
        is_stalled = has_stalled(excesses, patience, ADAPTIVITY.correction_progress)
        if is_stalled or 0 < latest.correction.relative < AUDIT.rounding:
            return latest, StopReason.ROUNDING
        cells = shortfall.indicators if indicators is None else indicators
        refinement = refine_bulk(latest.tests.mesh, cells, bulk)
        if reason := obstacle(latest, refinement):
            return latest, reason
        latest, indicators = latest.refined(refinement), None
