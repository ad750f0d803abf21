"""The Optuna study: opening it, counting its trials, and clearing those whose worker died."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import optuna
from optuna.exceptions import StorageInternalError, UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from vpinn_lightning.config import Config
from vpinn_lightning.config.schema import SearchConfig
from vpinn_lightning.errors import InputError, VpinnError
from vpinn_lightning.io.files import FORMAT, check_format
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.runs.identity import check_same
from vpinn_lightning.searches.sampler import FreshSampler
from vpinn_lightning.searches.storage import Lock, open_storage, study_lock
from vpinn_lightning.tracking.owner import is_dead
from vpinn_lightning.tracking.run import end_run
from vpinn_lightning.tracking.secrets import conceal, redact

MAX_RETRIES = 2
"""A trial that has killed its worker more often than this would probably do so again."""


@dataclass(repr=False)
class Ledger:
    """A study with the lock that its workers share, and its storage's URL if it has one."""

    study: optuna.Study
    lock: Lock
    url: str | None

    @property
    def format(self) -> int:
        """The format version with which the study began."""
        return self.study.user_attrs["vpinn"]["format"]

    def trials(self) -> list[FrozenTrial]:
        """Return the trials that count towards --trials."""
        return [trial for trial in self.study.get_trials(deepcopy=False) if counts(trial)]

    def fail(self, number: int) -> None:
        """Mark a trial as failed, unless it has ended already."""
        with suppress(UpdateFinishedTrialError):
            self.study.tell(number, state=TrialState.FAIL, skip_if_finished=True)

    def clear_dead(self) -> None:
        """A trial whose worker is gone fails, stops counting, and is queued to be tried again.

        Call it under the lock. A live trial then always has its owner recorded.
        """
        optuna.storages.fail_stale_trials(self.study)
        for trial in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            # A journal serves one machine at a time, so an owner elsewhere is from before a move.
            owner = trial.user_attrs.get("owner")
            if owner is None or is_dead(owner, if_elsewhere=self.url is None):
                self.fail(trial.number)
        cleared = self.study.user_attrs
        for trial in self.study.get_trials(deepcopy=False, states=[TrialState.FAIL]):
            if counts(trial) or f"cleared.{trial.number}" in cleared:
                continue
            self.study.set_user_attr(f"cleared.{trial.number}", True)
            if run_id := trial.user_attrs.get("run_id"):
                end_run(run_id, "KILLED", {"vpinn.state": "KILLED"})
            retries = trial.user_attrs.get("retries", 0)
            if trial.params and retries < MAX_RETRIES:
                self.study.enqueue_trial(trial.params, user_attrs={"retries": retries + 1})


def counts(trial: FrozenTrial) -> bool:
    """Return whether a trial is running, complete, pruned, or failed on its own account."""
    if trial.state == TrialState.FAIL:
        return "failure" in trial.user_attrs
    return trial.state != TrialState.WAITING


def has_two_objectives(search: SearchConfig) -> bool:
    """Return whether a study has a Pareto front. With a target, the cost is its only objective."""
    return search.cost is not None and search.target is None


@contextmanager
def open_ledger(
    config: Config, identity: dict[str, str], folder: Path, url: str | None, name: str
) -> Iterator[Ledger]:
    """Create or open a study, and refuse one that was begun for other work.

    Within the block Optuna is silent, and a database's failure is told without its password.
    """
    pruner: optuna.pruners.BasePruner = optuna.pruners.NopPruner()
    if config.search.prune and config.search.target is None:
        pruner = optuna.pruners.MedianPruner(ADAPTIVITY.unpruned_trials, ADAPTIVITY.unpruned_epochs)
    with _quiet_optuna(), ExitStack() as closing:
        with _explaining(url, Exception, InputError), (lock := study_lock(folder, url))():
            study = optuna.create_study(
                storage=open_storage(folder, url, closing),
                study_name=name if url else "vpinn",
                directions=["minimize"] * (2 if has_two_objectives(config.search) else 1),
                pruner=pruner,
                load_if_exists=True,
            )
            if "vpinn" not in study.user_attrs and not study.trials:
                study.set_user_attr("vpinn", {"format": FORMAT, "identity": identity})
            stored = study.user_attrs.get("vpinn", {})
        label = f"The study {name!r} in {redact(url)}" if url else f"The study in {folder}"
        check_format(stored.get("format"), label)
        check_same(identity, stored["identity"], label, "Give another --study and --out.")
        study.sampler = FreshSampler(config.training.seed, is_joint=stored["format"] >= 4)
        with _explaining(url, (SQLAlchemyError, StorageInternalError), VpinnError):
            yield Ledger(study, lock, url)


def shared_identities(url: str, name: str) -> list[dict[str, str]]:
    """Return the identity of a study in a database, in a list that is empty if it has none."""
    with _quiet_optuna(), ExitStack() as closing, _explaining(url, Exception, InputError):
        unused = Path(closing.enter_context(TemporaryDirectory()))  # the search has no folder yet
        with study_lock(unused, url)():
            storage = open_storage(unused, url, closing)
        if name not in optuna.get_all_study_names(storage):
            return []
        stored = optuna.load_study(study_name=name, storage=storage).user_attrs.get("vpinn", {})
    return [stored["identity"]] if "identity" in stored else []


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(level)


@contextmanager
def _explaining(
    url: str | None,
    caught: type[Exception] | tuple[type[Exception], ...],
    raised: type[VpinnError],
) -> Iterator[None]:
    """Turn a database's `caught` errors into a `raised` one that names the cause and a remedy."""
    try:
        yield
    except caught as error:
        if url is None:
            raise
        reason = conceal(str(error.__cause__ or error).split("\n")[0], url)[:300].rstrip(".")
        remedy = "Check the URL and the server, then run the same command again."
        if isinstance(error, ImportError):
            remedy = "Install its driver. PostgreSQL's is the `postgres` extra of this package."
        raise raised(f"The storage {redact(url)} failed: {reason}. {remedy}") from None
