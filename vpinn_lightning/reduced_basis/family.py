"""A built family, as its user meets it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.expressions.names import spelled
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.reduced_basis.answers import Answers
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.evaluators import Evaluator
from vpinn_lightning.reduced_basis.lifting import KnownPart
from vpinn_lightning.reduced_basis.setting import Setting

BOUND_COLUMNS = ("bound_upper", "bound_relative")
OUTPUT_SUFFIXES = ("", "_lower", "_upper")


class Member(Solution):
    """One member of a family. Its function is put together only when it is first evaluated."""

    def __init__(
        self, setting: Setting, make: Callable[[], KnownPart], result: dict[str, Any]
    ) -> None:
        super().__init__(setting.known_parts.constraints, setting.parametric.config.model)
        self._setting, self._make, self.result = setting, make, result

    @cached_property
    def _function(self) -> KnownPart:
        return self._make()

    @property
    def field(self) -> Field:
        """The function as a field, for points whose cells are known."""
        return self._function

    def _values(self, points: Tensor, cells: Tensor) -> Tensor:
        return self._function.in_torch(points, cells)

    @property
    def _known(self) -> KnownSingularities:
        return self._function.singularities

    @cached_property
    def _locator(self) -> Locator:
        return self._setting.locator


class Family:
    """The solutions of a problem for all values of its parameters, each with its own bound.

    `family` and `load` give one. Call it with a value for each parameter to get that member.

    Args:
        evaluator: What finds the members and their bounds, from the reduced bases.
        result: The contents of family.json.
        folder: The folder that holds that file.

    Example:
        >>> import vpinn_lightning as vp
        >>> parameters = {"k": {"range": [1, 4]}}
        >>> problem = {"mesh": {"shape": "interval"}, "diffusion": "k", "source": 2}
        >>> config = {"problem": problem | {"parameters": parameters}}  # solved by x (1 - x) / k
        >>> member = vp.family(config)(k=2)
        >>> member([[0.5]]).round(6), member.result["tolerance_met"]
        (array([0.125]), True)
    """

    def __init__(
        self, evaluator: Evaluator, result: dict[str, Any], folder: Path | None = None
    ) -> None:
        self.evaluator, self.result, self.folder = evaluator, result, folder
        self.bases: Bases = evaluator.bases
        self.setting = self.bases.setting
        self.ranges = self.setting.parametric.ranges
        self._outputs = self.setting.reference.outputs

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter."""
        ends = zip(self.ranges.low.tolist(), self.ranges.high.tolist(), strict=True)
        return dict(zip(self.ranges.names, ends, strict=True))

    def __repr__(self) -> str:
        return f"Family({self.parameters}, of {len(self.bases.trained)} solutions)"

    def __call__(self, /, **values: float) -> Solution:
        """Return a member, as a `Solution` whose `result` has `bound` and `outputs`.

        Where there is no bound, its `no_bound_reason` says why.

        Args:
            **values: A number for each parameter. One outside its range gives a warning, and the
                bound still holds.
        """
        members = self.ranges.members(values)
        if len(members) != 1:
            raise InputError("A member has one number for each parameter. For many, use `sweep`.")
        answers = self._answers(members)
        coefficients = answers.coefficients[0]

        def function() -> KnownPart:
            if np.isnan(coefficients).any():
                raise InputError(f"This member has no solution: {answers.reasons[0]}.")
            form = self.setting.form.of(self.setting.problem_at(members[0]))
            return self.setting.known_parts(form).plus(coefficients @ self.bases.trained)

        return Member(self.setting, function, self._result(members[0], answers))

    def sweep(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """Return the bounds and the outputs of many members, as arrays by the name of a column.

        The columns are the parameters, `bound_upper`, `bound_relative`, and `NAME`, `NAME_lower`
        and `NAME_upper` for each output. A missing bound is infinite.

        Args:
            values: A sequence or a single number under each parameter's name, as in a dict or a
                DataFrame.
        """
        if not hasattr(values, "items"):
            raise InputError("`sweep` takes the values by name, as in {'k': [1, 2, 3]}.")
        members = self.ranges.members(values)
        answers = self._answers(members)
        columns = [*members.T, answers.upper, answers.relative]
        columns += [column for output in answers.outputs.swapaxes(0, 1) for column in output.T[:3]]
        names = sweep_columns(self.setting.parametric)
        return {name: column.copy() for name, column in zip(names, columns, strict=True)}

    def _answers(self, members: Array) -> Answers:
        """Return the members' answers, and warn of any that is out of range or has no bound."""
        if (is_outside := self.ranges.is_outside(members)).any():
            row, place = np.argwhere(is_outside)[0]
            name, count = self.ranges.names[place], is_outside.any(axis=1).sum()
            low, high = self.parameters[name]
            warn(
                f"{name} = {members[row, place]:.6g} is outside its range [{low:.6g}, {high:.6g}]"
                f"{_among(count, len(members))}. A bound that is given still holds, but may be far "
                "above the tolerance."
            )
        with np.errstate(all="ignore"):  # an overflow leaves no bound, and a reason
            answers = self.evaluator(members) if len(members) else self.evaluator.blank(0)
        for place in self.setting.infinite_outputs:
            answers.outputs[:, place, ::3] = np.nan
        if len(rows := answers.reasons.nonzero()[0]):
            warn(
                f"There is no bound for {self.ranges.describe(members[rows[0]])}"
                f"{_among(len(rows), len(members))}: {answers.reasons[rows[0]]}."
            )
        return answers

    def _result(self, member: Array, answers: Answers) -> dict[str, Any]:
        """Return one member's numbers, under the keys that result.json has for them."""
        reason, outputs = answers.reasons[0], {}
        is_met = bool(answers.relative[0] <= self.result["tolerance"])
        for place, (output, numbers) in enumerate(
            zip(self._outputs, answers.outputs[0].tolist(), strict=True)
        ):
            finite = (number if abs(number) < np.inf else None for number in numbers)
            why = reason or answers.output_reasons[0, place]
            outputs[output.name] = dict(
                zip(("value", "lower", "upper", "own_value"), finite, strict=True)
            )
            outputs[output.name] |= {
                "reason": why or self.setting.why_unbounded[place],
                "tolerance": output.tolerance,
            }
            is_met &= not output.tolerance or numbers[2] - numbers[1] <= 2 * output.tolerance
        bound = {name: float(getattr(answers, name)[0]) for name in ("upper", "lower", "relative")}
        return {
            "format": FORMAT,
            "member": self.ranges.by_name(member),
            "tolerance_met": is_met,
            "bound": None if reason else bound,
            "no_bound_reason": reason,
            "outputs": outputs,
            "work": self.result["work"],
        }


def sweep_columns(parametric: ParametricProblem) -> list[str]:
    """Return the names of a sweep's columns, or refuse a config that would give two the same."""
    of_outputs = [name + suffix for name in parametric.config.outputs for suffix in OUTPUT_SUFFIXES]
    names = [*parametric.ranges.names, *BOUND_COLUMNS, *of_outputs]
    words = list(map(spelled, names))
    for name, word in zip(names, words, strict=True):
        if words.count(word) > 1 and (names.count(name) > 1 or name in parametric.ranges.names):
            raise InputError(
                f"A sweep would have two columns called {name!r}. Rename that output or parameter."
            )
    return names


def _among(count: int, total: int) -> str:
    return f" (one of {count:,} such members among {total:,})" if count > 1 else ""
