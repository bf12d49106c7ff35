"""`--slim`: a store without its JSON columns gives the same answers."""

import json
from dataclasses import replace

import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.job.job import Job
from probstream.pipelines.results.rows import Results
from probstream.pipelines.store import query
from probstream.pipelines.store.selection import Selection
from probstream.sketches import SketchFormatError, Summary
from support.cli import call
from support.results import MINUTES, close_to, result, settings, snapshot, sql, write

FULL = settings({"chances": ["count>=2", "count(1)>0"]}, size=120, slide=60)
SLIM = replace(FULL, slim=True)
WITH_JSON = "SELECT count(top) + count(quantiles) + count(chances) FROM probstream_windows"


def windows(keys):
    places = [(key, minute) for key in keys for minute in range(6)]
    return [
        result(key, 60 * at, 60 * at + 120, 1 + (at + len(key)) % 4, job=FULL) for key, at in places
    ]


def test_a_slim_store_stays_slim_and_answers_as_a_full_one(store, tmp_path):
    write(full := tmp_path / "full.db", windows(["a", "bb"]), FULL)
    write(store, windows(["a"]), SLIM)
    write(store, windows(["bb"]), FULL, live=True)
    assert (sql(store, WITH_JSON), sql(full, WITH_JSON)) == ([(0,)], [(36,)])
    assert query(store, every="2m") == query(full, every="2m")
    for selection in (Selection(), Selection(60_000_000, 300_000_000, ["bb"])):
        with snapshot(store) as ours, snapshot(full) as theirs:
            expected = sorted(map(list, theirs.highest_chances(selection)))
            assert sorted(map(list, ours.highest_chances(selection))) == close_to(expected) != []


def test_a_slim_store_compresses_its_sketches_and_rolls_up_only_many(store):
    items = [{f"label-{number}": 0.5} for number in range(30)]
    hour = [result("k", 60 * minute, items=items) for minute in range(60)]
    write(store, hour, replace(MINUTES, slim=True))
    assert sql(store, "SELECT windows FROM probstream_rollups") == [(60,)]
    assert query(store)["count"].to_pylist() == [900]
    (data,), *_ = sql(store, "SELECT sketch FROM probstream_windows")
    data, whole = bytes(data), hour[0].summary.to_bytes()
    assert len(data) < len(whole) / 2
    assert Summary.from_bytes(data).to_bytes() == whole
    for damaged in (data[:-1], data[:5], data[:2] + b"\xff" * 4 + data[6:], data[:-1] + b"?"):
        with pytest.raises(SketchFormatError):
            Summary.from_bytes(damaged)


def test_a_store_with_json_columns_does_not_turn_slim(sqlite_store):
    write(sqlite_store, windows(["a"]), FULL)
    with pytest.raises(UsageError, match="was begun without --slim"):
        write(sqlite_store, windows(["a"]), SLIM)


def test_nested_fields_are_computed_only_for_an_output_that_takes_them():
    def fields(*output):
        job = Job(inputs=("in.csv",), output=output, slim=True, chance="count>1")
        return set(Results.none(job.settings).rows.column_names)

    assert fields("a.db", "a.csv") - fields("a.db") == {"top", "chances"}
    with pytest.raises(UsageError, match="--slim is for a store"):
        fields("a.csv")


def test_a_slim_run_keeps_its_plain_columns_and_its_alerts(tmp_path):
    records = [{"time": 0, "dist": {str(number): 0.9}} for number in range(3)]
    (path := tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    store = tmp_path / "x.db"
    outcome = call("run", path, "--window", "1m", "--alert", "count>=1", "--slim", "-o", store)
    assert outcome.code == 0, outcome.stderr
    assert sql(store, "SELECT median, top, quantiles, chances FROM probstream_windows") == [
        (1, None, None, None)
    ]
    assert sql(store, "SELECT chance FROM probstream_alerts") == [(pytest.approx(0.999),)]
    assert len(query(store)["top"][0]) == 3
