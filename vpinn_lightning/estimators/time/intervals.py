"""Guaranteed intervals of outputs over time.

An output of the solution is that of the best known function, plus a linear functional of the gap
between the two. Each kind of output has its own way to bound that functional through `gap.py`.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.estimators.bounds.inequalities import flat_density_gains, flat_diffusion_shares
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.systems.outputs import INEXACT_PLACE
from vpinn_lightning.estimators.time.certificate import CertificateOverTime
from vpinn_lightning.estimators.time.gap import Constants
from vpinn_lightning.estimators.time.mean_value import MeanValue
from vpinn_lightning.estimators.time.outputs import OutputsAtInstants, OutputsOverTime
from vpinn_lightning.estimators.time.rounds import Reckoning, RoundOverTime
from vpinn_lightning.expressions.functions import GRADIENT, SOLUTION, derivative
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.time.forms import SlabForm, lobatto_rule
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.policies.outputs import OUTPUTS
from vpinn_lightning.policies.time import TIME_BOUND
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output, PointValue
from vpinn_lightning.problem.systems.law import given_parts
from vpinn_lightning.problem.time.events import Datum
from vpinn_lightning.problem.time.hidden_data import hidden_data

NOT_AFFINE = "only what is linear in u, with a factor that is constant in time, has an interval"
NO_TRACE = (
    "at one instant, the boundary's values are bounded only if the problem is linear, constant in "
    "time, and has no advection or growth"
)
FLUX_AT_INSTANT = "a flux through a Dirichlet boundary has an interval only over a span of time"
NONLINEAR_FLUX = "a flux has an interval only in a linear problem"
TOUCHING = "its part touches another Dirichlet or periodic one, whose flux cannot be told from it"
NARROW_WEIGHT = "its weight has a feature that is too narrow for the mesh"
NO_POINT = (
    "a point needs a linear problem whose data are constant near it, with no advection and with no "
    "boundary there but a flat and insulated one"
)


class NoIntervalError(Exception):
    """An output has no interval, for the reason that is its message."""


class OutputBounds:
    """Bounds the outputs' functionals of one round's gap."""

    def __init__(self, latest: RoundOverTime, found: Reckoning) -> None:
        self.system, self.gap, self.measured = latest.system, found.gap, found.measured
        self.values = OutputsOverTime(latest.error, found.measured.form, found.measured.instants)
        times = (
            self.system.span[:1]
            if self.system.is_autonomous
            else lobatto_rule(self.gap.knots, 3)[0].ravel()
        )
        self._slabs = list(SlabForm.batches(found.measured.form, np.array(times)))

    def shares(self, output: Output) -> tuple[Array, MeanValue | None]:
        """Return the shares of an output's half-width, with any formula that it is taken by."""
        outputs, places = OutputsAtInstants(self._slabs[0]), self.values.places(output)
        if not outputs.has_exact_place(output):
            raise NoIntervalError(INEXACT_PLACE)
        if isinstance(output, BoundaryFlux):
            return self._of_flux(outputs, output, places), None
        slopes = self._slopes(outputs.quantity(output))
        if isinstance(output, Integral):
            return self._over(places, self._of_integral(outputs, output, slopes), NO_TRACE), None
        assert isinstance(output, PointValue)
        if any(not slope.is_number for slope in slopes):
            raise NoIntervalError(NOT_AFFINE)
        factor = max(abs(float(slope)) for slope in slopes)
        with suppress(NoIntervalError):
            return factor * self._over(places, self._on_line(output.point), NO_POINT), None
        is_plain = len(places) == 1 and places[0] and outputs.quantity(output)[0] == SOLUTION
        if (
            not is_plain
            or (
                formula := MeanValue.about(
                    self.system, output.point, self.gap.knots[: places[0] + 1]
                )
            )
            is None
        ):
            raise NoIntervalError(NO_POINT)
        whole = self.gap.over(0, places[0], Constants(of_energy=1))
        return whole / (whole.sum() or 1) * (
            formula.weights @ self.gap.greatest_values[: places[0]]
        ), formula

    def _over(self, places: Indices, functional: Constants, reason: str) -> Array:
        if len(places) == 2:
            return self.gap.over(places[0], places[1], functional)
        if not places[0]:
            raise NoIntervalError("at the start its value is given, and needs no interval")
        if (shares := self.gap.at(places[0], functional)) is None:
            raise NoIntervalError(reason)
        return shares

    def _slopes(self, trees: Sequence[Any]) -> list[Any]:
        """Return the factor of u in a quantity on each material."""
        material = self.system.materials[0]
        slopes = [derivative(sympy.S(tree), SOLUTION) for tree in trees]
        if any(tree.has(*GRADIENT) for tree in trees) or any(
            each.has(self.system.time) or not material.is_given(each) for each in slopes
        ):
            raise NoIntervalError(NOT_AFFINE)
        return slopes

    def _of_integral(
        self, outputs: OutputsAtInstants, output: Integral, slopes: Sequence[Any]
    ) -> Constants:
        mesh = self.system.mesh
        factors = (part for tree in outputs.quantity(output) for part in given_parts(tree))
        cells = output.cells if len(output.cells) else mesh.facet_sides[0][output.facets]
        vertices = mesh.cells[cells] if len(output.cells) else mesh.facets[output.facets]
        data = (Datum(tree, vertices, cells) for tree in (output.weight.tree, *factors))
        if any(each.any() for each in hidden_data(self.system, self.gap.knots, data)):
            raise NoIntervalError(NARROW_WEIGHT)
        once = OutputsAtInstants(SlabForm(outputs.form.spatial, outputs.form.times[:1]))
        trees = [[output.weight.tree * each] for each in slopes]
        parts = (
            (part.block, part.weights * part.law.sample(trees)[..., 0])
            for part in once.integrands(output)
        )
        return self._functional(once.form, ((block, values[..., None]) for block, values in parts))

    def _of_flux(self, outputs: OutputsAtInstants, output: BoundaryFlux, places: Indices) -> Array:
        """The weak form gives it from a cutoff, and from what that stores at the two ends."""
        system = self.system
        cutoff = Polynomial(LagrangeSpace(self.system.mesh, 1), outputs.cutoff(output))
        if not system.is_linear:
            raise NoIntervalError(NONLINEAR_FLUX)
        if outputs.touches_other_flux(output):
            raise NoIntervalError(TOUCHING)
        if cutoff.coefficients.any() and len(places) == 1:
            raise NoIntervalError(FLUX_AT_INSTANT)

        def densities(slab: SlabForm, columns: slice) -> Iterator[tuple[Block, Array]]:
            for block, law in slab.terms:
                theta = cutoff.on(block)
                jets = np.dstack([theta.value, theta.gradient])
                if block.is_on_facets:
                    jets[
                        np.isin(system.mesh.cell_facets[block.cells, block.side], output.facets),
                        :,
                        0,
                    ] -= 1
                if tangent := law.tangent(np.zeros((*block.weights.shape, 1, 2 + system.mesh.dim))):
                    yield block, np.einsum("nqa,nqab->nqb", jets, tangent[0, 0])[..., columns]

        margin = 1 if system.is_autonomous else TIME_BOUND.between_samples
        each = [self._functional(slab, densities(slab, slice(-1))) for slab in self._slabs]
        shares = self._over(places, Constants(*(margin * np.max(each, axis=0))), NO_TRACE)
        stored = self._functional(self._slabs[0], densities(self._slabs[0], slice(-1, None)))
        return shares + sum(self.gap.at(place, stored) for place in places)  # type: ignore[misc]

    def _functional(self, slab: SlabForm, densities: Iterable[tuple[Block, Array]]) -> Constants:
        """Return the greatest constants of a functional, whose densities multiply the jet of z."""
        mesh = self.system.mesh
        capacities = self.measured.capacities
        diffusions = self.measured.diffusions
        inside = np.zeros((len(slab.times), len(mesh), 2))
        on_sides = np.zeros((len(slab.times), len(mesh)))
        ratios = flat_density_gains(mesh)[:, None] * mesh.facet_areas / mesh.volumes[:, None]
        for block, density in densities:
            squares = slab.by_instant(np.einsum("nq,nqc->nc", block.weights, density**2))
            cells = block.cells[: squares.shape[1]]
            if block.is_on_facets:
                on_sides[:, cells] += np.sqrt(squares[..., 0] * ratios[cells, block.side])
            else:
                inside[:, cells] += np.dstack([squares[..., 0], squares[..., 1:].sum(axis=-1)])

        def greatest(squares: Array) -> float:
            return float(squares.sum(axis=1).max() ** 0.5)

        # The trace inequality of `bounds/inequalities.py`, before Poincare's is put in.
        of_value = (1 + mesh.radial_power / mesh.dim) / capacities
        of_trace = 2 * mesh.diameters / mesh.dim / np.sqrt(capacities * diffusions)
        volumes, shares = mesh.stretch_bounds.least_volume, flat_diffusion_shares(mesh)
        return Constants(
            greatest(inside[..., 1] * shares / diffusions),
            greatest(inside[..., 0] * volumes / capacities) + greatest(on_sides**2 * of_value),
            greatest(on_sides**2 * of_trace),
        )

    def _on_line(self, point: Array) -> Constants:
        """Return Agmon's inequality, on the longer part of a cell that has the point."""
        mesh = self.system.mesh
        if mesh.dim == 1:
            cell = max(
                holding_cells(mesh, point, OUTPUTS.same_point), key=lambda each: mesh.volumes[each]
            )
            far = max(mesh.points[mesh.cells[cell]], key=lambda end: abs(end - point)[0])
            density = mesh.density(np.array([point, far])).min()
            capacity, diffusion = (
                density * each[cell]
                for each in (self.measured.capacities, self.measured.diffusions)
            )
            if density:
                return Constants(
                    0,
                    (capacity * abs(far - point)[0]) ** -0.5,
                    (4 / (capacity * diffusion)) ** 0.25,
                )
        raise NoIntervalError(NO_POINT)


