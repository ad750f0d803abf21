"""This module wraps an MLflow run so that it takes any input and never raises into a training."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, SupportsFloat

from vpinn_lightning.errors import describe_failure, printable, warn
from vpinn_lightning.tracking.artifacts import upload_file, upload_model
from vpinn_lightning.tracking.bulk import Point
from vpinn_lightning.tracking.deadline import in_time, timed_out
from vpinn_lightning.tracking.entities import (
    MODEL_METRICS,
    DatasetEntry,
    log_datasets,
    source_tags,
    system_monitor,
)
from vpinn_lightning.tracking.outbox import Outbox
from vpinn_lightning.tracking.owner import close_abandoned, owner_tags
from vpinn_lightning.tracking.placement import experiment_name, find_run, place
from vpinn_lightning.tracking.provenance import versions
from vpinn_lightning.tracking.records import CHANGED, NAME_LENGTH, flatten, safe_key, safe_text
from vpinn_lightning.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

Status = Literal["FINISHED", "FAILED", "KILLED"]
Upload = Callable[["MlflowClient", str], None]
"""An upload takes a client and a run's id, and sends files to that run."""


class TrackedRun:
    """A tracked run logs to one MLflow run. Make it with `start`.

    If the store fails, there is one warning and every method still returns. `id` is None when no
    run could be made, and so is `experiment`, the name of the experiment that has it. `where` names
    the store for messages. As a context manager, the run finishes when the block ends.
    """

    _client: "MlflowClient"

    def __init__(self, store: Store) -> None:
        self.id: str | None = None
        self.experiment: str | None = None
        self.where = store.where
        self._store = store
        self._outbox: Outbox | None = None
        self._params: dict[str, str] = {}
        self._changed: set[str] = set()
        self._stored_steps: dict[str, set[int]] = {}
        self._unsent: list[Upload] = []
        self._failed = False
        self._warned = False
        self._final: dict[str, Point] = {}
        self._monitor: Any = None

    @classmethod
    def start(
        cls,
        *,
        experiment: str | None = None,
        name: str,
        tags: Mapping[str, str] | None = None,
        parent: str | None = None,
        resume: str | None = None,
    ) -> Self:
        """Return a new run called `name`, or reopen the run whose id is `resume`.

        The run gets `tags`. A new one goes where `place` says for `experiment` and the id `parent`,
        and a reopened one stays where it is. If the store does not have the run `resume`, there is
        a warning and a new run is made.
        """
        run = cls(Store.locate(resume or parent))
        flat_tags = dict(
            flatten({"vpinn.version": versions(), **source_tags(), **owner_tags(), **(tags or {})})
        )
        try:
            run._client = run._store.connect()
            close_abandoned(run._client)
            if resume and run._reopen(resume, flat_tags):
                run.id = resume
            else:
                run.id = run._create(experiment, parent, name, flat_tags)
        except Exception as error:
            run._fail(error)
            return run
        try:
            run._monitor = system_monitor(run.id, run._client.tracking_uri)
        except Exception as error:
            warn(f"System metrics are not logged: {describe_failure(error)}.")
        if resume and run.id != resume:
            warn(f"Run {printable(resume)} is not in {run.where}. Tracking goes on in a new run.")
        run._outbox = Outbox(run._store, run._client, run.id)
        return run

    @property
    def lost(self) -> bool:
        """Return whether a failure has kept something from the store.

        The answer is final only once the run has finished.
        """
        return self._failed or (self._outbox is not None and self._outbox.error is not None)

    def log_params(self, params: Mapping[str, Any]) -> None:
        """Queue `params`, with nested keys joined by dots.

        MLflow cannot change a parameter, so a new value for a known key becomes a tag.
        """
        if (outbox := self._open_outbox()) is None:
            return
        for key, value in flatten(params):
            if key == "tracking.experiment" and self.experiment:  # The config may hold a default.
                value = self.experiment
            if key not in self._params:
                self._params[key] = value
                outbox.params.append((key, value))
            elif value != self._params[key] or key in self._changed:
                self._changed.add(key)
                outbox.tags.append((CHANGED + key, value))

    def log_metrics(self, metrics: Mapping[str, SupportsFloat | None], step: int) -> None:
        """Queue `metrics` at `step`, except for None and for what a resumed run has already.

        Infinity becomes NaN, which is a gap in a chart. MLflow would store it as 1.8e308.
        """
        if (outbox := self._open_outbox()) is None:
            return
        now, step = int(time.time() * 1000), int(step)
        for name, given in metrics.items():
            key = safe_key(name)
            if given is not None and step not in self._stored_steps.get(key, ()):
                value = float(given)
                point = key, value if math.isfinite(value) else math.nan, now, step
                outbox.metrics.append(point)
                if key.startswith(MODEL_METRICS):
                    self._final[key] = point

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        """Queue `tags`, with nested keys joined by dots."""
        if (outbox := self._open_outbox()) is not None:
            outbox.tags.extend(flatten(tags))

    def log_file(self, path: Path) -> None:
        """Upload the file `path` as an artifact of the run."""
        self._upload(partial(upload_file, path=Path(path).absolute()))

    def log_model(self, folder: Path) -> None:
        """Upload the solution in the result folder `folder` as the model `runs:/<id>/model`."""
        last = max((step for *_, step in self._final.values()), default=0)
        metrics = [point for point in self._final.values() if point[3] == last]
        result = Path(folder).absolute()
        self._upload(partial(upload_model, result=result, metrics=metrics, params=self._params))

    def log_datasets(self, entries: Sequence[DatasetEntry]) -> None:
        """Record some data as the run's inputs."""
        self._upload(partial(log_datasets, entries=entries))

    def finish(self, status: Status = "FINISHED") -> None:
        """Try once more to deliver everything, and end the run with `status`.

        Later calls do nothing.
        """
        outbox, self._outbox = self._outbox, None
        if outbox is None or self.id is None:
            return
        deliveries: list[Callable[[], None]] = [
            *([self._monitor.finish] if self._monitor else []),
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
        """Finish the run: as FAILED after an error, KILLED after an interrupt, else FINISHED."""
        if error is None:
            self.finish("FINISHED")
        else:
            self.finish("FAILED" if isinstance(error, Exception) else "KILLED")

    def _create(
        self, experiment: str | None, parent: str | None, name: str, tags: dict[str, str]
    ) -> str:
        """Create the run, and its experiment if need be, and return the run's id."""
        experiment_id, parent = place(self._store, self._client, experiment, parent)
        self.experiment = experiment_name(self._client, experiment_id)
        tags = tags | ({"mlflow.parentRunId": parent} if parent else {})
        run_name = safe_text(name, NAME_LENGTH)
        create = partial(self._client.create_run, experiment_id, tags=tags, run_name=run_name)
        return in_time(create).info.run_id

    def _reopen(self, run_id: str, tags: dict[str, str]) -> bool:
        """Set the stored run `run_id` running again with `tags`, and note what it holds already.

        Return False if the store does not have that run, or if it was deleted.
        """
        from mlflow.entities import RunTag

        client = self._client
        if (stored := find_run(client, run_id)) is None:
            return False
        self.experiment = experiment_name(client, stored.info.experiment_id)
        self._params = dict(stored.data.params)
        self._changed = {key for key in self._params if CHANGED + key in stored.data.tags}
        for key in stored.data.metrics:
            history = in_time(partial(client.get_metric_history, run_id, key))
            self._stored_steps[key] = {metric.step for metric in history}
        # The new owner comes first, or another process could find the run abandoned.
        run_tags = [RunTag(key, value) for key, value in tags.items()]
        in_time(partial(client.log_batch, run_id, tags=run_tags, synchronous=True))
        in_time(partial(client.update_run, run_id, "RUNNING"))
        return True

    def _open_outbox(self) -> Outbox | None:
        """Return the outbox, or None if the run has finished or could not be made.

        A failure of the sending thread is warned of here, so that the caller's warning filters
        apply.
        """
        if self._outbox is not None and (error := self._outbox.error):
            self._warn(error)
        return self._outbox

    def _upload(self, upload: Upload) -> None:
        """Carry out `upload` now, or keep it for `finish` if it fails or the store has failed."""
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
        """Record that something did not reach the store, and warn of `error`."""
        self._failed = True
        self._warn(error)

    def _warn(self, error: Exception) -> None:
        """Warn of `error`, unless this run has already warned of a failure."""
        if not self._warned:
            self._warned = True
            warn(
                f"Tracking in {self.where} failed: {self._store.explain(error)}. "
                "The work goes on, and its result is still saved locally."
            )


def end_run(run_id: str, status: Status, tags: Mapping[str, str] | None = None) -> None:
    """Set `tags` on another process's run, such as a dead worker's, and end it with `status`.

    A failure gives a warning.
    """
    store = Store.locate(run_id)
    try:
        client = store.connect()
        for key, value in flatten(tags or {}):
            in_time(partial(client.set_tag, run_id, key, value, synchronous=True))
        in_time(partial(client.set_terminated, run_id, status))
    except Exception as error:
        warn(f"Run {printable(run_id)} was not closed in {store.where}: {store.explain(error)}.")
