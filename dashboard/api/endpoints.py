"""The endpoints of the JSON API, as docs/dashboard.md describes them."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Self

from ...pipelines.results import columns
from ...pipelines.store.querying.snapshot import StoreReader, StoreSnapshot
from ...pipelines.store.selection import Selection, WindowGrid
from ...pipelines.times import format_duration, iso
from ...sketches.summary import plan_of
from . import cost_model
from .attention import Attention
from .cache import ApiCache
from .chances import alerts
from .changes import StoreVersion
from .cursor import cursor_at, outdated
from .download import series_csv
from .figures import FigureOptions, Figures, Labels, MergedWindows, figures_of
from .merge_cache import untimed
from .params import BadRequest, Json, Keys, Params
from .search import keys_elsewhere, matches
from .slices import slices
from .steps import Interval, Step, TimeFrame
from .stored_keys import StoredKeys, key_names
from .time_axis import TimeAxis, format_length
from .values import as_stored, matching

_ITEMS = {"--entity": "thing", "--frame": "frame"}
"""What an item is, by the first word of a job's `pooling`."""


class Api:
    """The API over one store. It is thread-safe: merges take turns, and `status` waits for none."""

    def __init__(self, target: str, adjust: str | None = None) -> None:
        """`adjust` is the text of a calibration, by which every entry gains `adjusted`."""
        self._adjust = adjust
        self._store = StoreReader(target)
        self._cache = ApiCache()
        self._merge_lock = threading.Lock()
        self._stored_keys, self._attention = StoredKeys(), Attention()
        # These read every key, so they take turns apart from the merges that the charts wait for.
        self._attention_lock, self._slices_lock = threading.Lock(), threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def status(self, zone: tzinfo | None = None) -> Json:
        """`/api/status`: the store's revision and windows, and the ranges and steps on offer."""
        with self._snapshot() as snapshot:
            axis, settings, written = _time_axis(snapshot), snapshot.settings, snapshot.written
            timed = snapshot.grid.windows.timed
            empty = axis is None if timed else not snapshot.revision
        kinds = plan_of(settings.summary).aggregates if settings else []
        lengths = ("size", "slide", "gap")
        return {
            "store": _short_name(self._store.name),
            "revision": str(StoreVersion.of(snapshot)),
            "empty": empty,
            "age": written and max(0, time.time() - written / 1e6),
            "windows": settings and {n: _length(getattr(settings.windows, n)) for n in lengths},
            "first": axis and iso(axis.first),
            "last": axis and iso(axis.last),
            "dropped": snapshot.horizon is not None,
            "ranges": [format_length(length) for length in axis.ranges] if axis else [],
            "steps": list(map(str, _useful_steps(axis, zone))) if axis else [],
            "charts": [chart._asdict() for kind in kinds for chart in kind.charts],
            "top": settings and settings.summary["top"],
            "item": settings and _ITEMS.get(settings.pooling.split(" ")[0], "item"),
            "comparable": bool(settings and plan_of(settings.summary).approximations),
            "key": key_names(snapshot),
        }

    def series(self, params: Params) -> Json:
        """`/api/series`: a row for each step of the range, and the range's total."""
        with self._reading() as (snapshot, axis):
            params = self._stored_keys.narrowed(snapshot, params)
            return _series(snapshot, axis, self._cache, params)

    def csv(self, params: Params, *, spreadsheet: bool = False) -> bytes:
        """`/api/series.csv`: the rows of `series`, with the columns of `probstream query`."""
        with self._reading() as (snapshot, axis):
            narrowed = self._stored_keys.narrowed(snapshot, replace(params, since=""))
            answer = _series(snapshot, axis, self._cache, narrowed)
            names = columns.names(snapshot.settings) if snapshot.settings else []
        return series_csv(answer["rows"], list(names), params, spreadsheet=spreadsheet)

    def keys(self, params: Params) -> Json:
        """`/api/keys`: a row over the whole range for each of the keys with the most items."""
        with self._reading() as (snapshot, axis):
            among = self._stored_keys.narrowed(
                snapshot, replace(params, keys=None, split=False)
            ).keys
            if axis:
                frame = axis.frame(params, params.every or Interval(axis.unit))
                keys, more = self._cache.ranking(snapshot, axis, frame, params.search, among)
                span, scopes = frame.span, _scope_per_key(keys)
                totals = self._cache.merges.totals(snapshot, scopes, span, _options(snapshot))
            else:
                keys, more = cost_model.busiest_keys(snapshot, None, None, params.search, among)
                span, scopes = None, _scope_per_key(keys)
                totals = figures_of(untimed(snapshot, scopes), _options(snapshot))
            search = params.search
            idle = keys_elsewhere(snapshot, span, search, keys) if span and search else []
        found = [(key, totals.get(frozenset([key]))) for key in keys]
        rows = [_row(key, figures, snapshot.grid, span) for key, figures in found if figures]
        rows.sort(key=lambda row: -row["items"])
        if not search:
            return {"rows": rows, "more": more}
        rows = [rows[place] for place in matches([row["key"] for row in rows], search)]
        return {"rows": rows, "more": more, "elsewhere": idle}

    def values(self, params: Params) -> Json:
        """`/api/values`: the likeliest values that match the search."""
        with self._reading() as (snapshot, axis):
            _require_top(snapshot)
            params = self._stored_keys.narrowed(snapshot, params)
            if axis:
                span = self._cache.plan(snapshot, axis, params).frame(axis).span
                part = self._cache.merges.parts(snapshot, [params.keys], span)[params.keys]
            else:
                part = _all_of(snapshot, params.keys)
        adjustment = _options(snapshot).adjustment
        rows, more = matching(part.summary, params.search, adjustment) if part else ([], False)
        return {"rows": rows, "more": more}

    def parts(self) -> Json:
        """`/api/parts`: the columns of the key, each with its values."""
        with self._snapshot() as snapshot:
            return {"parts": self._stored_keys.parts(snapshot)}

    def slices(self, params: Params) -> Json:
        """`/api/slices`: a row for each group of keys, and its change from an earlier stretch."""
        with self._slices_lock, self._snapshot() as snapshot:
            params = self._stored_keys.narrowed(snapshot, params)
            return slices(snapshot, params, _span(snapshot, params))

    def attention(self, params: Params) -> Json:
        """`/api/attention`: open episodes, silent keys, and keys whose probabilities are off."""
        with self._attention_lock, self._snapshot() as snapshot:
            params = self._stored_keys.narrowed(snapshot, params)
            return self._attention.of(snapshot, params, _span(snapshot, params))

    @contextmanager
    def _snapshot(self) -> Iterator[StoreSnapshot]:
        """A snapshot whose settings have `adjust`. Raises `UsageError` if that does not fit."""
        with self._store.snapshot() as snapshot:
            if self._adjust and snapshot.settings:
                snapshot.settings = replace(snapshot.settings, adjust=self._adjust)
                snapshot.settings.adjustment()
            yield snapshot

    @contextmanager
    def _reading(self) -> Iterator[tuple[StoreSnapshot, TimeAxis | None]]:
        """Take the merge lock and a snapshot, and evict what later writes made stale."""
        with self._merge_lock, self._snapshot() as snapshot:
            axis = _time_axis(snapshot)
            self._cache.catch_up(snapshot, axis)
            yield snapshot, axis


