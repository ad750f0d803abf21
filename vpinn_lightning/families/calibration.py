"""`fit`: a family's parameters from noisy measurements of its solution at points.

It is nonlinear least squares within the ranges, from several starts. The standard errors come from
the linearisation at the best fit. Everything is done in unit coordinates, so that parameters of
any size and scale are alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, VpinnError, warn
from vpinn_lightning.io.files import FORMAT, write_json
from vpinn_lightning.policies import CALIBRATION
from vpinn_lightning.problem.measurements import Measurements
from vpinn_lightning.reduced_basis.family import Family
from vpinn_lightning.reduced_basis.separated import Separated


def fit(
    family: Family,
    points: Any,
    values: Any,
    std: Any = None,
    *,
    fixed: Mapping[str, float] | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Find the parameters whose member best matches some measurements.

    Args:
        family: The family to choose from.
        points: The points (n, d) at which the solution was measured.
        values: The measured values (n,).
        std: The standard deviation of the noise, for all measurements or for each. Without it,
            the noise is estimated from the misfit.
        fixed: The values of the parameters that are known, by name.
        out: A folder for fit.json and its plot. By default nothing is written.
        overwrite: Whether to replace a result that the folder holds.

    Returns:
        The contents of fit.json. Each of its `warnings` is also issued as one.

    Example:
        >>> import vpinn_lightning as vp
        >>> parameters = {"k": {"range": [1, 4]}}
        >>> problem = {"mesh": {"shape": "interval"}, "diffusion": "k", "source": 2}
        >>> config = {"problem": problem | {"parameters": parameters}}  # solved by x (1 - x) / k
        >>> found = vp.fit(vp.family(config), [[0.25], [0.5]], [0.09375, 0.125], std=1e-3)
        >>> round(found["parameters"]["k"]["value"], 3)
        2.0
    """
    if not isinstance(family, Family):
        raise InputError("`fit` needs a family, as `vp.family` or `vp.load` of its folder returns.")
    if out is not None and (Path(out) / "fit.json").exists() and not overwrite:
        raise InputError(f"{out} already holds a fit. Give another --out, or --overwrite.")
    data = Measurements.of(family.setting.reference, points, values, std)
    misfit = _Misfit(family, data, fixed or {})
    best, *others = misfit.minima()
    found = _Calibration(misfit, best, others).numbers()
    for message in found["warnings"]:
        warn(message)
    if out is not None:
        _write(Path(out), found, misfit, best)
    return found


