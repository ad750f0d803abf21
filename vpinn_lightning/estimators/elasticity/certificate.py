"""The guaranteed bounds of a displacement's error, in the energy norm of a plane body."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME
from vpinn_lightning.estimators.bounds.regularity import DISCONTINUOUS, Gaps, network_gaps
from vpinn_lightning.estimators.bounds.subgrid_features import hidden_lift
from vpinn_lightning.estimators.elasticity.equilibration import BodyRule
from vpinn_lightning.estimators.elasticity.rounds import BodyRound, BodyRounds
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Sum
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.model import ModelField
from vpinn_lightning.models.systems.solution import SystemSolution
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.policies.systems import ELASTICITY
from vpinn_lightning.problem.systems.system import System

HIDDEN_DATA = "the data have a feature that is too narrow for any mesh that could be afforded"
BENT_CELL = "a curved cell is so bent that it has no Korn constant"


def certify_body(
    system: System, function: Field, lift: Field | None = None, *, discard_above: float = np.inf
) -> Certificate:
    """Certify a continuous displacement. If it misses its supports, function + lift must meet them.

    Bounds whose relative error is known to be above `discard_above` are not tightened.
    """
    mesh = system.mesh
    if system.failed_assumptions:
        return Certificate.declined(mesh, "; ".join(system.failed_assumptions))
    certificate = Certificate.declined(mesh, BENT_CELL)
    try:
        with abandonable():
            rounds, in_lift = BodyRounds(system), _hidden_in_lift(system)
            for latest in rounds:
                ancestors = rounds.refiner.ancestors
                found, gaps = _of_round(latest, ancestors, function, lift)
                if not found.upper < certificate.upper:  # Only rounding can have raised it.
                    break
                certificate = found
                if (
                    gaps is None
                    or certificate.lower * certificate.relative > discard_above * certificate.upper
                ):
                    break
                rounds.refine(gaps)
    except OutOfTimeError:
        if certificate.reason:
            return Certificate.declined(mesh, OUT_OF_TIME)
    if rounds.hidden > max(
        ELASTICITY.hidden_share * min(certificate.relative, 1), ELASTICITY.rounding
    ):
        return Certificate.declined(mesh, HIDDEN_DATA)
    return certificate.doubted(in_lift)


def allowing_for_gaps(
    certificate: Certificate, mesh: Mesh, gaps: Iterable[Gaps], rounding: float = 0.0
) -> Certificate:
    """Return the bounds with a margin for the gaps of each component, or else decline them.

    The gaps and the `rounding` are those of a unit diffusion, which the stiffest mode multiplies.
    """
    assert certificate.error_field is not None
    body = cast(System, certificate.error_field.problem)
    stiffest = float(np.sqrt(2 / BodyRule(SystemForm(body, 2)).compliances.min()))
    gaps = [each.scaled(stiffest) for each in gaps]
    if not all(each.show_continuity(certificate.upper, certificate.noise) for each in gaps):
        return Certificate.declined(mesh, DISCONTINUOUS)
    return certificate.doubted(sum(each.of_values for each in gaps) + stiffest * rounding)


def allowing_for_network(certificate: Certificate, solution: SystemSolution) -> Certificate:
    """Return the bounds of a solution on its own mesh, with the gaps of a user's network."""
    if (error := certificate.error_field) is None or not solution.has_user_network:
        return certificate
    gaps = (
        network_gaps(component, cast(ModelField, part.core), error.ancestors)
        for component, part in zip(error.problem.components, solution.parts, strict=True)
    )
    return allowing_for_gaps(certificate, solution.mesh, gaps)


def _of_round(
    latest: BodyRound, ancestors: Indices, function: Field, lift: Field | None
) -> tuple[Certificate, Array | None]:
    """Return a round's certificate, and the gaps by which to refine unless it is tight."""
    rule, whole = latest.rules[-1], function if lift is None else Sum((function, lift))
    residuals, norm, size = latest.residuals(OnFinerMesh(whole, ancestors))
    if not np.isfinite(size):
        raise InputError("The function or its gradient is not finite somewhere on the mesh.")
    found = latest.settled(residuals, size)
    if lift is None:
        energies = rule.energies(rule.stresses(found.phi))
        lower = max(found.gain - found.gain_doubt, 0) ** 0.5
        upper = max(found.gain + found.gain_doubt + found.gap**2, 0) ** 0.5
    else:  # The error is lift + phi, but for what the gap bounds.
        both = Sum((OnFinerMesh(lift, ancestors), found.phi))
        rough, energies = (each.energies(each.stresses(both)) for each in latest.rules)
        known, doubt = energies.sum() ** 0.5, abs(energies.sum() ** 0.5 - rough.sum() ** 0.5)
        margin = found.gap + AUDIT.safety_factor * doubt
        lower, upper = max(known - margin, 0), known + margin
        norm = rule.energies(rule.stresses(OnFinerMesh(function, ancestors))).sum() ** 0.5

    cells = gather_indicators(np.sqrt(energies + found.gaps**2), ancestors)
    cells *= upper / (np.linalg.norm(cells) or 1)
    error = ErrorField(latest.system, ancestors, found.phi, lift)  # type: ignore[arg-type]
    relative = upper / norm if norm else (np.inf if upper else 0.0)
    is_tight = upper <= ELASTICITY.tightness * lower or found.gap <= 2 * found.rounding
    certificate = Certificate(float(upper), float(lower), float(relative), cells, error_field=error)
    return certificate, None if is_tight else found.gaps


def _hidden_in_lift(system: System) -> float:
    """Return the energy norm that narrow features of the supports' data can hide in a lift."""
    slopes = np.linalg.norm([hidden_lift(component) for component in system.components], axis=0)
    if not slopes.any():
        return 0.0
    compliances = BodyRule(SystemForm(system, AUDIT.foreign_form_precision)).compliances
    return float(np.linalg.norm(slopes * np.sqrt(2 / compliances.min(axis=(1, 2)))))
