"""The rule by which trials share what `auto` chooses for the largest network in the range."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from vpinn_lightning.config import Config, load_config
from vpinn_lightning.config.schema import HIGHEST_PRECISION
from vpinn_lightning.fem.auto_discretization import discretize, most_waves
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.training.datamodule import Batch
from vpinn_lightning.training.formulation import Formulation
from vpinn_lightning.training.memory import check_memory


class LargestNetwork:
    """The settings that make trials alike where no model is chosen for them.

    Whatever `auto` would choose by a network's size is chosen once, for the largest network in the
    range: the mesh, the test functions and the waves. This serves a search over test degrees or
    quadratures, and every study that began before format 4. In format 2, `auto` gave each trial its
    own number of waves.
    """

    def __init__(self, config: Config, problem: Problem, version: int) -> None:
        self.config, search = config, config.search
        is_interpolated = config.model.trial == "interpolated"
        self.shared_problem = None if is_interpolated else problem
        """What each trial discretises. The interpolated space may choose a coarser mesh itself."""

        self._largest = {"model.width": search.width[1], "model.depth": search.depth[1]}
        self._fixed: dict[str, Any] = {}
        largest = self.trial_config(self._largest)
        tests = self._discretize(largest)
        if not is_interpolated:
            self._fixed["discretization.refine"] = tests.refinements
            if not (search.test_degree or search.quadrature):
                self._fixed["discretization.test_degree"] = tests.degree
        if version > 2:
            self._fixed |= self._unnamed_settings()
        for batch in self._largest_batches():
            check_memory(batch.config, batch.discretization)
        self.tests = tests

    def trial_config(self, settings: Mapping[str, Any]) -> Config:
        """Return the config of the trial that has these settings."""
        chosen = {key: value for key, value in settings.items() if value is not None}
        return load_config(self.config, self._fixed | chosen)

    def _discretize(self, config: Config) -> Discretization:
        return discretize(config, self.shared_problem)

    def _largest_batches(self) -> list[Batch]:
        """Return the largest network's batch for each choice of test degree and quadrature."""
        search = self.config.search
        configs = (
            self.trial_config(
                self._largest
                | {"discretization.test_degree": degree, "discretization.quadrature": precision}
            )
            for degree, precision in product(
                search.test_degree or [None], search.quadrature or [None]
            )
        )
        return [Batch(config, self._discretize(config)) for config in configs]

    def _unnamed_settings(self) -> dict[str, int]:
        """Return values that suit every trial, for what `auto` would let follow a searched key."""
        search, batches = self.config.search, self._largest_batches()
        poorest = min(batches, key=lambda batch: batch.discretization.degree)
        settings = {"model.waves": min(map(_wave_limit, batches))}
        if (
            search.test_degree
        ):  # a low degree resolves fewer waves, and a high one needs more points
            waves = Formulation.start(poorest, network=None, warm=None)[1].waves
            settings["model.waves"] = min(settings["model.waves"], len(waves or ()))
            finest = max(batch.discretization.precision for batch in batches)
            settings["discretization.quadrature"] = min(finest, HIGHEST_PRECISION)
        elif search.quadrature:
            settings["discretization.test_degree"] = poorest.discretization.degree
        return settings


def _wave_limit(batch: Batch) -> int:
    return most_waves(batch.config, batch.discretization)
