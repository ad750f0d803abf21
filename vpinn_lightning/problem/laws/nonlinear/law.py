"""The law of a nonlinear problem at points, and its linearisation.

    flux = mu(u) grad u,    net_source = f - beta . grad u - sigma u + n(u, grad u).

Here f and sigma are the parts that do not depend on u. Newton's method, the training residual and
every stiffness matrix use the `TangentLaw`, which agrees with it to first order at one function.
`flux_law.py` has the law of any other flux.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    GRADIENT,
    SOLUTION,
    derivative,
    evaluate,
)
from vpinn_lightning.expressions.one_sided_points import seen_from
from vpinn_lightning.problem.laws.linear import Diffusion, Jet, Law, dot
from vpinn_lightning.problem.laws.nonlinear.terms import Nonlinearity

partial_tree = cache(derivative)
"""This is `derivative`, which a law asks for at every linearisation."""


@dataclass(frozen=True)
class Sites:
    """Points (n, q, d), each with the number of its material's or condition's nonlinear term."""

    terms: Sequence[Nonlinearity | None]
    numbers: Indices
    points: Array
    inside: Array
    """A point inside each one's cell, from which a table takes its limit."""
    shares: Array
    """The part of the source that counts at each, which is half on either side of a sheet."""

    @classmethod
    def of(
        cls,
        terms: Sequence[Nonlinearity | None],
        numbers: Indices,
        points: Array,
        inside: Array,
        shares: Array | float = 1.0,
    ) -> "Sites":
        """Return the sites, given a number, an inner point and a share for each row of points."""
        rows = (len(points), *[1] * (points.ndim - 2))
        numbers, shares = (
            np.broadcast_to(np.broadcast_to(array, len(points)).reshape(rows), points.shape[:-1])
            for array in (numbers, shares)
        )
        return cls(
            terms, numbers, points, np.broadcast_to(inside.reshape(*rows, -1), points.shape), shares
        )

    def __getitem__(self, index: Any) -> "Sites":
        arrays = self.numbers, self.points, self.inside, self.shares
        return Sites(self.terms, *(array[index] for array in arrays))

    def sample(
        self, trees_of: Callable[[Nonlinearity], Sequence[Any]], u: Jet, otherwise: Array
    ) -> Array:
        """Return the values of each term's trees at u, and `otherwise` where there are none."""
        values = np.array(otherwise, dtype=float)
        for number, term in enumerate(self.terms):
            if term and (trees := trees_of(term)) and (is_chosen := self.numbers == number).any():
                at = seen_from(self.points[is_chosen][:, None], self.inside[is_chosen])
                value, gradient = u.value[is_chosen][:, None], u.gradient[is_chosen][:, None]
                found = evaluate(trees, at, value, gradient=gradient)
                values[is_chosen] = found.reshape(-1, *values.shape[is_chosen.ndim :])
        return values

    def source(self, u: Jet) -> Array:
        """Return n at u."""
        return self.shares * self.sample(lambda term: [term.source], u, np.zeros(u.value.shape))

    def source_slope(self, u: Jet) -> Array:
        """Return dn/du."""
        zero = np.zeros(u.value.shape)
        return self.shares * self.sample(
            lambda term: [partial_tree(term.source, SOLUTION)], u, zero
        )

    def source_gradient(self, u: Jet) -> Array:
        """Return the derivatives (..., d) of n by the gradient of u, which act as an advection."""

        def slopes(term: Nonlinearity) -> list[Any]:
            trees = [
                partial_tree(term.source, slope) for slope in GRADIENT[: self.points.shape[-1]]
            ]
            return trees if any(tree != 0 for tree in trees) else []

        return self.sample(slopes, u, np.zeros(self.points.shape))

    @property
    def has_diffusion(self) -> bool:
        """Whether mu depends on u in any of the terms."""
        return any(term and term.diffusion for term in self.terms)

    def diffusion(self, reference: Diffusion, u: Jet) -> Diffusion:
        """Return mu(u), given the diffusion of the linear part."""
        if not self.has_diffusion:
            return reference
        return type(reference)(self.sample(lambda term: term.diffusion, u, reference.mu))

    def diffusion_slope(self, reference: Diffusion, u: Jet, variable: Any = SOLUTION) -> Diffusion:
        """Return the partial derivative of mu(x, u) with respect to u, or to a coordinate."""

        def slopes(term: Nonlinearity) -> list[Any]:
            return [partial_tree(tree, variable) for tree in term.diffusion]

        return type(reference)(self.sample(slopes, u, np.zeros(reference.mu.shape)))

    def diffusion_divergence(self, reference: Diffusion, u: Jet, otherwise: Array) -> Array:
        """Return the Cartesian divergence (..., d) of mu(x, u(x)), by the chain rule."""
        total = self.diffusion_slope(reference, u).flux(u.gradient)
        for x, unit in zip(COORDINATES, np.eye(self.points.shape[-1]), strict=False):
            total += self.diffusion_slope(reference, u, x).flux(unit)
        depends = [number for number, term in enumerate(self.terms) if term and term.diffusion]
        return np.where(np.isin(self.numbers, depends)[..., None], total, otherwise)


