"""These functions return the plain text that the terminal shows at the end of a command."""

import math
import shlex
import shutil
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

from vpinn_lightning.errors import printable
from vpinn_lightning.reporting.comparison import comparison_table
from vpinn_lightning.reporting.geometry import describe_geometry
from vpinn_lightning.reporting.intervals import describe_interval, describe_output

MAX_FLUXES = 12
"""A summary lists at most this many fluxes, to stay short. The rest are in result.json."""

MAX_FLUX_DIGITS = 6
"""A flux is shown to at most this many digits. The rest are in result.json."""

MIN_FLUX_DIGITS = 3
"""With fewer known digits than this, a flux would look like a round number."""
MAX_TRIALS = 10
"""A ranking lists at most this many trials, to stay short. The rest are in search.json."""

LABEL_WIDTH = 15
"""Labels are padded to this width, which holds the longest one and two spaces."""

HEADINGS = {"learning_rate": "rate", "test_degree": "degree", "quadrature": "q"}
"""These parameters get shorter headings, to keep the table of trials narrow."""

KINDS = {
    "linear solve": "a linear solve for the network's last layer and the features beside it",
    "trained network": "a trained network",
    "untrained network": "an untrained network",
    "finite elements": "finite elements, as the neural model fell short",
}
"""These say what can have done the work of a solution in a family's basis."""

EVALUATIONS = {
    "separated": "is combined from a few pieces, since the data separate",
    "assembled": "is assembled on the mesh, since the data do not separate",
    "unreduced": "gets the whole certificate of a solve",
}
"""These say how a family evaluates a member, from the fastest way to the slowest."""

Lines = list[tuple[str, str]]
"""Each line is a label, which may be empty, and its text."""


def summarize(result: Mapping[str, Any], folder: Path) -> str:
    """Return the summary of a solve in `folder`, where `result` is the content of result.json."""
    size, eta = result["discretization"], result["eta"]
    spent = f"{result['epochs']} epochs in {result['train_seconds']:.1f} s"
    tests = f"{size['tests']:,} of degree {size['test_degree']} on {size['cells']:,} cells"
    names = (name for name in ("res", "loss", "coef", "rhs", "initial", "time") if name in eta)
    parts = ", ".join(f"{name} {_number(eta[name], 1)}" for name in names)
    lines = [
        ("stopped", f"{result['stop_reason']}, after {spent}"),
        ("", result["advice"]),
        *([("solved by", describe_work(result["work"]))] if "work" in result else []),
        *([("inputs", describe_inputs(result["inputs"]))] if result.get("inputs") else []),
        ("test functions", f"{tests}, for {result['parameters']:,} weights"),
        *([("time", describe_windows(result))] if "time" in result else []),
        ("loss", _number(result["loss"])),
        ("eta", f"{_number(eta['total'])} ({parts})"),
    ]
    if result["bound"] is None:
        lines.append(("energy error", f"no bound: {result['no_bound_reason']}"))
        if estimate := result.get("estimate"):
            error, relative = (_number(estimate[key], 1) for key in ("error", "relative"))
            lines.append(("estimate", f"about {error} (relative: {relative}), NOT guaranteed"))
            lines += [
                (
                    "",
                    f"{name}: {_number(own['error'], 1)} (relative: {_number(own['relative'], 1)})",
                )
                for name, own in estimate.get("unknowns", {}).items()
            ]
    else:
        lines.append(("energy error", describe_bound(result["bound"])))
    if nonlinear := result.get("nonlinear"):
        lines += [("", remark) for remark in describe_nonlinear(nonlinear)]
    if waves := result.get("helmholtz"):
        lines.append(("wavelengths", describe_wavelengths(waves)))
    if result["network_bound"] is not None:
        lines.append(("network alone", describe_bound(result["network_bound"])))
    if (error := result["error"]) is not None:
        norms = [f"{name} {_number(error[name.lower()])}" for name in ("energy", "H1", "L2")]
        lines.append(("true error", ", ".join(norms)))
    outputs = [
        f"{name}: {describe_output(output)}" for name, output in result.get("outputs", {}).items()
    ]
    if any(output["reason"] is None for output in result.get("outputs", {}).values()):
        outputs.append(
            "(an interval is guaranteed, and rests on the certificate's finite elements)"
        )
    lines += _learned_lines(result) + _listed("outputs", outputs)
    groups = [name for name in result["fluxes"] if name not in result.get("overlapping_groups", ())]
    fluxes = [f"{name}: {describe_flux(result, name)}" for name in groups]
    for index, name in enumerate(groups):
        if interval := result.get("flux_intervals", {}).get(name):
            fluxes[index] += f" ({describe_interval(*interval)})"
    if len(fluxes) > MAX_FLUXES:
        fluxes[MAX_FLUXES:] = ["and more in result.json"]
    label = "fluxes" if "unknowns" in eta else "flux mu du/dn"
    lines += _listed("final fluxes" if "time" in result else label, fluxes)
    lines += _listed("tables", result.get("beyond_tables", []))
    lines += _listed("mesh", describe_geometry(result))
    if count := result["unmatched_facets"]:
        lines.append(("boundary", f"{count} facets match no condition, and have zero flux"))
    return _labelled(_wrapped(lines) + _where_to_look(folder, result["run_id"]))


