"""The picture of a mesh's groups, for `vpinn mesh --draw`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import printable
from vpinn_lightning.mesh.topology import GroupName, Mesh
from vpinn_lightning.reporting.canvas import (
    draw_edges,
    finish_plane,
    finish_solid,
    in_straight_pieces,
    panels,
)

MOST_GROUPS = 20
"""A panel tells this many groups apart, by as many colours."""

UNGROUPED = (0.88, 0.88, 0.88, 1.0)
"""What is in no group has this colour."""


def plot_groups(path: Path, title: str, mesh: Mesh) -> None:
    """Draw the groups of cells beside those of facets. Where groups overlap, the smallest shows."""
    pieces = in_straight_pieces(mesh)[0]
    facet_groups = {name: pieces.find_facets(rows) for name, rows in pieces.facet_groups.items()}
    with panels(path, 2, title, mesh) as (left, right):
        left.figure.set_figwidth(1.25 * left.figure.get_figwidth())
        of_cells = _colours(left, "groups of cells", pieces.cell_groups, len(pieces))
        of_facets = _colours(right, "groups of facets", facet_groups, len(pieces.facets))
        draw = (_draw_line, _draw_plane, _draw_solid)[mesh.dim - 1]
        draw(left, right, mesh, pieces, of_cells, of_facets)


def _colours(axes: Any, title: str, groups: Mapping[GroupName, Indices], count: int) -> Array:
    """Return the colour of each item, and give the axes a legend of the groups that show."""
    names: dict[bytes, list[str]] = {}
    for name, members in groups.items():
        names.setdefault(np.unique(members).tobytes(), []).append(printable(str(name))[:24])
    shown, keys = np.full(count, -1), sorted(names, key=len, reverse=True)
    for number, key in enumerate(keys):
        shown[np.frombuffer(key, dtype=np.int64)] = number
    visible = np.setdiff1d(shown, -1)
    palette = np.array(colormaps["tab20"](np.arange(MOST_GROUPS).reshape(-1, 2).T.ravel()))
    colours = np.tile(UNGROUPED, (len(keys) + 1, 1))
    colours[visible[:MOST_GROUPS]] = palette[: len(visible)]
    handles = [
        Patch(color=colours[n], label=", ".join(names[keys[n]][:2])) for n in visible[:MOST_GROUPS]
    ]
    axes.set_title(
        title
        + (
            f": {MOST_GROUPS} of {len(visible)}"
            if len(visible) > MOST_GROUPS
            else ""
            if handles
            else ": none"
        )
    )
    if handles:
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.04, 1), fontsize=8)
    return colours[shown]


def _is_grouped(colours: Array) -> Array:
    return (colours != UNGROUPED).any(axis=1)


def _draw_line(
    left: Any, right: Any, mesh: Mesh, pieces: Mesh, of_cells: Array, of_facets: Array
) -> None:
    left.hlines(np.zeros(len(mesh)), *mesh.points[mesh.cells, 0].T, colors=of_cells, linewidth=12)
    right.scatter(
        x := mesh.points[mesh.facets[:, 0], 0], 0 * x, 10 + 70 * _is_grouped(of_facets), of_facets
    )
    for axes in (left, right):
        axes.set(xlabel="x", yticks=[])


def _draw_plane(
    left: Any, right: Any, mesh: Mesh, pieces: Mesh, of_cells: Array, of_facets: Array
) -> None:
    left.add_collection(
        PolyCollection(list(pieces.points[pieces.cells]), color=of_cells, linewidth=0.3)
    )
    draw_edges(left, mesh, mesh.facets, color="black", linewidth=0.3)
    draw_edges(right, mesh, mesh.facets, color=UNGROUPED, linewidth=0.5)
    chosen = _is_grouped(of_facets)
    draw_edges(
        right, pieces, pieces.facets[chosen], colors=of_facets[chosen], linewidth=2.5, clip_on=False
    )
    for axes in (left, right):
        finish_plane(axes, mesh, None)


def _draw_solid(
    left: Any, right: Any, mesh: Mesh, pieces: Mesh, of_cells: Array, of_facets: Array
) -> None:
    """Draw a solid without the quarter that faces the viewer, so that its inside shows."""
    is_kept = (pieces.centroids[:, 1:] < mesh.bounds.mean(axis=0)[1:]).any(axis=1) | (len(mesh) < 2)
    beyond = is_kept[pieces.neighbours] & (pieces.neighbours != np.arange(len(pieces))[:, None])
    cells, sides = np.nonzero(is_kept[:, None] & ~beyond)
    chosen = np.intersect1d(
        np.union1d(pieces.boundary, np.flatnonzero(_is_grouped(of_facets))),
        pieces.cell_facets[is_kept],
    )
    for axes, facets, colours in (
        (left, pieces.cell_facets[cells, sides], of_cells[cells]),
        (right, chosen, of_facets[chosen]),
    ):
        light = np.abs(pieces.normals[pieces.facet_sides][facets] @ [0.3, 0.6, 0.74])
        shaded = colours[:, :3] * (0.6 + 0.4 * light[:, None]).clip(max=1)
        axes.add_collection3d(
            Poly3DCollection(
                pieces.points[pieces.facets[facets]], facecolors=shaded, antialiased=False
            )
        )
        finish_solid(axes, mesh)