@dataclass(frozen=True)
class NonlinearLaw(Law):
    """A law with terms that depend on u. The fields that it inherits are its linear part."""

    sites: Sites
    regularization: Array
    """A slight absorption, which keeps an energy product definite. The equation lacks it."""

    @property
    def has_lower_order_terms(self) -> bool:
        """Whether the net source may depend on u, which it is taken to."""
        return True

    def flux(self, u: Jet) -> Array:
        """Return mu(u) grad u."""
        return self.sites.diffusion(self.diffusion, u).flux(u.gradient)

    def reaction_term(self, u: Jet) -> Array:
        """Return sigma u - n(u)."""
        return super().reaction_term(u) - self.sites.source(u)

    def increments(self, u: Jet, change: Jet) -> tuple[Array, Array]:
        """Return by how much the lower-order terms and the flux rise when u changes."""
        moved = Jet(u.value + change.value, u.gradient + change.gradient)
        scalar = self.advection_term(change) + super().reaction_term(change)
        scalar -= self.sites.source(moved) - self.sites.source(u)
        return scalar, self._flux_increment(u, change)

    def _flux_increment(self, u: Jet, change: Jet) -> Array:
        if not self.sites.has_diffusion:
            return self.diffusion.flux(change.gradient)
        return self.flux(Jet(u.value + change.value, u.gradient + change.gradient)) - self.flux(u)

    def distance_density(self, u: Jet, change: Jet) -> Array:
        """Return the energy of a change, or if mu depends on u, that of the change in the flux."""
        if not self.sites.has_diffusion:
            return self.energy_density(change)
        return self.diffusion.complementary_energy_density(self._flux_increment(u, change))

    def flux_energy_density(self, u: Jet) -> Array:
        """Return |mu(u) grad u|^2 / mu(u0)."""
        if not self.sites.has_diffusion:
            return super().flux_energy_density(u)
        return self.diffusion.complementary_energy_density(self.flux(u))

    def flux_ratio(self, u: Jet) -> Array | float:
        """Return the size of mu(u) over that of mu(u0)."""
        if not self.sites.has_diffusion:
            return 1.0
        return (
            self.sites.diffusion(self.diffusion, u).mean_eigenvalue / self.diffusion.mean_eigenvalue
        )

    def tangent(self) -> Array:
        """Refuse to give a tangent, which depends on where the law is linearised."""
        raise TypeError("A nonlinear law has a tangent only once it is `linearized`.")

    def energy_law(self) -> Law:
        """Return the law of the linear part's energy product."""
        absorption = np.abs(self.absorption) + self.regularization
        return Law.symmetric(self.diffusion, absorption, self.advection.shape[-1])

    def norm_law(self, u: Jet) -> Law:
        """Return that law with the sources' response at u, for a level that only they hold."""
        law = self.energy_law()
        damping = np.abs(self.sites.source_slope(u)) / self.flux_ratio(u)
        return Law.symmetric(self.diffusion, law.reaction + damping, self.advection.shape[-1])

    def first_law(self, level: float) -> Law:
        """Return the linear law of u - level whose solution is a first guess. It has no sources."""
        return self.energy_law()

    def linearized(self, u: Jet) -> "TangentLaw":
        """Return the affine law that has this one's value and derivative at u."""
        sites, slope = self.sites, self.sites.source_slope(u)
        drift, carriers = np.zeros(self.advection.shape), sites.source_gradient(u)
        if sites.has_diffusion:
            drift = sites.diffusion_slope(self.diffusion, u).flux(u.gradient)
        return TangentLaw(
            sites.diffusion(self.diffusion, u),
            self.advection - carriers,
            self.reaction - slope,
            self.source + sites.source(u) - slope * u.value - dot(carriers, u.gradient),
            np.abs(self.absorption - slope) + self.regularization,
            drift,
            drift * u.value[..., None],
        )


@dataclass(frozen=True)
class TangentLaw(Law):
    """A law linearised at a function w. Its flux is  mu(w) grad u + mu'(w) grad w (u - w)."""

    drift: Array
    """The vector mu'(w) grad w."""
    flux_source: Array
    """That vector times w, which multiplies grad v on the right-hand side."""

    def flux(self, u: Jet) -> Array:
        """Return the part of the flux that is linear in u."""
        return self.diffusion.flux(u.gradient) + self.drift * u.value[..., None]

    def residual_density(self, u: Jet) -> tuple[Array, Array]:
        """Return what multiplies v, and what multiplies grad v, in the linearised residual of u."""
        return self.net_source(u), self.flux_source - self.flux(u)
