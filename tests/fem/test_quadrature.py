from math import factorial, prod

import numpy as np
import pytest
from scipy.integrate import quad

from vpinn_lightning.fem.quadrature import cell_rule
from vpinn_lightning.mesh.gauss_rules import gauss_rule


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [*range(1, 18), 22])
def test_rules_are_exact_and_positive(dim, degree):
    powers = np.random.default_rng(degree).multinomial(degree, np.ones(dim + 1) / (dim + 1))
    mean = factorial(dim) * prod(map(factorial, powers)) / factorial(degree + dim)
    for rule in gauss_rule(dim, degree), cell_rule(dim, degree, 2):
        assert rule.weights.min() > 0
        assert rule.weights @ (rule.barycentric**powers).prod(axis=1) == pytest.approx(
            mean, 1e-11, 0
        )


@pytest.mark.parametrize("singular", [(0,), (0, 2), (0, 1, 2)])
@pytest.mark.parametrize("power", [-2 / 3, -1, -4 / 3])
def test_graded_rules_integrate_a_pole(singular, power):
    rule = cell_rule(2, 12, 1, tuple((vertex, None) for vertex in singular))
    found = rule.weights @ np.linalg.norm(rule.barycentric[:, 1:], axis=1) ** power / 2
    polar = quad(lambda t: (np.cos(t) + np.sin(t)) ** -(power + 2) / (power + 2), 0, np.pi / 2)[0]
    assert found == pytest.approx(polar, rel=2e-6)


@pytest.mark.parametrize("parts", [2, 3])
def test_a_subdivided_rule_is_better_at_a_pole_too(parts):
    """An audit compares the two, and would see nothing if they erred alike."""
    rules = (cell_rule(1, 16, own, ((0, None), (1, None))) for own in (1, parts))
    plain, finer = (abs(rule.weights @ np.log(rule.barycentric[:, 1]) + 1) for rule in rules)
    assert finer < plain / 3
