"""Bounds of the error z that a function's residual and its jumps leave, by the energy method.

At each instant the residual is at most  eta |||w||| + rho |w|.  With Y the norm of `norm.py`, each
step then gives

    Y at its end  <=  exp(growth) (root of ((Y at its start + jump)^2 + integral of eta^2)
                                   + integral of rho).

If the operator is symmetric and constant in time, it also smooths. A residual of dual norm 1 leaves
|z| <= (2 e s)^(-1/2) and |||z||| <= 1 / (e s) after a time s. So what was rough long ago counts for
little in an output. docs/theory/time_bounds.md has the proofs.

Most methods return *shares* (2, steps), which add up to a bound. They say how much of it is due to
the residual on each step, and to the jump at its start.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array

HOLDER = 6
"""The kernels of that smoothing are integrable against this power of eta, but not its square."""


class Constants(NamedTuple):
    """The constants in  |l(z)| <= A |||z||| + B |z| + C (|z| |||z|||)^(1/2),  in that order."""

    of_energy: float = 0.0
    of_value: float = 0.0
    of_trace: float = 0.0


class StepNorms(NamedTuple):
    """What is measured of each step."""

    eta: Array
    """The L2 norm of eta over the step."""

    rho: Array
    """The integral of rho."""

    high_eta: Array
    high_rho: Array
    """Their norms to the power `HOLDER`."""

    jump: Array
    """The norm |.| of the jump at its start."""

    jump_eta: Array
    jump_rho: Array
    """The eta and the rho of that jump, as a functional."""

    growth: Array


@dataclass(frozen=True, eq=False)
class Gap:
    """The bounds of z on some steps."""

    knots: Array
    steps: StepNorms
    is_smoothing: bool

    def with_initial_error(self, size: float) -> "Gap":
        """Return the gap that has one more error of this norm at the start."""
        more = size * np.eye(1, len(self.knots) - 1)[0]
        return replace(
            self,
            steps=self.steps._replace(
                jump=self.steps.jump + more, jump_rho=self.steps.jump_rho + more
            ),
        )

    @cached_property
    def energies(self) -> Array:
        """The bound of Y up to each knot. At the first one it is 0, as that is before any jump."""
        found, steps = [0.0], self.steps
        with np.errstate(over="ignore", invalid="ignore"):
            for eta, rho, jump, growth in zip(
                steps.eta, steps.rho, steps.jump, steps.growth, strict=True
            ):
                found.append(np.exp(growth) * (np.hypot(found[-1] + jump, eta) + rho))
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf)

    def of_energy(self, knot: int) -> Array:
        """Return the shares of Y at a knot."""
        steps, total = self.steps, self.energies[knot]
        is_earlier = np.arange(len(steps.eta)) < knot
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            gains = is_earlier * np.exp((is_earlier * steps.growth)[::-1].cumsum()[::-1])
            shares = np.array(
                [(gains * steps.eta) ** 2 / total + gains * steps.rho, gains * steps.jump]
            )
            return np.asarray(np.nan_to_num(shares * (total / shares.sum()), posinf=np.inf))

    def at(self, knot: int, functional: Constants) -> Array | None:
        """Return the shares of a functional of z just before a knot, if it has a bound."""
        candidates = []
        if not (functional.of_energy or functional.of_trace):
            candidates.append(functional.of_value * self.of_energy(knot))
        if self.is_smoothing and not functional.of_energy:
            candidates.append(self._smoothed(knot, functional))
        return min(candidates, key=np.sum, default=None)

    @cached_property
    def greatest_values(self) -> Array:
        """A bound of |z| on each step."""
        steps, found = self.steps, self.energies[1:]
        if not self.is_smoothing:
            return found
        before = [self._smoothed(knot, Constants(of_value=1)).sum() for knot in range(len(found))]
        return np.asarray(np.minimum(found, before + steps.jump + steps.eta + steps.rho))

    def over(self, first: int, last: int, functional: Constants) -> Array:
        """Return the shares of the integral of a functional of z between two knots."""
        steps, lengths = self.steps, np.diff(self.knots)
        energy = np.sqrt(lengths[first:last].sum()) * self.of_energy(last)
        if self.is_smoothing:  # The integral of z then solves a steady problem.
            roots = np.sqrt((self.knots[last] - self.knots[:-1]).clip(0))
            of_jumps = np.minimum(roots * steps.jump, steps.jump_eta + roots * steps.jump_rho)
            steady = (roots > 0) * np.array(
                [np.sqrt(lengths) * steps.eta + roots * steps.rho, of_jumps]
            )
            energy = min(energy, steady, key=np.sum)
        value = (lengths * self.greatest_values)[first:last].sum()
        total = functional.of_value * value + functional.of_trace * np.sqrt(value * energy.sum())
        return np.asarray(energy * (functional.of_energy + total / (energy.sum() or 1)))

    def _smoothed(self, knot: int, functional: Constants) -> Array:
        steps = StepNorms(*(each[:knot] for each in self.steps))
        ages, (_, value, trace) = self.knots[knot] - self.knots[: knot + 1], functional
        of_eta = {1 / 2: value * (2 * np.e) ** -0.5, 3 / 4: trace * (2 * np.e**3) ** -0.25}
        of_rho = trace * (2 * np.e) ** -0.25

        def kernel(power: float) -> Array:
            """Return the norm on each step of age^-power, which is dual to that of `HOLDER`."""
            dual = HOLDER / (HOLDER - 1)
            rise = 1 - dual * power
            return np.asarray((-np.diff(ages**rise) / rise).clip(0) ** (1 / dual))

        residuals = steps.high_eta * sum(factor * kernel(power) for power, factor in of_eta.items())
        if not trace:
            residuals = np.minimum(residuals, value * steps.eta)
        residuals += value * steps.rho + of_rho * steps.high_rho * kernel(1 / 4)
        in_values = value + of_rho * ages[:-1] ** -0.25
        in_duals = sum(factor * ages[:-1] ** -power for power, factor in of_eta.items())
        jumps = np.minimum(
            in_values * steps.jump, in_duals * steps.jump_eta + in_values * steps.jump_rho
        )
        return np.pad([residuals, jumps], [(0, 0), (0, len(self.knots) - 1 - knot)])
