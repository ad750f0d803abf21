"""A family's bases as they grow, with the record of the members that they were made from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.errors import InputError
from vpinn_lightning.families.members import MemberTrainer
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.problem.family.parametric import MOVED_JUMP, ParametricProblem
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.equations import Equations
from vpinn_lightning.reduced_basis.evaluators import Evaluator, Evaluators
from vpinn_lightning.reduced_basis.finite_elements import SolvedMember, first_setting, refined_for
from vpinn_lightning.reduced_basis.setting import Setting
from vpinn_lightning.reduced_basis.snapshots import interpolated, relative_distance
from vpinn_lightning.tracking.run import end_run

FINITE_ELEMENTS = "finite elements"


@dataclass
class Record:
    """What a build has done so far, in the types of JSON. A resumed one goes on from this."""

    trainings: list[dict[str, Any]] = field(default_factory=list)
    certified: list[dict[str, Any]] = field(default_factory=list)
    """The members that finite elements solved for the certificate. Each has the `equations` that
    it joined, and as its `floor` the relative bound that the mesh allows it."""
    history: list[dict[str, float]] = field(default_factory=list)
    """The worst relative bound that was found with each size of the basis."""
    fresh_samples: int = 0
    seconds: float = 0.0

    def plain(self) -> dict[str, Any]:
        """Return it as a dict."""
        return asdict(self)


class GrowingBases:
    """Adds members to the bases of a family, and refines its mesh where they need that."""

    def __init__(
        self, bases: Bases, record: Record, trainer: MemberTrainer, tolerance: float
    ) -> None:
        self.bases, self.record, self.trainer, self.tolerance = bases, record, trainer, tolerance
        self._evaluators = Evaluators(bases.norm)
        self._evaluator: Evaluator | None = None
        self._parametric = bases.setting.parametric
        self.is_mesh_the_limit = False
        """Whether some member needed a finer mesh than a budget allowed."""

    @property
    def evaluator(self) -> Evaluator:
        """The evaluator of the present bases."""
        if self._evaluator is None or self._evaluator.bases is not self.bases:
            self._evaluator = self._evaluators(self.bases)
        return self._evaluator

    def solve(self, member: Array) -> SolvedMember:
        """Return a member's finite-element solution, after refining the mesh if it needs that."""
        setting = self.bases.setting
        with about(self._parametric, member):
            solved = refined_for(setting, member, self.tolerance, FAMILY.mesh_slack)
        self.is_mesh_the_limit |= solved.shortfall(self.tolerance).excess > FAMILY.mesh_slack
        if solved.equations.setting is not setting:
            self._move_to(solved.equations.setting)
        return solved

    def certify(self, member: Array, solved: SolvedMember, remainders: Array | None = None) -> None:
        """Add a member's solutions to the certificate, if `remainders` show that it lacks them.

        Those are the bounds of the equations' residuals, as the bases gave them.
        """
        is_lacking = np.ones(len(self.bases.certificate), dtype=bool)
        if remainders is not None and len(is_lacking):
            is_lacking = remainders > FAMILY.mesh_floor * solved.remainders
            wanted = FAMILY.adjoint_aim * self.tolerance**0.5 * np.array(solved.norms[1:])
            has_tolerance = [
                bool(adjoint.output.tolerance) for adjoint in solved.equations.adjoints
            ]
            is_lacking[1:] &= (remainders[1:] > wanted) | np.array(has_tolerance, dtype=bool)
        entry = {"member": member.tolist(), "equations": np.flatnonzero(is_lacking).tolist()}
        self.record.certified.append(entry)
        self._add_to_certificate(entry, solved)

    def _add_to_certificate(self, entry: dict[str, Any], solved: SolvedMember) -> None:
        entry["floor"] = float(solved.remainders[0] / (solved.norms[0] or np.inf))
        for number in entry["equations"]:
            function, flux = solved.functions[number], solved.majorants[number].flux
            self.bases = self.bases.with_certificate(number, function, flux)

    def add_training(self, entry: dict[str, Any], solved: SolvedMember) -> None:
        """Add a trained solution to the basis, or its correction if it is too far off to serve."""
        if solved.equations.setting is not self.bases.setting:
            solved = SolvedMember.of(self.bases.setting, self.member_of(entry))
        function = interpolated(self.trainer.solution(entry["number"]), solved.equations)
        entry["distance"] = min(relative_distance(function, solved), 1.0)
        correction = self._parametric.config.model.correction
        is_far = not entry["distance"] <= FAMILY.usable_training * self.tolerance
        if correction or (is_far and correction is None):
            entry["by"], function = FINITE_ELEMENTS, solved.functions[0]
            if entry["run_id"] is not None:
                end_run(entry["run_id"], "FINISHED", {"vpinn.solved_by": FINITE_ELEMENTS})
        if np.isfinite(function).all():
            self.bases = self.bases.with_trained(self.member_of(entry), function)
        self.record.trainings.append(entry)

    def member_of(self, training: dict[str, Any]) -> Array:
        """Return the member that a training was for."""
        return self._parametric.ranges.members(training["member"])[0]

    def _move_to(self, setting: Setting) -> None:
        """Make all the bases again on a finer mesh. Nothing is trained again."""
        self.bases = Bases.empty(setting)
        self._evaluators, corrections = Evaluators(self.bases.norm), {}
        for entry in self.record.certified:
            solved = SolvedMember.of(setting, np.array(entry["member"]))
            corrections[tuple(entry["member"])] = solved.functions[0]
            self._add_to_certificate(entry, solved)
        for entry in self.record.trainings:
            member = self.member_of(entry)
            if entry["by"] == FINITE_ELEMENTS:
                function = corrections[tuple(member)]
            else:
                solution = self.trainer.solution(entry["number"])
                function = interpolated(solution, Equations(setting, member))
            self.bases = self.bases.with_trained(member, function)


def designed_setting(
    parametric: ParametricProblem, tolerance: float, pilots: Sequence[Array]
) -> Setting:
    """Return a family's setting on a mesh that is fine enough for some members, as time allows."""
    setting = first_setting(parametric, tolerance)
    for member in pilots:
        with about(parametric, member):
            setting = refined_for(setting, member, tolerance).equations.setting
        if is_time_up():
            break
    return setting


@contextmanager
def about(parametric: ParametricProblem, member: Array) -> Iterator[None]:
    """Turn a member's refusal in the block into that of its family."""
    try:
        yield
    except InputError as error:
        raise no_bound(parametric, member, str(error)) from None


def no_bound(parametric: ParametricProblem, member: Array, reason: str) -> InputError:
    """Return the refusal of a family that has a member with no bound."""
    if reason.rstrip(".") == MOVED_JUMP.rstrip("."):
        return InputError(MOVED_JUMP)
    return InputError(
        f"A family is built by its bounds, but the member {parametric.ranges.describe(member)} has "
        f"none: {reason.rstrip('.')}. Narrow the ranges, or use `vpinn solve` for each member."
    )
