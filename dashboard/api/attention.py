"""`/api/attention`: open episodes, silent keys, and keys whose probabilities are off."""

from __future__ import annotations

import json
import time
from statistics import NormalDist

import numpy as np
from cachetools import LRUCache

from ...pipelines.errors import UsageError
from ...pipelines.store.episodes import OpenEpisode
from ...pipelines.store.querying.key_parts import Excluded
from ...pipelines.store.querying.snapshot import StoreSnapshot
from ...pipelines.store.selection import Selection
from ...pipelines.times import iso
from ...pipelines.watch.silence import SILENT
from ...sketches.limits import MAX_TOP
from ...sketches.table.columns import ListColumn
from ...sketches.table.table import SummaryTable
from .changes import StoreVersion
from .cost_model import require_affordable
from .figures import calibration_monitor
from .params import BadRequest, Json, Keys, Params
from .steps import Step
from .stored_keys import conditions_of

_LISTED, _MAX_EPISODES = 50, 20_000
_FALSE_ALARM_RATE = 0.01
"""The chance that any key is marked, among keys that are all as usual."""
_MIN_MISSED, _MIN_WINDOWS = 3, 5
"""A key is silent only once it has missed this many windows, and if it had that many before."""
_PATIENCE = 10
"""After a write, a finding is reused for this many times the seconds that it took."""


class Attention:
    """Finds what needs attention in one store. It is not thread-safe."""

    def __init__(self) -> None:
        self._found = LRUCache[tuple[str, Params], tuple[StoreVersion, float, Json]](32)

    def of(self, snapshot: StoreSnapshot, params: Params, span: Step | None) -> Json:
        """The answer for the chosen keys. Only `off` depends on the range."""
        version, started = StoreVersion.of(snapshot), time.monotonic()
        seen, until, found = self._found.get((version.identity, params), (None, 0, {}))
        if seen != version and started >= until:
            found = {"silent": _silent(snapshot, params.keys)} | _off(snapshot, params.keys, span)
            until = started + _PATIENCE * (time.monotonic() - started)
            self._found[version.identity, params] = version, until, found
        # A watcher's writes do not change the store's version, so episodes are read each time.
        episodes = _episodes(snapshot, params.keys)
        reported = {row["key"] for row in episodes if row["rule"] == SILENT}
        silent = [row for row in found["silent"] if row["key"] not in reported]
        return found | {"episodes": _listing(episodes), "silent": _listing(silent)}


def _listing(rows: list[Json]) -> Json:
    return {"count": len(rows), "rows": rows[:_LISTED]}


def _episodes(snapshot: StoreSnapshot, keys: Keys) -> list[Json]:
    """The open episodes that concern any of the keys, newest first."""
    rows = (_episode_row(snapshot, one, keys) for one in snapshot.open_episodes(_MAX_EPISODES))
    return list(filter(None, rows))


def _episode_row(snapshot: StoreSnapshot, found: OpenEpisode, chosen: Keys) -> Json | None:
    """An episode with the `keys` and `where` of its view, or None if no chosen key is in it."""
    scope, episode = json.loads(found.scope), found.episode
    by, keys, pairs = scope.get("by", []), scope.get("key", []), scope.get("where", [])
    is_of_all = scope.get("merge_keys") or (found.rule == SILENT and episode.key is None)
    if not by and not is_of_all:
        keys, pairs = [episode.key], []
    where = [f"{name}={part}" for name, part in pairs if name not in by]
    members = set(chosen or ()).intersection(keys) if keys else chosen or ()
    if by or pairs:
        try:
            parts = snapshot.key_parts(by, pairs)
        except UsageError:  # A later job has named the key's columns otherwise.
            return None
        where += conditions_of(snapshot, by, [episode.key])[0] if by else []
        groups = set(map(parts.row_key, members)) - {Excluded.KEY}
        members = groups & {episode.key} if by else groups
    if chosen is not None and not members:
        return None
    row = {"rule": found.rule, "key": episode.key, "value": episode.value}
    return row | {"since": iso(episode.start), "keys": keys, "where": where}


def _silent(snapshot: StoreSnapshot, keys: Keys) -> list[Json]:
    """The keys that have missed more windows than their own past explains, latest first.

    Time is counted in the window starts that any key has, so a pause of the whole job is held
    against no key.
    """
    if not snapshot.grid.windows.timed or not (spans := snapshot.key_spans()):
        return []
    starts = np.array(snapshot.window_starts())
    windows, first, last, _ = np.array([span[1:] for span in spans]).T
    first, last = starts.searchsorted(first), starts.searchsorted(last)
    # One item is in several sliding windows, which therefore count as one.
    grid = snapshot.grid
    overlap = grid.period / grid.windows.slide_us if grid.sliding else 1
    had, could_have, missed = (
        np.array([windows, last - first + 1, len(starts) - 1 - last]) / overlap
    )
    by_chance = (1 - had / (could_have + 1)) ** missed
    is_silent = (by_chance * max(len(spans), 100) < _FALSE_ALARM_RATE) & (missed >= _MIN_MISSED)
    silent = [spans[at] for at in np.flatnonzero(is_silent & (had >= _MIN_WINDOWS))]
    return [
        {"key": span.key, "since": iso(span.end)}
        for span in sorted(silent, key=lambda span: -span.end)
        if keys is None or span.key in keys
    ]


def _off(snapshot: StoreSnapshot, keys: Keys, span: Step | None) -> Json:
    """The keys for which a job would warn that the probabilities are off, worst first."""
    summary = snapshot.settings.summary if snapshot.settings else {}
    if not summary.get("truth") or "top" not in summary["aggregates"]:
        return {"off": _listing([]), "notes": []}
    selection = Selection(*(span or (None, None)), keys)
    try:
        require_affordable(snapshot, selection)
    except BadRequest:
        note = "this range is too long to check each key's probabilities; choose a shorter one"
        return {"off": _listing([]), "notes": [note]}
    suspects, tests = [], 0
    for merged in snapshot.merge(selection):
        partials = merged.panes.partials
        found, tested = _suspects(partials.keys.to_pylist(), partials.summaries.compacted())
        suspects, tests = suspects + found, tests + tested
    # Among many keys, some value is always far off by chance.
    least = -NormalDist().inv_cdf(_FALSE_ALARM_RATE / 2 / max(tests, 1))
    rows = sorted((row for row in suspects if abs(row["z"]) > least), key=lambda r: -abs(r["z"]))
    return {"off": _listing(rows), "notes": []}


def _suspects(keys: list[str | None], table: SummaryTable) -> tuple[list[Json], int]:
    """The worst value of each row that the job's own test fails, and how many values have a `z`."""
    entries = table.estimate(top=MAX_TOP, quantiles=())["top"]
    assert isinstance(entries, ListColumn)
    z, observed, expected = (
        np.asarray(entries.fields[name]) for name in ("z", "observed", "checked_count")
    )
    size, offsets, found = np.nan_to_num(np.abs(z)), entries.rows.offsets, []
    # The job's test is slow, and never fails a row whose values are all within four deviations.
    for row in np.unique(entries.rows.containing(np.flatnonzero(size > 4))).tolist():
        if calibration_monitor(table.slice(row, row + 1)).warning():
            at = offsets[row] + size[offsets[row] : offsets[row + 1]].argmax()
            (value,) = entries.values.take(np.array([at])).decode().to_list()
            figures = {"observed": observed[at], "expected": expected[at], "z": z[at]}
            found.append(
                {"key": keys[row], "text": str(value)}
                | {name: float(figure) for name, figure in figures.items()}
            )
    return found, int(np.count_nonzero(size))
