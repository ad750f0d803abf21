"""The pulses and the narrow features of data, which could lie between the points of any rule.

Interval arithmetic finds them, as it does for a steady problem. A datum in both space and time is
enclosed on the simplices that fill the prism of a cell and a step.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.functions import COORDINATES, LARGEST_VALUE, evaluate
from vpinn_lightning.expressions.roughness import can_be_rough, roughness
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.policies.geometry import ENCLOSURE
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.time.events import Datum, data_of, distinct_times, events_of, halved
from vpinn_lightning.problem.time.evolution import Evolution, with_time


class Hiding(NamedTuple):
    """The steps and the cells that have to be cut for some data to be seen."""

    steps: Mask
    cells: Mask


def hidden_data(system: Evolution, knots: Array, data: Iterable[Datum]) -> Hiding:
    """Return where any of some data may have a feature that no rule would see."""
    mesh = system.mesh
    steps, cells = np.zeros(len(knots) - 1, dtype=bool), np.zeros(len(mesh), dtype=bool)
    for tree, vertices, owners, _ in (each for each in data if can_be_rough(each.tree)):
        hidden = hidden_values(system, tree, mesh.simplices(vertices), knots)
        centres = system.at_any_times(mesh.points[vertices].mean(axis=1, keepdims=True))
        size = np.nan_to_num(np.abs(evaluate([tree], centres)), posinf=0).max(initial=0)
        is_rough = hidden > TIME_STEPS.faintest_feature * max(size, hidden.max(initial=0))
        if tree.has(system.time) and is_rough.any():
            # What is rough even at an instant needs smaller cells, and the rest shorter steps.
            at_once = _at_middles(system, tree, vertices, knots) > 0
            steps |= (is_rough & ~at_once).any(axis=1)
            is_rough &= at_once
        cells[owners] |= is_rough.any(axis=0)
    return Hiding(steps, cells)


def hidden_values(system: Evolution, tree: Any, simplices: Simplices, knots: Array) -> Array:
    """Return the root mean square (steps, n) of what a tree may hide on some simplices."""
    shape = len(knots) - 1, len(simplices)
    if not tree.has(system.time):
        return np.broadcast_to(_roughness(tree, simplices), shape)
    if tree.free_symbols == {system.time}:
        intervals = np.column_stack([knots[:-1], knots[1:]])[..., None]
        return np.broadcast_to(
            _roughness(tree.xreplace({system.time: COORDINATES[0]}), intervals)[:, None], shape
        )
    count, ends = simplices.shape[1], [with_time(simplices.corners, time) for time in knots]
    stairs = [[*range(last + 1), *range(count + last, 2 * count)] for last in range(count)]
    prisms = np.array([np.concatenate(pair, axis=1)[:, stairs] for pair in pairwise(ends)])
    hidden = _roughness(tree, prisms.reshape(-1, *prisms.shape[3:]))
    return np.asarray(hidden.reshape(*shape, count).max(axis=2))


def _at_middles(system: Evolution, tree: Any, vertices: Indices, knots: Array) -> Array:
    """Return the same at the middle of each step alone."""
    middles = (knots[:-1] + knots[1:]) / 2
    corners = np.concatenate([with_time(system.mesh.points[vertices], time) for time in middles])
    return _roughness(tree, corners).reshape(len(middles), -1)


def _roughness(tree: Any, simplices: Simplices | Array) -> Array:
    return np.nan_to_num(
        roughness(tree, simplices, np.zeros(len(simplices), dtype=bool)), nan=LARGEST_VALUE
    ).clip(max=LARGEST_VALUE)


def has_margin(system: Evolution, datum: Datum) -> bool:
    """Return whether a bound can allow for what a datum hides, so that it need not be resolved."""
    return datum.is_load and datum.tree.free_symbols != {system.time}


def hidden_loads(system: Evolution, knots: Array) -> tuple[Array, Array]:
    """Return what one equation's source (steps, cells) and its initial value (cells,) may hide."""
    mesh = system.mesh
    sources, initial = np.zeros((len(knots) - 1, len(mesh))), np.zeros(len(mesh))
    data = [each for each in data_of(system) if has_margin(system, each)]
    hiding = hidden_data(system, knots, data)
    for number, material in enumerate(system.materials):
        cells = np.flatnonzero(
            (system.cell_materials == number) & (hiding.cells | hiding.steps.any())
        )
        if len(cells):
            start = system.at_time(material.initial[0], knots[0]).tree
            sources[:, cells] = hidden_values(
                system, material.loads[0], mesh.cell_simplices(cells), knots
            )
            initial[cells] = hidden_values(system, start, mesh.cell_simplices(cells), knots)[0]
    return sources, initial


def resolved_knots(system: Evolution, knots: Array) -> Array:
    """Return some knots with the events among them, and with steps that show every pulse."""
    knots = distinct_times([*knots, *events_of(system).kinks], knots[[0, -1]])
    data = [each for each in data_of(system) if each.tree.has(system.time)]
    for _ in range(ENCLOSURE.most_rounds):
        steps = hidden_data(system, knots, data).steps
        if not 0 < steps.sum() <= TIME_STEPS.most_steps - len(knots):
            break
        knots = halved(knots, steps)
    return knots
