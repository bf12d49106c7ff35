"""`probstream query`, and the library's form of it."""

import doctest
import json
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import pyarrow.parquet as pq
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.store import query
from support.cli import call
from support.results import SESSIONS, result, settings, write


def clock(rows):
    """Each row as (start, end, items), with times as hours and minutes."""
    return [(r["window_start"][11:16], r["window_end"][11:16], r["items"]) for r in rows]


def at(time):
    return f"1970-01-01T{time}Z"


@pytest.fixture(scope="module")
def minutes(tmp_path_factory):
    """From 00:05 to 01:30, one item a minute for each of two keys."""
    path = tmp_path_factory.mktemp("store") / "minutes.db"
    write(path, [result(key, 60 * m, items=[{m: 0.5}]) for m in range(5, 90) for key in "ab"])
    return path


def test_by_default_each_key_has_one_row_for_all_that_is_stored(minutes):
    outcome = call("query", minutes)
    assert clock(outcome.rows) == [("00:05", "01:30", 85)] * 2
    assert list(outcome.rows[0]) == list(result().row())
    assert outcome.stderr == (
        f"probstream: merged 170 windows from {at('00:05:00')} to {at('01:30:00')}\n"
    )


def test_steps_are_aligned_to_the_epoch_and_cut_to_the_range(minutes):
    rows = call("query", minutes, "--every", "1h", "--merge-keys").rows
    assert clock(rows) == [("00:00", "01:00", 110), ("01:00", "02:00", 60)]
    assert [row["key"] for row in rows] == [None, None]
    part = ["--from", at("00:50"), "--to", at("01:10"), "--key", "b"]
    outcome = call("query", minutes, "--every", "1h", *part)
    assert clock(outcome.rows) == [("00:50", "01:00", 10), ("01:00", "01:10", 10)]
    assert "note" not in outcome.stderr


def test_a_range_that_cuts_a_window_says_what_it_covered(minutes):
    outcome = call("query", minutes, "--key=a", "--from", at("00:10:30"), "--to", at("00:20:30"))
    assert clock(outcome.rows) == [("00:11", "00:21", 10)]
    assert f"covered from {at('00:11:00')} to {at('00:21:00')}" in outcome.stderr
    outcome = call("query", minutes, "--from", at("00:10:10"), "--to", at("00:10:50"))
    assert outcome.rows == []
    assert "none begins in it" in outcome.stderr
    with pytest.warns(UserWarning, match="cuts through"):
        query(minutes, start=630)


def test_any_quantile_and_any_number_of_top_values(minutes):
    [row] = call("query", minutes, "--key=a", "--quantiles", "0,0.1,1", "--top", "12").rows
    assert row["quantiles"] == {"0": 5, "0.1": 13, "1": 89}
    assert [entry["value"] for entry in row["top"]] == list(range(5, 17))


@pytest.mark.parametrize("merge", [[], ["--merge-keys"]])
def test_a_key_that_is_not_there_is_named(minutes, merge):
    outcome = call("query", minutes, "--key", "a", "--key", "'; --", *merge)
    assert len(outcome.rows) == 1
    assert """has the key "'; --"\n""" in outcome.stderr


def test_an_empty_answer_says_what_the_store_holds(minutes):
    outcome = call("query", minutes, "--from", "2h ago", "--to", "now")
    assert outcome.rows == []
    assert f"the store holds windows from {at('00:05:00')}" in outcome.stderr
    assert query(minutes, start=date(2000, 1, 1)).schema == query(minutes).schema


def test_unfinished_and_mixed_rows_are_said(sqlite_store):
    panes = [result(start=60 * m, pane=p) for m, p in enumerate(["late", "on_time", "early"])]
    write(sqlite_store, [*panes, result(start=180, items=[{"car": 1}], pane="late")], live=True)
    outcome = call("query", sqlite_store, "--every", "2m")
    assert [row["pane"] for row in outcome.rows] == ["late", "early"]
    assert "1 row holds unfinished windows" in outcome.stderr
    assert "text with numbers" in outcome.stderr
    assert "note" not in call("query", sqlite_store, "--to", "120").stderr


