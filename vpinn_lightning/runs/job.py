"""One piece of work, from its config to its folder and its MLflow run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.plans import Budget
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.runs.folder import Folder, Out, claim
from vpinn_lightning.runs.identity import identify
from vpinn_lightning.runs.result_files import Ending, finished_solution, publish, write_config
from vpinn_lightning.tracking.background import open_run
from vpinn_lightning.tracking.logger import RunLogger
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.callbacks.early_stopping import REMEDIES, Stopping
from vpinn_lightning.training.checkpoints import read_checkpoint
from vpinn_lightning.training.datamodule import MeshDataModule
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.trainer import fit


@dataclass
class Job:
    """A module that is ready to train. Any bad input has been refused before it has a folder."""

    data: MeshDataModule
    module: VPINN
    seconds: float
    """The time that setting up took, which counts as training time."""

    @classmethod
    def of(cls, config: Config, problem: Problem | None = None) -> "Job":
        """Set up a config's data and module. Its `problem` may have been built already."""
        clock = Clock()
        data = MeshDataModule(config, discretize(config, problem))
        return cls(data, VPINN(data), clock.seconds)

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
        config = self.data.config
        kind, more = ("adapt", ["adapt"]) if command == "adapt" else ("solve", [])
        identity = identify(config, self.data.discretization.coarse, *more)
        title = config.tracking.name
        with claim(out, kind, title, identity, resume=resume, overwrite=overwrite) as folder:
            if (checkpoint := folder.path / "checkpoint.ckpt").exists():
                read_checkpoint(checkpoint)  # a damaged one is refused before anything is touched
            with start_run(config, folder, command, name=name, parent=parent) as run:
                problem = self.data.discretization.coarse
                if (finished := finished_solution(config, problem, folder, run)) is None:
                    folder.begin()
                    write_config(config, problem, folder, run)
                yield OpenJob(self.data, self.module, self.seconds, folder, run, finished)


@dataclass
class OpenJob(Job):
    """A job that has its folder and its MLflow run."""

    folder: Folder
    run: TrackedRun
    finished: Solution | None = None
    """What this job would come to, if the folder holds that already."""

    def train(self, callbacks: Sequence[Callback] = ()) -> Report:
        """Train the module once and exactly as its config says, as a trial of a search does."""
        budget = self._budget
        stopping = Stopping(self.data.config.training, self.seconds, last_second=budget.last_second)
        checkpoint, loggers = self.folder.path / "checkpoint.ckpt", [RunLogger(self.run)]
        with budget.clock.limits(soft=self._seconds_allowed):
            done = fit(self.module, self.data, stopping, loggers, checkpoint, callbacks=callbacks)
        report = Report(self.module, done)
        return report.corrected_in_place() if self.data.config.model.correction else report

    def finish(
        self, report: Report, reason: str | None = None, advice: str | None = None
    ) -> Solution:
        """Publish that training. A caller that stopped it may give its own reason."""
        done = report.fit
        reason = reason or done.reason
        ending = Ending(reason, advice or REMEDIES[reason], done.history, done.seconds)
        with self._budget.clock.limits(soft=self._seconds_allowed, hard=self._budget.last_second):
            return publish(report, ending, self.folder, self.run)

    @cached_property
    def _budget(self) -> Budget:
        """The time for this one job, which runs from the first use."""
        return Budget("solve", self.data.config, Clock(self.seconds))

    @property
    def _seconds_allowed(self) -> float:
        return self.data.config.training.max_seconds or math.inf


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
