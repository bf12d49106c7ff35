"""Outcomes whose names differ only in case keep their own probabilities, at any depth."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.reading import lines, read_files

ITEMS = [{"null": 0.5, "NULL": 0.25}, {"null": 0.25}, {"NULL": 0.5}]
SHAPES = {
    "--outcomes p.*": [{"p": item} for item in ITEMS],
    "--records boxes --outcomes null,NULL": [{"boxes": ITEMS}],
    "--records boxes --outcomes p.*": [{"boxes": [{"p": item}]} for item in ITEMS],
}


@pytest.mark.parametrize("flags", SHAPES)
@pytest.mark.parametrize(("kind", "copies"), [("jsonl", 1), ("jsonl", 70), ("parquet", 1)])
def test_an_exact_name_wins(tmp_path, flags, kind, copies):
    path, records = tmp_path / f"a.{kind}", SHAPES[flags] * copies
    if kind == "jsonl":
        path.write_text(lines(*records))
    else:
        pq.write_table(pa.Table.from_pylist(records), path, row_group_size=1)
    assert read_files(path, flags=flags).items == ITEMS * copies
