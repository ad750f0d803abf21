"""What the bound of one equation over time needs of its law, and the norm that it is in.

For the difference e of two functions, the law has to give

    (A(u) - A(w), grad e) - (s(u) - s(w), e)  >=  |||e|||^2 - growth |e|^2,

where |e| is the L2 norm with the capacity as its weight. The flux has to be affine in the gradient,
and so does the source. The source may be any function of u whose slope is bounded above, which
interval arithmetic establishes over all real u.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.enclosures import natural_range, with_constant_exponent
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    callables_in,
    divergence,
    has_risk_of_jump,
)
from vpinn_lightning.expressions.interval_arithmetic import Interval
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.expressions.tables.fields import fields_in
from vpinn_lightning.policies.checks import CHECKS
from vpinn_lightning.policies.time import TIME_STEPS
from vpinn_lightning.problem.systems.law import NORMAL, Balance
from vpinn_lightning.problem.time.evolution import Evolution

GROWTH = "the source is not shown to rise with u at a bounded rate"


class Absorption(NamedTuple):
    """The trees of sigma - div(beta) / 2 in a cell, or of alpha + beta . n / 2 on the boundary."""

    given: Any
    """The part that does not depend on u."""

    rest: Any


def absorptions(system: Evolution, unknown: int = 0) -> list[Absorption]:
    """Return those of each material."""
    found = []
    for material in system.materials:
        beta = advection_of(material, unknown)
        spread = divergence(beta) + system.mesh.radial_power * beta[0] / COORDINATES[0]
        found.append(
            _split(material, material.tangent.get((unknown, unknown, 0, 0), 0), -spread / 2)
        )
    return found


def boundary_absorptions(system: Evolution, unknown: int = 0) -> list[Absorption]:
    """Return those of each condition. Every material has to have the same advection."""
    outflow = sum(
        b * n for b, n in zip(advection_of(system.materials[0], unknown), NORMAL, strict=False)
    )
    return [
        Absorption(sympy.S.Zero, sympy.S.Zero)
        if each.dirichlet[unknown]
        else _split(each, each.tangent.get((unknown, unknown, 0, 0), 0), outflow / 2)
        for each in system.conditions
    ]


def advection_of(material: Balance, unknown: int = 0) -> list[Any]:
    """Return the trees of beta."""
    keys = ((unknown, unknown, 0, 1 + axis) for axis in range(material.dim))
    return [material.tangent.get(key, sympy.S.Zero) for key in keys]


def _split(balance: Balance, slope: Any, of_advection: Any) -> Absorption:
    terms = sympy.Add.make_args(sympy.S(slope))
    given = sympy.Add(*(term for term in terms if balance.is_given(term)))
    return Absorption(
        given + (of_advection if balance.is_given(sympy.S(of_advection)) else 0),
        sympy.S(slope) - given,
    )


def least_values(system: Evolution, tree: Any, vertices: Indices, knots: Array) -> Array:
    """Return a lower bound (steps, n) of a tree on some simplices, whatever the unknowns are."""
    hulls = system.mesh.simplices(vertices).hulls
    zero = np.zeros((len(knots) - 1, len(vertices)))
    known = {
        axis: Interval(zero + low, zero + high)
        for axis, low, high in zip(
            COORDINATES, hulls.min(axis=1).T, hulls.max(axis=1).T, strict=False
        )
    }
    known[system.time] = Interval(zero + knots[:-1, None], zero + knots[1:, None])
    known |= {
        each: Interval(zero - np.inf, zero + np.inf) for each in tree.free_symbols - known.keys()
    }
    known |= {
        node: Interval(zero - np.inf, zero + np.inf)
        for node in tree.atoms(sympy.Function)
        if hasattr(node, "torch_function") or hasattr(node, "table_field")
    }
    with np.errstate(all="ignore"):
        tree = tree.replace(lambda node: node.is_Pow, with_constant_exponent)
        return np.asarray(
            np.nan_to_num(natural_range(tree, known, zero).low, nan=-np.inf, neginf=-np.inf)
        )


def _may_jump(tree: Any) -> bool:
    """Return whether a tree has a table or a callable, or does not show that it is continuous."""
    return bool(fields_in(tree) or callables_in(tree)) or has_risk_of_jump(tree)


def failed_assumptions(system: Evolution) -> list[str]:
    """Return a clause for each thing that the theorem needs and that a problem lacks."""
    if len(system.is_constraint) > 1:
        return ["over time, only a single equation has a theorem for one"]
    mesh, materials, knots = system.mesh, system.materials, np.array(system.span)
    if not all(
        each.is_given(tree) and not tree.has(system.time)
        for each, tree in zip(materials, system.capacities(0), strict=True)
    ):
        return ["the capacity depends on t or on u"]
    for material in materials:
        for (_, _, row, column), tree in material.tangent.items():
            if (row or column) and (not material.is_given(tree) or not column):
                return ["the flux or the advection depends on u, or is not linear in its gradient"]

    cells = np.arange(len(mesh))
    points = system.at_any_times(mesh.place(mesh.cells, scattered(mesh.dim, len(mesh))))
    tangent = system.cell_law(points, cells).tangent(
        np.zeros((*points.shape[:2], 1, 2 + mesh.dim))
    )[0, 0]
    mu, beta = tangent[..., 1:, 1:-1], [advection_of(material) for material in materials]
    is_smooth = all(each == beta[0] for each in beta) and not any(map(_may_jump, beta[0]))
    rests = zip(absorptions(system), range(len(materials)), strict=True)
    fails = {
        "the capacity is not positive everywhere": not tangent[..., 0, -1].min() > 0,
        "the diffusion is not symmetric and positive definite": not (
            np.allclose(mu, mu.mT, atol=0) and np.linalg.eigvalsh(mu).min() > 0
        ),
        "the advection may jump, so that its divergence is unknown": not is_smooth,
        "the advection may differ between two periodic sides": bool(mesh.seams)
        and any(tree.has(*COORDINATES[: mesh.dim]) for tree in beta[0]),
        GROWTH: any(
            not np.isfinite(
                least_values(system, each.rest, mesh.cells[system.cell_materials == number], knots)
            ).all()
            for each, number in rests
        ),
        "the boundary is not shown to take energy out, as an inflow or radiation is not": _may_feed(
            system
        ),
    }
    return [clause for clause, is_found in fails.items() if is_found]


def _may_feed(system: Evolution) -> bool:
    """Return whether a boundary's absorption may be negative."""
    mesh, knots = system.mesh, np.array(system.span)
    for number, (given, rest) in enumerate(boundary_absorptions(system)):
        facets = np.setdiff1d(np.flatnonzero(system.facet_conditions == number), mesh.twin_facets)
        if not len(facets):
            continue
        cells, sides = (each[facets] for each in mesh.facet_sides)
        points = mesh.place(mesh.facets[facets], scattered(mesh.dim - 1, len(mesh))).repeat(
            TIME_STEPS.snapshots**2, axis=1
        )
        normals = np.broadcast_to(mesh.normals_at(points, cells, sides), points.shape)
        law = replace(system.cell_law(system.at_any_times(points), cells), normals=normals)
        terms = sympy.Add.make_args(sympy.expand_mul(given))
        values = law.sample([[*terms, *advection_of(material)] for material in system.materials])
        is_negative = (
            values[..., : len(terms)].sum(axis=-1) < -CHECKS.negligible_datum * np.abs(values).max()
        )
        if is_negative.any() or (least_values(system, rest, mesh.facets[facets], knots) < 0).any():
            return True
    return False
