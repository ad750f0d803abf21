"""`save`: a result folder for a solution that was trained in the user's own Trainer."""

from vpinn_lightning.adaptivity.history import History
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.loop import Outcome
from vpinn_lightning.adaptivity.plans import SingleTraining
from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.adaptivity.user_code import UserCode
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.methods import assess
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.reporting.warnings import warn_of_shortfall
from vpinn_lightning.runs.folder import Out
from vpinn_lightning.runs.job import Job
from vpinn_lightning.training.formulation import WarmStart
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.origin import Origin
from vpinn_lightning.training.stop_reasons import StopReason
from vpinn_lightning.training.trainer import computing


def save(solution: Solution | VPINN, out: Out = None, *, overwrite: bool = False) -> Solution:
    """Certify what your own Trainer has trained, and write it as the folder of a solve.

    It has all that a solve writes but a checkpoint, and an MLflow run with the model.

    Args:
        solution: A `VPINN`, or what its `solution()` returned.
        out: The result folder. By default it is a new one in out/.
        overwrite: Whether to replace a result that the folder holds.

    Returns:
        The `Solution`, with its `result` and its `folder`.

    Example:
        >>> import vpinn_lightning as vp
        >>> from lightning import Trainer
        >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> module = vp.VPINN("rod")
        >>> Trainer(max_epochs=1, **quiet).fit(module)
        >>> vp.save(module.solution(), "out/mine").result["bound"]["relative"] < 1e-3
        True
    """
    solution = solution.solution() if isinstance(solution, VPINN) else solution
    if not isinstance(origin := getattr(solution, "origin", None), Origin):
        raise InputError(
            "`save` needs a VPINN, or what its solution() returned. A solve's own solution is in "
            "its `folder` already."
        )
    config, tests = origin.config, origin.trial.discretization
    start = WarmStart(origin.model, origin.trial.layout)
    level = Level.of(config, tests, start, UserCode(origin.network))
    opened = Job(level, 0.0).opened(out, overwrite=overwrite)
    with computing(config.training, shares_cells=True), opened as job:
        plan, history = job.plan(SingleTraining), History()
        job.run.log_params(level.module.formulation.settings(origin.model))
        for epoch, metrics in enumerate(origin.fit.history):
            job.run.log_metrics(metrics, epoch)
        assessment = assess(level.module.solution(), level.tests, bounds_fluxes=True)
        report = Report(level.module, origin.fit, assessment, plan.measure)
        report.training_gain = report.training_gain if origin.is_steered else None
        history.history, history.best_gain = origin.fit.history, report.training_gain or 1.0
        reason = StopReason.TOLERANCE if report.is_finished else origin.fit.reason
        saved = job.publish(
            Outcome(report, reason, plan.advice(reason), history, origin.fit.seconds)
        )
    warn_of_shortfall(saved)
    return saved
