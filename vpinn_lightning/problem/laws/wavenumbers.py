"""The local wavenumber k = sqrt(-sigma / mu) of a problem whose reaction is negative somewhere."""

from weakref import WeakKeyDictionary

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System

_KNOWN: WeakKeyDictionary[Problem, Array] = WeakKeyDictionary()


def wavenumbers(problem: Problem) -> Array:
    """Return the greatest wavenumber that is found in each cell, in whatever direction.

    It is 0 where the reaction is not negative, and everywhere in a problem that has error bounds
    or is nonlinear.
    """
    mesh = problem.mesh
    if problem.nonlinear or not problem.failed_assumptions:
        return np.zeros(len(mesh))
    if problem not in _KNOWN:
        points = mesh.place(mesh.cells, scattered(mesh.dim, len(mesh)))
        law = problem.law(points, np.arange(len(mesh)))
        squares = -law.reaction / law.diffusion.least_eigenvalue
        _KNOWN[problem] = np.sqrt(squares.max(axis=1).clip(0))
    return _KNOWN[problem]


def is_helmholtz(problem: Problem) -> bool:
    """Return whether the problem has a negative reaction, and with it no error bound."""
    return bool(problem.failed_assumptions) and bool(wavenumbers(problem).any())


def has_no_bound_by_nature(problem: Problem) -> bool:
    """Return whether the problem has no bound by its nature, so that an estimate stands for one."""
    is_general = problem.nonlinear or isinstance(problem, System)
    return bool(is_general and problem.failed_assumptions) or is_helmholtz(problem)


def count_wavelengths(problem: Problem) -> float:
    """Return how many of the shortest wavelengths span the longest side of the bounding box."""
    side = np.ptp(problem.mesh.bounds, axis=0).max()
    return float(wavenumbers(problem).max() * side / (2 * np.pi))


def has_definite_form(problem: Problem) -> bool:
    """Return whether its form, linearised anywhere, is symmetric and positive definite."""
    is_monotone = problem.is_linear or not (
        problem.has_nonlinear_diffusion or problem.has_nonlinear_flux or problem.failed_assumptions
    )
    return problem.is_symmetric and is_monotone and not is_helmholtz(problem)
