"""The greedy choice of members (Veroy, Prud'homme, Rovas and Patera, 2003).

Each step looks for the members of a sample that are furthest from what is asked. Their bound has
two parts: the member's distance from the certificate's own solution, and the remainder of that. If
the first is to blame, the member is trained. If the second is, finite elements solve it for the
certificate. Once the sample meets the tolerance, the same loop tightens the bounds that are loose.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.families.bases import FINITE_ELEMENTS, GrowingBases, about, no_bound
from vpinn_lightning.families.members import MemberOrder
from vpinn_lightning.families.workers import Trainers
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.reduced_basis.answers import UNRESOLVED, Answers
from vpinn_lightning.reduced_basis.evaluators import Evaluator
from vpinn_lightning.reduced_basis.separated import Separated
from vpinn_lightning.reduced_basis.unreduced import Unreduced


def sample_size(evaluator: Evaluator) -> int:
    """Return how many members a sample can afford."""
    if isinstance(evaluator, Separated):
        return FAMILY.separated_sample
    return FAMILY.unreduced_sample if isinstance(evaluator, Unreduced) else FAMILY.assembled_sample


def output_excess(evaluator: Evaluator, answers: Answers) -> Array:
    """Return each member's greatest half-width, as a multiple of that output's tolerance."""
    outputs = evaluator.bases.setting.reference.outputs
    tolerances = np.array([output.tolerance or np.inf for output in outputs])
    widths = np.where(np.isfinite(tolerances), answers.half_widths, 0)
    return np.max(widths / tolerances, axis=1, initial=0)


@dataclass(frozen=True)
class Offenders:
    """Members of the sample that miss an aim, the worst first."""

    rows: Indices
    needs_training: Mask
    remainders: Array


class Greedy:
    """Grows a family's bases. `after_step` is called whenever they have changed."""

    def __init__(
        self,
        growing: GrowingBases,
        trainers: Trainers,
        training_seconds: float,
        after_step: Callable[[], None],
    ) -> None:
        self.growing, self.record, self.trainers = growing, growing.record, trainers
        self._training_seconds, self._after_step = training_seconds, after_step
        self._parametric = growing.bases.setting.parametric
        self.ranges = self._parametric.ranges
        self.sample = np.empty((0, len(self.ranges)))
        self._excess = np.empty(0)
        """The latest excess of each member over its aims. One that met them is not asked again."""
        self._is_given_up = np.empty(0, dtype=bool)
        self._may_miss = np.empty(0, dtype=bool)
        """Which members were not seen to meet the tolerances, which lie above the aims."""

    def begin(self, seed: int) -> None:
        """Train the reference member if nothing has been trained, and draw the sample."""
        if not self.record.trainings:
            self._train(self._parametric.reference_member[None], [None])
            self._after_step()
        size = sample_size(self.growing.evaluator)
        corners = self.ranges.corners(int(FAMILY.corner_share * size), seed)
        others = self.ranges.random(size - len(corners), [seed, 0], FAMILY.overshoot)
        self.add_to_sample(np.random.default_rng(seed).permutation(np.vstack([corners, others])))

    def add_to_sample(self, members: Array) -> None:
        """Let some members join the sample. Draws at the end of a range may be the same."""
        members = members[np.sort(np.unique(members, axis=0, return_index=True)[1])]
        self.sample = np.vstack([self.sample, members])
        self._may_miss = np.append(self._may_miss, np.ones(len(members), dtype=bool))
        self._excess = np.append(self._excess, np.full(len(members), np.inf))
        self._is_given_up = np.append(self._is_given_up, np.zeros(len(members), dtype=bool))

    def run(self) -> str:
        """Go on until the sample meets the tolerance with tight bounds, and return why it ended."""
        reason = self._loop(tightens=False)
        if self.growing.bases.norm and not is_time_up():
            self._excess[~self._is_given_up] = np.inf
            latest = self._loop(tightens=True, may_train=reason == "tolerance")
            reason = latest if reason == "tolerance" and latest != "max_seconds" else reason
        if not self._may_miss.any():
            return "tolerance"
        if reason == "tolerance":
            reason = "stalled"
        return "max_cells" if reason == "stalled" and self.growing.is_mesh_the_limit else reason

    def _loop(self, *, tightens: bool, may_train: bool = True) -> str:
        failures = 0
        while offenders := self._offenders(tightens=tightens, may_train=may_train):
            if is_time_up():
                break
            row, member = offenders.rows[0], self.sample[offenders.rows[0]]
            can_certify = not (self._is_certified(member) or self._is_certificate_full)
            if can_certify and not offenders.needs_training[0]:
                self._certify(offenders)
            elif may_train and not self._is_trained(member):
                if len(self.record.trainings) >= FAMILY.most_trainings:
                    return "max_trainings"
                chosen = self._far_apart(offenders, offenders.needs_training, len(self.trainers))
                self._train(self.sample[offenders.rows[chosen]], list(offenders.remainders[chosen]))
            else:
                self._is_given_up[row], self._excess[row] = True, 0
                if (failures := failures + 1) >= FAMILY.patience:
                    return "stalled"
                continue
            self._after_step()
        return "max_seconds" if (self._excess > 1).any() else "tolerance"

    def _offenders(self, *, tightens: bool, may_train: bool) -> Offenders | None:
        """Evaluate the members that were worst, until some of them miss an aim or none is left."""
        evaluator, tolerance = self.growing.evaluator, self.growing.tolerance
        waiting = np.argsort(-self._excess, kind="stable")[: (self._excess > 1).sum()]
        looks = 1 if isinstance(evaluator, Separated) else FAMILY.looks_per_pass
        count = -(-len(self.sample) // looks)
        for rows in (waiting[start : start + count] for start in range(0, len(waiting), count)):
            answers = self._answers(evaluator, self.sample[rows])
            shares = np.array([answers.relative / tolerance, output_excess(evaluator, answers)])
            self._may_miss[rows] = ~(shares <= 1).all(axis=0)
            of_energy, of_outputs = np.where(may_train, shares / FAMILY.aim, 0)
            looseness = self._looseness(self.sample[rows], answers) if tightens else 0 * rows
            self._excess[rows] = excess = np.fmax(np.fmax(of_energy, of_outputs), looseness)
            if not tightens:
                self._note(float(answers.relative.max()))
            if (excess > 1).any():
                order = np.argsort(-excess, kind="stable")[: (excess > 1).sum()]
                is_distant = answers.upper <= FAMILY.certificate_blame * answers.distance
                needs_training = (is_distant & (of_energy == excess)) | (
                    not self.growing.bases.norm
                )
                return Offenders(rows[order], needs_training[order], answers.remainders[order])
            if is_time_up():
                break
        return None

    def _answers(self, evaluator: Evaluator, members: Array) -> Answers:
        """Return the answers, or refuse the family if a member could never have a bound."""
        answers = evaluator(members)
        for row in answers.reasons.nonzero()[0][:1]:
            if answers.reasons[row] != UNRESOLVED and not isinstance(evaluator, Unreduced):
                raise no_bound(self._parametric, members[row], answers.reasons[row])
        return answers

    def _looseness(self, members: Array, answers: Answers) -> Array:
        """Return by how much each bound is too loose, if a richer certificate would mend it."""
        certified = np.array([entry["member"] for entry in self.record.certified])
        distances = cdist(self.ranges.to_unit(members), self.ranges.to_unit(certified))
        floors = np.array([entry["floor"] for entry in self.record.certified])[distances.argmin(1)]
        with np.errstate(all="ignore"):
            remainders = answers.remainders[:, 0] * answers.relative / answers.upper
            above_floor = remainders / (FAMILY.mesh_floor * floors + FAMILY.negligible_remainder)
            looseness = np.minimum(
                answers.upper / (FAMILY.loosest_ratio * answers.distance), above_floor
            )
        is_open = (distances.min(axis=1) > 0) & (not self._is_certificate_full)
        return np.where(is_open & np.isfinite(looseness), looseness, 0)

    def _note(self, worst: float) -> None:
        """Keep the worst bound of the latest look with this size of the basis."""
        size, history = len(self.growing.bases.trained), self.record.history
        if history and history[-1]["basis"] == size:
            history.pop()
        history.append({"basis": size, "bound": min(worst, np.finfo(float).max)})

    def _far_apart(self, offenders: Offenders, is_eligible: Mask, count: int) -> Indices:
        """Return the place of the worst offender, and those of bad ones that are far from it."""
        places = np.union1d(0, np.flatnonzero(is_eligible)[: FAMILY.offenders_per_choice * count])
        unit, chosen = self.ranges.to_unit(self.sample[offenders.rows[places]]), [0]
        while len(chosen) < count and (gaps := cdist(unit, unit[chosen]).min(axis=1)).any():
            chosen.append(int(gaps.argmax()))
        return places[chosen]

    def _certify(self, offenders: Offenders) -> None:
        count = 1 + int(FAMILY.enrichment_growth * len(self.record.certified))
        for place in self._far_apart(offenders, ~offenders.needs_training, count):
            member = self.sample[offenders.rows[place]]
            if not self._is_certified(member):
                self.growing.certify(
                    member, self.growing.solve(member), offenders.remainders[place]
                )
            if is_time_up():
                break

    def _train(self, members: Array, remainders: list[Array | None]) -> None:
        """Train some members at once, while finite elements solve them for the certificate."""
        growing, first = self.growing, len(self.record.trainings)
        pairs = [
            pair for pair in zip(members, remainders, strict=True) if not self._is_trained(pair[0])
        ]
        orders = [self._order(first + n, member) for n, (member, _) in enumerate(pairs)]
        for training, (member, solved_member) in zip(
            self.trainers.start(orders), pairs, strict=True
        ):
            solved = growing.solve(member)
            with about(self._parametric, member):
                entry = training()
            if not self._is_certified(member):
                growing.certify(member, solved, solved_member)
            growing.add_training(entry, solved)

    def _order(self, number: int, member: Array) -> MemberOrder:
        """Return the order for a member, which starts from the nearest that has been trained."""
        trainings, start = self.record.trainings, None
        if trainings:
            earlier = self.ranges.to_unit(
                np.array([self.growing.member_of(training) for training in trainings])
            )
            nearest = cdist(self.ranges.to_unit(member[None]), earlier).argmin()
            start = trainings[nearest]["number"]
        latest = trainings[-FAMILY.corrections_in_a_row :]
        is_brief = (
            sum(training["by"] == FINITE_ELEMENTS for training in latest)
            == FAMILY.corrections_in_a_row
        )
        aim = FAMILY.training_aim * self.growing.tolerance
        return MemberOrder(number, member.tolist(), start, aim, self._training_seconds, is_brief)

    def _is_trained(self, member: Array) -> bool:
        values = self.ranges.by_name(member)
        return any(training["member"] == values for training in self.record.trainings)

    def _is_certified(self, member: Array) -> bool:
        return any(certified["member"] == member.tolist() for certified in self.record.certified)

    @property
    def _is_certificate_full(self) -> bool:
        return len(self.record.certified) >= FAMILY.most_certificate_members
