"""A search by two worker processes, on a real PostgreSQL and a real MLflow server."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import yaml

import vpinn_lightning as vp
from tests.runs.tiny import CONTENT, all_runs
from vpinn_lightning.tracking.store import Store

PASSWORD = "hunter2xyz"
TRIALS = 4


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(find, process):
    while not (found := find()):
        assert process.poll() is None, "it ended too early"
        time.sleep(0.05)
    return found


def kill_with_children(process):
    with suppress(psutil.NoSuchProcess):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.kill()
    process.kill()
    process.wait()


@pytest.fixture
def postgres():
    """The URL of a new cluster on loopback, which asks for a password."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")]
    if found[0] is None:
        required = os.environ.get("VPINN_REQUIRE_POSTGRES") == "1"
        (pytest.fail if required else pytest.skip)("PostgreSQL's initdb is not installed")
    user = "nobody" if getpass.getuser() == "root" else None  # PostgreSQL refuses root
    with tempfile.TemporaryDirectory() as home:

        def call(program, *arguments):
            command = [Path(found[0]).with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=home, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(home, "password").write_text(PASSWORD)
        if user:
            for path in (home, Path(home, "password")):
                shutil.chown(path, user)
        call("initdb", "-U", "ann", "-A", "scram-sha-256", "--pwfile=password", "-NE", "UTF8")
        port = free_port()
        options = f"-h 127.0.0.1 -p {port} -k '' -F"
        call("pg_ctl", "-w", "-l", "log", "-o", options, "start")
        try:
            yield f"postgresql://ann:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-w", "-m", "immediate", "stop")


@pytest.fixture
def mlflow_server(store, monkeypatch):
    """A client of a server that also keeps the artifacts."""
    port = free_port()
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--port", str(port)]
    command += ["--host", "127.0.0.1", "--backend-store-uri", store.uri]
    quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": ""}
    with Path("server.log").open("w") as log:
        server = subprocess.Popen(command, env=os.environ | quiet, stdout=log, stderr=log)
    try:
        wait_for(lambda: "startup complete" in Path("server.log").read_text(), server)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
        yield Store.locate().connect()
    finally:
        kill_with_children(server)


def kill_a_training_worker(client):
    """Gives its run. A worker is frozen first, so that its trial cannot end before it is killed."""
    for run in all_runs(client):
        if run.data.tags["vpinn.command"] == "trial" and run.info.status == "RUNNING":
            worker = psutil.Process(int(run.data.tags["vpinn.pid"]))
            worker.suspend()
            folder = Path("first/trials", run.info.run_name.split()[1].rstrip(":"))
            if (folder / "checkpoint.ckpt").exists() and not (folder / "result.json").exists():
                worker.kill()
                return run.info.run_id
            worker.resume()
    return None


@pytest.mark.usefixtures("no_plots")
@pytest.mark.long
def test_a_study_survives_a_killed_worker_and_keeps_its_password(postgres, mlflow_server):
    client = mlflow_server
    Path("rod.yaml").write_text(yaml.safe_dump(CONTENT))
    command = [sys.executable, "-m", "vpinn_lightning", "search", "rod.yaml", "--out", "first"]
    command += ["--trials", str(TRIALS), "--workers", "2", "--storage", postgres]
    with Path("output.txt").open("w") as output:
        search = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        killed = wait_for(lambda: kill_a_training_worker(client), search)
        assert search.wait() == 0, Path("output.txt").read_text()
    finally:
        kill_with_children(search)
    assert "1 of 2 workers died" in Path("output.txt").read_text()
    first = json.loads(Path("first/search.json").read_text())
    assert [trial["state"] for trial in first["trials"]] == ["COMPLETE"] * TRIALS
    assert len(first["cleared"]) == 1
    lost = vp.load_config(f"first/trials/{first['cleared'][0]}/config.yaml").model
    assert {"width": lost.width, "depth": lost.depth} in [
        record["params"] for record in first["trials"]
    ]

    # Another machine, which shares no folder with the first.
    study = vp.search("rod.yaml", TRIALS + 1, "second", storage=postgres)
    assert (study["run_id"], study["trials"][:-1]) == (first["run_id"], first["trials"])
    for trial in study["trials"]:
        assert vp.load(Path("second", trial["path"])).result["run_id"] == trial["run_id"]
    runs = all_runs(client)
    finished = [study["run_id"], *(trial["run_id"] for trial in study["trials"])]
    expected = dict.fromkeys(finished, "FINISHED") | {killed: "KILLED"}
    assert {run.info.run_id: run.info.status for run in runs} == expected
    assert {run.data.tags.get("mlflow.parentRunId") for run in runs} == {None, study["run_id"]}

    other = vp.load_config("rod.yaml", {"problem.exact": "x^3"})
    with pytest.raises(vp.InputError, match="different `problem`") as refusal:
        vp.search(other, 9, "third", storage=postgres)
    with pytest.raises(vp.InputError, match="authentication failed") as denial:
        vp.search(other, 9, "third", storage=postgres.replace("ann:", "bob:"))
    assert PASSWORD not in f"{refusal.value} {denial.value} {[run.data for run in runs]}"
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert [path for path in files if PASSWORD.encode() in path.read_bytes()] == []
