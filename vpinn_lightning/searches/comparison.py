"""`compare`: a grid of settings over seeds, on one discretisation."""

import json
import math
import statistics
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.user_code import UserCode, code_identity
from vpinn_lightning.config.loader import ConfigSource, load_config
from vpinn_lightning.errors import warn
from vpinn_lightning.io.files import read_json, write_json
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.reporting.comparison import plot_comparison, write_tables
from vpinn_lightning.reporting.progress import trial_counter
from vpinn_lightning.runs.folder import Folder, Out, claim, stored_identities
from vpinn_lightning.runs.identity import digest, identify, identify_python
from vpinn_lightning.runs.job import start_run
from vpinn_lightning.runs.shared_model import describe_settings
from vpinn_lightning.searches.grid import WORKER_MODULE, Grid, GridRun, GridTrainer
from vpinn_lightning.searches.workers import check_workers, packed, run_workers
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.trainer import computing

FIGURES = ("bound_relative", "eta", "error_h1", "loss", "epochs", "train_seconds", "parameters")
"""Each run has these figures, and each group their median, least and greatest."""


def compare(
    config: ConfigSource,
    vary: Mapping[str, Sequence[Any]],
    seeds: int = 3,
    out: Out = None,
    *,
    workers: int = 1,
    overwrite: bool = False,
    progress: bool = False,
    network: NetworkSource | None = None,
    module: type[VPINN] | None = None,
) -> dict[str, Any]:
    """Train every combination of some settings with several seeds, and tabulate and plot them.

    The same call again goes on from what is finished, and may have more seeds.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        vary: The values to compare, under dotted keys.
        seeds: The number of seeds for each combination, which count up from `training.seed`.
        out: The result folder. By default it is a new one in out/, or the one of this same work.
        workers: The number of processes on this machine that share the runs.
        overwrite: Whether to replace a result that the folder holds.
        progress: Whether to show a progress line on standard error.
        network: A network of your own, as `solve` takes one.
        module: A subclass of `VPINN` to train in its place.

    Returns:
        The contents of compare.json, and under `folder` where that is.

    Example:
        >>> import vpinn_lightning as vp
        >>> config = vp.load_config("rod", {"training.max_epochs": 1})
        >>> study = vp.compare(config, {"model.activation": ["tanh", "sin"]}, seeds=1)
        >>> [group["settings"] for group in study["groups"]]
        [{'model.activation': 'tanh'}, {'model.activation': 'sin'}]
    """
    code = UserCode.of(network, module)
    config = code.fitted(load_config(config))
    check_workers(config, workers)
    grid, name = Grid.of(config, vary, seeds, code), config.tracking.name
    with computing(config.training), ExitStack() as stack:
        first = Level.of(load_config(config, grid.settings[0]), code=code)
        identity = identify(config, first.data.discretization.coarse) | code_identity(first.module)
        identity |= identify_python(first.tests.problem, code.network)
        identity["--vary"] = digest(json.dumps(grid.settings).encode())
        is_continued = not overwrite and (
            out is not None or identity in stored_identities(out, "compare", name)
        )
        folder = stack.enter_context(
            claim(out, "compare", name, identity, resume=is_continued, overwrite=overwrite)
        )
        run = stack.enter_context(start_run(config, folder, "compare", name=f"{name} compare"))
        run.log_params({"problem": config.plain()["problem"], "vary": dict(vary), "seeds": seeds})
        trainer = GridTrainer(grid, folder.path, run.id)
        for key in sorted(trainer.changed_budgets()):
            warn(
                f"The finished runs in {folder.path} had another training.{key}, and are kept as "
                "they are. Add --overwrite to train them again."
            )
        with trial_counter(len(grid.runs), shown=progress, label="runs") as counter:

            def watch() -> None:
                counter([None] * (len(grid.runs) - len(trainer.unfinished())))

            if workers > 1 and trainer.unfinished():
                orders = {"trainer": packed(trainer), "parent": run.id}
                run_workers(orders, workers, torch.get_num_threads(), watch, WORKER_MODULE)
            trainer.train(watch)
        folder.begin()
        return _conclude(trainer, folder, run) | {"folder": folder.path}


