"""The lift z, which makes a function w continuous and periodic, and gives it its Dirichlet data.

Let m = target - w be the mismatch on a constrained vertex, edge or face S. The lift is a piecewise
linear function that has the mismatch at the vertices and the least energy, plus bubbles. With
s the sum of S's barycentric coordinates, and P the projection on S from the opposite face,

    T_S[m](x) = s^3 (m - its linear interpolant)(P x)

has the missing part of m on S, and vanishes on the faces of the cell that share no edge with S.
Edges add T_e[m_e], and faces add T_f[m_f] less T_e[m_f] of their edges, which is already there.
The cube makes T_S a polynomial for any cubic m, so that quadrature and finite elements follow it.
This is transfinite interpolation on a simplex, in the manner of Gordon and Hall (1973).
"""

import copy
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.fields import Field, Sample, Sum
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.operators import Operator
from vpinn_lightning.mesh.topology import local_entities
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.policies import MODEL
from vpinn_lightning.problem.laws.linear import Curvature, dot
from vpinn_lightning.problem.singularities.singular_points import beside_jump
from vpinn_lightning.problem.time.evolution import with_time

SHIFT_DIGITS = 9
"""Translations that agree to so many digits of the mesh's extent are one, but for rounding."""


class BubbleTerm(NamedTuple):
    """The bubbles on one local face of the cells, towards one target."""

    face: list[int]
    target: int
    shift: Array
    counts: Indices
    """The multiplicity on each cell."""
    holders: Indices


