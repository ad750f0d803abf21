"""How a solution shows itself. It needs nothing but the solution, which may have no folder."""

from base64 import b64encode
from html import escape
from warnings import catch_warnings

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.time.solution import EvolutionSolution
from vpinn_lightning.reporting.canvas import NotebookFigure, add_legend, draw_nodal, panels
from vpinn_lightning.reporting.display import Lattice
from vpinn_lightning.reporting.plots import scale_beside_poles
from vpinn_lightning.reporting.summary import describe_bound, summarize
from vpinn_lightning.reporting.systems import MOST_COLUMNS
from vpinn_lightning.reporting.time import SNAPSHOTS, mark_profile

LEAST_PARTS = 2
"""Each edge of a cell is drawn in at least so many parts."""

INSET = 1e-6
"""A value is taken this far towards its cell's centroid, which keeps it on its side of a slit."""


def figure_of(solution: Solution, time: float | None = None) -> NotebookFigure:
    """Return a figure with a panel for each unknown."""
    lattice = Lattice.on(solution.mesh, solution.constraints.heads, LEAST_PARTS)
    mesh, names = Mesh(lattice.points[:, 0], lattice.cells), solution.unknowns
    points = (1 - INSET) * mesh.points + INSET * solution.mesh.centroids[lattice.owners]
    instants = _instants(solution, time)
    with panels(None, len(names), "", mesh, MOST_COLUMNS) as axes:
        for number, instant in enumerate(instants):
            at = np.column_stack([points, np.tile(instant, (len(points), 1))])
            columns = solution(at).reshape(len(at), -1).T
            when = "".join(f"t = {each:.4g}" for each in instant)
            for panel, name, values in zip(axes, map(printable, names), columns, strict=True):
                has_poles = solution.carried is not None and mesh.dim > 1
                bottom, top = scale_beside_poles(mesh, values) if has_poles else (None, None)
                title = f"{name} at {when}" if when and len(instants) == 1 else name
                draw_nodal(panel, mesh, values, title, top, bottom)
                if len(instants) > 1:
                    mark_profile(panel, instant[0], number / (len(instants) - 1))
                    add_legend(panel)
    return axes[0].figure


def _instants(solution: Solution, time: float | None) -> Array:
    """Return the times (n, 1) at which it is drawn, or (1, 0) for a steady solution."""
    if not isinstance(solution, EvolutionSolution):
        if time is not None:
            raise InputError("This solution is steady. Leave `time` out.")
        return np.empty((1, 0))
    start, end = solution.span
    if time is None:
        return (
            np.linspace([start], [end], SNAPSHOTS) if solution.mesh.dim == 1 else np.array([[end]])
        )
    if not start <= time <= end:
        raise InputError(f"The solution spans the times from {start:g} to {end:g}, got {time}.")
    return np.array([[time]], dtype=float)


def headline(solution: Solution) -> str:
    """Return a line that says what a solution is, and what is known of its error."""
    result = solution.result or {}
    parts = [f"Solution for {', '.join(solution.unknowns)} on {len(solution.mesh):,} cells"]
    if work := result.get("work"):
        parts.append(f"solved by: {work['by']}")
    if bound := result.get("bound"):
        parts.append(f"energy error {describe_bound(bound)}")
    elif (relative := (result.get("estimate") or {}).get("relative")) is not None:
        parts.append(f"relative error about {relative:.1e}, NOT guaranteed")
    else:
        parts.append("no bound of its error")
    return f"<{printable('; '.join(parts))}>"


def as_html(solution: Solution) -> str:
    """Return a solution's summary, or without a folder its headline, above its picture."""
    result, folder = solution.result, solution.folder
    text = summarize(result, folder) if result and folder else headline(solution)
    with catch_warnings(action="ignore"):
        picture = b64encode(figure_of(solution)._repr_png_()).decode()
    return (
        f'<pre>{escape(text)}</pre><img alt="The solution" src="data:image/png;base64,{picture}">'
    )
