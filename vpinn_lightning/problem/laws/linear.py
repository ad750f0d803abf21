"""The equation, at points. `problem/laws/nonlinear/law.py` adds the terms that depend on u.

    -div(flux(u)) = net_source(u),    flux = mu grad u,    net_source = f - beta . grad u - sigma u.

Here mu is a scalar, or a symmetric tensor.

On a Neumann or Robin facet the same law holds with mu and beta zero, alpha for sigma and g for f:
its net source is then what the conormal flux must equal. So the residual of a function u is

    R(v) = F(v) - a(u, v) = integral of  net_source(u) v - flux(u) . grad v

over the cells and those facets alike. Training, eta, the certificate and the boundary fluxes all
ask a `Law` for their integrands. The formulas use nothing but arithmetic, so a law whose arrays
hold SymPy trees derives a problem's data from its exact solution in the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.policies.inputs import INPUTS

Curvature = bool | Literal["hessian"]
"""Which second derivatives are asked of a function: none, its Laplacian, or all of them too."""


def dot(a: Array, b: Array) -> Array:
    """Return the scalar product of vectors that lie along the last axis."""
    return np.einsum("...d,...d->...", a, b)


@dataclass(frozen=True)
class Jet:
    """A function's values (...) and gradients (..., d) at some points."""

    value: Array
    gradient: Array


@dataclass(frozen=True)
class Diffusion:
    """The law's principal part, which maps a gradient to a flux.

    It can be had without the rest of the law, which matters on facets, where f may have a pole.
    """

    mu: Array
    mu_gradient: Array | None = None
    """Only `flux_divergence` needs it. Along a radius it has the term of the growing area."""

    def __getitem__(self, index: Any) -> "Diffusion":
        slope = self.mu_gradient
        return type(self)(self.mu[index], None if slope is None else slope[index])

    def flux(self, gradient: Array) -> Array:
        """Return mu grad u."""
        return self.mu[..., None] * gradient

    def inverse(self, flux: Array) -> Array:
        """Return the gradient that has this flux."""
        return flux / self.mu[..., None]

    def flux_divergence(
        self, gradient: Array, laplacian: Array | float, hessian: Array | float = 0.0
    ) -> Array:
        """Return div(mu grad u) by the product rule. Only a tensor needs the `hessian`."""
        assert self.mu_gradient is not None
        return self.mu * laplacian + dot(self.mu_gradient, gradient)

    @property
    def least_eigenvalue(self) -> Array:
        """The constant of ellipticity, by which the energy bounds the squared gradient."""
        return self.mu

    @property
    def mean_eigenvalue(self) -> Array:
        """The typical size of mu, for weights and scales on which no guarantee depends."""
        return self.mu

    @property
    def greatest_eigenvalue(self) -> Array:
        """The greatest ratio of a flux to its gradient."""
        return self.mu

    def matrix(self, dim: int) -> Array:
        """Return mu as matrices (..., d, d)."""
        return self.mu[..., None, None] * np.eye(dim)

    def isotropic_form(self, dim: int) -> tuple[Array, Array]:
        """Return the map A (..., d, d) with determinant 1 that makes mu a scalar, and that scalar.

        In the coordinates A x, the equation with mu frozen is Laplace's.
        """
        return np.broadcast_to(np.eye(dim), (*self.mu.shape, dim, dim)), self.mu

    def conormal_flux(self, gradient: Array, normal: Array) -> Array:
        """Return mu du/dn, which is what flows in through a facet with this outward normal."""
        return dot(self.flux(gradient), normal)

    def energy_density(self, gradient: Array) -> Array:
        """Return mu |grad u|^2, the diffusion's part of the energy."""
        return dot(self.flux(gradient), gradient)

    def complementary_energy_density(self, flux: Array) -> Array:
        """Return |flux|^2 / mu, the energy of the gradient that has this flux."""
        return dot(flux, self.inverse(flux))


