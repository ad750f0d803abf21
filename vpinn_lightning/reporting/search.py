"""This module plots a search, from the contents of search.json."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from vpinn_lightning.reporting.canvas import LOG_FLOOR, dispensable, panels

MARKERS = {"COMPLETE": "o", "PRUNED": "X"}
"""Trials in these states are plotted, each with its marker."""

OBJECTIVES = {"eta": "estimator η", "bound": "upper bound"}
"""Each objective has this label on an axis."""

COSTS = {"seconds": "train_seconds", "parameters": "parameters"}
"""Each kind of cost is stored under this key of a trial."""

Study = Mapping[str, Any]


def plot_search(folder: Path, title: str, study: Study) -> None:
    """Save the plots of `study`, which must have a best trial, as PNG files in `folder`.

    The plot against the true error needs an exact solution, and the Pareto front needs a cost.
    """
    plots = {"history": _history, "importances": _importances}
    if all({"width", "depth"} <= trial["params"].keys() for trial in study["trials"]):
        plots["width_depth"] = _width_depth
    if study["best"]["error_h1"]:
        plots["estimator_vs_error"] = _against_error
    if study["cost"] and study["pareto"]:
        plots["pareto"] = _pareto
    for name, draw in plots.items():
        _plot(folder / f"{name}.png", title, draw, study)


@dispensable
def _plot(path: Path, title: str, draw: Callable[[Any, Study], None], study: Study) -> None:
    """Save to `path` the one panel that `draw` makes of `study`."""
    with panels(path, 1, title) as (axes,):
        draw(axes, study)


def _history(axes: Any, study: Study) -> None:
    """Draw each trial's value against its number, with a line for the best value so far."""
    complete = _in_state(study, "COMPLETE")
    best = np.minimum.accumulate([trial["value"] for trial in complete])
    numbers = [trial["number"] for trial in complete]
    axes.step(numbers, best, "k", where="post", linewidth=1, label="best so far")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    _scatter(axes, study, "number", "trial")


def _width_depth(axes: Any, study: Study) -> None:
    """Draw the trials by width and depth, coloured by their values, with a ring round the best."""
    values = [trial["value"] for state in MARKERS for trial in _in_state(study, state)]
    low = max(min(values), LOG_FLOOR)
    scale = LogNorm(low, max(*values, 2 * low), clip=True)
    for state, marker in MARKERS.items():
        trials = sorted(_in_state(study, state), key=lambda trial: -trial["value"])
        widths = [trial["params"]["width"] for trial in trials]
        depths = [trial["params"]["depth"] for trial in trials]
        colours = [trial["value"] for trial in trials]
        dots = axes.scatter(widths, depths, 110, colours, marker=marker, norm=scale, cmap="viridis")
    best = study["best"]["params"]
    axes.scatter(best["width"], best["depth"], 330, facecolors="none", edgecolors="tab:red")
    axes.figure.colorbar(dots, label=OBJECTIVES[study["objective"]])
    axes.set(xlabel="width", ylabel="depth", title="The ring is the best; crosses were pruned")
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.margins(0.15)


def _importances(axes: Any, study: Study) -> None:
    """Draw each parameter's importance as a bar, or say that none is known."""
    shares = study["importances"]
    axes.barh(list(shares), list(shares.values()), height=0.5)
    axes.invert_yaxis()
    axes.set(xlabel="importance", xlim=(0, 1))
    if not shares:
        axes.set(yticks=[], title="The trials do not tell")


def _against_error(axes: Any, study: Study) -> None:
    """Draw each trial's value against its true H1 error."""
    axes.set_xscale("log")
    _scatter(axes, study, "error_h1", "true H¹ error")


def _pareto(axes: Any, study: Study) -> None:
    """Draw each trial's value against its cost, with a line for the Pareto front."""
    cost, front = COSTS[study["cost"]], study["pareto"][::-1]
    corners = ([trial[key] for trial in front] for key in (cost, "value"))
    axes.step(*corners, "k", where="post", linewidth=1, label="Pareto front")
    _scatter(axes, study, cost, study["cost"])


def _scatter(axes: Any, study: Study, key: str, label: str) -> None:
    """Draw each trial's value against its entry `key`, on an axis called `label`. Ring the best."""
    for state, marker in MARKERS.items():
        if trials := _in_state(study, state):
            points = ([trial[name] for trial in trials] for name in (key, "value"))
            axes.plot(*points, marker, label=state.lower())
    best = study["best"]
    axes.plot(best[key], best["value"], "o", color="tab:red", fillstyle="none", ms=14, label="best")
    axes.set(yscale="log", xlabel=label, ylabel=OBJECTIVES[study["objective"]])
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)


def _in_state(study: Study, state: str) -> list[dict[str, Any]]:
    """Return the trials of `study` that are in `state`."""
    return [trial for trial in study["trials"] if trial["state"] == state]
