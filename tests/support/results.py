"""Results for tests of outputs and stores, made without running a job."""

from contextlib import closing, contextmanager

import pytest
import sqlalchemy as sa

from probstream.pipelines.outputs.opening import open_output
from probstream.pipelines.results.rows import Result
from probstream.pipelines.results.settings import JobSettings
from probstream.pipelines.store.database import Database
from probstream.pipelines.store.querying.snapshot import Store
from probstream.sketches import Items, Summary
from probstream.transforms import Pane, Windows

SECOND = 1_000_000


def settings(summary=None, labels=False, **windows):
    return JobSettings(Windows(**windows), Summary(**summary or {}).settings, labels)


MINUTES = settings(size=60)
SESSIONS = settings(gap=10)


def result(key="k", start=0, end=None, items=1, pane="on_time", job=MINUTES):
    """Bounds are in seconds. `items` is a list of distributions, or a number of them."""
    summary = Summary(**job.summary)
    dicts = [{number: 0.5} for number in range(items)] if isinstance(items, int) else items
    summary.update(Items.from_dicts(dicts))
    if start is not None:
        start, end = round(start * SECOND), round((start + 60 if end is None else end) * SECOND)
    return Result.of(Pane(key, start, end, pane, summary), with_sketch=True)


def write(target, results, job=MINUTES, **options):
    with open_output(str(target), job, **options) as output:
        output.write(results)


def sql(store, statement, **parameters):
    """Run one statement as a user's SQL tool would; rows come back as tuples."""

    def run(connection):
        rows = connection.execute(sa.text(statement), parameters)
        return [tuple(row) for row in rows] if rows.returns_rows else None

    with closing(Database(str(store))) as database:
        return database.write(run)


def stored(store):
    """Each window as (key, start, end, items, pane), with bounds in seconds."""
    query = "SELECT key, start_us, end_us, items, pane FROM probstream_windows"
    rows = sql(store, f"{query} ORDER BY start_us, key_id")
    return [(key, start / SECOND, end / SECOND, *rest) for key, start, end, *rest in rows]


@contextmanager
def snapshot(store):
    with closing(Store(str(store))) as reader, reader.snapshot() as view:
        yield view


def close_to(expected):
    """Like `pytest.approx` at 1e-9, through nested lists and dicts."""
    if isinstance(expected, dict):
        return {name: close_to(value) for name, value in expected.items()}
    if isinstance(expected, list):
        return [close_to(value) for value in expected]
    return pytest.approx(expected, rel=1e-9) if isinstance(expected, float) else expected