def _series(
    snapshot: StoreSnapshot, axis: TimeAxis | None, cache: ApiCache, params: Params
) -> Json:
    """The response of `/api/series`. With a cursor, it has only the rows that changed."""
    if axis is None:
        return _untimed_series(snapshot, params)
    labels, plan = _labels(snapshot, params), cache.plan(snapshot, axis, params)
    frame, grid, lines = plan.frame(axis), snapshot.grid, _lines(params)
    steps = cache.merges.steps(snapshot, list(lines), frame, _options(snapshot, labels))
    with_curves = _options(snapshot, labels, curves=True)
    total = cache.merges.totals(snapshot, [params.keys], frame.span, with_curves)[params.keys]
    stale = outdated(params.since, snapshot, frame, params.keys)
    rows = [
        _row(key, figures, grid, step, labels)
        | {"from": iso(step[0]), "to": iso(step[1]), "partial": frame.is_partial(step)}
        for step in frame.steps
        if stale is None or step in stale
        for scope, key in lines.items()
        if (figures := steps[scope, *step])
    ]
    return _overall(snapshot, params, total, frame) | {
        "from": iso(frame.start),
        "to": iso(frame.end),
        "last": plan.params.last and format_length(plan.params.last),
        "every": str(frame.interval),
        "calendar": frame.interval.follows(params.zone),
        "cursor": cursor_at(snapshot, frame),
        "notes": [*plan.notes, *_caveats(grid, total)],
        "peaks": cache.peaks.rows(snapshot, lines, frame) if plan.peaks else None,
        "rows": rows,
        "replaces": None if stale is None else [iso(start) for start, _ in sorted(stale)],
    }


