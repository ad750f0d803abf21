"""`family`: from a config with ranges to a certified surrogate in a result folder."""

import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config, ConfigSource, load_config
from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.heuristic.facet_error import estimate_faceting
from vpinn_lightning.estimators.outputs.adjoints import why_no_adjoint
from vpinn_lightning.families.bases import GrowingBases, Record, designed_setting, no_bound
from vpinn_lightning.families.greedy import Greedy, output_excess, sample_size
from vpinn_lightning.families.members import MemberTrainer
from vpinn_lightning.families.workers import trainers
from vpinn_lightning.io.files import read_json, write_json
from vpinn_lightning.policies import ADAPTIVITY, FAMILY
from vpinn_lightning.problem.builder import Inputs
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.family import Family, sweep_columns
from vpinn_lightning.reduced_basis.family_file import FAMILY_FILE, load_bases, save_bases
from vpinn_lightning.reduced_basis.separated import Separated
from vpinn_lightning.reporting.family import describe_shortfall, plot_family
from vpinn_lightning.reporting.progress import status_line
from vpinn_lightning.runs.folder import Folder, Out, claim, stored_identities
from vpinn_lightning.runs.identity import as_it_began, identify_family
from vpinn_lightning.runs.job import start_run
from vpinn_lightning.runs.loading import load_family
from vpinn_lightning.runs.result_files import write_config
from vpinn_lightning.tracking.model import describe_model
from vpinn_lightning.tracking.provenance import versions
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.training.trainer import computing

ADVICE = {
    "tolerance": "The whole sample meets the tolerance.",
    "max_seconds": "The time ended before the whole sample was seen to meet it. Raise "
    "training.max_seconds, and go on with --resume.",
    "max_cells": "The mesh is the limit. Raise the tolerance, or adapt.max_cells if memory allows.",
    "max_trainings": "The members differ too much for one basis. Narrow the ranges, or raise the "
    "tolerance.",
    "stalled": "Some members miss the tolerance even where they were trained. Raise it, or allow "
    "model.correction if it is off. If a parameter moves a jump in the data, smooth that jump.",
}


def family(
    config: ConfigSource,
    out: Out = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    workers: int = 1,
    progress: bool = False,
) -> Family:
    """Build a certified surrogate over the ranges of a config's parameters.

    It trains the members whose bound is worst, until a sample of them meets `training.tolerance`,
    and then reports on a fresh sample.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        out: The result folder. By default it is a new one in out/.
        resume: Whether to go on from what the folder holds.
        overwrite: Whether to replace a result that the folder holds.
        workers: The number of processes that train members at once.
        progress: Whether to show a progress line on standard error.

    Returns:
        The `Family`. Call it with a value for each parameter, or give its `sweep` many.

    Example:
        >>> import vpinn_lightning as vp
        >>> parameters = {"k": {"range": [1, 4]}}
        >>> problem = {"mesh": {"shape": "interval"}, "diffusion": "k", "source": 2}
        >>> config = {"problem": problem | {"parameters": parameters}}  # solved by x (1 - x) / k
        >>> vp.family(config).parameters
        {'k': (1.0, 4.0)}
    """
    config, clock = load_config(config), Clock()
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"`workers` must be a whole number of at least 1, got {workers!r}.")
    with computing(config.training):
        if resume:
            stored = partial(stored_identities, out, "family", config.tracking.name)
            config = as_it_began(config, stored, _identity)
        parametric = _checked(config)
        identity, name = identify_family(parametric), config.tracking.name
        with (
            claim(out, "family", name, identity, resume=resume, overwrite=overwrite) as folder,
            start_run(config, folder, "family", name=f"{name} family") as run,
            status_line(name, shown=progress) as show,
        ):
            run.log_params(config.plain())
            built = _Build(parametric, folder, run, clock, show).run(workers)
    if not built.result["tolerance_met"]:
        warn(describe_shortfall(built.result))
    return built


def _identity(config: Config) -> dict[str, str]:
    return identify_family(ParametricProblem(config, Inputs.read(config.problem, config.outputs)))


