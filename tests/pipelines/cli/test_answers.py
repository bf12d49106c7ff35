"""Values' own rows, chances and alerts: from files, live, in a store and out of it."""

import csv
import io
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from probstream.pipelines.results import columns
from probstream.pipelines.store import query
from support.cli import call, spawn
from support.results import MINUTES, result, sql, write
from support.truth import by_value, close, pick

ITEMS = [{f"v{n}": 0.5, "a (b)>=1": 0.25} for n in range(12)]
FIELDS = ["value", "count", "count_stddev", "count_low", "count_high", "p_seen", "share"]
ALERT = "count(a (b)>=1)>=1"


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [{"time": n, "key": "many", "dist": item} for n, item in enumerate(ITEMS)]
    lines.append({"time": 60, "key": "one", "dist": ITEMS[0]})
    Path("x.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))


def run(*flags):
    return call("run", "x.jsonl", "--window=1m", *flags)


def tidy(items):
    names = dict(
        zip(FIELDS, ("value", "count", "stddev", "low", "high", "p_seen", "share"), strict=True)
    )
    return [{field: entry[name] for field, name in names.items()} for entry in by_value(items)]


def test_a_row_for_each_value_in_every_form_and_a_store_as_usual(store):
    rows = run("--per-value", "-o", "-", "-o", "x.csv", "-o", "x.parquet", "-o", store).rows
    expected = tidy(ITEMS) + tidy(ITEMS[:1])
    assert list(rows[0]) == ["key", "window_start", "window_end", "pane", *FIELDS]
    assert [pick(row, FIELDS) for row in rows] == close(expected)
    assert pq.read_table("x.parquet", columns=FIELDS).to_pylist() == close(expected)
    cells = list(csv.DictReader(io.StringIO(Path("x.csv").read_text())))
    assert [(c["value"], float(c["p_seen"])) for c in cells] == [
        (r["value"], r["p_seen"]) for r in rows
    ]
    assert call("query", store, "--per-value").rows == close(rows)
    assert query(store, per_value=True, top=1)["value"].to_pylist() == ["a (b)>=1", "v0"]
    view = f"SELECT {', '.join(FIELDS)} FROM probstream_top_values ORDER BY start_us, rank"
    assert sql(store, view) == close([tuple(r.values()) for r in expected[:10] + expected[13:]])


def test_a_store_answers_any_threshold_on_the_counts_that_it_tracked():
    assert run("--chance", ALERT, "-o", "x.db").code == 0
    (row,) = call("query", "x.db", "--merge-keys", "--chance", "count(a (b)>=1) = 0").rows
    assert row["chances"] == close({"count(a (b)>=1) = 0": 0.75**13})
    refused = call("query", "x.db", "--chance", "count>2")
    assert refused.code == 2
    assert (
        "did not track count, only count(a (b)>=1); run it into a new store with --chance 'count>2'"
        in refused.stderr
    )
    assert run("--chance", "count(a (b)>=1)<5", "-o", "x.db").code == 0
    assert "would not merge" in run("-o", "x.db").stderr


def test_alerts_go_to_standard_error_a_file_or_a_store(store):
    place = {
        "key": "many",
        "window_start": "1970-01-01T00:00:00Z",
        "window_end": "1970-01-01T00:01:00Z",
    }
    expected = close([place | {"pane": "on_time", "alert": ALERT, "chance": 1 - 0.75**12}])
    said = run("--alert", ALERT).stderr.splitlines()
    assert [json.loads(line) for line in said if line.startswith("{")] == expected
    assert len(run("--alert", ALERT, "--alerts", "a.jsonl").rows) == 2
    assert [json.loads(line) for line in Path("a.jsonl").read_text().splitlines()] == expected
    for flags in ([], ["-o", store]):
        assert run("--alert", ALERT, "--alert-at=0.25", "--alerts", store, *flags).code == 0
        assert sql(store, "SELECT key FROM probstream_alerts ORDER BY key") == [("many",), ("one",)]


def test_a_live_job_gives_the_same_answers():
    flags = "--window=1m", "--aggregates=all", "--alert", ALERT, "--alerts=a.jsonl"
    live = spawn("run", "-", "--follow", *flags, stdin=Path("x.jsonl").read_bytes())
    assert len(Path("a.jsonl").read_text().splitlines()) == 1
    assert live.rows == close(run(*flags[1:]).rows)


@pytest.mark.parametrize(
    ("flags", "fix"),
    [
        (["--chance", "cars>2"], "as in 'count(car)>=20'"),
        (["--alert-at", "0.5"], "need an --alert"),
        (["--alert", "count>1", "--alert-at", "95"], "at most 1"),
        (["--per-value", "--aggregates", "count"], "add top"),
    ],
)
def test_a_wrong_call_names_its_fix(flags, fix):
    outcome = run(*flags)
    assert (outcome.code, fix in outcome.stderr) == (2, True)


def test_a_live_folder_of_the_first_release_goes_on_in_its_own_columns():
    entry = pa.struct(
        [("value", pa.string()), *((n, pa.float64()) for n in ("count", "low", "high"))]
    )
    schema = columns.schema(MINUTES)
    schema = schema.set(schema.get_field_index("top"), pa.field("top", pa.list_(entry)))
    Path("x.parquet").mkdir()
    pq.write_table(schema.empty_table(), "x.parquet/part-0.parquet")
    write("x.parquet", [result()], live=True)
    assert all(pq.read_schema(part).equals(schema) for part in Path("x.parquet").iterdir())
    assert pq.read_table("x.parquet")["top"].to_pylist() == [
        [{"value": "0", "count": 0.5, "low": 0.5, "high": 0.5}]
    ]
