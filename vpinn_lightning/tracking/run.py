"""One MLflow run, which takes whatever it is given and never raises into the training."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, SupportsFloat

from vpinn_lightning.errors import printable, warn
from vpinn_lightning.tracking.artifacts import upload_file, upload_model
from vpinn_lightning.tracking.deadline import in_time, timed_out
from vpinn_lightning.tracking.outbox import Outbox
from vpinn_lightning.tracking.owner import close_abandoned, owner_tags
from vpinn_lightning.tracking.provenance import versions
from vpinn_lightning.tracking.records import CHANGED, flatten, safe_key, safe_text
from vpinn_lightning.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

Status = Literal["FINISHED", "FAILED", "KILLED"]
Upload = Callable[["MlflowClient", str], None]


class TrackedRun:
    """Made by `start`. If the store fails, there is one warning and every method still returns.

    `id` is None when no run could be made.
    """

    _client: "MlflowClient"

    def __init__(self, store: Store) -> None:
        self.id: str | None = None
        self.where = store.where
        self._store = store
        self._outbox: Outbox | None = None
        self._params: dict[str, str] = {}
        self._changed: set[str] = set()
        self._stored_steps: dict[str, set[int]] = {}
        self._unsent: list[Upload] = []
        self._failed = False
        self._warned = False

    @classmethod
    def start(
        cls,
        *,
        experiment: str,
        name: str,
        tags: Mapping[str, str] | None = None,
        parent: str | None = None,
        resume: str | None = None,
    ) -> Self:
        """A new run, under the run `parent` if given, or else the run `resume` reopened."""
        run = cls(Store.locate())
        own = {"vpinn.version": versions(), **(tags or {}), **owner_tags()}
        labels = dict(flatten(own | ({"mlflow.parentRunId": parent} if parent else {})))
        try:
            run._client = run._store.connect()
            close_abandoned(run._client)
            if resume and run._reopen(resume, labels):
                run.id = resume
            else:
                run.id = run._create(experiment, name, labels)
        except Exception as error:
            run._fail(error)
            return run
        if resume and run.id != resume:
            warn(f"Run {printable(resume)} is not in {run.where}. Tracking goes on in a new run.")
        run._outbox = Outbox(run._store, run._client, run.id)
        return run

    @property
    def lost(self) -> bool:
        """Whether a failure has kept something from the store. Final once the run has finished."""
        return self._failed or (self._outbox is not None and self._outbox.error is not None)

    def log_params(self, params: Mapping[str, Any]) -> None:
        """Nested keys are joined by dots. A new value for a known key becomes a tag."""
        if (outbox := self._open_outbox()) is None:
            return
        for key, value in flatten(params):
            if key not in self._params:
                self._params[key] = value
                outbox.params.append((key, value))
            elif value != self._params[key] or key in self._changed:
                self._changed.add(key)
                outbox.tags.append((CHANGED + key, value))

    def log_metrics(self, metrics: Mapping[str, SupportsFloat | None], step: int) -> None:
        """None is left out. Infinity becomes NaN, a gap in a chart, where MLflow has 1.8e308."""
        if (outbox := self._open_outbox()) is None:
            return
        now, step = int(time.time() * 1000), int(step)
        for name, given in metrics.items():
            key = safe_key(name)
            if given is not None and step not in self._stored_steps.get(key, ()):
                value = float(given)
                outbox.metrics.append((key, value if math.isfinite(value) else math.nan, now, step))

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        if (outbox := self._open_outbox()) is not None:
            outbox.tags.extend(flatten(tags))

    def log_file(self, path: Path) -> None:
        self._upload(partial(upload_file, path=Path(path).absolute()))

    def log_model(self, folder: Path) -> None:
        """Make a result folder's solution the pyfunc model `runs:/<id>/model`."""
        self._upload(partial(upload_model, result=Path(folder).absolute()))

    def finish(self, status: Status = "FINISHED") -> None:
        """Try once more to deliver everything, and end the run. Later calls do nothing."""
        outbox, self._outbox = self._outbox, None
        if outbox is None or self.id is None:
            return
        deliveries: list[Callable[[], None]] = [
            outbox.close,
            *(partial(upload, self._client, self.id) for upload in self._unsent),
            partial(in_time, partial(self._client.set_terminated, self.id, status)),
        ]
        errors = []
        for deliver in deliveries:
            try:
                deliver()
            except Exception as error:
                errors.append(error)
                if timed_out(error):  # After a refusal, the next item may yet be taken.
                    break
            except BaseException:
                with suppress(Exception):
                    in_time(partial(self._client.set_terminated, self.id, "KILLED"))
                raise
        self._failed = False
        if errors:
            self._fail(errors[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            self.finish("FINISHED")
        else:
            self.finish("FAILED" if isinstance(error, Exception) else "KILLED")

    def _create(self, experiment: str, name: str, tags: dict[str, str]) -> str:
        title = safe_text(experiment, 200).strip() or "vpinn"
        within = in_time(partial(self._store.experiment_id, self._client, title))
        create = partial(self._client.create_run, within, tags=tags, run_name=safe_text(name, 200))
        return in_time(create).info.run_id

    def _reopen(self, run_id: str, tags: dict[str, str]) -> bool:
        from mlflow.entities import RunTag
        from mlflow.exceptions import MlflowException

        client = self._client
        try:
            stored = in_time(partial(client.get_run, run_id))
        except MlflowException as error:
            if error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                return False
            raise
        if stored.info.lifecycle_stage != "active":
            return False
        self._params = dict(stored.data.params)
        self._changed = {key for key in self._params if CHANGED + key in stored.data.tags}
        for key in stored.data.metrics:
            history = in_time(partial(client.get_metric_history, run_id, key))
            self._stored_steps[key] = {metric.step for metric in history}
        # The new owner comes first, or another process could find the run abandoned.
        owned = [RunTag(key, value) for key, value in tags.items()]
        in_time(partial(client.log_batch, run_id, tags=owned, synchronous=True))
        in_time(partial(client.update_run, run_id, "RUNNING"))
        return True

    def _open_outbox(self) -> Outbox | None:
        """Warns of the sending thread's failure here, so that the caller's filters apply."""
        if self._outbox is not None and (error := self._outbox.error):
            self._warn(error)
        return self._outbox

    def _upload(self, upload: Upload) -> None:
        if self._open_outbox() is None or self.id is None:
            return
        if not self.lost:
            try:
                return upload(self._client, self.id)
            except Exception as error:
                self._fail(error)
        self._failed = True
        self._unsent.append(upload)

    def _fail(self, error: Exception) -> None:
        self._failed = True
        self._warn(error)

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"Tracking in {self.where} failed: {self._store.explain(error)}. "
                "The work goes on, and its result is still saved locally."
            )


def end_run(run_id: str, status: Status, tags: Mapping[str, str] | None = None) -> None:
    """Close the run of another process, such as a dead worker's. A failure is a warning."""
    store = Store.locate()
    try:
        client = store.connect()
        for key, value in flatten(tags or {}):
            in_time(partial(client.set_tag, run_id, key, value, synchronous=True))
        in_time(partial(client.set_terminated, run_id, status))
    except Exception as error:
        warn(f"Run {printable(run_id)} was not closed in {store.where}: {store.explain(error)}.")
