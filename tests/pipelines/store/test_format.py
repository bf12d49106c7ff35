"""What users rely on: stores of earlier releases, and the SQL in the manual.

Run this file to write the sample of a new format. Never replace that of a released one.
"""

import json
import re
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.results.record_counts import Reject
from probstream.pipelines.store import add_truth, query, schema
from probstream.pipelines.store.preflight import check_store
from probstream.pipelines.store.writing import rollups
from support.cli import call
from support.results import MINUTES, result, sql, write
from support.sinks import open_rejects

SAMPLES = Path(__file__).with_name("stored")
MANUAL = Path(__file__).parents[3] / "docs" / "store.md"
RULE = "--once", "--from=0", "--rule=count(car)>=1"
LONG_KEY = "é\0" * 100


def write_sample(path):
    """Four minutes of numbers, which make a roll-up, and two windows of labels under odd keys."""
    panes = [result("eu", 60 * minute, items=[{minute: 0.5}]) for minute in range(4)]
    panes += [result(key, -60, items=[{"car": 0.25}], pane="late") for key in (None, LONG_KEY)]
    write(path, panes)
    with open_rejects(str(path)) as output:
        output.write([Reject("why", "here", "this")])


def run_slim_job(store, *flags):
    """Two minutes in which the key "eu,v1" has six items, each half a car or one of many labels."""
    dist = {"car": 0.5} | {f"label-{number}": 1 / 16 for number in range(8)}
    records = [{"time": 20 * n, "region": "eu", "model": "v1", "dist": dist} for n in range(6)]
    (path := Path(store).with_name("in.jsonl")).write_text("\n".join(map(json.dumps, records)))
    done = call("run", path, "--key=region,model", "--window=1m", "--slim", "-o", store, *flags)
    assert done.code == 0, done.stderr


def write_slim_sample(path):
    """What format 3 added: the key's columns, compressed sketches, labels and an open episode."""
    run_slim_job(path, "--sample=2", "--sample-to", sample := path.with_name("sample.jsonl"))
    rows = [json.loads(line) | {"truth": "car"} for line in sample.read_text().splitlines()]
    sample.write_text("\n".join(map(json.dumps, rows)))
    assert add_truth(path, sample).added == 2
    assert [event["state"] for event in call("watch", path, *RULE).rows] == ["firing"]


def dump(path):
    with closing(sqlite3.connect(path)) as connection:
        return "".join(f"{statement}\n" for statement in connection.iterdump())


def restore(sample, path):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(sample.read_text(encoding="utf-8"))


@pytest.mark.parametrize("version", range(1, schema.FORMAT + 1))
def test_a_stored_sample_is_read_and_written(sqlite_store, version):
    restore(SAMPLES / f"format-{version}.sql", sqlite_store)
    rows = query(sqlite_store).to_pylist()
    assert [(r["key"], r["pane"], r["count"], r["sum"], r["top"][0]["value"]) for r in rows] == [
        (None, "late", 0.25, None, "car"),
        ("eu", "on_time", 2.0, 3.0, "0"),
        (LONG_KEY, "late", 0.25, None, "car"),
    ]
    assert query(sqlite_store, keys="eu", every="1m")["median"].to_pylist() == [0, 1, 2, 3]
    write(sqlite_store, [result("eu", items=3), result(LONG_KEY, -60, items=2)], live=True)
    assert query(sqlite_store)["items"].to_pylist() == [1, 6, 2]


def test_a_stored_slim_sample_keeps_its_names_labels_and_episodes(tmp_path):
    restore(SAMPLES / "format-3-slim.sql", store := tmp_path / "slim.db")

    def check():
        (row,) = query(store, by="model").to_pylist()
        assert (row["model"], row["items"], row["checked"]) == ("v1", 6, 2)
        assert [row["top"][0][name] for name in ("value", "count", "observed")] == ["car", 3, 2]
        watched = call("watch", store, *RULE)
        assert (watched.code, watched.rows) == (0, [])

    check()
    run_slim_job(store)
    check()
    assert sql(store, "SELECT key, resolved_us FROM probstream_episodes") == [("eu,v1", None)]


