"""Converting results into rows of the store's tables."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ....sketches.items.values import pc
from ....sketches.kernels.arrays import unchunked
from ....sketches.kernels.wire import compressed
from ...results.rendering import instants, json_column
from ...results.rows import Results
from .. import schema
from ..selection import WindowGrid
from . import bulk


def window_rows(results: Results, grid: WindowGrid) -> pa.Table:
    """Rows for `probstream_windows`, without `id` and `revision`."""
    rows = stored_columns(results.windows)
    disjoint = np.broadcast_to(grid.is_disjoint(rows["start_us"].to_numpy()), len(rows))
    rows = rows.append_column("disjoint", pa.array(disjoint))
    return rows.append_column("sketch", results.table["_sketch"])


def slimmed(rows: pa.Table) -> pa.Table:
    """Windows or roll-ups as a slim store keeps them: no JSON, and the sketch compressed."""
    sketches = pa.array(map(compressed, bulk.to_list(rows["sketch"])), pa.large_binary())
    dropped = schema.JSON_COLUMNS.intersection(rows.column_names)
    return rows.drop_columns(["sketch", *dropped]).append_column("sketch", sketches)


def key_columns(keys: pa.Array) -> dict[str, pa.Array]:
    """The columns `key` (readable), `key_id` (indexed) and `key_utf8` (if `key` is inexact)."""
    coded = unchunked(keys).dictionary_encode(null_encoding="encode")
    names = coded.dictionary.to_pylist()
    plain = [key and schema.storable(key) for key in names]
    exact = [None if a == b else schema.utf8(a) for a, b in zip(names, plain, strict=True)]
    columns = {
        "key": pa.array(plain, pa.string()),
        "key_id": pa.array(map(schema.key_id, names), pa.binary()),
        "key_utf8": pa.array(exact, pa.binary()),
    }
    return {name: column.take(coded.indices) for name, column in columns.items()}


def stored_columns(shown: pa.Table) -> pa.Table:
    """Convert a result table of windows or of alerts, whose first column is the key."""
    columns = {name: _driver_values(unchunked(shown[name])) for name in shown.column_names[1:]}
    # The one window of a run without windows stands at [0, 0).
    bounds = {
        f"{n}_us": shown[f"window_{n}"].cast(pa.int64()).fill_null(0) for n in ("start", "end")
    }
    return pa.table(key_columns(shown["key"]) | columns | bounds)


def _driver_values(column: pa.Array) -> pa.Array:
    """A column in the form that the drivers take: times as ISO text, and nested values as JSON."""
    if pa.types.is_timestamp(column.type):
        return instants(column)
    if not pa.types.is_nested(column.type):
        return column
    text = json_column(column)
    # PostgreSQL's jsonb cannot hold a NUL.
    if pc.any(pc.match_substring_regex(text, r"\\u0000")).as_py():
        return pa.array([_without_nul(one) for one in text.to_pylist()], text.type)
    return text


def _without_nul(json: str) -> str:
    """Replace each escaped NUL in JSON text with U+FFFD, and leave escaped backslashes alone."""
    return "\\\\".join(part.replace(r"\u0000", r"\ufffd") for part in json.split("\\\\"))