def _learned_lines(result: Mapping[str, Any]) -> Lines:
    """Return the lines about the measurements, and about what was learned from them."""
    if (found := result.get("measurements")) is None:
        return []
    unit = "times the noise" if found["noise"] == "given" else "in the units of u"
    misfit = f"{result['misfit']:.3g} {unit} (rms), over {found['count']:,} measurements"
    learned = [
        f"{name} = {entry['value']:.6g}, "
        + (
            "not determined"
            if name in found["undetermined"]
            else f"standard error {entry['std']:.2g}"
        )
        for name, entry in result["learned"].items()
    ]
    learned += [
        f"{name}: a network, of which the data determine about {entry['resolved_features']:.0f} "
        "numbers, and smoothing the rest"
        for name, entry in found["fields"].items()
    ]
    if learned:
        learned.append(
            "(fitted to the neural model's values, with derivatives by finite elements; "
            "the bound is for the PDE with these data)"
        )
    return [("misfit", misfit), *_listed("learned", learned)]


def summarize_convergence(study: Mapping[str, Any]) -> str:
    """Return a table of the meshes and slopes in `study`, which `vp.convergence` returned."""
    columns = ("cells", "h", "error_h1", "eta", "stop_reason")
    rows = [[row[key] for key in columns] for row in study["rows"]]
    slopes = [slope and f"{slope:.2f}" for slope in study["slopes"].values()]
    table = _table(columns, [*rows, ["slope", "", *slopes, ""]])
    return f"{table}\n\n{_labelled(_where_to_look(study['folder'], study['run_id']))}"


def summarize_search(study: Mapping[str, Any]) -> str:
    """Return the summary of a search, where `study` is what `vp.search` returns.

    Its table lists the Pareto front, or else the best complete trials.
    """
    trials, best = study["trials"], study["best"]
    complete = [trial for trial in trials if trial["state"] == "COMPLETE"]
    ranked = study["pareto"] or sorted(complete, key=lambda trial: trial["value"])[:MAX_TRIALS]
    if not study["pareto"] and best not in ranked:
        ranked = [*ranked[:-1], best]
    columns = {"trial": [trial["number"] for trial in ranked]}
    for name in best["params"]:
        heading = HEADINGS.get(name, name.rpartition(".")[2])
        columns[heading] = [trial["params"].get(name) for trial in ranked]
    columns[study["objective"]] = [trial["value"] for trial in ranked]
    columns["relative bound"] = [trial["bound_relative"] for trial in ranked]
    if best["error_h1"] is not None:
        columns["true H1"] = [trial["error_h1"] for trial in ranked]
    columns["weights"] = [trial["parameters"] for trial in ranked]
    columns["seconds"] = [f"{trial['train_seconds']:.1f}" for trial in ranked]
    words = {"FAIL": "failed"}
    states = Counter(words.get(trial["state"], trial["state"].lower()) for trial in trials)
    lines = [
        ("trials", ", ".join(f"{count} {state}" for state, count in sorted(states.items()))),
        ("best", f"trial {best['number']}"),
        *_wrapped(_listed("verdict", study["verdict"])),
        ("to train it", f"vpinn solve {shlex.quote(str(study['folder'] / 'best.yaml'))}"),
        *_where_to_look(study["folder"], study["run_id"]),
    ]
    table = _table(list(columns), list(zip(*columns.values(), strict=True)))
    heading = "The Pareto front:\n" if study["pareto"] else ""
    return f"{heading}{table}\n\n{_labelled(lines)}"


def summarize_comparison(study: Mapping[str, Any]) -> str:
    """Return the summary of a comparison, where `study` is what `vp.compare` returns."""
    table = _table(*comparison_table(study, brief=True))
    lines = _wrapped(_listed("verdict", study["verdict"]))
    return f"{table}\n\n{_labelled(lines + _where_to_look(study['folder'], study['run_id']))}"


