"""Everything that is known of a trained solution, and writing it to a folder and to MLflow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import yaml

from vpinn_lightning.arrays import Array
from vpinn_lightning.config import Config
from vpinn_lightning.estimators.bounds import Certificate, certify_solution
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.eta import Estimate
from vpinn_lightning.estimators.fluxes import boundary_fluxes
from vpinn_lightning.estimators.true_error import TrueError, true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.files import FORMAT, read_json, write_json, write_text
from vpinn_lightning.reporting.display import display
from vpinn_lightning.reporting.plots import plot_indicators, plot_solution, plot_training
from vpinn_lightning.reporting.vtu import write_vtu
from vpinn_lightning.studies.fitting import Fit
from vpinn_lightning.studies.folder import Folder
from vpinn_lightning.tracking.provenance import versions
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.logs import bound_metrics
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.stopping import REMEDIES
from vpinn_lightning.trial.solution import Solution
from vpinn_lightning.trial.storage import save_solution

FINER_RULE_CELLS = {1: 10_000, 2: 3000, 3: 300}
"""Up to so many cells, the final true error is integrated on subdivided cells."""


@dataclass
class Report:
    """Each part is computed when it is first needed."""

    module: VPINN
    fit: Fit
    with_network_bound: bool = True
    """It costs a second certificate, which the passing levels of an adaptive run do without."""

    def __post_init__(self) -> None:
        self.discretization = self.module.trial.discretization
        self.problem = self.discretization.problem
        self.network = self.module.solution()
        self.loss = self.module.loss().item()

    @cached_property
    def solution(self) -> Solution:
        return (
            corrected(self.problem, self.network)
            if self.module.config.model.correction
            else self.network
        )

    @cached_property
    def estimate(self) -> Estimate:
        return self.fit.estimator(self.solution.field)

    @cached_property
    def certificate(self) -> Certificate:
        return certify_solution(self.problem, self.solution, self.discretization.degree)

    @cached_property
    def network_certificate(self) -> Certificate:
        return certify_solution(self.problem, self.network, self.discretization.degree)

    def network_bound(self) -> dict[str, float] | None:
        """Before the correction, if there is one."""
        wanted = self.with_network_bound and self.solution is not self.network
        return self.network_certificate.numbers() if wanted else None

    @cached_property
    def error(self) -> TrueError | None:
        if not self.problem.has_exact:
            return None
        mesh, form = self.problem.mesh, self.fit.estimator.fine
        if len(mesh) <= FINER_RULE_CELLS[mesh.dim]:
            form = WeakForm(self.problem, form.precision, parts=2)
        return true_error(form, self.solution.field)

    def numbers(self) -> dict[str, Any]:
        """The measured part of result.json."""
        it, error = self.discretization, self.error
        return {
            "epochs": len(self.fit.history),
            "train_seconds": self.fit.seconds,
            "loss": self.loss,
            "eta": self.estimate.numbers(),
            "error": error and {"h1": error.h1, "l2": error.l2, "energy": error.energy},
            "bound": self.certificate.numbers(),
            "no_bound_reason": self.certificate.reason,
            "network_bound": self.network_bound(),
            "parameters": sum(weights.numel() for weights in self.module.parameters()),
            "discretization": {
                "cells": len(it.mesh),
                "test_degree": it.degree,
                "quadrature": it.precision,
                "tests": int(it.free.sum()),
                "singular_functions": len(self.module.trial.singular),
            },
        }

    def indicators(self) -> dict[str, Array]:
        terms = {f"eta_{name}": values for name, values in self.estimate.terms.items()}
        indicators = {"eta": self.estimate.cells, **terms}
        if self.certificate.reason is None:
            indicators["bound"] = self.certificate.cells
        if self.error is not None:
            indicators["error_h1"] = self.error.cells
        return indicators

    def log(self, run: TrackedRun, step: int) -> None:
        error, numbers = self.error, self.numbers()
        final = {name: numbers[name] for name in ("loss", "epochs", "train_seconds", "parameters")}
        final |= {"eta": self.estimate.total, "cells": len(self.problem.mesh)}
        if error is not None:
            final |= {"error_h1": error.h1, "error_l2": error.l2, "error_energy": error.energy}
        metrics = {f"final/{name}": value for name, value in final.items()} | bound_metrics(
            self.certificate
        )
        run.log_metrics(
            metrics
            | {
                f"network_bound/{key}": value
                for key, value in (numbers["network_bound"] or {}).items()
            },
            step,
        )


def publish(
    report: Report, folder: Folder, run: TrackedRun, reason: str, advice: str | None = None
) -> Solution:
    """The solution is saved first, and result.json last: a folder that has it is complete."""
    config, path, solution = report.module.config, folder.path, report.solution
    (path / "result.json").unlink(missing_ok=True)
    save_solution(solution, path / "solution.npz")
    indicators, title = report.indicators(), config.tracking.name
    fluxes = boundary_fluxes(report.fit.estimator.fine, solution.field)
    shown = display(report.problem, solution.field, report.discretization.degree)
    write_vtu(path / "solution.vtu", shown, indicators, report.problem.cell_materials)
    plot_solution(path / "solution.png", title, shown)
    plot_indicators(path / "indicators.png", title, report.problem.mesh, indicators)
    plot_training(path / "training.png", title, report.fit.history)

    tolerance = config.training.tolerance
    missed = tolerance is not None and not report.certificate.relative <= tolerance
    result = {
        "run_id": run.id or folder.run_id,
        "stop_reason": reason,
        "advice": advice or REMEDIES[reason],
        "tolerance_met": None if tolerance is None else not missed,
        **report.numbers(),
        "fluxes": fluxes,
        "unmatched_facets": report.problem.unmatched_facets,
        "seed": config.training.seed,
        "versions": versions(),
    }
    write_json(path / "result.json", result)
    solution.result, solution.folder = read_json(path / "result.json"), path

    # One step past the epochs, so that the bound of the state that was kept is the latest.
    step = len(report.fit.history)
    report.log(run, step)
    run.log_metrics({f"flux/{name}": value for name, value in fluxes.items()}, step)
    run.set_tags({"vpinn.stop_reason": reason, "vpinn.folder": str(path.absolute())})
    for file in folder.files():
        run.log_file(file)
    run.log_model(path)
    return solution


def write_config(config: Config, folder: Folder, name: str = "config.yaml") -> None:
    """With every default written out. `vpinn solve` takes it as it is."""
    content = {"format": FORMAT, **config.plain()}
    write_text(folder.path / name, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))