def _conclude(trainer: GridTrainer, folder: Folder, run: TrackedRun) -> dict[str, Any]:
    """Write the tables, the figure and compare.json, and return the contents of that."""
    grid = trainer.grid
    runs = [_entry(trainer, each) for each in grid.runs]
    groups = [
        _group(settings, [entry for entry in runs if entry["settings"] == settings])
        for settings in grid.settings
    ]
    content: dict[str, Any] = {
        "run_id": run.id,
        "seeds": grid.seeds,
        "runs": runs,
        "groups": groups,
    }
    content["verdict"] = _verdict(groups, runs, grid.seeds)
    write_tables(folder.draft, content)
    curves = [
        [trainer.history(each) for each in grid.runs if each.group == number]
        for number in range(len(groups))
    ]
    for suffix in ("png", "pdf"):
        plot_comparison(folder.draft / f"compare.{suffix}", grid.settings, curves)
    write_json(folder.draft / "compare.json", content)
    folder.complete()
    run.set_tags({"mlflow.note.content": " ".join(content["verdict"])})
    for file in folder.files():
        run.log_file(file)
    return content


def _entry(trainer: GridTrainer, each: GridRun) -> dict[str, Any]:
    result = read_json(trainer.folder / each.path / "result.json")
    entry = {"settings": trainer.grid.settings[each.group], "seed": each.seed, "path": each.path}
    entry |= {key: result[key] for key in ("run_id", "stop_reason", "loss", "epochs")}
    entry |= {key: result[key] for key in ("train_seconds", "parameters")}
    return entry | {
        "bound_relative": (result["bound"] or {}).get("relative"),
        "eta": result["eta"]["total"],
        "error_h1": (result["error"] or {}).get("h1"),
        "solved_by": result["work"]["by"],
    }


def _group(settings: dict[str, Any], runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the statistics of some runs. A figure that a run lacks counts as infinite."""
    group: dict[str, Any] = {"settings": settings}
    for name, statistic in (("median", statistics.median), ("least", min), ("greatest", max)):
        values = (
            statistic([math.inf if run[key] is None else run[key] for run in runs])
            for key in FIGURES
        )
        group[name] = {
            key: value if math.isfinite(value) else None
            for key, value in zip(FIGURES, values, strict=True)
        }
    return group


def _verdict(groups: list[dict[str, Any]], runs: list[dict[str, Any]], seeds: int) -> list[str]:
    """Return in words which settings are best, and whether the seeds could explain that."""
    has_bounds = any(group["median"]["bound_relative"] is not None for group in groups)
    key, figure = ("bound_relative", "relative bound") if has_bounds else ("eta", "eta")

    def of(group: dict[str, Any], statistic: str) -> float:
        return math.inf if group[statistic][key] is None else group[statistic][key]

    best, *others = sorted(groups, key=lambda group: of(group, "median"))
    name, median = describe_settings(best["settings"]), of(best, "median")
    found = [f"{name} has the least median {figure}, {median:.2e}."]
    close = [
        describe_settings(each["settings"])
        for each in others
        if of(each, "least") <= of(best, "greatest")
    ]
    if others and seeds == 1:
        found.append("One seed cannot tell a difference from chance. Give --seeds 3 or more.")
    elif close:
        found.append(f"Its difference from these is within the seeds' spread: {'; '.join(close)}.")
    elif others:
        found.append("Each of its seeds beats every seed of the other settings.")
    if count := sum(run["solved_by"] == "linear solve" for run in runs):
        found.append(
            f"In {count} of {len(runs)} runs a linear solve did the work, and training added "
            "little. To compare the networks alone, set model.waves: 0."
        )
    if count := sum(run["stop_reason"] == "diverged" for run in runs):
        found.append(f"{count} of {len(runs)} runs diverged, and count with their best state.")
    return found
