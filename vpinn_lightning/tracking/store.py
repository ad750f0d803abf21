"""This module finds and opens the store of runs. MLflow is imported only when one is opened."""

import gc
import os
import sqlite3
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import count, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from vpinn_lightning.errors import printable
from vpinn_lightning.tracking import fluent
from vpinn_lightning.tracking.database import has_run, make_current, prepare_schema, sqlite_uri
from vpinn_lightning.tracking.deadline import causes, in_time
from vpinn_lightning.tracking.relocation import ARTIFACTS_BESIDE, relocate
from vpinn_lightning.tracking.secrets import conceal, redact

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment, Run
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

_KIND_TAG = {"mlflow.experimentKind": "custom_model_development"}
"""This tag tells the UI that an experiment holds trainings."""

_REASON_LENGTH = 300
"""The reason for a failure is cut to this length, since it may quote a whole page or query."""

_EXPERIMENTS_PER_SEARCH = 100
"""Databricks refuses a search for runs in more experiments than this."""
_PAGE_SIZE = 200
"""A search asks for this many results at a time, because each request has its own deadline."""


@dataclass(frozen=True, repr=False)
class Store:
    """A store is a SQLite file with its artifacts beside it, or any other MLflow store's URI."""

    location: Path | str

    @classmethod
    def locate(cls, run_id: str | None = None) -> "Store":
        """Return the store that `MLFLOW_TRACKING_URI` names, or else mlruns/mlflow.db.

        With no such setting, a program that has its own active run or experiment has them in
        MLflow's default store, which is then ours too. Either way, the run `run_id` is followed to
        the one of the two that has it. Nothing is created or migrated.
        """
        if uri := os.environ.get("MLFLOW_TRACKING_URI", "").strip():
            return cls._from_uri(uri)
        our_default = Path("mlruns", "mlflow.db").resolve()
        for database in (our_default, Path("mlflow.db").resolve()):
            if run_id and has_run(database, run_id):
                return cls(database)
        uri_in_use = fluent.store_in_use()
        return cls._from_uri(uri_in_use) if uri_in_use else cls(our_default)

    @classmethod
    def _from_uri(cls, uri: str) -> "Store":
        """Return the store at `uri`, which is known by its path if it is a plain SQLite file."""
        if uri.startswith("sqlite:///"):
            from sqlalchemy import make_url

            url = make_url(uri)
            if url.database and url.database != ":memory:" and "uri" not in url.query:
                return cls(Path(url.database).resolve())
        return cls(uri)

    @property
    def uri(self) -> str:
        """Return the store's URI. Give it to MLflow only, because it may hold a password."""
        return sqlite_uri(self.location) if isinstance(self.location, Path) else self.location

    @property
    def where(self) -> str:
        """Return the store's location for people to read, with no password."""
        return printable(redact(str(self.location)))

    @property
    def artifacts(self) -> Path | None:
        """Return the folder of artifacts beside a SQLite file, or None where the store decides."""
        return self.location.parent / "artifacts" if isinstance(self.location, Path) else None

    @property
    def is_server(self) -> bool:
        """Return whether the store is a tracking server that is reached over HTTP or HTTPS."""
        return str(self.location).lower().startswith(("http://", "https://"))

    @property
    def is_databricks(self) -> bool:
        """Return whether the store is a workspace of Databricks, whose experiments are paths."""
        return isinstance(self.location, str) and self.location.startswith("databricks")

    @property
    def is_missing(self) -> bool:
        """Return whether the store is a SQLite file that is absent or empty."""
        path = self.location
        return isinstance(path, Path) and not (path.is_file() and path.stat().st_size > 0)

    def prepare(self) -> None:
        """Do ahead of time what makes `connect` slow. The store itself is left as it is."""
        self._import_mlflow()
        if isinstance(self.location, Path):
            prepare_schema(is_new=self.is_missing)

    def _import_mlflow(self) -> None:
        """Import what the store needs, outside any deadline, since a busy machine makes it slow."""
        with _importing():
            import_module("mlflow" if self.is_server else "mlflow.store.tracking.sqlalchemy_store")

    def connect(self) -> "MlflowClient":
        """Return an MLflow client of this store alone.

        A missing SQLite file is created, one from an older MLflow is migrated, and one that was
        moved is pointed at its artifacts.
        """
        self._import_mlflow()
        from mlflow import MlflowClient

        if (database := _writable_file(self.location)) and make_current(database, self._fill):
            # MLflow keeps its connections, which may be to a deleted file of the same name.
            self._backend(self.uri).engine.dispose()
        if isinstance(self.location, Path) and self.artifacts:
            with suppress(sqlite3.Error):  # A store that is read-only can still be listed.
                relocate(self.location, self.artifacts)
        return in_time(partial(MlflowClient, self.uri, self.uri))

    def experiment_id(self, client: "MlflowClient", name: str) -> str:
        """Return the id of the experiment `name`, and create the experiment if need be.

        If it was deleted, `name (2)` takes its place, then `name (3)`, and so on. On Databricks, a
        name that is no path goes in the workspace's folder /Shared.
        """
        from mlflow.exceptions import MlflowException

        if self.is_databricks and not name.startswith("/"):
            name = f"/Shared/{name}"
        numbers = count(2)
        candidate = name
        while experiment := client.get_experiment_by_name(candidate):
            if experiment.lifecycle_stage == "active":
                return experiment.experiment_id
            candidate = f"{name} ({next(numbers)})"
        location = self.artifacts.as_uri() if self.artifacts else None
        try:
            return client.create_experiment(candidate, location, self._experiment_tags)
        except MlflowException:
            if experiment := client.get_experiment_by_name(candidate):  # Another process won.
                return experiment.experiment_id
            raise

    def explain(self, error: BaseException) -> str:
        """Return the root cause of `error` as one short line with no password."""
        *_, error = causes(error)
        text = " ".join(conceal(str(error), str(self.location)).split()) or type(error).__name__
        if len(text) > _REASON_LENGTH:
            text = text[: _REASON_LENGTH - 3] + "..."
        return printable(text).rstrip(".")

    def _fill(self, uri: str) -> None:
        """Give the new store, which is being built at `uri`, its default experiment."""
        from mlflow.entities import ExperimentTag

        backend = self._backend(uri)
        try:
            for key, value in self._experiment_tags.items():
                backend.set_experiment_tag(backend.DEFAULT_EXPERIMENT_ID, ExperimentTag(key, value))
        finally:
            backend.engine.dispose()

    def _backend(self, uri: str) -> "SqlAlchemyStore":
        """Return MLflow's own object for the database at `uri`, with this store's artifacts."""
        from mlflow.store.tracking import DEFAULT_LOCAL_FILE_AND_ARTIFACT_PATH
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        root = self.artifacts.as_uri() if self.artifacts else DEFAULT_LOCAL_FILE_AND_ARTIFACT_PATH
        return SqlAlchemyStore(uri, root)

    @property
    def _experiment_tags(self) -> dict[str, str]:
        """Return the tags of an experiment that we create."""
        return {**_KIND_TAG, ARTIFACTS_BESIDE: "true"} if self.artifacts else _KIND_TAG


