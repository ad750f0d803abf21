"""Moving the unknowns so that a model's values fit the measurements.

The misfit is that of the model itself. To see what other values of the unknowns would do, the
model's values are moved by as much as the Galerkin solution's move. Training then catches up with
that prediction. So the unknowns come to rest where the trained model fits best, and the Galerkin
solution's own error drops out. This is a first-order corrected surrogate (Alexandrov et al., 1998).
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
import torch

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.config.schema import Config
from vpinn_lightning.errors import InputError, UnsolvedError
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.inverse.posterior import Posterior
from vpinn_lightning.inverse.roughness import Roughness
from vpinn_lightning.inverse.sensitivities import Response
from vpinn_lightning.inverse.system_sensitivities import SystemResponse
from vpinn_lightning.inverse.time_sensitivities import EvolutionResponse
from vpinn_lightning.inverse.unknowns import Unknowns
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies.inverse import INVERSE
from vpinn_lightning.policies.training import OPTIMIZER
from vpinn_lightning.problem.measurements import Measurements


class Learning:
    """The measurements and the unknowns of the problem on some test functions."""

    def __init__(self, config: Config, tests: Discretization) -> None:
        self.response, self.unknowns = response_of(config, tests), Unknowns(tests.problem)
        self.data: Measurements = tests.problem.measurements

    @cached_property
    def roughness(self) -> Roughness:
        """The prior of the fields."""
        return Roughness(self.response.tests.coarse.mesh)

    @cached_property
    def posterior(self) -> Posterior:
        """The linearisation at the problem's own values of the unknowns."""
        return self._posterior(self.response)

    def misfits(self, solution: Solution) -> Array:
        """Return the measurements less a solution's values, in units of any `std`."""
        return (
            self.data.values - self.data.of_field(solution.mesh, solution.field)
        ) / self.data.scales

    def noise(self, misfits: Array) -> float:
        """Return the standard deviation of such misfits. It is estimated if no `std` is given."""
        if self.data.std is not None:
            return 1.0
        return float(np.linalg.norm(misfits) / (len(misfits) - self.unknowns.size) ** 0.5)

    def metrics(self, solution: Solution) -> dict[str, float]:
        """Return the root mean square of a solution's misfits, and the values that it is for."""
        names, points = self.response.names, self.roughness.points
        metrics = {"misfit": float(np.sqrt(np.mean(self.misfits(solution) ** 2)))}
        metrics |= {f"learned/{each.name}": each.value(names) for each in self.unknowns.parameters}
        for each in self.unknowns.fields:
            values = each.value(names)(torch.tensor(points))
            figures = {"least": values.min(), "mean": values.mean(), "greatest": values.max()}
            metrics |= {
                f"learned/{each.name}/{key}": float(value) for key, value in figures.items()
            }
        return metrics

    def improved(self, solution: Solution) -> Discretization | None:
        """Return the test functions for better values of the unknowns, or None if they should rest.

        They rest if they have converged, or if the solution's own error could explain the gain.
        """
        misfits = self.misfits(solution)
        if not (self.unknowns.size and np.isfinite(misfits).all()):
            return None
        errors = self.response.error_of(solution.field) / self.data.scales
        least = INVERSE.least_field_gain if self.unknowns.fields else INVERSE.least_gain
        least *= self.noise(misfits) ** 2
        pretended = INVERSE.error_factor * self.posterior.pretended_gain(errors)
        if self.posterior.step(misfits, INVERSE.least_damping)[1] <= least + pretended:
            return None
        response, damping, total = self._in_units(misfits), INVERSE.first_damping, 0.0
        for _ in range(INVERSE.steps):
            if is_time_up() or (step := self._step(response, misfits, damping)) is None:
                break
            response, misfits, damping, gain = step
            total += gain
            if gain <= least / INVERSE.steps:
                break
        return response.tests if total > least else None

    def _posterior(self, response: Response) -> Posterior:
        jacobian = response.jacobian(self.unknowns.all) / self.data.scales[:, None]
        rounding = INVERSE.least_effect * np.linalg.norm(response.values / self.data.scales)
        for unknown in self.unknowns.all:
            columns = jacobian[:, self.unknowns.places[unknown.name]]
            columns *= np.linalg.norm(columns) * unknown.typical_change(response.names) > rounding
        return Posterior(self.unknowns, response.names, jacobian, self.roughness)

    def _in_units(self, misfits: Array) -> Response:
        """Give each new field a unit in which its network's output will be of order one."""
        names = self.response.names
        for unknown in self.unknowns.fields:
            field = unknown.value(names)
            slope = np.linalg.norm(
                self.posterior.jacobian[:, self.unknowns.places[unknown.name]][:, -1]
            )
            if not (field.positive or field.smoothing) and slope:
                unit = field.unit * float(np.linalg.norm(misfits) / slope)
                names = unknown.with_changes(names, unit=max(unit, abs(field.guess)))
        return self.response if names is self.response.names else self.response.at(names)

    @np.errstate(over="ignore", divide="ignore", invalid="ignore")  # Such a step is rejected.
    def _step(
        self, response: Response, misfits: Array, damping: float
    ) -> tuple[Response, Array, float, float] | None:
        """Take a Levenberg-Marquardt step. Return where it ends, the next damping and its gain."""
        posterior, names = self._posterior(response), response.names
        posterior.choose_smoothings(misfits)
        for unknown in self.unknowns.fields:
            names = unknown.with_changes(names, smoothing=posterior.smoothings[unknown.name])
        before = self._sum_of_squares(names, misfits)
        for _ in range(OPTIMIZER.most_tries):
            after = self.unknowns.moved(names, posterior.step(misfits, damping)[0])
            changes = (
                each.log_change(names, after, self.roughness.points) for each in self.unknowns.all
            )
            if all(change <= INVERSE.greatest_log_step for change in changes):
                with suppress(InputError, UnsolvedError):  # such as a diffusion below zero
                    moved = response.at(after)
                    predicted = misfits - (moved.values - response.values) / self.data.scales
                    if (gain := before - self._sum_of_squares(after, predicted)) > 0:
                        damping = max(damping / INVERSE.damping_factor, INVERSE.least_damping)
                        return moved, predicted, damping, gain
            damping *= INVERSE.damping_factor
        return None

    def _sum_of_squares(self, names: Names, misfits: Array) -> float:
        fields = [unknown.value(names) for unknown in self.unknowns.fields]
        priors = (field.smoothing * np.square(self.roughness.rows(field)).sum() for field in fields)
        return float(misfits @ misfits + sum(priors))


def response_of(config: Config, tests: Discretization) -> Response:
    """Return the response of the problem on some test functions."""
    if isinstance(tests, EvolutionDiscretization):
        return EvolutionResponse.of(config, tests)
    if isinstance(tests, SystemDiscretization):
        return SystemResponse(config, tests)
    return Response(config, tests)
