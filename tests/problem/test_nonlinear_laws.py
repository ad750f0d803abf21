"""What is established of a law that depends on u, and what is refused."""

import numpy as np
import pytest
import torch

from tests.support import problem_of
from vpinn_lightning import InputError, VpinnWarning
from vpinn_lightning.problem.laws.linear import Jet

SQUARE = {"shape": "square", "cells": 2}
HELD = [{"group": "left", "dirichlet": 1}]


def build(**keys):
    return problem_of({"mesh": SQUARE, "boundary": HELD} | keys)


def on_the_right(**condition):
    return {"boundary": [*HELD, {"group": "right"} | condition]}


@pytest.mark.parametrize(
    "keys",
    [
        {"source": "-25 * sinh(u)"},
        {"source": "1 - x^2 * u^3"},
        {"source": "-2*u + sin(u)"},
        {"source": "-(u^3 - 3*u^2 + 3*u)"},
        {"source": "-5 * u / (0.3 + u)"},
        {"source": "-u / (1 + abs(u))"},
        {"source": "-u / sqrt(1 + u^2)"},
        {"source": "-1e6 * exp(-8 / u)"},
        {"source": "-sqrt(u) - log(u) - 2^u"},
        {"source": "-max(u - 3, 0)"},
        {"reaction": "1 + u^2"},
        {"reaction": "1 / (1 + u)"},
        on_the_right(neumann="-1.3 * (u - 0.5)^1.25"),
        on_the_right(neumann="-abs(u - 0.5)^0.33 * (u - 0.5)"),
        on_the_right(neumann="-sign(u - 0.5) * abs(u - 0.5)^1.25"),
        {"diffusion": "exp(-15000 / u)", "boundary": [{"dirichlet": "300 + 1200*x"}]},
        on_the_right(neumann="-u^3 * abs(u)"),
        {"diffusion": "(2 + x) / u", "reaction": 1},
        {"diffusion": "3 + 0.1*u", "regions": [{"where": "x > 0.5", "diffusion": "9 + 0.3*u"}]},
        {"diffusion": "exp(u) * x + exp(u)"},
    ],
    ids=str,
)
def test_a_monotone_law_is_recognised(keys):
    problem = build(**keys)
    assert problem.failed_assumptions == () == problem.nonlinear.radiation


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"source": "exp(u)"}, "may rise"),
        ({"source": "-u^2"}, "may rise"),
        ({"source": "u^4"}, "may rise"),
        ({"source": "-sin(u)"}, "may rise"),
        ({"source": "-u + 1.001 * sin(u)"}, "may rise"),
        ({"source": "-(x - 1e-3) * u^3"}, "may rise"),
        ({"source": "-u^3 + 1e-20 * u^5"}, "may rise"),
        ({"source": "-u + 1e-6 * exp(-((u - 7) / 1e-9)^2)"}, "may rise"),
        ({"source": "100 * min(max((u - 301) / 1e-8, 0), 1)"}, "may rise"),
        ({"source": "1e3 * tanh((u - 350) * 1e20)"}, "may rise"),
        ({"source": "-u + sign(u - 7)"}, "may rise"),
        ({"reaction": "1 / (1 + u^2)"}, "may rise"),
        (on_the_right(robin={"coefficient": "u"}), "may rise"),
        ({"diffusion": "2 + u", "reaction": -1}, "may rise"),
        ({"diffusion": "2 + x*u"}, "Kirchhoff"),
        ({"diffusion": "2 + u", "regions": [{"where": "x > 0.5", "diffusion": 3}]}, "Kirchhoff"),
        ({"diffusion": ["2 + u", "3 + u"]}, "Kirchhoff"),
        ({"diffusion": "2 + u", "advection": [1, 0]}, "advection"),
    ],
    ids=str,
)
def test_any_other_law_has_no_bound_and_says_why(keys, reason):
    with pytest.warns(VpinnWarning, match=f"{reason}.*no error bound"):
        problem = build(**keys)
    assert reason in problem.failed_assumptions[0]
    assert problem.nonlinear.radiation == ()


