"""An output's Q(v) + R(w) with its margins, for a solve and for a family's member alike.

It is a number of the first order, and so is any error in it. It is therefore taken with two rules,
and their disagreement on each cell widens the interval. So does all that neither rule shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.round_off import Rounding
from vpinn_lightning.estimators.bounds.theorem import FirstOrder
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.outputs.adjoints import Adjoint
from vpinn_lightning.estimators.outputs.geometry import (
    misplaced_borders,
    misplaced_interfaces,
    misplaced_selection,
    moved_point,
)
from vpinn_lightning.estimators.outputs.values import output_integrands, total_weight, value_at
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.fem.quadrature import Block, place_rule
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.mesh.insertion import vertex_at
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, PointValue

Sampling = tuple[WeakForm, Sequence[Density]]
"""A form, with the residual R on its blocks."""


class Integrals(NamedTuple):
    """The integrals of Q(v) + R(w) under one rule. A point value of v is no integral."""

    cells: Array
    gross: float
    """The sum of their absolute values."""
    rounding: float
    """What the rounding of R's densities can add, if that was asked for."""


@dataclass(frozen=True)
class AuditedValue:
    """Q(v) + R(w), with its margins sorted by whether refining can lower them."""

    first_order: FirstOrder
    margins: Array
    """Each cell's part of those that it can, which are for quadrature and for narrow features."""
    at_point: float
    """The part of the value that is v at a point, if there is one."""

    @classmethod
    def of(
        cls,
        adjoint: Adjoint,
        v: Field,
        samplings: Sequence[Sampling],
        primal: Unseen,
        dual: Unseen,
        doubt: float,
        level: float = 0.0,
    ) -> "AuditedValue":
        """Take it under a rough and a finer rule. `primal` and `dual` are of the two residuals.

        `doubt` is the energy by which v may differ from what its samples show. `level` is the
        size of any part of v that has cancelled in those samples.
        """
        problem, mesh, output = primal.problem, primal.problem.mesh, adjoint.output
        rough = integrals(*samplings[0], adjoint, dual.added, v)
        fine = integrals(*samplings[1], adjoint, dual.added, v, primal.rounding)
        disagreement, at_point = np.abs(fine.cells - rough.cells), 0.0

        fixed = doubt * np.linalg.norm(dual.energies) + fine.rounding
        fixed += primal.rounding.in_function @ dual.energies
        fixed += misplaced_selection(problem, output, primal.size)
        fixed += misplaced_interfaces(problem, primal.size, dual.size)
        fixed += misplaced_borders(output, primal, dual)
        if isinstance(output, PointValue):
            at_point = value_at(mesh, mesh.points[vertex_at(mesh, output.point)], v)
            fixed += moved_point(problem, output.point, v)
        level = max(level, primal.size.value.max(), np.abs(primal.added.coefficients).max())
        gross = fine.gross + level * total_weight(samplings[0][0], output, absolute=True)

        if adjoint.lift is not None:  # it takes the limits at a jump a little way off
            fixed += MODEL.jump_inset * gross
        # The data on a flux's own facets count as if the adjoint were 1 there.
        is_read = np.isin(mesh.cell_facets, output.facets).any(axis=1)
        is_read &= isinstance(output, BoundaryFlux)
        hidden = dual.hidden_in_weight.masses * primal.size.value
        hidden += primal.hidden.cells * dual.energies
        hidden += primal.hidden.masses * (dual.size.value + is_read)
        first_order = FirstOrder(
            float(fine.cells.sum()) + at_point,
            float(disagreement.sum()),
            float(fixed + hidden.sum()),
            float(gross),
        )
        return cls(first_order, OUTPUTS.safety_factor * disagreement + hidden, at_point)

    @property
    def floor(self) -> float:
        """The margin that refining cannot lower, which is for rounding and for the geometry."""
        return max(self.first_order.margin - float(self.margins.sum()), 0.0)


def integrals(
    form: WeakForm,
    residual: Sequence[Density],
    adjoint: Adjoint,
    w: Polynomial,
    v: Field,
    rounding: Rounding | None = None,
) -> Integrals:
    """Return them for the `residual` R on a form's blocks, where `w` is the adjoint's regular part.

    All that multiplies one density is added up first, since those factors nearly cancel where a
    Robin condition or a material is stiff.
    """
    mesh, output, sink = form.problem.mesh, adjoint.output, adjoint.sink(form)
    integrands: list[tuple[Block, Array]] = []
    if isinstance(output, Integral):
        integrands += output_integrands(form, output, v)
    in_rounding = 0.0
    for density in residual:
        block, law = density.block, density.law
        if sink and not block.is_on_facets:
            integrands.append((block, -sink * density.u.value))
        block = block if block.across is None else replace(block, across=None)  # v, not its jump
        test = w.on(block) + adjoint.poles(block)
        factor = test.value
        if law is not None and adjoint.linear is not None:
            held = adjoint.boundary_part(block)
            factor = factor + held.value
            if density.is_weak:
                test += held
            else:
                scalar, vector = law.residual_density(density.u)
                integrands.append((block, scalar * held.value + dot(vector, held.gradient)))
        if law is not None and block.is_on_facets:
            factor = factor + adjoint.reads(mesh, block)
            integrands.append((block, density.scalar * factor))
        else:
            integrands.append((block, density.times(test)))
        if rounding is not None:
            in_rounding += block.integrate(rounding.of_scalar(density) * np.abs(factor)).sum()

    parts, gross = np.zeros(len(mesh)), 0.0
    for block, values in integrands:
        cells = block.cells
        if block.is_on_facets:  # both sides go to one cell, since they nearly cancel
            cells = mesh.facet_sides[0][mesh.cell_facets[cells, block.side]]
        np.add.at(parts, cells, block.integrate(values))
        gross += float(block.integrate(np.abs(values)).sum())
    for vertex, strength in form.problem.point_sources if adjoint.linear else ():
        cell = np.flatnonzero((mesh.cells == vertex).any(axis=1))[:1]
        point = place_rule(mesh, cell, Rule(1.0 * (mesh.cells[cell] == vertex), np.ones(1)))
        parts[cell] += strength * adjoint.boundary_part(point).value[0]
        gross += abs(strength)
    return Integrals(parts, gross, float(in_rounding))
