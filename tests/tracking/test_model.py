from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vpinn_lightning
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
