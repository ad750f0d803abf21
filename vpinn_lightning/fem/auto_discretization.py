"""From a config to its discretisation: what `auto` means for the mesh, the degree and the waves.

The test functions must outnumber what the model can fit, or it could satisfy them all and still be
wrong. So `auto` refines the mesh until it has enough of them at a high degree, and on a mesh that
is fine already it lowers the degree instead.
"""

import warnings
from dataclasses import replace
from math import ceil, log2

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config import Config
from vpinn_lightning.config.loader import without_waves
from vpinn_lightning.config.meshes import DIMENSIONS, Shape
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError, describe_point, warn
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.helmholtz_discretization import for_wavelength
from vpinn_lightning.fem.lagrange import LagrangeSpace, count_dofs
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.spaces import degree_within
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.fem.wavelength import (
    affordable_waves,
    count_orders,
    material_pieces,
    wave_orders,
)
from vpinn_lightning.mesh.blocks import MAX_CELLS
from vpinn_lightning.mesh.refine import refine_uniformly
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import DISCRETIZATION as POLICY
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.policies.time import WINDOWS
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.problem.time.evolution import Evolution


def count_parameters(config: Config, dim: int) -> int:
    """Return the number of weights in the config's network, if it has one head."""
    width, depth = config.model.width, config.model.depth
    return (dim + 1) * width + (depth - 1) * (width + 1) * width + width + 1


