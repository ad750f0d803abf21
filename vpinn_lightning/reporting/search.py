"""The plots of a search, from the contents of search.json."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from vpinn_lightning.reporting.canvas import panels

MARKERS = {"COMPLETE": "o", "PRUNED": "x"}
COSTS = {"seconds": "train_seconds", "parameters": "parameters"}


def plot_search(folder: Path, title: str, study: Mapping[str, Any]) -> None:
    trials = [trial for trial in study["trials"] if trial["value"]]
    label = {"eta": r"$\eta$", "bound": "upper bound"}[study["objective"]]
    if not trials:
        return

    def scatter(axes: Any, x: str, y: str) -> None:
        for state, marker in MARKERS.items():
            if chosen := [trial for trial in trials if trial["state"] == state]:
                axes.plot(
                    [it[x] for it in chosen], [it[y] for it in chosen], marker, label=state.lower()
                )
        axes.plot(study["best"][x], study["best"][y], "k*", markersize=13, label="chosen")
        axes.set_yscale("log")
        axes.grid(alpha=0.3)

    with panels(folder / "history.png", 1, title) as (axes,):
        scatter(axes, "number", "value")
        complete = [trial for trial in trials if trial["state"] == "COMPLETE"]
        best = np.minimum.accumulate([trial["value"] for trial in complete])
        axes.step(
            [trial["number"] for trial in complete], best, "k", where="post", label="best so far"
        )
        axes.set(xlabel="trial", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()

    with panels(folder / "width_depth.png", 1, title) as (axes,):
        values = [trial["value"] for trial in trials]
        scale = LogNorm(min(values), max(max(values), 2 * min(values)))
        for state, marker in MARKERS.items():
            if chosen := [trial for trial in trials if trial["state"] == state]:
                shape = ([it["params"][name] for it in chosen] for name in ("width", "depth"))
                dots = axes.scatter(
                    *shape, 90, [it["value"] for it in chosen], marker=marker, norm=scale
                )
        axes.figure.colorbar(dots, label=label)
        axes.set(xlabel="width", ylabel="depth", title="crosses were pruned")
        axes.locator_params(integer=True, min_n_ticks=1)
        axes.margins(0.15)

    with panels(folder / "importances.png", 1, title) as (axes,):
        axes.barh(list(study["importances"]), list(study["importances"].values()))
        axes.set(
            xlabel="importance",
            xlim=(0, 1),
            title="" if study["importances"] else "too few trials to tell",
        )

    if all(trial["error_h1"] for trial in trials):
        with panels(folder / "estimator_vs_error.png", 1, title) as (axes,):
            scatter(axes, "error_h1", "value")
            axes.set(xscale="log", xlabel="true $H^1$ error", ylabel=label)
            axes.legend()

    if study["cost"]:
        with panels(folder / "pareto.png", 1, title) as (axes,):
            cost, front = COSTS[study["cost"]], study["pareto"][::-1]
            scatter(axes, cost, "value")
            axes.step(
                [it[cost] for it in front],
                [it["value"] for it in front],
                "k",
                where="post",
                label="Pareto front",
            )
            axes.set(xlabel=study["cost"], ylabel=label)
            axes.legend()