def bound_outputs_over_time(certificate: CertificateOverTime) -> dict[str, OutputInterval]:
    """Return each output's interval, after any further rounds that its tolerance asks for.

    Those rounds would have to resolve every ripple of the function. An interval holds whatever
    function it starts from, so for a distant tolerance finite elements begin again by themselves.
    They do so too if the function may hide a small jump.
    """

    def excess(latest: RoundOverTime, found: Reckoning) -> Array:
        bounds, excesses = OutputBounds(latest, found), [np.zeros((2, len(found.gap.knots) - 1))]
        for output in (each for each in latest.system.outputs if each.tolerance):
            with suppress(NoIntervalError):
                excesses.append(
                    bounds.shares(output)[0] / (TIME_BOUND.output_share * (output.tolerance or 1))
                )
        return max(excesses, key=np.sum)

    assert certificate.rounds is not None
    own = certificate.rounds.latest
    rounds = certificate.rounds.without_function() if certificate.doubt else certificate.rounds
    latest = rounds.latest
    with suppress(OutOfTimeError), abandonable():
        if latest is own and excess(own, own.audited).sum() > TIME_BOUND.distant_tolerance:
            rounds = rounds.without_function()
        rounds.pursue(excess)
        latest = min(latest, rounds.latest, key=lambda each: excess(each, each.audited).sum())
    bounds, values = OutputBounds(latest, latest.audited), OutputsOverTime.of(own.error)
    return {
        output.name: values.with_own_value(
            _interval(latest, bounds, output), same, own.subject.field
        )
        for output, same in zip(latest.system.outputs, own.system.outputs, strict=True)
    }


def _interval(latest: RoundOverTime, bounds: OutputBounds, output: Output) -> OutputInterval:
    best, measured = latest.error.added_to(latest.subject.field), bounds.measured
    rough = replace(
        bounds.values, form=latest.rough.measured.form, instants=latest.rough.measured.instants
    )
    try:
        shares, formula = bounds.shares(output)
    except NoIntervalError as error:
        return OutputInterval(
            rough.value(output, best, is_close=True), reason=str(error), tolerance=output.tolerance
        )
    if formula is None:
        first, value = (each.value(output, best, is_close=True) for each in (rough, bounds.values))
    else:
        first, value = (formula.value(best, points) for points in TIME_BOUND.kernel_points)
    floor = TIME_BOUND.rounding * abs(value)
    half = float(shares.sum()) + AUDIT.safety_factor * abs(value - first) + floor
    spread = shares[0] @ measured.of_residuals + shares[1] @ measured.of_jumps
    cells = np.bincount(latest.error.ancestors, spread)
    return OutputInterval(
        value, value - half, value + half, None, None, output.tolerance, cells, floor
    )
