"""The answers of the JSON API, as docs/dashboard.md describes them."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from ...pipelines.results import columns
from ...pipelines.results.formats import csv_text
from ...pipelines.store.querying.snapshot import Snapshot, Store
from ...pipelines.store.selection import Grid, Selection
from ...pipelines.times import format_duration, iso
from . import budget
from .ask import Ask, Keys
from .cursor import cursor_at, outdated
from .memory import Memory
from .merges import Figures, untimed
from .scale import Scale, spell

Json = dict[str, Any]

_NO_FRAME = {"from": None, "to": None, "last": None, "every": None, "cursor": None}


class Api:
    """May be shared among threads. Merges take turns, and `status` waits for none of them."""

    def __init__(self, target: str) -> None:
        self._store = Store(target)
        self._memory = Memory()
        self._turn = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def status(self) -> Json:
        with self._store.snapshot() as snapshot:
            scale, settings, written = _scale(snapshot), snapshot.settings, snapshot.written
            timed = snapshot.grid.windows.timed
            empty = scale is None if timed else not snapshot.revision
        lengths = ("size", "slide", "gap")
        return {
            "store": _short_name(self._store.name),
            "revision": f"{snapshot.identity}_{snapshot.revision}",
            "empty": empty,
            "age": written and max(0, time.time() - written / 1e6),
            "windows": settings and {n: _length(getattr(settings.windows, n)) for n in lengths},
            "first": scale and iso(scale.first),
            "last": scale and iso(scale.last),
            "ranges": [spell(length) for length in scale.ranges] if scale else [],
            "steps": [spell(length) for length in _useful_steps(scale)] if scale else [],
        }

    def series(self, ask: Ask) -> Json:
        with self._reading() as (snapshot, scale):
            return _series(snapshot, scale, self._memory, ask) if scale else _whole(snapshot, ask)

    def csv(self, ask: Ask) -> bytes:
        with self._reading() as (snapshot, scale):
            ask = replace(ask, since="")
            answer = _series(snapshot, scale, self._memory, ask) if scale else _whole(snapshot, ask)
            names = columns.names(snapshot.settings) if snapshot.settings else []
        rows = [_without_text(row) for row in answer["rows"]]
        return csv_text(rows, names).encode(errors="backslashreplace")

    def keys(self, ask: Ask) -> Json:
        with self._reading() as (snapshot, scale):
            if scale:
                frame = scale.frame(ask, ask.every or scale.unit)
                keys, more = self._memory.ranking(snapshot, scale, frame, ask.search)
                span, settled = (frame.start, frame.end), self._memory.settled(scale)
                totals = self._memory.merges.totals(snapshot, _apart(keys), *span, settled)
            else:
                keys, more = budget.busiest_keys(snapshot, None, None, ask.search)
                span, totals = None, untimed(snapshot, _apart(keys))
        found = [(key, totals.get(frozenset([key]))) for key in keys]
        rows = [_row(key, figures, snapshot.grid, span) for key, figures in found if figures]
        return {"rows": sorted(rows, key=lambda row: -row["items"]), "more": more}

    @contextmanager
    def _reading(self) -> Iterator[tuple[Snapshot, Scale | None]]:
        with self._turn, self._store.snapshot() as snapshot:
            self._memory.catch_up(snapshot)
            yield snapshot, _scale(snapshot)


def _series(snapshot: Snapshot, scale: Scale, memory: Memory, ask: Ask) -> Json:
    choice = memory.choice(snapshot, scale, ask)
    frame = scale.frame(choice.ask, choice.every)
    span, grid, lines = (frame.start, frame.end), snapshot.grid, _lines(ask)
    settled = memory.settled(scale)
    steps = memory.merges.steps(snapshot, list(lines), frame, settled)
    [total] = memory.merges.totals(snapshot, [ask.keys], *span, settled, histogram=True).values()
    stale = outdated(ask.since, snapshot, frame, ask.keys)
    rows = [
        _row(key, figures, grid, step) | {"from": iso(step[0]), "to": iso(step[1])}
        for step in frame.steps
        if stale is None or step in stale
        for scope, key in lines.items()
        if (figures := steps[scope, *step])
    ]
    return {
        "from": iso(frame.start),
        "to": iso(frame.end),
        "last": choice.ask.last and spell(choice.ask.last),
        "every": spell(frame.every),
        "cursor": cursor_at(snapshot, frame),
        "notes": [*choice.notes, *_caveats(grid, total)],
        "total": total and _row(None, total, grid, span),
        "histogram": total and total.histogram,
        "rows": rows,
        "replaces": None if stale is None else [iso(start) for start, _ in sorted(stale)],
    }


def _whole(snapshot: Snapshot, ask: Ask) -> Json:
    """The series of a store that is empty or has no windows: one step, with no bounds."""
    lines, keys = _lines(ask), None if ask.keys is None else list(ask.keys)
    budget.require_affordable(snapshot, Selection(keys=keys, merge_keys=True))
    found = untimed(snapshot, [ask.keys], histogram=True)
    total = found.get(ask.keys)
    if ask.split:
        found = untimed(snapshot, list(lines))
    rows = [(key, found.get(scope)) for scope, key in lines.items()]
    return _NO_FRAME | {
        "notes": list(_caveats(snapshot.grid, total)),
        "total": total and _row(None, total, snapshot.grid, None),
        "histogram": total and total.histogram,
        "rows": [_row(key, figures, snapshot.grid, None) for key, figures in rows if figures],
        "replaces": None,
    }


def _lines(ask: Ask) -> dict[Keys, str | None]:
    """What each line of a series merges, and the key that its rows carry."""
    if not ask.split:
        return {ask.keys: None}
    keys = sorted(ask.keys or (), key=lambda key: (key is not None, key))
    return dict(zip(_apart(keys), keys, strict=True))


def _apart(keys: list[str | None]) -> list[Keys]:
    return [frozenset([key]) for key in keys]


def _row(key: str | None, figures: Figures, grid: Grid, span: tuple[int, int] | None) -> Json:
    """The fields of `probstream query`, with the same bounds."""
    start, end = grid.cover(*span, phase=0) if span else (None, None)
    row = {
        "key": key,
        "window_start": None if start is None else iso(start),
        "window_end": None if end is None else iso(max(end, figures.last or end)),
        "pane": figures.pane,
        **figures.fields,
    }
    if "top" in row:
        # JavaScript reads numbers as doubles, which would make neighbouring 64-bit ids one.
        row["top"] = [entry | {"text": str(entry["value"])} for entry in row["top"]]
    return row


def _without_text(row: Json) -> Json:
    top = [{k: v for k, v in entry.items() if k != "text"} for entry in row.get("top", ())]
    return row | {"top": top}


def _caveats(grid: Grid, total: Figures | None) -> Iterator[str]:
    size, stride = spell(grid.windows.size_us), spell(grid.stride)
    if grid.windows.gap:
        yield "a session counts whole, in the step in which it starts"
    if grid.sliding:
        yield f"sliding windows overlap, so only those that start every {stride} are counted"
    if grid.gaps:
        yield f"they cover {size} of every {stride}, and records in between are left out"
    if total and total.mixed:
        yield "some values are text and some are numbers; where they meet there is no sum or median"


def _scale(snapshot: Snapshot) -> Scale | None:
    span = snapshot.span()
    return span and Scale(snapshot.grid, span)


def _useful_steps(scale: Scale) -> list[int]:
    return [step for step in scale.steps if step <= max(scale.unit, scale.last - scale.first)]


def _length(seconds: float | None) -> str | None:
    return format_duration(seconds) if seconds else None


def _short_name(name: str) -> str:
    """The name of the file or of the database, without the way to it."""
    return Path(re.sub(r"\?.*", "", name) if "://" in name else name).name
