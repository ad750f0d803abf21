"""The tables and the figure of a comparison, in a form that a paper can take as it is."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import printable
from vpinn_lightning.io.files import atomic, write_text
from vpinn_lightning.io.sheets import as_csv
from vpinn_lightning.reporting.canvas import STYLE, dispensable, label_decades

HEADINGS = {
    "bound_relative": "relative bound",
    "eta": "eta",
    "error_h1": "true H1 error",
    "epochs": "epochs",
    "train_seconds": "seconds",
    "parameters": "weights",
}
"""The tables for reading have these figures, under these headings."""

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""These stay apart for readers who are colour-blind (Okabe and Ito, 2008)."""

DASHES = ("-", "--", ":", "-.")

History = Sequence[Mapping[str, float]]


def comparison_table(
    study: Mapping[str, Any], *, brief: bool = False
) -> tuple[list[str], list[list[str]]]:
    """Return the headings and the rows, with each median before its range over the seeds."""
    groups = study["groups"]
    keys = [key for key in HEADINGS if any(group["median"][key] is not None for group in groups)]
    keys = [keys[0], "train_seconds"] if brief else keys
    headings = [*short_keys(groups[0]["settings"]), *(HEADINGS[key] for key in keys)]
    rows = [
        [*map(str, group["settings"].values()), *(_cell(group, key) for key in keys)]
        for group in groups
    ]
    return headings, rows


def _cell(group: Mapping[str, Any], key: str) -> str:
    form = {"epochs": "g", "parameters": ".0f", "train_seconds": ".1f"}.get(key, ".1e")
    median, least, greatest = (
        "none" if group[name][key] is None else format(group[name][key], form)
        for name in ("median", "least", "greatest")
    )
    return median if least == greatest else f"{median} ({least} to {greatest})"


def write_tables(folder: Path, study: Mapping[str, Any]) -> None:
    """Write a comparison's groups as compare.csv with all digits, and as Markdown and LaTeX."""
    groups = study["groups"]
    columns = list(product(groups[0]["median"], ("median", "least", "greatest")))
    header = [*groups[0]["settings"], *(f"{key}_{name}" for key, name in columns)]
    table = (
        [*group["settings"].values(), *(group[name][key] for key, name in columns)]
        for group in groups
    )
    write_text(folder / "compare.csv", as_csv([header, *table]))

    headings, rows = comparison_table(study)
    caption = f"Medians over {study['seeds']} seed(s), with their ranges in brackets."
    lines = (
        " | ".join(map(_in_markdown, row)) for row in (headings, ["---"] * len(headings), *rows)
    )
    write_text(folder / "compare.md", "".join(f"| {line} |\n" for line in lines) + f"\n{caption}\n")

    first, *rest = (" & ".join(map(_in_latex, row)) + r" \\" for row in (headings, *rows))
    start = [
        f"% {caption} It needs the package booktabs.",
        rf"\begin{{tabular}}{{{'l' * len(headings)}}}",
    ]
    body = [r"\toprule", first, r"\midrule", *rest, r"\bottomrule", r"\end{tabular}", ""]
    write_text(folder / "compare.tex", "\n".join([*start, *body]))


def _in_markdown(cell: str) -> str:
    return re.sub(r"[\\|*`<\[$]|\b_|_\b", r"\\\g<0>", " ".join(cell.split()))


def _in_latex(cell: str) -> str:
    special = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    text = re.sub(r"[\\^~&%$#_{}]", lambda found: special.get(found[0], f"\\{found[0]}"), cell)
    text = re.sub(
        r"(\d\.\d)e([-+]\d+)", lambda found: rf"${found[1]} \cdot 10^{{{int(found[2])}}}$", text
    )
    return {"eta": r"$\eta$", "true H1 error": "true $H^1$ error"}.get(text, text)


@dispensable
def plot_comparison(
    path: Path, settings: Sequence[Mapping[str, Any]], groups: Sequence[Sequence[History]]
) -> None:
    """Plot each group's median against epochs and against seconds, in a band of its seeds' range.

    The colour follows the first key that varies, and the dashes follow the others.
    """
    epochs = [epoch for runs in groups for history in runs for epoch in history]
    has_error = any("error/h1" in epoch for epoch in epochs)
    key, label = ("error/h1", "true H¹ error") if has_error else ("eta/total", "estimator η")
    firsts, rests = (
        list(dict.fromkeys(str(list(each.values())[part]) for each in settings))
        for part in (slice(1), slice(1, None))
    )
    with rc_context(STYLE | {"font.size": 9, "legend.fontsize": 8, "pdf.fonttype": 42}):  # type: ignore[arg-type]
        figure = Figure(figsize=(7, 2.7 + 0.2 * math.ceil(len(settings) / 3)), layout="constrained")
        by_epoch, by_time = figure.subplots(1, 2, sharey=True)
        for each, runs in zip(settings, groups, strict=True):
            values = list(each.values())
            colour = COLOURS[firsts.index(str(values[:1])) % len(COLOURS)]
            dashes = DASHES[rests.index(str(values[1:])) % len(DASHES)]
            for axes, in_time in ((by_epoch, False), (by_time, True)):
                if (band := _band(runs, key, in_time=in_time)) is not None:
                    x, (least, median, greatest) = band
                    axes.fill_between(x, least, greatest, color=colour, alpha=0.18, linewidth=0)
                    name = (
                        None
                        if in_time
                        else printable(", ".join(map(_labelled, short_keys(each), values)))
                    )
                    marker = "o" if len(x) == 1 else ""
                    axes.plot(
                        x, median, dashes, color=colour, label=name, marker=marker, linewidth=1.3
                    )
        by_epoch.set(xlabel="epoch", ylabel=label, yscale="log")
        by_epoch.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_time.set(xlabel="seconds of training")
        label_decades(by_epoch.yaxis)
        for axes in (by_epoch, by_time):
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
        figure.legend(loc="outside lower center", ncols=min(len(firsts), 3), columnspacing=1)
        with atomic(path) as temporary:
            figure.savefig(temporary, dpi=200)


def _labelled(key: str, value: Any) -> str:
    """Return a value as a legend has it. A word explains itself, and a number does not."""
    return value if isinstance(value, str) else f"{key} {value}"


def _band(runs: Sequence[History], key: str, *, in_time: bool) -> tuple[Array, Array] | None:
    """Return some abscissae, with the least, the median and the greatest of the runs there.

    A run that has ended keeps its last value, and the band begins once all have had an epoch.
    """
    curves = [
        np.array(
            [
                (epoch["seconds"] if in_time else number, epoch[key])
                for number, epoch in enumerate(history, 1)
                if 0 < epoch.get(key, 0) < math.inf
            ]
        ).T
        for history in runs
    ]
    if not (curves := [curve for curve in curves if curve.size]):
        return None
    x = np.unique(np.concatenate([curve[0] for curve in curves]))
    x = x[x >= max(curve[0, 0] for curve in curves)]
    logarithms = [np.interp(x, curve[0], np.log(curve[1])) for curve in curves]
    return x, np.exp(np.quantile(logarithms, [0, 0.5, 1], axis=0))


def short_keys(settings: Mapping[str, Any]) -> list[str]:
    """Return the last part of each dotted key, or the whole of it where two would be alike."""
    ends = [key.rpartition(".")[2] for key in settings]
    return [end if ends.count(end) == 1 else key for key, end in zip(settings, ends, strict=True)]
