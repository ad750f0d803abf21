"""What `auto` adds to the mesh, the degree, the rule and the waves of a Helmholtz problem."""

from collections.abc import Iterator
from dataclasses import replace

from vpinn_lightning.config import Config
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.fem.wavelength import coarse_cells, has_room_for_waves, precision_for
from vpinn_lightning.mesh.refine import refine_uniformly
from vpinn_lightning.policies import DISCRETIZATION, HELMHOLTZ


def for_wavelength(config: Config, usual: Discretization) -> Discretization:
    """Return the fewest test functions, from the `usual` ones up, that resolve the wavelength.

    Only what the config leaves to `auto` is changed. If the budget allows none that do, these are
    the usual ones, since half a resolution is as wrong as none and far dearer.
    """
    resolving = (
        tests
        for tests in _candidates(config, usual)
        if not coarse_cells(tests.problem, tests.degree).any()
    )
    tests = next(resolving, usual)
    if tests is not usual and not has_room_for_waves(tests, config.model.waves):
        tests = usual
    return tests if config.discretization.quadrature else with_precise_rule(tests)


def with_precise_rule(tests: Discretization) -> Discretization:
    """Return the same test functions, with a rule that also integrates the solution's waves."""
    usual = 2 * tests.degree + DISCRETIZATION.extra_precision[tests.mesh.dim]
    needed = precision_for(tests.problem, tests.degree, HELMHOLTZ.quadrature_error)
    return replace(tests, precision=max(usual, needed))


def _candidates(config: Config, usual: Discretization) -> Iterator[Discretization]:
    """Yield the usual tests, and then those of a higher degree or a finer mesh, by their number."""
    yield usual
    given, dim = config.discretization, usual.mesh.dim
    highest = min(HELMHOLTZ.highest_test_degree[dim], (given.quadrature or 99) // 2)
    highest = given.test_degree or max(highest, usual.degree)
    tests, most = usual, HELMHOLTZ.most_tests[dim]
    while True:
        for degree in range(tests.degree, highest + 1):
            if count_dofs(tests.mesh, degree) > most:
                return
            yield replace(tests, degree=degree)
        if config.fixes_its_mesh:
            return
        # On half the mesh size, half the degree has as many tests as were last tried.
        degree = given.test_degree or highest // 2 + 1
        tests = tests.refined(refine_uniformly(tests.mesh))
        tests = replace(tests, degree=degree, is_adapted=False)
