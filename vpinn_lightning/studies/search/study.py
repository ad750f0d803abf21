"""A whole search: its folder, its MLflow run, its workers and its summary."""

import os
import warnings
from typing import Any

import optuna
import torch
from optuna.trial import FrozenTrial, TrialState

from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.errors import InputError
from vpinn_lightning.files import write_json
from vpinn_lightning.reporting.progress import trial_counter
from vpinn_lightning.reporting.search import plot_search
from vpinn_lightning.studies.fitting import computing
from vpinn_lightning.studies.folder import Folder, Out, claim, identify
from vpinn_lightning.studies.report import write_config
from vpinn_lightning.studies.search.ledger import Ledger, counts
from vpinn_lightning.studies.search.space import Space
from vpinn_lightning.studies.search.trials import Worker
from vpinn_lightning.studies.search.workers import run_workers
from vpinn_lightning.studies.solve import start_run
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.tracking.secrets import redact


def search(
    config: ConfigSource,
    trials: int = 20,
    out: Out = None,
    *,
    workers: int = 1,
    storage: str | None = None,
    study: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Starts or continues a study, up to `trials` in all.

    Returns the contents of search.json, and under `folder` where that is.
    """
    config = load_config(config)
    name = config.tracking.name
    if trials < 1 or not 1 <= workers <= 4 * (os.cpu_count() or 1):
        raise InputError(
            f"Give 1 trial or more, and 1 to 4 workers a core, not {trials} and {workers}."
        )
    if workers > 1 and CALLABLE in config.model_dump_json():
        raise InputError(
            "A Python callable cannot be sent to other workers. Use expressions, or 1 worker."
        )
    with computing(config.training):
        space = Space(config)
        identity = identify(config, space.problem, "search")
        with claim(
            out, "search", name, identity, resume=not overwrite, overwrite=overwrite
        ) as folder:
            ledger = Ledger(config, identity, folder.path, storage, study or name)
            with (
                _join_run(space, ledger, folder) as run,
                trial_counter(trials, shown=progress) as counter,
            ):

                def watch() -> None:
                    with ledger.talking():
                        counter(
                            [
                                _describe(it)["value"]
                                for it in ledger.trials()
                                if it.state.is_finished()
                            ]
                        )

                if workers == 1:
                    Worker(space, ledger, folder.path, run.id, trials).run(watch)
                else:
                    orders = {
                        "config": config.plain(),
                        "identity": identity,
                        "folder": str(folder.path),
                    }
                    orders |= {
                        "storage": storage,
                        "study": study or name,
                        "parent": run.id,
                        "trials": trials,
                    }
                    run_workers(orders, workers, torch.get_num_threads(), watch)
                watch()
                with ledger.talking():
                    return _conclude(space, ledger.study, folder, run) | {"folder": folder.path}


def _join_run(space: Space, ledger: Ledger, folder: Folder) -> TrackedRun:
    """The study remembers its MLflow run, so that every machine and every rerun shares it."""
    config = space.config
    with ledger.talking():
        folder.run_id = ledger.study.user_attrs.get("run_id")
        run = start_run(config, folder, "search", name=f"{config.tracking.name} search")
        if run.id not in (None, ledger.study.user_attrs.get("run_id")):
            ledger.study.set_user_attr("run_id", run.id)
    scoring = {
        "cells": len(space.scoring.mesh),
        "test_degree": space.scoring.degree,
        "quadrature": space.scoring.precision,
    }
    run.log_params(
        {key: config.plain()[key] for key in ("problem", "search")} | {"scoring": scoring}
    )
    run.set_tags({"vpinn.storage": redact(ledger.url or "journal")})
    return run


def _describe(trial: FrozenTrial) -> dict[str, Any]:
    attributes = trial.user_attrs
    known = {
        "number": trial.number,
        "state": trial.state.name,
        "params": trial.params,
        "value": None,
    }
    known |= {
        "run_id": attributes.get("run_id"),
        "path": None,
        "failure": attributes.get("failure"),
    }
    return (
        known
        | attributes.get("result", {})
        | ({"value": None} if trial.state == TrialState.FAIL else {})
    )


def _conclude(space: Space, study: optuna.Study, folder: Folder, run: TrackedRun) -> dict[str, Any]:
    search = space.config.search
    trials = [_describe(trial) for trial in study.trials if counts(trial)]
    complete = [trial for trial in trials if trial["state"] == "COMPLETE"]
    best = min(complete, key=lambda trial: trial["value"], default=None)
    front = {trial.number for trial in study.best_trials} if search.cost else set()
    content = {
        "run_id": run.id,
        "objective": search.objective,
        "cost": search.cost,
        "best": best,
        "pareto": sorted(
            (it for it in complete if it["number"] in front), key=lambda it: it["value"]
        ),
        "trials": trials,
        "cleared": [
            it.number for it in study.trials if it.state == TrialState.FAIL and not counts(it)
        ],
        "importances": _importances(study) if len(complete) > 2 else {},
    }
    if best is not None:
        write_config(space.trial_config(best["params"]), folder, "best.yaml")
        plot_search(folder.path, space.config.tracking.name, content)
        run.set_tags(
            {"vpinn.best": {"trial": best["number"], "run_id": best["run_id"], **best["params"]}}
        )
        for trial in complete:
            so_far = min(it["value"] for it in complete if it["number"] <= trial["number"])
            run.log_metrics(
                {"search/value": trial["value"], "search/best": so_far}, trial["number"]
            )
    write_json(folder.path / "search.json", content)
    for file in folder.files():
        if file.name != "journal.log":
            run.log_file(file)
    if best is None:
        run.finish("FAILED")
    return content


def _importances(study: optuna.Study) -> dict[str, float]:
    """PED-ANOVA goes by rank, which suits values that span decades."""
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.34)
        found = optuna.importance.get_param_importances(
            study, evaluator=evaluator, target=lambda it: it.values[0]
        )
    return {name: float(value) for name, value in found.items()}
