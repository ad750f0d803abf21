"""The boundary-value problem -div(mu grad u) + beta . grad u + sigma u = f on a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import sympy

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.functions import Function, divergence, evaluate
from vpinn_lightning.problem.sampling import scattered

T = TypeVar("T")


@dataclass(frozen=True)
class Coefficients:
    """The weak form's integrand  mu grad u . grad v + (beta . grad u + sigma u - f) v  at points.

    On a Robin or Neumann facet it is (alpha u - g) v: the same, with mu and beta zero.
    """

    diffusion: Array
    advection: Array
    reaction: Array
    source: Array
    absorption: Array
    """The weight of v^2 in a(v, v): sigma - div(beta) / 2, or alpha + beta . n / 2 on a facet."""

    def __getitem__(self, index: Any) -> "Coefficients":
        return Coefficients(*(values[index] for values in vars(self).values()))


@dataclass(frozen=True)
class Material:
    diffusion: Function
    advection: tuple[Function, ...]
    reaction: Function
    source: Function
    exact: Function | None

    @cached_property
    def stretching(self) -> list[Function]:
        """The terms of div(beta)."""
        return [
            Function(beta.partials[axis], beta.dim, f"the divergence of {beta.key}")
            for axis, beta in enumerate(self.advection)
        ]


@dataclass(frozen=True)
class Dirichlet:
    value: Function


@dataclass(frozen=True)
class Robin:
    """mu du/dn + coefficient u = value + flux . n. A Neumann condition has coefficient 0."""

    coefficient: Function
    value: Function
    flux: tuple[Function, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    mesh: Mesh
    materials: tuple[Material, ...]
    cell_materials: Indices
    conditions: tuple[Dirichlet | Robin, ...]
    facet_conditions: Indices
    """-1 inside the domain."""
    boundary_parts: dict[str, Indices]
    """The facets of each boundary group, and of each config entry that names no group."""
    unmatched_facets: int
    """How many facets of the user's mesh no entry took, and so have zero flux."""
    singular_vertices: Indices
    """Where the solution or the data are not smooth, so that quadrature must be graded."""
    jump_vertices: Indices
    """Where the Dirichlet data jump."""
    defects: tuple[str, ...]
    """The assumptions of the error bounds that fail."""

    @property
    def has_exact(self) -> bool:
        return all(material.exact is not None for material in self.materials)

    @property
    def is_symmetric(self) -> bool:
        return all(beta.tree == 0 for material in self.materials for beta in material.advection)

    @cached_property
    def dirichlet_facets(self) -> Indices:
        kinds = [isinstance(condition, Dirichlet) for condition in self.conditions]
        return np.flatnonzero(np.isin(self.facet_conditions, np.flatnonzero(kinds)))

    @cached_property
    def natural_facets(self) -> Indices:
        return np.setdiff1d(self.mesh.boundary, self.dirichlet_facets)

    @cached_property
    def interfaces(self) -> Indices:
        """The facets between two materials."""
        differs = self.cell_materials[self.mesh.neighbours] != self.cell_materials[:, None]
        return np.unique(self.mesh.cell_facets[differs])

    @cached_property
    def facets_with_terms(self) -> Indices:
        """Those that add to the weak form or to the energy: beta . n can jump at an interface."""
        return np.union1d(self.natural_facets, self.interfaces[: 0 if self.is_symmetric else None])

    @cached_property
    def rounding(self) -> Array:
        """By cell, the rounding error of a coordinate as a fraction of the cell's least height."""
        mesh = self.mesh
        return np.finfo(float).eps * np.abs(mesh.bounds).max() / mesh.heights.min(axis=1)

    def refined(self, refinement: Refinement) -> Self:
        """The same problem on a finer mesh: children inherit, and no selector is tested again."""
        parents = refinement.parent_facets
        return replace(
            self,
            mesh=refinement.mesh,
            cell_materials=self.cell_materials[refinement.parent_cells],
            facet_conditions=np.where(parents >= 0, self.facet_conditions[parents], -1),
            boundary_parts={
                name: np.flatnonzero(np.isin(parents, facets))
                for name, facets in self.boundary_parts.items()
            },
        )

    def by_material(
        self, function: Callable[[Material, Array], Array], points: Array, cells: Indices
    ) -> Array:
        return piecewise(function, self.materials, self.cell_materials[cells], points)

    def diffusion(self, points: Array, cells: Indices) -> Array:
        return self.by_material(lambda it, at: it.diffusion(at), points, cells)

    def coefficients(self, points: Array, cells: Indices) -> Coefficients:
        """At points (n, q, d) of cells (n,)."""

        def sample(material: Material, at: Array) -> Array:
            scalars = material.diffusion, material.reaction, material.source
            return finite_values([*scalars, *material.advection, *material.stretching], at)

        values = self.by_material(sample, points, cells)
        mu, sigma, f = np.moveaxis(values[..., :3], -1, 0)
        beta, stretching = np.split(values[..., 3:], 2, axis=-1)
        self.check_diffusion(mu, points, cells)
        return Coefficients(mu, beta, sigma, f, _net(sigma, *np.moveaxis(-stretching / 2, -1, 0)))

    def facet_coefficients(self, points: Array, cells: Indices, side: int) -> Coefficients:
        """At points (n, q, d) of the `facets_with_terms` opposite vertex `side` of the cells."""
        mesh = self.mesh
        facets, normal = mesh.cell_facets[cells, side], mesh.normals[cells, side, None]
        inside = self.facet_conditions[facets] < 0

        def data(number: int, at: Array) -> Array:
            it = self.conditions[number]
            if number < 0 or isinstance(it, Dirichlet):
                return np.zeros((*at.shape[:-1], 2 + mesh.dim))
            return finite_values([it.coefficient, it.value, *it.flux], at)

        def advection(material: Material, at: Array) -> Array:
            return finite_values(material.advection, at)

        values = piecewise(
            data, [*range(len(self.conditions)), -1], self.facet_conditions[facets], points
        )
        alpha, g = values[..., 0], values[..., 1] + (values[..., 2:] * normal).sum(axis=-1)
        own = self.by_material(advection, points, cells)
        other = self.by_material(advection, points, mesh.neighbours[cells, side])
        # Each side of an interface takes half of the jump.
        outflow = (np.where(inside[:, None, None], (own - other) / 2, own) * normal).sum(axis=-1)
        # Where beta is tangential or vanishes on the facet, it does so only to rounding.
        beside = self.by_material(
            advection, mesh.place(mesh.cells[cells], scattered(mesh.dim)), cells
        )
        speed = max(np.abs([own, other]).max(), np.abs(beside).max())
        outflow[np.abs(outflow) <= (1e-10 + 100 * self.rounding[cells, None]) * speed] = 0
        return Coefficients(0 * alpha, 0 * own, alpha, g, _net(alpha, outflow / 2))

    def dirichlet_values(self, facets: Indices, points: Array) -> Array:
        """At points (n, q, d) of Dirichlet facets (n,)."""

        def sample(condition: Dirichlet | Robin, at: Array) -> Array:
            return finite_values([condition.value], at)[..., 0]

        return piecewise(sample, self.conditions, self.facet_conditions[facets], points)

    def check_diffusion(self, mu: Array, points: Array, cells: Indices) -> None:
        if not (mu > 0).all():
            row, column = np.argwhere(~(mu > 0))[0]
            key = self.materials[self.cell_materials[cells[row]]].diffusion.key
            raise InputError(
                f"{key}: the diffusion mu must be positive everywhere, but it is "
                f"{mu[row, column]:.3g} at {describe_point(points[row, column])}."
            )


