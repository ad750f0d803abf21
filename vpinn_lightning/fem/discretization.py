"""The test space and the quadrature, and how `auto` chooses them."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log2

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.config import Config
from vpinn_lightning.config.loading import without_waves
from vpinn_lightning.config.schema import DIMENSIONS, Shape
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, count_dofs
from vpinn_lightning.mesh.refine import Refinement, refine_uniformly
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.building import MAX_CELLS, build_problem
from vpinn_lightning.problem.model import Problem

AUTO_DEGREE = 4
TESTS_A_PARAMETER = 0.8
"""Fewer tests than this let the network meet them all, and still be wrong between them."""
FEWEST_TESTS = {1: 120, 2: 500, 3: 1000}
PLENTY = 3
"""With this many times the tests that it needs, `auto` takes a lower degree."""
WAVES_A_PARAMETER, MOST_AUTO_WAVES = 0.8, 640
WAVE_NUMBERS = 60_000 * MOST_AUTO_WAVES
"""Waves times tests, which bounds the memory that `auto` spends on them."""
TESTS_A_WAVE = 2.5
"""With fewer, the waves too can be wrong between the tests."""
FEWEST_TESTS_FOR_WAVES = {1: 10, 2: 40, 3: 100}
"""A handful of waves fills the gaps between tests worse than the network does."""
AUTO_DEGREE_WITH_WAVES = {1: 4, 2: 5, 3: 4}


@dataclass(eq=False)
class Discretization:
    problem: Problem
    """On the test mesh."""
    degree: int
    precision: int
    coarse: Problem
    """On the mesh that the test mesh was refined from."""
    parents: Indices

    @property
    def mesh(self) -> Mesh:
        return self.problem.mesh

    @property
    def refinements(self) -> int:
        """How often the coarse mesh was refined uniformly."""
        return round(log2(len(self.mesh) / len(self.coarse.mesh)) / self.mesh.dim)

    @cached_property
    def space(self) -> LagrangeSpace:
        return LagrangeSpace(self.mesh, self.degree)

    @cached_property
    def free(self) -> Mask:
        """The test functions: those basis functions that vanish on the Dirichlet facets."""
        return self.space.off_facets(self.problem.dirichlet_facets)

    @cached_property
    def form(self) -> WeakForm:
        """The paper's a_h and F_h."""
        return WeakForm(self.problem, self.precision)

    def refined(self, refinement: Refinement) -> "Discretization":
        parents = self.parents[refinement.parent_cells]
        return replace(self, problem=self.problem.refined(refinement), parents=parents)

    def with_degree(self, degree: int) -> "Discretization":
        """With a rule that is just precise enough for it."""
        return replace(self, degree=degree, precision=2 * degree + 1)

    def on_coarse_cells(self, indicators: Array) -> Array:
        return gather_indicators(indicators, self.parents)


def gather_indicators(indicators: Array, parents: Indices) -> Array:
    """From children to their parents, keeping the sum of squares."""
    return np.sqrt(np.bincount(parents, indicators**2))


def count_parameters(config: Config, dim: int) -> int:
    width, depth = config.model.width, config.model.depth
    return (dim + 1) * width + (depth - 1) * (width + 1) * width + width + 1


