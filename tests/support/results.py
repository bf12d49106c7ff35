"""Results for tests of outputs and stores, made without running a job."""

from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pytest
import sqlalchemy as sa

from probstream.pipelines.job.settings import JobSettings
from probstream.pipelines.results.rows import Results
from probstream.pipelines.store.database import Database
from probstream.pipelines.store.querying.snapshot import StoreReader
from probstream.pipelines.times import iso
from probstream.sketches import Items, Summary
from probstream.sketches.summary import table_of
from probstream.transforms import Windows
from probstream.windowing.pane import TIMINGS, Panes
from probstream.windowing.partials import WindowPartials

from .sinks import open_output

SECOND = 1_000_000
_MADE = {}


def settings(summary=None, labels=False, **windows):
    return JobSettings(Windows(**windows), Summary(**summary or {}).settings, labels)


MINUTES = settings(size=60)
SESSIONS = settings(gap=10)


@dataclass(frozen=True)
class Result(Results):
    """One row, with what went into it. Its `figures` come from the lone summary."""

    key: str | None
    start: int | None
    end: int | None
    pane: str
    summary: Summary

    @classmethod
    def of(cls, key, start, end, pane, summary, job):
        (results,) = Results.of(panes(key, start, end, pane, summary, job), job, with_sketch=True)
        return cls(results.table, key, start, end, pane, summary)

    @cached_property
    def figures(self):
        return self.summary.estimate()

    def row(self):
        start, end = (None if at is None else iso(at) for at in (self.start, self.end))
        place = {"key": self.key, "window_start": start, "window_end": end, "pane": self.pane}
        return place | self.figures


def panes(key, start, end, pane, summary, job=MINUTES):
    bounds = np.array([[start or 0], [end or 0], [0]])
    partials = WindowPartials(pa.array([key], pa.string()), *bounds, table_of([summary]))
    return Panes.of(partials, TIMINGS.index(pane), job.alerts)


def result(key="k", start=0, end=None, items=1, pane="on_time", job=MINUTES):
    """Bounds are in seconds. `items` is a list of distributions, or a number of them."""
    dicts = [{number: 0.5} for number in range(items)] if isinstance(items, int) else items
    job = replace(job, windows=Windows() if start is None else MINUTES.windows)
    if start is not None:
        start, end = round(start * SECOND), round((start + 60 if end is None else end) * SECOND)
    return result_of(key, start, end, pane, dicts, job)


def result_of(key, start, end, pane, dicts, job):
    """Tests make the same figures under many keys and times, so those are worked out once."""
    name = repr((dicts, job.summary, job.alerts, job.per_value, start is None))
    if name not in _MADE:
        summary = Summary(**job.summary)
        summary.update(Items.from_dicts(dicts))
        _MADE[name] = Result.of(key, start, end, pane, summary, job)
    table = _MADE[name].table
    for at, cell in enumerate((key, start, end, pane)):
        table = table.set_column(at, table.field(at), pa.array([cell], table.field(at).type))
    return Result(table, key, start, end, pane, _MADE[name].summary)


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
    with closing(StoreReader(str(store))) as reader, reader.snapshot() as view:
        yield view


def merged_rows(batches):
    """Each as (key, items, windows, pane)."""
    return [
        (pane.key, pane.summary.items, windows, pane.timing)
        for merged in batches
        for pane, windows in zip(merged.panes.each(), merged.windows.tolist(), strict=True)
    ]


def close_to(expected):
    """Like `pytest.approx` at 1e-9, through nested lists and dicts."""
    if isinstance(expected, dict):
        return {name: close_to(value) for name, value in expected.items()}
    if isinstance(expected, list):
        return [close_to(value) for value in expected]
    return pytest.approx(expected, rel=1e-9) if isinstance(expected, float) else expected
