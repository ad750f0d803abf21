"""This module makes figures, and draws fields and meshes on them.

It does not use pyplot, so no window or global state is touched.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import wraps
from io import BytesIO
from pathlib import Path
from typing import Any, Concatenate, ParamSpec
from warnings import catch_warnings, filterwarnings

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import PlotWarning, describe_failure, printable, warn
from vpinn_lightning.io.files import atomic
from vpinn_lightning.mesh.curves.bends import lattice_nodes
from vpinn_lightning.mesh.refine import refine_uniformly
from vpinn_lightning.mesh.topology import Mesh

PANEL_SIZE = (5.2, 4.0)
"""One panel has this width and, at most, this height, in inches."""

STYLE = {
    "text.parse_math": False,  # a user's $ stays a $, and drawing takes half the time
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
}
"""These Matplotlib settings apply to every figure, and only while it is being made."""

CURVE_PARTS, CURVED_CELLS = 4, 3000
"""A curved edge is drawn in so many straight parts, as long as there are fewer cells than this."""

LOG_FLOOR = 1e-290
"""A logarithmic scale uses this in place of zero, with room below it before floats underflow."""

Arguments = ParamSpec("Arguments")


class NotebookFigure(Figure):
    """A figure that a notebook shows by itself, though it is not one of pyplot's."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def dispensable(
    plot: Callable[Concatenate[Path, Arguments], None],
) -> Callable[Concatenate[Path, Arguments], None]:
    """Make a failure of `plot`, whose first argument is its file, a warning that costs no result.

    An earlier picture in that file is removed, since it would show another result.
    """

    @wraps(plot)
    def attempt(path: Path, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        try:
            plot(path, *args, **kwargs)
        except Exception as error:
            with suppress(OSError):
                path.unlink()
            cause = describe_failure(error)
            warn(f"{path.name} was not drawn ({cause}). The result is whole.", PlotWarning)

    return attempt


@contextmanager
def panels(
    path: Path | None, count: int, title: str, mesh: Mesh | None = None, columns: int | None = None
) -> Iterator[list[Any]]:
    """Yield `count` axes in rows of `columns`, and save the figure to any `path` at the end.

    The axes are shaped for `mesh`, if one is given. The title is a user's text, so it is escaped
    and cut to fit.
    """
    (width, height), columns = PANEL_SIZE, min(columns or count, count)
    rows = -(-count // columns)
    if mesh is not None and mesh.dim == 2 and _is_to_scale(mesh):
        sides = mesh.bounds[1] - mesh.bounds[0]
        height = min(height, 0.8 * width * sides[1] / sides[0] + 0.8)
    with rc_context(STYLE), catch_warnings():  # type: ignore[arg-type]
        filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        size = width * columns + 0.6, height * rows + 0.3
        figure = NotebookFigure(figsize=size, layout="constrained")
        figure.suptitle(printable(title)[: 45 * columns])
        options = {"projection": "3d"} if mesh is not None and mesh.dim == 3 else {}
        yield [figure.add_subplot(rows, columns, index + 1, **options) for index in range(count)]
        for axes in figure.axes:
            for part in (axes, *axes.child_axes):
                label_decades(part.xaxis)
                label_decades(part.yaxis)
        if path is not None:
            with atomic(path) as temporary:
                figure.savefig(temporary, dpi=110)


def label_decades(axis: Any) -> None:
    """Give a logarithmic axis a few ticks in plain text, however short or long its range is."""
    if axis.get_scale() != "log" or isinstance(axis.get_major_locator(), FixedLocator):
        return
    low, high = sorted(axis.get_view_interval())
    if high < 3 * low:
        axis.set_major_locator(MaxNLocator(4))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=9))
    axis.set_major_formatter(_scientific)
    axis.set_minor_locator(NullLocator())


def _scientific(value: float, position: int | None) -> str:
    """Return a tick's label in short scientific notation, such as 2.5e-3."""
    text = np.format_float_scientific(value, 3, trim="-", exp_digits=1)
    return text.replace("+", "").replace(".e", "e").removesuffix("e0")


def draw_nodal(
    axes: Any,
    mesh: Mesh,
    values: Array,
    title: str,
    top: float | None = None,
    bottom: float | None = None,
) -> None:
    """Draw `values`, one for each point of `mesh`, as a curve, a colour map or a cut solid.

    A colour scale ends at `top` and at `bottom`, if those are given.
    """
    axes.set_title(title)
    if mesh.dim == 1:
        x, y = mesh.points[mesh.cells, 0], values[mesh.cells]
        gap = np.full((len(mesh), 1), np.nan)  # NaN breaks the line between cells.
        axes.plot(np.hstack([x, gap]).ravel(), np.hstack([y, gap]).ravel())
        axes.set_xlabel("x")
    elif mesh.dim == 2:
        colours = axes.tripcolor(_triangles(mesh), values, shading="gouraud", vmin=bottom, vmax=top)
        finish_plane(axes, mesh, colours)
    else:
        _draw_solid(axes, mesh, values[mesh.cells].mean(axis=1), Normalize(bottom, top), "viridis")


