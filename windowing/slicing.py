"""Summarise a batch of events by key and by slice of time.

A slice is an interval between two neighbouring window bounds, so every window is a union of slices,
and an item is summarised once however many sliding windows contain it. For fixed windows the slices
are the windows. For sessions, a slice runs from its first item to one gap past its last.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..sketches import Items
from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.grouping import Groups, factorize
from ..sketches.kernels.rows import RaggedRows
from ..sketches.table.plan import SummaryPlan
from ..sketches.table.table import SummaryTable
from .events import Events
from .keys import factorize_keys, shards_of
from .partials import WindowPartials, group_sessions
from .windows import Windows

_MANY_KEYS = 256
"""With fewer keys, copying summaries into shards later is cheaper than sorting by shard here."""
_GROUPS_PER_PASS = 8192
"""Updating many more summaries than this at once, in random order, misses the CPU's cache."""


def summarize_slices(
    events: Events, windows: Windows, plan: SummaryPlan, shards: int = 1
) -> WindowPartials:
    """One summary for each key and slice of a batch, which must not be empty.

    Many keys are ordered by shard within a slice, so that each shard's rows can be sent on without
    a copy.
    """
    # `names` holds the different keys, and `codes` each item's index into them.
    if events.keys is None:
        names, codes = pa.nulls(1, pa.string()), Groups.one(len(events)).ids
    else:
        names, codes = factorize_keys(events.keys)
    if shards > 1 and len(names) > _MANY_KEYS:
        order = shards_of(names, shards).argsort(kind="stable")
        names, codes = names.take(order), order.argsort().take(codes)
    times = events.required_times() if windows.timed else np.broadcast_to(np.int64(0), len(events))
    if windows.gap:
        groups = group_sessions(codes, times, times + windows.gap_us)
        ordered, firsts = times[groups.order], groups.rows.offsets[:-1]
        starts = np.minimum.reduceat(ordered, firsts)
        ends = np.maximum.reduceat(ordered, firsts) + windows.gap_us
        members = _representatives(groups)
    else:
        groups = _group_by_slice_and_key(codes, len(names), times, windows)
        members = _representatives(groups)
        starts, ends = _slice_bounds(times[members], windows)
    keys, summaries = names.take(codes[members]), _summarize_groups(plan, events.items, groups)
    return WindowPartials(keys, starts, ends, np.zeros_like(starts), summaries)


def earliest_start(events: Events, windows: Windows) -> int:
    """The start of the earliest slice of a batch, which must not be empty."""
    first = events.required_times().min(keepdims=True)
    return int(first[0] if windows.gap else _slice_bounds(first, windows)[0][0])


def copy_to_windows(slices: WindowPartials, windows: Windows) -> WindowPartials:
    """A row for each slice and each window that contains it, with that window's bounds."""
    if windows.slide_us == windows.size_us:
        return slices
    first_starts = windows.first_ends(slices.starts) - windows.size_us
    copies = RaggedRows.of_lengths((slices.starts - first_starts) // windows.slide_us + 1)
    slides = np.arange(copies.offsets[-1]) - copies.repeat(copies.offsets[:-1])
    starts = copies.repeat(first_starts) + slides * windows.slide_us
    return replace(slices.take(copies.row_ids), starts=starts, ends=starts + windows.size_us)


def _summarize_groups(plan: SummaryPlan, items: Items, groups: Groups) -> SummaryTable:
    """A row for each group of items, computed in passes that fit the cache."""
    if groups.count <= 2 * _GROUPS_PER_PASS:
        return SummaryTable.of(plan, items, groups)
    order, offsets = np.arange(len(items))[groups.order], groups.rows.offsets
    parts = []
    for first, last in pairwise([*range(0, groups.count, _GROUPS_PER_PASS), groups.count]):
        members = order[offsets[first] : offsets[last]]
        chunk = Groups(RaggedRows(offsets[first : last + 1] - offsets[first]).row_ids, last - first)
        parts.append(SummaryTable.of(plan, items.take(members), chunk))
    return SummaryTable.concat(parts)


def _group_by_slice_and_key(codes: Ints, keys: int, times: Ints, windows: Windows) -> Groups:
    """Group the items in order of slice and then key. `keys` is the number of key codes."""
    first, last = _slice_numbers(np.array([times.min(), times.max()]), windows).tolist()
    if first == last:
        return Groups.one(len(codes)) if keys == 1 else factorize(codes, keys)[1]
    groups = factorize(_slice_numbers(times, windows) - first, last - first + 1)[1]
    return groups if keys == 1 else factorize(groups.ids * keys + codes, groups.count * keys)[1]


def _representatives(groups: Groups) -> Ints:
    """The index of one item of each group."""
    members = np.zeros(groups.count, np.int64)
    if groups.count > 1:
        members[groups.ids] = np.arange(len(groups.ids))
    return members


def _slice_numbers(times: Ints, windows: Windows) -> Ints:
    """Number the slice of each time, in increasing order. Without windows all times are 0."""
    if not windows.size:
        return times
    # Windows start on multiples of the slide and end `rest` later: at most two slices a slide.
    rest = windows.size_us % windows.slide_us
    slides = times // windows.slide_us
    return slides + (times - rest) // windows.slide_us if rest else slides


def _slice_bounds(times: Ints, windows: Windows) -> tuple[Ints, Ints]:
    """The start and end of the slice of each time: the nearest window bounds on both sides."""
    if not (slide := windows.slide_us):
        return times, times
    last_start = times - times % slide
    last_end = times - (times - windows.size_us) % slide
    return np.maximum(last_start, last_end), np.minimum(last_start, last_end) + slide
