"""Bounds and intervals of nonlinear problems, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

import vpinn_lightning as vp
from tests.acceptance.physics.checks import check, flux, point

LINE, SQUARE = {"shape": "interval", "cells": 4}, {"shape": "square", "cells": 2}
WALL = [{"group": "left", "dirichlet": 100}, {"group": "right", "dirichlet": 0}]


def wall(x):
    return (np.sqrt(9 + 160 * (1 - x)) - 3) * 10


def certify(problem, function, **outputs):
    return vp.certify({"problem": problem, "outputs": outputs}, function)


@pytest.mark.parametrize("size", [1e-6, 1, 12])
def test_anyones_function_under_a_monotone_source(size):
    problem = {"mesh": LINE, "exact": "4 * atanh(tanh(1.5) * exp(-5*x))", "source": "-25*sinh(u)"}

    def function(x):
        return 4 * (np.tanh(1.5) * (-5 * x[:, 0]).exp()).atanh() + size * (3 * x[:, 0]).sin()

    error = size * quad(lambda x: 9 * np.cos(3 * x) ** 2, 0, 1)[0] ** 0.5
    found = certify(problem, function)
    assert 0.8 * error < found.lower <= error <= found.upper < 1.2 * error


@pytest.mark.parametrize("shift", [0, 20])
def test_anyones_function_under_one_law_has_the_error_of_its_flux(shift):
    problem = {"mesh": LINE, "diffusion": "3 + 0.1*u", "boundary": WALL}
    found = certify(problem, lambda x: 100 * (1 - x[:, 0]) + shift)
    squares = quad(lambda x: (800 - 100 * (3 + 0.1 * (100 * (1 - x) + shift))) ** 2, 0, 1)[0]
    error = (squares / (3 + 0.1 * 50)) ** 0.5
    assert 0.99 * error < found.lower <= error <= found.upper < 1.01 * error


@pytest.mark.long
def test_a_narrow_peak_of_the_law_is_not_missed():
    """The peak holds a third of the integral of mu, and no sample of u = x comes near it."""
    law = "1 + 0.5 * exp(-((u - 0.3137) / 1e-7)^2) / (sqrt(pi) * 1e-7)"
    problem = {"mesh": LINE, "diffusion": law, "boundary": [{"dirichlet": "x"}]}
    with pytest.warns(vp.VpinnWarning, match="No error bound"):
        assert certify(problem, lambda x: x[:, 0]).upper == np.inf


def test_a_narrow_spot_in_a_nonlinear_source_is_not_missed():
    spot = "exp(-((x - 0.3137) / 1e-7)^2) / (sqrt(pi) * 1e-7)"
    problem = {"mesh": LINE, "source": f"{spot} * (1 - u^3)"}
    kink = 0.3137 * (1 - 0.3137)
    error = brentq(lambda u: u - kink * (1 - u**3), 0, 1) / kink**0.5
    found = certify(problem, lambda x: 0 * x[:, 0])
    assert found.lower <= error <= found.upper < 1.3 * error


def test_one_law_gives_fluxes_and_temperatures_by_duality():
    problem = {"mesh": SQUARE, "diffusion": "3 + 0.1*u", "boundary": WALL}
    check(problem, (point(0.5, 0.3), wall(0.5)), (flux("right"), -800), width=1e-2)


def test_a_radiating_rod_has_intervals_of_the_first_order():
    boundary = [{"group": "left", "dirichlet": 1000}, {"group": "right", "neumann": "-u^4 / 1e7"}]
    problem = {"mesh": LINE, "diffusion": 500, "boundary": boundary}
    end = brentq(lambda u: 500 * (1000 - u) - u**4 / 1e7, 0, 1000, xtol=1e-13)
    known = {
        "end": (point(1), end),
        "mean": ({"mean": {}}, (1000 + end) / 2),
        "in": (flux("left"), 500 * (1000 - end)),
        "out": (flux("right"), 500 * (end - 1000)),
    }
    outputs = {name: output for name, (output, _) in known.items()}
    found = certify(problem, lambda x: 900 + 50 * torch.sin(9 * x[:, 0]), **outputs).outputs
    for name, (_, true) in known.items():
        assert found[name]["lower"] <= true <= found[name]["upper"] < true + 1e-5 * abs(true)


def test_the_heat_that_a_plate_radiates_under_one_law():
    """The Kirchhoff transform u + u^2 / 2 falls linearly from 4, by what is radiated."""
    boundary = [{"group": "left", "dirichlet": 2}, {"group": "right", "neumann": "-u^4"}]
    end = brentq(lambda u: 4 - u - u**2 / 2 - u**4, 0, 2, xtol=1e-14)
    problem = {"mesh": SQUARE, "diffusion": "1 + u", "boundary": boundary}
    check(problem, (flux("left"), end**4), (flux("right"), -(end**4)), width=1e-2)


@pytest.mark.parametrize(
    ("keys", "output", "value", "reason"),
    [
        ({"reaction": "u^2"}, point(0.5, 0.5), 1.25, "point value"),
        ({"diffusion": "1 + u"}, {"mean": {}}, 4 / 3, "integral of u"),
        ({"reaction": "u^2", "boundary": [{"neumann": "exact"}]}, {"mean": {}}, 4 / 3, "level"),
        ({"reaction": "sin(u)"}, {"mean": {}}, 4 / 3, "monotone"),
    ],
)
@pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning")
def test_where_nothing_is_proved_there_is_a_value_and_a_reason(keys, output, value, reason):
    problem = {"mesh": SQUARE, "exact": "1 + x^2"} | keys
    found = certify(problem, lambda x: 1 + x[:, 0], it=output).outputs["it"]
    assert found["lower"] is None and reason in found["reason"]
    assert found["value"] == pytest.approx(value, abs=1e-6)


def test_a_point_source_on_a_line_under_one_law():
    problem = {"mesh": LINE, "diffusion": "1 + u", "point_sources": [point(0.5) | {"strength": 6}]}
    check(problem, (point(0.5), 1), (flux("left"), -3))


def test_a_law_with_u_in_an_exponent():
    problem = {"mesh": LINE, "diffusion": "10^(u / 100)", "boundary": WALL}
    check(problem, (point(0.5), 100 * np.log10(5.5)))


@pytest.mark.long
@pytest.mark.parametrize("reaction", ["u^2", "50 * u^2"])
def test_fluxes_beside_a_monotone_source_have_intervals(reaction):
    problem = {"mesh": SQUARE, "reaction": reaction, "exact": "1 + x^2 + x*y"}
    found = certify(problem, lambda x: 1 + 0 * x[:, 0], left=flux("left"), whole=flux())
    for name, true in (("left", -0.5), ("whole", 2)):
        lower, upper = found.outputs[name]["lower"], found.outputs[name]["upper"]
        assert lower <= true <= upper < lower + 1e-5


def test_a_dead_core_is_solved_though_the_root_has_an_infinite_slope():
    """The solution is (1 - x / w)^4 beside each end, and zero between."""
    width = (12 / 200) ** 0.5
    problem = {"mesh": LINE, "source": "-200 * sqrt(u)", "boundary": [{"dirichlet": 1}]}
    found = certify(problem, lambda x: 1 + 0 * x[:, 0], it={"mean": {}})
    assert found.lower <= (32 / 7 / width) ** 0.5 <= found.upper < 1.1 * found.lower
    assert found.outputs["it"]["value"] == pytest.approx(2 * width / 5, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"diffusion": "1 - u", "source": 5}, "mu is not positive"),
        (
            {"diffusion": "(u - 0.3)^2 - 1e-4", "boundary": [{"dirichlet": "x"}]},
            "mu is not positive",
        ),
        (
            {
                "source": "-1e-3 * log(u)",
                "boundary": [WALL[0] | {"dirichlet": 1}, {"neumann": -1.001}],
            },
            "logarithm",
        ),
        ({"source": "1 - tanh(u)", "boundary": [{"neumann": 0}]}, "unsolved"),
    ],
)
def test_a_problem_with_no_solution_gives_anyones_function_no_bound(keys, reason):
    with pytest.warns(vp.VpinnWarning, match=f"No error bound.*{reason}"):
        found = certify({"mesh": LINE} | keys, lambda x: 1 - 0.9 * x[:, 0], it=point(0.5))
    assert found.upper == np.inf and found.outputs["it"]["value"] is None


def test_a_narrow_feature_that_acts_only_at_the_local_gradient_is_bounded():
    ends = [{"group": "left", "dirichlet": 0}, {"group": "right", "neumann": 40}]
    law = "1 + 0.5*exp(-((x - 0.0137)/1e-6)^2)*exp(-u_x^2)"
    problem = {"mesh": LINE, "diffusion": law, "source": -40, "boundary": ends}
    found = certify(problem, lambda x: 20 * x[:, 0] ** 2)

    def squared_miss(s):
        flux = 40 * (0.0137 + 1e-6 * s)
        slope = brentq(lambda t: t * (1 + np.exp(-(s**2) - t**2) / 2) - flux, 0, 50, xtol=1e-15)
        return (slope - flux) ** 2

    error = (1e-6 * quad(squared_miss, -8, 8)[0]) ** 0.5
    assert error * 0.5**0.5 <= found.upper < 10 * error  # The norm's m lies between 0.5 and 1.


def test_a_narrow_feature_that_acts_only_at_the_local_value_is_bounded():
    ends = [{"group": "left", "dirichlet": 0}, {"group": "right", "dirichlet": 1}]
    source = "-10*(u - x) - 0.1*exp(-((x - 0.2512)/1e-6)^2)*exp(-((u - 0.25)/0.03)^2)"
    found = certify({"mesh": LINE, "source": source, "boundary": ends}, lambda x: x[:, 0])
    k, at = 10**0.5, 0.2512  # The error is Green's function of -u'' + 10 u, times the mass.
    mass = 0.1 * 1e-6 * np.pi**0.5 * np.exp(-((0.0012 / 0.03) ** 2))
    left = quad(lambda x: (np.cosh(k * x) * np.sinh(k * (1 - at))) ** 2, 0, at)[0]
    right = quad(lambda x: (np.cosh(k * (1 - x)) * np.sinh(k * at)) ** 2, at, 1)[0]
    error = mass * (left + right) ** 0.5 / np.sinh(k)
    assert found.lower <= error <= found.upper < 3 * error


@pytest.mark.filterwarnings("ignore:No error bound")
@pytest.mark.parametrize(
    ("law", "spike", "least_error"),
    [
        # Kirchhoff's transform of the data rises by e^20, and a spike's energy norm is its height.
        ({"diffusion": "exp(u)"}, "20*max(0, 1 - abs(x - 0.3712)/1e-6)", 1e8),
        # A boundary layer has the squared norm sqrt(mu sigma) times the integral of g^2.
        ({"diffusion": 1e-60, "reaction": 1}, "exp(-((x - 0.3712)/1e-6)^2)", 1e-18),
    ],
)
def test_a_hidden_spike_of_the_dirichlet_data_is_weighed_by_the_whole_law(law, spike, least_error):
    plain = {"mesh": {"shape": "square", "cells": 4}, "source": 0}
    config = {"problem": plain | {"boundary": [{"dirichlet": 0}]}, "discretization": {"refine": 0}}
    zero = vp.VPINN(config).solution()  # One of ours is certified on its own mesh, unrefined.
    found = certify(plain | law | {"boundary": [{"dirichlet": f"{spike}*(1 - y)"}]}, zero)
    assert found.upper >= least_error if found.reason is None else "too narrow" in found.reason


@pytest.mark.parametrize(
    "law",
    [
        {"diffusion": "1 + u^2"},
        {"diffusion": "1 + 1/sqrt(1 + u_x^2 + u_y^2)"},
        {"source": "-max(u, 0)"},
    ],
)
def test_a_faint_hidden_spike_costs_a_nonlinear_law_nothing_of_its_bound(law):
    plain = {"mesh": {"shape": "square", "cells": 4}, "source": 1}
    config = {"problem": plain | {"boundary": [{"dirichlet": 0}]}, "discretization": {"refine": 0}}
    function = vp.VPINN(config).solution()
    without, with_spike = (
        certify(plain | law | {"boundary": [{"dirichlet": data}]}, function).upper
        for data in (0, "1e-20*exp(-((x - 0.3712)/1e-4)^2)")
    )
    assert with_spike == pytest.approx(without, rel=1e-3)


@pytest.mark.parametrize(
    "law",
    [
        {"source": "1 - sqrt(max(u, 0))"},
        {"diffusion": "1 + sqrt(abs(u))"},
        {"diffusion": 1e-4, "reaction": 1},
        {"diffusion": 1e-3, "advection": [0, 1]},
    ],
)
def test_a_steep_law_does_not_blow_up_the_margin_for_a_kink_beside_a_vertex(law):
    """The slope of a root is enclosed by some 1e50, and the solution is of the order of 1."""
    plain = {"mesh": {"shape": "square", "cells": 8}, "source": 1}
    plain["boundary"] = [{"dirichlet": "abs(x - 0.37)"}]
    function = vp.VPINN({"problem": plain, "discretization": {"refine": 0}}).solution()
    assert certify(plain | law, function).upper < 100
