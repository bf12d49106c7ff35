"""The rows of a series as CSV: plain for programs, and fitted to spreadsheets for the page."""

from __future__ import annotations

import codecs
import re
from datetime import UTC, datetime, tzinfo
from urllib.parse import quote

from ...pipelines.results.escaping import csv_text
from .params import Json, Params

_LOCAL = {"local_start": "window_start", "local_end": "window_end"}
_NAME_LENGTH = 60


def series_csv(rows: list[Json], names: list[str], params: Params, *, spreadsheet: bool) -> bytes:
    """The rows as CSV with the columns `names`. The rows of a single chosen key carry its name.

    A `spreadsheet` also gets a byte-order mark, without which it would not read UTF-8, the names
    of keys that were merged, and the bounds on the clock of the request's zone.
    """
    rows = [_without_text(row) for row in rows]
    chosen, named = params.keys or (), _named_keys(params)
    if named and not params.split and (spreadsheet or len(chosen) == 1):
        merged = " + ".join([*named, "no key"] if None in chosen else named)
        rows = [row | {"key": merged} for row in rows]
    if spreadsheet and (zone := params.zone) and str(zone) != str(UTC):
        after = names.index("window_end") + 1 if "window_end" in names else 0
        names = [*names[:after], *_LOCAL, *names[after:]]
        rows = [row | {new: _local(row[old], zone) for new, old in _LOCAL.items()} for row in rows]
    mark = codecs.BOM_UTF8 if spreadsheet else b""
    return mark + csv_text(rows, names).encode(errors="backslashreplace")


def content_disposition(params: Params) -> str:
    """The header that names the downloaded file after the chosen keys."""
    words = re.findall(r"\w+", " ".join(_named_keys(params)))
    # Long keys tend to differ at their ends.
    name = "-".join(filter(None, ["probstream", "-".join(words)[-_NAME_LENGTH:]]))
    return f"attachment; filename*=UTF-8''{quote(name)}.csv"


def _named_keys(params: Params) -> list[str]:
    """The chosen keys, or else the conditions that choose them."""
    keys = sorted(key for key in params.keys or () if key is not None)
    return keys or [f"{column}={part}" for column, part in params.where]


def _local(time: str | None, zone: tzinfo) -> str | None:
    """An ISO time on the zone's clock, in the form that spreadsheets read as a date."""
    return time and str(datetime.fromisoformat(time).astimezone(zone).replace(tzinfo=None))


def _without_text(row: Json) -> Json:
    """A row without the `text` of its top values, which only the page needs."""
    top = [{k: v for k, v in entry.items() if k != "text"} for entry in row.get("top", ())]
    return row | {"top": top}
