"""This module runs the MLflow UI as a child process, on the loopback address."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from tempfile import TemporaryFile

import psutil

from vpinn_lightning.errors import InputError, VpinnError
from vpinn_lightning.tracking.owner import close_abandoned
from vpinn_lightning.tracking.store import Store, experiments, search_runs

HOST = "127.0.0.1"

_SETTINGS = {
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",  # Otherwise it may fetch a list of language models.
}
_GRACE_SECONDS = 5
"""The server gets this long to shut down cleanly before it is killed."""

_POLL_SECONDS = 0.2
"""Health checks are this far apart, so that waiting takes little from the starting server."""

_HEALTH_TIMEOUT_SECONDS = 2
"""A health check gives up after this long, so that the wait can notice a server that has died."""


def check_port(port: int) -> None:
    """Raise InputError unless `port` is a valid port on which the server can listen."""
    if not 1 <= port <= 65535:
        raise InputError(f"--port must be from 1 to 65535, not {port}.")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0).lower()
        raise InputError(f"Cannot use port {port}: {reason}. Choose another with --port.") from None


@contextmanager
def serving(store: Store, port: int) -> Iterator[subprocess.Popen[bytes]]:
    """Start the UI for `store` on `port`, and yield its process once it answers.

    The server and its children are gone when the block ends. A server that exits before it answers
    raises VpinnError.
    """
    with _explaining_failure(store):  # This comes first, or the server would migrate in place.
        close_abandoned(store.connect())
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--workers", "1"]
    command += ["--host", HOST, "--port", str(port), "--no-serve-artifacts"]
    if store.artifacts:
        command += ["--default-artifact-root", store.artifacts.as_uri()]
    # On the command line, any user of the machine could read a password in the URI.
    environment = {**_SETTINGS, **os.environ, "MLFLOW_BACKEND_STORE_URI": store.uri}
    with TemporaryFile() as log:
        server = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        processes: set[psutil.Process] = set()
        try:
            while not _is_healthy(port):
                processes |= _process_tree(server)
                if server.poll() is not None:
                    log.seek(0)
                    last_line = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                    reason = store.explain(RuntimeError(last_line or "it gave no reason"))
                    raise VpinnError(f"The MLflow UI did not start: {reason}.")
                time.sleep(_POLL_SECONDS)
            processes |= _process_tree(server)
            yield server
        finally:
            _stop(processes | _process_tree(server))
            server.wait()


def runs_page(store: Store, port: int) -> str:
    """Return the URL of the table of runs for the experiment that has the newest run.

    With no runs, it is that of the list of experiments. MLflow's front page is about GenAI.
    """
    with _explaining_failure(store):
        client = store.connect()
        newest = search_runs(client, experiments(client), most=1)
    page = f"/experiments/{newest[0].info.experiment_id}/runs" if newest else "/experiments"
    return f"http://{HOST}:{port}/#{page}?workflowType=machine_learning"


@contextmanager
def _explaining_failure(store: Store) -> Iterator[None]:
    """Turn any exception in the block into a VpinnError that says why `store` cannot be opened."""
    try:
        yield
    except Exception as error:
        raise VpinnError(f"Cannot open {store.where}: {store.explain(error)}.") from None


def _is_healthy(port: int) -> bool:
    """Return whether the server on `port` answers its health check."""
    try:
        with closing(HTTPConnection(HOST, port, timeout=_HEALTH_TIMEOUT_SECONDS)) as connection:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False


def _process_tree(server: subprocess.Popen[bytes]) -> set[psutil.Process]:
    """Return the server's process and all its descendants, or an empty set if it has exited.

    Call this early as well as late, because a child cannot be traced once its parent is dead.
    """
    if server.poll() is None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(server.pid)
            return {process, *process.children(recursive=True)}
    return set()


def _stop(processes: set[psutil.Process]) -> None:
    """Ask `processes` to terminate, and kill those that are left after the grace period."""
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.terminate()
        psutil.wait_procs(list(processes), timeout=_GRACE_SECONDS)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