def summarize_family(result: Mapping[str, Any], folder: Path) -> str:
    """Return the summary of a family in `folder`, where `result` is the content of family.json."""
    work, fresh, mesh = result["work"], result["fresh_sample"], result["mesh"]
    ranges = (f"{name} in {parameter['range']}" for name, parameter in result["parameters"].items())
    basis = f"{work['basis']} solution{'' if work['basis'] == 1 else 's'}"
    kinds = ", ".join(f"{count} by {KINDS[kind]}" for kind, count in work["solutions"].items())
    worst, median = (_rounded(fresh[key], ROUND_CEILING) for key in ("worst", "median"))
    met = f"{math.floor(1000 * fresh['share_met']) / 10:g}% of {fresh['members']:,}"
    lines = [
        ("stopped", f"{result['stop_reason']}, after {result['seconds']:.0f} s"),
        ("", result["advice"]),
        ("parameters", ", ".join(ranges)),
        ("solved by", f"a combination of {basis}: {kinds}"),
        ("", f"(held as polynomials of degree {mesh['degree']} on {mesh['cells']:,} cells)"),
        ("fresh members", f"{met} meet the tolerance of {result['tolerance']:.3g}"),
        ("", f"relative bound: at most {worst}, and {median} in the median"),
        ("a member", EVALUATIONS[result["evaluation"]]),
    ]
    lines += _listed("mesh", describe_geometry(result))
    sweep = ("to use it", f"vpinn sweep {shlex.quote(str(folder))} PARAMETERS.csv")
    return _labelled([*_wrapped(lines), sweep, *_where_to_look(folder, result["run_id"])])


def summarize_fit(found: Mapping[str, Any], folder: Path) -> str:
    """Return the summary of a fit in `folder`, where `found` is the content of fit.json."""
    rows = [
        [
            name,
            f"{parameter['value']:.6g}",
            "unknown" if name in found["undetermined"] else f"{parameter['std']:.2g}",
        ]
        for name, parameter in found["parameters"].items()
    ]
    bound = describe_bound(found["bound"]) if found["bound"] else "no bound"
    lines = [
        ("misfit", f"{found['rms']:.3g} (rms) over {found['measurements']:,} measurements"),
        (
            "noise",
            "as given by `std`" if found["noise"] == "given" else "estimated from the misfit",
        ),
        ("energy error", f"of the surrogate at the fit: {bound}"),
    ]
    table = _table(["parameter", "value", "standard error"], rows)
    return f"{table}\n\n{_labelled([*_wrapped(lines), ('results', str(folder))])}"


def describe_work(work: Mapping[str, Any]) -> str:
    """Return in words what did the work, from that entry of result.json."""
    names = "waves", "local_neurons", "hole_sources", "singular_functions"
    kinds = [name for name in names if work.get(name)]
    parts = [f"{work[name]:,} {name.replace('_', ' ')}" for name in kinds]
    network = f"{work['network_weights']:,} weights"
    if "network" in work:
        network += f" (your {work['network']})"
    if work.get("networks", 1) > 1:
        network += f" in {work['networks']} parts"
    if work["neural_model"] == "linear solve":
        neural = (
            f"a linear solve for {', '.join(parts)}{' and ' * bool(parts)}the network's last layer"
        )
        if (work["training_gain"] or 1) >= 1.05:
            neural += f"; training gained only a factor of {work['training_gain']:.1f}"
    else:
        neural = (
            f"{'an' if work['neural_model'][0] == 'u' else 'a'} {work['neural_model']} of {network}"
        )
        neural += f", beside {', '.join(parts)}" if parts else ""
    if (correction := work["correction"]) is None:
        return neural
    elements = f"{correction['unknowns']:,} finite elements of degree {correction['degree']}"
    if work["by"] == "finite elements":
        return f"{elements}; the neural model has the weight {correction['network_weight']:.2g}"
    return f"{elements}, correcting {neural}"


def describe_windows(result: Mapping[str, Any]) -> str:
    """Return in words how the time was spanned."""
    windows, instants = result["time"]["windows"], result["discretization"]["instants"]
    span = f"from {windows[0][0]:g} to {windows[-1][1]:g}"
    if len(windows) == 1:
        return f"{span}, by one network that is tested at {instants} instants"
    return (
        f"{span}, in {len(windows)} windows that each have such a network; the loss is the last's"
    )


def describe_inputs(inputs: Sequence[Mapping[str, Any]]) -> str:
    """Return in words what the network's inputs were derived from."""
    counts = Counter(landmark["shape"] for landmark in inputs)
    plural = {"vertex": "vertices"}
    kinds = (
        f"{count} {shape if count == 1 else plural.get(shape, shape + 's')}"
        for shape, count in counts.items()
    )
    return f"the coordinates, and the shapes of {', '.join(kinds)}"


