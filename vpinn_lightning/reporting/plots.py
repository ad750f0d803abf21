"""These functions plot a solve, a convergence study and an adaptive run.

Each saves one figure to `path`, under the heading `title`, or else warns that it could not.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from vpinn_lightning.arrays import Array
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.reporting.canvas import (
    add_legend,
    dispensable,
    draw_indicator,
    draw_mesh,
    draw_nodal,
    panels,
)
from vpinn_lightning.reporting.display import Display

CURVES = {
    "eta/total": ("η", "black", "-"),
    "eta/res": ("η res", "tab:green", "--"),
    "eta/loss": ("η loss", "tab:orange", "--"),
    "eta/coef": ("η coef", "tab:purple", "--"),
    "eta/rhs": ("η rhs", "tab:red", "--"),
    "eta/initial": ("η initial", "tab:brown", "--"),
    "eta/time": ("η time", "tab:pink", "--"),
    "error/h1": ("true H¹ error", "tab:blue", "-"),
}
"""Each metric in the plot of a training has this label, colour and line style."""

INDICATORS = {
    "eta": "η(E)",
    "error_h1": "true H¹ error",
    "bound": "guaranteed bound",
    "estimate": "estimated error",
}
"""These indicators are plotted by cell, in this order and with these labels."""

_DIVERGED = 1e100
"""A value this large comes from a diverged training, and is left out to keep the axis finite."""

_NEGLIGIBLE = 1e-9
"""A curve that never exceeds this fraction of the least eta counts as zero to rounding."""

_SHARE_IN_SCALE = 0.99
"""Where the flux has a pole, its colour scale covers this fraction of the domain."""


@dispensable
def plot_solution(path: Path, title: str, display: Display) -> None:
    """Plot the solution beside its flux, or beside the flux's magnitude in 2D and 3D."""
    mesh = Mesh(display.points, display.cells)
    with panels(path, 2, title, mesh) as (left, right):
        has_poles = display.has_infinite_energy and mesh.dim > 1
        bottom, top = scale_beside_poles(mesh, display.values) if has_poles else (None, None)
        draw_nodal(left, mesh, display.values, "solution u", top, bottom)
        if mesh.dim == 1:
            draw_nodal(right, mesh, display.flux[:, 0], "flux -μ du/dx")
        else:
            flux = np.linalg.norm(display.flux, axis=1)
            top = _top_of_scale(mesh, flux) if display.has_infinite_energy else None
            draw_nodal(right, mesh, flux, "flux |μ ∇u|", top)


def scale_beside_poles(mesh: Mesh, values: Array) -> tuple[float, float]:
    """Return the ends of a colour scale of which most of the mesh has a third or more."""
    low, high = -_top_of_scale(mesh, -values), _top_of_scale(mesh, values)
    return max(values.min(), 2 * low - high), min(values.max(), 2 * high - low)


def _top_of_scale(mesh: Mesh, values: Array) -> float:
    """Return the least number that nodal `values` stay below on `_SHARE_IN_SCALE` of the mesh."""
    by_cell = values[mesh.cells].max(axis=1)
    order = by_cell.argsort()
    shares = mesh.volumes[order].cumsum() / mesh.volumes.sum()
    return float(by_cell[order[np.searchsorted(shares, _SHARE_IN_SCALE)]])


@dispensable
def plot_indicators(path: Path, title: str, mesh: Mesh, indicators: Mapping[str, Array]) -> None:
    """Plot on `mesh` each of the `INDICATORS` that `indicators` holds, with one value a cell."""
    shown = [name for name in INDICATORS if name in indicators]
    with panels(path, len(shown), title, mesh) as axes:
        for panel, name in zip(axes, shown, strict=True):
            draw_indicator(panel, mesh, indicators[name], f"{INDICATORS[name]} by cell")


@dispensable
def plot_training(path: Path, title: str, history: Sequence[Mapping[str, float]]) -> None:
    """Plot the loss, eta, its terms and the true error by epoch, as in the paper's third figure.

    `history` holds each epoch's metrics. A term that is zero to rounding is left out.
    """
    least_eta = min((epoch.get("eta/total", np.inf) for epoch in history), default=0)
    with panels(path, 1, title) as (axes,):
        for key, (label, colour, style) in CURVES.items():
            values = np.array([epoch.get(key, np.nan) for epoch in history])
            values[~(values < _DIVERGED)] = np.nan
            if (values > _NEGLIGIBLE * least_eta).any():
                marker = "." if len(values) < 30 else None
                axes.semilogy(values, style, color=colour, label=label, marker=marker)
        losses = np.array([epoch["loss"] for epoch in history])
        roots = np.sqrt(np.where((losses > 0) & (losses < _DIVERGED), losses, np.nan))
        if np.isfinite(roots).any():
            marker = "." if len(roots) < 30 else None
            axes.semilogy(roots, color="grey", label="root of the loss", marker=marker)
        axes.set(xlabel="epoch", title="The loss and the estimator during training")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        add_legend(axes)


@dispensable
def plot_convergence(
    path: Path, title: str, rows: Sequence[Mapping[str, Any]], slopes: Mapping[str, float | None]
) -> None:
    """Plot eta and the H1 error against the mesh size, as in the paper's second figure.

    `rows` has one entry for each mesh, and the legend shows the fitted `slopes`.
    """
    h = [row["h"] for row in rows]
    with panels(path, 1, title) as (axes,):
        for key, label, colour in (
            ("eta", "η", "tab:red"),
            ("error_h1", "H¹ error", "tab:blue"),
        ):
            if rows[0][key] is not None:
                slope = "" if slopes[key] is None else f", slope {slopes[key]:.2f}"
                axes.loglog(h, [row[key] for row in rows], "o-", color=colour, label=label + slope)
        axes.set_xticks(h, [f"{size:.3g}" for size in h])
        axes.set_xticks([], minor=True)
        axes.set_xlabel("mesh size h")
        add_legend(axes)


@dispensable
def plot_levels(
    path: Path, title: str, levels: Sequence[Mapping[str, Any]], tolerance: float | None
) -> None:
    """Plot the relative bounds of the adaptive `levels` against time and against cells.

    A dotted line marks any `tolerance`. A level with neither a bound nor an estimate is left out.
    """
    with panels(path, 2, title) as both:
        for axes, cost, label in zip(
            both, ("seconds", "cells"), ("wall time (s)", "cells"), strict=True
        ):
            bounded = [level for level in levels if level["bound"]]
            bounds = [level["bound"]["relative"] for level in bounded]
            if estimated := [level for level in levels if level.get("estimate")]:
                errors = [level["estimate"]["relative"] for level in estimated]
                axes.semilogy([level[cost] for level in estimated], errors, "o--", label="estimate")
            if bounded or not estimated:
                axes.semilogy([level[cost] for level in bounded], bounds, "o-", label="bound")
            if tolerance is not None:
                axes.axhline(tolerance, color="grey", linestyle=":", label="tolerance")
            axes.set(xlabel=label, ylabel="relative energy error")
            add_legend(axes)


@dispensable
def plot_meshes(path: Path, title: str, meshes: Mapping[int, Mesh]) -> None:
    """Plot `meshes`, which are keyed by their adaptive level, side by side."""
    with panels(path, len(meshes), title, next(iter(meshes.values()))) as axes:
        for panel, (level, mesh) in zip(axes, meshes.items(), strict=True):
            draw_mesh(panel, mesh, f"level {level}: {len(mesh):,} cells")
