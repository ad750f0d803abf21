"""A problem with its test functions and its quadrature."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import log2

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.problem import Problem


@dataclass(eq=False)
class Discretization:
    """The paper's V_h, a_h and F_h. The mesh defines the test functions, and not the solution."""

    problem: Problem
    """The problem on the test mesh."""
    degree: int
    """The degree p of the test functions."""
    precision: int
    """The precision q of the quadrature rule."""
    coarse: Problem
    """The problem on the mesh that the test mesh was refined from."""
    parents: Indices
    """The coarse cell that holds each cell of the test mesh."""
    is_adapted: bool = False
    """Whether it was fitted to a solution or to data, so that no config describes it."""

    @property
    def mesh(self) -> Mesh:
        """The test mesh."""
        return self.problem.mesh

    @property
    def times(self) -> Array:
        """The instants at which the residuals are taken. A steady problem has none."""
        return np.empty(0)

    @property
    def bounds(self) -> Array:
        """The least and the greatest coordinates of the points that it tests."""
        return self.mesh.bounds

    @property
    def windows_left(self) -> int:
        """How many windows of time follow the one that it tests."""
        return 0

    @property
    def later_growth(self) -> float:
        """The logarithm of what the sources may multiply an error by in those windows."""
        return 0.0

    @property
    def refinements(self) -> int:
        """How often the coarse mesh was refined, if that was uniform."""
        return round(log2(len(self.mesh) / len(self.coarse.mesh)) / self.mesh.dim)

    @cached_property
    def space(self) -> LagrangeSpace:
        """The Lagrange space on the test mesh, before the Dirichlet conditions are applied."""
        return LagrangeSpace(self.mesh, self.degree)

    @cached_property
    def constrained(self) -> ConstrainedSpace:
        """The space of the test functions."""
        return ConstrainedSpace(self.problem, self.space)

    @property
    def free(self) -> Mask:
        """Which basis functions stand for a test function."""
        return self.constrained.free

    @property
    def test_count(self) -> int:
        """The number of test functions."""
        return int(self.free.sum())

    @cached_property
    def form(self) -> WeakForm:
        """The forms a_h and F_h."""
        return WeakForm(self.problem, self.precision)

    def refined(self, refinement: Refinement) -> "Discretization":
        """Return the same degree and precision on a refinement of the test mesh."""
        parents = self.parents[refinement.parent_cells]
        problem = self.problem.refined(refinement)
        return replace(self, problem=problem, parents=parents, is_adapted=True)

    def with_degree(self, degree: int) -> "Discretization":
        """Return test functions of another degree, with a rule that is just precise enough."""
        return replace(self, degree=degree, precision=2 * degree + 1)

    def numbers(self) -> dict[str, int]:
        """Return its sizes, by the names that they have in result.json and in a logger."""
        return {
            "cells": len(self.mesh),
            "test_degree": self.degree,
            "quadrature": self.precision,
            "tests": self.test_count,
        }


def gather_indicators(indicators: Array, parents: Indices) -> Array:
    """Return the indicators of the parent cells, which keep the sum of squares."""
    return np.sqrt(np.bincount(parents, indicators**2))
