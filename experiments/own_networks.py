"""Solve two hard problems with the example networks, and time a step beside our perceptron's.

python -m experiments.own_networks
"""

from time import perf_counter
from typing import Any

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.hard.cases import load
from experiments.networks import FourierResNet, Siren
from vpinn_lightning.optim.gauss_newton import GaussNewton
from vpinn_lightning.training.trainer import computing

NETWORKS = {"our perceptron": None, "Siren": Siren, "FourierResNet": FourierResNet}
TIMED_STEPS = 10


def row(name: str, label: str, network: Any) -> list[object]:
    """Solve a problem to 1e-3, and then time some further steps on its last level."""
    config = load(name, {"training.tolerance": 1e-3, "model.waves": 0})
    started = perf_counter()
    solution = vp.solve(config, OUT / "own_networks", overwrite=True, network=network)
    seconds, result = perf_counter() - started, solution.result
    module = vp.VPINN.load_from_checkpoint(solution.folder / "checkpoint.ckpt", network=network)
    with computing(config.training):
        optimizer = GaussNewton([module.residual], steps=TIMED_STEPS)
        optimizer.step()
        started = perf_counter()
        optimizer.step()
    step, work = (perf_counter() - started) / TIMED_STEPS, result["work"]
    figures = [work["network_weights"], seconds, result["bound"]["relative"], work["by"], step]
    return [f"`{name}`", label, *figures]


if __name__ == "__main__":
    columns = ["problem", "network", "weights", "seconds", "bound", "solved by", "a step (s)"]
    rows = (row(name, *pair) for name in ("front", "hot_spot") for pair in NETWORKS.items())
    print_table(columns, rows)
