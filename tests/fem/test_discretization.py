import pytest

import vpinn_lightning as vp
from tests.support import discretization_of, full_operator
from vpinn_lightning.fem.auto_discretization import count_parameters, count_waves, discretize


def auto(dim, cells, **model):
    config = vp.load_config({"problem": full_operator(dim, cells), "model": model})
    return discretize(config), count_parameters(config, dim)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("width", [8, 40])
def test_a_coarse_mesh_is_refined_until_it_can_test_the_network(dim, width):
    discretization, parameters = auto(dim, 1, width=width)
    assert discretization.refinements > 0
    assert discretization.space.size >= 0.8 * parameters
    assert discretization.mesh.volumes.sum() == pytest.approx(1)


def test_a_fine_mesh_is_kept_and_gets_a_low_degree():
    discretization, _ = auto(2, 100)
    assert (discretization.refinements, discretization.degree) == (0, 1)


def test_the_waves_of_auto_take_bounded_memory():
    config = vp.load_config("tanh")
    assert count_waves(config, 2, 50_000) == count_waves(config, 2) > 600
    assert 0 < 8 * 10**6 * count_waves(config, 2, 10**6) < 0.4e9


def test_a_given_degree_is_taken_on_the_given_mesh():
    discretization = discretize(vp.load_config("paper", {"problem.mesh.cells": 4}))
    assert (
        len(discretization.mesh),
        discretization.degree,
        discretization.precision,
        discretization.free.sum(),
    ) == (32, 1, 3, 9)


def test_the_papers_network_has_5301_weights():
    assert count_parameters(vp.load_config("paper"), 2) == 5301


def test_a_rule_too_low_for_the_tests_is_refused():
    with pytest.raises(vp.InputError, match="7 or more"):
        discretization_of(full_operator(2), degree=4, discretization__quadrature=3)


def test_a_job_too_large_for_memory_is_refused():
    with pytest.raises(vp.InputError, match="would not fit in memory"):
        vp.VPINN(vp.load_config("paper", {"model.width": 4096, "model.depth": 32}))
