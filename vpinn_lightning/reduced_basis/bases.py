"""The small bases of a family: of its trained solutions, and of its certificate."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.reduced_basis.norms import ResidualNorm
from vpinn_lightning.reduced_basis.points import Points
from vpinn_lightning.reduced_basis.setting import Setting


def extended(
    basis: Array,
    function: Array,
    inner_product: sparse.csr_array,
    independence: float = FAMILY.independence,
) -> Array:
    """Return an orthonormal basis (m, dofs) with what is new in a function, if anything is."""
    size = np.sqrt(abs(function @ inner_product @ function))
    for _ in range(2):  # twice is enough (Giraud, Langou and Rozloznik, 2005)
        function = function - basis @ (inner_product @ function) @ basis
    left = np.sqrt(max(function @ inner_product @ function, 0))
    return np.vstack([basis, function / left]) if left > independence * size else basis


@dataclass(frozen=True, eq=False)
class CertificateBasis:
    """Finite-element solutions of one equation, and their equilibrated fluxes, both orthonormal."""

    functions: Array
    """Their coefficients (m, dofs)."""
    fluxes: Array
    """Their coefficients (l, cells, basis)."""
    flux_rows: Array
    """What each flux adds to the rows of a residual, (l, p, d)."""
    balance_rows: Array

    @classmethod
    def of(cls, norm: ResidualNorm, functions: Array, fluxes: Array) -> "CertificateBasis":
        """Return the basis that has these coefficients."""
        zero = norm.points.of_flux(np.zeros(fluxes.shape[1:]))
        flux_rows = np.empty((len(fluxes), *zero.vector.shape))
        balance_rows = np.empty((len(fluxes), len(norm.balance_rows(zero))))
        for number, flux in enumerate(fluxes):
            residual = norm.points.of_flux(flux)
            flux_rows[number] = norm.flux_rows(residual)
            balance_rows[number] = norm.balance_rows(residual)
        return cls(functions, fluxes, flux_rows, balance_rows)

    def extended(self, norm: ResidualNorm, function: Array, flux: Array) -> "CertificateBasis":
        """Return the basis with what is new in one more solution and its flux."""
        setting = norm.points.setting
        functions = extended(self.functions, setting.admissible(function), setting.inner_product)
        new, sizes = CertificateBasis.of(norm, functions, flux[None]), []
        for _ in range(2):
            sizes.append(new.size)
            overlaps = np.tensordot(self.flux_rows, new.flux_rows[0], 2)
            overlaps += self.balance_rows @ new.balance_rows[0]
            flux = (flux - np.tensordot(overlaps, self.fluxes, 1)) / (new.size or 1)
            new = CertificateBasis.of(norm, functions, flux[None])  # its rows are never inferred
        if not sizes[1] > FAMILY.independence:
            return replace(self, functions=functions)
        names = "fluxes", "flux_rows", "balance_rows"
        parts = (
            np.concatenate([getattr(self, name), getattr(new, name) / new.size]) for name in names
        )
        return CertificateBasis(functions, *parts)

    @cached_property
    def balance_products(self) -> Array:
        """The Gram matrix of the balance rows."""
        return self.balance_rows @ self.balance_rows.T

    @cached_property
    def size(self) -> float:
        """The length of all of its rows together."""
        return float(np.hypot(np.linalg.norm(self.flux_rows), np.linalg.norm(self.balance_rows)))


@dataclass(frozen=True, eq=False)
class Bases:
    """All the bases of a family on one setting."""

    setting: Setting
    trained: Array
    """The orthonormal coefficients (n, dofs) of the trained solutions less their known parts."""
    norm: ResidualNorm | None = None
    """It is None where each member gets the certificate of a solve."""
    certificate: tuple[CertificateBasis, ...] = ()
    """A basis for each equation, if there is a norm."""
    guesses: Array = field(default_factory=lambda: np.empty((0, 0)))
    """Each trained member's parameters and then its coordinates, where Newton's method starts."""

    @classmethod
    def empty(cls, setting: Setting) -> "Bases":
        """Return the bases that hold nothing yet."""
        none = np.empty((0, setting.space.size))
        bases = cls(setting, none, guesses=np.empty((0, len(setting.parametric.ranges))))
        if not setting.is_reducible:
            return bases
        norm = ResidualNorm(Points(setting))
        fluxes = np.empty((0, len(setting.mesh), norm.points.element.mass.shape[-1]))
        certificate = (CertificateBasis.of(norm, none, fluxes),) * (1 + len(setting.bounded))
        return replace(bases, norm=norm, certificate=certificate)

    def with_trained(self, member: Array, function: Array) -> "Bases":
        """Return the bases with one more trained solution, which is given less its known part."""
        function, product = self.setting.admissible(function), self.setting.inner_product
        trained = extended(self.trained, function, product)
        guesses = np.pad(self.guesses, ((0, 0), (0, len(trained) - len(self.trained))))
        guess = np.append(member, trained @ (product @ function))
        return replace(self, trained=trained, guesses=np.vstack([guesses, guess]))

    def with_certificate(self, number: int, function: Array, flux: Array) -> "Bases":
        """Return the bases with one more finite-element solution of an equation, and its flux."""
        assert self.norm is not None
        certificate = list(self.certificate)
        certificate[number] = certificate[number].extended(self.norm, function, flux)
        return replace(self, certificate=tuple(certificate))