def draw_indicator(axes: Any, mesh: Mesh, values: Array, title: str) -> None:
    """Draw positive `values`, one for each cell of `mesh`, on a logarithmic scale."""
    axes.set_title(title)
    mesh, parents = in_straight_pieces(mesh)
    values = values[parents]
    top = max(values.max(), LOG_FLOOR)
    values = values.clip(1e-4 * top)
    scale = LogNorm(min(values.min(), top / 10), top)
    if mesh.dim == 1:
        left, bottom = mesh.points[mesh.cells, 0].min(axis=1), values.min() / 2
        x = np.column_stack([left, left, left + mesh.volumes, left + mesh.volumes])
        y = np.where([False, True, True, False], values[:, None], bottom)
        axes.add_collection(PolyCollection(list(np.dstack([x, y])), edgecolors="face"))
        axes.set(xlabel="x", xlim=mesh.bounds[:, 0], yscale="log", ylim=(bottom, 1.3 * top))
    elif mesh.dim == 2:
        finish_plane(
            axes,
            mesh,
            axes.tripcolor(_triangles(mesh), facecolors=values, norm=scale, cmap="magma"),
        )
    else:
        _draw_solid(axes, mesh, values, scale, "magma")


def draw_mesh(axes: Any, mesh: Mesh, title: str) -> None:
    """Draw the edges of a 2D mesh, or the diameters of the cells in any other dimension."""
    if mesh.dim != 2:
        draw_indicator(axes, mesh, mesh.diameters, f"{title}, by diameter")
        return
    draw_edges(axes, mesh, mesh.facets, color="black", linewidth=0.3)
    axes.set_title(title)
    finish_plane(axes, mesh, None)


def draw_edges(axes: Any, mesh: Mesh, edges: Indices, **style: Any) -> None:
    """Draw some edges (m, 2) of a plane mesh, with their curves."""
    parts = 1 if mesh.curving is None else 2 * CURVE_PARTS
    axes.add_collection(LineCollection(list(mesh.place(edges, lattice_nodes(1, parts))), **style))


def in_straight_pieces(mesh: Mesh) -> tuple[Mesh, Indices]:
    """Return a straight mesh that looks like a curved one, and the cell that each of its own is
    of."""
    parents = np.arange(len(mesh))
    while mesh.curving is not None and len(mesh) < min(
        CURVED_CELLS, (parents.max() + 1) * CURVE_PARTS**mesh.dim
    ):
        refinement = refine_uniformly(mesh)
        mesh, parents = refinement.mesh, parents[refinement.parent_cells]
    return replace(mesh, curving=None), parents


def _triangles(mesh: Mesh) -> Triangulation:
    return Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.cells)


def _is_to_scale(mesh: Mesh) -> bool:
    """Return whether to draw `mesh` to scale. A sliver drawn to scale would show nothing."""
    sides = mesh.bounds[1] - mesh.bounds[0]
    return bool(sides.max() <= 4 * sides.min())


def finish_plane(axes: Any, mesh: Mesh, mappable: Any) -> None:
    """Set the labels, limits and aspect of a 2D plot, and add a colour bar for any `mappable`."""
    axes.set(xlabel="x", ylabel="y", xlim=mesh.bounds[:, 0], ylim=mesh.bounds[:, 1])
    axes.set_aspect("equal" if _is_to_scale(mesh) else "auto")
    axes.locator_params(nbins=5)
    if mappable is not None:
        bar = axes.inset_axes((1.04, 0, 0.04, 1))
        axes.figure.colorbar(mappable, cax=bar, extend=_overflow(mappable))


def _draw_solid(axes: Any, mesh: Mesh, values: Array, scale: Normalize, colormap: str) -> None:
    """Draw a 3D mesh with the quarter that faces the viewer cut away.

    The surface of what is left is coloured by `values`, one for each cell.
    """
    middle = mesh.bounds.mean(axis=0)
    kept = np.flatnonzero((mesh.centroids[:, 1:] < middle[1:]).any(axis=1) | (len(mesh) < 2))
    cutaway = Mesh(mesh.points, mesh.cells[kept if len(kept) else slice(None)])
    surface_cells = cutaway.facet_sides[0][cutaway.boundary]
    scale.autoscale_None(values)
    surface = Poly3DCollection(
        mesh.points[cutaway.facets[cutaway.boundary]], cmap=colormap, norm=scale
    )
    surface.set(array=(values[kept] if len(kept) else values)[surface_cells], antialiased=False)
    axes.add_collection3d(surface)
    finish_solid(axes, mesh)
    axes.figure.colorbar(surface, ax=axes, shrink=0.7, extend=_overflow(surface))


def finish_solid(axes: Any, mesh: Mesh) -> None:
    """Set the labels, limits, aspect and view of a 3D plot."""
    axes.set(
        **{f"{axis}lim": mesh.bounds[:, i] for i, axis in enumerate("xyz")},
        xlabel="x",
        ylabel="y",
        zlabel="z",
    )
    sides = mesh.bounds[1] - mesh.bounds[0]
    axes.set_box_aspect(sides.clip(sides.max() / 3), zoom=0.85)
    axes.view_init(elev=25, azim=55)
    axes.locator_params(nbins=3)
    axes.locator_params("y", prune="upper")  # it would run into the last label of x
    axes.grid(False)


def _overflow(mappable: Any) -> str:
    """Return which end of a colour bar gets an arrow, to show that values lie beyond it."""
    values, scale = mappable.get_array(), mappable.norm
    if values.min() < scale.vmin:
        return "both" if values.max() > scale.vmax else "min"
    return "max" if values.max() > scale.vmax else "neither"


def add_legend(axes: Any) -> None:
    """Add a grid, and a legend if any line has a label. A long legend goes beside the axes."""
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(axes.lines) > 3 else {}
        axes.legend(**beside)
