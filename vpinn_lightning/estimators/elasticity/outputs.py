"""Guaranteed intervals for the outputs of a plane body.

Let an output be affine, with the linear part Q, and let z solve  a(w, z) = Q(w)  for all test
functions w. For any v with the right supports, and any finite-element z_h,

    |output(u) - output(v) - R(z_h)|  <=  |||u - v||| |||z - z_h|||,

where R is the residual of v. Both norms have their bounds from one round.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME
from vpinn_lightning.estimators.elasticity.equilibration import BodyRule, Loads
from vpinn_lightning.estimators.elasticity.rounds import BodyRound, BodyRounds, Settled
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.shortfall import Shortfall, Target
from vpinn_lightning.estimators.systems.outputs import INEXACT_PLACE, Integrand, SystemOutputs
from vpinn_lightning.expressions.functions import derivative
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Sum
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, MixedSpace
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.problem.outputs import BoundaryFlux, Output, PointValue
from vpinn_lightning.problem.systems.law import jet_symbols
from vpinn_lightning.problem.systems.system import System

AT_A_POINT = "the energy of a plane body bounds nothing at a point"
NOT_BOUNDED = (
    "the energy bounds only what is linear in the strain or the displacement of cells, or in the "
    "displacement of the boundary"
)
TOUCHES_SUPPORT = (
    "its part touches another that holds the same component, and the energy cannot tell their "
    "reactions apart"
)


def bound_outputs(
    function: Field, error: ErrorField, doubt: float = 0.0
) -> dict[str, OutputInterval]:
    """Return a body's outputs, from a function and the error field of its certificate.

    The mesh is refined until their tolerances are met. `doubt` bounds what the function may hide
    from quadrature, in the energy norm.
    """
    system = error.problem
    assert isinstance(system, System)
    own = OnFinerMesh(function, error.ancestors)
    whole = own if error.lift is None else Sum((own, OnFinerMesh(error.lift, error.ancestors)))
    outputs, phi = SystemOutputs.for_error(error), error.phi
    change = phi if error.lift is None else Sum((phi, OnFinerMesh(error.lift, error.ancestors)))
    reasons = {each.name: _why_unbounded(outputs, each) for each in system.outputs}
    found = {
        each.name: outputs.estimated(each, own, change, reasons[each.name] or OUT_OF_TIME)
        for each in system.outputs
    }
    if all(reasons.values()):
        return found

    with suppress(OutOfTimeError), abandonable():
        rounds = BodyRounds(system, phi.space.degree)
        for latest in rounds:
            lifted = OnFinerMesh(whole, rounds.refiner.ancestors)
            residuals, _, size = latest.residuals(lifted)
            primal, wanted = latest.settled(residuals, size), []
            for output in (each for each in latest.system.outputs if not reasons[each.name]):
                interval = _interval(latest, output, Sum((lifted, primal.phi)), primal, doubt)
                assert interval.cells is not None
                if interval.half_width > found[output.name].half_width:
                    continue
                if interval.excess > 1 and interval.floor < (output.tolerance or 0):
                    wanted.append(Target(interval.excess, interval.cells))
                cells = np.bincount(error.ancestors[rounds.refiner.ancestors], interval.cells)
                found[output.name] = replace(
                    interval, own_value=found[output.name].own_value, cells=cells
                )
            if wanted:
                rounds.refine(Shortfall(wanted).indicators)
    return found


def _interval(
    latest: BodyRound, output: Output, function: Field, primal: Settled, doubt: float
) -> OutputInterval:
    """Return an output's interval, from a function that has the primal's phi in it."""
    evaluators = [SystemOutputs(rule.form) for rule in latest.rules]
    dual = latest.settled([_linear_part(latest, rule, output) for rule in latest.rules])
    rough, value = (
        evaluator.best_value(output, function)
        + rule.tested(latest.space, left) @ dual.phi.coefficients
        for evaluator, rule, left in zip(evaluators, latest.rules, primal.left, strict=True)
    )
    adjoint_norm = max(dual.gain, 0) ** 0.5 + dual.gap
    if isinstance(output, BoundaryFlux):  # Its terms are as large as the cutoff's own energy.
        adjoint_norm += (
            latest.rules[0].energies(_linear_part(latest, latest.rules[0], output)).sum() ** 0.5
        )
    floor = (primal.rounding + doubt) * adjoint_norm + latest.rounding * abs(value)
    radius = float(primal.gap * dual.gap + AUDIT.safety_factor * abs(value - rough) + floor)
    cells = sum(each.gaps**2 / (each.gap**2 or 1) for each in (primal, dual))
    value = float(value)
    known: dict[str, Any] = {"tolerance": output.tolerance, "cells": cells, "floor": float(floor)}
    return OutputInterval(value, value - radius, value + radius, **known)


def _linear_part(latest: BodyRound, rule: BodyRule, output: Output) -> Loads:
    """Return the linear part of an output on a rule. A reaction's is a(its cutoff, .)."""
    outputs = SystemOutputs(rule.form)
    if isinstance(output, BoundaryFlux):
        space = MixedSpace(latest.system, 1)
        cutoff = np.zeros(space.size)
        space.split(cutoff)[outputs.unknown_of(output)][:] = outputs.cutoff(output)
        return rule.stresses(MixedPolynomial(space, cutoff))

    def density(part: Integrand) -> tuple[Block, Array]:
        slopes = part.law.sample([_slopes(tree) for tree in part.trees])
        return part.block, (np.asarray(part.weights)[..., None] * slopes).reshape(
            *slopes.shape[:2], 2, 3
        )

    return rule.gathered(map(density, outputs.integrands(output)))


def _slopes(tree: Any) -> list[Any]:
    return [derivative(sympy.S(tree), symbol) for jet in jet_symbols(2, 2) for symbol in jet]


def _why_unbounded(outputs: SystemOutputs, output: Output) -> str | None:
    """Return why an output can have no interval, or None if it can."""
    mesh = outputs.system.mesh
    if isinstance(output, PointValue):
        return AT_A_POINT
    if not outputs.has_exact_place(output):
        return INEXACT_PLACE
    if isinstance(output, BoundaryFlux):
        return TOUCHES_SUPPORT if outputs.touches_other_flux(output) else None
    state = [symbol for jet in jet_symbols(2, 2) for symbol in jet]
    for part in outputs.integrands(output):
        for slopes in map(_slopes, part.trees):
            _, xx, xy, _, yx, yy = slopes
            is_on_facets = part.block.is_on_facets
            if (
                xy != yx
                or any(each.has(*state) for each in slopes)
                or (is_on_facets and any(each != 0 for each in (xx, xy, yy)))
            ):
                return NOT_BOUNDED
    return None if np.isin(output.facets, mesh.boundary).all() else NOT_BOUNDED
