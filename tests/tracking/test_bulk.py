import math
import sqlite3
from contextlib import closing

from vpinn_lightning.tracking.bulk import insert_metrics
from vpinn_lightning.tracking.store import Store


def test_the_rows_are_those_that_mlflow_writes(client):
    from mlflow.entities import Metric

    database = Store.locate().location
    ours, theirs = (client.create_run("0").info.run_id for _ in range(2))
    first = [("a", 1.5, 10, 2), ("a", 7.0, 11, 1), ("b", math.nan, 10, 0), ("c", 1.0, 10, 0)]
    second = [("a", 9.0, 12, 0), ("b", 1e-300, 12, 0), ("c", math.nan, 12, 1)]
    for points in (first, first, second):
        assert insert_metrics(database, ours, points)
        client.log_batch(theirs, [Metric(*point) for point in points])
    with closing(sqlite3.connect(database)) as connection:
        for table, count in (("metrics", 7), ("latest_metrics", 3)):
            query = f"SELECT * FROM {table} WHERE run_uuid = ?"
            written, expected = (
                {tuple(cell for cell in row if cell != run) for row in rows}
                for run in (ours, theirs)
                for rows in [connection.execute(query, (run,))]
            )
            assert written == expected and len(written) == count


def test_it_declines_an_unknown_run_or_file(client, folder):
    points = [("a", 1.0, 0, 0)]
    assert not insert_metrics(Store.locate().location, "f" * 32, points)
    assert not insert_metrics(folder / "gone.db", "f" * 32, points)
    assert not (folder / "gone.db").exists()
