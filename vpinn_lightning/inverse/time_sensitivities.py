"""How the values of a solution over time at the sensors depend on the learned parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.schema import Config
from vpinn_lightning.estimators.time.estimate import solve_for_error, steps_for_error
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.inverse.sensitivities import Response
from vpinn_lightning.inverse.unknowns import Unknown


@dataclass(eq=False)
class EvolutionResponse(Response):
    """The same as a `Response`, by Radau's method. It keeps its `knots` as the data move."""

    tests: EvolutionDiscretization
    knots: Array
    breaks: Array

    @classmethod
    def of(cls, config: Config, tests: EvolutionDiscretization) -> "EvolutionResponse":
        """Return the response on the steps that suit a window."""
        return cls(config, tests, *steps_for_error(tests.problem, [tests.knots]))

    @cached_property
    def values(self) -> Array:
        return self._stepped(None)

    def error_of(self, field: Field) -> Array:
        return self._stepped(field)

    def jacobian(self, unknowns: Sequence[Unknown]) -> Array:
        shifts = (unknown.shifted(self.names) for unknown in unknowns)
        columns = [(self.at(names).values - self.values) / step for names, step in shifts]
        return np.reshape(columns, (-1, len(self.values))).T

    def _stepped(self, base: Field | None) -> Array:
        """Return at the sensors what has to be added to a function, for it to be the solution."""
        system = self.tests.problem
        error = solve_for_error(
            system, self.tests.degree, base, self.knots, self.breaks, system.initial_values
        )
        return np.asarray(system.measurements.of_field(system.mesh, error.phi))
