"""What a problem over time is read as, and what is refused."""

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.over_time.cases import DECAY, LINE
from tests.systems.cases import PULLED, small, system_of
from vpinn_lightning.fem.time.discretization import plan_windows
from vpinn_lightning.fem.time.norms import EvolutionNorms
from vpinn_lightning.problem.time.events import events_of
from vpinn_lightning.problem.time.hidden_data import hidden_loads, resolved_knots


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": "u_tt"}, "second derivative in time"),
        ({"initial_velocity": 0}, "second derivative in time"),
        ({"source": "-u_t"}, "Give its factor as `capacity`"),
        ({"dt": 0.1}, "no time step"),
        ({"time": None}, "needs `time`"),
        ({"time": [1, 0]}, "start first"),
        ({"capacity": "x - 0.5"}, "capacity of u is negative"),
        ({"initial": "log(x - 2)"}, "initial"),
        ({"parameters": {"t": 1}}, "t is the time"),
        ({"regions": [{"where": "x < t", "diffusion": 2}]}, "where"),
        (
            {"parameters": {"T": 300}, "regions": [{"where": "x < t / 600", "diffusion": 2}]},
            "same at all times",
        ),
        ({"point_sources": [{"at": [0.5], "strength": 1}]}, "point.sources"),
        ({"boundary": [{"dirichlet": lambda points: points[:, 0]}]}, "not a callable"),
    ],
)
def test_a_refusal_names_its_cause(change, message):
    with pytest.raises(vp.InputError, match=message):
        vp.VPINN(small(DECAY | change))


def test_an_elastic_body_over_time_is_refused_for_its_inertia():
    with pytest.raises(vp.InputError, match="second derivative in time"):
        small(PULLED | {"time": 1})


@pytest.mark.parametrize(
    ("problem", "message"), [(DECAY, "between 0 and 0.5"), ({"mesh": LINE}, "needs problem.time")]
)
def test_an_output_needs_a_time_of_the_problem(problem, message):
    with pytest.raises(vp.InputError, match=message):
        system_of(problem, {"late": {"mean": {}, "time": 2}})


def test_switches_and_the_rows_of_a_table_are_events(tmp_path):
    (tmp_path / "power.csv").write_text("t,power\n0,0\n0.2,5\n0.5,5\n")
    source = "power(t) + sign(sin(20*t))"
    events = events_of(system_of(DECAY | {"fields": {"power": "power.csv"}, "source": source}))
    assert events.jumps == pytest.approx(np.pi / 20 * np.arange(1, 4))
    assert events.kinks == pytest.approx(np.sort([0.2, *events.jumps]))


@pytest.mark.parametrize("seed", range(3))
def test_the_steps_close_in_on_a_pulse_wherever_it_is(seed):
    random = np.random.default_rng(seed)
    centre, width = random.uniform(0.1, 0.4), 10 ** random.uniform(-7, -3)
    system = system_of(DECAY | {"source": f"x * exp(-((t - {centre})/{width})^2)"})
    knots = resolved_knots(system, np.array([0, 0.5]))
    assert np.diff(knots)[np.searchsorted(knots, centre) - 1] < 8 * width and len(knots) < 200


def test_windows_end_at_jumps_and_before_errors_have_grown_much():
    def ends(**change):
        return [each[-1] for each in plan_windows(EvolutionNorms.of(system_of(DECAY | change)))]

    assert ends() == [0.5]
    assert ends(source="sign(t - 0.123)") == pytest.approx([0.123, 0.5])
    assert np.diff([0, *ends(reaction=-16)]).max() < 4 / 16


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"capacity": "1 + t"}, "capacity depends on t"),
        ({"capacity": "1 + u^2"}, "capacity depends on t or on u"),
        ({"advection": ["u"]}, "advection depends on u"),
        ({"source": "u^3"}, "bounded rate"),
        ({"advection": [1], "boundary": [{"neumann": 0}]}, "inflow"),
        ({"source": "u - u^3"}, None),
        ({"source": "sin(u)", "diffusion": "1 + t"}, None),
    ],
)
def test_what_the_theorem_lacks_is_named(change, reason):
    failed = system_of(DECAY | change).failed_assumptions
    assert reason in failed[0] if reason else not failed


def test_a_narrow_spot_that_moves_through_a_solid_is_found():
    spot = "exp(-((x - t)^2 + (y - 0.4)^2 + (z - 0.3)^2) / 1e-6) / (1 + t - x + 1e-3)"
    system = system_of({"mesh": {"shape": "cube", "cells": 1}, "time": 1, "source": spot})
    sources, initial = hidden_loads(system, np.array([0, 0.5, 1]))
    assert (sources.max(axis=1) > 0.1).all() and not initial.any()


def test_the_time_in_a_weight_is_not_taken_for_a_parameter_named_in_capitals():
    with pytest.raises(vp.InputError, match="same at all times"):
        system_of(DECAY | {"parameters": {"T": 300}}, {"q": {"integral": {"weight": "exp(-t)"}}})


@pytest.mark.parametrize(
    ("advection", "may_jump"),
    [
        ("abs(x - 0.37) / (x - 0.37)", True),
        ("atan2(x - 0.37, -1)", True),
        (lambda points: 1.0 * (points[:, 0] > 0.37) + 0 * points[:, 0], True),
        ("abs(x - 0.37) + t", False),
    ],
)
def test_an_advection_that_may_jump_has_no_theorem(advection, may_jump):
    failed = system_of(DECAY | {"advection": [advection]}).failed_assumptions
    assert any("advection may jump" in clause for clause in failed) == may_jump
