"""This module shows a family and a fit, from the contents of family.json and of fit.json."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import printable
from vpinn_lightning.reporting.canvas import LOG_FLOOR, dispensable, panels


@dispensable
def plot_family(path: Path, title: str, result: Mapping[str, Any], fresh_bounds: Array) -> None:
    """Plot the worst bound against the size of the basis, and the bounds of the fresh sample."""
    with panels(path, 2, title) as (growth, fresh):
        sizes, bounds = ([entry[key] for entry in result["history"]] for key in ("basis", "bound"))
        growth.plot(sizes, _drawable(np.array(bounds)), "o-", markersize=4)
        growth.set(xlabel="solutions in the basis", ylabel="relative bound")
        growth.set_title("The worst member that was found in the sample")
        growth.locator_params("x", integer=True, min_n_ticks=1)
        shares = 100 * np.arange(1, len(fresh_bounds) + 1) / len(fresh_bounds)
        fresh.plot(shares, _drawable(np.sort(fresh_bounds)), "-" if len(shares) > 100 else ".-")
        fresh.set(xlabel="percentile", ylabel="relative bound", xlim=(0, 100))
        fresh.set_title(f"{len(fresh_bounds):,} fresh members")
        for axes in (growth, fresh):
            axes.axhline(result["tolerance"], color="tab:red", linestyle="--", label="tolerance")
            axes.set_yscale("log")
            axes.grid(alpha=0.3)
            axes.legend()


def _drawable(bounds: Array) -> Array:
    """Return bounds with a gap for each that is zero or missing."""
    return np.where((bounds > LOG_FLOOR) & (bounds < 1 / LOG_FLOOR), bounds, np.nan)


@dispensable
def plot_misfit(
    path: Path, found: Mapping[str, Any], misfits: Array, profiles: list[list[Array]]
) -> None:
    """Plot each measurement's misfit, and the root mean square as each parameter moves alone.

    `profiles` has for each parameter some of its unit coordinates, and that mean at them.
    """
    unit = "in standard deviations" if found["noise"] == "given" else "in the units of u"
    with panels(path, 2, "The fit") as (each, profile):
        each.axhline(0, color="black", linewidth=0.8)
        each.plot(np.arange(1, len(misfits) + 1), misfits, "o", markersize=4)
        each.set(xlabel="measurement", ylabel=f"measured less fitted, {unit}")
        each.set_title("The misfit of each measurement")
        each.locator_params("x", integer=True, min_n_ticks=1)
        for name, (places, values) in zip(found["parameters"], profiles, strict=True):
            (line,) = profile.plot(places, _drawable(values), label=printable(name))
            best = np.nanargmin(values)
            profile.plot(places[best], values[best], "o", color=line.get_color())
        profile.set(xlabel="place in the parameter's range", ylabel=f"rms misfit, {unit}")
        profile.set(yscale="log", title="Each parameter alone, with the others at the fit")
        profile.legend(ncols=1 + len(profiles) // 7)
        for axes in (each, profile):
            axes.grid(alpha=0.3)


def describe_shortfall(result: Mapping[str, Any]) -> str:
    """Return the warning for a family that has not reached its tolerance."""
    fresh = result["fresh_sample"]
    return (
        f"The family has not reached its tolerance: {fresh['share_met']:.1%} of "
        f"{fresh['members']:,} fresh members meet it. Every bound still holds. {result['advice']}"
    )
