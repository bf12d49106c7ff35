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

from ...pipelines.store.querying.snapshot import StoreSnapshot
from ...pipelines.store.selection import Selection
from .params import BadRequest, Keys, Params
from .search import matches
from .steps import DAY, Interval, TimeFrame
from .time_axis import TimeAxis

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
_SLIM_CHANCES = 10
"""How many times that cost a slim store takes, whose chances come from the sketches."""
_SLIM_PHASES = 120
"""The most phases of sliding windows whose chances a slim store reads. Each takes a query."""
_MAX_WINDOWS = 5_000_000
"""The most windows in a range. Each costs an index lookup, even if a roll-up contains it."""


@dataclass(frozen=True)
class QueryPlan:
    """How a request will be served: `params` with its range filled in, and the step."""

    params: Params
    interval: Interval
    seconds: float
    """The estimated cost, in seconds."""
    coarsened: bool
    """Whether the cost of merging decided the step, and not the room on a chart."""
    peaks: bool
    """Whether the range has few enough windows to read the chances of each."""
    notes: tuple[str, ...] = ()
    """What to tell the user about the range and the step."""

    def frame(self, axis: TimeAxis) -> TimeFrame:
        """The planned range and steps, on the store's current time axis."""
        return axis.frame(self.params, self.interval)


def plan_query(snapshot: StoreSnapshot, axis: TimeAxis, params: Params) -> QueryPlan:
    """Choose the step of a request, and its range if it has none. Raises `BadRequest`."""
    if params.last or params.bounded:
        return _choose_step(snapshot, axis, params)
    # A first visit should show a chart, even of a store with very many keys. The shortest range
    # that makes a chart is estimated first; its cost tells whether to try a longer one.
    usual, fewest = axis.usual_range, _FEWEST_STEPS * axis.unit
    plan = _first_chartable(snapshot, axis, params, [fewest, 5 * axis.unit, 2 * axis.unit])
    if plan is None:
        plan = _choose_step(snapshot, axis, replace(params, last=axis.unit))
    elif plan.params.last == fewest and plan.seconds <= _QUICK / 2:
        longer = [last for last in reversed(axis.ranges) if fewest < last <= usual]
        plan = _first_chartable(snapshot, axis, params, longer) or plan
    plan = _reaching_data(snapshot, axis, plan)
    wanted = axis.frame(replace(params, last=usual), plan.interval)
    if plan.frame(axis).start <= wanted.start:
        return plan
    return replace(plan, notes=(_SHORTENED, *plan.notes))


def _reaching_data(snapshot: StoreSnapshot, axis: TimeAxis, plan: QueryPlan) -> QueryPlan:
    """The plan, or one of a longer range if this one misses the windows of the chosen keys.

    A range misses them if none starts in it, or if most of the sessions in it began before it.
    """
    keys = Selection(keys=plan.params.keys)
    for last in [n for n in axis.ranges if n > (plan.params.last or 0)]:
        start = plan.frame(axis).start
        needed = max(1, 0 if snapshot.grid.period else snapshot.straddling(start, keys))
        if snapshot.count_windows(replace(keys, start=start), needed) == needed:
            break
        try:
            plan = _choose_step(snapshot, axis, replace(plan.params, last=last))
        except BadRequest:
            break
    return plan


def _first_chartable(
    snapshot: StoreSnapshot, axis: TimeAxis, params: Params, ranges: list[int]
) -> QueryPlan | None:
    """Plan the first of the `ranges` that is affordable and has enough steps for a chart."""
    for last in ranges:
        with suppress(BadRequest):
            plan = _choose_step(snapshot, axis, replace(params, last=last))
            steps = plan.frame(axis).count
            if params.every or not plan.coarsened or steps >= _FEWEST_STEPS:
                return plan
    return None


def _choose_step(snapshot: StoreSnapshot, axis: TimeAxis, params: Params) -> QueryPlan:
    """Plan a request whose range is known, with the finest step that fits the time budget."""
    keys = Selection(keys=params.keys, merge_keys=not params.split)
    frames = _frames_by_step(axis, params)
    finest, *coarser = _worth_estimating(snapshot, frames, keys, explicit=bool(params.every))
    budget, seconds = _budget_and_cost(snapshot, finest, keys, _LIMIT if params.every else _QUICK)
    frame = finest
    while seconds > budget:
        if not coarser:
            raise BadRequest(_NO_STEP_FITS)
        frame = coarser.pop(0)
        seconds = _estimate_seconds(snapshot, frame.cut(keys), budget)
    notes = tuple(_step_notes(params, frames[0].interval, frame.interval))
    peaks = _has_few_chances(snapshot, replace(keys, start=frame.start, end=frame.end))
    return QueryPlan(params, frame.interval, seconds, frame != finest, peaks, notes)


def _frames_by_step(axis: TimeAxis, params: Params) -> list[TimeFrame]:
    """The requested range cut by each possible step, from the requested or finest step up."""
    intervals = axis.intervals(params.zone)
    finest = axis.fit(params.every or intervals[0])
    coarser = (interval for interval in intervals if interval.length > finest.length)
    return [axis.frame(params, interval) for interval in (finest, *coarser)]


