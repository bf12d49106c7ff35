"""Cut a batch of events into the stretches of time that its windows are made of."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..sketches import Items
from ..sketches.items.screening import unchunked
from ..sketches.kernels.arrays import Ints, run_starts
from .events import Events
from .windows import Windows

_STRETCH = 16_384


class Slice(NamedTuple):
    """One key's items in a stretch of time that no window's bound cuts through."""

    key: str | None
    start: int
    end: int
    items: Items


def slices(events: Events, windows: Windows) -> Iterator[Slice]:
    """In order of key and time. A session's slice runs to one gap past its last item."""
    if not len(events):
        return
    names, codes = _encode_keys(events.keys)
    times = _times(events) if windows.timed else None
    if times is None:
        order, firsts = _group(codes)
        starts = ends = np.zeros(len(firsts), np.int64)
    elif windows.gap:
        order, firsts, starts, ends = _sessions(codes, times, windows.gap_us)
    else:
        order, firsts = _group(_combine(codes, _slice_numbers(times, windows)))
        starts, ends = _bounds(times[firsts if order is None else order[firsts]], windows)

    if codes is None:
        keys = [None] * len(firsts)
    else:
        keys = names.take(codes[firsts if order is None else order[firsts]]).to_pylist()
    parts = _parts(events.items, order, firsts)
    yield from map(Slice, keys, starts.tolist(), ends.tolist(), parts)


def earliest_start(events: Events, windows: Windows) -> int:
    """The start of the first slice of a batch that has events."""
    first = _times(events).min(keepdims=True)
    return int(first[0] if windows.gap else _bounds(first, windows)[0][0])


def _times(events: Events) -> Ints:
    if events.times is None:
        raise ValueError("windows need event times, and these Events have none")
    return events.times


def _parts(items: Items, order: Ints | None, firsts: Ints) -> Iterator[Items]:
    """Items are put in order a stretch at a time, which spares a copy of them all."""
    if len(firsts) == 1:
        yield items
        return
    stretch, origin = items if order is None else items.slice(0, 0), 0
    for first, stop in pairwise([*firsts.tolist(), len(items)]):
        if order is not None and stop > origin + len(stretch):
            stretch, origin = items.take(order[first : max(stop, first + _STRETCH)]), first
        yield stretch.slice(first - origin, stop - origin)


def _encode_keys(keys: pa.Array | None) -> tuple[pa.Array, Ints | None]:
    if keys is None:
        return pa.nulls(0), None
    coded = unchunked(keys).dictionary_encode()
    names = pa.concat_arrays([coded.dictionary.cast(pa.string()), pa.nulls(1, pa.string())])
    return names, coded.indices.cast(pa.int64()).fill_null(len(names) - 1).to_numpy()


def _slice_numbers(times: Ints, windows: Windows) -> Ints | None:
    """A number for each item's slice, from 0 up; None if they all share one."""
    least, greatest = _number(np.array([times.min(), times.max()]), windows)
    return None if least == greatest else _number(times, windows) - least


def _number(times: Ints, windows: Windows) -> Ints:
    # Windows start on multiples of the slide and end `rest` later: at most two slices a slide.
    rest = windows.size_us % windows.slide_us
    slides = times // windows.slide_us
    return slides + (times - rest) // windows.slide_us if rest else slides


def _bounds(times: Ints, windows: Windows) -> tuple[Ints, Ints]:
    slide = windows.slide_us
    last_start = times - times % slide
    last_end = times - (times - windows.size_us) % slide
    return np.maximum(last_start, last_end), np.minimum(last_start, last_end) + slide


def _combine(codes: Ints | None, numbers: Ints | None) -> Ints | None:
    if codes is None or numbers is None:
        return numbers if codes is None else codes
    if numbers.max() >= len(numbers):  # Ranks keep the product below from overflowing.
        numbers = np.unique(numbers, return_inverse=True)[1]
    return codes * (int(numbers.max()) + 1) + numbers


def _group(groups: Ints | None) -> tuple[Ints | None, Ints]:
    """The order that brings each group together (None if none is needed), and where each begins."""
    if groups is None:
        return None, np.zeros(1, np.int64)
    if (groups[1:] >= groups[:-1]).all():
        return None, run_starts(groups)
    # numpy sorts 16-bit keys by radix, several times faster.
    order = groups.astype(np.uint16 if groups.max() < 2**16 else np.int64).argsort(kind="stable")
    return order, run_starts(groups[order])


def _sessions(codes: Ints | None, times: Ints, gap: int) -> tuple[Ints, Ints, Ints, Ints]:
    order = times.argsort(kind="stable") if codes is None else np.lexsort((times, codes))
    times = times[order]
    breaks = np.diff(times) >= gap
    if codes is not None:
        breaks |= np.diff(codes[order]) != 0
    firsts = np.append(0, breaks.nonzero()[0] + 1)
    return order, firsts, times[firsts], times[np.append(firsts[1:], len(times)) - 1] + gap
