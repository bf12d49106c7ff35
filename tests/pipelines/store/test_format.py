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

from probstream.pipelines.outputs.opening import open_rejects
from probstream.pipelines.results.tally import Reject
from probstream.pipelines.store import query, schema
from support.results import result, sql, write

SAMPLES = Path(__file__).with_name("stored")
MANUAL = Path(__file__).parents[3] / "docs" / "store.md"
LONG_KEY = "é\0" * 100


def write_sample(path):
    """Four minutes of numbers, which make a roll-up, and two windows of labels under odd keys."""
    panes = [result("eu", 60 * minute, items=[{minute: 0.5}]) for minute in range(4)]
    panes += [result(key, -60, items=[{"car": 0.25}], pane="late") for key in (None, LONG_KEY)]
    write(path, panes)
    with open_rejects(str(path)) as output:
        output.write([Reject("why", "here", "this")])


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


def test_the_tables_do_not_change_without_a_new_format(tmp_path):
    restore(SAMPLES / f"format-{schema.FORMAT}.sql", tmp_path / "then.db")
    write_sample(tmp_path / "now.db")
    layout = (
        'SELECT t.name, c.name, c.type, c."notnull" FROM sqlite_master t, '
        "pragma_table_info(t.name) c ORDER BY t.name, c.cid"
    )
    assert sql(tmp_path / "now.db", layout) == sql(tmp_path / "then.db", layout)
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
        write_sample(sample := Path(folder, "sample.db"))
        (SAMPLES / f"format-{schema.FORMAT}.sql").write_text(dump(sample), encoding="utf-8")
