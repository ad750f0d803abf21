"""A model's first state: its scaling, its random weights and its waves."""

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.models.components.hole_sources import HoleSources
from vpinn_lightning.models.components.waves import Waves
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.subnetworks import Subnetworks
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.models.user_networks import NetworkSource, built, seeded
from vpinn_lightning.policies import MODEL


def new_model(trial: TrialSpace, seed: int, network: NetworkSource | None = None) -> Model:
    """Return a model that is scaled to the mesh and the data, and has no waves yet.

    Unless a `network` is given, it has the config's perceptrons. Its weights come from the seed.
    """
    dim, heads = trial.discretization.problem.coordinate_count, trial.head_count
    with seeded(seed):
        made = new_network(trial.config, dim, heads, trial.layout.inputs, network)
    model = Model(made, dim, heads, len(trial.singular))
    model.seed = seed
    set_scaling(trial, model)
    generator = torch.Generator().manual_seed(seed)
    if isinstance(made, Subnetworks):
        parts = (1.0 * (made.part_of(trial.heads) == part) for part in range(len(made.inputs)))
        made.initialize([draw_anchors(trial, model, seed, part) for part in parts], generator)
    elif isinstance(made, MLP) and network is None:
        made.initialize(draw_anchors(trial, model, seed), generator)
    return model


def new_network(
    config: ModelConfig, dim: int, heads: int, inputs: Array | None, source: NetworkSource | None
) -> nn.Module:
    """Return the user's network or else the config's, one for each head if those have `inputs`."""
    if inputs is not None:
        return Subnetworks(inputs, dim, config, source, heads)
    if source is not None:
        return built(source, dim, heads)
    return MLP(dim, config.width, config.depth, heads, config.activation)


def set_scaling(trial: TrialSpace, model: Model) -> None:
    """Scale a model's inputs to the mesh's bounding box, and its outputs to the solution."""
    low, high = trial.discretization.bounds
    values = (low + high) / 2, (high - low) / 2, *trial.output_ranges()
    model.center, model.radius, model.offset, model.scale = (
        torch.tensor(value, device=model.center.device) for value in values
    )


def new_waves(
    trial: TrialSpace, model: Model, most: int, axes: Array | None = None
) -> Waves | None:
    """Return up to `most` waves in the model's coordinates: all that the test functions resolve."""
    if not most:
        return None
    mesh = trial.discretization.mesh
    corners = model.scaled(mesh.points[mesh.cells])
    heads, degree = trial.constraints.heads, trial.discretization.degree
    waves = Waves.on_cells(corners, mesh.volumes, heads, degree, most, axes)
    return None if waves is None else waves.to(model.center.device)


def add_hole_sources(trial: TrialSpace, model: Model) -> None:
    """Give a model that has waves the sources in its mesh's round holes, and else none."""
    sources = None
    if model.waves is not None:
        scaling = model.center.cpu().numpy(), model.radius.cpu().numpy()
        sources = HoleSources.in_holes(trial.discretization.mesh, trial.constraints.heads, *scaling)
    model.hole_sources = None if sources is None else sources.to(model.center.device)


def draw_anchors(
    trial: TrialSpace, model: Model, seed: int, density: Array | None = None
) -> Tensor:
    """Return scaled random points at which neurons can bend.

    Their cells are drawn in proportion to `density`, or by default all with the same chance.
    """
    mesh, random = trial.discretization.mesh, np.random.default_rng(seed)
    chances = None if density is None else density / density.sum()
    cells = random.choice(len(mesh), MODEL.anchors, p=chances)
    barycentric = random.dirichlet(np.ones(mesh.dim + 1), size=(MODEL.anchors, 1))
    points = trial.anchored(mesh.place(mesh.cells[cells], barycentric), random)
    return torch.tensor(model.scaled(points[:, 0]))