class Bubbles:
    """The terms T_S of the lift that do not cancel, each with a multiplicity by cell."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        mesh, heads = constraints.mesh, constraints.heads
        terms: dict[tuple[tuple[int, ...], int, tuple[float, ...]], BubbleTerm] = {}
        for size in range(2, mesh.dim + 1):
            numbers, shifts, holders = constraints.targets(size)
            directions = np.round(shifts / mesh.extent, SHIFT_DIGITS)
            for place, entity in enumerate(local_entities(mesh.dim, size)):
                targets = numbers[:, place]
                if mesh.dim == 2:  # An edge has one target, so all heads can share a term.
                    targets = np.where(targets < constraints.head_count, 0, targets)
                kinds = np.column_stack([targets, directions[:, place]])
                is_unmet = (numbers[:, place] != heads) | shifts[:, place].any(axis=1)
                edges = list(combinations(entity, 2)) if size == 3 else []
                for target, *direction in np.unique(kinds[is_unmet], axis=0):
                    active = is_unmet & (kinds == [target, *direction]).all(axis=1)
                    shift = shifts[active.argmax(), place]
                    for face in (entity, *edges):
                        empty = BubbleTerm(list(face), int(target), shift, 0 * heads, 0 * heads)
                        term = terms.setdefault((face, int(target), tuple(direction)), empty)
                        term.counts[active] += 1 if face is entity else -1
                        term.holders[active] = holders[active, place]
        self.terms = [term for term in terms.values() if term.counts.any()]

    def with_data(self, data: tuple[Function, ...]) -> "Bubbles":
        """Return the same terms, towards other Dirichlet data on the same facets."""
        bubbles = copy.copy(self)
        bubbles.constraints = replace(self.constraints, data=data)
        return bubbles

    def add(
        self, total: Sample, w: Field, points: Array, cells: Indices, barycentric: Array
    ) -> None:
        """Add the bubbles of w's mismatch to `total`, at points (n, q, d) in cells (n,).

        Their gradients are in the coordinates of the flat mesh. If the points have a time, which is
        the same along each row, the gradients have the rate as their last entry.
        """
        for term in self.terms:
            if len(rows := np.flatnonzero(term.counts[cells])):
                bubble = self._term(
                    w,
                    term,
                    cells[rows],
                    barycentric[rows],
                    points[rows, :1, barycentric.shape[-1] - 1 :],
                )
                counts = term.counts[cells[rows]]
                total.value[rows] += counts[:, None] * bubble.value
                total.gradient[rows] += counts[:, None, None] * bubble.gradient

    def _term(
        self, w: Field, term: BubbleTerm, cells: Indices, barycentric: Array, times: Array
    ) -> Sample:
        """Return T_S for one face S of some cells, towards one target, at any `times` (n, 1, 1)."""
        entity, target = term.face, term.target
        mesh, size = self.constraints.mesh, len(entity)
        vertices = mesh.cells[cells][:, entity]
        at_jump = np.asarray(np.isin(vertices, self.constraints.jump_vertices).any(axis=1))
        inner = barycentric[..., entity].clip(0)
        s = inner.sum(axis=-1, keepdims=True)
        projected = np.where(s > 0, inner / s.clip(np.finfo(float).tiny), 1 / size)

        # The points on S, then its vertices. Where data jump, their limits from within S.
        corners = np.broadcast_to(np.eye(size), (len(cells), size, size))
        inset = MODEL.jump_inset * at_jump[:, None, None]
        sampled = projected
        if size == 2 and target < self.constraints.head_count:
            # Two heads agree on their singular part, but at a junction rounding would hide that.
            sampled = projected.clip(MODEL.interface_inset, 1 - MODEL.interface_inset)
        on_entity = np.concatenate([sampled, corners], axis=1) * (1 - inset) + inset / size
        faces = mesh.parts_of_cells(vertices, cells)
        places, stretch = faces.chart(on_entity)
        places[:, -size:] = np.where(inset > 0, places[:, -size:], mesh.points[vertices])
        places = with_time(places, times) if times.size else places
        inside = w(places, cells)
        if target < self.constraints.head_count:
            goal = w(places + np.pad(term.shift, (0, times.shape[-1])), term.holders[cells])
        else:
            is_at_vertex = on_entity.max(axis=-1) > 1 - MODEL.vertex_reach
            is_at_vertex = is_at_vertex[..., None] & np.isfinite(inside.gradient)
            goal = self._data(target, places, np.where(is_at_vertex, inside.gradient, 0))
        mismatch = goal.value - inside.value
        at_vertices = mismatch[:, None, -size:]
        left = mismatch[:, :-size] - dot(sampled, at_vertices)
        if sampled is not projected:  # so close to a vertex, it is linear
            left *= projected.min(axis=-1) / sampled.min(axis=-1)

        edges = faces.flat - faces.flat[:, :1]
        gradients = stretch.flat_gradient((goal.gradient - inside.gradient)[..., : mesh.dim])
        slopes = gradients[:, :-size] @ edges.swapaxes(1, 2) - at_vertices
        slopes += (3 * left - dot(projected, slopes))[..., None]
        gradient = s**2 * slopes @ mesh.barycentric_gradients[cells][:, entity]
        if times.size:
            rates = (goal.gradient - inside.gradient)[..., -1]
            gradient = np.dstack(
                [
                    gradient,
                    s[..., 0] ** 3 * (rates[:, :-size] - dot(projected, rates[:, None, -size:])),
                ]
            )
        return Sample(s[..., 0] ** 3 * left, gradient)

    def _data(self, target: int, points: Array, stand_in: Array) -> Sample:
        """Return one of the Dirichlet data, with `stand_in` for any derivative that is not finite.

        Only the tangential derivative counts, so zero serves for a normal one that is infinite, as
        that of sqrt(y) is. At a vertex it can also be a tangential one that is rounded to 0 / 0.
        There w's own serves, since the estimator would interpolate a false slope over the cell.
        """
        data = self.constraints.data[target - self.constraints.head_count]
        gradient = data.gradient(points)
        return Sample(data(points), np.where(np.isfinite(gradient), gradient, stand_in))


@dataclass(frozen=True, eq=False)
class Lift:
    """The lift of `w` as a field. Each head of `w` must be defined on its neighbours' facets."""

    bubbles: Bubbles
    w: Field
    nodal: Array
    """The linear part at each cell's vertices, (cells, d + 1)."""

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        mesh = self.bubbles.constraints.mesh
        barycentric, stretch = mesh.pull_back(points, cells)
        nodal = self.nodal[cells, None]
        rises = nodal - nodal[..., :1]  # so that a constant has no gradient at all
        gradient = (rises @ mesh.barycentric_gradients[cells]).repeat(points.shape[1], axis=1)
        total = Sample(nodal[..., 0] + dot(barycentric, rises), gradient)
        self.bubbles.add(total, self.w, points, cells, barycentric)
        return Sample(total.value, stretch.true_gradient(total.gradient))


