"""`solve`: from a config to a certified solution in a result folder."""

from collections.abc import Callable, Sequence
from functools import partial

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.loop import Solve
from vpinn_lightning.adaptivity.plans import AdaptPlan, Plan
from vpinn_lightning.adaptivity.user_code import NO_CODE, UserCode
from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.config.schema import Config
from vpinn_lightning.errors import InputError
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.policies.adaptivity import ADAPTIVITY
from vpinn_lightning.reporting.progress import ProgressLine
from vpinn_lightning.reporting.warnings import warn_of_shortfall
from vpinn_lightning.runs.devices import connected
from vpinn_lightning.runs.folder import Out, outside_any_study, stored_identities
from vpinn_lightning.runs.identity import as_it_began
from vpinn_lightning.runs.job import Job
from vpinn_lightning.runs.observers import AdaptObserver, SolveObserver
from vpinn_lightning.runs.result_files import log_result
from vpinn_lightning.training.formulation import described_model
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.trainer import computing


def solve(
    config: ConfigSource,
    out: Out = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    callbacks: Sequence[Callback] = (),
    network: NetworkSource | None = None,
    module: type[VPINN] | None = None,
) -> Solution:
    """Choose a model, train it, certify it, and write the result to a folder.

    With a `training.tolerance` it goes on until that is certified or a budget is spent: it refines,
    grows and trains, and then corrects.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        out: The result folder. By default it is a new one in out/.
        resume: Whether to go on from what the folder holds.
        overwrite: Whether to replace a result that the folder holds.
        progress: Whether to show a progress line on standard error.
        callbacks: Lightning callbacks that join those of each Trainer.
        network: A network of your own: a torch module, which is copied and gets the scaled
            coordinates, or a function `build(inputs, outputs)`, which may get derived inputs too.
        module: A subclass of `VPINN` to train in its place.

    Returns:
        The `Solution`. Its `result` has the contents of result.json, and its `folder` says where
        that is.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> solution = vp.solve(bar, "out/bar")
        >>> solution.result["bound"]["relative"] < 1e-6
        True
    """
    return run_command(
        "solve",
        load_config(config),
        out,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
        callbacks=callbacks,
        code=UserCode.of(network, module),
    )


def run_command(
    command: str,
    config: Config,
    out: Out,
    *,
    resume: bool,
    overwrite: bool,
    progress: bool,
    callbacks: Sequence[Callback] = (),
    code: UserCode = NO_CODE,
    announce: Callable[[Solution], None] = lambda solution: None,
) -> Solution:
    """Run `solve` or `adapt` with its devices, its folder and its MLflow run.

    `announce` gets the solution once it is saved and its numbers are known, ahead of its plots.
    """
    is_adapt = command == "adapt"
    config = code.fitted(_with_tolerance(config) if is_adapt else config)
    name = config.tracking.name
    with computing(config.training, shares_cells=True), connected(config) as devices:
        if devices and devices.ranks.rank:
            return devices.serve()
        if resume:
            out = outside_any_study(out, name)
            config = as_it_began(config, partial(stored_identities, out, command, name))
        opened = Job.of(config, code=code).opened(
            out,
            resume=resume,
            overwrite=overwrite,
            command=command,
            name=f"{name} adapt" if is_adapt else name,
        )
        with opened as job, ProgressLine(name, shown=progress) as line:

            def end_progress_and_announce(solution: Solution) -> None:
                line.close()
                announce(solution)

            if (solution := job.finished) is not None:
                end_progress_and_announce(solution)
                log_result(solution.result or {}, job.folder, job.run)  # It may have been cut off.
            else:
                if is_adapt and not job.checkpoint.exists():
                    settings = config.plain()
                    settings["model"] = described_model(settings["model"], job.level.module.model)
                    job.run.log_params(settings)
                plan = job.plan(AdaptPlan if is_adapt else Plan)
                observer = (AdaptObserver if is_adapt else SolveObserver)(
                    job.run, config, job.folder, line
                )
                callbacks = [*([devices] if devices else []), *callbacks, line]
                outcome = Solve(plan, observer, callbacks, job.checkpoint).run(
                    job.level, resume=resume
                )
                observer.conclude(outcome.history)
                solution = job.publish(outcome, end_progress_and_announce)
        if devices:
            devices.finish(solution)
    warn_of_shortfall(solution)
    return solution


def _with_tolerance(config: Config) -> Config:
    """Return the config that `adapt` works on, or refuse it."""
    if config.model.trial == "interpolated":
        raise InputError("model.trial: `vpinn adapt` needs the blended or the distance space.")
    tolerance = config.training.tolerance or ADAPTIVITY.default_tolerance
    return load_config(config, {"training.tolerance": tolerance})
