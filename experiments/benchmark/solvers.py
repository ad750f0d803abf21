"""This module lists the solvers that the benchmark knows, and their default time budgets."""

from dataclasses import dataclass
from importlib import import_module

from experiments.benchmark.problems import PROBLEMS
from experiments.benchmark.trace import Trace


@dataclass(frozen=True)
class Solver:
    """A solver has a label for the report, a module that runs it, and its time budget.

    `module` has `run(problem, seed, seconds) -> Trace`, and is imported only to be run. A run ends
    at the last target, or after `seconds`. A solver that is not random is run with one seed only.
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


SOLVERS = {
    "vpinn": Solver("vpinn-lightning", "ours", 60),
    "deep": Solver("its deep network alone", "ours_deep", 30),
    "deepxde": Solver("DeepXDE", "peer_deepxde", 90, skips=("plate",)),
    "scimba": Solver("ScimBa", "peer_scimba", 60, skips=("plate",)),
    "skfem": Solver("scikit-fem", "peer_skfem", 30, is_random=False, skips=("slit", "plate")),
    "ngsolve": Solver("NGSolve", "peer_ngsolve", 30, is_random=False),
}
