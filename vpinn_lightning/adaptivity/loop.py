"""The loop itself: choose a model, train it, certify it, and go on until the tolerance is met.

Each pass is a level, with a Trainer of its own. While levels are cheap and gain, the next one has a
finer mesh or a wider network. After that the correction takes over, if it is allowed to.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity import actions
from vpinn_lightning.adaptivity.corrected_levels import Finish
from vpinn_lightning.adaptivity.history import Story
from vpinn_lightning.adaptivity.level import Level, count_local_neurons
from vpinn_lightning.adaptivity.model_selection import Design, is_left_to_design
from vpinn_lightning.adaptivity.plans import Budget
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.adaptivity.verdict import warn_of_shortfall
from vpinn_lightning.clock import Clock
from vpinn_lightning.config import Config, load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.mesh.refine import Refinement, bisect, mark_bulk
from vpinn_lightning.mesh.refiner import has_stalled
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.solution_file import save_solution
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.problem.laws.wavenumbers import is_helmholtz, is_steered_by_estimate
from vpinn_lightning.reporting.progress import ProgressLine
from vpinn_lightning.runs.devices import connected
from vpinn_lightning.runs.folder import Out, stored_identities
from vpinn_lightning.runs.identity import as_it_began
from vpinn_lightning.runs.job import Job, OpenJob
from vpinn_lightning.runs.result_files import Ending, log_numbers, log_result, publish
from vpinn_lightning.tracking.logger import RunLogger
from vpinn_lightning.training.callbacks.early_stopping import Stopping
from vpinn_lightning.training.callbacks.estimate_stopping import Estimated, EstimateStopping
from vpinn_lightning.training.callbacks.tolerance import ToleranceCallback
from vpinn_lightning.training.checkpoints import read_checkpoint
from vpinn_lightning.training.trainer import Fit, computing, fit


def run_loop(
    command: str,
    config: Config,
    out: Out,
    *,
    resume: bool,
    overwrite: bool,
    progress: bool,
    callbacks: Sequence[Callback] = (),
    announce: Callable[[Solution], None] = lambda solution: None,
) -> Solution:
    """Run `solve` or `adapt`, and return the published solution.

    `announce` gets the solution once it is saved and its numbers are known, ahead of its plots.
    """
    if command == "adapt":
        config = _with_tolerance(config)
    with computing(config.training, shares_cells=True), connected(config) as devices:
        if devices and devices.ranks.rank:
            return devices.serve()
        if resume:
            stored = partial(stored_identities, out, command, config.tracking.name)
            config = as_it_began(config, stored)
        name = config.tracking.name + (" adapt" if command == "adapt" else "")
        with (
            Job.of(config).opened(
                out, resume=resume, overwrite=overwrite, command=command, name=name
            ) as job,
            ProgressLine(config.tracking.name, shown=progress) as line,
        ):

            def end_progress_and_announce(solution: Solution) -> None:
                line.close()
                announce(solution)

            if (solution := job.finished) is not None:
                end_progress_and_announce(solution)
                log_result(solution.result or {}, job.folder, job.run)  # It may have been cut off.
            else:
                budget = _budget(command, config, job)
                callbacks = [devices, *callbacks] if devices else callbacks
                loop = _Loop(job, budget, Story(job, budget, line), callbacks)
                best, ending = loop.run(resume=resume)
                with budget.limits():  # The outputs' intervals may still have to be computed.
                    solution = publish(best, ending, job.folder, job.run, end_progress_and_announce)
        if devices:
            devices.finish(solution)
    warn_of_shortfall(solution)
    return solution


def _budget(command: str, config: Config, job: OpenJob) -> Budget:
    """Return a command's budget, whose clock has counted the time that the job took to set up."""
    problem = job.data.discretization.problem
    is_beyond_networks = problem.names.has_jumps or problem.mesh.frames is not None
    traits = (
        not problem.failed_assumptions,
        is_beyond_networks,
        is_helmholtz(problem),
        is_steered_by_estimate(problem),
    )
    return Budget(command, config, Clock(job.seconds), *traits)


def _with_tolerance(config: Config) -> Config:
    """Return the config that `adapt` works on, or refuse it."""
    if config.model.trial == "interpolated":
        raise InputError("model.trial: `vpinn adapt` needs the blended or the distance space.")
    tolerance = config.training.tolerance or ADAPTIVITY.default_tolerance
    return load_config(config, {"training.tolerance": tolerance})


