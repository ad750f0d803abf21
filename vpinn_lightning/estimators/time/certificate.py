"""The guaranteed bounds of an error over time, in the norm of `norm.py`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import OutOfTimeError, abandonable
from vpinn_lightning.errors import UnsolvedError, as_clause
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.bounds.certification import OUT_OF_TIME
from vpinn_lightning.estimators.bounds.regularity import DISCONTINUOUS, Gaps, network_gaps
from vpinn_lightning.estimators.elasticity.certificate import HIDDEN_DATA
from vpinn_lightning.estimators.time.rounds import (
    Reckoning,
    RoundOverTime,
    RoundsOverTime,
    SubjectOverTime,
)
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.time.forms import time_rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.model import ModelField
from vpinn_lightning.models.time.solution import EvolutionSolution
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.policies.time import TIME_BOUND, TIME_STEPS
from vpinn_lightning.problem.time.evolution import Evolution

TOO_ROUGH = "the function is too rough for quadrature, on any mesh and steps that could be afforded"
OVERFLOW = "the source lets errors grow by a factor that is too large to compute with"


@dataclass(frozen=True)
class CertificateOverTime(Certificate):
    """A certificate whose `upper` holds at every time, and whose `lower` holds at the end.

    Attributes:
        times: The ends of some steps, of which the last is the end of the span.
        uppers: For each of them, a bound that holds up to that time.
    """

    times: Array = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    uppers: Array = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    rounds: RoundsOverTime | None = field(default=None, repr=False, compare=False)

    def widened(self, margin: float) -> Self:
        return replace(super().widened(margin), uppers=self.uppers + margin)


def certify_over_time(
    system: Evolution, subject: SubjectOverTime, degree: int, knots: Array
) -> Certificate:
    """Certify a function, with polynomials of a degree and with rounds that begin on some steps."""
    mesh = system.mesh
    if system.failed_assumptions:
        return Certificate.declined(mesh, "; ".join(system.failed_assumptions))
    try:
        with abandonable():
            rounds = RoundsOverTime(system, subject, degree, knots)
            if rounds.hides_data:
                return Certificate.declined(mesh, HIDDEN_DATA)
            rounds.pursue(_looseness)
            latest, found = rounds.latest, rounds.latest.audited
    except OutOfTimeError:
        return Certificate.declined(mesh, OUT_OF_TIME)
    except UnsolvedError as error:
        return Certificate.declined(mesh, as_clause(error))

    uppers, measured = np.maximum.accumulate(found.uppers), found.measured
    upper = float(uppers[-1])
    if not np.isfinite(upper):
        return Certificate.declined(mesh, OVERFLOW)
    if upper > TIME_BOUND.greatest_doubt * latest.rough.uppers.max():
        return Certificate.declined(mesh, TOO_ROUGH)
    gap = found.gap.of_energy(len(uppers))
    of_gap = gap.sum() * (gap[0] @ measured.of_residuals + gap[1] @ measured.of_jumps)
    cells = gather_indicators(np.sqrt(measured.known.cells[:, 0] + of_gap), latest.error.ancestors)
    cells *= upper / (np.linalg.norm(cells) or 1)
    size = max(measured.size**0.5, TIME_BOUND.least_gradient * measured.change)
    relative = upper / size if size else (np.inf if upper else 0.0)
    over_time: dict[str, Any] = {"times": found.gap.knots[1:], "uppers": uppers, "rounds": rounds}
    return CertificateOverTime(
        upper,
        found.lower,
        relative,
        cells,
        error_field=replace(latest.error, sizes=measured.known.at_knots[:, 0]),
        **over_time,
    )


def allowing_for_gaps(
    certificate: CertificateOverTime, mesh: Mesh, gaps: Iterable[Gaps], rounding: float = 0.0
) -> Certificate:
    """Return the bounds with a margin for the greatest gaps at some instants, or decline them.

    The gaps and the `rounding` are those of a steady function with a unit diffusion.
    """
    assert certificate.rounds is not None
    system, measured = certificate.rounds.latest.system, certificate.rounds.latest.audited.measured
    scale = np.sqrt(
        system.duration * measured.diffusions.max()
        + measured.capacities.max() * system.mesh.extent**2
    )
    greatest = Gaps(*np.max(list(gaps), axis=0).tolist()).scaled(float(scale))
    noise = AUDIT.regularity_noise * (measured.size**0.5 + measured.level)
    if not greatest.show_continuity(certificate.upper, noise):
        return Certificate.declined(mesh, DISCONTINUOUS)
    widened = certificate.widened(float(greatest.of_values + scale * rounding))
    return replace(widened, doubt=greatest.of_values if greatest.of_values > noise else 0.0)


def allowing_for_networks(certificate: Certificate, solution: EvolutionSolution) -> Certificate:
    """Return the bounds of a solution on its own mesh, with the gaps of a user's networks."""
    if not (isinstance(certificate, CertificateOverTime) and solution.has_user_network):
        return certificate
    assert certificate.error_field is not None
    laplace = certificate.error_field.problem.components[0]
    ancestors = certificate.error_field.ancestors
    gaps = (
        network_gaps(
            laplace,
            cast(ModelField, window.parts[0].core),
            solution.field.parents(window)[ancestors],
            float(time),
        )
        for window in solution.windows
        for time in time_rule(window.knots[[0, -1]], TIME_STEPS.snapshots)[0]
    )
    return allowing_for_gaps(certificate, solution.mesh, gaps)


def _looseness(_: RoundOverTime, found: Reckoning) -> Array:
    """Return the shares of the gap, in units of what a tight bound allows it."""
    measured = found.measured
    rounding = TIME_BOUND.rounding * (measured.size**0.5 + measured.level)
    with np.errstate(over="ignore"):
        rounding *= np.exp(found.gap.steps.growth.sum())
    allowed = max(
        TIME_BOUND.tightness * measured.known.at_knots.max(), AUDIT.safety_factor * rounding
    )
    return np.asarray(found.gap.of_energy(len(found.gap.knots) - 1) / (allowed or 1))