def _checked(config: Config) -> ParametricProblem:
    """Return a config's problems, or refuse what a family cannot be built of."""
    if CALLABLE in json.dumps(config.plain()):
        raise InputError(
            "A family is stored with its data, and a Python callable cannot be. Give an "
            "expression, or a table in problem.fields."
        )
    parametric = ParametricProblem(config, Inputs.read(config.problem, config.outputs))
    sweep_columns(parametric)
    if config.model.derived_inputs:
        warn("model.derived_inputs has no effect on a family, whose members share one mesh.")
    if failures := parametric.reference.failed_assumptions:
        raise no_bound(parametric, parametric.reference_member, "; ".join(failures))
    for output in parametric.reference.outputs:
        if output.tolerance and (why := why_no_adjoint(parametric.reference, output)):
            raise InputError(
                f"outputs.{output.name}.tolerance cannot be met, since that output has no "
                f"interval: {why}. Without the tolerance, the family gives its value."
            )
    return parametric


class _Build:
    """One run of `family`, in its folder."""

    def __init__(
        self,
        parametric: ParametricProblem,
        folder: Folder,
        run: TrackedRun,
        clock: Clock,
        show: Callable[[str], None],
    ) -> None:
        self.parametric, self.folder, self.tracked, self.clock = parametric, folder, run, clock
        self.config, self.show = parametric.config, show
        self.tolerance = self.config.training.tolerance or ADAPTIVITY.default_tolerance
        is_given = "max_seconds" in self.config.adapt.model_fields_set
        usual = self.config.adapt.max_seconds if is_given else FAMILY.seconds
        self.seconds = self.config.training.max_seconds or usual
        self.trainer = MemberTrainer(parametric, folder.path, run.id)
        self._logged = 0
        """How many entries of the history the run has been given."""

    def run(self, workers: int) -> Family:
        """Build the family, and publish it. One that has met these tolerances is only opened."""
        if self.folder.is_finished:
            result = read_json(self.folder.path / "family.json")
            if result["tolerance_met"] and self._tolerances.items() <= result.items():
                return load_family(self.folder.path)
        self.folder.begin(FAMILY_FILE)
        with trainers(self.trainer, workers) as pool:
            self.growing = GrowingBases(*self._start(), self.trainer, self.tolerance)
            write_config(self.config, self.parametric.reference, self.folder, self.tracked)
            greedy = Greedy(self.growing, pool, FAMILY.training_share * self.seconds, self._save)
            with self.clock.limits(soft=self._growing_seconds):
                greedy.begin(self.config.training.seed)
            for _ in range(FAMILY.most_fresh_samples):
                with self.clock.limits(soft=self._growing_seconds):
                    reason = greedy.run()
                fresh, missed = self._check_fresh_sample()
                if reason != "tolerance" or fresh["share_met"] >= FAMILY.fresh_share:
                    break
                greedy.add_to_sample(missed)
            else:  # No further sample is drawn, but the members that missed still count.
                with self.clock.limits(soft=self._growing_seconds):
                    reason = greedy.run()
        return self._publish(reason, len(greedy.sample), fresh)

    @property
    def _tolerances(self) -> dict[str, Any]:
        of_outputs = {name: output.tolerance for name, output in self.config.outputs.items()}
        return {"tolerance": self.tolerance, "output_tolerances": of_outputs}

    @property
    def _growing_seconds(self) -> float:
        return (1 - FAMILY.finishing_share) * self.seconds

    def _start(self) -> tuple[Bases, Record]:
        """Return the stored bases and their record, or empty ones on a suitable mesh."""
        for path in (self.folder.draft / FAMILY_FILE, self.folder.path / FAMILY_FILE):
            if path.exists():
                bases, notes = load_bases(path, self.parametric)
                record = Record(**notes["record"])
                self.clock.add(record.seconds)
                return bases, record
        self.show("choosing the mesh")
        ranges, seed = self.parametric.ranges, self.config.training.seed
        pilots = [self.parametric.reference_member, *ranges.corners(FAMILY.pilot_corners, seed)]
        pilots += list(ranges.random(FAMILY.pilot_corners // 2, [seed, 1]))
        with self.clock.limits(soft=ADAPTIVITY.design_share * self.seconds):
            return Bases.empty(designed_setting(self.parametric, self.tolerance, pilots)), Record()

    def _save(self, result: dict[str, Any] | None = None) -> None:
        """Store the bases as they are, and say how far they have come."""
        record, bases = self.growing.record, self.growing.bases
        record.seconds = self.clock.seconds
        notes = {"record": record.plain(), "result": result or self._description()}
        save_bases(bases, notes, self.folder.draft / FAMILY_FILE)
        worst = f", worst bound {record.history[-1]['bound']:.1e}" if record.history else ""
        self.show(f"{len(record.trainings)} trained, {len(record.certified)} certified{worst}")
        for entry in record.history[self._logged : None if result else -1]:
            self.tracked.log_metrics({"family/bound": entry["bound"]}, int(entry["basis"]))
            self._logged += 1

    def _check_fresh_sample(self) -> tuple[dict[str, Any], Array]:
        """Return what a sample that took no part in the building shows, and its members that miss.

        It is cut short if the time is up.
        """
        self.show("checking a fresh sample")
        evaluator, record = self.growing.evaluator, self.growing.record
        record.fresh_samples += 1
        seed = [self.config.training.seed, 1 + record.fresh_samples]
        members, parts = self.parametric.ranges.random(sample_size(evaluator), seed), []
        for part in [members] if isinstance(evaluator, Separated) else members[:, None]:
            answers = evaluator(part)
            parts.append([answers.relative, output_excess(evaluator, answers)])
            if self.clock.seconds > self.seconds:
                break
        relative, of_outputs = np.concatenate(parts, axis=1)
        is_met = (relative <= self.tolerance) & (of_outputs <= 1)
        found = {"members": len(relative), "share_met": float(is_met.mean())}
        found |= {"median": float(np.median(relative)), "worst": float(relative.max())}
        self._fresh_bounds = relative
        return found, members[: len(relative)][~is_met]

    def _description(self) -> dict[str, Any]:
        """Return the entries of family.json that an unfinished family has too."""
        bases, record = self.growing.bases, self.growing.record
        counts = Counter(training["by"] for training in record.trainings)
        parameters = (self.config.problem.parameters or {}).items()
        return {
            "run_id": self.tracked.id or self.folder.run_id,
            "parameters": {
                name: parameter.model_dump(mode="json")
                for name, parameter in parameters
                if not isinstance(parameter, float)
            },
            **self._tolerances,
            "work": {
                "by": " and ".join(kind for kind, _ in counts.most_common()),
                "solutions": dict(counts.most_common()),
                "basis": len(bases.trained),
                "certificate": [len(basis.functions) for basis in bases.certificate],
            },
            "mesh": {"cells": len(bases.setting.mesh), "degree": bases.setting.space.degree},
            "geometry": self.parametric.reference.geometry.numbers(),
        }

    def _publish(self, reason: str, sample: int, fresh: dict[str, Any]) -> Family:
        """Write the folder and log it. family.json comes last, and marks the folder as complete."""
        path, record, evaluator = self.folder.path, self.growing.record, self.growing.evaluator
        result = {
            "stop_reason": reason,
            "advice": ADVICE[reason],
            "tolerance_met": reason == "tolerance",
            **self._description(),
            "evaluation": type(evaluator).__name__.lower(),
            "faceting": estimate_faceting(self.parametric.reference),
            "sample": sample,
            "fresh_sample": fresh,
            "history": record.history,
            "trainings": record.trainings,
            "seconds": self.clock.seconds,
            "seed": self.config.training.seed,
            "versions": versions(),
        }
        self._save(result)
        draft = self.folder.draft
        plot_family(draft / "family.png", self.config.tracking.name, result, self._fresh_bounds)
        describe_model(draft, FAMILY_FILE, result["run_id"])
        write_json(draft / "family.json", result)
        self.folder.complete()

        run, size = self.tracked, result["work"]["basis"]
        run.log_metrics({f"fresh/{key}": value for key, value in fresh.items()}, size)
        run.log_metrics({"final/basis": size, "final/train_seconds": result["seconds"]}, size)
        run.set_tags({"vpinn.stop_reason": reason, "vpinn.folder": str(path.absolute())})
        run.set_tags({"vpinn.solved_by": result["work"]["by"]})
        for name in ("family.json", "family.png", "config.yaml"):
            if (path / name).exists():
                run.log_file(path / name)
        run.log_model(path)
        return Family(evaluator, read_json(path / "family.json"), path)
