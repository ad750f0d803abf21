"""The bounds and the intervals over time, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch import nn

import vpinn_lightning as vp
from experiments.over_time.closed_forms import CASES, states
from tests.over_time.cases import DECAY, RATE, decayed
from vpinn_lightning.estimators.time.gap import HOLDER, Constants, Gap, StepNorms

OUTPUTS = {
    "mean": {"mean": {}, "time": 0.2},
    "point": {"point": [0.3]},
    "exposure": {"point": [0.3], "time": [0.1, 0.4]},
    "lost": {"flux": "left", "time": [0, 0.5]},
    "rate": {"flux": "left"},
}
TRUTHS = {
    "mean": 2 / np.pi * np.exp(-0.2 * RATE),
    "point": np.sin(0.3 * np.pi) * np.exp(-0.5 * RATE),
    "exposure": np.sin(0.3 * np.pi) * (np.exp(-0.1 * RATE) - np.exp(-0.4 * RATE)) / RATE,
    "lost": (np.exp(-0.5 * RATE) - 1) / np.pi,
}


def norm_of_mode(amplitude, points=None):
    """The norm at the end of the error amplitude(t) sin(2 pi x), for `DECAY`."""
    integral = quad(lambda t: amplitude(t) ** 2, 0, 0.5, points=points)[0]
    return np.sqrt((amplitude(0.5) ** 2 + 4 * RATE * integral) / 2)


def with_mode(amplitude):
    return lambda at: decayed(at) + amplitude(at[:, 1]) * torch.sin(2 * np.pi * at[:, 0])


def test_any_function_is_certified_with_its_outputs():
    found = vp.certify({"problem": DECAY, "outputs": OUTPUTS}, with_mode(lambda t: 1e-2 * t))
    error = norm_of_mode(lambda t: 1e-2 * t)
    assert error / 1.5 < found.lower <= error <= found.upper < 1.5 * error
    for name, truth in TRUTHS.items():
        each = found.outputs[name]
        assert each["lower"] <= truth <= each["upper"] < each["lower"] + 5e-3
    assert "only over a span" in found.outputs["rate"]["reason"]
    assert found.outputs["rate"]["value"] == pytest.approx(-RATE / np.pi * np.exp(-RATE / 2), 1e-4)


def test_a_function_that_misses_its_boundary_and_its_start_pays_for_both():
    found = vp.certify({"problem": DECAY}, lambda at: decayed(at) + 0.01)
    assert 0.01 <= found.upper < 0.02


@pytest.mark.long
@pytest.mark.parametrize("width", [3e-3, 2e-4])
def test_a_short_pulse_of_a_function_is_seen(width):
    found = vp.certify(
        {"problem": DECAY}, with_mode(lambda t: torch.exp(-(((t - 0.2137) / width) ** 2)))
    )
    assert 0.5**0.5 <= found.upper < 1


@pytest.mark.long
def test_a_function_that_jumps_in_time_pays_for_it():
    found = vp.certify({"problem": DECAY}, with_mode(lambda t: 0.1 * (t > 0.2137).double()))
    assert found.upper >= norm_of_mode(lambda t: 0.1 * (t > 0.2137), [0.2137])


def test_a_function_that_jumps_in_space_gets_no_bound():
    with pytest.warns(vp.VpinnWarning, match="it jumps"):
        found = vp.certify({"problem": DECAY}, lambda at: decayed(at) + 0.1 * (at[:, 0] > 0.37))
    assert found.upper == np.inf


@pytest.mark.long
def test_a_pulse_in_the_source_that_a_function_ignores_is_in_its_bound():
    pulse = "sin(pi*x) * exp(-((t - 0.3141)/1e-6)^2) / (1e-6 * sqrt(pi))"
    found = vp.certify({"problem": DECAY | {"source": pulse}}, decayed)
    assert 0.5**0.5 * 0.9999 <= found.upper < 1.5 * 0.5**0.5


@pytest.mark.long
def test_a_network_in_single_precision_is_certified_and_left_as_it_is():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1)).float()
    x = (torch.arange(500) + 0.5) / 500
    at_start = network(torch.stack([x, 0 * x], dim=1).float())[:, 0] - torch.sin(np.pi * x)
    assert at_start.square().mean().sqrt() < vp.certify({"problem": DECAY}, network).upper < 2
    assert network[0].weight.dtype == torch.float32


def test_eta_has_a_term_for_the_start_and_one_for_what_the_instants_miss():
    config = {"problem": DECAY}
    late = vp.estimate(config, with_mode(lambda t: 1e-2 * torch.exp(-4 * RATE * t))).numbers()
    assert late["initial"] == pytest.approx(1e-2 * 0.5**0.5, rel=1e-3) and late["time"] < 1e-8
    shaking = vp.estimate(config, with_mode(lambda t: 1e-4 * torch.sin(400 * t))).numbers()
    assert shaking["time"] > 1e-4 and shaking["initial"] < 1e-12


@pytest.mark.parametrize("seed", range(20))
def test_the_gap_bounds_a_mode_with_any_decay_and_any_residuals(seed):
    """Here z' + k z = f, with f constant on each step and with jumps at the knots."""
    random = np.random.default_rng(seed)
    lengths, k = random.exponential(size=5) ** 2, 10 ** random.uniform(-2, 3)
    dual, plain, jumps = random.exponential(size=(3, 5)) * (random.random((3, 5)) < 0.5)
    high = lengths ** (1 / HOLDER)
    steps = StepNorms(
        dual * lengths**0.5, plain * lengths, dual * high, plain * high,
        jumps, jumps / k**0.5, 0 * jumps, 0 * jumps,
    )  # fmt: skip
    gap = Gap(np.cumsum([0, *lengths]), steps, is_smoothing=True)
    z = dissipated = integral = 0.0
    for knot, (length, f, jump) in enumerate(
        zip(lengths, dual * k**0.5 + plain, jumps, strict=True), 1
    ):
        level, kept = f / k, np.exp(-k * length)
        rest = z + jump - level
        z, integral = level + rest * kept, integral + level * length + rest * (1 - kept) / k
        dissipated += k * level**2 * length + (2 * level + rest * (1 + kept) / 2) * rest * (
            1 - kept
        )
        slack = 1 + 1e-6
        assert z**2 + dissipated <= slack * gap.energies[knot] ** 2
        assert z <= slack * gap.at(knot, Constants(of_value=1)).sum()
        assert z * k**0.25 <= slack * gap.at(knot, Constants(of_trace=1)).sum()
        assert integral * k**0.5 <= slack * gap.over(0, knot, Constants(of_energy=1)).sum()


QUICK = ["cooled"]
LONG = ["quench", "switch", "insulated", "periodic", "two layers", "growth", "sphere", "cylinder"]


def cost_of(name):
    if name in QUICK:
        return []
    return [pytest.mark.long, *([] if name in LONG else [pytest.mark.exhaustive])]


@pytest.mark.parametrize("name", [pytest.param(name, marks=cost_of(name)) for name in CASES])
def test_the_bounds_and_the_intervals_hold_for_a_network(name):
    (state,) = states(name, (1,), seed=7)
    assert not state.is_violated and state.intervals > 0
    assert state.upper < 3 * state.error


def test_the_intervals_do_not_rest_on_a_function_with_a_small_jump():
    """The step is too small to void the bound, and far larger than the interval is wide."""

    def function(points):
        return 1.5 * decayed(points) + 1e-3 * ((points[:, 0] - 0.4).abs() < 0.07)

    bounds = vp.certify({"problem": DECAY, "outputs": {"mean": {"mean": {}}}}, function)
    found = bounds.outputs["mean"]
    assert bounds.reason is None and bounds.doubt > 0
    assert found["lower"] <= 2 / np.pi * np.exp(-RATE / 2) <= found["upper"] < found["lower"] + 1e-4
