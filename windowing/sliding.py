"""Sliding windows from their slices, in a few merges each however far they overlap."""

from collections.abc import Iterator

import numpy as np

from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.grouping import Groups
from ..sketches.kernels.rows import Rows
from ..sketches.table.table import SummaryTable
from .keys import ranked
from .spans import Spans
from .windows import Windows

_FAN = 4
"""Each level merges this many neighbours of the one below, as in a segment tree."""
_BYTES = 8 << 20
"""About how much is gathered for the windows that are merged together."""


def slide(slices: Spans, windows: Windows, after: int, until: int) -> Iterator[Spans]:
    """The windows that end after `after` and no later than `until`, and hold any slice."""
    codes = ranked(slices.keys)[1]
    order = np.lexsort((slices.starts, codes))
    slices, codes = slices.take(order), codes[order]
    size, step = windows.size_us, windows.slide_us

    # A window is listed by the first slice in it, so that slice is where its range begins.
    firsts = (np.maximum(slices.starts, after) - size) // step + 1
    lasts = np.minimum(slices.starts, until - size) // step
    follows = (codes[1:] == codes[:-1]).nonzero()[0] + 1
    firsts[follows] = np.maximum(firsts[follows], lasts[follows - 1] + 1)
    listed = Rows.of_lengths(np.maximum(0, lasts - firsts + 1))
    times, places = np.unique(slices.starts, return_inverse=True)
    slots = codes * len(times) + places

    levels = [slices.summaries]
    at, batch = 0, 16
    while len(numbers := np.arange(at, min(at + batch, listed.offsets[-1]))):
        lows = listed.containing(numbers)
        starts = (firsts[lows] + numbers - listed.offsets[lows]) * step
        highs = slots.searchsorted(codes[lows] * len(times) + times.searchsorted(starts + size))
        pieces, owners = _ranges(levels, lows, highs)
        at, batch = at + batch, min(4 * batch, 1 + batch * _BYTES // pieces.footprint)
        summaries = pieces.merged(Groups(owners, len(lows)))
        yield Spans(slices.keys.take(lows), starts, starts + size, np.zeros_like(lows), summaries)


def _ranges(levels: list[SummaryTable], lows: Ints, highs: Ints) -> tuple[SummaryTable, Ints]:
    """Few pieces that make up the rows from each low to its high, and whose each is.

    `levels` grows as it is needed.
    """
    parts, owners, level = [], [], 0

    def gather(starts: Ints, stops: Ints) -> None:
        rows = Rows.of_lengths(stops - starts)
        positions = rows.spread(starts - rows.offsets[:-1]) + np.arange(rows.offsets[-1])
        parts.append(levels[level].take(positions))
        owners.append(rows.owners)

    while (highs - lows).max() > 2 * _FAN:
        inner_lows = np.minimum(lows + -lows % _FAN, highs)
        inner_highs = np.maximum(highs - highs % _FAN, inner_lows)
        gather(lows, inner_lows)
        gather(inner_highs, highs)
        lows, highs, level = inner_lows // _FAN, inner_highs // _FAN, level + 1
        if level == len(levels):
            ids = np.arange(len(levels[-1])) // _FAN
            levels.append(levels[-1].merged(Groups(ids, int(ids[-1]) + 1)))
    gather(lows, highs)
    return SummaryTable.concat(parts), np.concatenate(owners)
