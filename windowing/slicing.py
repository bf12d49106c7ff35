"""Summarise a batch of events by key and by the stretches of time that its windows are made of."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..sketches import Items
from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.grouping import Groups, number
from ..sketches.kernels.rows import Rows
from ..sketches.table.plan import Plan
from ..sketches.table.table import SummaryTable
from .events import Events
from .keys import ranked, shards_of
from .spans import Spans, sessions
from .windows import Windows

_MANY_KEYS = 256
"""The summaries of fewer are copied sooner than their keys are hashed."""
_GROUPS_PER_PASS = 8192
"""Adding into many more summaries than these, in no order, misses the processor's cache."""


def slices(events: Events, windows: Windows, plan: Plan, shards: int = 1) -> Spans:
    """No window's bound cuts through one. A session's runs to one gap past its last item.

    The batch must have events. The keys of each shard come together, so that they can be sent on
    their way without a copy.
    """
    if events.keys is None:
        names, codes = pa.nulls(1, pa.string()), Groups.one(len(events)).ids
    else:
        names, codes = ranked(events.keys)
    if shards > 1 and len(names) > _MANY_KEYS:
        order = shards_of(names, shards).argsort(kind="stable")
        names, codes = names.take(order), order.argsort().take(codes)
    times = _times(events) if windows.timed else np.broadcast_to(np.int64(0), len(events))
    if windows.gap:
        groups = sessions(codes, times, times + windows.gap_us)
        ordered, firsts = times[groups.order], groups.rows.offsets[:-1]
        starts = np.minimum.reduceat(ordered, firsts)
        ends = np.maximum.reduceat(ordered, firsts) + windows.gap_us
        members = _representatives(groups)
    else:
        groups = _group_by_slice_and_key(codes, len(names), times, windows)
        members = _representatives(groups)
        starts, ends = _slice_bounds(times[members], windows)
    summaries = _summarize_groups(plan, events.items, groups)
    return Spans(names.take(codes[members]), starts, ends, np.zeros_like(starts), summaries)


def earliest_start(events: Events, windows: Windows) -> int:
    """The start of the first slice of a batch that has events."""
    first = _times(events).min(keepdims=True)
    return int(first[0] if windows.gap else _slice_bounds(first, windows)[0][0])


def _summarize_groups(plan: Plan, items: Items, groups: Groups) -> SummaryTable:
    if groups.count <= 2 * _GROUPS_PER_PASS:
        return SummaryTable.of(plan, items, groups)
    order, offsets = np.arange(len(items))[groups.order], groups.rows.offsets
    parts = []
    for first, last in pairwise([*range(0, groups.count, _GROUPS_PER_PASS), groups.count]):
        members = order[offsets[first] : offsets[last]]
        chunk = Groups(Rows(offsets[first : last + 1] - offsets[first]).owners, last - first)
        parts.append(SummaryTable.of(plan, items.take(members), chunk))
    return SummaryTable.concat(parts)


def _times(events: Events) -> Ints:
    if events.times is None:
        raise ValueError("windows need event times, and these Events have none")
    return events.times


def _group_by_slice_and_key(codes: Ints, keys: int, times: Ints, windows: Windows) -> Groups:
    """In order of slice and key."""
    first, last = _slice_numbers(np.array([times.min(), times.max()]), windows).tolist()
    if first == last:
        return Groups.one(len(codes)) if keys == 1 else number(codes, keys)[1]
    groups = number(_slice_numbers(times, windows) - first, last - first + 1)[1]
    return groups if keys == 1 else number(groups.ids * keys + codes, groups.count * keys)[1]


def _representatives(groups: Groups) -> Ints:
    members = np.zeros(groups.count, np.int64)
    if groups.count > 1:
        members[groups.ids] = np.arange(len(groups.ids))
    return members


def _slice_numbers(times: Ints, windows: Windows) -> Ints:
    if not windows.size:
        return times
    # Windows start on multiples of the slide and end `rest` later: at most two slices a slide.
    rest = windows.size_us % windows.slide_us
    slides = times // windows.slide_us
    return slides + (times - rest) // windows.slide_us if rest else slides


def _slice_bounds(times: Ints, windows: Windows) -> tuple[Ints, Ints]:
    if not (slide := windows.slide_us):
        return times, times
    last_start = times - times % slide
    last_end = times - (times - windows.size_us) % slide
    return np.maximum(last_start, last_end), np.minimum(last_start, last_end) + slide
