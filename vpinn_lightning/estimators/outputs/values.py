"""The outputs of a given function, by quadrature."""

from collections.abc import Iterator

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import finite_values
from vpinn_lightning.expressions.one_sided_points import seen_from
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm, conormal_flux
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output, PointValue

Integrands = Iterator[tuple[Block, Array]]
"""Blocks, each with the values of an integrand at its points."""


def own_value(form: WeakForm, output: Output, field: Field) -> float:
    """Return an output of a function as it is. A flux is that of the function's own gradient."""
    problem = form.problem
    if isinstance(output, PointValue):
        return value_at(problem.mesh, output.point, field)
    if isinstance(output, BoundaryFlux):
        integrands: Integrands = (
            (block, conormal_flux(problem, block, field(block.points, block.cells)))
            for block in form.facet_blocks(output.facets)
        )
    else:
        integrands = output_integrands(form, output, field)
    return float(sum(block.integrate(values).sum() for block, values in integrands))


def value_at(mesh: Mesh, point: Array, field: Field) -> float:
    """Return a field's value at one point of a mesh."""
    return float(field(point[None, None], holding_cells(mesh, point, np.inf)[:1]).value[0, 0])


def output_integrands(form: WeakForm, output: Output, field: Field) -> Integrands:
    """Yield what a mean or an integral integrates of a field's values."""
    mesh = form.problem.mesh
    blocks = [block for block, _ in form.cell_terms] if len(output.cells) else []
    for block in (*blocks, *form.facet_blocks(output.facets)):
        yield block, weight_on(mesh, output, block) * field(block.points, block.cells).value


def total_weight(form: WeakForm, output: Output, *, absolute: bool = False) -> float:
    """Return an integral or a point value of the function 1, and 0 for a flux.

    With `absolute`, the weight of an integral is taken without its sign.
    """
    if not isinstance(output, Integral):
        return float(isinstance(output, PointValue))
    mesh = form.problem.mesh
    one = Polynomial(LagrangeSpace(mesh, 1), np.ones(len(mesh.points)))
    integrands = output_integrands(form, output, one)
    return float(
        sum(
            block.integrate(abs(integrand) if absolute else integrand).sum()
            for block, integrand in integrands
        )
    )


def weight_on(mesh: Mesh, output: Output, block: Block) -> Array:
    """Return the weight of an integral on a block, and zero off its cells and facets.

    A facet inside the domain is seen from two cells, each of which has half of its weight.
    """
    weights = np.zeros(block.weights.shape)
    if isinstance(output, Integral):
        rows, shares = _rows(mesh, output, block)
        points = seen_from(block.points[rows], mesh.centroids[block.cells[rows]])
        weights[rows] = shares[:, None] * finite_values([output.weight], points)[..., 0]
    return weights


def _rows(mesh: Mesh, output: Output, block: Block) -> tuple[Indices, Array]:
    if not block.is_on_facets:
        rows = np.flatnonzero(np.isin(block.cells, output.cells))
        return rows, np.ones(len(rows))
    facets = mesh.cell_facets[block.cells, block.side]
    rows = np.flatnonzero(np.isin(facets, output.facets))
    return rows, np.where(np.isin(facets[rows], mesh.boundary), 1, 0.5)
