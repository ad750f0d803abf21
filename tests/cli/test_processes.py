"""What only real processes can show: imports, signals and rivals."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import vpinn_lightning as vp
from tests.runs.tiny import CONTENT, POINTS, all_runs, history
from vpinn_lightning.tracking.store import Store

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and fork")

# The command, held at an event until a signal comes: an import, or the creation of a file.
HELD = """
import sys, time
from vpinn_lightning.cli import main

left = int(sys.argv[2])

def hold(event, arguments):
    global left
    if event in ("import", "os.rename") and sys.argv[1] in str(arguments[0]):
        left -= 1
        if left == 0:
            print("held", flush=True)
            time.sleep(600)

sys.addaudithook(hold)
sys.exit(main(sys.argv[3:]))
"""

# Forking after the imports starts the four at the same moment.
FOUR = """
import multiprocessing, sys, mlflow, vpinn_lightning.runs.solve
from vpinn_lightning.cli import main

def solve(seed):
    sys.exit(main(["solve", "tiny.yaml", "--training.seed", str(seed)]))

rivals = [multiprocessing.get_context("fork").Process(target=solve, args=[n]) for n in range(4)]
for rival in rivals:
    rival.start()
for rival in rivals:
    rival.join()
sys.exit(any(rival.exitcode for rival in rivals))
"""


@pytest.fixture(autouse=True)
def config(isolated):
    Path("tiny.yaml").write_text(yaml.safe_dump(CONTENT))


@pytest.mark.parametrize("words", [["--help"], ["search", "--help"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "vpinn_lightning", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "usage: vpinn" in done.stdout and "vpinn_lightning.cli" in imported
    assert not imported & {"torch", "numpy", "mlflow", "lightning"}


@posix
@pytest.mark.usefixtures("no_plots")
@pytest.mark.long
def test_one_solve_through_every_signal(store):
    stops = [
        (signal.SIGINT, "torch.nn", 1),
        (signal.SIGTERM, "torch.nn", 1),
        (signal.SIGKILL, ".checkpoint.", 2),
        (signal.SIGTERM, ".checkpoint.", 1),
        (signal.SIGINT, ".solution.", 2),
    ]
    for number, event, count in stops:
        command = [sys.executable, "-c", HELD, event, str(count), "solve", "tiny.yaml", "--resume"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert b"held\n" in process.stdout  # the summary may come first
            process.send_signal(number)
            _, errors = process.communicate()
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
        assert b"Traceback" not in errors
        assert not Path("out/tiny/result.json").exists()
    assert b"--resume" in errors
    client = store.connect()
    (run,) = all_runs(client)
    assert run.info.status == "KILLED"

    resumed, whole = vp.solve("tiny.yaml", resume=True), vp.solve("tiny.yaml")
    assert resumed(POINTS).tolist() == whole(POINTS).tolist()
    assert resumed.result["run_id"] == run.info.run_id
    losses = [history(client, solution.result["run_id"], "loss") for solution in (resumed, whole)]
    assert losses[0] == losses[1]
    assert not list(Path("out/tiny").glob("*partial*"))


@posix
@pytest.mark.long
def test_four_solves_together_on_a_new_store():
    done = subprocess.run([sys.executable, "-c", FOUR], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    results = [json.loads(path.read_text()) for path in Path("out").glob("*/result.json")]
    assert sorted(result["seed"] for result in results) == [0, 1, 2, 3]
    runs = {run.info.run_id: run.info.status for run in all_runs(Store.locate().connect())}
    assert runs == {result["run_id"]: "FINISHED" for result in results}
