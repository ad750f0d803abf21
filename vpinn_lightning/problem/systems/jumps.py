"""Rounding off the jumps of a plane system's Dirichlet data, as at the lid of a cavity.

No network follows a jump, and no singular function is known for a general law. So the data on each
side are taken to their mean at the vertex, by adding a multiple of  (1 - 2 s^2) exp(-s^2),  where s
is the distance in units of a small width. That profile has the integral zero along a side. So
nothing leaks through a wall, and the solution changes with the square of the width.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import describe_point, warn
from vpinn_lightning.expressions.functions import COORDINATES, Function, finite_values
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.singularities.jumps import dirichlet_jumps
from vpinn_lightning.problem.systems.system import System


def with_jumps_rounded(system: System) -> System:
    """Return a plane system whose data jump at no vertex between two conditions."""
    mesh, conditions = system.mesh, list(system.conditions)
    jumps = [
        np.unique(
            np.concatenate(
                [dirichlet_jumps(each, searches_facets=False)[0] for each in system.snapshots(k)]
            )
        )
        for k in range(len(system.components))
    ]
    if mesh.dim != 2 or mesh.seams or not len(vertices := np.unique(np.concatenate(jumps))):
        return system
    gaps = pdist(mesh.points[vertices])
    width = SYSTEMS.jump_width * gaps[gaps > 0].min(initial=mesh.extent)
    for unknown, component in enumerate(system.components):
        for vertex in jumps[unknown]:
            facets = component.dirichlet_facets[
                (mesh.facets[component.dirichlet_facets] == vertex).any(axis=1)
            ]
            numbers, point = system.facet_conditions[facets], mesh.points[vertex]
            values = [_at_point(component.conditions[number].value, point) for number in numbers]
            for number, value in zip(numbers, values, strict=True):
                data = list(conditions[number].dirichlet)
                height = f"({' + '.join(values)}) / {len(values)} - {value}"
                data[unknown] = _with_bump(data[unknown], height, point, width, system.names)
                conditions[number] = replace(conditions[number], dirichlet=tuple(data))
    clause = (
        f"the Dirichlet data jump at {describe_point(mesh.points[vertices[0]])}, where the "
        f"solution has infinite energy. Each such jump is rounded off over a width of {width:.2g}"
    )
    warn(f"{clause[0].upper()}{clause[1:]}, and the estimate is for those data.")
    return replace(
        system,
        conditions=tuple(conditions),
        geometry=system.geometry.changed(clause),
        rounded_jumps=tuple(vertices.tolist()),
    )


def _at_point(data: Function, point: Array) -> str:
    """Return the value of some data at a vertex, as a number or as an expression in the time."""
    if not data.tree.has(COORDINATES[2]):
        return f"({float(finite_values([data], point[None])[0, 0])!r})"
    coordinates = dict(zip("xy", point.tolist(), strict=True))
    return "({})".format(
        re.sub(r"(?i)\b[xy]\b", lambda axis: f"({coordinates[axis[0].lower()]!r})", data.text or "")
    )


def _with_bump(data: Any, height: str, point: Array, width: float, names: Names) -> Function:
    x, y = point.tolist()
    square = f"((x - {x!r})^2 + (y - {y!r})^2) / {float(width) ** 2!r}"
    text = f"({height}) * (1 - 2 * {square}) * exp(-{square})"
    tree = data.tree + parse_function(text, 2, data.key, names).tree
    return replace(data, tree=tree, text=data.text and f"({data.text}) + {text}")
