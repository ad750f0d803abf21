import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightning.fabric.plugins.environments.lightning import find_free_network_port

import vpinn_lightning
from tests.systems.cases import small
from vpinn_lightning.errors import InputError
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.tracking.store import Store


def load_plane(folder):
    with np.load(folder / "solution.npz") as arrays:
        slope = arrays["slope"]
    return lambda points: points @ slope


@pytest.mark.filterwarnings("ignore:.*Any type hint is inferred as AnyType")
def test_the_model_loads_and_predicts(client, monkeypatch):
    import mlflow.pyfunc

    np.savez("solution.npz", slope=[1.0, 10.0])
    with TrackedRun.start(experiment="e", name="n") as run:
        run.log_model(Path())
    Path("solution.npz").unlink()
    monkeypatch.setitem(vars(vpinn_lightning), "load", load_plane)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", Store.locate().uri)
    model = mlflow.pyfunc.load_model(f"runs:/{run.id}/model")

    points = np.array([[1, 2], [3, 4], [5, 6]])
    named = pd.DataFrame({"Y": points[:, 1], "label": list("abc"), "x": points[:, 0]})
    for given in (points, pd.DataFrame(points), named):
        assert model.predict(given).tolist() == [21.0, 43.0, 65.0]
    with pytest.raises(InputError, match="not x, z"):
        model.predict(pd.DataFrame(points, columns=["x", "z"]))


LINE = {"shape": "interval", "cells": 4}
SERVED = {
    "steady": ({"mesh": {"shape": "square", "cells": 2}, "exact": "x + 2*y"}, "xy"),
    "system": ({"mesh": LINE, "equations": {"a": {"exact": "x"}, "b": {"exact": "x^2"}}}, "x"),
    "over time": ({"mesh": LINE, "time": 1, "exact": "x + 2*t"}, "xt"),
}


def solved(kind):
    """Return a solution, the URI of its model, and some points with their columns by name."""
    problem, axes = SERVED[kind]
    solution = vpinn_lightning.solve(small(problem))
    points = np.array([[0.25, 1.0], [0.5, 0.0], [1.0, 0.5]])[:, : len(axes)]
    columns = dict(reversed(list(zip(axes, points.T.tolist(), strict=True))))
    return solution, f"runs:/{solution.result['run_id']}/model", points, columns


def payloads(points, columns):
    frame = pd.DataFrame(columns)
    return [
        {"inputs": points.tolist()},
        {"inputs": columns},
        {"instances": frame.to_dict("records")},
        {"dataframe_records": frame.to_dict("records")},
        {"dataframe_split": frame.to_dict("split")},
        {"dataframe_split": {"data": points.tolist()}},
    ]


@pytest.mark.long
@pytest.mark.filterwarnings(
    "ignore:.*Any type hint is inferred as AnyType", "ignore:The answer may be poor"
)
@pytest.mark.parametrize("kind", SERVED)
def test_the_signature_lets_every_form_of_input_through(store, no_plots, monkeypatch, kind):
    import mlflow.pyfunc
    from mlflow.pyfunc.scoring_server import invocations

    solution, uri, points, columns = solved(kind)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
    model, expected = mlflow.pyfunc.load_model(uri), solution(points)
    inputs = model.metadata.get_input_schema()
    assert set(solution.axes) <= set(inputs.input_names())
    assert model.metadata.get_output_schema().inputs[0].shape == (-1, *expected.shape[1:])
    shouted = pd.DataFrame(columns).rename(columns={"x": "X"}).assign(label="a")
    for given in (points, pd.DataFrame(points), shouted, columns):
        assert np.array_equal(model.predict(given), expected)
    assert np.array_equal(model.predict(0 * points.astype(int)), solution(0 * points))
    for payload in payloads(points, columns):
        answer = invocations(json.dumps(payload), "application/json", model, inputs)
        assert json.loads(answer.response)["predictions"] == expected.tolist()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The answer may be poor")
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.exhaustive] * (kind != "over time")) for kind in SERVED],
)
def test_mlflow_serves_the_model_on_loopback(store, no_plots, kind):
    solution, uri, points, columns = solved(kind)
    port = find_free_network_port()
    command = f"-m mlflow models serve -m {uri} --env-manager local -h 127.0.0.1 -p {port}"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"MLFLOW_TRACKING_URI": store.uri, "PATH": path}
    with subprocess.Popen(
        [sys.executable, *command.split()], env=variables, start_new_session=True
    ) as server:
        try:
            for payload in payloads(points, columns):
                assert asked(server, port, payload) == solution(points).tolist()
        finally:
            os.killpg(server.pid, signal.SIGKILL)


def asked(server, port, payload):
    """Return a server's predictions, once it has started."""
    while server.poll() is None:
        with suppress(ConnectionError), closing(HTTPConnection("127.0.0.1", port)) as connection:
            headers = {"Content-Type": "application/json"}
            connection.request("POST", "/invocations", json.dumps(payload), headers)
            return json.load(connection.getresponse())["predictions"]
        time.sleep(0.2)
    return None
