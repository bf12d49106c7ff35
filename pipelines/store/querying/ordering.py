"""`--sort` and `--limit`: ordering a query's rows, and keeping the first of them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator

import pyarrow as pa

from ...errors import UsageError
from .comparison import CHANGE_FIELDS

_BATCH_ROWS = 5000


def check_sortable(field: str, rows: pa.Table) -> None:
    """Refuse a field that is not a plain column of the rows."""
    plain = [column.name for column in rows.schema if not pa.types.is_nested(column.type)]
    if field in plain:
        return
    if field in CHANGE_FIELDS and CHANGE_FIELDS.isdisjoint(plain):
        fix = "it needs --against"
    elif close := difflib.get_close_matches(field, plain, n=1, cutoff=0.8):
        fix = f"did you mean {close[0]}?"
    else:
        other = "" if "value" in rows.column_names else ", or add --per-value for a value's fields"
        fix = f"choose among {', '.join(plain)}{other}"
    raise UsageError(f"--sort: the rows have no figure {field!r}; {fix}")


def largest_first(tables: Iterable[pa.Table], field: str, limit: int | None) -> Iterator[pa.Table]:
    """The rows by falling `field`, with nulls last and ties in their order.

    With a `limit`, no more rows than that are held beside the next table.
    """

    def ordered(parts: list[pa.Table]) -> pa.Table:
        return pa.concat_tables(parts).sort_by([(field, "descending")]).slice(0, limit)

    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        if limit is not None and sum(map(len, held)) > 2 * limit:
            held = [ordered(held)]
    if held:
        rows = ordered(held)
        yield from (rows.slice(at, _BATCH_ROWS) for at in range(0, len(rows), _BATCH_ROWS))


def first_rows(tables: Iterable[pa.Table], limit: int) -> Iterator[pa.Table]:
    """The first `limit` rows. No table after the last of them is read."""
    for table in tables:
        yield table.slice(0, limit)
        if (limit := limit - len(table)) <= 0:
            return
