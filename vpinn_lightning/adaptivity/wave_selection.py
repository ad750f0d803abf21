"""Choosing the model of a Helmholtz problem: more waves, for as long as its estimate asks."""

import copy

import numpy as np

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import ModelSelection, solve_linearly
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.fem.auto_discretization import choose_waves
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.helmholtz_discretization import with_precise_rule
from vpinn_lightning.fem.wavelength import coarse_cells, has_room_for_waves
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.models.initialization import new_waves
from vpinn_lightning.policies.helmholtz import HELMHOLTZ


class WaveSelection(ModelSelection):
    """Chooses the waves first, and then local neurons.

    A plain network is not tried, since it cannot follow many wavelengths.
    """

    def _choose(self, first: Level) -> Level:
        if first.module.model.waves is None:
            return super()._choose(first)
        most_neurons = self._most_neurons(first.config)
        if coarse_cells(first.tests.problem, first.tests.degree).any():
            if (finer := self._enriched(first, 1.0)) is None:
                return first  # the wavelength is beyond the budgets, and neurons cannot mend that
            first = finer
        best, untrained = None, {}
        for enrichment in (1.0, *HELMHOLTZ.enrichments):
            level = first if best is None else self._enriched(first, enrichment)
            if level is None or is_time_up():
                break
            level = self._with_narrow_data_resolved(level, most_neurons)
            state = copy.deepcopy(level.module.model.state_dict())
            solve_linearly(level)
            latest = self._estimated(level, "linear solve")
            error, before = latest.estimate.relative, best.estimate.relative if best else np.inf
            if HELMHOLTZ.enrichment_gain * error > before:
                break
            best, untrained = latest, state
            if error <= self.aim or latest.estimate.unresolved:
                break
        if best is None:
            return first
        chosen = best if best.estimate.unresolved else self._add_neurons(best, most_neurons)
        if chosen is best:  # its first epoch repeats the solve, with the same factorisation
            best.level.module.model.load_state_dict(untrained)
        self.assessment = chosen.assessment
        return chosen.level

    def _enriched(self, level: Level, enrichment: float) -> Level | None:
        most_tests = HELMHOLTZ.most_tests[level.tests.mesh.dim]
        return _with_more_waves(level, enrichment, self._refiner(level.tests, most_tests))

    def _with_narrow_data_resolved(self, level: Level, most_neurons: int) -> Level:
        """Return the level with local neurons where its data need them, and with its own waves."""
        resolved = self._on_resolved_data(level, most_neurons) or level
        resolved.module.model.waves = level.module.model.waves
        return resolved


def _with_more_waves(
    level: Level, enrichment: float, refiner: Refiner[Discretization]
) -> Level | None:
    """Return a new level whose waves have `enrichment` times the usual orders, if that gives more.

    The cells that are too large for them are bisected. It is None if the refiner cannot do that.
    """
    config = level.config
    while (marked := coarse_cells(refiner.current.problem, level.tests.degree, enrichment)).any():
        if not refiner.bisect(marked):
            return None
    tests = refiner.current
    if not has_room_for_waves(tests, config.model.waves):
        return None
    if tests is not level.tests and config.discretization.quadrature is None:
        tests = with_precise_rule(tests)
    richer = level.like(config, tests)
    model, trial = richer.module.model, richer.module.trial
    model.waves = new_waves(
        trial, model, *choose_waves(config, tests, trial.constraints.heads, enrichment)
    )
    has_more = len(model.waves or ()) > len(level.module.model.waves or ())
    return richer if has_more or tests is not level.tests else None
