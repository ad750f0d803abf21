"""Which process a run belongs to, so that a run can be closed after `kill -9`."""

import hashlib
import os
import socket
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from vpinn_lightning.tracking.deadline import in_time
from vpinn_lightning.tracking.store import experiments, search_runs

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_CLOCK_SLACK = 2.0
"""Seconds. A start time is worked out from the boot time, which moves as the clock is set."""


def owner_tags() -> dict[str, str]:
    return {
        "vpinn.host": socket.gethostname(),
        "vpinn.machine": _machine(),
        "vpinn.pid": str(os.getpid()),
        "vpinn.process_start": repr(psutil.Process().create_time()),
    }


def close_abandoned(client: "MlflowClient") -> None:
    """Mark as KILLED this machine's running runs whose process is gone, where the store lets us."""
    query = f"attributes.status = 'RUNNING' AND tags.`vpinn.machine` = '{_machine()}'"
    with suppress(Exception):
        for run in search_runs(client, experiments(client), query):
            if is_dead(run.data.tags):
                in_time(partial(_close, client, run))


def _close(client: "MlflowClient", run: "Run") -> None:
    """It ends at its last epoch, and not when it was found."""
    history = client.get_metric_history(run.info.run_id, "loss")
    last_seen = max((metric.timestamp for metric in history), default=run.info.start_time)
    now = client.get_run(run.info.run_id)  # It may have finished or been resumed since the search.
    if now.info.status == "RUNNING" and is_dead(now.data.tags):
        client.set_terminated(run.info.run_id, "KILLED", last_seen)


def _machine() -> str:
    """Names a set of process ids. Containers can share a host name, yet not see each other."""
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(ascii((socket.gethostname(), namespace)).encode()).hexdigest()[:16]


def is_dead(tags: Mapping[str, str], *, if_elsewhere: bool = False) -> bool:
    """Of a process on another machine nothing is known, so the answer is `if_elsewhere`."""
    if tags.get("vpinn.machine") != _machine():
        return if_elsewhere
    try:
        process = psutil.Process(int(tags["vpinn.pid"]))
        is_another = abs(process.create_time() - float(tags["vpinn.process_start"])) > _CLOCK_SLACK
        return is_another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (psutil.AccessDenied, KeyError, ValueError):
        return False