def count_waves(config: Config, dim: int, tests: int | None = None) -> int:
    """At most. `auto` grows with the network, so that its width and depth say what it can do."""
    if config.model.waves is not None:
        return config.model.waves
    if (config.model.trial, config.training.optimizer) != ("blended", "gauss-newton"):
        return 0
    wanted = min(int(WAVES_A_PARAMETER * count_parameters(config, dim)), MOST_AUTO_WAVES)
    if tests is None:
        return wanted
    return min(wanted, WAVE_NUMBERS // tests) if tests >= FEWEST_TESTS_FOR_WAVES[dim] else 0


def discretize(config: Config, problem: Problem | None = None) -> Discretization:
    """On the config's mesh, or on that of `problem` if one is given."""
    if config.model.trial == "interpolated":
        return _for_interpolation(config, problem)
    given = config.discretization
    coarse = problem or build_problem(config.problem)
    dim = coarse.mesh.dim
    waves = count_waves(config, dim)
    needed = max(
        FEWEST_TESTS[dim], TESTS_A_PARAMETER * count_parameters(config, dim), TESTS_A_WAVE * waves
    )
    if dim == 1:  # a line leaves no room for that many independent features
        needed = min(needed, 400)

    degree, highest = given.test_degree, AUTO_DEGREE_WITH_WAVES[dim] if waves else AUTO_DEGREE
    top = degree or min(highest, (given.quadrature or 2 * highest) // 2)
    fine, parents = _refined(coarse, given.refine or 0)
    # A degree that the user chose is taken on the user's mesh, as in the paper.
    if given.refine is None:
        while (
            count_dofs(fine.mesh, top) < needed if degree is None else not _has_tests(fine, degree)
        ):
            fine, step = _refined(fine, 1)
            parents = parents[step]
    if degree is None:
        degree = top
        while degree > 1 and _can_lower(fine.mesh, degree, needed, bool(waves)):
            degree -= 1
    return _checked(
        Discretization(fine, degree, given.quadrature or _precision(dim, degree), coarse, parents)
    )


def for_network_alone(config: Config, it: Discretization) -> Discretization:
    """If `auto` chose these tests for the config's waves, those that it chooses with none."""
    if config.model.waves is not None or not count_waves(config, it.mesh.dim):
        return it
    auto = discretize(config, it.coarse)
    if (len(auto.mesh), auto.degree, auto.precision) != (len(it.mesh), it.degree, it.precision):
        return it
    return discretize(without_waves(config), it.coarse)


def _can_lower(mesh: Mesh, degree: int, needed: float, has_waves: bool) -> bool:
    if has_waves:  # what they need is plenty for the network
        return count_dofs(mesh, degree - 1) >= needed
    return (
        count_dofs(mesh, degree) > PLENTY * needed
        and count_dofs(mesh, degree - 1) >= PLENTY / 2 * needed
    )


def _precision(dim: int, degree: int) -> int:
    return {1: 2 * degree + 9, 2: 2 * degree + 2, 3: 2 * degree + 1}[dim]


def _for_interpolation(config: Config, problem: Problem | None) -> Discretization:
    """The paper's pair: trial degree q + 2 - p, and a test mesh that has at least as many nodes."""
    given = config.discretization
    degree = given.test_degree or 1
    precision = given.quadrature or 2 * degree + 1
    times = given.refine
    if times is None:
        times = max(1, ceil(log2(max(precision + 2 - degree, 1) / degree)))
    # A built-in shape can be the test mesh itself, if a coarser one still resolves its data.
    section, shape = config.problem, config.problem.mesh
    selects = section.regions or any(entry.where for entry in section.boundary or ())
    if (
        isinstance(shape, Shape)
        and given.refine is None
        and not selects
        and shape.cells % 2**times == 0
        and shape.cells ** DIMENSIONS[shape.shape] >= 256
    ):
        shape = shape.model_copy(update={"cells": shape.cells // 2**times})
    coarse = problem or build_problem(section.model_copy(update={"mesh": shape}))
    fine, parents = _refined(coarse, times)
    return _checked(Discretization(fine, degree, precision, coarse, parents))


def _refined(problem: Problem, times: int) -> tuple[Problem, Indices]:
    count = len(problem.mesh) * 2 ** (problem.mesh.dim * times)
    if count > MAX_CELLS:
        raise InputError(
            f"The test mesh would have {count:,} cells, past the limit of {MAX_CELLS:,} that keeps "
            "a job in memory. Lower discretization.refine, or use a smaller network."
        )
    parents = np.arange(len(problem.mesh))
    for _ in range(times):
        refinement = refine_uniformly(problem.mesh)
        problem, parents = problem.refined(refinement), parents[refinement.parent_cells]
    return problem, parents


def _has_tests(problem: Problem, degree: int) -> bool:
    return bool(LagrangeSpace(problem.mesh, degree).off_facets(problem.dirichlet_facets).any())


def _checked(it: Discretization) -> Discretization:
    if it.precision < 2 * it.degree - 1:
        raise InputError(
            f"discretization.quadrature: {it.precision} is too low for test functions of degree "
            f"{it.degree}. Give {2 * it.degree - 1} or more, or `auto`."
        )
    if not it.free.any():
        raise InputError(
            "The mesh is so coarse that it has no test function. "
            "Use more cells, or set discretization.refine to `auto`."
        )
    return it
