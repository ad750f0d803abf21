"""The pictures and the tables of a solution over time."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any
from warnings import catch_warnings
from xml.etree import ElementTree

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import PillowWriter

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.errors import printable
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.time.certificate import CertificateOverTime
from vpinn_lightning.estimators.time.estimate import ErrorOverTime
from vpinn_lightning.estimators.time.outputs import limits_at
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.time.forms import SlabForm
from vpinn_lightning.io.files import atomic, write_text
from vpinn_lightning.io.sheets import as_csv
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.time.solution import EvolutionSolution
from vpinn_lightning.policies.checks import CHECKS
from vpinn_lightning.problem.outputs import Output
from vpinn_lightning.problem.time.evolution import Evolution
from vpinn_lightning.reporting.canvas import add_legend, dispensable, draw_nodal, panels
from vpinn_lightning.reporting.display import Lattice
from vpinn_lightning.reporting.systems import SystemDisplay, display_on
from vpinn_lightning.reporting.vtu import write_vtu

FRAMES = 21
"""A series and an animation have so many evenly spaced frames."""

SNAPSHOTS = 6
"""A picture shows so many of them side by side, or half as many for each of several unknowns."""

CHART_INSTANTS = 201
"""The chart over x and t has so many evenly spaced instants, beside those of the windows."""

FRAMES_EACH_SECOND = 6


@dataclass(frozen=True)
class Series:
    """A solution that is sampled for drawing, at some times."""

    times: Array
    frames: list[SystemDisplay]

    @classmethod
    def of(cls, system: Evolution, solution: EvolutionSolution, degree: int) -> "Series":
        """Return its frames. Once the time is up, it has only those of the snapshots."""
        lattice, form = Lattice.of(system, degree), SystemForm(system, CHECKS.balance_precision)
        times = np.linspace(*solution.span, SNAPSHOTS if is_time_up() else FRAMES)
        instants = limits_at(times, np.arange(len(times)))
        return cls(
            times,
            [
                display_on(lattice, SlabForm(form, each), solution.field)
                for each in instants[:, None]
            ],
        )

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh of every frame."""
        return Mesh(self.frames[0].points, self.frames[0].cells)

    def values(self, name: str) -> Array:
        """Return an unknown's values (frames, points)."""
        return np.array([frame.unknowns[name] for frame in self.frames])

    def chosen(self, count: int) -> list[int]:
        """Return so many frames, from the first to the last."""
        return list(np.linspace(0, len(self.times) - 1, count).round().astype(int))