def experiments(client: "MlflowClient") -> list["Experiment"]:
    """Return all the active experiments in the client's store."""
    return list(_all_results(client.search_experiments))


def search_runs(
    client: "MlflowClient", within: list["Experiment"], query: str = "", most: int | None = None
) -> list["Run"]:
    """Return the runs of the experiments `within` that match `query`, with the newest first.

    `query` is in MLflow's filter syntax, so it must hold no text from a user.
    """
    ids = [experiment.experiment_id for experiment in within]
    runs = [
        run
        for first in range(0, len(ids), _EXPERIMENTS_PER_SEARCH)
        for run in islice(
            _all_results(
                partial(client.search_runs, ids[first:][:_EXPERIMENTS_PER_SEARCH], query),
                min(most or _PAGE_SIZE, _PAGE_SIZE),
            ),
            most,
        )
    ]
    return sorted(runs, key=lambda run: -(run.info.start_time or 0))[:most]


@contextmanager
def _importing() -> Iterator[None]:
    """Silence MLflow's deprecation warnings and pause garbage collection during an import.

    The collections that an import sets off find no garbage.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        if was_collecting:
            gc.enable()


def _all_results(search: Callable[..., Any], size: int = _PAGE_SIZE) -> Iterator[Any]:
    """Yield every result of a paged MLflow search, with a deadline for each page."""
    token = None
    while True:
        page = in_time(partial(search, max_results=size, page_token=token))
        yield from page
        if not (token := page.token):
            return


def _writable_file(location: Path | str) -> Path | None:
    """Return the SQLite file that MLflow would write to at `location`, or None if there is none.

    A URI may name a driver, as `sqlite+pysqlite:///PATH` does, or hold one of SQLite's own, as
    `sqlite:///file:PATH?uri=true` does.
    """
    if isinstance(location, Path):
        return location.resolve()
    if not location.startswith(("sqlite:", "sqlite+")):
        return None
    from urllib.request import url2pathname

    from sqlalchemy import make_url

    url = make_url(location)
    name = url.database or ""
    if "uri" in url.query and name.startswith("file:"):
        name = url2pathname(urlsplit(name).path)
    if name in ("", ":memory:") or url.query.get("mode") in ("ro", "memory"):
        return None
    return Path(name).resolve()


def worker_variables(parent: str | None) -> dict[str, str]:
    """Return the environment in which a worker finds a run's store. By itself it finds a file."""
    location = Store.locate(parent).location
    return {"MLFLOW_TRACKING_URI": location} if isinstance(location, str) else {}
