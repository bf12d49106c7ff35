"""The cost model, which estimates a request's time before any sketch is merged.

A request that would take too long gets a coarser step, a shorter range, fewer keys or a refusal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC
from itertools import groupby

from ...pipelines.store.querying.snapshot import Snapshot
from ...pipelines.store.selection import Selection
from .ask import Ask, Refusal
from .scale import Scale
from .steps import DAY, Frame, Pace

MAX_TABLE_KEYS = 100

_FEWEST_STEPS, _USUAL_STEPS, _MAX_STEPS = 10, 180, 1500
_SESSION_STEPS = 48
"""Sessions start at irregular times, so fine steps would be mostly gaps."""

_SHORTENED = "the range is short because there is much to merge; choose keys to see further back"
_NO_STEP_FITS = "there is too much to merge at any step; choose a shorter range or fewer keys"
_ADVICE = "choose a shorter range or fewer keys, or use `probstream query`"

# Costs are in rough seconds of one core: the target and the limit of a request, then unit costs.
_QUICK, _LIMIT = 2.0, 10.0
_PER_SKETCH, _PER_BYTE, _PER_ROW = 1.5e-5, 1.5e-8, 5e-4
_PER_WINDOW, _PER_CHANCE = 2e-6, 2e-6
"""The cost of reading a window's chances: for the window, and for each chance."""
_MAX_WINDOWS = 5_000_000
"""The most windows in a range. Each costs an index lookup, even if a roll-up contains it."""


@dataclass(frozen=True)
class Choice:
    """How a request will be served: `params` with its range filled in, and the step."""

    ask: Ask
    pace: Pace
    work: float
    """The estimated cost, in seconds."""
    coarsened: bool
    """Whether the cost of merging decided the step, and not the room on a chart."""
    peaks: bool
    """Whether the range has few enough windows to read the chances of each."""
    notes: tuple[str, ...] = ()
    """What to tell the user about the range and the step."""


