"""This module writes what a study has found: search.json, the best config and the plots."""

import warnings
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from vpinn_lightning.errors import describe_failure, warn
from vpinn_lightning.io.files import read_json, write_json
from vpinn_lightning.reporting.search import plot_search
from vpinn_lightning.runs.folder import FURTHER_FILES, SOLVE_FILES, Folder
from vpinn_lightning.runs.result_files import write_config
from vpinn_lightning.searches.optuna_study import counts, has_two_objectives
from vpinn_lightning.searches.space import Space
from vpinn_lightning.searches.verdict import sentences, winner
from vpinn_lightning.tracking.artifacts import download_files
from vpinn_lightning.tracking.run import TrackedRun

MEASURED = (
    "value",
    "path",
    "loss",
    "error_h1",
    "parameters",
    "train_seconds",
    "bound_relative",
    "solved_by",
)
"""These entries of a trial's result are copied into search.json."""

_MIN_TRIALS_FOR_IMPORTANCES = 3
"""Importances need this many complete trials: two good ones, and another to compare them with."""

_TARGET_QUANTILE = 0.34
"""PED-ANOVA counts this share of the trials as good. Being over a third, it gives two of three."""


def describe(trial: FrozenTrial) -> dict[str, Any]:
    """Return the entry of `trial` in search.json. Every trial has the same keys."""
    attributes = trial.user_attrs
    entry = {"number": trial.number, "state": trial.state.name, "params": trial.params}
    entry |= {key: attributes.get(key) for key in ("run_id", "failure")}
    entry |= {key: attributes.get("result", {}).get(key) for key in MEASURED}
    return entry | ({"value": None} if trial.state == TrialState.FAIL else {})


def conclude(space: Space, study: optuna.Study, folder: Folder, run: TrackedRun) -> dict[str, Any]:
    """Write the outcome of `study` to `folder`, log it to `run`, and return search.json's content.

    If some trial is complete, best.yaml and the plots are written too. Otherwise the run is
    finished as FAILED.
    """
    search, all_trials = space.config.search, study.trials
    trials = [describe(trial) for trial in all_trials if counts(trial)]
    for trial in trials:
        trial["path"] = _fetch_result(trial, folder.path)
        if trial["path"] and trial["solved_by"] is None:  # An earlier release did not record these.
            result = read_json(folder.path / trial["path"] / "result.json")
            trial["bound_relative"] = (result["bound"] or {}).get("relative")
    complete = [trial for trial in trials if trial["state"] == "COMPLETE"]
    ranked = sorted(complete, key=lambda trial: trial["value"])
    front = {trial.number for trial in study.best_trials} if has_two_objectives(search) else set()
    cleared = [
        trial.number for trial in all_trials if trial.state.is_finished() and not counts(trial)
    ]
    content: dict[str, Any] = {
        "run_id": run.id,
        "objective": search.objective,
        "cost": search.cost,
        "target": search.target,
        "best": winner(space, complete),
        "default": next(
            (trial["number"] for trial in trials if trial["params"] == space.default), None
        ),
        "pareto": [trial for trial in ranked if trial["number"] in front],
        "trials": trials,
        "cleared": cleared,
        "importances": _importances(study) if len(complete) >= _MIN_TRIALS_FOR_IMPORTANCES else {},
    }
    content["verdict"] = sentences(space, content)
    if best := content["best"]:
        write_config(space.best_config(best["params"]), space.problem, folder, run, "best.yaml")
        plot_search(folder.draft, space.config.tracking.name, content)
        chosen = {"trial": best["number"], "run_id": best["run_id"], **best["params"]}
        run.set_tags({"vpinn.best": chosen, "mlflow.note.content": " ".join(content["verdict"])})
        least = complete[0]["value"]
        for trial in complete:
            least = min(least, trial["value"])
            run.log_metrics({"search/value": trial["value"], "search/best": least}, trial["number"])
    write_json(folder.draft / "search.json", content)
    folder.complete()
    for file in folder.files():
        if file.name != "journal.log":
            run.log_file(file)
    if not best:
        run.finish("FAILED")
    return content


def _fetch_result(trial: dict[str, Any], folder: Path) -> str | None:
    """Return the trial's path within `folder`, or None if it has no result.

    The result of a trial that ran on another machine is first fetched from its MLflow run.
    """
    if trial["path"] is None:
        return None
    result = folder / trial["path"] / "result.json"
    if not result.exists() and trial["run_id"]:
        names = [*FURTHER_FILES, *SOLVE_FILES[::-1]]  # result.json comes last
        download_files(trial["run_id"], names, result.parent)
    return trial["path"] if result.exists() else None


def _importances(study: optuna.Study) -> dict[str, float]:
    """Return the importance of each parameter of `study`, by PED-ANOVA.

    That method goes by rank, which suits values that span decades. If it fails there is a warning
    and no importances, since the trials are worth more.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            method = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=_TARGET_QUANTILE)
            found = optuna.importance.get_param_importances(
                study, evaluator=method, target=lambda trial: trial.user_attrs["result"]["value"]
            )
    except Exception as error:
        warn(f"The importances are left out ({describe_failure(error)}). The rest is whole.")
        return {}
    return {name: float(value) for name, value in found.items()}
