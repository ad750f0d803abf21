"""The plots of a solve, of a convergence study and of an adaptive run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from vpinn_lightning.arrays import Array
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.reporting.canvas import draw_indicator, draw_mesh, draw_nodal, panels
from vpinn_lightning.reporting.display import Display

CURVES = {
    "eta/total": ("η", "black", "-"),
    "eta/res": ("η res", "tab:green", "--"),
    "eta/loss": ("η loss", "tab:orange", "--"),
    "eta/coef": ("η coef", "tab:purple", "--"),
    "eta/rhs": ("η rhs", "tab:red", "--"),
    "error/h1": ("true H¹ error", "tab:blue", "-"),
}
INDICATORS = {"eta": "η(E)", "error_h1": "true H¹ error", "bound": "guaranteed bound"}


def plot_solution(path: Path, title: str, it: Display) -> None:
    mesh = Mesh(it.points, it.cells)
    with panels(path, 2, title, mesh) as (left, right):
        draw_nodal(left, mesh, it.values, "solution u")
        if mesh.dim == 1:
            draw_nodal(right, mesh, it.flux[:, 0], "flux -μ du/dx")
        else:
            draw_nodal(right, mesh, np.linalg.norm(it.flux, axis=1), "flux |μ ∇u|")


def plot_indicators(path: Path, title: str, mesh: Mesh, indicators: Mapping[str, Array]) -> None:
    shown = [name for name in INDICATORS if name in indicators]
    with panels(path, len(shown), title, mesh) as axes:
        for panel, name in zip(axes, shown, strict=True):
            draw_indicator(panel, mesh, indicators[name], f"{INDICATORS[name]} by cell")


def plot_training(path: Path, title: str, history: Sequence[Mapping[str, float]]) -> None:
    """The paper's third figure. A term that is zero to rounding is left out."""
    least = min((epoch.get("eta/total", np.inf) for epoch in history), default=0)
    with panels(path, 1, title) as (axes,):
        for key, (label, colour, style) in CURVES.items():
            values = np.array([epoch.get(key, np.nan) for epoch in history])
            values[~(values < 1e100)] = np.nan  # diverged
            if (values > 1e-9 * least).any():
                marker = "." if len(values) < 30 else None
                axes.semilogy(values, style, color=colour, label=label, marker=marker)
        axes.set(xlabel="epoch", title="The estimator's terms during training")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        _legend(axes)


def plot_convergence(
    path: Path, title: str, rows: Sequence[Mapping[str, Any]], slopes: Mapping[str, float | None]
) -> None:
    """The paper's second figure."""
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
        _legend(axes)


def plot_levels(
    path: Path, title: str, levels: Sequence[Mapping[str, Any]], tolerance: float
) -> None:
    with panels(path, 2, title) as both:
        for axes, cost, label in zip(
            both, ("seconds", "cells"), ("wall time (s)", "cells"), strict=True
        ):
            proved = [level for level in levels if level["bound"]]
            bounds = [level["bound"]["relative"] for level in proved]
            axes.semilogy([level[cost] for level in proved], bounds, "o-", label="bound")
            axes.axhline(tolerance, color="grey", linestyle=":", label="tolerance")
            axes.set(xlabel=label, ylabel="relative energy error")
            _legend(axes)


def plot_meshes(path: Path, title: str, meshes: Mapping[int, Mesh]) -> None:
    with panels(path, len(meshes), title, next(iter(meshes.values()))) as axes:
        for panel, (level, mesh) in zip(axes, meshes.items(), strict=True):
            draw_mesh(panel, mesh, f"level {level}: {len(mesh):,} cells")


def _legend(axes: Any) -> None:
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(axes.lines) > 3 else {}
        axes.legend(**beside)
