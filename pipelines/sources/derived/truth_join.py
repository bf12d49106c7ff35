"""Joins the rows of `--truth-from` to records, by their `--id`."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import pyarrow as pa

from ..fields.text import as_plain_text, distinct, pc
from ..records.file_format import FileFormat
from ..records.table import Column, RecordTable


def id_texts(column: Column) -> pa.Array:
    """Ids as the text by which they match. pandas writes 7 as `7.0` in a column with a gap."""
    text = pc.utf8_trim_whitespace(as_plain_text(column, "--id", {}))
    if b".0" not in bytes(text.buffers()[2] or b""):
        return text
    return pc.replace_substring_regex(text, r"^(-?[0-9]+)\.0+$", r"\1")


def pack(ids: list[str], truths: list[pa.Array]) -> bytes:
    """The form in which distinct ids, and a column for each truth field, travel to the workers."""
    table = pa.table([pa.array(ids, pa.string()), *truths], list(map(str, range(len(truths) + 1))))
    stream, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(stream, table.schema, options=options) as writer:
        writer.write_table(table)
    return stream.getvalue().to_pybytes()


def join_truths(table: RecordTable, fmt: FileFormat) -> None:
    """Add the columns of truth to the table, with nulls for a record whose id has no row."""
    layout = fmt.layout
    rows_by_id, truths = _unpack(fmt.given.truth_table)
    ids, codes = distinct(id_texts(table.column(layout.id)))
    rows = np.array([rows_by_id.get(one, -1) for one in ids], np.int64)[codes]
    fields = [layout.truth] if layout.truth else layout.occurred
    for field, cells in zip(fields, truths, strict=True):
        table.columns[field] = cells.take(pa.array(rows, mask=rows < 0))


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> tuple[dict[str | None, int], list[pa.Array]]:
    ids, *truths = (c.combine_chunks() for c in pa.ipc.open_stream(packed).read_all().columns)
    return {one: row for row, one in enumerate(ids.to_pylist())}, truths