def sliding_store(path, size, slide):
    """One record in each of the first 60 minutes, whose value is its minute."""
    panes = [
        result("k", 60 * m, 60 * (m + size), [{n: 1} for n in range(60) if m <= n < m + size])
        for m in range(-((size - 1) // slide) * slide, 60, slide)
    ]
    write(path, panes, settings(size=60 * size, slide=60 * slide))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], [("00:00", "01:00", 60)]),
        (["--every", "30m"], [("00:00", "00:30", 30), ("00:30", "01:00", 30)]),
        (["--from", at("00:04"), "--to", at("00:24")], [("00:04", "00:24", 20)]),
        (["--from", at("00:04")], [("00:04", "01:04", 56)]),
        (["--to", at("00:24")], [("23:54", "00:24", 24)]),
    ],
)
def test_sliding_windows_count_each_record_once(sqlite_store, flags, expected):
    sliding_store(sqlite_store, size=10, slide=2)
    outcome = call("query", sqlite_store, *flags)
    assert clock(outcome.rows) == expected
    assert all(row["distinct_count"] == row["items"] for row in outcome.rows)
    assert "note" not in outcome.stderr


def test_a_slide_that_does_not_divide_leaves_gaps_and_says_so(sqlite_store):
    sliding_store(sqlite_store, size=10, slide=3)
    outcome = call("query", sqlite_store)
    [row] = outcome.rows
    assert row["items"] == row["distinct_count"] == 50
    assert "cover only 10m of every 12m" in outcome.stderr


def test_sessions_count_where_they_begin(store):
    write(store, [result("k", *bounds) for bounds in [(0, 90), (120, 420), (600, 660)]], SESSIONS)
    outcome = call("query", store, "--every", "5m")
    assert clock(outcome.rows) == [("00:00", "00:07", 2), ("00:10", "00:15", 1)]
    outcome = call("query", store, "--from", "60", "--to", "180")
    assert clock(outcome.rows) == [("00:01", "00:07", 1)]
    assert f"1 that began before it left out, covered up to {at('00:07:00')}" in outcome.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--every", "90s"], "use a multiple of 1m"),
        (["--every", "0"], "positive"),
        (["--every", "soon"], "not a duration"),
        (["--from", "yesterday"], "not a time"),
        (["--from", "2026"], "not a time"),
        (["--to", "1767607203000"], "not a time"),
        (["--from", "60", "--to", "60"], "range is empty"),
        (["--top", "0"], "top"),
        (["--output", "other.db"], "only `run` writes"),
        (["--merge-key"], "did you mean --merge-keys"),
    ],
)
def test_a_wrong_call_names_the_fix(minutes, flags, message):
    outcome = call("query", minutes, *flags)
    assert (outcome.code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_what_the_job_did_not_keep_cannot_be_asked(sqlite_store):
    job = settings({"aggregates": ["count"]})
    write(sqlite_store, [result(start=None, job=job)], job)
    assert query(sqlite_store).column_names[-2:] == ["count", "count_stddev"]
    with pytest.raises(UsageError, match="no quantiles"):
        query(sqlite_store, quantiles=[0.5])
    with pytest.raises(UsageError, match="without --window"):
        query(sqlite_store, every="1h")


def test_the_library_gives_what_the_command_writes(minutes, tmp_path):
    flags = ["--from", "1970-01-01 01:10+01:00", "--every", "30m", "--key", "a"]
    assert call("query", minutes, *flags, "-o", tmp_path / "x.parquet").code == 0
    start = datetime(1970, 1, 1, 0, 10, tzinfo=UTC)
    table = query(minutes, start=start, every=timedelta(minutes=30), keys="a")
    assert table["items"].to_pylist() == [20, 30, 30]
    assert table["window_start"][0].as_py() == start
    assert table.to_pylist() == pq.read_table(tmp_path / "x.parquet").to_pylist()


def test_it_does_not_import_beam(minutes):
    script = (
        "import sys; from probstream.pipelines.cli import main; main(['query', sys.argv[1]]); "
        "sys.exit('apache_beam' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, minutes], capture_output=True, check=True)
    assert json.loads(done.stdout.splitlines()[0])["items"] == 85


def test_the_example_in_the_docstring():
    outcome = doctest.testmod(sys.modules[query.__module__])
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
