"""The Optuna study: opening it, counting its trials, and clearing those whose worker died."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, TrialState

from vpinn_lightning.config import Config
from vpinn_lightning.errors import InputError, VpinnError
from vpinn_lightning.files import FORMAT, check_format
from vpinn_lightning.studies.folder import check_same
from vpinn_lightning.studies.search.space import FreshSampler
from vpinn_lightning.tracking.owner import is_dead
from vpinn_lightning.tracking.run import end_run
from vpinn_lightning.tracking.secrets import conceal, redact

HEARTBEAT_SECONDS, GRACE_SECONDS = 10, 60
"""A trial on another machine counts as dead once it has been silent for the second of these."""
MAX_RETRIES = 2


class _JournalLock:
    """The system releases this when its holder is killed, which Optuna's own lock file is not."""

    def __init__(self, path: Path) -> None:
        self._lock = FileLock(path)

    def acquire(self) -> bool:
        return bool(self._lock.acquire())

    def release(self) -> None:
        self._lock.release()


class Ledger:
    """A journal file in the folder, or a database at `url`, which several machines can share."""

    def __init__(
        self, config: Config, identity: dict[str, str], folder: Path, url: str | None, name: str
    ) -> None:
        self.url = url
        self.lock = FileLock(folder / ".trials.lock")
        """Held on this machine while trials are counted and a new one is drawn."""
        search = config.search
        pruner: optuna.pruners.BasePruner = optuna.pruners.NopPruner()
        if search.prune:
            pruner = optuna.pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=3)
        with self.lock, self.talking(InputError):
            self.study = optuna.create_study(
                storage=self._storage(folder),
                study_name=name if url else "vpinn",
                directions=["minimize"] * (2 if search.cost else 1),
                sampler=FreshSampler(config.training.seed),
                pruner=pruner,
                load_if_exists=True,
            )
            if "vpinn" not in self.study.user_attrs and not self.study.trials:
                self.study.set_user_attr("vpinn", {"format": FORMAT, "identity": identity})
            stored = self.study.user_attrs.get("vpinn", {})
        label = f"The study {name!r} in {redact(url)}" if url else f"The study in {folder}"
        check_format(stored.get("format"), label)
        check_same(identity, stored["identity"], label, "Give another --study and --out.")

    @contextmanager
    def talking(self, kind: type[VpinnError] = VpinnError) -> Iterator[None]:
        """Optuna is silent, and a database's failure is told without its password."""
        level = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.CRITICAL)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
                yield
        except VpinnError:
            raise
        except Exception as error:
            if self.url is None:
                raise
            reason = conceal(str(error.__cause__ or error).split("\n")[0], self.url)[:300]
            raise kind(
                f"The storage {redact(self.url)} failed: {reason}. Check the URL and the server. "
                "PostgreSQL needs the `postgres` extra of this package."
            ) from None
        finally:
            optuna.logging.set_verbosity(level)

    def trials(self) -> list[FrozenTrial]:
        """Those that count towards --trials: running, complete, pruned or failed on their own."""
        return [trial for trial in self.study.get_trials(deepcopy=False) if counts(trial)]

    def clear_dead(self) -> None:
        """A trial whose worker is gone fails, stops counting, and is queued to be tried again."""
        optuna.storages.fail_stale_trials(self.study)
        for trial in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            # Under the lock, a running trial of a journal always has its owner recorded.
            owner = trial.user_attrs.get("owner")
            if is_dead(owner) if owner else self.url is None:
                self.study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
        cleared = self.study.user_attrs
        for trial in self.study.get_trials(deepcopy=False, states=[TrialState.FAIL]):
            if (
                counts(trial)
                or trial.user_attrs.get("surplus")
                or f"cleared.{trial.number}" in cleared
            ):
                continue
            self.study.set_user_attr(f"cleared.{trial.number}", True)
            if run_id := trial.user_attrs.get("run_id"):
                end_run(run_id, "KILLED", {"vpinn.state": "KILLED"})
            retries = trial.user_attrs.get("retries", 0)
            if trial.params and retries < MAX_RETRIES:
                self.study.enqueue_trial(trial.params, user_attrs={"retries": retries + 1})

    def _storage(self, folder: Path) -> BaseStorage:
        if self.url is None:
            lock: Any = _JournalLock(folder / ".journal.lock")
            journal = folder / "journal.log"
            with lock._lock:
                _drop_torn_line(journal)
            return JournalStorage(JournalFileBackend(str(journal), lock_obj=lock))
        url = self.url
        for scheme in ("postgresql://", "postgres://"):
            if url.startswith(scheme):
                url = "postgresql+psycopg://" + url.removeprefix(scheme)
        options = {
            "pool_pre_ping": True,
            "connect_args": {"connect_timeout": 10} if "psycopg" in url else {},
        }
        return RDBStorage(
            url, options, heartbeat_interval=HEARTBEAT_SECONDS, grace_period=GRACE_SECONDS
        )


def counts(trial: FrozenTrial) -> bool:
    if trial.state == TrialState.FAIL:
        return "failure" in trial.user_attrs
    return trial.state != TrialState.WAITING


def _drop_torn_line(journal: Path) -> None:
    """A full disk or a kill can leave half a line, which the next one would be glued to."""
    if journal.exists() and not (content := journal.read_bytes()).endswith(b"\n"):
        with journal.open("rb+") as file:
            file.truncate(content.rfind(b"\n") + 1)