def apply_operator(
    mu: Function, beta: Sequence[Function], sigma: Function, u: Function
) -> Function:
    transport = sympy.Add(*(b.tree * slope for b, slope in zip(beta, u.partials, strict=True)))
    tree = -divergence([mu.tree * slope for slope in u.partials]) + transport + sigma.tree * u.tree
    return Function(tree, u.dim, f"the source derived from {u.key}")


def piecewise(
    function: Callable[[T, Array], Array], pieces: Sequence[T], numbers: Indices, points: Array
) -> Array:
    """function(pieces[numbers[i]], points[i]) for every i, in one call a piece."""
    present = np.unique(numbers)
    if len(present) == 1:
        return function(pieces[present[0]], points)
    values = [function(pieces[number], points[numbers == number]) for number in present]
    return np.concatenate(values)[np.argsort(np.argsort(numbers, kind="stable"))]


def finite_values(functions: Sequence[Function], points: Array) -> Array:
    values = evaluate([function.tree for function in functions], points)
    if not (np.abs(values) < 1e150).all():
        *where, which = np.argwhere(~(np.abs(values) < 1e150))[0]
        raise InputError(
            f"{functions[which].key} is not finite at {describe_point(points[tuple(where)])}. "
            "Look for a division by 0, the root or logarithm of a negative number, or an overflow."
        )
    return values


def describe_point(point: Array) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def _net(*terms: Array) -> Array:
    """Their sum, and zero where they cancel to rounding."""
    total = np.sum(terms, axis=0)
    return np.where(np.abs(total) <= 1e-12 * np.abs(terms).max(axis=0), 0.0, total)
