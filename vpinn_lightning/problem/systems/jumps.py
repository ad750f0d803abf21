"""Rounding off the jumps of a plane system's Dirichlet data, as at the lid of a cavity.

No network follows a jump, and no singular function is known for a general law. So the data on each
side are taken to their mean at the vertex, by adding a multiple of  (1 - 2 s^2) exp(-s^2),  where s
is the distance in units of a small width. That profile has the integral zero along a side. So
nothing leaks through a wall, and the solution changes with the square of the width.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import describe_point, warn
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.singularities.jumps import dirichlet_jumps
from vpinn_lightning.problem.systems.system import System


def with_jumps_rounded(system: System) -> System:
    """Return a plane system whose data jump at no vertex between two conditions."""
    mesh, conditions = system.mesh, list(system.conditions)
    jumps = [dirichlet_jumps(each, searches_facets=False)[0] for each in system.components]
    if mesh.dim != 2 or mesh.seams or not len(vertices := np.unique(np.concatenate(jumps))):
        return system
    gaps = pdist(mesh.points[vertices])
    width = SYSTEMS.jump_width * gaps[gaps > 0].min(initial=mesh.extent)
    for unknown, component in enumerate(system.components):
        for vertex in jumps[unknown]:
            facets = component.dirichlet_facets[
                (mesh.facets[component.dirichlet_facets] == vertex).any(axis=1)
            ]
            point = mesh.points[vertex]
            values = component.dirichlet_values(facets, np.tile(point, (len(facets), 1, 1)))[:, 0]
            for number, value in zip(system.facet_conditions[facets], values, strict=True):
                data = list(conditions[number].dirichlet)
                data[unknown] = _with_bump(
                    data[unknown], float(values.mean() - value), point, width
                )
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


def _with_bump(data: Any, height: float, point: Array, width: float) -> Function:
    x, y = point.tolist()
    square = f"((x - {x!r})^2 + (y - {y!r})^2) / {float(width) ** 2!r}"
    text = f"{height!r} * (1 - 2 * {square}) * exp(-{square})"
    tree = data.tree + parse_function(text, 2, data.key).tree
    return Function(tree, 2, data.key, data.text and f"({data.text}) + {text}")
