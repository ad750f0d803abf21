"""A run's metrics, parameters and tags, sent in batches from a thread of their own."""

import threading
from typing import TYPE_CHECKING

from vpinn_lightning.tracking.deadline import in_time

if TYPE_CHECKING:
    from mlflow import MlflowClient

INTERVAL = 2.0
"""Seconds between batches."""

_RETRY_INTERVAL = 30.0

# A request holds 1,000 entries and a megabyte at most.
_METRICS_PER_BATCH = 900
_TEXTS_PER_BATCH = 25


class Outbox:
    """Append to the three lists. An entry leaves its list only once the store has it.

    A metric is (key, value, milliseconds since 1970, step). `error` is the thread's last failure.
    """

    def __init__(self, client: "MlflowClient", run_id: str) -> None:
        self.metrics: list[tuple[str, float, int, int]] = []
        self.params: list[tuple[str, str]] = []
        self.tags: list[tuple[str, str]] = []
        self.error: Exception | None = None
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
                for _ in range(1 + len(self) // _METRICS_PER_BATCH):
                    self._send_batch()
                self.error = None
            except Exception as error:
                self.error = error

    def _send_batch(self) -> None:
        from mlflow.entities import Metric, Param, RunTag

        with self._sending:
            if not len(self):
                return
            metrics = self.metrics[:_METRICS_PER_BATCH]
            params, tags = self.params[:_TEXTS_PER_BATCH], self.tags[:_TEXTS_PER_BATCH]
            self._client.log_batch(
                self._run_id,
                [Metric(*metric) for metric in metrics],
                [Param(*param) for param in params],
                [RunTag(*tag) for tag in dict(tags).items()],
                synchronous=True,
            )
            del self.metrics[: len(metrics)], self.params[: len(params)], self.tags[: len(tags)]
