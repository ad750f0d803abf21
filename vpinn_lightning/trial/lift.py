"""The lift z, which makes a function w continuous and gives it its Dirichlet data, on any mesh.

Let m = target - w be the mismatch on a constrained vertex, edge or face S. The lift is a piecewise
linear function that has the mismatch at the vertices and the least energy, plus bubbles. With
s the sum of S's barycentric coordinates, and P the projection on S from the opposite face,

    T_S[m](x) = s^3 (m - its linear interpolant)(P x)

has the missing part of m on S, and vanishes on the faces of the cell that share no edge with S.
Edges add T_e[m_e], and faces add T_f[m_f] less T_e[m_f] of their edges, which is already there.
The cube makes T_S a polynomial for any cubic m, so that quadrature and finite elements follow it.
This is transfinite interpolation on a simplex, in the manner of Gordon and Hall (1973).
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from vpinn_lightning.problem.law import Curvature
from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.solvers import factorize
from vpinn_lightning.mesh.topology import local_entities
from vpinn_lightning.policies import MODEL
from vpinn_lightning.problem.law import dot
from vpinn_lightning.trial.constraints import Constraints


class Bubbles:
    """The terms T_S of the lift that do not cancel, each with a multiplicity by cell."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        mesh, heads = constraints.mesh, constraints.heads
        counts: dict[tuple[tuple[int, ...], int], Indices] = defaultdict(
            lambda: np.zeros(len(mesh), dtype=np.int8)
        )
        for size in range(2, mesh.dim + 1):
            entities = local_entities(mesh.dim, size)
            for entity, targets in zip(entities, constraints.targets(size).T, strict=True):
                for target in np.unique(targets[targets != heads]):
                    active = (targets == target) & (heads != target)
                    counts[entity, target] += active
                    for edge in combinations(entity, 2) if size == 3 else ():
                        counts[edge, target] -= active
        self.terms = [(*key, count) for key, count in counts.items() if count.any()]
        self.cell_of_head = np.unique(heads, return_index=True)[1]

    def add(
        self, total: Sample, w: Field, points: Array, cells: Indices, barycentric: Array
    ) -> None:
        """Add the bubbles of w's mismatch to `total`, at points (n, q, d) in cells (n,)."""
        for entity, target, count in self.terms:
            if len(rows := np.flatnonzero(count[cells])):
                term = self._term(w, list(entity), target, cells[rows], barycentric[rows])
                total.value[rows] += count[cells[rows], None] * term.value
                total.gradient[rows] += count[cells[rows], None, None] * term.gradient

    def _term(
        self, w: Field, entity: list[int], target: int, cells: Indices, barycentric: Array
    ) -> Sample:
        """Return T_S for the face S with these local vertices, towards one target."""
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
        places = mesh.place(vertices, on_entity)
        places[:, -size:] = np.where(inset > 0, places[:, -size:], mesh.points[vertices])
        goal, own = self._target(w, target, places), w(places, cells)
        mismatch = goal.value - own.value
        at_vertices = mismatch[:, None, -size:]
        left = mismatch[:, :-size] - dot(sampled, at_vertices)
        if sampled is not projected:  # so close to a vertex, it is linear
            left *= projected.min(axis=-1) / sampled.min(axis=-1)

        edges = mesh.points[vertices] - mesh.points[vertices[:, :1]]
        slopes = (goal.gradient - own.gradient)[:, :-size] @ edges.swapaxes(1, 2) - at_vertices
        slopes += (3 * left - dot(projected, slopes))[..., None]
        gradient = s**2 * slopes @ mesh.barycentric_gradients[cells][:, entity]
        return Sample(s[..., 0] ** 3 * left, gradient)

    def _target(self, w: Field, target: int, points: Array) -> Sample:
        """Return a target at points: one of w's heads, or one of the Dirichlet data."""
        if target < self.constraints.head_count:
            return w(points, np.full(len(points), self.cell_of_head[target]))
        data = self.constraints.data[target - self.constraints.head_count]
        # Only the tangential part counts, and the normal one may be infinite, as for sqrt(y).
        return Sample(data(points), np.nan_to_num(data.gradient(points), posinf=0, neginf=0))


@dataclass(frozen=True, eq=False)
class Lift:
    """The lift of `w` as a field. Each head of `w` must be defined on its neighbours' facets."""

    bubbles: Bubbles
    w: Field
    nodal: Array
    """The linear part at each cell's vertices, (cells, d + 1)."""

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        mesh = self.bubbles.constraints.mesh
        barycentric = mesh.barycentric(points, cells)
        nodal = self.nodal[cells, None]
        gradient = (nodal @ mesh.barycentric_gradients[cells]).repeat(points.shape[1], axis=1)
        total = Sample(dot(barycentric, nodal), gradient)
        self.bubbles.add(total, self.w, points, cells, barycentric)
        return total


class Blending:
    """Makes the lift of any function w, from one factorisation of the P1 energy matrix."""

    def __init__(self, constraints: Constraints, form: WeakForm) -> None:
        mesh = constraints.mesh
        self.bubbles = Bubbles(constraints)
        space = LagrangeSpace(mesh, 1)
        self.energy = form.energy(space)
        self.is_dirichlet, self.data = constraints.dirichlet_nodes(space)
        self.owners = constraints.owners(space)
        self.mismatched = np.nonzero(
            self.is_dirichlet[mesh.cells] | (self.owners[mesh.cells] != constraints.heads[:, None])
        )
        self._solve = factorize(space.assemble(self.energy), ~self.is_dirichlet)

    def __call__(self, w: Field) -> Lift:
        """Return the lift of w, whose linear part extends the mismatch with the least energy."""
        mesh = self.bubbles.constraints.mesh
        nodal = np.zeros(mesh.cells.shape)
        if len(vertices := mesh.cells[self.mismatched]):
            points = mesh.points[vertices, None]
            owned = w(points, self.bubbles.cell_of_head[self.owners[vertices]]).value[:, 0]
            goal = np.where(self.is_dirichlet[vertices], self.data[vertices], owned)
            nodal[self.mismatched] = goal - w(points, self.mismatched[0]).value[:, 0]
        forces = np.bincount(mesh.cells.ravel(), (self.energy @ nodal[..., None]).ravel())
        return Lift(self.bubbles, w, nodal - self._solve(forces)[mesh.cells])
