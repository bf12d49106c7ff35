"""Keeps each request quick: too much to merge gets a coarser step, fewer keys or a refusal."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

from ...pipelines.store.querying.snapshot import Cost, Snapshot
from ...pipelines.store.selection import Selection
from .ask import Ask, Refusal
from .scale import Frame, Scale, spell

MAX_TABLE_KEYS = 100

_FEWEST_STEPS, _USUAL_STEPS, _MAX_STEPS = 10, 180, 1500
_SESSION_STEPS = 48
"""Sessions start at irregular times, so fine steps would be mostly gaps."""

_SHORTENED = "the range is short because there is much to merge; choose keys to see further back"

# Work is reckoned before it is done, in rough seconds of one core.
_QUICK, _LIMIT = 2.0, 10.0
_PER_SKETCH, _PER_BYTE, _PER_ROW = 1.5e-4, 1e-8, 1e-3


@dataclass(frozen=True)
class Choice:
    """A request with its range and step filled in, and what to tell the user about that.

    It is `coarsened` if the cost of merging decided the step, and not the room on a chart.
    """

    ask: Ask
    every: int
    coarsened: bool
    notes: tuple[str, ...] = ()


def choose(snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
    if ask.last or ask.bounded:
        return _choose_step(snapshot, scale, ask)
    # A first visit should show a chart, even of a store with very many keys.
    usual, notes = scale.usual_range, ()
    shorter = {last for last in scale.ranges if last <= usual} | {2 * scale.unit, 5 * scale.unit}
    for last in sorted(shorter, reverse=True):
        with suppress(Refusal):
            choice = _choose_step(snapshot, scale, replace(ask, last=last))
            steps = len(scale.frame(choice.ask, choice.every).starts)
            if ask.every or not choice.coarsened or steps >= _FEWEST_STEPS:
                return replace(choice, notes=notes + choice.notes)
        notes = (_SHORTENED,)
    return replace(_choose_step(snapshot, scale, replace(ask, last=scale.unit)), notes=notes)


def _choose_step(snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
    """The finest step that is quick, or that no coarser step would make much quicker."""
    finest = scale.fit(ask.every or scale.unit)
    usual = _USUAL_STEPS if snapshot.grid.stride else _SESSION_STEPS
    most, allowed = (_MAX_STEPS, _LIMIT) if ask.every else (usual, _QUICK)
    steps = [finest, *(step for step in scale.steps if step > finest)]
    frames = [scale.frame(ask, step) for step in steps]
    frames = [frame for frame in frames if len(frame.starts) <= most] or frames[-1:]

    # Steps that can use the same roll-ups cost the same, so only the finest of them is tried.
    def usable_rollups(frame: Frame) -> int:
        return sum(frame.every % length == 0 for length in snapshot.grid.rollups)

    least = None
    for _, (frame, *_) in groupby(frames, usable_rollups):
        work = _work(snapshot.cost(_selection(ask, frame, frame.every)))
        if work > allowed and least is None:
            least = require_affordable(snapshot, _selection(ask, frame, None))
            allowed = max(allowed, min(1.5 * least, _LIMIT))
        if work <= allowed:
            return Choice(
                ask, frame.every, frame != frames[0], _step_notes(ask, finest, frame.every)
            )
    raise Refusal("there is too much to merge at any step; choose a shorter range or fewer keys")


def _step_notes(ask: Ask, finest: int, every: int) -> tuple[str, ...]:
    if ask.every in (None, every):
        return ()
    why = "would cut through windows" if every == finest else "is too fine for this range"
    return (f"a step of {spell(ask.every or 0)} {why}, so this is in steps of {spell(every)}",)


def _selection(ask: Ask, frame: Frame, every: int | None) -> Selection:
    keys = None if ask.keys is None else list(ask.keys)
    return Selection(frame.start, frame.end, keys, every, merge_keys=not ask.split)


def require_affordable(snapshot: Snapshot, selection: Selection) -> float:
    cost = snapshot.cost(selection)
    if (work := _work(cost)) > _LIMIT:
        raise Refusal(
            f"this would merge {cost.sketches:,} sketches, too many for a "
            "live page; choose a shorter range or fewer keys, or use `probstream query`"
        )
    return work


def busiest_keys(
    snapshot: Snapshot, start: int | None, end: int | None, search: str
) -> tuple[list[str | None], bool]:
    """As many as can be merged in good time, and whether there are more."""
    found = [key for key, _ in snapshot.keys(Selection(start, end), search, MAX_TABLE_KEYS + 1)]
    keys = found[:MAX_TABLE_KEYS]
    while len(keys) > 1 and _work(snapshot.cost(Selection(start, end, keys))) > _LIMIT / 2:
        keys = keys[: len(keys) // 2]
    if len(keys) == 1:
        require_affordable(snapshot, Selection(start, end, keys))
    return keys, len(keys) < len(found)


def _work(cost: Cost) -> float:
    return cost.sketches * _PER_SKETCH + cost.bytes * _PER_BYTE + cost.rows * _PER_ROW
