"""Families at the edge of floating point, those that are refused, and builds that are resumed."""

import subprocess
import sys

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.families.cases import parametric_of, truth
from vpinn_lightning.families.bases import designed_setting
from vpinn_lightning.reduced_basis.answers import OVERFLOW
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.evaluators import Evaluators
from vpinn_lightning.reduced_basis.finite_elements import SolvedMember, first_setting

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its range")

OUTPUTS = {"mean": {"mean": {}}, "inside": {"point": [0.3]}, "held": {"flux": "left"}}


def line(parameters, outputs=OUTPUTS, **problem):
    problem = {"mesh": {"shape": "interval", "cells": 4}, "parameters": parameters, **problem}
    return {"problem": problem, "outputs": outputs, "training": {"tolerance": 1e-2}}


def precise_family(content):
    """A family of finite-element solutions, whose errors are too small to hide any rounding."""
    parametric = parametric_of(content)
    setting = first_setting(parametric, 1e-2)
    bases = Bases.empty(setting)
    for member in [parametric.reference_member, *parametric.ranges.corners(4, 0)]:
        solved = SolvedMember.of(setting, member)
        bases = bases.with_trained(member, solved.functions[0])
        for own in range(len(bases.certificate)):
            bases = bases.with_certificate(own, solved.functions[own], solved.majorants[own].flux)
    return vp.Family(Evaluators(bases.norm)(bases), {"tolerance": 1e-2, "work": {}})


def assert_holds(family, **values):
    solution, error, outputs = truth(family, values)
    assert solution.result["bound"]["lower"] <= error <= solution.result["bound"]["upper"]
    for name, own in solution.result["outputs"].items():
        assert own["lower"] <= outputs[name] <= own["upper"], name


@pytest.fixture(scope="module")
def two_materials():
    right = {"where": "x > 0.5", "diffusion": "k", "exact": "sin(2*x - 1) / k"}
    ranges = {"k": {"range": [1e-7, 1e7], "scale": "log"}}
    return precise_family(line(ranges, exact="sin(2*x - 1)", regions=[right]))


@pytest.mark.parametrize("k", [1e-12, 1e-7, 1e5, 1e7, 1e9, 1e10, 1e11, 1e12])
def test_the_bounds_hold_at_any_contrast(two_materials, k):
    assert_holds(two_materials, k=k)


@pytest.mark.filterwarnings("ignore:There is no bound")
def test_a_singular_member_leaves_the_others_of_a_sweep_their_bounds(two_materials):
    table = two_materials.sweep({"k": [1, *10.0 ** np.arange(14, 30)]})
    assert table["bound_relative"][0] < 1e-4
    assert (table["bound_upper"] > 0).all()


def test_the_intervals_hold_where_the_source_vanishes():
    content = line({"q": [-1, 1]}, exact="q*sin(pi*x)", boundary=[{"dirichlet": 0}])
    assert_holds(precise_family(content), q=0)


def test_only_a_constant_has_the_relative_bound_zero():
    family = precise_family(line({"q": [0, 1]}, exact="300 + q*sin(3*x)"))
    norm = 3 * np.sqrt(1 / 2 + np.sin(6) / 12)
    for q in 1, 1e-3, 1e-5:
        bound = family(q=q).result["bound"]
        assert bound["relative"] == pytest.approx(bound["upper"] / (q * norm), rel=1e-4)
    assert family(q=0).result["bound"]["relative"] == 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_overflow_leaves_no_bound_and_says_why():
    family = precise_family(line({"q": [1, 2]}, source="1e9 * q"))
    with pytest.warns(UserWarning, match="outside its range|no bound.*not finite"):
        assert family(q=1e300).result["bound"] is None
    with pytest.warns(UserWarning, match="too large for floating point"):
        result = family(q=1e150).result
    assert (result["bound"], result["no_bound_reason"]) == (None, OVERFLOW)
    assert result["outputs"]["mean"]["upper"] is None


def test_a_mesh_is_not_refined_into_its_rounding():
    parametric = parametric_of(line({"k": [1, 2]}, {}, source=1, diffusion="k + x"))
    setting = designed_setting(parametric, 1e-15, list(parametric.ranges.random(3, 0)))
    assert len(setting.mesh) < 100


def test_a_tolerance_on_an_output_with_no_interval_is_refused(tmp_path):
    outputs = {"mean": {"mean": {}, "tolerance": 1e-3}}
    with pytest.raises(
        vp.InputError, match=r"outputs\.mean\.tolerance cannot be met.*depends on u"
    ):
        vp.family(line({"c": [0, 2]}, outputs, diffusion="1 + c*u^2", source=1), tmp_path)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_moving_jump_of_the_dirichlet_data_is_refused(tmp_path):
    boundary = [{"group": "top", "dirichlet": "sign(x - a)"}, {"dirichlet": 0}]
    mesh = {"shape": "square", "cells": 2}
    with pytest.raises(vp.InputError, match=r"^A parameter moves a jump.*a constant\.$"):
        vp.family(line({"a": [0.3, 0.7]}, {}, mesh=mesh, source=0, boundary=boundary), tmp_path)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_finished_family_stays_finished_when_its_time_is_spent(tmp_path):
    content = line({"k": [1, 2]}, diffusion="k + x", source=1)
    first = vp.family(content, tmp_path)
    content["training"]["max_seconds"] = 1e-3
    assert vp.family(content, tmp_path, resume=True).result == first.result
    content["training"]["tolerance"] = 2e-2
    assert vp.family(content, tmp_path, resume=True).result["stop_reason"] == "tolerance"
    content["outputs"] = OUTPUTS | {"mean": {"mean": {}, "tolerance": 1e-15}}
    with pytest.warns(UserWarning, match="has not reached its tolerance"):
        assert vp.family(content, tmp_path, resume=True).result["stop_reason"] == "max_seconds"


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_sweep_prints_nothing_at_exit(tmp_path):
    vp.family(line({"k": [1, 2]}, source="k"), tmp_path / "family")
    (tmp_path / "members.csv").write_text("k\n1.5\n")
    arguments = ["sweep", tmp_path / "family", tmp_path / "members.csv"]
    done = subprocess.run(
        [sys.executable, "-m", "vpinn_lightning", *arguments], capture_output=True, check=True
    )
    assert not done.stderr
