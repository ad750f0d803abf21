"""The functions that a model over space and time can stand for on one window."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.fem.time.forms import just_before
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.systems.trial_space import SystemSpace
from vpinn_lightning.models.time.solution import EvolutionSolution, Window
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.policies.nonlinear import NONLINEAR
from vpinn_lightning.policies.time import TIME_STEPS, WINDOWS
from vpinn_lightning.problem.time.evolution import with_time


class WindowSpace(SystemSpace):
    """The blended space of a system, whose model has the time as its last coordinate."""

    discretization: EvolutionDiscretization

    @cached_property
    def remembered(self) -> dict[Any, Any]:
        """The rows of the terms that no linearisation changes."""
        return {}

    def anchored(self, points: Array, random: np.random.Generator) -> Array:
        knots = self.discretization.knots
        places = random.uniform(0, len(knots) - 1, len(points))
        return with_time(points, np.interp(places, np.arange(len(knots)), knots))

    def solution(self, model: Model) -> EvolutionSolution:
        model.check_float64()
        tests, count = self.discretization, len(self.parts)
        parts = tuple(
            Solution(part.constraints, self.config, part.core(model)) for part in self.parts
        )
        window = Window(tests.knots, parts, np.zeros((1, count)))
        if (floats := tests.norms.floats).any():
            slab = tests.form
            scaled = 2 * (slab.times - tests.knots[0]) / tests.duration - 1
            degree = min(len(slab.times), WINDOWS.least_instants[1]) - 1
            means = slab.means_by_instant(slab.sample(window)) * floats
            window = replace(
                window, means=np.linalg.lstsq(legendre.legvander(scaled, degree), means)[0]
            )
        return EvolutionSolution.of([*tests.past, window])

    @cached_property
    def _trust_radius(self) -> float:
        """Errors grow over time, so the rough solution serves for as long as it is the better."""
        tests, mesh = self.discretization, self.discretization.mesh
        error = float(np.linalg.norm(tests.norms.unresolved_in_space)) + TIME_STEPS.step_aim
        error = min(error, NONLINEAR.trust_radius / 2)
        if tests.past:  # The windows so far may have left the rough solution behind.
            points, cells = mesh.centroids[:, None], np.arange(len(mesh))
            rough = tests.norms.rough(with_time(points, tests.knots[0]), cells).value
            error += float(self._distances(start_values(tests, points, cells) - rough, cells).max())
        return 2 * error

    def _rough_values(self) -> list[Array]:
        rough = self.discretization.norms.rough
        ends = self.discretization.knots[[0, -1]]
        values = rough.at(np.concatenate([ends, self.discretization.times]))
        return [np.hstack([*values[:, rough.space.dofs(k)]]) for k in range(len(self.parts))]


def start_values(tests: EvolutionDiscretization, points: Array, cells: Indices) -> Array:
    """Return the values (n, q, m) that a window begins with: the initial ones, or the last's."""
    if not tests.past:
        return tests.problem.initial_values(points, cells)
    last, mesh = tests.past[-1], tests.mesh
    parents = (
        cells
        if len(last.mesh) == len(mesh)
        else Locator(last.mesh.flat)(mesh.flat.centroids[cells])
    )
    end = just_before(last.knots[-1], last.knots[-1] - last.knots[-2])
    return np.asarray(last(with_time(points, end), parents).value)


def values_over_time(trial: TrialSpace, model: Model, points: Tensor) -> Tensor:
    """Return the values of a model's function, with a graph in the points and in its weights."""
    solution = trial.solution(model)
    return solution.in_torch(solution._values, points)