@pytest.mark.parametrize(
    "condition",
    [
        {"neumann": "-5.67e-8 * (u^4 - 300^4)"},
        {"neumann": "10 * (20 - u) - 5.67e-8 * ((u + 273.15)^4 - 300^4)"},
        {"robin": {"coefficient": "5.67e-8 * u^3", "value": 460}},
    ],
)
def test_radiation_is_taken_on_its_physical_branch(condition):
    problem = build(**on_the_right(**condition))
    assert problem.failed_assumptions == ()
    assert problem.nonlinear.radiation[0].startswith("problem.boundary[1].")


def test_convection_beside_radiation_joins_the_linear_part():
    robin = build(**on_the_right(neumann="-10 * (u - 300) - 1e-8 * u^4")).conditions[-1]
    assert (robin.coefficient(np.ones(2)), robin.value(np.ones(2))) == (10, 3000)


def test_the_reference_value_is_on_the_cold_branch():
    robin = {"robin": {"coefficient": 10, "value": 3000}}
    with pytest.warns(VpinnWarning, match="may rise"):
        problem = build(source="2e8 * exp(-5000 / u)", boundary=[robin])
    assert problem.nonlinear.reference == pytest.approx(300, rel=0.03)


def test_data_that_are_linear_in_u_make_a_linear_problem():
    written = build(source="x - (2 + y) * (u - 1)", **on_the_right(neumann="-25 * (u - 300)"))
    points = np.array([[[0.2, 0.1]]])
    law, robin = written.law(points, np.array([0])), written.conditions[-1]
    assert written.nonlinear is None
    assert (law.reaction.item(), law.source.item()) == pytest.approx((2.1, 2.3))
    assert (robin.coefficient(points).item(), robin.value(points).item()) == (25, 7500)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"exact": "u"}, "exact.*u cannot be used here"),
        ({"boundary": [{"dirichlet": "u^2"}]}, "dirichlet.*u cannot be used here"),
        ({"regions": [{"where": "u > 1", "source": 1}]}, "where.*u cannot be used here"),
        ({"diffusion": "-1 - u^2"}, "problem.diffusion .* not positive"),
        ({"diffusion": "1 - u"}, "Dirichlet data are outside.*mu is not positive"),
        ({"source": "-sqrt(u - 2)"}, "Dirichlet data are outside.*root of a negative"),
        ({"diffusion": "2 + u", "boundary": [{"neumann": 0}]}, "no unique solution"),
        ({"source": "-u^3", "point_sources": [{"point": [0.5, 0.5]}]}, "makes u infinite"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)


@pytest.mark.filterwarnings("ignore:.*no error bound")
def test_the_tangent_is_what_autograd_gives():
    keys = {"diffusion": [["3 + u^2", "x * sin(u)"], ["x * sin(u)", "2 + exp(u)"]]}
    keys |= {"advection": ["y", 2], "reaction": "1 + u^2", "source": "x * tanh(u) + y"}
    random = np.random.default_rng(0)
    point, jet = random.uniform(size=2), random.normal(size=3)

    def densities(jet):
        (x, y), u, gradient = point, jet[0], jet[1:]
        rows = [3 + u**2, x * u.sin()], [x * u.sin(), 2 + u.exp()]
        flux = torch.stack([torch.stack(row) for row in rows]) @ gradient
        net_source = x * u.tanh() + y - (1 + u**2) * u - y * gradient[0] - 2 * gradient[1]
        return torch.cat([net_source[None], -flux])

    u = Jet(jet[None, None, 0], jet[None, None, 1:])
    law = build(**keys).law(point[None, None], np.array([0]))
    jacobian = torch.autograd.functional.jacobian(densities, torch.tensor(jet))
    np.testing.assert_allclose(law.linearized(u).tangent()[0, 0], -jacobian, rtol=1e-13)
    for own in (law, law.linearized(u)):
        found = np.dstack(own.residual_density(u))[0, 0]
        np.testing.assert_allclose(found, densities(torch.tensor(jet)), rtol=1e-13)
