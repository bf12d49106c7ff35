"""The chances and alerts of single windows.

A threshold is chosen for one key's window. Over many merged windows it is almost sure to be passed,
so each step also gets its peak: the highest chance of any one window in it. Peaks and alerts
include the sliding windows that overlap, which no other figure counts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import groupby

from cachetools import LRUCache

from ...pipelines.store.querying.snapshot import StoredAlert, StoreSnapshot
from ...pipelines.store.selection import Selection
from ...pipelines.times import iso
from .changes import Changes
from .params import Json, Keys
from .steps import Step, TimeFrame

_STEPS = 12_000
_NEWEST, _COUNTED = 20, 100_000


class PeakCache:
    """A cache of each step's peak chances. Roll-ups lack them, so they come from the windows."""

    def __init__(self) -> None:
        self._steps = LRUCache[tuple[Keys, int, int], dict[str, float]](_STEPS)

    def invalidate(self, changes: Changes) -> None:
        changes.evict_from(self._steps)

    def rows(
        self, snapshot: StoreSnapshot, lines: Mapping[Keys, str | None], frame: TimeFrame
    ) -> list[Json]:
        """The `peaks` of a series: a row for each line and step that has a window."""
        return [
            {"key": key, "from": iso(step[0]), "to": iso(step[1]), "chances": chances}
            for scope, key in lines.items()
            for step, chances in self._of(snapshot, scope, frame).items()
            if chances
        ]

    def _of(
        self, snapshot: StoreSnapshot, scope: Keys, frame: TimeFrame
    ) -> dict[Step, dict[str, float]]:
        """The peak of each expression in each step. A run of uncached steps takes one query."""
        known = {step: self._steps.get((scope, *step)) for step in frame.steps}
        found = {step: chances or {} for step, chances in known.items()}
        for is_new, run in groupby(known, lambda step: known[step] is None):
            if is_new and (steps := list(run)):
                selection = Selection(_reach(snapshot, steps[0][0]), steps[-1][1], scope)
                for start, text, chance in snapshot.highest_chances(selection):
                    highest = found[frame.step_at(start)]
                    highest[text] = max(chance, highest.get(text, 0))
                self._steps.update({(scope, *step): found[step] for step in steps})
        return found


def alerts(snapshot: StoreSnapshot, keys: Keys, frame: TimeFrame | None, *, split: bool) -> Json:
    """The `alerts` of a series: their counts by step, and the newest ones."""
    start, end = (_reach(snapshot, frame.start), frame.end) if frame else (None, None)
    selection, timed = Selection(start, end, keys, merge_keys=not split), frame is not None
    counts = Counter[tuple[Step | None, str | None, str]]()
    early = counts.copy()
    for at, key, text, count, early_count in snapshot.alert_counts(selection, _COUNTED):
        place = frame and frame.step_at(at), key, text
        counts[place] += count
        early[place] += early_count
    newest = snapshot.alerts(selection, _NEWEST) if counts else []
    return {
        "count": counts.total(),
        "more": counts.total() == _COUNTED,
        "steps": [
            {"from": iso(step[0]), "to": iso(step[1]), "key": key, "alert": text}
            | {"count": count, "early": early[step, key, text]}
            for (step, key, text), count in counts.items()
            if step
        ],
        "newest": [
            {
                "key": alert.key,
                "window_start": iso(alert.start) if timed else None,
                "window_end": iso(alert.end) if timed else None,
                "pane": alert.pane,
                "alert": alert.expression,
                "chance": alert.chance,
                "now": _outcome(snapshot, alert) if timed else None,
            }
            for alert in newest
        ],
    }


def _outcome(snapshot: StoreSnapshot, alert: StoredAlert) -> Json | None:
    """The alert's window as it is now, or None if it is gone or was finished and has not changed.

    Items that came after the alert may have changed its chance, and a session's bounds.
    """
    window = snapshot.newest_window(alert.key, before=alert.start + 1)
    if window is None or window.end < alert.end:
        return None
    if alert.pane == "on_time" and window == (alert.start, alert.end, alert.pane):
        return None
    chances = snapshot.highest_chances(Selection(window.start, window.start + 1, [alert.key]))
    return {
        "window_start": iso(window.start),
        "window_end": iso(window.end),
        "pane": window.pane,
        "chance": next((chance for _, text, chance in chances if text == alert.expression), None),
    }


def _reach(snapshot: StoreSnapshot, start: int) -> int:
    """Where to read from for a step: the store's first sliding windows start before its first."""
    span = snapshot.span() if snapshot.grid.sliding else None
    return span[0] if span and 0 < start - span[0] < snapshot.grid.period else start
