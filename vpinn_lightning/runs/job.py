"""One piece of work, from its config to its folder and its MLflow run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.loop import Outcome, Solve
from vpinn_lightning.adaptivity.plans import Plan, SingleTraining
from vpinn_lightning.adaptivity.user_code import NO_CODE, UserCode, code_identity
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config
from vpinn_lightning.config.meshes import file_of
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.runs.folder import Folder, Out, claim
from vpinn_lightning.runs.identity import digest, identify
from vpinn_lightning.runs.observers import RunObserver
from vpinn_lightning.runs.result_files import finished_solution, publish, write_config
from vpinn_lightning.tracking.background import open_run
from vpinn_lightning.tracking.entities import DatasetEntry
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.checkpoints import read_checkpoint


@dataclass
class Job:
    """A module that is ready to train. Any bad input has been refused before it has a folder."""

    level: Level
    seconds: float
    """The time that setting up took, which counts as training time."""
    choices: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    """The `design` and the `inputs` of a model that was chosen beforehand."""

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
                run.log_datasets(datasets_of(config, problem))
                if finished is None:
                    folder.begin()
                    write_config(config, problem, folder, run)
                yield OpenJob(self.level, self.seconds, folder, run, finished, choices=self.choices)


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
        """Train the module once, exactly as its config says, from any checkpoint that it has."""
        solve = Solve(self.plan(SingleTraining), RunObserver(self.run), callbacks, self.checkpoint)
        solve.history.load_state_dict(dict(self.choices))
        return solve.run(self.level, resume=True)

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


def datasets_of(config: Config, problem: Problem) -> list[DatasetEntry]:
    """Return the mesh and any measurements, as MLflow is told of them."""
    mesh, source = problem.mesh, config.problem.mesh
    sizes = {"cells": len(mesh), "vertices": len(mesh.points), "dimension": mesh.dim}
    contents = digest(mesh.points, mesh.cells)
    entries = [DatasetEntry("mesh", source.name, contents, file_of(source), sizes)]
    if (entry := config.problem.measurements) is not None:
        data, sizes = problem.measurements, {"num_rows": len(problem.measurements.values)}
        contents = digest(data.as_csv().encode())
        entries.append(DatasetEntry("measurements", entry.file.name, contents, entry.file, sizes))
    return entries
