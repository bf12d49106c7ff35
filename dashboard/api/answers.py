"""The endpoints of the JSON API, as docs/dashboard.md describes them."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Self

from ...pipelines.results import columns
from ...pipelines.results.escaping import csv_text
from ...pipelines.store.querying.snapshot import Snapshot, Store
from ...pipelines.store.selection import Grid, Selection
from ...pipelines.times import format_duration, iso
from ...sketches.summary import plan_of
from . import budget
from .ask import Ask, Json, Keys, Refusal
from .chances import alerts
from .changes import Version
from .cursor import cursor_at, outdated
from .figures import Detail, Figures, Part, figures_of
from .memory import Memory
from .merges import untimed
from .scale import Scale, spell
from .steps import Frame, Pace, Step
from .values import as_stored, matching


class Api:
    """The API over one store. It is thread-safe: merges take turns, and `status` waits for none."""

    def __init__(self, target: str) -> None:
        self._store = Store(target)
        self._memory = Memory()
        self._turn = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def status(self, zone: tzinfo | None = None) -> Json:
        """`/api/status`: the store's revision and windows, and the ranges and steps on offer."""
        with self._store.snapshot() as snapshot:
            scale, settings, written = _scale(snapshot), snapshot.settings, snapshot.written
            timed = snapshot.grid.windows.timed
            empty = scale is None if timed else not snapshot.revision
        kinds = plan_of(settings.summary).aggregates if settings else []
        lengths = ("size", "slide", "gap")
        return {
            "store": _short_name(self._store.name),
            "revision": str(Version.of(snapshot)),
            "empty": empty,
            "age": written and max(0, time.time() - written / 1e6),
            "windows": settings and {n: _length(getattr(settings.windows, n)) for n in lengths},
            "first": scale and iso(scale.first),
            "last": scale and iso(scale.last),
            "ranges": [spell(length) for length in scale.ranges] if scale else [],
            "steps": list(map(str, _useful_steps(scale, zone))) if scale else [],
            "charts": [chart._asdict() for kind in kinds for chart in kind.charts],
            "top": settings and settings.summary["top"],
        }

    def series(self, ask: Ask) -> Json:
        """`/api/series`: a row for each step of the range, and the range's total."""
        with self._reading() as (snapshot, scale):
            return _series(snapshot, scale, self._memory, ask)

    def csv(self, ask: Ask) -> bytes:
        """`/api/series.csv`: the rows of `series`, with the columns of `probstream query`."""
        with self._reading() as (snapshot, scale):
            answer = _series(snapshot, scale, self._memory, replace(ask, since=""))
            names = columns.names(snapshot.settings) if snapshot.settings else []
        rows = [_without_text(row) for row in answer["rows"]]
        return csv_text(rows, names).encode(errors="backslashreplace")

    def keys(self, ask: Ask) -> Json:
        """`/api/keys`: a row over the whole range for each of the keys with the most items."""
        with self._reading() as (snapshot, scale):
            if scale:
                frame = scale.frame(ask, ask.every or Pace(scale.unit))
                keys, more = self._memory.ranking(snapshot, scale, frame, ask.search)
                span, settled = (frame.start, frame.end), self._memory.settled(scale)
                totals = self._memory.merges.totals(snapshot, _apart(keys), span, settled, Detail())
            else:
                keys, more = budget.busiest_keys(snapshot, None, None, ask.search)
                span, totals = None, figures_of(untimed(snapshot, _apart(keys)), Detail())
        found = [(key, totals.get(frozenset([key]))) for key in keys]
        rows = [_row(key, figures, snapshot.grid, span) for key, figures in found if figures]
        return {"rows": sorted(rows, key=lambda row: -row["items"]), "more": more}

    def values(self, ask: Ask) -> Json:
        """`/api/values`: the likeliest values that match the search."""
        with self._reading() as (snapshot, scale):
            _require_top(snapshot)
            if scale:
                choice = self._memory.choice(snapshot, scale, ask)
                frame, settled = scale.frame(choice.ask, choice.pace), self._memory.settled(scale)
                span = frame.start, frame.end
                part = self._memory.merges.parts(snapshot, [ask.keys], span, settled)[ask.keys]
            else:
                part = _all_of(snapshot, ask.keys)
        rows, more = matching(part.summary, ask.search) if part else ([], False)
        return {"rows": rows, "more": more}

    @contextmanager
    def _reading(self) -> Iterator[tuple[Snapshot, Scale | None]]:
        """Take the merge lock and a snapshot, and evict what later writes made stale."""
        with self._turn, self._store.snapshot() as snapshot:
            self._memory.catch_up(snapshot)
            yield snapshot, _scale(snapshot)