def count_waves(config: Config, dim: int, tests: int | None = None) -> int:
    """Return the most waves that the config's model may have, given its number of test functions.

    `auto` grows with the network, so that a small network is a cheap model.
    """
    if config.model.waves is not None or config.problem.is_system:
        return config.model.waves or 0
    if (config.model.trial, config.training.optimizer) != ("blended", "gauss-newton"):
        return 0
    wanted = int(POLICY.waves_per_parameter * count_parameters(config, dim))
    wanted = min(wanted, POLICY.most_waves)
    if tests is None:
        return wanted
    if tests < POLICY.fewest_tests_for_waves[dim]:
        return 0
    return min(wanted, POLICY.most_waves * POLICY.tests_for_most_waves // tests)


def choose_waves(
    config: Config, tests: Discretization, heads: Indices, enrichment: float = 1.0
) -> tuple[int, Array | None]:
    """Return the most waves that a model gets on these tests, and any semi-axes for their orders.

    Only a Helmholtz problem has semi-axes of its own, which `enrichment` multiplies.
    """
    most = count_waves(config, tests.mesh.dim, tests.test_count)
    if not (most and is_helmholtz(tests.problem)):
        return most, None
    usual = min(most, POLICY.most_waves)
    axes = wave_orders(tests, heads, usual, enrichment)
    if config.model.waves is None:
        return max(most, min(ceil(count_orders(axes)), affordable_waves(tests.test_count))), axes
    growth = max(most / count_orders(axes), 1) ** (1 / tests.mesh.dim)
    return most, wave_orders(tests, heads, usual, enrichment * growth)


def most_waves(config: Config, tests: Discretization) -> int:
    """Return the most waves that a model gets on these tests, before its heads are known."""
    return choose_waves(config, tests, material_pieces(tests.problem))[0]


def discretize(config: Config, problem: Problem | None = None) -> Discretization:
    """Return the config's discretisation, on its own mesh or on that of `problem`."""
    if config.problem.is_system:
        _check_model_of_system(config)
    elif config.model.trial == "interpolated":
        return _for_interpolation(config, problem)
    given = config.discretization
    coarse = _as_the_model_allows(config, problem or build_problem(config.problem, config.outputs))
    dim = coarse.mesh.dim
    needed, has_waves = _needed_tests(config, dim), count_waves(config, dim) > 0
    highest = POLICY.test_degree_with_waves[dim] if has_waves else POLICY.test_degree
    if config.problem.is_system:
        highest = (WINDOWS if config.problem.time else SYSTEMS).test_degree[dim]
    degree = given.test_degree or min(highest, (given.quadrature or 2 * highest) // 2)

    def is_too_coarse(candidate: Problem) -> bool:
        if given.test_degree is None:
            return count_dofs(candidate.mesh, degree) < needed
        # A degree that the user chose is taken on the user's mesh, as in the paper.
        space = LagrangeSpace(candidate.mesh, degree)
        return not all(ConstrainedSpace(each, space).free.any() for each in candidate.components)

    fine, parents = _refined(coarse, given.refine or 0)
    while given.refine is None and is_too_coarse(fine):
        fine, step = _refined(fine, 1)
        parents = parents[step]
    if isinstance(fine, Evolution):
        degree = given.test_degree or min(
            degree, degree_within(fine, degree, WINDOWS.most_tests[dim])
        )
    else:
        while given.test_degree is None and _can_lower(fine.mesh, degree, needed, has_waves):
            degree -= 1
    extra = (WINDOWS if config.problem.time else POLICY).extra_precision[dim]
    precision = given.quadrature or 2 * degree + extra
    if isinstance(fine, Evolution):
        return _checked(EvolutionDiscretization(fine, degree, precision, coarse, parents))
    if isinstance(fine, System):
        return _checked(SystemDiscretization(fine, degree, precision, coarse, parents))
    tests = Discretization(fine, degree, precision, coarse, parents)
    return _checked(for_wavelength(config, tests) if is_helmholtz(fine) else tests)


def _check_model_of_system(config: Config) -> None:
    """Refuse what only the model of a single steady equation can have."""
    model = config.model
    asked = {
        "trial": model.trial != "blended",
        "waves": model.waves,
        "local_neurons": model.local_neurons,
        "correction": model.correction,
    }
    for key in (key for key, is_asked in asked.items() if is_asked):
        raise InputError(
            f"model.{key} is for a single steady equation. A system is solved by a network alone, "
            "in the blended space. Remove the key."
        )


def with_names(config: Config, tests: Discretization, names: Names) -> Discretization:
    """Return the same test functions, for the problem that has other values for its unknowns.

    Its callables are taken as they are now, and what the bounds assume of them is checked again.
    """
    with warnings.catch_warnings(action="ignore"):
        coarse = _as_the_model_allows(config, tests.coarse.builder.again(tests.coarse, names))
    return replace(tests, problem=tests.problem.with_data_of(coarse), coarse=coarse)


def _as_the_model_allows(config: Config, problem: Problem) -> Problem:
    """Return the problem, which has no bound if the model leaves its infinite energy out."""
    model = config.model
    if problem.point_sources and model.trial == "interpolated":
        raise InputError(
            "model.trial: no interpolant has the pole of a point source. Use `blended`."
        )
    if problem.carried_jumps and (model.trial, model.singular_functions) != ("blended", True):
        where = describe_point(problem.mesh.points[problem.carried_jumps[0].vertex])
        failure = (
            f"the Dirichlet data jump at {where}, and only the `blended` space with all its "
            "singular functions carries such a jump"
        )
        warn(f"{failure}: there will be no error bound.")
        failures = (*problem.failed_assumptions, failure)
        return replace(problem, carried_jumps=(), failed_assumptions=failures)
    return problem


def for_network_alone(config: Config, discretization: Discretization) -> Discretization:
    """Return the discretisation, unless `auto` chose it for waves: then, its choice for none."""
    if config.model.waves is not None or not count_waves(config, discretization.mesh.dim):
        return discretization
    if discretize(config, discretization.coarse).numbers() != discretization.numbers():
        return discretization
    return discretize(without_waves(config), discretization.coarse)


def _needed_tests(config: Config, dim: int) -> float:
    needed = max(
        POLICY.fewest_tests[dim],
        POLICY.tests_per_parameter * count_parameters(config, dim),
        POLICY.tests_per_wave * count_waves(config, dim),
    )
    if (problem := config.problem).is_system:  # Its equations' test functions add up.
        needed = max(needed, SYSTEMS.tests_per_parameter * count_parameters(config, dim))
        needed = WINDOWS.tests_each_instant[dim] if problem.time else needed
        needed /= len(problem.equations or ()) + dim * bool(problem.elasticity) or 1
    return min(needed, POLICY.most_tests_on_a_line) if dim == 1 else needed


def _can_lower(mesh: Mesh, degree: int, needed: float, has_waves: bool) -> bool:
    """Return whether one degree less would still give enough test functions."""
    if degree == 1:
        return False
    if has_waves:  # what they need is plenty for the network
        return count_dofs(mesh, degree - 1) >= needed
    plenty = POLICY.plenty * needed
    return count_dofs(mesh, degree) > plenty and count_dofs(mesh, degree - 1) >= plenty / 2


def _for_interpolation(config: Config, problem: Problem | None) -> Discretization:
    """Return the paper's pair of meshes for the interpolated space (its Remark 2).

    The interpolant has degree q + 2 - p on the coarse mesh, and the test mesh is refined until it
    has at least as many nodes.
    """
    given, section = config.discretization, config.problem
    degree = given.test_degree or 1
    precision = given.quadrature or 2 * degree + 1
    times = given.refine
    if times is None:
        times = max(1, ceil(log2(max(precision + 2 - degree, 1) / degree)))
        section = section if config.outputs else _coarsened(section, times)
    coarse = _as_the_model_allows(config, problem or build_problem(section, config.outputs))
    fine, parents = _refined(coarse, times)
    return _checked(Discretization(fine, degree, precision, coarse, parents))


def _coarsened(section: ProblemConfig, times: int) -> ProblemConfig:
    """Coarsen a fine built-in shape that has no selectors, so that it is itself the test mesh."""
    shape = section.mesh
    if (
        not isinstance(shape, Shape)
        or shape.shape in ("disc", "ball")  # whose finer meshes are no refinements
        or section.regions
        or section.fields
        or any(entry.where for entry in section.boundary or ())
        or shape.cells % 2**times
        or shape.cells ** DIMENSIONS[shape.shape] < POLICY.interpolated_shape_cells
    ):
        return section
    shape = shape.model_copy(update={"cells": shape.cells // 2**times})
    return section.model_copy(update={"mesh": shape})


def _refined(problem: Problem, times: int) -> tuple[Problem, Indices]:
    """Return the problem after so many uniform refinements, and the ancestor of each cell."""
    count = len(problem.mesh) * 2 ** (problem.mesh.dim * times)
    if count > MAX_CELLS:
        raise InputError(
            f"The test mesh would have {count:,} cells, past the limit of {MAX_CELLS:,} that keeps "
            "a job in memory. Lower discretization.refine, or use a smaller network."
        )
    refiner = Refiner(problem)
    for _ in range(times):
        refiner.take(refine_uniformly(refiner.current.mesh))
    return refiner.current, refiner.ancestors


def _checked(discretization: Discretization) -> Discretization:
    degree, precision = discretization.degree, discretization.precision
    if precision < 2 * degree - 1:
        raise InputError(
            f"discretization.quadrature: {precision} is too low for test functions of degree "
            f"{degree}. Give {2 * degree - 1} or more, or `auto`."
        )
    if not discretization.test_count:
        raise InputError(
            "The mesh is so coarse that it has no test function. "
            "Use more cells, or set discretization.refine to `auto`."
        )
    return discretization
