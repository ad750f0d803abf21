"""This module points a moved or copied SQLite store at its own artifacts. MLflow cannot."""

import re
import sqlite3
from pathlib import Path

from vpinn_lightning.tracking.database import open_existing

ARTIFACTS_BESIDE = "vpinn.artifacts_beside_store"
"""This tag marks an experiment whose artifacts move with the database."""
_OURS = f"SELECT experiment_id FROM experiment_tags WHERE key = '{ARTIFACTS_BESIDE}'"
_PLACES = (
    ("experiments", "artifact_location", ":root"),
    ("runs", "artifact_uri", ":root || '/' || run_uuid || '/artifacts'"),
    ("logged_models", "artifact_location", ":root || '/models/' || model_id || '/artifacts'"),
)
"""Each of these is a table, its column of locations, and the location that a row should have."""
_OWNED = re.compile(r".*?/artifacts(/(?:models/)?((?:m-)?[0-9a-f]{32})/artifacts.*)")
"""This matches a location within a run's or a model's artifacts, and captures the owner's id."""


def relocate(database: Path, artifacts: Path) -> None:
    """Mend the locations of experiments, runs, models and registered models. Others are left."""
    root = artifacts.as_uri()
    with open_existing(database) as connection, connection:
        for table, column, place in _PLACES:
            wrong = f"WHERE experiment_id IN ({_OURS}) AND {column} != {place}"
            # Looking first takes no lock for writing.
            if connection.execute(f"SELECT 1 FROM {table} {wrong}", {"root": root}).fetchone():
                connection.execute(f"UPDATE {table} SET {column} = {place} {wrong}", {"root": root})
        for column in ("source", "storage_location"):
            rows = connection.execute(f"SELECT rowid, {column} FROM model_versions").fetchall()
            for row, place in rows:
                found = _OWNED.fullmatch(place or "")
                if found and place != root + found[1] and _is_ours(connection, found[2]):
                    change = f"UPDATE model_versions SET {column} = ? WHERE rowid = ?"
                    connection.execute(change, (root + found[1], row))


def _is_ours(connection: sqlite3.Connection, owner: str) -> bool:
    """Return whether a run or a logged model has its artifacts beside the store."""
    table, key = ("logged_models", "model_id") if owner[:2] == "m-" else ("runs", "run_uuid")
    query = f"SELECT 1 FROM {table} WHERE {key} = ? AND experiment_id IN ({_OURS})"
    return connection.execute(query, (owner,)).fetchone() is not None