def _series(snapshot: Snapshot, scale: Scale | None, memory: Memory, ask: Ask) -> Json:
    """The response of `/api/series`. With a cursor, it has only the rows that changed."""
    if scale is None:
        return _whole(snapshot, ask)
    labels, choice = _labels(snapshot, ask), memory.choice(snapshot, scale, ask)
    frame = scale.frame(choice.ask, choice.pace)
    span, grid, lines = (frame.start, frame.end), snapshot.grid, _lines(ask)
    settled, merges = memory.settled(scale), memory.merges
    steps = merges.steps(snapshot, list(lines), frame, settled, Detail(labels))
    totals = merges.totals(snapshot, [ask.keys], span, settled, Detail(labels, curves=True))
    total = totals[ask.keys]
    stale = outdated(ask.since, snapshot, frame, ask.keys)
    rows = [
        _row(key, figures, grid, step, labels)
        | {"from": iso(step[0]), "to": iso(step[1]), "partial": frame.is_partial(step)}
        for step in frame.steps
        if stale is None or step in stale
        for scope, key in lines.items()
        if (figures := steps[scope, *step])
    ]
    return _overall(snapshot, ask, total, frame, labels) | {
        "from": iso(frame.start),
        "to": iso(frame.end),
        "last": choice.ask.last and spell(choice.ask.last),
        "every": str(frame.pace),
        "calendar": frame.pace.follows(ask.zone),
        "cursor": cursor_at(snapshot, frame),
        "notes": [*choice.notes, *_caveats(grid, total)],
        "peaks": memory.peaks.rows(snapshot, lines, frame) if choice.peaks else None,
        "rows": rows,
        "replaces": None if stale is None else [iso(start) for start, _ in sorted(stale)],
    }


def _whole(snapshot: Snapshot, ask: Ask) -> Json:
    """The series of a store that is empty or has no windows: one step, with no bounds."""
    lines, labels, grid = _lines(ask), _labels(snapshot, ask), snapshot.grid
    found = figures_of({ask.keys: _all_of(snapshot, ask.keys)}, Detail(labels, curves=True))
    total = found[ask.keys]
    if ask.split:
        found = figures_of(untimed(snapshot, list(lines)), Detail(labels))
    rows = [(key, found.get(scope)) for scope, key in lines.items()]
    return _overall(snapshot, ask, total, None, labels) | {
        **dict.fromkeys(("from", "to", "last", "every", "calendar", "cursor", "peaks", "replaces")),
        "notes": list(_caveats(grid, total)),
        "rows": [_row(key, figures, grid, None, labels) for key, figures in rows if figures],
    }


def _all_of(snapshot: Snapshot, keys: Keys) -> Part | None:
    """Merge all windows of these keys, in a store that is empty or has no windows."""
    budget.require_affordable(snapshot, Selection(keys=keys, merge_keys=True))
    return untimed(snapshot, [keys]).get(keys)


def _overall(
    snapshot: Snapshot, ask: Ask, total: Figures | None, frame: Frame | None, labels: Sequence[str]
) -> Json:
    """The fields of a series that describe the whole range: its total, curves and alerts."""
    if total is None:
        return dict.fromkeys(("total", "histogram", "reliability", "warning", "alerts"))
    tracked = "chances" in total.fields
    return total.curves | {
        "total": _row(None, total, snapshot.grid, frame and (frame.start, frame.end), labels),
        "alerts": alerts(snapshot, ask.keys, frame, split=ask.split) if tracked else None,
    }


def _labels(snapshot: Snapshot, ask: Ask) -> list[str]:
    """The requested labels, each in the text form that the store has for it."""
    if not ask.labels or not snapshot.settings:
        return []
    _require_top(snapshot)
    return [as_stored(text, labels=snapshot.settings.labels) for text in ask.labels]


def _require_top(snapshot: Snapshot) -> None:
    if snapshot.settings and "top" not in (kept := snapshot.settings.summary["aggregates"]):
        raise Refusal(f"the store has no top: its job ran with --aggregates {','.join(kept)}")


def _lines(ask: Ask) -> dict[Keys, str | None]:
    """The keys that each line of a series merges, and the `key` that the line's rows carry."""
    if not ask.split:
        return {ask.keys: None}
    keys = sorted(ask.keys or (), key=lambda key: (key is not None, key))
    return dict(zip(_apart(keys), keys, strict=True))


def _apart(keys: list[str | None]) -> list[Keys]:
    """A scope of its own for each key."""
    return [frozenset([key]) for key in keys]


def _row(
    key: str | None, figures: Figures, grid: Grid, span: Step | None, labels: Sequence[str] = ()
) -> Json:
    """One result row, with the fields and time bounds that `probstream query` would give."""
    start, end = grid.cover(*span, phase=0) if span else (None, None)
    return {
        "key": key,
        "window_start": None if start is None else iso(start),
        "window_end": None if end is None else iso(max(end, figures.last or end)),
        "pane": figures.pane,
        **figures.fields,
        **({"labels": list(map(figures.entry, labels))} if labels else {}),
    }


def _without_text(row: Json) -> Json:
    """A row without the `text` of its top values, which only the page needs."""
    top = [{k: v for k, v in entry.items() if k != "text"} for entry in row.get("top", ())]
    return row | {"top": top}


def _caveats(grid: Grid, total: Figures | None) -> Iterator[str]:
    """Notes on what the figures leave out, for this kind of window and of values."""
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
    """The store's time axis, or None if it is empty or has no windows."""
    span = snapshot.span()
    return span and Scale(snapshot.grid, span)


def _useful_steps(scale: Scale, zone: tzinfo | None) -> list[Pace]:
    """The steps to offer: those no longer than the time that the store covers."""
    longest = max(scale.unit, scale.last - scale.first)
    return [pace for pace in scale.paces(zone) if pace.length <= longest]


def _length(seconds: float | None) -> str | None:
    return format_duration(seconds) if seconds else None


def _short_name(name: str) -> str:
    """The name of the file or of the database, without its folder or server."""
    return Path(re.sub(r"\?.*", "", name) if "://" in name else name).name
