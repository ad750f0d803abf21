"""The runs of a comparison, and their training. Run as a module, this file is one worker."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from filelock import FileLock, Timeout
from lightning.pytorch import Callback, Trainer

from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.user_code import UserCode
from vpinn_lightning.clock import Clock
from vpinn_lightning.config.fields import normal_key
from vpinn_lightning.config.loader import load_config
from vpinn_lightning.config.schema import Config, TrainingConfig
from vpinn_lightning.errors import InputError, VpinnError, printable
from vpinn_lightning.processes import parent
from vpinn_lightning.runs.folder import SHARED_FOLDER
from vpinn_lightning.runs.identity import STOPPING_KEYS
from vpinn_lightning.runs.shared_model import SharedModels, describe_settings
from vpinn_lightning.searches.parameters import OF_PERCEPTRON, refuse_idle_key
from vpinn_lightning.searches.workers import show_only_plot_warnings, unpacked
from vpinn_lightning.training.checkpoints import read_checkpoint
from vpinn_lightning.training.trainer import computing

WORKER_MODULE = "vpinn_lightning.searches.grid"


class GridRun(NamedTuple):
    """One run, by the number of its settings and by its seed."""

    group: int
    seed: int

    @property
    def path(self) -> str:
        """Its folder within that of the comparison."""
        return f"runs/{self.group}-seed{self.seed}"


@dataclass(frozen=True)
class Grid:
    """All combinations of some `settings` of a config, each with so many `seeds`."""

    config: Config
    settings: list[dict[str, Any]]
    seeds: int
    code: UserCode

    @classmethod
    def of(
        cls, config: Config, vary: Mapping[str, Sequence[Any]], seeds: int, code: UserCode
    ) -> "Grid":
        """Return a user's grid, or refuse it if any of its configs is invalid."""
        if seeds < 1 or not vary:
            raise InputError("A comparison needs --vary KEY=A,B, and --seeds of 1 or more.")
        for key, values in vary.items():
            _check(key, values, code)
        settings = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
        optimizers = [load_config(config, each).training.optimizer for each in settings]
        for key in vary:
            refuse_idle_key("--vary", key, optimizers)
        return cls(config, json.loads(json.dumps(settings)), seeds, code)

    @property
    def runs(self) -> list[GridRun]:
        """Its runs. Every setting gets a seed before any gets the next."""
        seeds = range(self.config.training.seed, self.config.training.seed + self.seeds)
        return [GridRun(group, seed) for seed in seeds for group in range(len(self.settings))]


def _check(key: str, values: Any, code: UserCode) -> None:
    """Refuse a key whose values are no list of plain ones, or which could change nothing."""
    name = normal_key(key)
    if name == "training.seed":
        raise InputError("--vary: the seeds are given by --seeds. Leave training.seed out.")
    if code.network is not None and name in OF_PERCEPTRON:
        raise InputError(f"--vary: {key} has no effect on a network of your own. Leave it out.")
    try:
        texts = [json.dumps(value) for value in values] if isinstance(values, list | tuple) else []
    except TypeError:
        texts = []
    if not texts or len(set(texts)) < len(texts):
        raise InputError(f"--vary: {printable(key)} needs a list of different, plain values.")


class Stopwatch(Callback):
    """Adds the time of training so far to each epoch's metrics."""

    _clock: Clock

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Start from the time that a checkpoint has, and run on through any later windows."""
        if "_clock" not in vars(self):
            self._clock = Clock(pl_module.metrics.get("seconds", 0.0))

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Report the time."""
        pl_module.report({"seconds": self._clock.seconds})


@dataclass
class GridTrainer:
    """Trains the runs of a grid, each in a folder and a child run of its own."""

    grid: Grid
    folder: Path
    parent: str | None

    def unfinished(self) -> list[GridRun]:
        """Return the runs that have no result yet."""
        return [
            each
            for each in self.grid.runs
            if not (self.folder / each.path / "result.json").exists()
        ]

    def changed_budgets(self) -> set[str]:
        """Return the budgets that some finished run had another value of."""
        changed = set[str]()
        for each in set(self.grid.runs) - set(self.unfinished()):
            stored = yaml.safe_load((self.folder / each.path / "config.yaml").read_text())
            then = TrainingConfig(**stored["training"])
            now = load_config(self.grid.config, self.grid.settings[each.group]).training
            changed |= {key for key in STOPPING_KEYS if getattr(then, key) != getattr(now, key)}
        return changed

    def train(self, watch: Callable[[], None] = lambda: None) -> None:
        """Train the unfinished runs that no other worker has, each from any checkpoint."""
        grid = self.grid
        shared = SharedModels(grid.config, grid.code, self.folder / SHARED_FOLDER)
        for each in self.unfinished():
            watch()
            lock = FileLock(self.folder / f".{each.group}-{each.seed}.lock", timeout=0)
            with suppress(Timeout), lock:
                if each in self.unfinished():
                    self._train(each, shared)
        watch()

    def _train(self, each: GridRun, shared: SharedModels) -> None:
        settings = self.grid.settings[each.group] | {"training.seed": each.seed}
        name = f"{self.grid.config.tracking.name} {describe_settings(settings)}"
        with shared.job(settings, self.grid.code).opened(
            self.folder / each.path, resume=True, command="run", name=name, parent=self.parent
        ) as job:
            job.publish(job.train([Stopwatch()]))

    def history(self, each: GridRun) -> list[dict[str, float]]:
        """Return the metrics of a run's epochs, in all of its windows."""
        if not (path := self.folder / each.path / "checkpoint.ckpt").exists():
            return []
        states = read_checkpoint(path)["callbacks"]
        return [*states[History.state_key]["history"], *states["Stopping"]["history"]]


def main() -> None:
    """Take the orders, and train runs until none is left."""
    orders = parent().receive()
    trainer = unpacked(orders["trainer"])
    training = trainer.grid.config.training.model_copy(update={"threads": orders["threads"]})
    try:
        with computing(training):
            trainer.train()
    except VpinnError as error:
        sys.exit(f"vpinn: a worker stopped: {printable(error)}")


if __name__ == "__main__":
    show_only_plot_warnings()
    main()