class Blending:
    """Makes the lift of any function w, from one factorisation of the P1 energy matrix."""

    def __init__(self, constraints: Constraints, form: WeakForm) -> None:
        mesh = constraints.mesh
        self.bubbles = Bubbles(constraints)
        space = LagrangeSpace(mesh, 1)
        self.energy = form.energy(space)
        self.is_dirichlet, self._data = constraints.dirichlet_nodes(space)
        self.form, self.sources = form, constraints.sources(space)
        self.holders = constraints.holders(space)[self.sources]
        is_foreign = self.is_dirichlet | (self.sources != np.arange(space.size))
        owners = constraints.heads[self.holders[mesh.cells]]
        self.mismatched = np.nonzero(
            is_foreign[mesh.cells] | (owners != constraints.heads[:, None])
        )
        self.operator = Operator(ConstrainedSpace(form.problem, space), form.energy_terms)

    @property
    def data(self) -> Array:
        """The Dirichlet data at the vertices. Those of a callable may have been trained since."""
        constraints = self.bubbles.constraints
        if all(function.is_expression for function in constraints.data):
            return self._data
        return constraints.dirichlet_nodes(self.operator.space.space)[1]

    def __call__(self, w: Field) -> Lift:
        """Return the lift of w, whose linear part extends the mismatch with the least energy.

        If only fluxes are given, it also brings the mean to zero.
        """
        mesh = self.bubbles.constraints.mesh
        nodal = np.zeros(mesh.cells.shape)
        if len(vertices := mesh.cells[self.mismatched]):
            owned = w(mesh.points[self.sources[vertices], None], self.holders[vertices]).value[:, 0]
            goal = np.where(self.is_dirichlet[vertices], self.data[vertices], owned)
            nodal[self.mismatched] = (
                goal - w(mesh.points[vertices, None], self.mismatched[0]).value[:, 0]
            )
        for jump in self.form.problem.carried_jumps:
            places, near, holders, data = self.beside(jump.vertex)
            nodal[places] = data - w(near[:, None], holders).value[:, 0]
        for _ in range(1 + self.operator.is_ill_conditioned):  # its first forces lose digits
            nodal -= self.operator.solve_whole(self._forces(nodal))[mesh.cells]
        constant = self.form.free_constant(Sum((w, Lift(self.bubbles, w, nodal))))
        return Lift(self.bubbles, w, nodal - constant)

    def _forces(self, nodal: Array) -> Array:
        """Return the energy product of a broken linear function with each vertex's hat."""
        space = self.operator.space.space
        if not self.operator.is_ill_conditioned:
            return np.bincount(space.dofs.ravel(), (self.energy @ nodal[..., None]).ravel())
        forces = np.zeros(space.size)
        for block, law in self.operator.terms:
            linear = space.sample_by_cell(nodal[block.cells], block)
            forces += space.test(block, law.lower_order_terms(linear), law.flux(linear))
        return forces

    def beside(self, vertex: int) -> tuple[tuple[Indices, ...], Array, Indices, float]:
        """Return where to take the mismatch at a jump, which has a limit though the data have none.

        That is the vertex's places among the cells' corners, a point and a cell for each, and the
        data.
        """
        problem, heads = self.form.problem, self.bubbles.constraints.heads
        (side, _), center, steps = beside_jump(problem, vertex)
        near, holder = center + steps[:1], problem.mesh.facet_sides[0][side]
        cells, corners = np.nonzero(problem.mesh.cells == vertex)
        holders = np.where(heads[cells] == heads[holder], holder, cells)
        data = problem.dirichlet_values(np.array([side]), near)[0, 0]
        return (cells, corners), near[0].repeat(len(cells), axis=0), holders, data
