"""Writing a finished solution to its folder and to its MLflow run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import yaml

from vpinn_lightning.adaptivity.attribution import describe_work
from vpinn_lightning.adaptivity.loop import Outcome
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.adaptivity.verdict import judge
from vpinn_lightning.config import Config
from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.config.packed_mesh import PackedMesh
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.heuristic.facet_error import estimate_faceting
from vpinn_lightning.estimators.table_ranges import tables_exceeded
from vpinn_lightning.expressions.names import spelled
from vpinn_lightning.io.files import FORMAT, as_stored, atomic, read_json, write_json, write_text
from vpinn_lightning.mesh.sources import needs_of
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.solution_file import load_solution, save_solution
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.runs.folder import MEASUREMENTS_FILE, MESH_FILE, TABLES_FOLDER, Folder
from vpinn_lightning.runs.pictures import write_pictures
from vpinn_lightning.tracking.model import NETWORK_FILE
from vpinn_lightning.tracking.provenance import versions
from vpinn_lightning.tracking.records import safe_key
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.stop_reasons import StopReason


def publish(
    outcome: Outcome,
    folder: Folder,
    run: TrackedRun,
    announce: Callable[[Solution], None] = lambda solution: None,
) -> Solution:
    """Write the result folder and log it, and return the solution with its `result`.

    The solution is saved first and result.json last, so a folder that has that file is complete.
    An earlier result stays whole until then. `announce` gets the solution as soon as its numbers
    are known, before the pictures are drawn.
    """
    report, history = outcome.report, outcome.history
    path, solution, assessment = folder.path, report.solution, report.assessment
    save_solution(solution, folder.draft / "solution.npz")

    _keep_network(report.module, folder.draft / NETWORK_FILE)
    reason, advice = judge(report, outcome.reason, outcome.advice)
    finite = {name: flux for name, flux in assessment.fluxes.items() if flux.reason is None}
    fluxes = {name: flux.value for name, flux in finite.items()}
    result = {
        "run_id": run.id or folder.run_id,
        "stop_reason": str(reason),
        "advice": advice,
        "tolerance_met": report.tolerance_met,
        "unknowns": solution.unknowns,
        "axes": solution.axes,
        **report.numbers(),
        "epochs": len(history.history),
        "train_seconds": outcome.seconds,
        "work": describe_work(report, history.best_gain),
        **(report.findings.numbers() if report.findings else {}),
        "design": history.design,
        "inputs": history.inputs,
        "outputs": {name: interval.numbers() for name, interval in assessment.outputs.items()},
        "fluxes": dict.fromkeys(assessment.fluxes) | fluxes,
        "flux_errors": {name: flux.error for name, flux in finite.items()},
        "flux_intervals": assessment.flux_intervals,
        "infinite_fluxes": {
            name: flux.reason for name, flux in assessment.fluxes.items() if flux.reason
        },
        "beyond_tables": _beyond_tables(report),
        "overlapping_groups": _overlapping_groups(report),
        "faceting": estimate_faceting(report.problem),
        "unmatched_facets": report.problem.unmatched_facets,
        "seed": report.config.training.seed,
        "versions": versions(),
    }
    solution.result, solution.folder, solution.origin = as_stored(result), path, None
    announce(solution)
    write_pictures(report, history, folder.draft)
    write_json(folder.draft / "result.json", result)
    folder.complete()
    log_result(result, folder, run)
    if outcome.reason == StopReason.DIVERGED:
        run.finish("FAILED")
    return solution


def _beyond_tables(report: Report) -> list[str]:
    """Warn of each table that the solution takes beyond its ends, and return those clauses."""
    if not report.problem.names.functions:
        return []
    numbers = report.numbers()
    error = (numbers["bound"] or numbers["estimate"] or {}).get("relative") or 0.0
    solution = report.solution
    clauses = tables_exceeded(
        report.problem, solution.field, min(error, ADAPTIVITY.poor_error), solution.instants
    )
    for clause in clauses:
        warn(f"{clause}. Extend the table.")
    return clauses


def _overlapping_groups(report: Report) -> list[str]:
    """Return the facet groups that the config does not name, and that overlap one that it does."""
    mesh, named = report.problem.mesh, needs_of(report.config.problem, report.config.outputs).groups
    groups = {str(name): set(mesh.find_facets(own)) for name, own in mesh.facet_groups.items()}
    others = [name for name in groups if name.lower() not in (named or ())]
    taken = set().union(*(facets for name, facets in groups.items() if name not in others))
    return [name for name in others if groups[name] & taken]


def _keep_network(module: VPINN, path: Path) -> None:
    """Pickle a user's network for the MLflow model, which has no other way to get its code."""
    if (network := module.formulation.network) is None:
        return
    try:
        content = cloudpickle.dumps(network)
    except Exception as error:
        warn(f"The MLflow model will not load, as the network cannot be pickled: {error}.")
    else:
        with atomic(path) as temporary:
            temporary.write_bytes(content)