class _Loop:
    """One run of the loop, in its folder."""

    def __init__(
        self, job: OpenJob, budget: Budget, story: Story, callbacks: Sequence[Callback]
    ) -> None:
        self.job, self.budget, self.story, self.callbacks = job, budget, story, callbacks
        self.config, self.clock = budget.config, budget.clock
        self.checkpoint = job.folder.path / "checkpoint.ckpt"
        self.estimated: Estimated | None = None
        """The estimate of the first level, if choosing that level took one."""
        self.earlier_seconds = 0.0
        """The time in the checkpoint that is being resumed, which its own `Stopping` counts."""
        self.overspent = 0.0
        """The part of that time which is beyond the present budget, and not on the clock."""

    def run(self, *, resume: bool) -> tuple[Report, Ending]:
        """Go through the levels, and return the best and how they ended."""
        resume = resume and self.checkpoint.exists()
        level = self._stored_level() if resume else self._first_level()
        with self.budget.limits():
            best, action = self._train_levels(level, resume=resume)
            if action == "correct":
                best, action = Finish(self.budget, self.story)(best)
        story = self.story
        is_single = len(story.levels) == 1 or not self.budget.has_tolerance
        seconds = best.fit.seconds if is_single else self.clock.seconds + self.overspent
        advice = self.budget.advice(action)
        ending = Ending(action, advice, story.history, seconds, story.best_gain, story.design)
        story.plot()
        return best, ending

    def _first_level(self) -> Level:
        """Return the config's own level, or the one that suits its problem better."""
        level, budget = Level(self.job.data, self.job.module), self.budget
        if budget.command == "adapt":
            self.job.run.log_params(self.config.plain())
        if is_left_to_design(self.config):
            design = Design(
                budget.aim,
                self.config.adapt.max_cells,
                budget.is_backed,
                self.story.add_design_round,
                adds_neurons=not budget.is_left_to_correction,
            )
            limit = self.config.training.max_seconds or math.inf
            with self.clock.limits(soft=ADAPTIVITY.design_share * budget.seconds, hard=limit):
                level = design.choose(level)
            self.story.solution_norm = design.solution_norm and float(design.solution_norm)
            self.estimated = design.estimated
        return level

    def _stored_level(self) -> Level:
        """Return the level that the checkpoint is of, and take up its story and its time."""
        checkpoint = read_checkpoint(self.checkpoint)
        self.story.load_state_dict(checkpoint["callbacks"].get(self.story.state_key, {}))
        self.earlier_seconds = checkpoint["callbacks"]["Stopping"]["seconds"]
        # Whatever training has overspent, the correction and the certificate keep their share.
        self.overspent = max(self.earlier_seconds - self.budget.training_seconds, 0.0)
        self.clock.add(self.earlier_seconds - self.overspent)
        return Level.restored(self.config, self.job.data.discretization, checkpoint)

    def _stored_best(self) -> Report | None:
        """Return the report of the best level before the checkpoint's own, if there was one."""
        if (stored := self.story.best) is None:
            return None
        level = Level.restored(self.config, self.job.data.discretization, stored["state"])
        done = Fit(**stored["fit"], estimator=Estimator(level.tests))
        return Report(level.module, done, None, self.budget.discard_above, bounds_fluxes=True)

    def _train_levels(self, level: Level, *, resume: bool) -> tuple[Report, str]:
        """Train levels for as long as that pays, and return the best and why they ended."""
        best, story = self._stored_best(), self.story
        while True:
            started = self.clock.seconds
            report = self._train(level, resume=resume)
            best = report if best is None else min(report, best, key=actions.merit)
            action = self._action(level, report, self.clock.seconds - started)
            refinement = self._refinement(report) if action == "refine" else None
            if refinement is not None and len(refinement.mesh) > self.config.adapt.max_cells:
                action = "correct" if self._can_correct else "max_cells"
            story.history = [*story.history, *report.fit.history]
            story.training_gain *= report.training_gain or 1.0
            story.best_gain = story.training_gain if best is report else story.best_gain
            story.add_level(report, action)
            if action not in actions.NETWORK_ACTIONS:
                return best, action
            if best is report:
                ended = {key: getattr(best.fit, key) for key in ("reason", "history", "seconds")}
                story.best = {"state": level.state(), "fit": ended}
            save_solution(best.solution, self.job.folder.draft / "solution.npz")
            try:
                level, resume = self._next_level(level, report, action, refinement), False
            except InputError as error:  # such as a level that would not fit in memory
                warn(f"The next level cannot be trained. {error}")
                return best, "correct" if self._can_correct else "max_cells"

    def _train(self, level: Level, *, resume: bool) -> Report:
        """Train one level within what is left of the budgets."""
        budget, story, module = self.budget, self.story, level.module
        if budget.may_add_levels and not resume:
            story.seen_before = actions.seen_error(module)
        stopping = Stopping(
            budget.for_level(len(story.levels), len(story.history)),
            self.clock.seconds - resume * (self.earlier_seconds - self.overspent),
            last_second=budget.last_second,
            hands_over=budget.may_add_levels,
        )
        certifying = [] if budget.tolerance is None else [self._certifying(budget.tolerance)]
        estimating = self._estimating(level) if budget.is_estimated else []
        callbacks = [*certifying, *estimating, *self.callbacks, story, story.line]
        with story.child_runs() as children:
            loggers = [RunLogger(self.job.run, len(story.history)), *map(RunLogger, children)]
            with self.clock.limits(soft=budget.training_seconds):
                done = fit(
                    module,
                    level.data,
                    stopping,
                    loggers,
                    self.checkpoint,
                    resume=resume,
                    callbacks=callbacks,
                )
            story.line.show("certifying", "")
            known = certifying[0].certificate_of(module) if certifying else None
            estimate = estimating[0].estimate_of(module) if estimating else None
            if estimating and done.reason == "requested":
                done = replace(done, reason=estimating[0].reason or done.reason)
            report = Report(
                module,
                done,
                known,
                budget.discard_above,
                bounds_fluxes=True,
                known_estimate=estimate,
            )
            for run in children:
                log_numbers(run, report.numbers(), len(done.history))
        if 0 < report.certificate.relative < math.inf:
            story.solution_norm = float(report.certificate.upper / report.certificate.relative)
        return report

    def _certifying(self, tolerance: float) -> ToleranceCallback:
        """Return the callback that certifies the neural model alone as it nears the tolerance."""
        norm = self.story.solution_norm if self.config.training.loss == "dual" else None
        limit = self.budget.discard_above
        return ToleranceCallback(tolerance, solution_norm=norm, corrects=False, discard_above=limit)

    def _estimating(self, level: Level) -> list[EstimateStopping]:
        """Return the callback that ends training by an estimate, if that is worth its cost."""
        is_dear = not level.is_cheap and self.config.training.optimizer == "gauss-newton"
        is_dear &= self.budget.is_helmholtz
        if not (is_dear or self.budget.tolerance):
            return []
        aim = self.budget.tolerance or self.budget.aim
        return [EstimateStopping(aim, is_dear=is_dear, latest=self.estimated)]

    def _action(self, level: Level, report: Report, level_seconds: float) -> str:
        """Return what follows a level: an action on the network, `correct`, or a reason to stop."""
        budget, story, reason = self.budget, self.story, report.fit.reason
        is_wanted = self.config.model.correction is True
        if reason == "diverged" or (reason == "requested" and not is_wanted):
            return reason
        if is_wanted:
            return "correct"
        if report.is_finished:
            return "tolerance"
        if reason == "tolerance":  # the energy error's is met, but an output's is not
            reason = "converged"
        is_hopeless = not budget.has_measure and budget.command == "solve"
        if report.steering_estimate and report.steering_estimate.unresolved:
            is_hopeless = True
        if not budget.has_tolerance or is_hopeless:
            return reason
        if len(story.levels) + 1 >= self.config.adapt.max_levels:
            return "max_levels"

        action = (
            actions.network_action(report, story.seen_before) if budget.may_add_levels else reason
        )
        if budget.epochs_left(len(story.history) + len(report.fit.history)) <= 0:
            action = "max_epochs"
        elif (
            reason == "max_seconds" or self.clock.seconds + level_seconds > budget.training_seconds
        ):
            action = "max_seconds"
        bounds = [(past["bound"] or {}).get("upper", math.inf) for past in story.levels]
        bounds.append(report.certificate.upper)
        if budget.is_estimated:
            bounds = [past.get("estimate", {}).get("relative", math.inf) for past in story.levels]
            bounds.append(report.relative_error)
        elif report.has_output_tolerance:
            bounds = [
                *(past.get("excess", math.inf) for past in story.levels),
                report.shortfall.excess,
            ]
        is_worthwhile = (
            action in actions.NETWORK_ACTIONS
            and level.is_cheap
            and not budget.is_left_to_correction
            and len(story.levels) + 2 < self.config.adapt.max_levels
            and not has_stalled(bounds, ADAPTIVITY.network_patience)
            and not actions.is_far_with_nonlinear_law(report)
        )
        return "correct" if self._can_correct and not is_worthwhile else action

    @property
    def _can_correct(self) -> bool:
        """Whether the correction may act, and could ever be judged."""
        return self.budget.may_correct and self.budget.has_measure

    def _refinement(self, report: Report) -> Refinement:
        mesh = report.problem.mesh
        marked = mark_bulk(actions.indicators(report), self.config.adapt.bulk)
        return bisect(mesh, marked, times=min(mesh.dim, 2))

    def _next_level(
        self, level: Level, report: Report, action: str, refinement: Refinement | None
    ) -> Level:
        """Build the level that an action leads to. Only a linear start is repeated."""
        starts = self.config.training.coarse_start and bool(level.module.model.fixed_features)
        config = load_config(level.config, {"training.coarse_start": starts})
        if refinement is not None:
            return level.refined(config, refinement, count_local_neurons(config))
        if action == "grow":
            seed = config.training.seed + len(self.story.levels)
            return level.grown(config, actions.indicators(report), seed)
        return level.continued(config)