def choose(snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
    """Choose the step of a request, and its range if it has none. Raises `BadRequest`."""
    if ask.last or ask.bounded:
        return _choose_step(snapshot, scale, ask)
    # A first visit should show a chart, even of a store with very many keys. The shortest range
    # that makes a chart is estimated first; its cost tells whether to try a longer one.
    usual, fewest = scale.usual_range, _FEWEST_STEPS * scale.unit
    choice = _first_chart(snapshot, scale, ask, [fewest, 5 * scale.unit, 2 * scale.unit])
    if choice is None:
        choice = _choose_step(snapshot, scale, replace(ask, last=scale.unit))
    elif choice.ask.last == fewest and choice.work <= _QUICK / 2:
        longer = [last for last in reversed(scale.ranges) if fewest < last <= usual]
        choice = _first_chart(snapshot, scale, ask, longer) or choice
    wanted = scale.frame(replace(ask, last=usual), choice.pace)
    if scale.frame(choice.ask, choice.pace).start == wanted.start:
        return choice
    return replace(choice, notes=(_SHORTENED, *choice.notes))


def _first_chart(snapshot: Snapshot, scale: Scale, ask: Ask, ranges: list[int]) -> Choice | None:
    """Plan the first of the `ranges` that is affordable and has enough steps for a chart."""
    for last in ranges:
        with suppress(Refusal):
            choice = _choose_step(snapshot, scale, replace(ask, last=last))
            steps = scale.frame(choice.ask, choice.pace).count
            if ask.every or not choice.coarsened or steps >= _FEWEST_STEPS:
                return choice
    return None


def _choose_step(snapshot: Snapshot, scale: Scale, ask: Ask) -> Choice:
    """Plan a request whose range is known, with the finest step that fits the time budget."""
    keys = Selection(keys=ask.keys, merge_keys=not ask.split)
    frames = _frames_by_step(scale, ask)
    finest, *coarser = _worth_estimating(snapshot, frames, keys, explicit=bool(ask.every))
    budget, work = _budget_and_cost(snapshot, finest, keys, _LIMIT if ask.every else _QUICK)
    frame = finest
    while work > budget:
        if not coarser:
            raise Refusal(_NO_STEP_FITS)
        frame = coarser.pop(0)
        work = _work(snapshot, frame.cut(keys), budget)
    notes = tuple(_step_notes(ask, frames[0].pace, frame.pace))
    peaks = _has_few_chances(snapshot, replace(keys, start=frame.start, end=frame.end))
    return Choice(ask, frame.pace, work, frame != finest, peaks, notes)


def _frames_by_step(scale: Scale, ask: Ask) -> list[Frame]:
    """The requested range cut by each possible step, from the requested or finest step up."""
    paces = scale.paces(ask.zone)
    finest = scale.fit(ask.every or paces[0])
    coarser = (pace for pace in paces if pace.length > finest.length)
    return [scale.frame(ask, pace) for pace in (finest, *coarser)]


def _worth_estimating(
    snapshot: Snapshot, frames: list[Frame], keys: Selection, *, explicit: bool
) -> list[Frame]:
    """The frames that fit on a chart, without those that cost the same as a finer one.

    Steps that can use the same roll-ups cost the same. A step that the user chose (`explicit`)
    may give more points than an automatic one.
    """

    def usable_rollups(frame: Frame) -> int:
        return sum(map(frame.cut(keys).respects, snapshot.grid.rollups))

    usual = _USUAL_STEPS if snapshot.grid.stride else _SESSION_STEPS
    fitting = [frame for frame in frames if frame.count <= (_MAX_STEPS if explicit else usual)]
    return [next(same_cost) for _, same_cost in groupby(fitting or frames[-1:], usable_rollups)]


def _budget_and_cost(
    snapshot: Snapshot, finest: Frame, keys: Selection, budget: float
) -> tuple[float, float]:
    """The time budget of a request, and the estimated cost of its finest step, in seconds.

    No step costs less than merging the whole range into one row. If the finest step is over the
    given budget, the budget grows to 1.5 times that floor, since a coarser step would gain little.
    """
    work = _work(snapshot, finest.cut(keys), budget)
    if work <= budget:
        return budget, work
    floor = require_affordable(snapshot, replace(keys, start=finest.start, end=finest.end))
    raised = max(budget, min(1.5 * floor, _LIMIT))
    if work == math.inf and raised > budget:  # The first estimate stopped at the old budget.
        work = _work(snapshot, finest.cut(keys), raised)
    return raised, work


def _has_few_chances(snapshot: Snapshot, selection: Selection) -> bool:
    """Whether the job tracks chances, and those of every selected window can be read quickly."""
    if not snapshot.settings or not (chances := snapshot.settings.summary.get("chances")):
        return False
    most = round(_QUICK / (_PER_WINDOW + len(chances) * _PER_CHANCE))
    return snapshot.count_windows(selection, most) < most


def _step_notes(ask: Ask, finest: Pace, pace: Pace) -> Iterator[str]:
    """Notes on why the step differs from the requested one, or does not follow the time zone."""
    if ask.every and str(ask.every) != str(pace):
        why = "would cut through windows" if pace == finest else "is too fine for this range"
        yield f"a step of {ask.every} {why}, so this is in steps of {pace}"
    if ask.zone not in (None, UTC) and pace.length >= DAY and not pace.follows(ask.zone):
        yield f"these steps follow UTC, since the store's windows do not fit days in {ask.zone}"


def require_affordable(snapshot: Snapshot, selection: Selection) -> float:
    """The estimated seconds of merging a selection. Raises `BadRequest` over the limit."""
    _require_few_windows(snapshot, selection)
    if (work := _work(snapshot, selection, _LIMIT)) > _LIMIT:
        raise Refusal(f"this would merge too many sketches for a live page; {_ADVICE}")
    return work


def _require_few_windows(snapshot: Snapshot, selection: Selection) -> None:
    if snapshot.count_windows(selection, _MAX_WINDOWS) == _MAX_WINDOWS:
        raise Refusal(f"the range holds over {_MAX_WINDOWS:,} windows; {_ADVICE}")


def busiest_keys(
    snapshot: Snapshot, start: int | None, end: int | None, search: str
) -> tuple[list[str | None], bool]:
    """The keys with the most items, as many as can be merged in time, and whether there are more."""
    _require_few_windows(snapshot, Selection(start, end))
    found = [key for key, _ in snapshot.keys(Selection(start, end), search, MAX_TABLE_KEYS + 1)]
    keys, most = found[:MAX_TABLE_KEYS], _LIMIT / 2
    while len(keys) > 1 and _work(snapshot, Selection(start, end, keys), most) > most:
        keys = keys[: len(keys) // 2]
    if len(keys) == 1:
        require_affordable(snapshot, Selection(start, end, keys))
    return keys, len(keys) < len(found)


def _work(snapshot: Snapshot, selection: Selection, most: float) -> float:
    """The estimated seconds of merging a selection, or infinity if surely more than `most`.

    Estimating takes time too, so it stops once the number of sketches alone exceeds `most`.
    """
    limit = int(most / _PER_SKETCH) + 1
    if (cost := snapshot.cost(selection, limit)).sketches == limit:
        return math.inf
    return cost.sketches * _PER_SKETCH + cost.bytes * _PER_BYTE + cost.rows * _PER_ROW
