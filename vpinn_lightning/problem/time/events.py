"""The data of a problem over time, and the instants at which they switch or kink."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.optimize import brentq

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    evaluate,
    functions_in,
    primitive_name,
)
from vpinn_lightning.expressions.roughness import SWITCHES
from vpinn_lightning.policies.geometry import ENCLOSURE
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.systems.law import given_parts
from vpinn_lightning.problem.time.evolution import Evolution


class Events(NamedTuple):
    """The times inside a span at which a datum jumps, and those at which it jumps or kinks."""

    jumps: Array
    kinks: Array


class Datum(NamedTuple):
    """A function that is no sum or product, on some cells or facets of a mesh."""

    tree: Any
    vertices: Indices
    cells: Indices
    is_load: bool = False
    """Whether it is only in the initial value, or in what the source adds whatever u is."""


def data_of(system: Evolution) -> list[Datum]:
    """Return the factors of all the data that do not depend on the unknowns."""
    mesh, found = system.mesh, list[Datum]()

    def add(
        trees: Iterable[Any], vertices: Indices, cells: Indices, *, is_load: bool = False
    ) -> None:
        factors = {each for tree in trees for part in given_parts(tree) for each in _factors(part)}
        found.extend(Datum(each, vertices, cells, is_load) for each in sorted(factors, key=str))

    for number, material in enumerate(system.materials):
        cells = np.flatnonzero(system.cell_materials == number)
        initial = (system.at_time(each, system.span[0]).tree for each in material.initial)
        add([*material.loads, *initial], mesh.cells[cells], cells, is_load=True)
        terms = (term for each in material.sources for term in sympy.Add.make_args(each.tree))
        fluxes = (each.tree for each in functions_in(material.fluxes))
        add([*filterfalse(material.is_given, terms), *fluxes], mesh.cells[cells], cells)
    for number, condition in enumerate(system.conditions):
        facets = np.flatnonzero(system.facet_conditions == number)
        trees = (each.tree for each in functions_in([condition.sources, condition.dirichlet]))
        add(trees, mesh.facets[facets], mesh.facet_sides[0][facets])
    return found


def _factors(tree: Any) -> Iterator[Any]:
    is_power = tree.is_Pow and tree.exp.is_Integer and 0 < tree.exp <= ENCLOSURE.sweep / 2
    if tree.is_Add or tree.is_Mul or is_power or primitive_name(tree) == "bracket":
        for branch in tree.args:
            yield from _factors(branch)
    elif tree.args:
        yield tree


def events_of(system: Evolution) -> Events:
    """Return where a switch or a table whose argument is the time alone changes its piece."""
    samples = np.linspace(*system.span, TIME_STEPS.event_samples)
    jumps = list[float]()
    kinks = list[float]()
    nodes = (node for datum in data_of(system) for node in sympy.postorder_traversal(datum.tree))
    for node in dict.fromkeys(each for each in nodes if each.free_symbols == {system.time}):
        name, levels = primitive_name(node), []
        if name in SWITCHES:
            levels = [node.args[0] - sum(node.args[1:])]
        elif hasattr(node, "tabulated"):
            levels = [node.args[0] - knot for knot in node.tabulated.knots]
        for level in levels:
            # A pulse between two samples still has a switch of its own inside, which is one too.
            roots = _roots(
                level.xreplace({system.time: COORDINATES[0]}),
                np.union1d(samples, kinks) if name in SWITCHES else samples,
            )
            kinks += roots
            jumps += roots if name == "sign" or getattr(node, "is_slope", False) else []
    return Events(*(distinct_times(each, system.span)[1:-1] for each in (jumps, kinks)))


def _roots(tree: Any, samples: Array) -> list[float]:
    def value(time: float) -> float:
        return float(evaluate([tree], np.array([time]))[0])

    signs = np.sign(evaluate([tree], samples[:, None])[:, 0])
    is_zero = signs == 0
    ends = is_zero & ~(np.roll(is_zero, 1) & np.roll(is_zero, -1))
    crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    tolerance = np.spacing(np.ptp(samples))
    return [
        *samples[ends],
        *(brentq(value, *samples[k : k + 2], xtol=tolerance) for k in crossings),
    ]


def distinct_times(times: Iterable[float], span: Sequence[float] | Array) -> Array:
    """Return a span's ends with the times between them. Those alike to rounding are one."""
    least = TIME_STEPS.same_time * max(span[1] - span[0], *np.abs(span))
    inner = np.array([time for time in sorted(times) if span[0] + least < time < span[1] - least])
    return np.array([span[0], *inner[np.diff(inner, prepend=-np.inf) > least], span[1]])


def halved(knots: Array, steps: Mask) -> Array:
    """Return the knots with some of their steps cut in two."""
    return np.union1d(knots, (knots[:-1] + knots[1:])[steps] / 2)


def places_among(knots: Array, times: Any) -> Indices:
    """Return the knot that is nearest to each of some times."""
    return np.asarray(np.searchsorted((knots[:-1] + knots[1:]) / 2, times))


def output_times(system: Evolution) -> list[float]:
    """Return the instants that the outputs are taken at, or integrated between."""
    return [
        time for each in system.outputs if each.time is not None for time in np.ravel(each.time)
    ]
