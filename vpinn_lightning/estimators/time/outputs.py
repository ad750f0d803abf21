"""The values of outputs at an instant or over a span, and their histories."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.systems.outputs import INFINITE_GRADIENT, SystemOutputs
from vpinn_lightning.estimators.time.estimate import ErrorOverTime
from vpinn_lightning.estimators.time.norm import InstantNorms
from vpinn_lightning.fem.fields import Field, OnFinerMesh
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.operators import factorize_reduced, shifted
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.time.forms import SlabForm, just_after, just_before, lobatto_rule
from vpinn_lightning.policies.time import TIME_BOUND, TIME_STEPS
from vpinn_lightning.problem.outputs import BoundaryFlux, Output, PointValue
from vpinn_lightning.problem.time.events import distinct_times, output_times, places_among
from vpinn_lightning.problem.time.evolution import Evolution, with_time


class OutputsAtInstants(SystemOutputs):
    """Evaluates outputs at the instants of a form."""

    system: Evolution
    form: SlabForm

    def cutoff(self, output: Output) -> Array:
        """Return the harmonic extension of that of a steady system, which has the least energy."""
        given, known = super().cutoff(output), self.system.remembered
        if given.any() and (key := f"cutoff {output.of} {output.facets.tolist()}") not in known:
            mesh = self.system.mesh
            slopes, space = mesh.barycentric_gradients, LagrangeSpace(mesh, 1)
            laplace = space.assemble(mesh.volumes[:, None, None] * slopes @ slopes.mT)
            is_free = np.ones(len(given), dtype=bool)
            is_free[mesh.facets[self.open_facets(self.unknown_of(output))]] = False
            known[key] = given.copy()
            if is_free.any():
                known[key][is_free] = factorize_reduced(shifted(laplace[is_free][:, is_free]))(
                    -(laplace @ given)[is_free]
                )
        return np.asarray(known[key]) if given.any() else given


@dataclass(frozen=True)
class OutputsOverTime:
    """Evaluates outputs by a form in space, and by so many instants on each step of an error."""

    error: ErrorOverTime
    form: SystemForm
    instants: int

    @classmethod
    def of(cls, error: ErrorOverTime) -> "OutputsOverTime":
        """Return those with rules that suit the error's degree."""
        return cls(
            error, SystemForm(error.problem, 2 * error.phi.space.degree + 4), TIME_STEPS.stages + 2
        )

    def places(self, output: Output) -> Indices:
        """Return the knot that an output is taken at, or the two that it is integrated between."""
        knots = self.error.phi.knots
        return places_among(knots, np.ravel(knots[-1] if output.time is None else output.time))

    def history(
        self, output: Output, function: Field, times: Array, *, is_close: bool = False
    ) -> Array:
        """Return an output at some instants. If the function `is_close`, a flux is taken weakly."""
        value = OutputsAtInstants.best_value if is_close else OutputsAtInstants.value
        slabs = SlabForm.batches(self.form, times)
        return np.concatenate(
            [value(OutputsAtInstants(slab), output, function) + 0 * slab.times for slab in slabs]
        )

    def value(self, output: Output, function: Field, *, is_close: bool = False) -> float:
        """Return an output at its own time, which is the limit from before, or over its span."""
        knots, places = self.error.phi.knots, self.places(output)
        if len(places) == 1:
            return float(
                self.history(output, function, limits_at(knots, places), is_close=is_close)[0]
            )
        times, weights = lobatto_rule(knots[places[0] : places[1] + 1], self.instants)
        total = float(
            weights.ravel() @ self.history(output, function, times.ravel(), is_close=is_close)
        )
        if is_close and isinstance(output, BoundaryFlux):
            breaks = places_among(knots, self.error.breaks)
            total += sum(
                self._through_jump(output, function, knot)
                for knot in breaks
                if places[0] <= knot < places[1]
            )
        return total

    def estimated(self, output: Output, function: Field, reason: str) -> OutputInterval:
        """Return an output that has no interval, of a function on the mesh of the error."""
        best = self.value(output, self.error.added_to(function), is_close=True)
        return self.with_own_value(
            OutputInterval(best, reason=reason, tolerance=output.tolerance), output, function
        )

    def with_own_value(
        self, found: OutputInterval, output: Output, function: Field
    ) -> OutputInterval:
        """Return what is known of an output, beside what a function itself makes of it."""
        found = replace(found, own_value=(own := self.value(output, function)))
        if found.reason is None or found.value is None:
            return found
        is_infinite = isinstance(output, PointValue) and SystemOutputs(self.form).is_infinite(
            output
        )
        return replace(
            found,
            reason=INFINITE_GRADIENT if is_infinite else found.reason,
            error=abs(found.value - own),
        )

    def _through_jump(self, output: Output, function: Field, knot: int) -> float:
        """Return what passes at once, where a function jumps at a knot or misses the start."""
        system, knots = self.error.problem, self.error.phi.knots
        slab = SlabForm(self.form, just_after(knots[[knot]], knots[knot + 1] - knots[knot]))
        outputs, jets, total = OutputsAtInstants(slab), slab.sample(function), 0.0
        cutoff = Polynomial(LagrangeSpace(system.mesh, 1), outputs.cutoff(output))
        unknown = outputs.unknown_of(output)
        for block, after, capacities in zip(
            self.form.cell_blocks, jets, InstantNorms(slab, jets).capacities, strict=False
        ):
            before = (
                function(with_time(block.points, limits_at(knots, knot)), block.cells).value
                if knot
                else system.initial_values(block.points, block.cells)
            )
            stored = np.nan_to_num(capacities * (after[..., 0] - before))[..., unknown]
            total += block.integrate(stored * cutoff.on(block).value).sum()
        return float(total)


def limits_at(knots: Array, places: Any) -> Array:
    """Return the instants just before some knots, or just after the first."""
    lengths = np.diff(knots)[np.maximum(places, 1) - 1]
    return np.where(places > 0, just_before(knots[places], lengths), just_after(knots[0], lengths))


def histories(error: ErrorOverTime, function: Field) -> tuple[Array, dict[str, Array]]:
    """Return some times, and each output's best values at them. One over a span has its rate."""
    knots, outputs = error.phi.knots, OutputsOverTime.of(error)
    even = np.linspace(knots[0], knots[-1], TIME_BOUND.history_instants)
    times = distinct_times([*even, *error.breaks, *output_times(error.problem)], knots[[0, -1]])
    best = error.added_to(OnFinerMesh(function, error.ancestors))
    instants = limits_at(times, np.arange(len(times)))
    return times, {
        each.name: outputs.history(each, best, instants, is_close=True)
        for each in error.problem.outputs
    }
