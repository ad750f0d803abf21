"""A problem's data as functions of position: its materials and its boundary conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.functions import (
    BRACKET,
    COORDINATES,
    GRADIENT,
    Function,
    divergence,
    evaluate,
    finite_values,
    rounding_of,
)
from vpinn_lightning.problem.laws.linear import Diffusion, Jet, Law, TensorDiffusion
from vpinn_lightning.problem.laws.nonlinear.terms import NO_NONLINEARITY, Nonlinearity, at_value


@dataclass(frozen=True)
class Material:
    """The coefficients and the source on one region, and its exact solution if one was given."""

    diffusion: Function
    """The scalar mu. Beside a `tensor`, it bounds the eigenvalues below, within a factor d."""
    advection: tuple[Function, ...]
    reaction: Function
    source: Function
    exact: Function | None
    tensor: tuple[Function, ...] = ()
    """The d^2 entries of mu, row by row, if it is no scalar."""
    is_revolved: bool = False
    """Whether x is a radius, so that a divergence has the term of cylindrical coordinates."""
    nonlinearity: Nonlinearity = NO_NONLINEARITY
    """What depends on u. The fields above are then the linear part."""
    is_spherical: bool = False
    """Whether that radius is a ball's, which doubles the term."""
    added_flux: tuple[Function, ...] = ()
    """The vector F that is added to mu grad u, until it has joined the `nonlinearity`."""

    @property
    def diffusion_entries(self) -> tuple[Function, ...]:
        """The functions that mu is made of."""
        return self.tensor or (self.diffusion,)

    @property
    def flux_trees(self) -> Sequence[Any]:
        """The components of its whole flux, as trees in x, u and the gradient of u."""
        if self.nonlinearity.flux:
            return self.nonlinearity.flux.components
        dim = self.diffusion.dim
        entries = self.nonlinearity.diffusion or [entry.tree for entry in self.diffusion_entries]
        mu = np.array(entries, dtype=object)
        diffusion = (
            Diffusion(mu.reshape(())) if len(mu) == 1 else TensorDiffusion(mu.reshape(dim, -1))
        )
        flux = diffusion.flux(np.array(GRADIENT[:dim], dtype=object))
        return list(flux + _trees(self.added_flux) if self.added_flux else flux)

    def diffusion_matrix(self, points: Array) -> Array:
        """Return mu as matrices (..., d, d), whether it is a tensor or not."""
        dim, values = self.diffusion.dim, finite_values(self.diffusion_entries, points)
        return (
            values.reshape(*points.shape, dim) if self.tensor else values[..., None] * np.eye(dim)
        )

    def diffusion_divergence(self, points: Array) -> Array:
        """Return the Cartesian divergence (..., d) of those matrices."""
        if not self.tensor:
            return self.diffusion.gradient(points)
        rows = _trees(self.tensor).reshape(self.diffusion.dim, -1)
        return evaluate([divergence(list(row)) for row in rows], points)

    @cached_property
    def advection_divergence(self) -> list[Function]:
        """The d terms of div(beta). They are kept apart, to tell when they cancel to rounding."""
        trees = [beta.partials[axis] for axis, beta in enumerate(self.advection)]
        trees[0] += self._radial_term(self.advection[0].tree)
        key = f"the divergence of {self.advection[0].key}"
        return [Function(tree, len(trees), key) for tree in trees]

    def absorption_rounding(self, points: Array) -> Array:
        """Return how far rounding can have moved sigma - div(beta) / 2 at some points."""
        terms = self.reaction, *self.advection_divergence
        return rounding_of([term.tree for term in terms], points).sum(axis=-1)

    def _radial_term(self, radial_component: Any) -> Any:
        return (
            (self.is_revolved + self.is_spherical) * radial_component / COORDINATES[0]
            if self.is_revolved
            else 0
        )

    def exact_jet(self, points: Array) -> Array:
        """Return the exact solution and its gradient side by side, (..., 1 + d)."""
        u = self._given_exact
        slopes = [Function(tree, u.dim, f"the gradient of {u.key}") for tree in u.partials]
        return finite_values([u, *slopes], points)

    def derived_robin(self, alpha: Function, key: str) -> "RobinCondition":
        """Return the Robin condition that the exact solution meets. Messages will call it `key`."""
        law = replace(self._symbolic_law, reaction=self._at_exact(alpha.tree))
        u = self._symbolic_exact
        flux = tuple(Function(tree, alpha.dim, key) for tree in self._exact_flux)
        return RobinCondition(alpha, Function(law.reaction_term(u), alpha.dim, key), flux)

    def derived_source(self) -> Function:
        """Return the source for which the exact solution solves the equation."""
        law, u = self._symbolic_law, self._symbolic_exact
        flux = self._exact_flux
        tree = -divergence(flux) - self._radial_term(flux[0]) + law.lower_order_terms(u)
        tree -= self._at_exact(self.nonlinearity.source)
        key = f"the source derived from {self._given_exact.key}"
        return Function(tree, self.diffusion.dim, key)

    @property
    def _given_exact(self) -> Function:
        assert self.exact is not None
        return self.exact

    @property
    def _symbolic_exact(self) -> Jet:
        return Jet(self._given_exact.tree, np.array(self._given_exact.partials, dtype=object))

    def _at_exact(self, tree: Any) -> Any:
        exact = self._given_exact
        return at_value(tree, BRACKET(exact.tree), [BRACKET(slope) for slope in exact.partials])

    @property
    def _exact_flux(self) -> list[Any]:
        return [self._at_exact(tree) for tree in self.flux_trees]

    @property
    def _symbolic_law(self) -> Law:
        """The lower-order terms at the exact solution, with SymPy trees in place of numbers."""
        sigma, f = self._at_exact(self.reaction.tree), self.source.tree
        beta = np.array([self._at_exact(part.tree) for part in self.advection], dtype=object)
        return Law(Diffusion(np.array(np.nan)), beta, sigma, f, absorption=np.array(np.nan))


@dataclass(frozen=True)
class DirichletCondition:
    """The condition u = value."""

    value: Function


@dataclass(frozen=True)
class RobinCondition:
    """The condition mu du/dn + coefficient u = value + flux . n.

    A Neumann condition has the coefficient 0. `flux` is zero unless the data come from `exact`.
    """

    coefficient: Function
    value: Function
    flux: tuple[Function, ...]
    nonlinearity: Nonlinearity = NO_NONLINEARITY
    """What depends on u, and joins the right-hand side."""

    @property
    def is_neumann(self) -> bool:
        """Whether the flux is given outright, whatever u is."""
        return self.coefficient.tree == 0 and not self.nonlinearity

    @property
    def is_insulating(self) -> bool:
        """Whether the flux is zero."""
        return self.is_neumann and all(part.tree == 0 for part in (self.value, *self.flux))


@dataclass(frozen=True)
class ContactCondition:
    """The condition that the flux across a joint is `value` times the jump of u."""

    value: Function


BoundaryCondition = DirichletCondition | RobinCondition | ContactCondition


class PointSource(NamedTuple):
    """A source of this total strength at a vertex. In a body of revolution it is a ring."""

    vertex: int
    strength: float


class DirichletJump(NamedTuple):
    """A vertex of a plane domain at which the Dirichlet data jump, within one material."""

    vertex: int
    rise: float
    """By how much they rise, from the first side of the fan of cells there to the last."""


def _trees(functions: Sequence[Function]) -> Array:
    return np.array([function.tree for function in functions], dtype=object)
