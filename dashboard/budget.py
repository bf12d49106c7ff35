"""Keeps each request quick: too much to merge gets a coarser step, fewer keys or a refusal."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..pipelines.errors import UsageError
from ..pipelines.store.reader import Snapshot
from ..pipelines.store.selection import Selection
from .ask import Ask
from .scale import Frame, Scale, spell

MAX_TABLE_KEYS = 100

_USUAL_STEPS, _MAX_STEPS = 180, 1500

# Work is reckoned before it is done, in rough seconds of one core.
_QUICK, _LIMIT = 2.0, 10.0
_PER_SKETCH, _PER_BYTE, _PER_ROW = 1.5e-4, 1e-8, 1e-3


@dataclass(frozen=True)
class Choice:
    """A request with its range and step filled in, and what to tell the user about that."""

    ask: Ask
    every: int
    notes: tuple[str, ...] = ()


class TooMuch(UsageError):
    pass


def choose(snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
    if ask.last or ask.bounded:
        return _choose_step(snapshot, scale, ask)
    # A first visit should show something, even of a store with very many keys.
    usual = scale.usual_range
    longer = [last for last in reversed(scale.ranges) if last <= usual]
    for last in longer:
        try:
            return _noting(_choose_step(snapshot, scale, replace(ask, last=last)), last != usual)
        except TooMuch:
            continue
    return _noting(_choose_step(snapshot, scale, replace(ask, last=scale.unit)), True)


def _noting(choice: Choice, shortened: bool) -> Choice:
    note = "the range was shortened, as there is much to merge; choose keys to see further back"
    return replace(choice, notes=(note, *choice.notes)) if shortened else choice


def _choose_step(snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
    """The finest step that is quick, or that no coarser step would make much quicker."""
    finest = scale.fit(ask.every or scale.unit)
    most, allowed = (_MAX_STEPS, _LIMIT) if ask.every else (_USUAL_STEPS, _QUICK)
    steps = [finest, *(step for step in scale.steps if step > finest)]
    frames = [scale.frame(ask, step) for step in steps]
    frames = [frame for frame in frames if len(frame.starts) <= most] or frames[-1:]
    least = None
    for frame in frames:
        work = _work(snapshot, _selection(ask, frame, frame.every))
        if work > allowed and least is None:
            least = require_affordable(snapshot, _selection(ask, frame, None))
        if work <= max(allowed, 1.5 * (least or 0)):
            return Choice(ask, frame.every, _step_notes(ask, finest, frame.every))
    raise TooMuch("there is too much to merge at any step; choose a shorter range or fewer keys")


def _step_notes(ask: Ask, finest: int, every: int) -> tuple[str, ...]:
    if ask.every in (None, every):
        return ()
    why = "would cut through windows" if every == finest else "is too fine for this range"
    return (f"a step of {spell(ask.every or 0)} {why}, so this is in steps of {spell(every)}",)


def _selection(ask: Ask, frame: Frame, every: int | None) -> Selection:
    keys = None if ask.keys is None else list(ask.keys)
    return Selection(frame.start, frame.end, keys, every, merge_keys=not ask.split)


def require_affordable(snapshot: Snapshot, selection: Selection) -> float:
    if (work := _work(snapshot, selection)) > _LIMIT:
        raise TooMuch(
            f"this would merge {snapshot.cost(selection).sketches:,} sketches, too many for a "
            "live page; choose a shorter range or fewer keys, or use `probstream query`"
        )
    return work


def busiest_keys(
    snapshot: Snapshot, start: int | None, end: int | None, search: str
) -> tuple[list[str | None], bool]:
    """As many as can be merged in good time, and whether there are more."""
    found = [key for key, _ in snapshot.keys(Selection(start, end), search, MAX_TABLE_KEYS + 1)]
    keys = found[:MAX_TABLE_KEYS]
    while len(keys) > 1 and _work(snapshot, Selection(start, end, keys)) > _LIMIT / 2:
        keys = keys[: len(keys) // 2]
    if len(keys) == 1:
        require_affordable(snapshot, Selection(start, end, keys))
    return keys, len(keys) < len(found)


def _work(snapshot: Snapshot, selection: Selection) -> float:
    cost = snapshot.cost(selection)
    return cost.sketches * _PER_SKETCH + cost.bytes * _PER_BYTE + cost.rows * _PER_ROW
