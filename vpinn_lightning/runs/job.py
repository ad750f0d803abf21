"""One piece of work, from its config to its folder and its MLflow run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.loop import Outcome, Solve
from vpinn_lightning.adaptivity.plans import Plan, SingleTraining
from vpinn_lightning.adaptivity.user_code import NO_CODE, UserCode, code_identity
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.runs.folder import Folder, Out, claim
from vpinn_lightning.runs.identity import identify
from vpinn_lightning.runs.observers import RunObserver
from vpinn_lightning.runs.result_files import finished_solution, publish, write_config
from vpinn_lightning.tracking.background import open_run
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.checkpoints import read_checkpoint


@dataclass
class Job:
    """A module that is ready to train. Any bad input has been refused before it has a folder."""

    level: Level
    seconds: float
    """The time that setting up took, which counts as training time."""

    @classmethod
    def of(cls, config: Config, problem: Problem | None = None, code: UserCode = NO_CODE) -> "Job":
        """Set up a config's data and module. Its `problem` may have been built already."""
        clock = Clock()
        return cls(Level.of(config, discretize(config, problem), code=code), clock.seconds)

    @contextmanager
    def opened(
        self,
        out: Out,
        *,
        resume: bool = False,
        overwrite: bool = False,
        command: str = "solve",
        name: str | None = None,
        parent: str | None = None,
    ) -> Iterator["OpenJob"]:
        """Claim a folder and start a run, and yield the job with both."""
        config, problem = self.level.data.config, self.level.data.discretization.coarse
        kind, more = ("adapt", ["adapt"]) if command == "adapt" else ("solve", [])
        identity = identify(config, problem, *more) | code_identity(self.level.module)
        title = config.tracking.name
        with claim(out, kind, title, identity, resume=resume, overwrite=overwrite) as folder:
            if (checkpoint := folder.path / "checkpoint.ckpt").exists():
                read_checkpoint(checkpoint)  # a damaged one is refused before anything is touched
            with start_run(config, folder, command, name=name, parent=parent) as run:
                # A user's code may have changed since, in ways that nothing here can see.
                is_known = self.level.code == NO_CODE
                finished = finished_solution(config, problem, folder, run) if is_known else None
                if finished is None:
                    folder.begin()
                    write_config(config, problem, folder, run)
                yield OpenJob(self.level, self.seconds, folder, run, finished)


@dataclass
class OpenJob(Job):
    """A job that has its folder and its MLflow run."""

    folder: Folder
    run: TrackedRun
    finished: Solution | None = None
    """What this job would come to, if the folder holds that already."""

    @property
    def checkpoint(self) -> Path:
        """The file from which its training can be resumed."""
        return self.folder.path / "checkpoint.ckpt"

    def plan(self, kind: type[Plan]) -> Plan:
        """Return the job's plan, whose clock starts now with the time that setting up took."""
        data = self.level.data
        self._plan = kind(data.config, data.discretization.problem, Clock(self.seconds))
        return self._plan

    def train(self, callbacks: Sequence[Callback] = ()) -> Outcome:
        """Train the module once, and exactly as its config says."""
        solve = Solve(self.plan(SingleTraining), RunObserver(self.run), callbacks, self.checkpoint)
        return solve.run(self.level)

    def publish(
        self, outcome: Outcome, announce: Callable[[Solution], None] = lambda solution: None
    ) -> Solution:
        """Write and log the result, whose intervals have to keep to the plan's time."""
        with self._plan.limits():
            return publish(outcome, self.folder, self.run, announce)


@contextmanager
def start_run(
    config: Config,
    folder: Folder,
    command: str,
    *,
    name: str | None = None,
    parent: str | None = None,
) -> Iterator[TrackedRun]:
    """Start a command's MLflow run and record it in the folder, or reopen the folder's own."""
    with open_run(
        experiment=config.tracking.named_experiment,
        name=name or config.tracking.name,
        tags={"vpinn.command": command, "vpinn.problem": config.tracking.name},
        parent=parent,
        resume=folder.run_id,
    ) as run:
        folder.record(run.id)
        yield run
