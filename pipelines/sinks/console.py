"""Results as a table for people to read. The other formats hold every field and every digit."""

from __future__ import annotations

import json
import shutil
import sys
from collections.abc import Sequence
from typing import Any

from rich.cells import cell_len, set_cell_size

from ...sketches.aggregates import ALL
from ...sketches.limits import QUANTILES
from ..results.rendering import json_rows
from ..results.rows import Results
from ..results.sink import Sink
from ..text import printable, say
from .bytes import StandardOutput

_PAGE_ROWS = 1000
"""How many rows of a finite run are measured before any is printed."""
_KEY_WIDTH = 40
_LABEL_WIDTH = 24
_TOP_WIDTH = 20
"""The least room that is worth giving to top values."""
_GAP = "  "
_NULL = "-"
_TEXT = ("start (UTC)", "end", "key", "pane", "value", "top")
_CHARTED = (chart.field for aggregate in ALL for chart in aggregate.charts)
_FIGURES = ("items", *_CHARTED, "observed_accuracy")
_OF_A_VALUE = (
    *("count", "count_stddev", "p_seen", "checked_count", "observed", "z"),
    *("predicted", "precision", "recall", "adjusted"),
)
_OF_A_CHANGE = ("drift", "drift_p", "share_before", "change_z")
_HEADINGS = {"distinct_count": "distinct", "count_stddev": "stddev"}


class ConsoleTable(Sink[Results]):
    """A table on standard output.

    A column appears when it first has a value, and never narrows. The header is printed again
    whenever the columns move.
    """

    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._buffer: list[dict[str, Any]] = []
        self._widths: dict[str, int] = {}
        self._layout: dict[str, int] = {}
        self._hidden: list[str] = []

    def write(self, batch: Sequence[Results], /) -> None:
        for results in filter(None, (results.rows for results in batch)):
            self._buffer += map(json.loads, json_rows(results).to_pylist())
        if self._live or len(self._buffer) >= _PAGE_ROWS:
            self._print()

    def close(self) -> None:
        self._print()

    def abort(self) -> None:
        self._buffer = []

    def _print(self) -> None:
        rows, self._buffer = [_cells(result) for result in self._buffer], []
        if not rows:
            return
        for name in rows[0]:
            cells = [row[name] for row in rows]
            usual = "on_time" if name == "pane" and not self._live else _NULL
            if name in self._widths or any(cell != usual for cell in cells):
                width = max(self._widths.get(name, len(name)), *map(cell_len, cells))
                self._widths[name] = width
        wanted = {name: self._widths[name] for name in rows[0] if name in self._widths}
        room = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
        layout = _fit(wanted, room)
        if _positions(layout) != _positions(self._layout):
            rows.insert(0, {name: name for name in layout})
        self._layout = layout
        text = "".join(_line(row, layout) + "\n" for row in rows)
        StandardOutput().write(text.encode())
        if (hidden := [name for name in wanted if name not in layout]) != self._hidden:
            self._hidden = hidden
            if hidden:
                say(f"no room for {', '.join(hidden)}; widen the terminal or use --format jsonl")


def _percentile(share: float) -> str:
    return f"p{share * 100:.10g}"


def _cells(figures: dict[str, Any]) -> dict[str, str]:
    """The text under each heading, for one row of results."""
    start, end = (_time(figures[name]) for name in ("window_start", "window_end"))
    cells = {
        "start (UTC)": start,
        "end": end if end == _NULL else end.removeprefix(start[: len("2026-01-05 ")]),
        "key": _NULL if figures["key"] is None else _text(figures["key"], _KEY_WIDTH),
        "pane": figures["pane"],
    }
    if "value" in figures:
        cells["value"] = _value(figures["value"])
    fields = _OF_A_VALUE if "value" in figures else _FIGURES
    for field in (field for field in (*fields, *_OF_A_CHANGE) if field in figures):
        exact = figures.get(f"{field}_low") == figures.get(f"{field}_high")
        cells[_HEADINGS.get(field, field.replace("_", " "))] = _number(figures[field], exact)
    if "corrected" in figures:
        cells["corrected"] = _number(figures["corrected"], True)
        cells["95% interval"] = _interval(figures)
    for expression, chance in figures.get("chances", {}).items():
        cells[printable(expression)] = _number(chance, True)
    for share, value in figures.get("quantiles", {}).items():
        exact = figures["median_low"] == figures["median_high"]
        cells[_percentile(float(share))] = _number(value, exact)
    if "top" in figures:
        cells["top"] = ", ".join(map(_top_value, figures["top"][:3])) or _NULL
    return cells


