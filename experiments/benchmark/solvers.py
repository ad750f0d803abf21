"""This module lists the solvers that the benchmark knows, and their default time budgets."""

from dataclasses import dataclass
from importlib import import_module

from experiments.benchmark.classics import CLASSICS
from experiments.benchmark.problems import PROBLEMS
from experiments.benchmark.trace import Trace


@dataclass(frozen=True)
class Solver:
    """A solver has a label for the report, a module that runs it, and its time budget.

    `module` has `run(problem, seed, seconds) -> Trace`, and is imported only to be run. A run ends
    at its problem's goal, or after `seconds`. A solver that is not random runs with one seed.
    """

    label: str
    module: str
    seconds: float
    is_random: bool = True
    skips: tuple[str, ...] = ()
    """These problems are beyond the way in which the solver is set up here."""

    def run(self, problem: str, seed: int, seconds: float) -> Trace:
        """Run the solver on the problem named `problem` for `seconds`, and return its trace."""
        runner = import_module(f"experiments.benchmark.{self.module}")
        return runner.run(PROBLEMS[problem], seed, seconds)


CLASSIC_NAMES = tuple(problem.name for problem in CLASSICS)
SOLVERS = {
    "vpinn": Solver("vpinn-lightning", "ours", 45),
    "deep": Solver("its deep network alone", "ours_deep", 45, skips=CLASSIC_NAMES),
    "deepxde": Solver("DeepXDE", "peer_deepxde", 45, skips=("plate",)),
    "scimba": Solver("ScimBa", "peer_scimba", 45, skips=("plate",)),
    "pyrfm": Solver("pyRFM", "peer_pyrfm", 15, skips=("plate",)),
    "skfem": Solver(
        "scikit-fem", "peer_skfem", 15, is_random=False, skips=("slit", "plate", *CLASSIC_NAMES)
    ),
    "ngsolve": Solver("NGSolve", "peer_ngsolve", 30, is_random=False),
}
