"""The factors that are read off an expression really span it."""

import numpy as np
import pytest

from tests.families.cases import case, parametric_of
from vpinn_lightning.problem.family.separation import NotSeparableError, factors_of


def with_source(source):
    return parametric_of(case("", {"a": [1, 2], "b": [1, 3]}, {}, source=source)[1])


@pytest.mark.parametrize(
    "source",
    ["a*x + y/b", "(a + x)^3 * (b - y)", "sin(x + a) * exp(2*b - y)", "sqrt(a*b*(1 + x))"],
)
def test_the_factors_span_the_expression(source):
    parametric = with_source(source)
    members, points = parametric.ranges.random(40, 0), np.random.default_rng(0).random((9, 2))
    problems = (parametric.problem_at(member, parametric.reference) for member in members)
    values = np.array([problem.materials[0].source(points) for problem in problems])
    factors = parametric.values(factors_of(parametric.load_trees), members)
    assert factors.shape[1] < 20
    assert factors @ np.linalg.lstsq(factors, values)[0] == pytest.approx(values, rel=1e-8)


@pytest.mark.parametrize("source", ["sin(a*x) + b", "1 / (a + x) + b", "(1 + x)^a + b"])
def test_what_does_not_separate_is_recognised(source):
    with pytest.raises(NotSeparableError):
        factors_of(with_source(source).load_trees)
