"""The displacements that bend flat simplices. The map to the true domain adds up some of them.

On a face of a simplex, each depends only on what it is given for that face. So neighbours agree on
it, and it vanishes on a face that has no curved edge. The formulas run on NumPy's arrays and on
torch's tensors alike.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np
from scipy.special import factorial

from vpinn_lightning.arrays import Array, Indices


class Bend(Protocol):
    """A smooth displacement on each of r simplices. Its fields are arrays with a row for each."""

    @property
    def tables(self) -> tuple[Array, ...]:
        """The arrays that `jet` needs, by simplex. It is zero where the last of them is."""

    def jet(self, tables: Any, barycentric: Any, gradients: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return it (n, q, d) and its derivative (n, q, d, d), at barycentric points (n, q, d + 1).

        `tables` has the rows of those n simplices, and `gradients` (n, d + 1, d) are those of their
        barycentric coordinates.
        """

    def curvatures(self, left: Array, right: Array) -> Array:
        """Return an upper bound (r,) of its second derivative D''[a, b] on each simplex.

        The steps a and b are any unit vectors, which change the barycentric coordinates by `left`
        and by `right` (r, d + 1, m) times themselves.
        """


@dataclass(frozen=True, eq=False)
class QuadricBend:
    """It takes a face whose vertices are on a circle, ellipse, sphere or cylinder exactly onto it.

    On such a quadric |A (x - c)| = 1. A point p of the flat face has |A (p - c)|^2 = 1 - Q, where Q
    is the sum over the face's edges e_ij of l_i l_j |A e_ij|^2, and l are its barycentric
    coordinates. So moving p away from the centre by the factor 1 / sqrt(1 - Q) puts it on the
    quadric. With the sum over a simplex's curved edges, the same formula is analytic in all of it.
    """

    arms: Array
    """The ways (r, d + 1, d) from the centre, or from a cylinder's axis, to the vertices."""
    chords: Array
    """The values (r, d + 1, d + 1) of |A e_ij|^2, which are 0 for the edges that stay straight."""

    @property
    def tables(self) -> tuple[Array, ...]:
        return self.arms, self.chords

    def jet(self, tables: Any, barycentric: Any, gradients: Any, xp: Any = np) -> tuple[Any, Any]:
        arms, chords = tables
        arm, slopes = barycentric @ arms, barycentric @ chords
        depth = xp.einsum("nqi,nqi->nq", slopes, barycentric)[..., None] / 2
        root = (1 - depth) ** 0.5
        growth = depth / (root * (1 + root))
        along_arm = arm[..., None] * (slopes @ gradients / (2 * root**3))[..., None, :]
        return growth * arm, growth[..., None] * (arms.mT @ gradients)[:, None] + along_arm

    def curvatures(self, left: Array, right: Array) -> Array:
        dim = self.arms.shape[-1]
        rest = 1 - self.chords.max(axis=(1, 2)) * dim / (2 * dim + 2)
        rest = np.where(rest > 0, rest, np.nan)
        first, second = rest**-1.5 / 2, rest**-2.5 * 3 / 4
        slopes = [np.linalg.norm(self.chords @ step, axis=2).max(axis=1) for step in (left, right)]
        of_arms = [np.linalg.norm(self.arms.mT @ step, 2, axis=(1, 2)) for step in (left, right)]
        bending = np.linalg.norm(left.mT @ self.chords @ right, 2, axis=(1, 2))
        arm = np.linalg.norm(self.arms, axis=2).max(axis=1)
        mixed = first * (of_arms[0] * slopes[1] + of_arms[1] * slopes[0])
        return mixed + arm * (second * slopes[0] * slopes[1] + first * bending)


