"""Composite and graded rules on a simplex, and their images on the cells or facets of a mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import check_time
from vpinn_lightning.mesh.curves.simplices import Simplices
from vpinn_lightning.mesh.curves.stretch import NO_STRETCH, NoStretch
from vpinn_lightning.mesh.gauss_rules import Rule, gauss_rule
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies import DISCRETIZATION, RESOURCES

Tips = tuple[tuple[int, float | None], ...]
"""The local vertices that a rule is graded towards, each with any exponent that weights it."""


@cache
def cell_rule(dim: int, degree: int, parts: int = 1, tips: Tips = ()) -> Rule:
    """Return a composite rule on parts^d pieces, which is graded towards some of the vertices."""
    if dim == 0:
        return gauss_rule(0, 0)
    pieces = subdivision(dim, max(parts, 2) if len(tips) > 1 else parts)
    rules, extra = [], DISCRETIZATION.graded_subdivided_precision * (parts > 1)
    for piece in pieces:
        rule, corners = gauss_rule(dim, degree), piece
        for vertex, exponent in tips:
            if (piece[:, vertex] == 1).any():
                rule = _graded_rule(dim, degree + extra, exponent)
                corners = np.roll(piece, -piece[:, vertex].argmax(), axis=0)
        rules.append((rule.barycentric @ corners, rule.weights / len(pieces)))
    return Rule(*map(np.concatenate, zip(*rules, strict=True)))


def _graded_rule(dim: int, degree: int, exponent: float | None) -> Rule:
    """Return a rule for r^a times a smooth function, with r the distance from vertex 0.

    The simplex is a cone over its facet (Duffy, 1982). Along the rays r = t^3, which turns
    r^a r^(d-1) dr into a higher power of t, and so one that Gauss points integrate well.

    No grading integrates the energy of r^0.1, of which 4% lies within 1e-7 of the vertex. So for
    such an `exponent`, the innermost points get the weight that makes that one integral exact. They
    weigh about 1e-14, so the integral of a bounded function does not notice.
    """
    radial = gauss_rule(1, 2 * degree + DISCRETIZATION.graded_radial_precision)
    facet = gauss_rule(dim - 1, degree + DISCRETIZATION.graded_angular_precision)
    t = radial.barycentric[:, 1]
    r = t**3
    tip = np.repeat(1 - r, len(facet.weights))
    rest = (r[:, None, None] * facet.barycentric).reshape(-1, dim)
    weights = dim * r ** (dim - 1) * 3 * t**2 * radial.weights
    if exponent is not None:
        power, innermost = 2 * exponent - 2, r.argmin()
        weights[innermost] += (dim / (power + dim) - weights @ r**power) / r[innermost] ** power
    return Rule(np.column_stack([tip, rest]), np.outer(weights, facet.weights).ravel())


@dataclass(frozen=True, eq=False)
class Block:
    """One rule placed on some cells (n,), or on the facet opposite vertex `side` of each."""

    cells: Indices
    barycentric: Array
    """The rule's points (q, d + 1), in the coordinates of the cell."""
    points: Array
    """Their images (n, q, d) on the mesh."""
    weights: Array
    """The weights (n, q), which add up to the measure of each cell or facet, revolved or not."""
    reference_weights: Array
    """The rule's own weights (q,), which add up to 1."""
    side: int | None = None
    tips: Tips = ()
    normals: Array | None = None
    """On facets, the outward unit normals (n, q, d), or (n, 1, d) if the facets are straight."""
    stretch: NoStretch = NO_STRETCH
    """The derivative of a curved mesh's map at the points."""
    preimage: "Block | None" = None
    """If any of the cells is curved, the same rule on the flat mesh."""
    across: Indices | None = None
    """On a joint, the cell beyond each facet. A function's value on the block is then its jump."""

    @property
    def flat(self) -> "Block":
        """The same rule on the flat mesh."""
        return self.preimage or self

    @cached_property
    def beyond(self) -> Array:
        """On a joint, the same points as another array, for the cells `across` it."""
        return self.points.copy()

    @cached_property
    def ratios(self) -> Array | float:
        """The true measure over the flat one, at each point."""
        if self.preimage is None:
            return 1.0
        flat = self.preimage.weights
        return np.divide(self.weights, flat, out=np.ones(flat.shape), where=flat > 0)

    def pulled_scalar(self, scalar: Array) -> Array:
        """Return what multiplies v on the flat mesh, in place of this on the true one."""
        return scalar if self.preimage is None else self.ratios * scalar

    def pulled_vector(self, vector: Array) -> Array:
        """Return the same for what multiplies grad v. That is Piola's transform."""
        if self.preimage is None:
            return vector
        return np.asarray(self.ratios)[..., None] * self.stretch.pulled(vector)

    def pushed_vector(self, vector: Array) -> Array:
        """Return the true vector that has this transform."""
        if self.preimage is None:
            return vector
        return self.stretch.pushed(vector) / np.asarray(self.ratios)[..., None]

    @property
    def is_on_facets(self) -> bool:
        """Whether the points lie on facets, and not inside cells."""
        return self.side is not None

    @property
    def rule(self) -> Rule:
        """The rule in its own coordinates: those of the cell, or of the facet."""
        barycentric = (
            self.barycentric if self.side is None else np.delete(self.barycentric, self.side, 1)
        )
        return Rule(barycentric, self.reference_weights)

    def rows(self, chosen: Indices) -> "Block":
        """Return the block on some of its cells, chosen by their places in it."""
        names = "cells", "points", "weights", "normals", "stretch", "across"
        parts = {name: part[chosen] for name in names if (part := getattr(self, name)) is not None}
        return replace(self, **parts, preimage=self.preimage and self.preimage.rows(chosen))

    def columns(self, chosen: slice) -> "Block":
        """Return a block of cells with only some points of its rule."""
        parts = {name: getattr(self, name)[chosen] for name in ("barycentric", "reference_weights")}
        parts |= {name: getattr(self, name)[:, chosen] for name in ("points", "weights", "stretch")}
        return replace(self, **parts, preimage=self.preimage and self.preimage.columns(chosen))

    def integrate(self, values: Array) -> Array:
        """Return the integral of values (n, q) over each cell or facet."""
        return np.einsum("nq,nq->n", self.weights, values)

    def square(self, values: Array) -> Array:
        """Return the integral of the square of scalars (n, q) or vectors (n, q, d) on each."""
        vectors = np.atleast_3d(values)
        return self.integrate(np.einsum("nqd,nqd->nq", vectors, vectors))


