"""Conflicts of an upsert: which new panes replace which windows, stored or in the same batch."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...times import iso
from .bulk import to_list

COMPARED = ("key_id", "start_us", "end_us", "items", "pane")
_PANE_ORDER = {"early": 0, "on_time": 1, "late": 2}


class WindowRow(NamedTuple):
    """A window's `COMPARED` columns, with its `id` if stored, or its `row` in the new batch."""

    key_id: bytes
    start: int
    end: int
    items: int
    pane: str
    id: int | None = None
    row: int | None = None


@dataclass
class UpsertPlan:
    """What to insert and to delete for one batch of panes."""

    rows: pa.Table
    """The panes to insert."""
    removed: list[WindowRow] = field(default_factory=list)
    """The stored windows to delete."""
    ignored: int = 0
    """How many live panes were older than the window that they would replace."""
    uncovered: bool = False
    """Whether a deleted window starts before its replacement.

    Readers that follow revisions cannot see such a change, so the store needs a new identity.
    """
    shrunk: list[tuple[int, str]] = field(default_factory=list)
    """The lost items and a description, for each window that lost over half in a finite run."""


def resolve_conflicts(
    batch: pa.Table, stored: list[WindowRow], *, live: bool, sessions: bool
) -> UpsertPlan:
    """Plan the upsert of a batch, given the `stored` windows that it may conflict with.

    Sessions can conflict if they have the same key, and other windows if they have the same key and
    start. Panes are applied in order, so a later pane may replace an earlier one of the batch.
    """
    key_ids, starts, *others = (to_list(batch[name]) for name in COMPARED)
    conflict_keys = list(zip(key_ids, [None] * len(batch) if sessions else starts, strict=True))
    current = defaultdict(list)
    for window in stored:
        current[window.key_id, None if sessions else window.start].append(window)
    # A pane whose conflict key occurs only once conflicts with nothing, which is the usual case.
    candidates = Counter([*conflict_keys, *current])

    displaces = _superseded if live else _overlapped
    plan, kept = UpsertPlan(batch), np.ones(len(batch), bool)
    smaller = []  # Panes of a finite run with under half of the items that they replace.
    for row, conflict_key in enumerate(conflict_keys):
        if candidates[conflict_key] == 1:
            continue
        pane = WindowRow(key_ids[row], starts[row], *(column[row] for column in others), row=row)
        if (replaced := displaces(pane, current[conflict_key])) is None:
            plan.ignored += 1
            kept[row] = False
            continue
        for old in replaced:
            current[conflict_key].remove(old)
            plan.uncovered |= old.start < pane.start
            if old.row is None:
                plan.removed.append(old)
            else:
                kept[old.row] = False
        current[conflict_key].append(pane)
        if not live and 2 * pane.items < sum(old.items for old in replaced):
            smaller.append((row, replaced))
    for row, replaced in smaller:
        # Several new sessions may share the items of one stored session.
        now = current[conflict_keys[row]]
        successors = {new for old in replaced for new in _overlapped(old, now)}
        before, after = (sum(window.items for window in some) for some in (replaced, successors))
        if 2 * after < before:
            description = f"{before:,} became {after:,}{_place(batch, row)}"
            plan.shrunk.append((before - after, description))
    if not kept.all():
        plan.rows = batch.filter(kept)
    return plan


def _place(batch: pa.Table, row: int) -> str:
    """The key and start of a row, as the end of a sentence."""
    key, start, end = (batch[name][row].as_py() for name in ("key", "start_us", "end_us"))
    whose = "" if key is None else f" for key {key!r}"
    return f"{whose} at {iso(start)}" if end > start else whose


def _superseded(pane: WindowRow, existing: list[WindowRow]) -> list[WindowRow] | None:
    """The windows that a live pane replaces, or None if the pane is older than they are.

    Panes are cumulative, so the one with more items is the newer, in whatever order they come.
    Sessions that overlap only in part hold different records, and both stay.
    """
    within = [old for old in existing if pane.start <= old.start and old.end <= pane.end]
    others = (old for old in existing if old not in within)
    if any(old.start <= pane.start and pane.end <= old.end for old in others):
        return None
    same = [old.pane for old in within if (old.start, old.end) == (pane.start, pane.end)]
    known = sum(old.items for old in within), _PANE_ORDER[same[0]] if same else 0
    return within if (pane.items, _PANE_ORDER[pane.pane]) >= known else None


def _overlapped(pane: WindowRow, existing: list[WindowRow]) -> list[WindowRow]:
    """The windows that overlap a pane. A finite run replaces them, whatever they hold."""
    return [
        old
        for old in existing
        if old.start == pane.start or (old.start < pane.end and pane.start < old.end)
    ]
