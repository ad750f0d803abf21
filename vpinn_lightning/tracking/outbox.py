"""A run's metrics, parameters and tags, sent in batches from a thread of their own."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING

from vpinn_lightning.tracking.bulk import Point, insert_metrics
from vpinn_lightning.tracking.deadline import in_time
from vpinn_lightning.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

INTERVAL = 2.0
"""Seconds between batches."""

_RETRY_INTERVAL = 30.0
_ROWS_PER_WRITE = 100_000

# A request holds 1,000 entries and a megabyte at most.
_METRICS_PER_BATCH = 900
_TEXTS_PER_BATCH = 25


class Outbox:
    """Append to the three lists. An entry leaves its list only once the store has it.

    `error` is the thread's last failure.
    """

    def __init__(self, store: Store, client: "MlflowClient", run_id: str) -> None:
        self.metrics: list[Point] = []
        self.params: list[tuple[str, str]] = []
        self.tags: list[tuple[str, str]] = []
        self.error: Exception | None = None
        self._database = store.location if isinstance(store.location, Path) else None
        self._client = client
        self._run_id = run_id
        self._sending = threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._keep_sending, name="vpinn-tracking", daemon=True).start()

    def __len__(self) -> int:
        return len(self.metrics) + len(self.params) + len(self.tags)

    def close(self) -> None:
        """Stop the thread and send what is left, or raise."""
        self._closed.set()
        while len(self):
            in_time(self._send_batch)
        self.error = None

    def _keep_sending(self) -> None:
        while not self._closed.wait(INTERVAL if self.error is None else _RETRY_INTERVAL):
            try:
                self._send_batch()
                while self.params or self.tags or len(self.metrics) >= _METRICS_PER_BATCH:
                    self._send_batch()
                self.error = None
            except Exception as error:
                self.error = error

    def _send_batch(self) -> None:
        with self._sending:
            points = self.metrics[:_ROWS_PER_WRITE]
            if points and self._database and insert_metrics(self._database, self._run_id, points):
                del self.metrics[: len(points)]
                points = []
            self._log_batch(points[:_METRICS_PER_BATCH])

    def _log_batch(self, points: list[Point]) -> None:
        from mlflow.entities import Metric, Param, RunTag

        params, tags = self.params[:_TEXTS_PER_BATCH], self.tags[:_TEXTS_PER_BATCH]
        if points or params or tags:
            self._client.log_batch(
                self._run_id,
                [Metric(*point) for point in points],
                [Param(*param) for param in params],
                [RunTag(*tag) for tag in dict(tags).items()],
                synchronous=True,
            )
            del self.metrics[: len(points)], self.params[: len(params)], self.tags[: len(tags)]