def cell_blocks(
    mesh: Mesh,
    degree: int,
    singular: Indices,
    parts: int = 1,
    exponents: Mapping[int, float] | None = None,
) -> Iterator[Block]:
    """Yield every cell once, with a graded rule on those that touch a `singular` vertex.

    The rule is weighted too if that vertex has a small one among the `exponents`.
    """
    small = {v: e for v, e in (exponents or {}).items() if e < DISCRETIZATION.weighted_exponent}
    kinds = [None, *sorted(set(small.values()))]
    kind_of_vertex = np.full(len(mesh.points), -1)
    kind_of_vertex[singular] = [kinds.index(small.get(vertex)) for vertex in singular]
    patterns, pattern_of_cell = unique_rows(kind_of_vertex[mesh.cells][:, ::-1])
    for number, pattern in enumerate(patterns[:, ::-1]):
        tips = tuple((vertex, kinds[kind]) for vertex, kind in enumerate(pattern) if kind >= 0)
        rule = cell_rule(mesh.dim, degree, parts, tips)
        for cells in chunks(np.flatnonzero(pattern_of_cell == number), len(rule.weights)):
            yield place_rule(mesh, cells, rule, tips)


def place_rule(mesh: Mesh, cells: Indices, rule: Rule, tips: Tips = ()) -> Block:
    """Return the block of a rule on some cells. `tips` are the vertices that it is graded to."""
    shapes = mesh.cell_simplices(cells)
    points = shapes.place_flat(rule.barycentric)
    weights = np.outer(mesh.volumes[cells], rule.weights)
    flat = Block(
        cells, rule.barycentric, points, weights * mesh.density(points), rule.weights, None, tips
    )
    return _mapped(mesh, flat, shapes, weights)


def _mapped(mesh: Mesh, flat: Block, shapes: Simplices, plane_weights: Array) -> Block:
    """Return the image of a flat block, given its weights without any factor of revolution."""
    if mesh.curving is None or not len(shapes.curved):
        return flat
    points, stretch = shapes.chart(flat.rule.barycentric)
    mesh.curving.remember(points, flat.points, stretch)
    normals, ratios = None, stretch.volume_ratios
    if flat.normals is not None:
        normals, ratios = stretch.facet_frame(flat.normals)
    weights = plane_weights * ratios * mesh.density(points)
    return replace(
        flat, points=points, weights=weights, normals=normals, stretch=stretch, preimage=flat
    )


def facet_weights(mesh: Mesh, rule: Rule) -> Array:
    """Return the weights (facets, q) of a rule on every facet of the flat mesh."""
    densities = mesh.density(mesh.flat_points)[mesh.facets] @ rule.barycentric.T
    return np.outer(mesh.facet_areas[mesh.facet_sides], rule.weights) * densities


def facet_blocks(mesh: Mesh, facets: Indices, rule: Rule) -> Iterator[Block]:
    """Yield a rule on the facets, each once from every cell that holds it."""
    chosen = np.isin(mesh.cell_facets, facets)
    for side in range(mesh.dim + 1):
        barycentric = np.insert(rule.barycentric, side, 0, axis=1)
        for cells in chunks(np.flatnonzero(chosen[:, side]), len(rule.weights)):
            shapes = mesh.parts_of_cells(mesh.facets[mesh.cell_facets[cells, side]], cells)
            points, normals = shapes.place_flat(rule.barycentric), mesh.normals[cells, side, None]
            weights = np.outer(mesh.facet_areas[cells, side], rule.weights)
            revolved = weights * mesh.density(points)
            flat = Block(cells, barycentric, points, revolved, rule.weights, side, (), normals)
            yield _mapped(mesh, flat, shapes, weights)


def chunks(items: Indices, points_each: int) -> Iterator[Indices]:
    """Yield the items in runs that have about as many points as a block.

    Every long computation on a mesh goes through here, so this is where a time limit ends one.
    """
    size = max(1, RESOURCES.block_points // points_each)
    for start in range(0, len(items), size):
        check_time()
        yield items[start : start + size]
