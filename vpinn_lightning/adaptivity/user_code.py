"""The network and the subclass that a user gives a command."""

import copy
import hashlib
import inspect
from dataclasses import dataclass

from torch import nn

from vpinn_lightning.config.loader import without_waves
from vpinn_lightning.config.schema import Config
from vpinn_lightning.errors import InputError
from vpinn_lightning.models.user_networks import NetworkSource, check_is_function, seeded
from vpinn_lightning.training.datamodule import MeshDataModule
from vpinn_lightning.training.formulation import WarmStart
from vpinn_lightning.training.module import VPINN


@dataclass(frozen=True)
class UserCode:
    """What makes each level's module. A network that is given as a module is only ever copied."""

    network: NetworkSource | None = None
    module: type[VPINN] = VPINN

    @classmethod
    def of(cls, network: NetworkSource | None, module: type[VPINN] | None) -> "UserCode":
        """Return a command's arguments, or refuse a `module` that is no subclass."""
        if module is not None and not (isinstance(module, type) and issubclass(module, VPINN)):
            raise InputError(
                "`module` must be a subclass of VPINN, and not an instance: a solve makes one for "
                "each mesh. A torch module is given as `network`."
            )
        return cls(network, module or VPINN)

    def fitted(self, config: Config) -> Config:
        """Return a config as this code can train it. `auto` keeps its waves for our own code."""
        if self == NO_CODE:
            return config
        if config.training.ranks > 1:
            raise InputError(
                "training.devices: your own network or module cannot be sent to another process. "
                "Leave the key out, or train in your own Trainer with strategy='ddp'."
            )
        methods = "configure_optimizers", "extra_residuals", "loss"
        has_own = any(getattr(self.module, name) is not getattr(VPINN, name) for name in methods)
        return without_waves(config) if has_own or self.network is not None else config

    def fresh_network(self) -> NetworkSource | None:
        """Return the network for one more model: a builder as it is, and a copy of a module."""
        is_given = isinstance(self.network, nn.Module)
        return copy.deepcopy(self.network).double() if is_given else self.network  # type: ignore[union-attr]

    def module_for(self, data: MeshDataModule, start: WarmStart | None) -> VPINN:
        """Return a new module for some data, which goes on from any `start`."""
        try:
            inspect.signature(self.module).bind(data)
        except TypeError as error:
            raise InputError(
                f"{self.module.__name__} must take a config as its one required argument: {error}. "
                "Give the others defaults."
            ) from None
        data.network, data.start = self.fresh_network(), start
        with seeded(data.config.training.seed):
            module = self.module(data)
        data.network = data.start = None
        if start is None and module.model.user_network:
            check_is_function(
                module.model.networks[0], data.discretization.problem.coordinate_count
            )
        return module


NO_CODE = UserCode()
"""This is the code of a solve that has our own network and module."""


def code_identity(module: VPINN) -> dict[str, str]:
    """Return the digests by which work on a user's network or subclass is recognised."""
    described = {}
    if module.model.user_network:
        weights = module.model.network.state_dict()
        shapes = {name: tuple(value.shape) for name, value in weights.items()}
        described["network"] = f"{module.model.user_network} {shapes}"
    if type(module) is not VPINN:
        described["module"] = type(module).__name__
    return {
        name: hashlib.sha256(text.encode()).hexdigest()[:16] for name, text in described.items()
    }