def _untimed_series(snapshot: StoreSnapshot, params: Params) -> Json:
    """The series of a store that is empty or has no windows: one step, with no bounds."""
    lines, labels, grid = _lines(params), _labels(snapshot, params), snapshot.grid
    merged = {params.keys: _all_of(snapshot, params.keys)}
    found = figures_of(merged, _options(snapshot, labels, curves=True))
    total = found[params.keys]
    if params.split:
        found = figures_of(untimed(snapshot, list(lines)), _options(snapshot, labels))
    rows = [(key, found.get(scope)) for scope, key in lines.items()]
    return _overall(snapshot, params, total, None) | {
        **dict.fromkeys(("from", "to", "last", "every", "calendar", "cursor", "peaks", "replaces")),
        "notes": list(_caveats(grid, total)),
        "rows": [_row(key, figures, grid, None, labels) for key, figures in rows if figures],
    }


def _all_of(snapshot: StoreSnapshot, keys: Keys) -> MergedWindows | None:
    """Merge all windows of these keys, in a store that is empty or has no windows."""
    cost_model.require_affordable(snapshot, Selection(keys=keys, merge_keys=True))
    return untimed(snapshot, [keys]).get(keys)


def _overall(
    snapshot: StoreSnapshot, params: Params, total: Figures | None, frame: TimeFrame | None
) -> Json:
    """The fields of a series that describe the whole range: its total, curves and alerts."""
    if total is None:
        return dict.fromkeys(
            ("total", "histogram", "reliability", "warning", "warned", "biased", "alerts")
        )
    labels, tracked = _labels(snapshot, params), "chances" in total.fields
    return total.curves | {
        "total": _row(None, total, snapshot.grid, frame and frame.span, labels),
        "alerts": alerts(snapshot, params.keys, frame, split=params.split) if tracked else None,
    }


def _options(snapshot: StoreSnapshot, labels: Labels = (), curves: bool = False) -> FigureOptions:
    return FigureOptions(labels, curves, snapshot.settings and snapshot.settings.adjustment())


def _labels(snapshot: StoreSnapshot, params: Params) -> list[str]:
    """The requested labels, each in the text form that the store has for it."""
    if not params.labels or not snapshot.settings:
        return []
    _require_top(snapshot)
    return [as_stored(text, labels=snapshot.settings.labels) for text in params.labels]


def _require_top(snapshot: StoreSnapshot) -> None:
    if snapshot.settings and "top" not in (kept := snapshot.settings.summary["aggregates"]):
        raise BadRequest(f"the store has no top: its job ran with --aggregates {','.join(kept)}")


def _lines(params: Params) -> dict[Keys, str | None]:
    """The keys that each line of a series merges, and the `key` that the line's rows carry."""
    if not params.split:
        return {params.keys: None}
    keys = sorted(params.keys or (), key=lambda key: (key is not None, key))
    return dict(zip(_scope_per_key(keys), keys, strict=True))


def _scope_per_key(keys: list[str | None]) -> list[Keys]:
    """A scope of its own for each key."""
    return [frozenset([key]) for key in keys]


def _row(
    key: str | None, figures: Figures, grid: WindowGrid, span: Step | None, labels: Labels = ()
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


def _caveats(grid: WindowGrid, total: Figures | None) -> Iterator[str]:
    """Notes on what the figures leave out, for this kind of window and of values."""
    size, period = format_length(grid.windows.size_us), format_length(grid.period)
    if grid.windows.gap:
        yield "a session counts whole, in the step in which it starts"
    if grid.sliding:
        yield f"sliding windows overlap, so only those that start every {period} are counted"
    if grid.has_gaps:
        yield f"they cover {size} of every {period}, and records in between are left out"
    if total and total.mixed:
        yield "some values are text and some are numbers; where they meet there is no sum or median"


def _time_axis(snapshot: StoreSnapshot) -> TimeAxis | None:
    """The store's time axis, or None if it is empty or has no windows."""
    span = snapshot.span()
    return span and TimeAxis(snapshot.grid, span)


def _span(snapshot: StoreSnapshot, params: Params) -> Step | None:
    """The requested range, by default all that the store holds; None if that has no time."""
    axis = _time_axis(snapshot)
    return axis and axis.frame(params, params.every or Interval(axis.unit)).span


def _useful_steps(axis: TimeAxis, zone: tzinfo | None) -> list[Interval]:
    """The steps to offer: those no longer than the time that the store covers."""
    longest = max(axis.unit, axis.last - axis.first)
    return [interval for interval in axis.intervals(zone) if interval.length <= longest]


def _length(seconds: float | None) -> str | None:
    return format_duration(seconds) if seconds else None


def _short_name(name: str) -> str:
    """The name of the file or of the database, without its folder or server."""
    return Path(re.sub(r"\?.*", "", name) if "://" in name else name).name
