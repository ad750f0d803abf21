"""Guaranteed bounds for any Lightning PINN, as it trains."""

from lightning.pytorch import Callback, LightningModule, Trainer

from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.bounds import Certificate
from vpinn_lightning.estimators.foreign import certify_function
from vpinn_lightning.problem.building import build_problem
from vpinn_lightning.problem.callables import TorchCallable
from vpinn_lightning.training.logs import bound_metrics, log_epoch
from vpinn_lightning.training.module import VPINN


class BoundCallback(Callback):
    """Logs `bound/upper`, `bound/lower` and `bound/relative` of any Lightning PINN as it trains.

    `function` maps points (n, d) to the solution's values. By default it is the module itself.
    The latest bounds are in `certificate`.
    """

    def __init__(
        self,
        config: ConfigSource,
        function: TorchCallable | None = None,
        *,
        every_n_epochs: int = 1,
    ) -> None:
        if every_n_epochs < 1:
            raise InputError(f"every_n_epochs must be 1 or more, got {every_n_epochs}.")
        self.problem = build_problem(load_config(config).problem)
        self.function, self.every_n_epochs = function, every_n_epochs
        self.certificate: Certificate | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (trainer.current_epoch + 1) % self.every_n_epochs:
            return
        modes = [(module, module.training) for module in pl_module.modules()]
        pl_module.eval()
        try:
            self.certificate = self._certify(pl_module)
        except InputError as error:  # a diverged network is no reason to end someone's training
            self.certificate = Certificate.declined(self.problem.mesh, str(error).rstrip("."))
        finally:
            for module, mode in modes:
                module.training = mode
        if self.certificate.reason is not None:
            warn(f"No error bound: {self.certificate.reason}.")
        else:
            log_epoch(trainer, bound_metrics(self.certificate))

    def _certify(self, module: LightningModule) -> Certificate:
        if self.function is None and isinstance(module, VPINN):
            return certify_function(self.problem, module.solution())
        return certify_function(self.problem, self.function or module)
