"""Radau's method and the rules in time, against closed forms."""

import numpy as np
import pytest

from tests.over_time.cases import LINE
from tests.systems.cases import system_of
from vpinn_lightning.estimators.time.estimate import solve_for_error
from vpinn_lightning.fem.time.forms import lobatto_rule


@pytest.mark.parametrize("count", [3, 6, 23])
def test_lobattos_rule_is_exact_to_its_degree_and_stays_inside_its_steps(count):
    knots = np.array([-1.0, 0.25, 2.0])
    (times, weights), power = lobatto_rule(knots, count), 2 * count - 3
    assert (weights * times**power).sum() == pytest.approx((2 ** (power + 1) - 1) / (power + 1))
    assert (times > knots[:-1, None]).all() and (times < knots[1:, None]).all()


@pytest.mark.parametrize("data", [{}, {"reaction": "u^2", "capacity": "1 + u^2"}])
def test_radaus_method_has_the_order_seven_at_the_ends_of_its_steps(data):
    free = {"exact": "sin(3*t) + 0*x", "boundary": [{"neumann": 0}], "reaction": 1}
    system = system_of({"mesh": LINE, "time": 1, **free, **data})

    def error(steps):
        knots = np.linspace(0, 1, steps + 1)
        phi = solve_for_error(system, 1, None, knots, knots[:1], system.initial_values).phi
        return abs(phi.stages[-1, -1].mean() - np.sin(3))

    assert error(8) < 1e-6
    assert data or np.log2(error(2) / error(4)) == pytest.approx(7, abs=0.3)
