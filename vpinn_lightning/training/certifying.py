"""Guaranteed bounds during training: to stop at a tolerance, and for other people's PINNs."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.bounds import Certificate, certify_solution
from vpinn_lightning.estimators.correction import corrected
from vpinn_lightning.estimators.foreign import certify_function
from vpinn_lightning.problem.building import build_problem
from vpinn_lightning.problem.callables import TorchCallable
from vpinn_lightning.training.logs import log_epoch
from vpinn_lightning.training.module import VPINN

NEAR = 2
"""A certificate is worth its cost once the predicted bound is this close to the tolerance."""


def bound_metrics(certificate: Certificate) -> dict[str, float]:
    return {f"bound/{name}": value for name, value in (certificate.numbers() or {}).items()}


class ToleranceCallback(Callback):
    """Logs a VPINN's bound whenever it may have come below the tolerance. Training then stops.

    Between certificates the bound is predicted from how the loss has fallen since the last one.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._state = {"bound_a_residual": 0.0, "misses": 0, "wait": 0}

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        state, problem = self._state, pl_module.trial.discretization.problem
        residual = pl_module.metrics["loss"] ** 0.5
        state["wait"] -= 1
        predicted = state["bound_a_residual"] * residual
        if problem.defects or state["wait"] > 0 or not predicted <= NEAR * self.tolerance:
            return
        solution = pl_module.trial.solution(pl_module.model)
        if pl_module.config.model.correction:
            solution = corrected(problem, solution)
        certificate = certify_solution(problem, solution, pl_module.trial.discretization.degree)
        pl_module.report(bound_metrics(certificate))
        state["misses"] += 1
        state["wait"] = state["misses"] // 3
        if certificate.reason is None and residual > 0:
            state["bound_a_residual"] = float(certificate.relative / residual)

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict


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
