"""What can be said of the learned values: their standard errors, and the reasons to doubt them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.inverse.learning import Learning
from vpinn_lightning.inverse.unknowns import UnknownField
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies.family import CALIBRATION
from vpinn_lightning.policies.inverse import INVERSE

REMEDY = "Measure at other places, or give a value to what is known."


@dataclass(eq=False)
class Findings:
    """The fit of a finished solution. `errors` estimates its own error at the sensors."""

    learning: Learning
    solution: Solution
    errors: Array

    def __post_init__(self) -> None:
        self.unknowns, self.names = self.learning.unknowns, self.learning.response.names
        self.misfits = self.learning.misfits(self.solution)
        self.noise = self.learning.noise(self.misfits)

    def numbers(self) -> dict[str, Any]:
        """Return the entries of result.json."""
        covariance, is_unseen = self._covariance
        deviations, learned = np.sqrt(covariance.diagonal()), {}
        for each, deviation, unseen in zip(
            self.unknowns.parameters, deviations, is_unseen, strict=True
        ):
            std = None if unseen else float(deviation * each.slope(self.names))
            learned[each.name] = {"value": each.value(self.names), "std": std}
        scales = deviations.clip(np.finfo(float).tiny ** 0.25)
        fields = {
            each.name: {
                "smoothing": each.value(self.names).smoothing,
                "resolved_features": self._features[each.name],
                "weights": each.size,
            }
            for each in self.unknowns.fields
        }
        measurements = {
            "count": len(self.misfits),
            "noise": "estimated" if self.learning.data.std is None else "given",
            "solution_error": _rms(self.errors),
            "correlations": (covariance / np.outer(scales, scales)).tolist(),
            "fields": fields,
            "undetermined": self._undetermined,
            "warnings": [*self._of_identifiability(), *self._of_accuracy()],
        }
        return {"learned": learned, "misfit": _rms(self.misfits), "measurements": measurements}

    @cached_property
    def _features(self) -> dict[str, float]:
        return self.learning.posterior.resolved_features()

    @cached_property
    def _covariance(self) -> tuple[Array, Mask]:
        """That of the parameters' coordinates, and which of them can change unseen."""
        posterior, count = self.learning.posterior, len(self.unknowns.parameters)
        sizes = np.linalg.norm(posterior.jacobian[:, :count], axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        factor = posterior.parameter_factor() / sizes
        _, values, directions = np.linalg.svd(factor, full_matrices=False)
        is_seen = values > INVERSE.least_singular_value
        root = self.noise * directions[is_seen].T / values[is_seen] / sizes[:, None]
        shares = np.linalg.norm(directions[~is_seen], axis=0)
        return root @ root.T, shares > CALIBRATION.involved_share

    @cached_property
    def _undetermined(self) -> list[str]:
        """The unknowns that are no larger than their standard errors, or that no sensor feels."""
        covariance, is_unseen = self._covariance
        triples = zip(self.unknowns.parameters, covariance.diagonal(), is_unseen, strict=True)
        names = [
            each.name
            for each, variance, unseen in triples
            if unseen or variance > each.typical_change(self.names) ** 2
        ]
        return names + [each.name for each in self.unknowns.fields if not self._sees(each)]

    def _sees(self, field: UnknownField) -> bool:
        """Return whether the noise would show a change of the field by as much as its own size."""
        columns = self.learning.posterior.jacobian[:, self.unknowns.places[field.name]]
        return bool(np.linalg.norm(columns, axis=0).max() > self.noise)

    def _of_identifiability(self) -> Iterator[str]:
        if len(names := self._undetermined) == 1:
            yield f"The data cannot determine {names[0]}: other values fit as well. {REMEDY}"
        elif names:
            listed = f"{', '.join(names[:-1])} and {names[-1]}"
            yield f"The data cannot determine {listed}: other values fit as well. {REMEDY}"

    def _of_accuracy(self) -> Iterator[str]:
        data, posterior = self.learning.data, self.learning.posterior
        noise = self.noise / _rms(1 / data.scales)
        if _rms(self.errors) > CALIBRATION.surrogate_share * noise:
            yield (
                f"The solution's own error at the sensors, about {_rms(self.errors):.1e}, is not "
                f"small beside the noise of {noise:.1e}, and the standard errors leave it out. "
                "Train for longer, or lower training.tolerance."
            )
            return
        gain = posterior.step(self.misfits, INVERSE.first_damping)[1] if self.unknowns.size else 0.0
        freedom = len(self.misfits) - sum(self._features.values())
        if (
            gain
            > sum(self._features.values()) * (INVERSE.greatest_remaining_step * self.noise) ** 2
        ):
            yield (
                "The learned values are not yet those that fit best, so their standard errors do "
                "not hold. Train for longer or with a larger network, or give a better first guess."
            )
        elif data.std is not None and freedom > 0:
            chi_square = self.misfits @ self.misfits
            if chdtrc(freedom, chi_square) < CALIBRATION.unlikely_misfit:
                yield (
                    f"The misfit is {(chi_square / freedom) ** 0.5:.3g} times what `std` explains, "
                    "so the standard errors are too small. Check the model, the units and `std`."
                )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