def describe_flux(result: Mapping[str, Any], name: str) -> str:
    """Return a part's flux with only the digits that are known of it.

    Its interval decides, unless its estimate is the sharper and lies inside. It has six digits at
    most. One that would have fewer than three gets its error beside it.
    """
    value, error = result["fluxes"][name], result.get("flux_errors", {}).get(name, 0.0)
    if reason := result.get("infinite_fluxes", {}).get(name):
        return f"infinite, as {reason}"
    if interval := result.get("flux_intervals", {}).get(name):
        middle, half_width = (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2
        if value is None or error is None or not abs(value - middle) <= half_width >= error:
            value, error = middle, half_width
    return "unknown" if value is None or error is None else _with_known_digits(value, error)


def _with_known_digits(value: float, error: float) -> str:
    if error and abs(value) <= error:
        return f"0 to within {_one_digit(error)}"
    if not value:
        return "0"
    # The last digit that is shown is wrong by less than one unit.
    last_place = math.ceil(math.log10(2 * error)) if error else -math.inf
    digits = min(math.floor(math.log10(abs(value))) + 1 - last_place, MAX_FLUX_DIGITS)
    if digits >= MIN_FLUX_DIGITS:
        return _digits(value, int(digits))
    shown = _digits(
        value, max(math.floor(math.log10(abs(value))) + 1 - math.floor(math.log10(error)), 1)
    )
    return f"{shown} to within {_one_digit(error + abs(value - float(shown)))}"


def _digits(value: float, count: int) -> str:
    return f"{value:#.{count}g}".replace(".e", "e").rstrip(".")


def _one_digit(error: float) -> str:
    return f"{float(Context(1, ROUND_CEILING).create_decimal(error)):.1g}"


def describe_nonlinear(found: Mapping[str, Any]) -> list[str]:
    """Return what the error's figures mean, from the `nonlinear` entry of result.json."""
    remarks = [
        f"in {key}, u^4 is taken as u^3 |u|, its physical branch"
        for key in found["physical_branch"]
    ]
    remarks += [
        f"this norm has mu = {mu:.3g} in place of {key}"
        for key, mu in found.get("norm_diffusion", {}).items()
    ]
    if found["norm"] == "flux":
        weight = f"mu at u = {found['reference_value']:.6g}"
        remarks.append(f"this is the error of the flux mu(u) grad u, over the root of {weight}")
    return remarks


def describe_wavelengths(found: Mapping[str, Any]) -> str:
    """Return the `helmholtz` entry of result.json in words."""
    text = f"up to {found['wavelengths']:.3g} across the domain"
    if found["reason"]:
        return f"{text}; the error is unknown, as {found['reason']}"
    if found["detuning"] is None:
        return text
    return f"{text}; a relative change of {found['detuning']:.1e} in the reaction would resonate"


def describe_bound(bound: Mapping[str, float | None]) -> str:
    """Return `bound` in words. Its numbers are rounded outwards, so that the text still holds."""
    lower, upper = _rounded(bound["lower"], ROUND_FLOOR), _rounded(bound["upper"], ROUND_CEILING)
    relative = _rounded(bound["relative"], ROUND_CEILING)
    return f"between {lower} and {upper} (relative: at most {relative})"


def _where_to_look(folder: Path, run_id: str | None) -> Lines:
    """Return the lines that point to the result folder and to the MLflow run."""
    tracked = "not tracked" if run_id is None else f"run {run_id}; open it with `vpinn ui`"
    return [("results", str(folder)), ("MLflow", tracked)]


def _listed(label: str, texts: Sequence[str]) -> Lines:
    """Return a line for each text, of which the first has the label."""
    return [("" if index else label, text) for index, text in enumerate(texts)]


def _wrapped(lines: Lines) -> Lines:
    """Return `lines` wrapped to the terminal's width, with each label on its first line only."""
    room = max(shutil.get_terminal_size().columns - LABEL_WIDTH, 40)
    return [
        ("" if index else label, part)
        for label, text in lines
        for index, part in enumerate(textwrap.wrap(printable(text), room, break_on_hyphens=False))
    ]


def _labelled(lines: Lines) -> str:
    """Return `lines` as one text, with the labels in a column on the left."""
    return "\n".join(f"{label:<{LABEL_WIDTH}}{printable(text)}" for label, text in lines)


def _table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return `rows` as right-aligned text under the headings `columns`."""
    cells = [list(columns), *([_cell(value) for value in row] for row in rows)]
    widths = [max(len(row[index]) for row in cells) for index in range(len(columns))]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)


def _cell(value: object) -> str:
    return _number(value) if value is None or isinstance(value, float) else printable(value)


def _number(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}e}"


def _rounded(value: float | None, rounding: str) -> str:
    """Format `value` to three digits in the `decimal` mode `rounding`. None means infinity."""
    return "inf" if value is None else _number(float(Context(3, rounding).create_decimal(value)))
