"""The paper's estimator over a window of time.

Each term of a steady system is integrated over time, by a rule that has more instants than the loss
and has the ends of each cell of time. Two terms join them:

    initial  what the function misses of the values that the window begins with
    time     the dual norm of the part of the residuals that is of too high a degree in time for the
             loss's instants to see. The rest of those residuals is the term `loss`.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.eta.estimator import Estimate, Estimator
from vpinn_lightning.estimators.systems.eta import SystemEstimator, estimate_of
from vpinn_lightning.estimators.time.true_error import error_over_time
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization, instants_each_cell
from vpinn_lightning.fem.time.forms import SlabForm, lobatto_rule
from vpinn_lightning.models.time.trial_space import start_values


class EvolutionEstimator(Estimator):
    """Estimates the functions on one window. Errors of earlier windows do not count."""

    discretization: EvolutionDiscretization
    fine: SlabForm  # type: ignore[assignment]

    def __init__(self, discretization: EvolutionDiscretization) -> None:
        self.discretization, self._steady = discretization, SystemEstimator(discretization)
        seen = instants_each_cell(discretization.knots, discretization.mesh.dim)
        times, self._weights = lobatto_rule(discretization.knots, seen + 2)
        self.fine = SlabForm(self._steady.fine, times.ravel())
        scaled = 2 * (times[0] - times[0, 0]) / np.ptp(times[0]) - 1
        modes = legendre.legvander(scaled, seen - 1)
        weighted = modes.T * self._weights[0]
        self._projection = modes @ np.linalg.solve(weighted @ modes, weighted)

    def error_meter(self) -> Any:
        norms = self.discretization.norms
        return lambda samples: error_over_time(norms, [(self.fine, self._weights, samples)])

    def __call__(self, field: Field, samples: list[Array] | None = None) -> Estimate:  # type: ignore[override]
        """Return a field's estimate. A caller that has its jets on `fine` may pass them."""
        squares = self.squares(samples or self.fine.sample(field))
        terms = {name: np.sqrt(each) for name, each in squares.items()}
        return estimate_of(terms, self.discretization.problem.names.unknowns)

    def squares(self, samples: list[Array]) -> dict[str, Array]:
        """Return the square (cells, m) of each term, for the function that has these jets."""
        slab, steady, densities = self.fine, self._steady, self.fine.densities(samples)
        residuals = slab.tested(self.discretization.mixed, densities)
        seen = (self._projection @ residuals.reshape(*self._weights.shape, -1)).reshape(
            residuals.shape
        )
        densities = list(map(slab.by_instant, densities))
        loads = [slab.by_instant(law.loads()) for _, law in slab.terms]
        squares: dict[str, Any] = defaultdict(float)
        for instant, weight in enumerate(self._weights.flat):
            terms = steady.local_terms(
                *([each[instant] for each in part] for part in (densities, loads))
            )
            terms["loss"] = steady.dual_norms(seen[instant])
            terms["time"] = steady.dual_norms(residuals[instant] - seen[instant])
            for name, values in terms.items():
                squares[name] += weight * values**2
        return {**squares, "initial": self._initial_squares(samples)}

    def _initial_squares(self, samples: list[Array]) -> Array:
        tests = self.discretization
        squares = np.zeros((len(tests.mesh), len(tests.problem.components)))
        for block, jets in zip(self._steady.fine.cell_blocks, samples, strict=False):
            gaps = start_values(tests, block.points, block.cells) - jets[: len(block.cells), ..., 0]
            stored = tests.norms.capacities(block) * np.nan_to_num(gaps) ** 2
            squares[block.cells] = np.einsum("nq,nqm->nm", block.weights, stored)
        return np.asarray(squares * tests.norms.weights**2)


def eta_of_all_windows(tests: EvolutionDiscretization, field: Field) -> Estimate:
    """Return the estimate of a function on a window and on all those before it."""
    squares: dict[str, Any] = defaultdict(float)
    for number, knots in enumerate([*(window.knots for window in tests.past), tests.knots]):
        estimator = EvolutionEstimator(replace(tests, planned=(knots,), past=tests.past[:number]))
        for name, values in estimator.squares(estimator.fine.sample(field)).items():
            squares[name] += values
    terms = {name: np.sqrt(each) for name, each in squares.items()}
    return estimate_of(terms, tests.problem.names.unknowns)
