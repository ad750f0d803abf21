"""Refusing a job that would not fit in memory, before it starts."""

from pathlib import Path

import psutil

from vpinn_lightning.config import Config
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.discretization import Discretization, count_parameters, count_waves
from vpinn_lightning.fem.quadrature import gauss_rule

CELL_BYTES = {1: 4_000, 2: 24_000, 3: 70_000}
"""What the estimator and the certificate take for each cell of a large mesh, as measured."""


def check_memory(config: Config, it: Discretization) -> None:
    mesh, model = it.mesh, config.model
    parameters, rows = count_parameters(config, mesh.dim), it.space.size
    points = len(mesh) * len(gauss_rule(mesh.dim, it.precision).weights)
    numbers = 4 * points * (mesh.dim + 1) * len(it.space.nodes)
    if config.training.optimizer == "gauss-newton":
        numbers += rows * parameters + 3 * min(rows, parameters) ** 2
    else:
        numbers += 6 * points * (mesh.dim + 1) * model.width * model.depth + 200 * parameters
    numbers += 4 * rows * min(count_waves(config, mesh.dim, rows), rows)
    needed, available = 8 * numbers + CELL_BYTES[mesh.dim] * len(mesh), available_memory()
    if needed > available:
        raise InputError(
            f"The job would not fit in memory: {len(mesh):,} cells, {rows:,} test functions and "
            f"{parameters:,} weights need about {needed / 1e9:.1f} GB, and "
            f"{available / 1e9:.1f} GB are free. Use a smaller network or a coarser mesh."
        )


def available_memory() -> int:
    """What is free, within the limit of a container if there is one."""
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return psutil.virtual_memory().available
    return min(psutil.virtual_memory().available, limit)
