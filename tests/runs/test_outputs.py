"""Outputs in a solve: their tolerances, and where they are reported."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import vpinn_lightning as vp
from experiments import certified_outputs
from experiments.hard.cases import load
from tests.runs.tiny import CONTENT, history
from vpinn_lightning.cli import main
from vpinn_lightning.reporting.intervals import compact_interval, describe_interval

pytestmark = pytest.mark.usefixtures("store", "no_plots")
ENERGY = 0.2140758036140825
"""The published integral of u for -laplace(u) = 1 on the L-shape."""
LSHAPE = {
    "problem": {"mesh": {"shape": "lshape", "cells": 2}, "source": 1},
    "model": {"width": 5, "depth": 1, "singular_functions": False},
    "discretization": {"test_degree": 2},
    "training": {"max_epochs": 2},
}


def test_outputs_reach_the_summary_the_result_mlflow_and_the_table(store, capsys):
    outputs = {"Hot spot": {"point": 0.3}, "inflow": {"flux": "left"}}
    Path("rod.yaml").write_text(yaml.safe_dump(CONTENT | {"outputs": outputs}))
    assert main(["solve", "rod.yaml", "--out", "it"]) == 0
    true, solution = np.sin(1.2) + 0.3, vp.load("it")
    low, high = re.search(r"Hot spot: between (\S+) and (\S+)", capsys.readouterr().out).groups()
    found = solution.result["outputs"]["Hot spot"]
    assert float(low) <= found["lower"] <= true <= found["upper"] <= float(high) < true + 1e-6
    assert found["own_value"] == pytest.approx(solution(np.array([0.3]))[0], abs=1e-12)
    assert solution.result["tolerance_met"] is None
    lower, upper = solution.result["flux_intervals"]["left"]
    assert lower <= -5 <= upper
    logged = history(store.connect(), solution.result["run_id"], "output/Hot spot/upper")
    assert [value for _, value in logged] == [found["upper"]]
    assert main(["runs"]) == 0
    assert re.search(r"Hot spot.*\n.*1\.2320\d+\+-", capsys.readouterr().out)
    assert vp.load_config("it/config.yaml").outputs == vp.load_config("rod.yaml").outputs


@pytest.mark.long
def test_a_tolerance_starts_the_correction_and_refines_where_it_matters():
    outputs = {"energy": {"integral": {}, "tolerance": 1e-7}}
    solution = vp.solve(LSHAPE | {"outputs": outputs})
    result, mesh = solution.result, solution.mesh
    found = result["outputs"]["energy"]
    assert (result["stop_reason"], result["tolerance_met"]) == ("tolerance", True)
    assert "finite elements" in result["work"]["by"]
    assert found["lower"] - 1e-8 <= ENERGY <= found["upper"] + 1e-8
    assert found["upper"] - found["lower"] <= 2e-7
    assert found["own_value"] == pytest.approx(ENERGY, abs=3e-7)
    assert np.linalg.norm(mesh.centroids[mesh.volumes.argmin()]) < 1e-2


def test_a_missed_tolerance_has_status_three(capsys):
    content = LSHAPE | {"outputs": {"energy": {"integral": {}}}, "adapt": {"max_levels": 2}}
    Path("l.yaml").write_text(yaml.safe_dump(content))
    options = ["--outputs.energy.tolerance", "1e-9", "--model.correction", "false"]
    assert main(["solve", "l.yaml", "--out", "it", *options]) == 3
    assert "outputs.energy.tolerance was not reached" in capsys.readouterr().err
    result = vp.load("it").result
    assert result["work"]["correction"] is None
    assert result["outputs"]["energy"]["lower"] <= ENERGY <= result["outputs"]["energy"]["upper"]


def test_a_stored_solution_is_certified_for_new_outputs_on_its_own_mesh():
    solution = vp.solve(CONTENT)
    found = vp.certify(CONTENT | {"outputs": {"u": {"point": [0.71]}}}, solution).outputs["u"]
    assert found["lower"] <= np.sin(2.84) + 0.71 <= found["upper"] < found["lower"] + 1e-8


def test_printed_intervals_hold_the_computed_ones():
    random = np.random.default_rng(0)
    for _ in range(500):
        middle = float(random.normal() * 10 ** random.uniform(-12, 12))
        radius = abs(middle) * 10 ** random.uniform(-16, 2)
        lower, upper = middle - radius, middle + radius
        ends = [float(end) for end in re.findall(r"-?\d\S*", describe_interval(lower, upper))]
        assert ends[0] <= lower <= upper <= ends[-1] <= ends[0] + 3 * radius + 3e-9 * abs(middle)
        center, size = map(float, compact_interval(lower, upper).split("+-"))
        assert (
            center - size - 1e-15 * abs(center)
            <= lower
            <= upper
            <= center + size + 1e-15 * abs(center)
        )
    assert describe_interval(2326.2113, 2326.2349) == "between 2326.211 and 2326.235"


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("name", ["plate", "cooled_plate", "roof"])
def test_the_benchmarks_meet_their_tolerances(name):
    wanted = certified_outputs.wanted(name)
    result = vp.solve(load(name, {"outputs": {key: own[0] for key, own in wanted.items()}})).result
    assert result["tolerance_met"]
    for key, (_, published) in wanted.items():
        last_digit = 10.0 ** -len(str(published).split(".")[1])
        found = result["outputs"][key]
        assert found["lower"] - last_digit <= published <= found["upper"] + last_digit