class _Misfit:
    """The measured less the modelled values, over the noise, by the free parameters."""

    def __init__(self, family: Family, data: Measurements, fixed: Mapping[str, float]) -> None:
        self.family, self.data, ranges = family, data, family.ranges
        given = {ranges.names[ranges.place_of(name)]: value for name, value in fixed.items()}
        self._template = ranges.members(ranges.by_name(ranges.low) | given)[0]
        self.free = np.flatnonzero([name not in given for name in ranges.names])
        self.names = [ranges.names[place] for place in self.free]
        if not len(self.free):
            raise InputError(
                "Every parameter is fixed, so there is nothing to fit. Leave one free."
            )
        if len(data.values) < len(self.free) + (data.std is None):
            raise InputError(
                f"{len(data.values)} measurement(s) cannot give {len(self.free)} parameter(s)"
                f"{' and the noise' if data.std is None else ''}. Give more, or fix some."
            )
        self.is_cheap = isinstance(family.evaluator, Separated)
        self._predict = family.evaluator.predictor(data.points, data.cells)

    def members(self, unit: Array) -> Array:
        """Return the members (n, k) whose free parameters have these unit coordinates."""
        whole = np.zeros((len(unit), len(self._template)))
        whole[:, self.free] = unit
        members = np.tile(self._template, (len(unit), 1))
        members[:, self.free] = self.family.ranges.from_unit(whole)[:, self.free]
        return members

    def __call__(self, unit: Array) -> Array:
        """Return the misfits (n, measurements) at unit coordinates (n, free)."""
        return (self.data.values - self._predict(self.members(unit))) / self.data.scales

    def jacobian(self, unit: Array) -> Array:
        """Return the derivatives (measurements, free), by differences within the ranges."""
        steps = CALIBRATION.difference_step * np.eye(len(unit))
        if self.is_cheap:
            below, above = (unit - steps).clip(0, 1), (unit + steps).clip(0, 1)
        else:
            below, above = unit[None], unit + np.where(unit < 0.5, steps, -steps)
        misfits = self(np.vstack([below, above]))
        return (misfits[len(below) :] - misfits[: len(below)]).T / (above - below).diagonal()

    def minima(self) -> list[Array]:
        """Return where least squares ends from each of several starts, the best first."""
        each = CALIBRATION.screened_members if self.is_cheap else CALIBRATION.screened_dear_members
        count = len(self.free)
        screened = np.random.default_rng(0).uniform(size=(each * count, count))
        sums = (self(screened) ** 2).sum(axis=1)
        best = np.argsort(sums)[
            : min(CALIBRATION.starts // (2 - self.is_cheap), np.isfinite(sums).sum())
        ]
        if not len(best):
            raise InputError("No member has a solution with the fixed values. Check them.")
        size = np.sqrt(sums[best[0]]) or 1.0  # the tests for convergence then have no units
        ends = [
            least_squares(
                lambda unit: self(unit[None])[0] / size,
                start,
                lambda unit: self.jacobian(unit) / size,
                bounds=(0, 1),
                gtol=CALIBRATION.least_gradient,
                max_nfev=CALIBRATION.most_evaluations,
            )
            for start in screened[best]
        ]
        return [end.x for end in sorted(ends, key=lambda end: end.cost)]


@dataclass
class _Calibration:
    """The best minimum of a misfit, and what can be said of it."""

    misfit: _Misfit
    unit: Array
    others: list[Array]

    def __post_init__(self) -> None:
        self.family, self.data = self.misfit.family, self.misfit.data
        self.member = self.misfit.members(self.unit[None])[0]
        self.solution = self.family(**self.family.ranges.by_name(self.member))
        self.misfits = self.misfit(self.unit[None])[0]
        self.left, values, self.directions = np.linalg.svd(
            self.misfit.jacobian(self.unit), full_matrices=False
        )
        least = CALIBRATION.least_singular_value * np.linalg.norm(
            self.data.values / self.data.scales
        )
        self.sensitivities = np.maximum(values, least or np.finfo(float).eps)
        """By how much the misfit changes along each of the `directions`."""

    @property
    def degrees_of_freedom(self) -> int:
        """By how many the measurements outnumber the parameters."""
        return len(self.misfits) - len(self.unit)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the misfits, which is 1 if that of the data was given."""
        if self.data.std is not None:
            return 1.0
        return float(np.linalg.norm(self.misfits) / self.degrees_of_freedom**0.5)

    @cached_property
    def surrogate_error(self) -> float:
        """An estimate of the surrogate's error at the points, in the units of u.

        The bound is for the energy norm, and bounds no point value. So this is the relative bound
        times the variation of the member over the domain, which is no guarantee.
        """
        mesh, bound = self.family.setting.mesh, (self.solution.result or {})["bound"]
        values = self.solution.field(mesh.centroids[:, None], np.arange(len(mesh))).value[:, 0]
        spread = np.sqrt(np.cov(values, aweights=mesh.measures, ddof=0))
        return float(min(bound["relative"] if bound else 1, 1) * spread)

    @cached_property
    def is_undetermined(self) -> Array:
        """Along which directions neither the noise nor the surrogate's error leaves any signal."""
        floor = max(self.noise, self.surrogate_error * np.sqrt(np.mean(self.data.scales**-2.0)))
        return floor / self.sensitivities > CALIBRATION.undetermined_std

    @cached_property
    def covariance(self) -> Array:
        """That of the unit coordinates."""
        spread = np.where(
            self.is_undetermined,
            np.maximum(self.noise, self.sensitivities * CALIBRATION.undetermined_std),
            self.noise,
        )
        root = self.directions.T * spread / self.sensitivities
        return np.asarray(root @ root.T)

    @cached_property
    def unit_errors(self) -> Array:
        """The standard errors of the unit coordinates.

        Noise that was not given may differ between the measurements, as it does if it is relative.
        So each is then at least that of MacKinnon and White's (1985) estimate HC2.
        """
        variances = self.covariance.diagonal()
        if self.data.std is None:
            influence = self.directions.T / self.sensitivities @ self.left.T
            leverages = (self.left**2).sum(axis=1).clip(max=1 - CALIBRATION.at_end)
            variances = np.maximum(variances, influence**2 @ (self.misfits**2 / (1 - leverages)))
        return np.sqrt(variances)

    @property
    def rivals(self) -> list[Array]:
        """The other minima that fit about as well, and lie beyond the standard errors."""
        found, best = [self.unit], self.misfits @ self.misfits
        reach = np.maximum(CALIBRATION.rival_distance * self.unit_errors, CALIBRATION.same_member)
        floor = max(self.noise, self.surrogate_error * np.sqrt(np.mean(self.data.scales**-2.0)))
        for unit in self.others if not self.is_undetermined.any() else ():
            is_new = all((np.abs(unit - other) > reach).any() for other in found)
            if (
                is_new
                and (self.misfit(unit[None]) ** 2).sum()
                <= best + CALIBRATION.rival_chi_square * floor**2
            ):
                found.append(unit)
        return found[1:]

    def numbers(self) -> dict[str, Any]:
        """Return the contents of fit.json."""
        ranges, free, result = self.family.ranges, self.misfit.free, self.solution.result or {}
        errors = self.unit_errors * ranges.slopes(self.member)[free]
        parameters = zip(
            self.misfit.names, self.member[free].tolist(), errors.tolist(), strict=True
        )
        scales = np.sqrt(self.covariance.diagonal()).clip(np.finfo(float).tiny ** 0.25)
        rivals = [ranges.by_name(self.misfit.members(unit[None])[0]) for unit in self.rivals]
        return {
            "format": FORMAT,
            "parameters": {name: {"value": value, "std": std} for name, value, std in parameters},
            "fixed": {
                n: v for n, v in ranges.by_name(self.member).items() if n not in self.misfit.names
            },
            "rms": float(np.sqrt(np.mean((self.misfits * self.data.scales) ** 2))),
            "bound": result["bound"],
            "outputs": result["outputs"],
            "measurements": len(self.misfits),
            "noise": "estimated" if self.data.std is None else "given",
            "correlations": (self.covariance / np.outer(scales, scales)).tolist(),
            "surrogate_error": self.surrogate_error,
            "undetermined": self._undetermined_names(),
            "other_fits": rivals,
            "starts": 1 + len(self.others),
            "warnings": self._warnings(rivals),
        }

    def _undetermined_names(self) -> list[str]:
        shares = np.linalg.norm(self.directions[self.is_undetermined], axis=0)
        return [self.misfit.names[n] for n in np.flatnonzero(shares > CALIBRATION.involved_share)]

    def _warnings(self, rivals: list[dict[str, float]]) -> list[str]:
        """Return the reasons not to take the values and their standard errors as they stand."""
        messages, names = [], self._undetermined_names()
        remedy = "Measure at other places, or fix a parameter that is known."
        if len(names) == 1:
            messages.append(
                f"The data cannot identify {names[0]}: they hardly depend on it. {remedy}"
            )
        elif names:
            listed = f"{', '.join(names[:-1])} and {names[-1]}"
            messages.append(
                f"The data cannot tell {listed} apart: they are not identifiable, as other values "
                f"fit as well. {remedy}"
            )
        if rivals:
            rival = self.family.ranges.describe(np.array(list(rivals[0].values())))
            messages.append(f"The data cannot tell this fit apart from another, {rival}. {remedy}")
        for name, unit in zip(self.misfit.names, self.unit, strict=True):
            if min(unit, 1 - unit) < CALIBRATION.at_end and name not in names:
                messages.append(
                    f"{name} is at an end of its range, so its true value may lie beyond it, and "
                    "the standard errors do not hold. Build a family with a wider range."
                )
        noise = self.noise / np.sqrt(np.mean(self.data.scales**-2.0))
        if self.surrogate_error > CALIBRATION.surrogate_share * noise:
            messages.append(
                f"The surrogate's error, about {self.surrogate_error:.1e}, is not small beside the "
                f"noise of {noise:.1e}, and the standard errors leave it out. Build the family "
                "with a lower training.tolerance."
            )
        chi_square, freedom = self.misfits @ self.misfits, self.degrees_of_freedom
        if (
            self.data.std is not None
            and freedom
            and chdtrc(freedom, chi_square) < CALIBRATION.unlikely_misfit
        ):
            messages.append(
                f"The misfit is {(chi_square / freedom) ** 0.5:.3g} times what `std` explains, "
                "so the standard errors are too small. Check the model, the units and `std`."
            )
        return messages


def _write(folder: Path, found: dict[str, Any], misfit: _Misfit, best: Array) -> None:
    """Write fit.json and the plot of the misfit."""
    from vpinn_lightning.reporting.family import plot_misfit  # Matplotlib is slow to import

    profiles = []
    for place, coordinate in enumerate(best):
        grid = np.union1d(
            np.linspace(0, 1, CALIBRATION.profile_points // (1 if misfit.is_cheap else 4)),
            coordinate,
        )
        unit = np.where(np.arange(len(best)) == place, grid[:, None], best)
        profiles.append([grid, np.sqrt(np.mean(misfit(unit) ** 2, axis=1))])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        plot_misfit(folder / "fit.png", found, misfit(best[None])[0], profiles)
        write_json(folder / "fit.json", found)
    except OSError as error:
        raise VpinnError(
            f"Cannot write to {folder}: {error.strerror}. Give another --out."
        ) from None
