"""Which panes replace which windows, be those stored or earlier in the same batch."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .bulk import to_list

COMPARED = ("key_id", "start_us", "end_us", "items", "pane")
_RIPENESS = {"early": 0, "on_time": 1, "late": 2}


class Window(NamedTuple):
    """The `COMPARED` columns, and the `id` of a stored one or the `row` of a new one."""

    key_id: bytes
    start: int
    end: int
    items: int
    pane: str
    id: int | None = None
    row: int | None = None


class Shrinkage(NamedTuple):
    """A finite run's window with under half of the items that were stored in its place."""

    row: int
    items_before: int
    items_after: int


@dataclass
class Verdict:
    rows: pa.Table
    """Those to be stored."""
    removed: list[Window] = field(default_factory=list)
    """The stored windows that give way to them."""
    ignored: int = 0
    """How many panes held less than was known."""
    uncovered: bool = False
    """Whether a loser began before its winner, so that no row tells of the change there."""
    shrunk: list[Shrinkage] = field(default_factory=list)


def settle(batch: pa.Table, stored: list[Window], *, live: bool, sessions: bool) -> Verdict:
    """A session may meet any other of its key. Other windows meet only those of their start."""
    key_ids, starts, *others = (to_list(batch[name]) for name in COMPARED)
    arenas = list(zip(key_ids, [None] * len(batch) if sessions else starts, strict=True))
    held = defaultdict(list)
    for window in stored:
        held[window.key_id, None if sessions else window.start].append(window)
    entrants = Counter([*arenas, *held])

    displaces = _superseded if live else _overlapped
    verdict, kept = Verdict(batch), np.ones(len(batch), bool)
    replacements = []
    for row, arena in enumerate(arenas):
        if entrants[arena] == 1:
            continue
        pane = Window(key_ids[row], starts[row], *(column[row] for column in others), row=row)
        if (losers := displaces(pane, held[arena])) is None:
            verdict.ignored += 1
            kept[row] = False
            continue
        for loser in losers:
            held[arena].remove(loser)
            verdict.uncovered |= loser.start < pane.start
            if loser.row is None:
                verdict.removed.append(loser)
            else:
                kept[loser.row] = False
        held[arena].append(pane)
        if not live and 2 * pane.items < sum(loser.items for loser in losers):
            replacements.append((row, losers))
    for row, losers in replacements:
        # Several new sessions may share the items of one stored session.
        successors = {new for old in losers for new in _overlapped(old, held[arenas[row]])}
        before, after = (sum(window.items for window in some) for some in (losers, successors))
        if 2 * after < before:
            verdict.shrunk.append(Shrinkage(row, before, after))
    if not kept.all():
        verdict.rows = batch.filter(kept)
    return verdict


def _superseded(pane: Window, rivals: list[Window]) -> list[Window] | None:
    """The windows that a live pane replaces, or None if the store already knows more.

    Panes are cumulative, so the one with more items is the newer, in whatever order they come.
    Sessions that overlap only in part hold different records, and both stay.
    """
    within = [old for old in rivals if pane.start <= old.start and old.end <= pane.end]
    if any(old.start <= pane.start and pane.end <= old.end for old in rivals if old not in within):
        return None
    same = [old.pane for old in within if (old.start, old.end) == (pane.start, pane.end)]
    known = sum(old.items for old in within), _RIPENESS[same[0]] if same else 0
    return within if (pane.items, _RIPENESS[pane.pane]) >= known else None


def _overlapped(pane: Window, rivals: list[Window]) -> list[Window]:
    """The windows that a finite run's result replaces, whatever they hold."""
    return [
        old
        for old in rivals
        if old.start == pane.start or (old.start < pane.end and pane.start < old.end)
    ]