@dataclass(frozen=True)
class TensorDiffusion(Diffusion):
    """A diffusion whose mu is a symmetric matrix (..., d, d). `mu_gradient` is its divergence."""

    def flux(self, gradient: Array) -> Array:
        return dot(self.mu, gradient[..., None, :])

    def inverse(self, flux: Array) -> Array:
        return dot(self._resistivity, flux[..., None, :])

    def flux_divergence(
        self, gradient: Array, laplacian: Array | float, hessian: Array | float = 0.0
    ) -> Array:
        assert self.mu_gradient is not None
        return (self.mu * hessian).sum(axis=(-2, -1)) + dot(self.mu_gradient, gradient)

    @property
    def least_eigenvalue(self) -> Array:
        return self._eigenvalues[..., 0]

    @property
    def mean_eigenvalue(self) -> Array:
        return np.einsum("...ii->...", self.mu) / self.mu.shape[-1]

    @property
    def greatest_eigenvalue(self) -> Array:
        return self._eigenvalues[..., -1]

    def matrix(self, dim: int) -> Array:
        return self.mu

    def isotropic_form(self, dim: int) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.mu)
        scalar = values.prod(axis=-1) ** (1 / dim)
        return vectors * np.sqrt(scalar[..., None] / values)[..., None, :] @ vectors.mT, scalar

    @cached_property
    def _resistivity(self) -> Array:
        return np.linalg.inv(self.mu)

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvalsh(self.mu)


@dataclass(frozen=True)
class Law:
    """The whole equation at some points. Indexing it selects among those points."""

    diffusion: Diffusion
    advection: Array
    reaction: Array
    source: Array
    absorption: Array
    """The weight of v^2 in a(v, v): sigma - div(beta) / 2, or alpha + beta . n / 2 on a facet."""

    may_cancel: ClassVar[bool] = False
    """Whether a poor function's flux can be so large that no `increments` bring its digits back."""

    @classmethod
    def in_cells(cls, mu: Diffusion, beta: Array, sigma: Array, f: Array, div_beta: Array) -> "Law":
        """Return the law inside the domain. `div_beta` has its d terms along the last axis."""
        absorption = _sum_or_zero(sigma, *np.moveaxis(-div_beta / 2, -1, 0))
        return cls(mu, beta, sigma, f, absorption)

    @classmethod
    def on_facets(cls, alpha: Array, g: Array, outflow: Array, dim: int) -> "Law":
        """Return the law of the condition mu du/dn + alpha u = g, where beta . n is `outflow`."""
        beta = np.zeros((*alpha.shape, dim))
        return cls(Diffusion(0 * alpha), beta, alpha, g, _sum_or_zero(alpha, outflow / 2))

    @classmethod
    def symmetric(cls, diffusion: Diffusion, reaction: Array, dim: int) -> "Law":
        """Return the law of -div(mu grad u) + sigma u = 0, whose form is an inner product."""
        zero = np.zeros_like(reaction)
        return cls(diffusion, np.zeros((*zero.shape, dim)), reaction, zero, reaction)

    def __getitem__(self, index: Any) -> "Law":
        return replace(self, **{name: part[index] for name, part in vars(self).items()})

    @property
    def has_lower_order_terms(self) -> bool:
        """Whether the net source depends on u at any of the points."""
        return bool(self.advection.any() or self.reaction.any())

    def flux(self, u: Jet) -> Array:
        """Return the vector that multiplies grad v in a(u, v)."""
        return self.diffusion.flux(u.gradient)

    def advection_term(self, u: Jet) -> Array:
        """Return beta . grad u."""
        return dot(self.advection, u.gradient)

    def reaction_term(self, u: Jet) -> Array:
        """Return sigma u, or alpha u on a facet."""
        return self.reaction * u.value

    def lower_order_terms(self, u: Jet) -> Array:
        """Return the scalar that multiplies v in a(u, v)."""
        return self.advection_term(u) + self.reaction_term(u)

    def net_source(self, u: Jet) -> Array:
        """Return the scalar that multiplies v in the residual."""
        return self.source - self.lower_order_terms(u)

    def residual_density(self, u: Jet) -> tuple[Array, Array]:
        """Return what multiplies v, and what multiplies grad v, in the residual of u."""
        return self.net_source(u), -self.flux(u)

    def increments(self, u: Jet, change: Jet) -> tuple[Array, Array]:
        """Return by how much the lower-order terms and the flux rise when u changes."""
        return self.lower_order_terms(change), self.flux(change)

    def linearized(self, u: Jet) -> "Law":
        """Return the affine law that has this one's value and derivative at u, which is itself."""
        return self

    def tangent(self) -> Array:
        """Return the matrices T (..., 1 + d, 1 + d) with a(u, v) = (v, grad v) . T (u, grad u).

        The law is linear, so column j is its response to the j-th unit jet. Stiffness matrices and
        the weights of the training residual are computed from T once, and that is their fast path.
        """
        size = 1 + self.advection.shape[-1]
        tangent = np.empty((*self.reaction.shape, size, size))
        for column, unit in enumerate(np.eye(size)):
            u = Jet(unit[0], unit[1:])
            tangent[..., 0, column] = self.lower_order_terms(u)
            tangent[..., 1:, column] = self.flux(u)
        return tangent

    def energy_density(self, u: Jet) -> Array:
        """Return the integrand of a(u, u), with its advection integrated by parts."""
        return self.diffusion.energy_density(u.gradient) + self.absorption * u.value**2

    def distance_density(self, u: Jet, change: Jet) -> Array:
        """Return the integrand of the squared distance from u to u + change, in the bounds."""
        return self.energy_density(change)

    def flux_energy_density(self, u: Jet) -> Array:
        """Return the integrand of the squared norm of u that a relative error is taken against."""
        return self.diffusion.energy_density(u.gradient)

    def flux_ratio(self, u: Jet) -> Array | float:
        """Return the size of mu at u over that of `diffusion`, which for this law is 1."""
        return 1.0

    def energy_law(self) -> "Law":
        """Return the law of the energy product, made definite where a is not coercive."""
        return Law.symmetric(self.diffusion, np.abs(self.absorption), self.advection.shape[-1])

    def test_energy_law(self, length: float) -> "Law":
        """Return the law of the test functions' norm, on a domain of this size.

        Where advection dominates, the energy alone would count a smooth error by the Peclet number
        times its energy norm. The rate |beta| / length at which the flow passes takes that away.
        """
        energy, mu = self.energy_law(), self.diffusion.mean_eigenvalue
        rate = (
            np.linalg.norm(self.advection, axis=-1) / length - INPUTS.least_peclet * mu / length**2
        )
        return Law.symmetric(
            energy.diffusion, energy.reaction + rate.clip(0), self.advection.shape[-1]
        )

    def adjoint(self, source: Array) -> "Law":
        """Return the law of the adjoint equation, with this source."""
        return AdjointLaw(self.diffusion, self.advection, self.reaction, source, self.absorption)


