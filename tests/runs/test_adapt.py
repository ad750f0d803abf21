import json

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import config, full_operator

MATERIAL_CORNER = {
    "mesh": {"shape": "square", "cells": 4},
    "regions": [{"where": "x > 0.5 and y > 0.5", "diffusion": 20}],
    "boundary": [{"group": "left", "dirichlet": 0}, {"group": "right", "dirichlet": 1}],
}


def levels(solution):
    return json.loads((solution.folder / "adapt.json").read_text())["levels"]


@pytest.mark.long
def test_a_layer_is_refined_where_it_is_and_each_level_is_a_child_run(store):
    problem = {"mesh": {"shape": "interval", "cells": 4}, "advection": 100, "source": 100}
    solution = vp.adapt(config(problem, 8, 2, 3, training__tolerance=1e-3))
    assert solution.result["stop_reason"] == "tolerance"
    assert solution.mesh.centroids[solution.mesh.volumes.argmin(), 0] > 0.9
    x = np.linspace(0, 1, 500)
    np.testing.assert_allclose(
        vp.load(solution.folder)(x[:, None]), x - np.exp(100 * (x - 1)), atol=1e-3
    )
    client, run_id = store.connect(), solution.result["run_id"]
    experiment = client.get_run(run_id).info.experiment_id
    children = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{run_id}'")
    assert len(children) == len(levels(solution)) > 1
    assert {"adapt.png", "meshes.png"} <= {
        artifact.path for artifact in client.list_artifacts(run_id)
    }


@pytest.mark.long
def test_a_network_that_is_the_limit_grows(store):
    solution = vp.adapt(config(full_operator(2, 4), 2, 1, 4, training__tolerance=3e-3))
    found = levels(solution)
    assert "grow" in [level["action"] for level in found]
    assert found[-1]["width"] > 2
    assert solution.result["error"]["energy"] <= solution.result["bound"]["upper"]
    assert solution.result["bound"]["relative"] <= 3e-3


@pytest.mark.long
def test_the_correction_reaches_what_the_network_cannot(store):
    solution = vp.adapt(config(MATERIAL_CORNER, model__correction=True, training__tolerance=3e-4))
    result = solution.result
    assert result["bound"]["relative"] <= 3e-4 < result["network_bound"]["lower"]
    assert result["fluxes"]["left"] == pytest.approx(-result["fluxes"]["right"], rel=1e-4)
    again = vp.certify({"problem": MATERIAL_CORNER}, vp.load(solution.folder))
    assert again.upper == pytest.approx(result["bound"]["upper"], rel=0.1)


@pytest.mark.long
def test_a_budget_ends_the_run_with_advice(store):
    source = config(
        MATERIAL_CORNER, training__tolerance=1e-9, adapt__max_levels=2, model__correction=False
    )
    with pytest.warns(vp.VpinnWarning, match=r"adapt\.max_levels"):
        solution = vp.adapt(source)
    assert (solution.result["tolerance_met"], len(levels(solution))) == (False, 2)
