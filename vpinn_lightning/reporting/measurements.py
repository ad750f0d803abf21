"""The picture of a fit to measurements."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection

from vpinn_lightning.arrays import Array
from vpinn_lightning.inverse.findings import Findings
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.reporting.canvas import dispensable, draw_nodal, finish_plane, panels
from vpinn_lightning.reporting.display import Display
from vpinn_lightning.reporting.systems import SystemDisplay


@dispensable
def plot_measurements(
    path: Path, title: str, findings: Findings, display: Display | SystemDisplay
) -> None:
    """Plot each learned field, the residuals at the sensors, and their distribution."""
    mesh, fields = Mesh(display.points, display.cells), findings.unknowns.fields
    points, residuals = findings.learning.data.points, findings.misfits / (findings.noise or 1.0)
    has_time = points.shape[1] > mesh.dim
    with panels(path, len(fields) + 2, title, None if has_time else mesh) as (
        *others,
        at_sensors,
        spread,
    ):
        for axes, field in zip(others, fields, strict=True):
            values = field.value(findings.names)(torch.tensor(mesh.points)).numpy()
            draw_nodal(axes, mesh, values, f"learned {field.name}")
        _draw_residuals(at_sensors, mesh, points, residuals)
        figure = spread.figure
        spread.remove()  # It is flat, whatever the mesh's dimension is.
        _draw_distribution(figure.add_subplot(1, len(fields) + 2, len(fields) + 2), residuals)


def _draw_residuals(axes: Any, mesh: Mesh, points: Array, residuals: Array) -> None:
    axes.set(title="residuals, in units of the noise", xlabel="x", xlim=mesh.bounds[:, 0])
    if points.shape[1] > mesh.dim:  # Sensors that are read again and again are told by the time.
        axes.set(xlabel="t")
        axes.autoscale(axis="x")
        points = points[:, -1:]
    if points.shape[1] == 1:
        axes.axhspan(-2, 2, color="0.92")
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.plot(points[:, 0], residuals, "o", clip_on=False)
        return
    reach = max(3, np.abs(residuals).max())
    scale = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    dots = axes.scatter(
        *points.T, c=residuals, edgecolors="grey", linewidths=0.4, zorder=3, **scale
    )
    if mesh.dim == 2:
        outline = mesh.points[mesh.facets[mesh.boundary]]
        axes.add_collection(LineCollection(list(outline), colors="grey", linewidths=0.8))
        finish_plane(axes, mesh, dots)
    else:
        axes.set(ylabel="y", zlabel="z", ylim=mesh.bounds[:, 1], zlim=mesh.bounds[:, 2])
        axes.figure.colorbar(dots, ax=axes, shrink=0.7)


def _draw_distribution(axes: Any, residuals: Array) -> None:
    reach = max(3.5, np.abs(residuals).max())
    x = np.linspace(-reach, reach, 200)
    bins = np.linspace(-reach, reach, 2 * int(len(residuals) ** (1 / 3)) + 6)
    axes.hist(residuals, bins, density=True, color="tab:blue", alpha=0.6, label="the sensors")
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="black", label="noise alone")
    axes.set(title="their distribution", xlabel="residual, in units of the noise")
    axes.legend()