@dataclass(frozen=True)
class AdjointLaw(Law):
    """The law of a(v, z) in z. The advection then multiplies grad v, and so joins the flux."""

    def flux(self, u: Jet) -> Array:
        """Return mu grad z + beta z."""
        return self.diffusion.flux(u.gradient) + self.advection * u.value[..., None]

    def lower_order_terms(self, u: Jet) -> Array:
        """Return sigma z."""
        return self.reaction_term(u)


@dataclass(frozen=True)
class ContactLaw(Law):
    """The law on one face of a joint, where u's value is its jump [u] from the other face.

    The net source is -h [u]. The two faces together give h [u] [v], so each has half the energy.
    """

    @classmethod
    def of(cls, conductance: Array, dim: int) -> "ContactLaw":
        """Return the law with this h."""
        zero = np.zeros_like(conductance)
        return cls(
            Diffusion(zero), np.zeros((*zero.shape, dim)), conductance, zero, conductance / 2
        )

    def energy_law(self) -> Law:
        return self

    def test_energy_law(self, length: float) -> Law:
        return self


def _sum_or_zero(*terms: Array) -> Array:
    """Return the sum of the terms, and exactly zero where they cancel to rounding."""
    total = np.sum(terms, axis=0)
    return np.where(np.abs(total) <= CHECKS.cancellation * np.abs(terms).max(axis=0), 0.0, total)


def density_change(law: Law, other: Law, u: Jet) -> Array:
    """Return by how much another law changes what multiplies (v, grad v) in the residual of u."""
    return np.dstack(other.residual_density(u)) - np.dstack(law.residual_density(u))
