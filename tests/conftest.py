import shutil
from pathlib import Path

import pytest
import torch

from vpinn_lightning.tracking.store import Store

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test works in its own folder, and never on the store of whoever runs it."""
    monkeypatch.chdir(tmp_path)
    for setting in ("TRACKING_URI", "EXPERIMENT_NAME", "EXPERIMENT_ID", "RUN_ID"):
        monkeypatch.delenv(f"MLFLOW_{setting}", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Made once, since that takes seconds, in a folder whose name is hard on URIs."""
    store = Store(tmp_path_factory.mktemp("first") / "a b%20?#é" / "mlflow.db")
    store.connect()
    return store


@pytest.fixture
def store(isolated, tmp_path, empty_store):
    """An empty store in the working directory. `store.connect()` is its MLflow client."""
    shutil.copytree(empty_store.location.parent, tmp_path / "mlruns")
    return Store.locate()


@pytest.fixture
def tune(monkeypatch):
    """Changes fields of a frozen policy for one test, as in tune(RESOURCES, most_iterations=1)."""

    def change(policy, **fields):
        for name, value in fields.items():
            assert name in vars(policy)
            monkeypatch.setitem(vars(policy), name, value)

    return change


@pytest.fixture
def no_plots(monkeypatch):
    """Plots are left as empty files, since drawing takes longer than a small training."""
    from matplotlib.pyplot import Figure  # pyplot cannot be imported once savefig is replaced

    def save(figure, target, _draw=Figure.savefig, **options):
        """An animation draws its frames into buffers, and needs them."""
        return target.touch() if isinstance(target, Path) else _draw(figure, target, **options)

    monkeypatch.setattr(Figure, "savefig", save)