def _worth_estimating(
    snapshot: StoreSnapshot, frames: list[TimeFrame], keys: Selection, *, explicit: bool
) -> list[TimeFrame]:
    """The frames that fit on a chart, without those that cost the same as a finer one.

    Steps that can use the same roll-ups cost the same. A step that the user chose (`explicit`)
    may give more points than an automatic one.
    """

    def usable_rollups(frame: TimeFrame) -> int:
        return sum(map(frame.cut(keys).aligns_with, snapshot.grid.rollup_lengths))

    usual = _USUAL_STEPS if snapshot.grid.period else _SESSION_STEPS
    fitting = [frame for frame in frames if frame.count <= (_MAX_STEPS if explicit else usual)]
    return [next(same_cost) for _, same_cost in groupby(fitting or frames[-1:], usable_rollups)]


def _budget_and_cost(
    snapshot: StoreSnapshot, finest: TimeFrame, keys: Selection, budget: float
) -> tuple[float, float]:
    """The time budget of a request, and the estimated cost of its finest step, in seconds.

    No step costs less than merging the whole range into one row. If the finest step is over the
    given budget, the budget grows to 1.5 times that floor, since a coarser step would gain little.
    """
    seconds = _estimate_seconds(snapshot, finest.cut(keys), budget)
    if seconds <= budget:
        return budget, seconds
    floor = require_affordable(snapshot, replace(keys, start=finest.start, end=finest.end))
    raised = max(budget, min(1.5 * floor, _LIMIT))
    if seconds == math.inf and raised > budget:  # The first estimate stopped at the old budget.
        seconds = _estimate_seconds(snapshot, finest.cut(keys), raised)
    return raised, seconds


def _has_few_chances(snapshot: StoreSnapshot, selection: Selection) -> bool:
    """Whether the job tracks chances, and those of every selected window can be read quickly."""
    if not snapshot.settings or not (chances := snapshot.settings.summary.get("chances")):
        return False
    if snapshot.settings.slim and len(snapshot.grid.phases(selection)) > _SLIM_PHASES:
        return False
    slowdown = _SLIM_CHANCES if snapshot.settings.slim else 1
    most = round(_QUICK / slowdown / (_PER_WINDOW + len(chances) * _PER_CHANCE))
    return snapshot.count_windows(selection, most) < most


def _step_notes(params: Params, finest: Interval, interval: Interval) -> Iterator[str]:
    """Notes on why the step differs from the requested one, or does not follow the time zone."""
    if params.every and str(params.every) != str(interval):
        why = "would cut through windows" if interval == finest else "is too fine for this range"
        yield f"a step of {params.every} {why}, so this is in steps of {interval}"
    zone = params.zone
    if zone not in (None, UTC) and interval.length >= DAY and not interval.follows(zone):
        yield f"these steps follow UTC, since the store's windows do not fit days in {zone}"


def require_affordable(snapshot: StoreSnapshot, selection: Selection) -> float:
    """The estimated seconds of merging a selection. Raises `BadRequest` over the limit."""
    _require_few_windows(snapshot, selection)
    if (seconds := _estimate_seconds(snapshot, selection, _LIMIT)) > _LIMIT:
        raise BadRequest(f"this would merge too many sketches for a live page; {_ADVICE}")
    return seconds


def _require_few_windows(snapshot: StoreSnapshot, selection: Selection) -> None:
    if snapshot.count_windows(selection, _MAX_WINDOWS) == _MAX_WINDOWS:
        raise BadRequest(f"the range holds over {_MAX_WINDOWS:,} windows; {_ADVICE}")


def busiest_keys(
    snapshot: StoreSnapshot, start: int | None, end: int | None, search: str, among: Keys
) -> tuple[list[str | None], bool]:
    """The keys with the most items, as many as merge in time, and whether there are more.

    Only keys `among` the given ones count. With a `search`, only keys that match it are listed,
    and an exact match comes first.
    """
    _require_few_windows(snapshot, Selection(start, end, among))
    limit = None if search else MAX_TABLE_KEYS + 1
    found = [key for key, _ in snapshot.keys(Selection(start, end, among), limit)]
    if search:
        found = [found[place] for place in matches(found, search)]
    keys, most = found[:MAX_TABLE_KEYS], _LIMIT / 2
    while len(keys) > 1 and _estimate_seconds(snapshot, Selection(start, end, keys), most) > most:
        keys = keys[: len(keys) // 2]
    if len(keys) == 1:
        require_affordable(snapshot, Selection(start, end, keys))
    return keys, len(keys) < len(found)


def _estimate_seconds(snapshot: StoreSnapshot, selection: Selection, most: float) -> float:
    """The estimated seconds of merging a selection, or infinity if surely more than `most`.

    Estimating takes time too, so it stops once the number of sketches alone exceeds `most`.
    """
    limit = int(most / _PER_SKETCH) + 1
    if (cost := snapshot.cost(selection, limit)).sketches == limit:
        return math.inf
    return cost.sketches * _PER_SKETCH + cost.bytes * _PER_BYTE + cost.rows * _PER_ROW
