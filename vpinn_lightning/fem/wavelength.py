"""What a wavelength asks of the waves, of the test functions and of their quadrature.

A head's waves fill an ellipsoid of orders (`models/components/waves.py`). Its semi-axes must be
long enough to follow the solution's oscillation, and short enough for the test functions to resolve
them.
"""

from math import factorial

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.policies import DISCRETIZATION, HELMHOLTZ
from vpinn_lightning.problem.laws.wavenumbers import wavenumbers
from vpinn_lightning.problem.problem import Problem

ORTHANT = {1: 1, 2: np.pi / 4, 3: np.pi / 6}
"""The volume of the unit ball where no coordinate is negative."""


def resolved_orders(corners: Array, volumes: Array, heads: Indices, degree: int) -> Array:
    """Return the semi-axes (heads, d) of the orders that test functions of this degree resolve.

    The cells have `corners` (n, d + 1, d) and `volumes`, each in any unit.
    """
    members, dim = [heads == head for head in range(heads.max() + 1)], corners.shape[-1]
    cells_across = np.array([_cells_across(corners[member], volumes[member]) for member in members])
    return degree * cells_across / (DISCRETIZATION.tests_per_wave * ORTHANT[dim]) ** (1 / dim)


def wave_orders(
    tests: Discretization, heads: Indices, usual: int, enrichment: float = 1.0
) -> Array:
    """Return the semi-axes (heads, d) of the waves that suit a Helmholtz problem on these tests.

    They hold the `usual` number of waves that any problem would get, and those that the wavelength
    needs. `enrichment` multiplies them, as far as the test functions resolve that.
    """
    mesh = tests.mesh
    limits = resolved_orders(mesh.points[mesh.cells], mesh.volumes, heads, tests.degree)
    wanted = _orders_for(_half_wavelengths(tests.problem, heads))
    return np.minimum(enrichment * np.maximum(scaled_to(limits, usual), wanted), limits)


def count_orders(axes: Array) -> float:
    """Return about how many orders the ellipsoids with these semi-axes (heads, d) hold."""
    return float(ORTHANT[axes.shape[1]] * axes.prod(axis=1).sum())


def scaled_to(axes: Array, count: float) -> Array:
    """Return the semi-axes of ellipsoids of the same shapes that hold about `count` orders."""
    return axes * (count / count_orders(axes)) ** (1 / axes.shape[1])


def affordable_waves(tests: int) -> int:
    """Return the most waves that `auto` gives a Helmholtz problem on so many test functions."""
    return int(min(HELMHOLTZ.most_waves, HELMHOLTZ.most_entries / tests))


def has_room_for_waves(tests: Discretization, given: int | None) -> bool:
    """Return whether the budget, or a number that is `given`, holds the waves that are needed."""
    problem, pieces = tests.problem, material_pieces(tests.problem)
    halves = _half_wavelengths(problem, pieces)
    # Small pieces need no more waves than their few cells resolve.
    corners = tests.mesh.points[tests.mesh.cells]
    limits = resolved_orders(corners, tests.mesh.volumes, pieces, tests.degree)
    wanted = count_orders(np.minimum(_orders_for(halves), limits))
    return (
        max(affordable_waves(tests.test_count), given or 0)
        >= HELMHOLTZ.fewest_wanted_waves * wanted
    )


def material_pieces(problem: Problem) -> Indices:
    """Return the connected piece of a material that holds each cell, which is usually its head."""
    return problem.mesh.pieces(problem.cell_materials)


def coarse_cells(problem: Problem, degree: int, enrichment: float = 1.0) -> Mask:
    """Return the cells that are too large for the wavelength, or for the waves that it needs."""
    mesh, pieces = problem.mesh, material_pieces(problem)
    corners, halves = mesh.points[mesh.cells], _half_wavelengths(problem, pieces)
    limits = resolved_orders(corners, mesh.volumes, pieces, degree)
    lacks = (limits < enrichment * _orders_for(halves)) & (halves >= HELMHOLTZ.thinnest_piece)
    phases = wavenumbers(problem) * mesh.diameters
    is_coarse = phases > HELMHOLTZ.most_phase_per_degree * degree
    sides = np.ptp(corners, axis=1)
    for piece, axis in np.argwhere(lacks):
        in_piece = pieces == piece
        is_coarse |= in_piece & (sides[:, axis] >= sides[in_piece, axis].max() / 2)
    return is_coarse


def precision_for(problem: Problem, degree: int, error: float) -> int:
    """Return the precision of a rule that integrates a wave times a polynomial of this degree.

    The part of degree r of a wave on a cell has the size (k h / 4)^r / r!, and the first part
    that the rule misses is below `error`.
    """
    quarter = float((wavenumbers(problem) * problem.mesh.diameters).max()) / 4
    highest = HELMHOLTZ.highest_precision[problem.mesh.dim]
    for order in range(1, highest - degree + 1):
        if quarter**order / factorial(order) < error:
            return degree + order - 1
    return highest


def _half_wavelengths(problem: Problem, heads: Indices) -> Array:
    """Return how many half wavelengths span each head's bounding box along each axis, (heads, d).

    Waves enter a head from its neighbours, so none is given less than the mean wavenumber.
    """
    mesh, k = problem.mesh, wavenumbers(problem)
    mean, halves = np.average(k, weights=mesh.volumes), []
    for in_head in (heads == head for head in range(heads.max() + 1)):
        order = np.argsort(k[in_head])
        shares = np.cumsum(mesh.volumes[in_head][order]) / mesh.volumes[in_head].sum()
        high = k[in_head][order][np.searchsorted(shares, HELMHOLTZ.volume_quantile)]
        halves.append(
            max(high, mean) * np.ptp(mesh.points[mesh.cells[in_head]], axis=(0, 1)) / np.pi
        )
    return np.array(halves)


def _orders_for(half_wavelengths: Array) -> Array:
    constant, root, linear = HELMHOLTZ.orders
    return constant + root * np.sqrt(half_wavelengths) + linear * half_wavelengths


def _cells_across(corners: Array, volumes: Array) -> Array:
    """Return how many cells would span each axis, if all were like those that fill the most."""
    typical = np.average(np.ptp(corners, axis=1), axis=0, weights=volumes)
    return np.ptp(corners, axis=(0, 1)) / typical
