"""A level is a discretisation with the module that trains on it. This builds one from another."""

import copy
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.user_code import NO_CODE, UserCode
from vpinn_lightning.arrays import Array
from vpinn_lightning.config import Config, load_config
from vpinn_lightning.estimators.methods import trial_space
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.models.components.local_neurons import LocalNeurons
from vpinn_lightning.models.growth import widened
from vpinn_lightning.models.initialization import new_model
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import Layout
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.policies import ADAPTIVITY, DESIGN
from vpinn_lightning.training.datamodule import MeshDataModule
from vpinn_lightning.training.formulation import WarmStart
from vpinn_lightning.training.module import VPINN


@dataclass(frozen=True)
class Level:
    """One level's data, with the module that is to be trained on them."""

    data: MeshDataModule
    module: VPINN
    code: UserCode = NO_CODE

    @classmethod
    def of(
        cls,
        config: Config,
        tests: Discretization | None = None,
        start: WarmStart | None = None,
        code: UserCode = NO_CODE,
    ) -> "Level":
        """Return a config's level, on its own test functions or on `tests`."""
        data = MeshDataModule(config, tests)
        return cls(data, code.module_for(data, start), code)

    def like(
        self, config: Config, tests: Discretization, start: WarmStart | None = None
    ) -> "Level":
        """Return another level with the same code. A `start` brings a subclass's state too."""
        level = Level.of(config, tests, start, self.code)
        if start is not None:
            state = self.module.state_dict()
            own = {key: value for key, value in state.items() if not key.startswith("model.")}
            level.module.load_state_dict(own | level.module.model.state_dict(prefix="model."))
        return level

    def restored(self, config: Config, state: dict[str, Any]) -> "Level":
        """Return the level in a checkpoint or a `state`, of a run that began with this one."""
        stored = state["hyper_parameters"]["config"]
        changes: dict[str, Any] = {
            "model.width": stored["model"]["width"],
            "training.coarse_start": stored["training"]["coarse_start"],
        }
        module = self.like(load_config(config, changes), self.data.discretization).module
        module.on_load_checkpoint(state)
        module.load_state_dict(state["state_dict"])
        data = MeshDataModule(module.config, module.formulation.batch.discretization)
        return Level(data, module, self.code)

    def state(self) -> dict[str, Any]:
        """Return the module's part of a checkpoint, from which the level can be `restored`."""
        state = {"state_dict": dict(self.module.state_dict())}
        self.module.on_save_checkpoint(state)
        return state

    @property
    def config(self) -> Config:
        """The config of this level's own model and training."""
        return self.module.config

    @property
    def tests(self) -> Discretization:
        """The discretisation that the module trains on."""
        return self.module.trial.discretization

    @property
    def takes_inputs(self) -> bool:
        """Whether its network may be given inputs that are derived from the problem."""
        return (
            self.config.model.derived_inputs is not False
            and self.module.formulation.outputs is None
        )

    def fresh_network(self) -> NetworkSource | None:
        """Return the user's network for one more model, which a subclass may have brought."""
        is_given = self.code.network is not None
        return (
            self.code if is_given else UserCode(self.module.formulation.network)
        ).fresh_network()

    def renewed(self, config: Config, tests: Discretization, layout: Layout) -> "Level":
        """Return a level with an untrained model."""
        trial = trial_space(tests, config.model, layout)
        model = new_model(trial, config.training.seed, self.fresh_network())
        return self.like(config, tests, WarmStart(model, layout))

    def continued(self, config: Config, tests: Discretization | None = None) -> "Level":
        """Return a level with a copy of this one's model, on the same mesh."""
        model = copy.deepcopy(self.module.model)
        return self.like(config, tests or self.tests, WarmStart(model, self.module.trial.layout))

    def refined(self, config: Config, refinement: Refinement, most_neurons: int) -> "Level":
        """Return the level on a finer mesh, with new local neurons if there is room for them."""
        tests, model = self.tests.refined(refinement), copy.deepcopy(self.module.model)
        layout = self.module.trial.layout.refined(refinement.parent_cells)
        if most_neurons:
            neurons = with_local_neurons(model, refinement, layout.heads)
            model.neurons = neurons if len(neurons or ()) <= most_neurons else model.neurons
        return self.like(config, tests, WarmStart(model, layout))

    def grown(self, config: Config, indicators: Array, seed: int) -> "Level":
        """Return the level with a wider network, whose new neurons bend where the error is."""
        trial, model, width = self.module.trial, self.module.model, wider(self.config.model.width)
        model = widened(trial, model, width, indicators**2, seed)
        config = load_config(config, {"model.width": width})
        tests = replace(self.tests, is_adapted=True)  # `auto` would choose others for this width
        return self.like(config, tests, WarmStart(model, trial.layout))


def is_cheap(module: VPINN) -> bool:
    """Return whether its Gauss-Newton steps and its certificate cost less than a correction."""
    model, tests = module.model, module.trial.discretization
    network = model.count_weights() - model.count_features()
    multiplications = tests.test_count * model.count_weights() * network
    is_small = len(tests.mesh) <= ADAPTIVITY.cheap_level_cells[tests.mesh.dim]
    return is_small and multiplications <= ADAPTIVITY.cheap_step


def wider(width: int) -> int:
    """Return the width that a network grows to."""
    return ceil(ADAPTIVITY.width_growth * width)


def with_local_neurons(model: Model, refinement: Refinement, heads: Array) -> LocalNeurons | None:
    """Return a model's local neurons, and new ones on the cells that a refinement has halved.

    `heads` are those of the fine cells. A cell that was only cut for conformity gets none.
    """
    mesh, parents = refinement.mesh, refinement.parent_cells
    is_halved = np.bincount(parents)[parents] > 2 ** (mesh.dim - 1)
    if not is_halved.any():
        return model.neurons
    points, cells = model.scaled(mesh.points), mesh.cells[is_halved]
    neurons = LocalNeurons.on_cells(points, cells, heads[is_halved], model.neurons)
    return neurons.to(model.center.device)


def count_local_neurons(config: Config) -> int:
    """Return the most local neurons that a config's model may get. `auto` follows the waves."""
    model = config.model
    if model.local_neurons is not None:
        return model.local_neurons
    is_default = (model.trial, config.training.optimizer) == ("blended", "gauss-newton")
    return DESIGN.most_neurons if is_default and model.waves != 0 else 0
