"""This module writes metrics straight into a SQLite store.

MLflow builds a Python object for each row, and the thread that does so holds the interpreter's lock
for milliseconds an epoch. The two SQL statements here leave the same rows for a fraction of that.
"""

import math
import sqlite3
from pathlib import Path

from vpinn_lightning.tracking.database import open_existing

Point = tuple[str, float, int, int]
"""A point holds a metric's key, its value, the time in milliseconds since 1970, and the step."""

_ROW = "(key, step, timestamp, value, is_nan, run_uuid) VALUES (?, ?, ?, ?, ?, ?)"
_INSERT_HISTORY = f"INSERT INTO metrics {_ROW} ON CONFLICT DO NOTHING"
_UPDATE_LATEST = f"""
    INSERT INTO latest_metrics {_ROW} ON CONFLICT (key, run_uuid) DO UPDATE
    SET (step, timestamp, value, is_nan)
        = (excluded.step, excluded.timestamp, excluded.value, excluded.is_nan)
    WHERE (excluded.step, excluded.timestamp) >= (step, timestamp)
"""


def insert_metrics(database: Path, run_id: str, points: list[Point]) -> bool:
    """Write all of `points` to the run in one transaction, and return whether that succeeded.

    On failure nothing is written. MLflow's own call may then succeed, or say what is wrong.
    """
    rows = [
        (key, step, time, 0.0 if math.isnan(value) else value, math.isnan(value), run_id)
        for key, value, time, step in points
    ]
    latest = {row[0]: row for row in sorted(rows, key=lambda row: row[1:3])}
    try:
        with open_existing(database) as connection, connection:
            connection.execute("PRAGMA foreign_keys = ON")
            connection.executemany(_INSERT_HISTORY, rows)
            connection.executemany(_UPDATE_LATEST, latest.values())
    except sqlite3.Error:
        return False
    return True
