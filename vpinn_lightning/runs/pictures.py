"""Which pictures a result gets, with the files for ParaView."""

from pathlib import Path
from typing import Any, cast

from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.estimators.time.assessment import EvolutionAssessment
from vpinn_lightning.estimators.time.outputs import histories
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.problem.time.evolution import Evolution
from vpinn_lightning.reporting.display import display
from vpinn_lightning.reporting.measurements import plot_measurements
from vpinn_lightning.reporting.plots import plot_indicators, plot_solution, plot_training
from vpinn_lightning.reporting.systems import display_system, plot_system
from vpinn_lightning.reporting.time import (
    Series,
    plot_animation,
    plot_chart,
    plot_error_over_time,
    plot_histories,
    plot_snapshots,
    write_histories,
    write_series,
)
from vpinn_lightning.reporting.vtu import write_vtu
from vpinn_lightning.runs.folder import SERIES_FOLDER


def write_pictures(report: Report, history: History, folder: Path) -> None:
    """Write solution.vtu and the plots."""
    problem, title, indicators = report.problem, report.config.tracking.name, report.indicators()
    draw = _over_time if isinstance(problem, Evolution) else _steady
    shown = draw(report, folder, title)
    write_vtu(folder / "solution.vtu", shown, indicators, problem.cell_materials)
    plot_indicators(folder / "indicators.png", title, problem.mesh, indicators)
    plot_training(folder / "training.png", title, history.history)
    if report.findings is not None:
        plot_measurements(folder / "measurements.png", title, report.findings, shown)


def _steady(report: Report, folder: Path, title: str) -> Any:
    """Draw a steady solution, and return its sample."""
    problem: Any = report.problem
    sample, plot = (
        (display_system, plot_system) if isinstance(problem, System) else (display, plot_solution)
    )
    shown: Any = sample(problem, report.solution.field, report.assessment.tests.degree)
    plot(folder / "solution.png", title, shown)
    return shown


def _over_time(report: Report, folder: Path, title: str) -> Any:
    """Draw a solution over time with its error and its outputs, and return its last frame."""
    assessment = cast(EvolutionAssessment, report.assessment)
    system, solution, error = assessment.problem, assessment.solution, assessment.error_field
    series = Series.of(system, solution, assessment.tests.degree)
    write_series(folder / SERIES_FOLDER, series, system.cell_materials)
    if system.mesh.dim == 1:
        plot_chart(folder / "solution.png", title, series, solution)
    else:
        plot_snapshots(folder / "solution.png", title, series)
    if system.mesh.dim == 2:
        plot_animation(folder / "solution.gif", title, series)
    plot_error_over_time(
        folder / "bound.png", title, assessment.certificate, error, solution.field.ends
    )
    if system.outputs and not assessment.tests.windows_left:
        times, values = histories(error, solution.field)
        write_histories(folder / "history.csv", times, values)
        plot_histories(folder / "history.png", title, times, values, system.outputs)
    return series.frames[-1]
