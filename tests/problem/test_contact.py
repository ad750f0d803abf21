"""Contacts: where they lie, what they refuse, and their bounds and outputs against closed forms."""

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.support import config, problem_of, trained
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.mesh.shapes import box


def slabs(dim, *entries, **keys):
    """Two slabs with a unit flux through both. Behind a conductance of 4, u(1) is 1."""
    mesh = box([[0, 1]] * dim, 2)
    groups = {"near": mesh.centroids[:, 0] < 0.5, "far": mesh.centroids[:, 0] > 0.5}
    joint = mesh.facets[(mesh.points[mesh.facets, 0] == 0.5).all(axis=1)]
    given = {"points": mesh.points, "cells": mesh.cells, "cell_groups": groups}
    given["facet_groups"] = {**mesh.facet_groups, "joint": joint}
    ends = [{"group": "left", "dirichlet": 0}, {"group": "right", "neumann": 1}]
    return {
        "mesh": given,
        "regions": [{"group": "far", "diffusion": 2}],
        "boundary": [*entries, *ends],
        **keys,
    }


@pytest.mark.parametrize(
    "selector",
    [{"group": "joint"}, {"group": ["near", "far"]}, {"group": "far"}, {"where": "x == 0.5"}, {}],
)
def test_a_contact_lies_along_a_group_or_between_bodies(selector):
    mesh = problem_of(slabs(2, {**selector, "contact": 4})).mesh
    assert mesh.joint_facets.shape == (2, 2) and mesh.components.max() == 1


@pytest.mark.parametrize("dim", [2, 3])
def test_the_faces_of_a_joint_are_refined_alike(dim):
    mesh = problem_of(slabs(dim, {"contact": 4})).mesh
    for seed in range(3):
        mesh = bisect(
            mesh, (np.random.default_rng(seed).random(len(mesh)) < 0.4) & (mesh.components == 0), 2
        ).mesh
    np.testing.assert_array_equal(*mesh.points[mesh.joints].swapaxes(0, 1))
    assert (
        mesh.true_measures(mesh.joints[:, 0]).sum() == pytest.approx(1)
        and len(mesh.joints) > 2 * dim
    )


@pytest.mark.parametrize(
    ("dim", "steps"),
    [
        (1, 0),
        (1, 3),
        *(pytest.param(*case, marks=pytest.mark.long) for case in [(2, 0), (2, 3), (3, 0)]),
        pytest.param(3, 3, marks=[pytest.mark.long, pytest.mark.exhaustive]),
    ],
)
def test_bounds_and_outputs_hold_across_a_contact(dim, steps):
    problem = slabs(dim, {"contact": 4}, exact="x", source=0)
    problem["regions"][0]["exact"] = "0.5 + x / 2"
    outputs = {
        "end": {"mean": "right"},
        "across": {"flux": "joint", "side": "near"},
        "face": {"mean": "joint", "side": "far"},
        "both faces": {"mean": "joint"},
        "point": {"point": [0.55, 0.3, 0.4][:dim]},
    }
    module = trained(config(problem, outputs=outputs), steps)
    found = Assessment(module.solution(), module.trial.discretization)
    assert (
        found.certificate.lower
        <= found.error.energy
        <= found.certificate.upper
        < 1.2 * found.error.energy + 1e-9
    )
    for interval, true in zip(found.outputs.values(), [1, 1, 0.75, 0.625, 0.775], strict=True):
        assert interval.lower <= true <= interval.upper < interval.lower + 1e-2


def test_a_function_that_does_not_jump_has_the_error_of_the_jump():
    """Its error is 1/4 beyond the joint, which has the energy 4 (1/4)^2."""
    certificate = vp.certify(
        {"problem": slabs(1, {"contact": 4})}, lambda x: torch.minimum(x, 0.25 + x / 2)
    )
    assert certificate.lower <= 0.5 <= certificate.upper < 0.5001


@pytest.mark.parametrize(
    ("entry", "meaning"),
    [({"contact": 4}, "times the jump"), ({"robin": {"coefficient": 4}}, "write `contact`")],
)
def test_what_an_inner_condition_means_is_said(entry, meaning):
    remarks = vp.certify({"problem": slabs(1, {"group": "joint", **entry})}, lambda x: x).remarks
    assert meaning in " ".join(remarks)


@pytest.mark.parametrize(
    ("entry", "keys", "outputs", "message"),
    [
        ({"contact": -1}, {}, {}, "negative"),
        ({"contact": 0}, {}, {}, "nothing joins"),
        ({"contact": "1 + u"}, {}, {}, "contact"),
        ({"group": "top", "contact": 1}, {}, {}, "no facet with cells on both sides"),
        ({"group": "jiont", "contact": 1}, {}, {}, "Did you mean 'joint'"),
        ({"where": "y > 0.3", "contact": 1}, {}, {}, "whole facets"),
        ({"contact": 1}, {"advection": [1, 0]}, {}, "advection crosses"),
        ({"contact": 1}, {}, {"a": {"flux": "joint"}}, "Add `side`"),
        ({"contact": 1}, {}, {"a": {"point": [0.5, 0.3]}}, "two values"),
        ({"contact": 1}, {}, {"a": {"flux": "left", "side": "far"}}, "has none"),
    ],
)
def test_a_bad_contact_is_refused(entry, keys, outputs, message):
    with pytest.raises(vp.InputError, match=message):
        vp.MeshDataModule({"problem": slabs(2, entry, **keys), "outputs": outputs})


def test_a_law_that_depends_on_u_gets_no_bound_across_a_contact():
    problem = slabs(1, {"group": "joint", "contact": 4}, diffusion="1 + u^2", regions=[])
    with pytest.warns(vp.VpinnWarning, match="there is a contact"):
        assert problem_of(problem).failed_assumptions