@dataclass(frozen=True, eq=False)
class PolynomialBend:
    """It is a polynomial, as on the cells of a mesh file of the second order."""

    coefficients: Array
    """Those (r, monomials, d) of the barycentric monomials, in the order of `exponents`."""

    @classmethod
    def through(cls, displacements: Array) -> "PolynomialBend":
        """Return the one that has these values (r, nodes, d) at the `lattice_nodes`."""
        _, count, dim = displacements.shape
        return cls(_from_nodes(dim, _degree_of(dim, count)) @ displacements)

    @cached_property
    def degree(self) -> int:
        """Its degree."""
        return _degree_of(self.coefficients.shape[2], self.coefficients.shape[1])

    @cached_property
    def tables(self) -> tuple[Array, ...]:
        return (_partials(self.coefficients, self.coefficients.shape[2], self.degree),)

    def jet(self, tables: Any, barycentric: Any, gradients: Any, xp: Any = np) -> tuple[Any, Any]:
        (partials,) = tables
        count, terms, size, dim = partials.shape
        values = monomials(barycentric, self.degree - 1, xp) @ partials.reshape(
            count, terms, size * dim
        )
        values = values.reshape(*barycentric.shape, dim)
        by_euler = xp.einsum("nqi,nqid->nqd", barycentric, values) / self.degree
        return by_euler, values.mT @ gradients[:, None]

    def curvatures(self, left: Array, right: Array) -> Array:
        """A polynomial lies in the convex hull of its Bernstein coefficients."""
        dim = self.coefficients.shape[-1]
        second = _partials(self.tables[0], dim, self.degree - 1)
        hessians = np.einsum("rmijd,ria,rjb->rmabd", second, left, right, optimize=True)
        multinomials = factorial(self.degree - 2) / factorial(exponents(dim, self.degree - 2)).prod(
            1
        )
        return (np.sqrt((hessians**2).sum(axis=(2, 3, 4))) / multinomials).max(axis=1)


@cache
def exponents(dim: int, degree: int) -> Indices:
    """Return the exponents (m, d + 1) of the monomials of a degree in barycentric coordinates."""
    choices = combinations_with_replacement(range(dim + 1), degree)
    return np.array([[choice.count(vertex) for vertex in range(dim + 1)] for choice in choices])


def lattice_nodes(dim: int, degree: int) -> Array:
    """Return the equally spaced barycentric points (m, d + 1) that determine such a polynomial."""
    return exponents(dim, degree) / degree


def monomials(barycentric: Any, degree: int, xp: Any = np) -> Any:
    """Return those monomials (..., m) at barycentric points (..., d + 1)."""
    size = barycentric.shape[-1]
    coordinates = [barycentric[..., vertex] + 0 for vertex in range(size)]  # made contiguous
    terms = [(0, 1 + 0 * coordinates[0])]
    for _ in range(degree):
        terms = [(i, term * coordinates[i]) for last, term in terms for i in range(last, size)]
    return xp.moveaxis(xp.stack([term for _, term in terms]), 0, -1)


def _degree_of(dim: int, count: int) -> int:
    return next(degree for degree in range(count) if len(exponents(dim, degree)) == count)


@cache
def _from_nodes(dim: int, degree: int) -> Array:
    """Return the matrix from nodal values to coefficients. A face's need only its own nodes."""
    is_present = exponents(dim, degree) > 0
    is_on_face = (is_present[:, None] >= is_present).all(axis=2)
    return np.linalg.inv(monomials(lattice_nodes(dim, degree), degree)) * is_on_face


def _partials(coefficients: Array, dim: int, degree: int) -> Array:
    """Return the coefficients (r, m, d + 1, ...) of the derivatives by each coordinate."""
    places = {tuple(row): place for place, row in enumerate(exponents(dim, degree))}
    raised = exponents(dim, degree - 1)[:, None] + np.eye(dim + 1, dtype=np.int64)
    sources = np.array([[places[tuple(row)] for row in rows] for rows in raised])
    factors = np.einsum("mii->mi", raised)
    return coefficients[:, sources] * factors.reshape(
        *factors.shape, *[1] * (coefficients.ndim - 2)
    )
