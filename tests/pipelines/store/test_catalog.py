"""What a store refuses."""

import json
from pathlib import Path

import pytest

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.store import query
from probstream.sketches import AGGREGATES
from support.cli import call
from support.results import MINUTES, result, settings, sql, stored, write
from support.sinks import check_outputs, open_output

OTHER_JOBS = {
    "--window 5m": settings(size=300),
    "--window 1m --slide 10s": settings(size=60, slide=10),
    "--session 1m": settings(gap=60),
    "no windows": settings(),
    "--labels": settings(labels=True, size=60),
    "--aggregates count": settings({"aggregates": ["count"]}, size=60),
    "--epsilon 0.1": settings({"epsilon": 0.1}, size=60),
    "--delta 0.1": settings({"delta": 0.1}, size=60),
    "--rank-error 0.1": settings({"rank_error": 0.1}, size=60),
    "--seed 1": settings({"seed": 1}, size=60),
    "--top 101": settings({"top": 101}, size=60),
}


def test_a_job_that_would_not_merge_is_refused_by_its_flag(store):
    write(store, [result()])
    for flag, job in OTHER_JOBS.items():
        with pytest.raises(UsageError, match=f"this job has {flag},"):
            check_outputs([store], job, [])
    for live in (False, True):
        with pytest.raises(UsageError, match="written with --window 1m"):
            write(store, [result(start=300, end=600)], OTHER_JOBS["--window 5m"], live=live)
    assert len(stored(store)) == 1


def test_settings_that_do_not_touch_merging_may_change(store):
    write(store, [result()])
    job = settings({"quantiles": [0.1], "top": 1}, size=60, slide=60, lateness=5, early=1)
    write(store, [result(start=60, items=3, job=job)], job)
    [row] = query(store).to_pylist()
    assert (row["items"], list(row["quantiles"]), len(row["top"])) == (4, ["0.1"], 1)


def test_a_new_aggregate_does_not_make_a_store_refuse_its_own_command(store, tmp_path):
    (path := tmp_path / "x.csv").write_text("time,value\n60,1\n")
    command = ["run", path, "--window=1m", "--aggregates=all", "-o", store]
    job = settings({"aggregates": [*AGGREGATES, "min", "max"]}, size=60)
    write(store, [result(None, job=job)], job)

    assert "begun without accuracy, which this job leaves out" in call(*command).stderr
    [row] = query(store).to_pylist()
    assert (row["items"], "max" in row, "accuracy" in row) == (2, True, False)


def test_an_empty_store_goes_to_the_first_job_that_writes(store):
    with open_output(store, MINUTES, live=True) as slower:
        write(store, [result(end=300)], OTHER_JOBS["--window 5m"])
        with pytest.raises(UsageError, match="written with --window 5m"):
            slower.write([result(start=600)])
    [(seconds, recorded)] = sql(store, "SELECT window_seconds, settings FROM probstream_store")
    assert (seconds, json.loads(recorded)["summary"]["epsilon"]) == (300, 0.03)


def test_a_later_format_is_neither_read_nor_written(store):
    write(store, [result()])
    sql(store, "UPDATE probstream_store SET format = 4")
    sql(store, "ALTER TABLE probstream_store DROP COLUMN settings")
    for use in (query, lambda store: write(store, [result()])):
        with pytest.raises(ProbstreamError, match="expected store format 1 to 3, found 4; upgrade"):
            use(store)


def test_a_damaged_sketch_is_named(store):
    write(store, [result("a"), result("b", 60)])
    sql(store, "UPDATE probstream_windows SET sketch = :junk WHERE key = 'b'", junk=b"x" * 20)
    outcome = call("query", store, "--merge-keys")
    assert outcome.code == 1
    assert "sketch of key 'b' at 1970-01-01T00:01:00Z" in outcome.stderr


def test_a_file_that_is_no_database_is_left_alone(sqlite_store):
    Path(sqlite_store).write_text("my notes\n" * 100)
    for use in (query, lambda store: write(store, [result()])):
        with pytest.raises(ProbstreamError, match="not a database"):
            use(sqlite_store)
    assert Path(sqlite_store).read_text() == "my notes\n" * 100


def test_other_tables_are_left_alone(store):
    sql(store, "CREATE TABLE windows AS SELECT 7 AS mine")
    assert "no window matches" in call("query", store).stderr
    write(store, [result()])
    assert sql(store, "SELECT * FROM windows") == [(7,)]