def finished_solution(
    config: Config, problem: Problem, folder: Folder, run: TrackedRun
) -> Solution | None:
    """Return the folder's solution, if that is the finished result of this very config and run.

    It does not count if it cannot be read, if other versions wrote it, or if going on could end
    otherwise: after a training that diverged or that a callback stopped, or with a callable.
    """
    path, text = folder.path, _config_text(config, problem, run)
    with suppress(InputError, OSError):
        if CALLABLE in text or (path / "config.yaml").read_text("utf-8", "replace") != text:
            return None
        result = read_json(path / "result.json")
        is_alike = (result["run_id"], result["versions"]) == (folder.run_id, versions())
        if is_alike and result["stop_reason"] not in ("diverged", "requested"):
            return replace(load_solution(path / "solution.npz"), result=result, folder=path)
    return None


def log_result(result: dict[str, Any], folder: Folder, run: TrackedRun) -> None:
    """Give the run the numbers of result.json, the folder's files and the model."""
    # One step past the epochs, so that the bound of the state that was kept is the latest.
    path, step = folder.path, result["epochs"]
    log_numbers(run, result, step)
    run.log_metrics({f"flux/{name}": value for name, value in result["fluxes"].items()}, step)
    run.log_metrics(_output_metrics(result["outputs"]), step)
    for name, learned in result.get("learned", {}).items():
        run.log_metrics(
            {f"final/learned/{safe_key(name)}/{key}": learned[key] for key in learned}, step
        )
    run.set_tags({"vpinn.stop_reason": result["stop_reason"], "vpinn.folder": str(path.absolute())})
    run.set_tags({"vpinn.solved_by": result["work"]["by"]})
    for file in folder.files():
        run.log_file(file)
    run.log_model(path)


def _output_metrics(outputs: dict[str, dict[str, Any]]) -> dict[str, float]:
    return {
        f"output/{safe_key(name)}/{key}": numbers[key]
        for name, numbers in outputs.items()
        for key in ("value", "lower", "upper", "own_value")
        if numbers[key] is not None
    }


def log_numbers(run: TrackedRun, numbers: dict[str, Any], step: int) -> None:
    """Log a report's final metrics and bounds. `numbers` has the keys of result.json."""
    final = {name: numbers[name] for name in ("loss", "epochs", "train_seconds", "parameters")}
    final |= {"eta": numbers["eta"]["total"], "cells": numbers["discretization"]["cells"]}
    final["misfit"] = numbers.get("misfit")
    final |= {f"error_{norm}": value for norm, value in _flattened(numbers["error"]).items()}
    metrics = {f"final/{name}": value for name, value in final.items()}
    for kind in ("bound", "network_bound", "estimate"):
        metrics |= {f"{kind}/{name}": value for name, value in _flattened(numbers[kind]).items()}
    run.log_metrics(metrics, step)


def _flattened(entry: dict[str, Any] | None) -> dict[str, float]:
    """Return the numbers of an entry of result.json, with those of each unknown under its name."""
    numbers = dict(entry or {})
    for unknown, own in numbers.pop("unknowns", {}).items():
        numbers |= {f"{unknown}/{name}": value for name, value in own.items()}
    return numbers


def write_config(
    config: Config, problem: Problem, folder: Folder, run: TrackedRun, name: str = "config.yaml"
) -> None:
    """Write a config with every default spelt out. `vpinn solve` takes the file as it is.

    The CSV files of the problem's fields and measurements are copied beside it, and it names those
    copies. So is a mesh that was given from Python.
    """
    for field, file in _table_files(config, problem).items():
        (folder.path / TABLES_FOLDER).mkdir(exist_ok=True)
        write_text(folder.path / file, problem.names.files[spelled(field)])
        run.log_file(folder.path / file)
    if problem.measurements is not None:
        (folder.path / TABLES_FOLDER).mkdir(exist_ok=True)
        write_text(folder.path / MEASUREMENTS_FILE, problem.measurements.as_csv())
        run.log_file(folder.path / MEASUREMENTS_FILE)
    if isinstance(config.problem.mesh, PackedMesh):
        (folder.path / TABLES_FOLDER).mkdir(exist_ok=True)
        with atomic(folder.path / MESH_FILE) as temporary:
            temporary.write_bytes(config.problem.mesh.archive)
        run.log_file(folder.path / MESH_FILE)
    write_text(folder.draft / name, _config_text(config, problem, run))


def _table_files(config: Config, problem: Problem) -> dict[str, str]:
    """Return where in a folder the copy of each field's CSV file belongs."""
    fields = (name for name in config.problem.fields or () if spelled(name) in problem.names.files)
    return {field: f"{TABLES_FOLDER}/{field.strip()}.csv" for field in fields}


def _config_text(config: Config, problem: Problem, run: TrackedRun) -> str:
    """Return a config as a folder stores it."""
    content = {"format": FORMAT, **config.plain()}
    for field, file in _table_files(config, problem).items():
        content["problem"]["fields"][field]["file"] = file
    if problem.measurements is not None:
        content["problem"]["measurements"]["file"] = MEASUREMENTS_FILE
    if isinstance(config.problem.mesh, PackedMesh):
        content["problem"]["mesh"] = MESH_FILE
    content["tracking"]["experiment"] = run.experiment or config.tracking.named_experiment
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
