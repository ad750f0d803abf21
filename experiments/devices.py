"""What a second CPU process gains on 10,082 triangles, and what a Gauss-Newton step sends.

The traffic is what the loopback interface counts during the steps, so keep the machine idle.
"""

from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

import psutil

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from vpinn_lightning.optim import gauss_newton

MODELS = {"default": {}, "the deep network alone": {"model.waves": 0}}
LAYOUTS = [(1, 1), (1, 2), (2, 1)]
"""These are the numbers of processes, and of threads in each."""


def sent_bytes() -> int:
    interfaces = psutil.net_io_counters(pernic=True)
    return sum(own.bytes_sent for name, own in interfaces.items() if name.startswith("lo"))


def measure(model: str, devices: int, threads: int) -> list[object]:
    seconds, traffic, take_step = [], [], gauss_newton.take_step

    def timed(*arguments: Any, **options: Any) -> Any:
        before, started = sent_bytes(), perf_counter()
        step = take_step(*arguments, **options)
        seconds.append(perf_counter() - started)
        traffic.append(sent_bytes() - before)
        return step

    training = {"devices": devices, "threads": threads, "max_epochs": 2}
    settings = {f"training.{key}": value for key, value in training.items()}
    config = vp.load_config("tanh", {"problem.mesh.cells": 71, **MODELS[model], **settings})
    with patch.object(gauss_newton, "take_step", timed):
        result = vp.solve(config, OUT / "devices", overwrite=True).result
    figures = [median(seconds), median(traffic) / 1e6, result["train_seconds"]]
    return [model, devices, threads, *figures, f"{result['error']['h1']:.6e}"]


if __name__ == "__main__":
    columns = ["model", "processes", "threads each", "a step (s)", "its traffic (MB)"]
    rows = (measure(model, *layout) for model in MODELS for layout in LAYOUTS)
    print_table([*columns, "training (s)", "true H1 error"], rows)
