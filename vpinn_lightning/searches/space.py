"""What a search varies, what its trials share, and the estimator that scores them."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from torch import nn

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.user_code import NO_CODE, UserCode
from vpinn_lightning.config.loader import load_config, without_junctions, without_waves
from vpinn_lightning.config.schema import Config, DiscretizationConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.estimators.methods import estimator_on
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.models.user_networks import NetworkSource, seeded
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.runs.folder import SHARED_FOLDER
from vpinn_lightning.runs.job import Job
from vpinn_lightning.runs.shared_model import SharedModels
from vpinn_lightning.searches.largest_network import LargestNetwork
from vpinn_lightning.searches.parameters import KEYS, default_params, distributions, refuse_idle_key
from vpinn_lightning.searches.sampler import FirstChoices, suggest
from vpinn_lightning.training.module import VPINN

TrialBuilder = Callable[[Any, int, int], nn.Module]
"""This builds a user's network from an Optuna trial, and its numbers of inputs and outputs."""


class Space:
    """The trials of a search, which differ only in the parameters that it names.

    They share the mesh, the inputs and the fixed functions that a solve would choose, which are
    kept in the study's folder. `version` is the format with which the study began, and it goes on
    by that format's rules: before 4 nothing was chosen, in 1 there were no waves, and before 3
    there were no singular functions at junctions.
    """

    def __init__(
        self,
        config: Config,
        version: int = FORMAT,
        network: NetworkSource | TrialBuilder | None = None,
    ) -> None:
        config = without_waves(config) if version == 1 else config
        config = without_junctions(config) if version < 3 else config
        self.config = config = UserCode(network).fitted(config)  # type: ignore[arg-type]
        self.version, self.network, search = version, network, config.search
        self.distributions = distributions(config, has_own_network=network is not None)
        self.problem = build_problem(config.problem, config.outputs)
        self._check()
        self.default = (
            None if self._has_knobs or version < 4 else default_params(config, self.distributions)
        )
        """The parameters of the config's own network, if it is to be the first trial."""
        is_chosen = version >= 4 and not (search.test_degree or search.quadrature)
        self._largest = None if is_chosen else LargestNetwork(config, self.problem, version)
        if is_chosen:
            Level.of(
                config, code=self._shared_code
            )  # Bad input is refused before there is a folder.

    def keep_in(self, folder: Path) -> None:
        """Name the study's folder, in which its processes find what the trials share."""
        self._shared = SharedModels(self.config, self._shared_code, folder / SHARED_FOLDER)

    def draw(self, trial: optuna.Trial) -> None:
        """Give a trial its parameters, and those that the user's builder asks it for."""
        for name, option in self.distributions.items():
            suggest(trial, name, option)
        if self._has_knobs:
            with seeded(0):
                self.network(trial, self.problem.coordinate_count, len(self.problem.components))  # type: ignore[misc, call-arg, arg-type]

    def settings(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return the config's keys that some parameters set."""
        return {KEYS.get(name, name): params[name] for name in self.distributions}

    def job(self, params: Mapping[str, Any]) -> Job:
        """Return the job of the trial that has these parameters."""
        settings, code = self.settings(params), self._shared_code
        if self._has_knobs:
            code = UserCode(partial(self.network, optuna.trial.FixedTrial(dict(params))))  # type: ignore[arg-type, misc]
        if (target := self.config.search.target) is not None:
            settings["training.tolerance"] = target
        if self.config.model.correction and self.version >= 4:
            settings["model.correction"] = False  # It is the networks that are ranked.
        if self._largest is not None:
            return Job.of(self._largest.trial_config(settings), self._largest.shared_problem, code)
        is_default = params == self.default
        return self._shared.job(settings, code, goes_on=is_default, catches_up=not is_default)

    def best_config(self, params: Mapping[str, Any]) -> Config:
        """Return the config that a solve takes further. It leaves to `auto` what the user did."""
        if self._largest is not None and self.version < 4:
            return self._largest.trial_config(self.settings(params))
        return load_config(self.config, self.settings(params))

    def sample_network(self) -> NetworkSource | None:
        """Return the user's network, with each knob of a builder at its first value."""
        if not self._has_knobs:
            return self.network  # type: ignore[return-value]
        return partial(self.network, FirstChoices({}))  # type: ignore[arg-type, misc]

    @cached_property
    def scoring(self) -> Discretization:
        """The discretisation on which the trials' eta is taken.

        Test functions that the user chose may be too few to see what they let a network get wrong.
        It then has those of `auto`, on the same mesh.
        """
        tests = self._largest.tests if self._largest else self._shared.chosen({})[0].tests
        is_auto = self.config.discretization == DiscretizationConfig()
        if self._largest is None and is_auto and self.config.model.trial != "interpolated":
            return tests
        search = self.config.search
        auto: dict[str, Any] = {"discretization": {"refine": 0}, "model.trial": "blended"}
        auto |= {"model.lift": None, "model.distance": None}
        auto |= {"model.width": search.width[1], "model.depth": search.depth[1]}
        return discretize(load_config(self.config, auto), tests.problem)

    def other_estimator(self, module: VPINN) -> Estimator | None:
        """Return the estimator that scores a module, or None if that is its own.

        It is so too on another mesh or for learned data, where there is no other.
        """
        tests, scoring = module.trial.discretization, self.scoring
        is_alike = (tests.degree, tests.precision) == (scoring.degree, scoring.precision)
        is_comparable = np.array_equal(tests.mesh.cells, scoring.mesh.cells)
        return (
            self._estimator
            if is_comparable and not (is_alike or module.formulation.learning)
            else None
        )

    @cached_property
    def _estimator(self) -> Estimator:
        return estimator_on(self.scoring)

    @cached_property
    def _has_knobs(self) -> bool:
        """Whether the user's network is built from a trial."""
        if (
            self.network is None
            or isinstance(self.network, nn.Module)
            or not callable(self.network)
        ):
            return False
        parameters = inspect.signature(self.network).parameters.values()
        named = (
            each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        )
        return sum(each.default is each.empty for each in named) == 3

    @property
    def _shared_code(self) -> UserCode:
        return NO_CODE if self._has_knobs else UserCode(self.network)  # type: ignore[arg-type]

    def _check(self) -> None:
        config, search = self.config, self.config.search
        optimizers = (search.space or {}).get("training.optimizer", [config.training.optimizer])
        if search.learning_rate and "adam" not in str(optimizers):
            raise InputError("search.learning_rate has no effect: set training.optimizer to adam.")
        for key in search.space or ():
            refuse_idle_key("search.space", key, optimizers)
        if config.model.trial == "interpolated" and (search.test_degree or search.quadrature):
            raise InputError(
                "search: the interpolated space cannot compare test degrees or quadratures. "
                "Give one of each."
            )
        if failures := self.problem.failed_assumptions:
            if search.objective == "bound":
                raise InputError(f"search.objective: there is no bound, as {failures[0]}. Use eta.")
            if search.target is not None:
                raise InputError(
                    f"search.target: there is no bound, as {failures[0]}. Leave it out."
                )
        if not (self.distributions or self._has_knobs):
            raise InputError(
                "There is nothing to search. Give search.space, or build your network as "
                "network(trial, inputs, outputs) with trial.suggest_int or its like."
            )
