"""Refusing a job that would not fit in memory, before it starts."""

from pathlib import Path

import psutil

from vpinn_lightning.config import Config
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.auto_discretization import count_parameters, most_waves
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.policies import OPTIMIZER, RESOURCES


def check_memory(config: Config, discretization: Discretization) -> None:
    """Refuse to train a config on a discretisation if that needs more memory than is free."""
    mesh, unknowns = discretization.mesh, len(discretization.problem.components)
    rows = unknowns * discretization.space.size * max(len(discretization.times), 1)
    needed = 8 * _count_floats(config, discretization) + RESOURCES.cell_bytes[mesh.dim] * len(mesh)
    needed *= config.training.devices or 1  # each holds arrays of the whole size
    if needed > (available := available_memory()):
        raise InputError(
            f"The job would not fit in memory: {len(mesh):,} cells, {rows:,} test functions and "
            f"{count_parameters(config, mesh.dim):,} weights need about {needed / 1e9:.1f} GB, and "
            f"{available / 1e9:.1f} GB are free. Use a smaller network or a coarser mesh."
        )


def _count_floats(config: Config, discretization: Discretization) -> int:
    """Return about how many numbers the large arrays of training hold, copies included."""
    mesh, space, model = discretization.mesh, discretization.space, config.model
    unknowns = len(discretization.problem.components)
    instants = max(len(discretization.times), 1)
    channels = 1 + discretization.problem.coordinate_count
    parameters, rows = count_parameters(config, mesh.dim), instants * unknowns * space.size
    jets = (
        instants
        * len(mesh)
        * len(gauss_rule(mesh.dim, discretization.precision).weights)
        * channels
    )
    probe_weights = 4 * jets * len(space.nodes) * unknowns**2
    features = most_waves(config, discretization) + (model.local_neurons or 0)
    columns = 4 * rows * min(features, rows)
    if config.training.optimizer == "gauss-newton":
        jacobian, gram_and_factors = rows * parameters, 3 * min(rows, parameters) ** 2
        return probe_weights + columns + jacobian + gram_and_factors
    graph, history = 6 * jets * model.width * model.depth, 2 * OPTIMIZER.lbfgs_history * parameters
    return probe_weights + columns + graph + history


def available_memory() -> int:
    """Return the bytes that are free, within the limit of a container if there is one."""
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return psutil.virtual_memory().available
    return min(psutil.virtual_memory().available, limit)
