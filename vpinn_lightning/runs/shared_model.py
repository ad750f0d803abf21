"""The mesh, the inputs and the fixed functions that the runs of a search or a comparison share."""

import copy
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.plans import Plan
from vpinn_lightning.adaptivity.user_code import UserCode
from vpinn_lightning.clock import Clock
from vpinn_lightning.config.fields import normal_key
from vpinn_lightning.config.loader import load_config, without_waves
from vpinn_lightning.config.schema import Config
from vpinn_lightning.estimators.methods import trial_space
from vpinn_lightning.fem.auto_discretization import choose_waves
from vpinn_lightning.models.initialization import add_hole_sources, new_model, new_waves
from vpinn_lightning.reporting.comparison import short_keys
from vpinn_lightning.runs.identity import digest
from vpinn_lightning.runs.job import Job
from vpinn_lightning.training.checkpoints import AtomicIO, read_checkpoint
from vpinn_lightning.training.formulation import WarmStart

STRUCTURAL = (
    "problem",
    "outputs",
    "discretization",
    "model.trial",
    "model.distance",
    "model.lift",
    "model.singular_functions",
    "model.derived_inputs",
    "model.local_neurons",
)
"""What is chosen depends on these keys, so each setting of them has a choice of its own."""


def is_structural(key: str) -> bool:
    """Return whether a dotted key is one of those, or lies under one."""
    return f"{normal_key(key)}.".startswith(tuple(f"{each}." for each in STRUCTURAL))


@dataclass
class SharedModels:
    """Chooses as a solve of `config` would, and keeps each choice in `folder`."""

    config: Config
    code: UserCode
    folder: Path
    _chosen: dict[str, tuple[Level, dict[str, Any]]] = field(default_factory=dict, init=False)

    def job(
        self,
        settings: Mapping[str, Any],
        code: UserCode,
        *,
        goes_on: bool = False,
        catches_up: bool = False,
    ) -> Job:
        """Return the job of the config with some settings, which has an untrained network.

        With `goes_on` it has the chosen model itself, which its choice may have trained for some
        epochs. A new network that `catches_up` gets as many more.
        """
        shared, choices = self.chosen(settings)
        clock, module = Clock(), shared.module
        config = load_config(self.config, settings)
        if catches_up and (spent := choices["trained_epochs"]):
            config = load_config(
                config, {"training.max_epochs": config.training.max_epochs + spent}
            )
        has_own_waves = config.model.waves != self.config.model.waves
        if module.config.model.waves == 0 and not has_own_waves:
            config = without_waves(config)
        trial = trial_space(
            replace(shared.tests, is_adapted=True), config.model, module.trial.layout
        )
        if goes_on:
            model = copy.deepcopy(module.model)
        else:
            network = (shared if code.network is None else code).fresh_network()
            model = new_model(trial, config.training.seed, network)
            model.take_features_of(module.model)
        if has_own_waves:
            counts = choose_waves(config, trial.discretization, trial.constraints.heads)
            model.waves = new_waves(trial, model, *counts)
            add_hole_sources(trial, model)
        level = Level.of(config, trial.discretization, WarmStart(model, trial.layout), code)
        return Job(
            level, clock.seconds, choices={key: choices[key] for key in ("design", "inputs")}
        )

    def chosen(self, settings: Mapping[str, Any]) -> tuple[Level, dict[str, Any]]:
        """Return the level that is chosen for some settings, and what result.json says of that."""
        structure = {key: value for key, value in settings.items() if is_structural(key)}
        name = digest(json.dumps(structure, sort_keys=True).encode())[:12]
        if name not in self._chosen:
            # No finite elements will follow, and a time limit would leave the choice to luck.
            alone = {"model.correction": False, "training.max_seconds": None}
            first = Level.of(load_config(self.config, structure | alone), code=self.code)
            self.folder.mkdir(exist_ok=True)
            with FileLock(self.folder / f".{name}.lock"):
                if not (path := self.folder / f"{name}.ckpt").exists():
                    AtomicIO().save_checkpoint(self._choose(first), path)
            stored = read_checkpoint(path)
            self._chosen[name] = first.restored(first.data.config, stored), stored["choices"]
        return self._chosen[name]

    def _choose(self, first: Level) -> dict[str, Any]:
        design: list[dict[str, Any]] = []
        plan = Plan(first.data.config, first.tests.problem, Clock())
        level, selection = plan.select_model(first, design.append)
        inputs = selection.inputs_of(level) if selection else []
        spent = selection.trained_epochs if selection else 0
        choices = {"design": design, "inputs": inputs, "trained_epochs": spent}
        return level.state() | {"choices": choices}


def describe_settings(settings: Mapping[str, Any]) -> str:
    """Return some settings as a run's name has them, each under the last part of its key."""
    names = short_keys(settings)
    values = (f"{value:.3g}" if isinstance(value, float) else value for value in settings.values())
    return " ".join(f"{name}={value}" for name, value in zip(names, values, strict=True))
