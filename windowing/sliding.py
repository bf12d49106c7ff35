"""Merge slices into sliding windows, at a cost that grows little with their overlap.

With the slices sorted by key and time, a window is a range of rows. A segment tree over the rows
covers any range with a logarithmic number of nodes.
"""

from collections.abc import Iterator

import numpy as np

from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.grouping import Groups
from ..sketches.kernels.rows import RaggedRows
from ..sketches.table.table import SummaryTable
from .keys import factorize_keys
from .partials import WindowPartials
from .windows import Windows

_FAN_IN = 4
"""A node of the segment tree merges this many neighbours of the level below."""
_BATCH_BYTES = 8 << 20
"""About the size of the nodes that are copied for one batch of windows."""


def slide(
    slices: WindowPartials, windows: Windows, after: int, until: int
) -> Iterator[WindowPartials]:
    """Yield, in batches, the windows that end in (`after`, `until`] and contain any slice."""
    _, codes = factorize_keys(slices.keys)
    order = np.lexsort((slices.starts, codes))
    slices, codes = slices.take(order), codes[order]
    first_windows, opened = _windows_opened(slices.starts, codes, windows, after, until)
    # Key and start as one increasing integer, in which a window's end can be searched for.
    times, time_ranks = np.unique(slices.starts, return_inverse=True)
    sort_keys = codes * len(times) + time_ranks

    tree = [slices.summaries]
    done, batch = 0, 16
    while len(indices := np.arange(done, min(done + batch, opened.offsets[-1]))):
        # Each window of the batch is the rows from its entry in `lows` up to that in `highs`.
        lows = opened.containing(indices)
        starts = (first_windows[lows] + indices - opened.offsets[lows]) * windows.slide_us
        ends = starts + windows.size_us
        highs = sort_keys.searchsorted(codes[lows] * len(times) + times.searchsorted(ends))
        nodes, window_ids = _cover_ranges(tree, lows, highs)
        summaries = nodes.merged(Groups(window_ids, len(lows)))
        no_flags = np.zeros_like(lows)
        yield WindowPartials(slices.keys.take(lows), starts, ends, no_flags, summaries)
        # Batches grow fourfold, until their nodes take about `_BATCH_BYTES`.
        done, batch = done + batch, min(4 * batch, 1 + batch * _BATCH_BYTES // nodes.footprint)


def _windows_opened(
    starts: Ints, codes: Ints, windows: Windows, after: int, until: int
) -> tuple[Ints, RaggedRows]:
    """Assign each wanted window to the earliest slice in it, so that none is listed twice.

    Window number n starts at `n * slide_us`, and each slice gets a run of consecutive numbers.
    Returns each slice's first number, and where its run lies in the list of all the windows.
    """
    firsts = (np.maximum(starts, after) - windows.size_us) // windows.slide_us + 1
    lasts = np.minimum(starts, until - windows.size_us) // windows.slide_us
    # Leave out the windows that also contain the same key's previous slice.
    follows = (codes[1:] == codes[:-1]).nonzero()[0] + 1
    firsts[follows] = np.maximum(firsts[follows], lasts[follows - 1] + 1)
    return firsts, RaggedRows.of_lengths(np.maximum(0, lasts - firsts + 1))


def _cover_ranges(tree: list[SummaryTable], lows: Ints, highs: Ints) -> tuple[SummaryTable, Ints]:
    """The nodes that cover each range of rows `lows[i]:highs[i]`, and the `i` of each node.

    `tree` holds the levels, from the rows themselves upwards. Missing levels are appended to it.
    """
    nodes, range_ids, level = [], [], 0

    def gather(starts: Ints, stops: Ints) -> None:
        rows = RaggedRows.of_lengths(stops - starts)
        positions = rows.repeat(starts - rows.offsets[:-1]) + np.arange(rows.offsets[-1])
        nodes.append(tree[level].take(positions))
        range_ids.append(rows.row_ids)

    while (highs - lows).max() > 2 * _FAN_IN:
        # Take both ragged ends from this level, and leave the aligned middle to the one above.
        inner_lows = np.minimum(lows + -lows % _FAN_IN, highs)
        inner_highs = np.maximum(highs - highs % _FAN_IN, inner_lows)
        gather(lows, inner_lows)
        gather(inner_highs, highs)
        lows, highs, level = inner_lows // _FAN_IN, inner_highs // _FAN_IN, level + 1
        if level == len(tree):
            parents = np.arange(len(tree[-1])) // _FAN_IN
            tree.append(tree[-1].merged(Groups(parents, int(parents[-1]) + 1)))
    gather(lows, highs)
    return SummaryTable.concat(nodes), np.concatenate(range_ids)