def write_series(folder: Path, series: Series, materials: Indices) -> None:
    """Write a VTU file for each frame, and solution.pvd, by which ParaView opens them all."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for number, (time, frame) in enumerate(zip(series.times.tolist(), series.frames, strict=True)):
        write_vtu(folder / (name := f"frame_{number:02}.vtu"), frame, {}, materials)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    ElementTree.indent(root)
    write_text(
        folder / "solution.pvd", ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n"
    )


@dispensable
def plot_chart(path: Path, title: str, series: Series, solution: EvolutionSolution) -> None:
    """Plot each unknown on a line over x and t, beside its profiles at a few times."""
    mesh, names = series.mesh, solution.unknowns
    x = np.unique(mesh.points)
    times = np.union1d(np.linspace(*solution.span, CHART_INSTANTS), solution.instants)
    with catch_warnings(action="ignore"):  # A gap between two rods is left white.
        values = solution.jet(np.dstack(np.meshgrid(x, times)).reshape(-1, 2))[..., 0]
    with panels(path, 2 * len(names), title, columns=2) as axes:
        for number, (name, chart, profiles) in enumerate(
            zip(names, axes[::2], axes[1::2], strict=True)
        ):
            colours = chart.pcolormesh(
                x, times, values.reshape(len(times), len(x), -1)[..., number], shading="gouraud"
            )
            chart.figure.colorbar(colours, ax=chart)
            chart.set(xlabel="x", ylabel="t", title=printable(name))
            for frame in series.chosen(SNAPSHOTS):
                draw_nodal(profiles, mesh, series.values(name)[frame], printable(name))
                mark_profile(profiles, series.times[frame], frame / (len(series.times) - 1))
            add_legend(profiles)


def mark_profile(axes: Any, time: float, fraction: float) -> None:
    """Label the last curve with its time, and shade it by the fraction of the span that is over."""
    axes.lines[-1].set(label=f"t = {time:.4g}", color=colormaps["plasma"](0.85 * fraction))


@dispensable
def plot_snapshots(path: Path, title: str, series: Series) -> None:
    """Plot each unknown in the plane or in a solid at a few times, all on one colour scale."""
    names = list(series.frames[0].unknowns)
    frames = series.chosen(SNAPSHOTS if len(names) == 1 else SNAPSHOTS // 2)
    with panels(path, len(names) * len(frames), title, series.mesh, SNAPSHOTS // 2) as axes:
        for panel, (name, frame) in zip(axes, product(names, frames), strict=True):
            _draw_frame(panel, series, name, frame)


@dispensable
def plot_animation(path: Path, title: str, series: Series) -> None:
    """Write all the frames of a solution in the plane as a GIF."""
    names, writer = list(series.frames[0].unknowns), PillowWriter(fps=FRAMES_EACH_SECOND)
    with (
        panels(None, len(names), title, series.mesh, SNAPSHOTS // 2) as axes,
        atomic(path) as temporary,
    ):
        for panel, name in zip(axes, names, strict=True):
            _draw_frame(panel, series, name, 0)
        with writer.saving(axes[0].figure, temporary, dpi=80):
            for frame, time in enumerate(series.times):
                for panel, name in zip(axes, names, strict=True):
                    panel.collections[0].set_array(series.frames[frame].unknowns[name])
                    panel.set_title(_heading(name, time))
                writer.grab_frame()
                axes[0].figure.set_layout_engine("none")  # or the picture would shake


def _draw_frame(axes: Any, series: Series, name: str, frame: int) -> None:
    values = series.values(name)
    draw_nodal(
        axes,
        series.mesh,
        values[frame],
        _heading(name, series.times[frame]),
        values.max(),
        values.min(),
    )


def _heading(name: str, time: float) -> str:
    return f"{printable(name)} at t = {time:.4g}"


@dispensable
def plot_error_over_time(
    path: Path, title: str, certificate: Certificate, error: ErrorOverTime, ends: Array
) -> None:
    """Plot any bound and the estimated error against the time, with the `ends` of the windows."""
    with panels(path, 1, title) as (axes,):
        knots = error.phi.knots
        if isinstance(certificate, CertificateOverTime):
            uppers = np.append(certificate.uppers[0], certificate.uppers)
            axes.semilogy(
                np.append(knots[0], certificate.times),
                uppers,
                "k",
                drawstyle="steps-pre",
                label="guaranteed bound",
            )
        if error.sizes is not None:
            axes.semilogy(knots, error.sizes, "--", label="estimate, not guaranteed")
        for number, end in enumerate(ends):
            axes.axvline(
                end, color="grey", linewidth=0.6, label=None if number else "end of a window"
            )
        axes.set(xlabel="t", title="The energy error up to each time")
        add_legend(axes)


def write_histories(path: Path, times: Array, values: Mapping[str, Array]) -> None:
    """Write the outputs' values at some times as CSV."""
    rows = np.column_stack([times, *values.values()]).tolist()
    write_text(path, as_csv([["t", *values], *rows]))


@dispensable
def plot_histories(
    path: Path, title: str, times: Array, values: Mapping[str, Array], outputs: Sequence[Output]
) -> None:
    """Plot each output against the time, and mark the instant or the span that it was asked at."""
    with panels(path, len(outputs), title, columns=3 if len(outputs) != 4 else 2) as axes:
        for panel, output in zip(axes, outputs, strict=True):
            history = values[output.name]
            asked = np.ravel(times[-1] if output.time is None else output.time)
            panel.plot(times, history)
            panel.set(
                xlabel="t",
                title=printable(output.name)
                + (", the integral of this" if len(asked) == 2 else ""),
            )
            if len(asked) == 2:
                panel.fill_between(
                    times, history, where=(asked[0] <= times) & (times <= asked[1]), alpha=0.25
                )
            else:
                panel.plot(asked, np.interp(asked, times, history), "ko")
            # A flux can be infinite at an onset, which would flatten all the rest.
            later = history[1:]
            if (
                np.isfinite(history).all()
                and np.ptp(history) > 10 * np.ptp(later) > 0
                and len(asked) == 2
            ):
                panel.set_ylim(
                    min(later.min(), 0) - np.ptp(later) / 4, max(later.max(), 0) + np.ptp(later) / 4
                )
            add_legend(panel)
