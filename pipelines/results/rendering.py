"""Whole tables as JSON and CSV, a column at a time. Text is escaped as `escaping` has it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from ...sketches.items.values import pc
from ...sketches.kernels.arrays import text_buffers, unchunked
from ...sketches.table.columns import VALUE
from ..times import iso
from .escaping import csv_cell, json_text

_TEXT = pa.large_string()
_PLAIN = r"^[A-Za-z0-9_][ !#-+\--:<-\[\]-~]*$"
"""Text that needs no escape in JSON, and neither quotes nor a guard in CSV."""


def json_rows(table: pa.Table) -> pa.Array:
    """The text of a JSON object for each row."""
    return _objects(table.column_names, map(unchunked, table.columns))


def jsonl_bytes(table: pa.Table) -> bytes:
    return _bytes(_objects(table.column_names, map(unchunked, table.columns), end="}\n"))


def csv_bytes(table: pa.Table, shown: Callable[[str], str] = str) -> bytes:
    """The rows as CSV, without a header. Text that is not plain goes through `shown` first."""
    cells = [_csv_column(unchunked(column), shown) for column in table.columns]
    return _bytes(_join(pc.binary_join_element_wise(*cells, pa.scalar(",", _TEXT)), "\n"))


def json_column(column: pa.Array) -> pa.Array:
    """The JSON text of each cell."""
    kind = column.type
    if kind == VALUE:
        return _values(column, _quoted)
    if pa.types.is_struct(kind):
        return _objects(kind.names, column.flatten())
    if pa.types.is_map(kind):  # It stands for a struct with no fields.
        return pa.repeat(pa.scalar("{}", _TEXT), len(column))
    if pa.types.is_list(kind):
        offsets = column.offsets.to_numpy()
        lists = pa.ListArray.from_arrays(offsets - offsets[0], json_column(column.flatten()))
        return _join("[", pc.binary_join(lists, pa.scalar(", ", _TEXT)), "]")
    if pa.types.is_timestamp(kind):
        return _quoted(instants(column))
    return _quoted(column) if pa.types.is_string(kind) else _numbers(column)


def instants(column: pa.Array) -> pa.Array:
    """Timestamps as ISO 8601 text."""
    return _each(column.cast(pa.int64()), iso)


def _objects(names: Iterable[str], columns: Iterable[pa.Array], end: str = "}") -> pa.Array:
    parts: list[Any] = []
    before = text = None
    for name, column in zip(names, columns, strict=True):
        # An exact figure is followed by its two bounds, which are the same.
        if before is None or not column.equals(before):
            before, text = column, json_column(column)
        parts += f"{', ' if parts else '{'}{json_text(name)}: ", text
    return _join(*parts, end)


def _csv_column(column: pa.Array, shown: Callable[[str], str]) -> pa.Array:
    kind = column.type
    if kind == VALUE:
        return _values(column, lambda labels: _csv_column(labels, shown))
    if pa.types.is_nested(kind):
        # Where spreadsheets split at semicolons, one in a label would begin a new cell.
        text = pc.replace_substring(json_column(column), ";", r"\u003b")
        quoted = _join('"', pc.replace_substring(text, '"', '""'), '"')
        return pc.if_else(pc.match_substring(text, '"'), quoted, text)
    if pa.types.is_string(kind):
        return _escaped(column, "", lambda text: csv_cell(shown(text))).fill_null("")
    text = instants(column) if pa.types.is_timestamp(kind) else _numbers(column)
    return pc.if_else(column.is_valid(), text, pa.scalar("", _TEXT))


def _values(column: pa.Array, spell: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """A column of values as text: labels go through `spell`, and numbers stay as they are."""
    text, is_label = column.flatten()
    if is_label.true_count == len(text):
        return spell(text)
    return pc.replace_with_mask(text.cast(_TEXT), is_label, spell(text.filter(is_label)))


def _quoted(column: pa.Array) -> pa.Array:
    return _escaped(column, '"', json_text).fill_null("null")


def _escaped(column: pa.Array, quote: str, escape: Callable[[str], str]) -> pa.Array:
    """Plain text between `quote`s, and other text through `escape`, once for each text."""
    coded = column.dictionary_encode()
    texts = coded.dictionary.cast(_TEXT)
    odd = pc.invert(pc.match_substring_regex(texts, _PLAIN))
    escaped = pa.array(map(escape, texts.filter(odd).to_pylist()), _TEXT)
    return pc.replace_with_mask(_join(quote, texts, quote), odd, escaped).take(coded.indices)


def _each(column: pa.Array, spell: Callable[[Any], str]) -> pa.Array:
    coded = column.dictionary_encode()
    return pa.array(map(spell, coded.dictionary.to_pylist()), _TEXT).take(coded.indices)


def _numbers(column: pa.Array) -> pa.Array:
    """Numbers as JSON text: orjson writes them as one list, which is cut at its commas.

    A null is NaN to numpy, and null again to orjson.
    """
    if not len(column):
        return pa.array([], _TEXT)
    numbers = np.ascontiguousarray(column.to_numpy(zero_copy_only=False))
    listed = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    commas = (np.frombuffer(listed, np.uint8) == ord(",")).nonzero()[0]
    cuts = np.empty(2 * len(column), np.int64)
    cuts[0], cuts[1:-1:2], cuts[2::2], cuts[-1] = 1, commas, commas + 1, len(listed) - 1
    cells = pa.Array.from_buffers(_TEXT, len(cuts) - 1, [None, *map(pa.py_buffer, (cuts, listed))])
    return cells.take(np.arange(0, len(cuts), 2))


def _join(*parts: pa.Array | str) -> pa.Array:
    texts = (pa.scalar(part, _TEXT) if isinstance(part, str) else part for part in (*parts, ""))
    return pc.binary_join_element_wise(*texts)


def _bytes(lines: pa.Array) -> bytes:
    return text_buffers(lines)[1].tobytes() if len(lines) else b""
