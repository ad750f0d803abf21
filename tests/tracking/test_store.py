import os
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from vpinn_lightning.errors import VpinnWarning
from vpinn_lightning.tracking.database import open_existing, sqlite_uri
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.tracking.store import Store, search_runs

# Forking after the imports makes the four start at the same instant, and costs one import.
TOGETHER = """
import multiprocessing, sys
from vpinn_lightning.tracking.run import TrackedRun
assert "mlflow" not in sys.modules
import mlflow.store.tracking.sqlalchemy_store
assert mlflow.telemetry.get_telemetry_client() is None
assert "torch" not in sys.modules

def work(name):
    with TrackedRun.start(experiment="shared", name=name) as run:
        run.log_metrics({"loss": 1.0}, 0)

fork = multiprocessing.get_context("fork")
for name in "abcd":
    fork.Process(target=work, args=(name,)).start()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.long
def test_four_processes_share_a_new_store_in_silence(folder):
    (folder / "mlruns").mkdir()
    (folder / "mlruns" / ".mlflow.1.partial.db").write_text("left by a kill")
    environment = {key: value for key, value in os.environ.items() if "MLFLOW" not in key}
    done = subprocess.run([sys.executable, "-c", TOGETHER], env=environment, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    client = Store.locate().connect()
    experiment = client.get_experiment_by_name("shared")
    runs = client.search_runs([experiment.experiment_id])
    assert sorted((run.info.run_name, run.info.status) for run in runs) == [
        (name, "FINISHED") for name in "abcd"
    ]
    assert experiment.tags["mlflow.experimentKind"] == "custom_model_development"
    assert not list(folder.glob("mlruns/*partial*"))
    assert list(folder.parent.rglob("*.db")) == [folder / "mlruns" / "mlflow.db"]


def test_a_run_leaves_the_environment_alone(client):
    before = dict(os.environ)
    TrackedRun.start(experiment="e", name="n").finish()
    assert dict(os.environ) == before


def test_a_sqlite_uri_has_its_artifacts_beside_it(folder, empty_store, monkeypatch):
    (folder / "other").mkdir()
    shutil.copy(empty_store.location, folder / "other" / "my.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///other/my.db")
    Path("note.txt").write_text("hello")
    with TrackedRun.start(experiment="Default", name="n") as run:
        run.log_file(Path("note.txt"))
    assert (folder / "other/artifacts" / run.id / "artifacts/note.txt").read_text() == "hello"
    assert not (folder / "mlruns").exists()


def test_a_moved_store_keeps_old_and_new_artifacts(client, folder, tmp_path, monkeypatch):
    note = tmp_path / "note.txt"
    note.write_text("hello")
    with TrackedRun.start(experiment="e", name="old") as old:
        old.log_file(note)
    monkeypatch.chdir(tmp_path)
    (folder / "mlruns").rename(tmp_path / "mlruns")
    with TrackedRun.start(experiment="e", name="new") as new:
        new.log_file(note)
    moved = Store.locate().connect()
    for run in (old, new):
        place = tmp_path / "mlruns" / "artifacts" / run.id / "artifacts"
        assert moved.get_run(run.id).info.artifact_uri == place.as_uri()
        assert (place / "note.txt").exists()
    assert not (folder / "mlruns").exists()


def test_a_deleted_experiment_stays_deleted(client):
    client.delete_experiment(client.create_experiment("plate"))
    with TrackedRun.start(experiment="plate", name="n") as run:
        experiment = client.get_experiment(client.get_run(run.id).info.experiment_id)
    assert experiment.name == "plate (2)"


def test_a_damaged_store_is_reported_and_left_as_it_is(folder):
    database = folder / "mlruns" / "mlflow.db"
    database.parent.mkdir()
    database.write_text("not a database" * 20)
    with pytest.warns(VpinnWarning, match="not a database"):
        run = TrackedRun.start(experiment="e", name="n")
    assert run.id is None
    assert database.read_text() == "not a database" * 20


def test_a_moved_store_keeps_its_registered_models(client, folder, tmp_path, monkeypatch):
    Path("solution.npz").touch()
    with TrackedRun.start(experiment="e", name="old") as run:
        run.log_model(Path())
    (logged,) = client.get_run(run.id).outputs.model_outputs
    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    client.create_registered_model("m")
    own = client.get_run(run.id).info.artifact_uri
    for source in (f"models:/{logged.model_id}", f"runs:/{run.id}/model", f"{own}/model"):
        client.create_model_version("m", source)
    client.create_model_version("m", elsewhere := f"s3://b/artifacts/{'a' * 32}/artifacts")
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    monkeypatch.chdir(tmp_path)
    (folder / "mlruns").rename(tmp_path / "mlruns")
    moved = Store.locate().connect()
    places = [moved.get_model_version_download_uri("m", str(number)) for number in (1, 3)]
    for place in (*places, moved.get_logged_model(logged.model_id).artifact_location):
        assert Path(place.removeprefix("file://"), "MLmodel").exists()
    assert moved.get_model_version_download_uri("m", "4") == elsewhere


def test_a_path_is_quoted_only_if_it_has_to_be():
    """MLflow 3.10 makes a folder of the quoted text."""
    assert sqlite_uri(Path("/é a/mlflow.db")) == "sqlite:////é a/mlflow.db"


def test_sqlite_is_given_a_network_folder_in_the_form_that_it_takes(tmp_path):
    sqlite3.connect(tmp_path / "a.db").close()
    on_server = PureWindowsPath(f"/{tmp_path}/a.db")  # Here its first folder stands for a host.
    assert not on_server.as_uri().startswith("file:///")
    with open_existing(on_server) as connection:
        assert connection.execute("SELECT 1").fetchall() == [(1,)]


def test_databricks_gets_a_path_as_a_name_and_a_hundred_experiments_at_a_time():
    class Page(list):
        token = None

    def search(ids, query, **_):
        assert len(ids) <= 100
        return Page(SimpleNamespace(info=SimpleNamespace(start_time=each)) for each in ids)

    client = SimpleNamespace(
        get_experiment_by_name=lambda name: None,
        create_experiment=lambda name, *_: name,
        search_runs=search,
    )
    assert Store("databricks://profile").experiment_id(client, "vpinn") == "/Shared/vpinn"
    assert Store("databricks").experiment_id(client, "/Users/a/b") == "/Users/a/b"
    runs = search_runs(client, [SimpleNamespace(experiment_id=each) for each in range(250)])
    assert [run.info.start_time for run in runs] == list(range(250))[::-1]