def _top_value(entry: dict[str, Any]) -> str:
    value = _value(entry["value"])
    if entry.get("corrected") is not None:
        return f"{value} (corrected {_number(entry['corrected'], True)}, {_interval(entry)})"
    spread = f" ± {_number(entry['stddev'], True)}" if entry["stddev"] else ""
    count = _number(entry["count"], entry["low"] == entry["high"])
    if entry.get("adjusted") is not None:
        spread += f", adjusted {_number(entry['adjusted'], True)}"
    return f"{value} ({count}{spread})"


def _interval(entry: dict[str, Any]) -> str:
    """The 95% interval for an entry's real count."""
    ends = entry["corrected_ci_low"], entry["corrected_ci_high"]
    return _NULL if None in ends else " to ".join(_number(end, True) for end in ends)


def _value(value: float | str) -> str:
    return f"{value:.6g}" if isinstance(value, float) else _text(str(value), _LABEL_WIDTH)


def _time(instant: str | None) -> str:
    return instant.replace("T", " ").removesuffix("Z") if instant else _NULL


def _number(value: float | None, exact: bool) -> str:
    """About three significant digits, after a `~` if the figure is a sketch's estimate."""
    if value is None:
        return _NULL
    if isinstance(value, int):
        return f"{value:,}"
    if 1000 <= abs(value) < 1e15:
        digits = f"{value:,.0f}"
    else:
        digits = f"{value:.2f}" if 1 <= abs(value) < 1000 else f"{value:.3g}"
    return digits if exact else "~" + digits


def _text(text: str, width: int) -> str:
    return _cut(printable(text), width) if text not in ("", _NULL) else f'"{text}"'


def _cut(text: str, width: int) -> str:
    return text if cell_len(text) <= width else set_cell_size(text, width - 1) + "…"


def _fit(wanted: dict[str, int], room: int) -> dict[str, int]:
    """Shorten the top values, then leave out the columns that say least, until the rest fit."""
    layout = dict(wanted)
    quantiles = [name for name in wanted if name[0] == "p" and name[1].isdigit()]
    usual, chosen = (
        (quantiles, []) if quantiles == list(map(_percentile, QUANTILES)) else ([], quantiles)
    )
    spare = ["end", *usual, "repeat rate", "sum", "top", "items", "distinct", "median", *chosen]
    spare += ["p seen", "checked count", "observed", "z"]
    if "avg" not in wanted:  # Of labels, the top values are the point.
        spare.remove("top")
    for name in [*spare, None]:
        others = sum(width + len(_GAP) for column, width in layout.items() if column != "top")
        if "top" in layout:
            layout["top"] = min(wanted["top"], max(room - others, _TOP_WIDTH))
        if name is None or others + layout.get("top", -len(_GAP)) <= room:
            break
        layout.pop(name, None)
    return layout


def _positions(layout: dict[str, int]) -> dict[str, int]:
    """The widths that move columns. Top values come last and are aligned left, so theirs do not."""
    return {name: 0 if name == "top" else width for name, width in layout.items()}


def _line(row: dict[str, str], layout: dict[str, int]) -> str:
    return _GAP.join(
        set_cell_size(_cut(row[name], width), width) if name in _TEXT else row[name].rjust(width)
        for name, width in layout.items()
    ).rstrip()