def test_a_store_of_format_1_is_read_as_it_is_and_migrated_whole_or_not_at_all(store, monkeypatch):
    if store.startswith("postgres"):
        write_sample(store)
        sql(store, "DROP VIEW probstream_top_values")
        sql(store, "DROP TABLE probstream_alerts")
        extremes = [name + end for name in ("min", "max") for end in ("", "_low", "_high")]
        for name in (*extremes, "chances", "checked", "brier", "calibration_error"):
            sql(store, f"ALTER TABLE probstream_windows DROP COLUMN {name}")
        sql(store, "ALTER TABLE probstream_store DROP COLUMN horizon_us")
        sql(store, "ALTER TABLE probstream_store DROP COLUMN key_columns")
        sql(store, "UPDATE probstream_store SET format = 1")
    else:
        restore(SAMPLES / "format-1.sql", store)
    before = query(store)
    with monkeypatch.context() as failing, pytest.raises(ZeroDivisionError):
        failing.setattr(rollups, "invalidate", lambda *_: 1 / 0)
        write(store, [result("new")])
    assert sql(store, "SELECT format FROM probstream_store") == [(1,)]
    with pytest.raises(ProbstreamError, match="probstream_alerts"):
        sql(store, "SELECT * FROM probstream_alerts")

    check_store(store, MINUTES)
    write(store, [result("new")])
    assert sql(store, "SELECT format FROM probstream_store") == [(schema.FORMAT,)]
    assert query(store, keys=before["key"].to_pylist()) == before
    assert sql(store, "SELECT count(*), max(brier) FROM probstream_windows") == [(7, None)]
    assert sql(store, "SELECT count(*) FROM probstream_top_values") == [(7,)]


@pytest.mark.parametrize("version", range(1, schema.FORMAT))
def test_a_migrated_store_has_all_that_a_new_one_has(tmp_path, version):
    old, new = tmp_path / "old.db", tmp_path / "new.db"
    restore(SAMPLES / f"format-{version}.sql", old)
    for path in (old, new):
        write(path, [result("new")])
    layout = (
        "SELECT t.type, t.name, c.name FROM sqlite_master t "
        "LEFT JOIN pragma_table_info(t.name) c ORDER BY t.name, c.name"
    )
    assert sql(old, layout) == sql(new, layout)


def test_the_view_gains_columns_after_those_that_it_had(store):
    write(store, [result()])
    sql(store, "DROP VIEW probstream_top_values")
    sql(store, "CREATE VIEW probstream_top_values AS SELECT pane, key FROM probstream_windows")
    sql(store, "UPDATE probstream_store SET format = 2")
    write(store, [result()])
    assert sql(store, "SELECT * FROM probstream_top_values")[0][:2] == ("on_time", "k")
    assert sql(store, "SELECT value, rank FROM probstream_top_values") == [("0", 1)]


def test_the_tables_do_not_change_without_a_new_format(tmp_path):
    restore(SAMPLES / f"format-{schema.FORMAT}.sql", tmp_path / "then.db")
    write_sample(tmp_path / "now.db")
    layout = (
        'SELECT t.name, c.name, c.type, c."notnull" FROM sqlite_master t, '
        "pragma_table_info(t.name) c ORDER BY t.name, c.cid"
    )
    # Only a new aggregate's columns may be added, and any writer that needs them adds them.
    now, then = (sql(tmp_path / name, layout) for name in ("now.db", "then.db"))
    assert [column for column in now if column in then] == then
    assert all(
        table == "probstream_windows" and not needed for table, *_, needed in set(now) - set(then)
    )
    recorded = "SELECT settings FROM probstream_store"
    now, then = (json.loads(sql(tmp_path / n, recorded)[0][0]) for n in ("now.db", "then.db"))
    assert now == then


def test_the_sql_in_the_manual(store):
    ten_past_eleven = 1767611400
    write(store, [result(start=ten_past_eleven + 60 * minute) for minute in range(-20, 40)])
    blocks = re.findall(r"```sql\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    statements = [text for block in blocks for text in block.split(";")[:-1]]
    totals, changes, *_ = (sql(store, text.replace(":", r"\:")) for text in statements)
    assert (totals, len(changes)) == ([("k", 25.0)], 60)
    assert query(store)["items"].to_pylist() == [20]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for suffix, write_store in {"": write_sample, "-slim": write_slim_sample}.items():
            write_store(sample := Path(folder, f"sample{suffix}.db"))
            name = f"format-{schema.FORMAT}{suffix}.sql"
            (SAMPLES / name).write_text(dump(sample), encoding="utf-8")
