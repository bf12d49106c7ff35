"""The distribution of a sum of independent 0/1 variables, by convolution, for many groups at once.

A *table* is one group's distribution of the count. Tables are held in arrays of the shape (channel,
count, group). Channel 0 is Pr[count = z]. AVG adds channel 1, which is E[sum; count = z] and merges
by the product rule. Negligible tails are trimmed, so a table begins at a count `lowest`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .rows import RaggedRows

_NEGLIGIBLE = 1e-20
_SHORT = 8
"""Tables up to this width are not worth trimming."""
_ITEMS, _TABLES = 1 << 14, 1 << 11
"""How many items, and how many tables, are convolved together within the processor's cache."""


class CountTables(NamedTuple):
    """The tables of the `chosen` groups, as `rows` of `columns` with a column for each channel.

    A row's first entry is for the count `lowest`.
    """

    chosen: Ints
    rows: RaggedRows
    columns: Floats
    lowest: Ints


def of_items(
    groups: RaggedRows, presence: Floats, means: Floats | None = None
) -> Iterator[CountTables]:
    """The table of each group that has items, by a tree of convolutions, a whole level at a time.

    `groups` cuts the items' probabilities of `presence` into rows. With `means`, the items'
    expected values, the tables have a second channel.
    """
    for matrix in groups.padded(_ITEMS):
        count, length = matrix.positions.shape
        # One table for each item, position after position, so that halves pair up within groups.
        tables = np.zeros((1 if means is None else 2, 2, length * count))
        tables[0, 1] = matrix.of(presence, 0).T.ravel()
        tables[0, 0] = 1 - tables[0, 1]
        if means is not None:
            tables[1, 1] = matrix.of(means, 0).T.ravel()
        lowest = np.zeros(length * count, np.int64)
        unpaired = []
        while length > 1:
            half = length // 2 * count
            if length % 2:
                unpaired.append((tables[:, :, 2 * half :], lowest[2 * half :]))
            product = _convolve(tables[:, :, :half], tables[:, :, half : 2 * half])
            tables, lowest = _trim(product, lowest[:half] + lowest[half : 2 * half])
            length //= 2
        for other, other_lowest in unpaired:
            tables, lowest = _trim(_convolve(tables, other), lowest + other_lowest)
        yield _as_rows(matrix.chosen, tables, lowest)


def of_tables(
    groups: RaggedRows, parts: RaggedRows, columns: Floats, lowest: Ints
) -> Iterator[CountTables]:
    """The merged table of each group that has parts.

    `parts` cuts `columns` into tables that begin at `lowest`, and `groups` cuts those tables into
    groups. Parts differ in width, so they are convolved one after another and not as a tree.
    """
    for matrix in groups.padded(_TABLES):
        starts, widths = matrix.of(parts.offsets, 0), matrix.of(parts.lengths, 0)
        tables, total_lowest = None, matrix.of(lowest, 0).sum(axis=1)
        for start, width in zip(starts.T, widths.T, strict=True):
            # Each group's next part, padded with zeros. A group without one gets Pr[0] = 1.
            within = np.arange(width.max())[:, None]
            part = columns.take(start + within, axis=1, mode="clip")
            np.copyto(part, 0, where=within >= width)
            part[0, 0, width == 0] = 1
            product = part if tables is None else _convolve(tables, part)
            tables, total_lowest = _trim(product, total_lowest)
        assert tables is not None
        yield _as_rows(matrix.chosen, tables, total_lowest)


def _convolve(wide: Floats, narrow: Floats) -> Floats:
    """The convolution of two tables for each group."""
    if wide.shape[1] < narrow.shape[1]:
        wide, narrow = narrow, wide
    (channels, width, count), reach = wide.shape, narrow.shape[1] - 1
    padded = np.zeros((channels, width + 2 * reach, count))
    padded[:, reach : reach + width] = wide
    # A view in which shifts[k, z, j] is padded[k, z + j].
    k, z, group = padded.strides
    shape = channels, width + reach, reach + 1, count
    shifts = np.ndarray(shape, float, padded, 0, (k, z, z, group))
    product = np.einsum("kzjp,jp->kzp", shifts, narrow[0, ::-1])
    if channels == 2:
        product[1] += np.einsum("zjp,jp->zp", shifts[0], narrow[1, ::-1])
    return product


def _widths(tables: Floats) -> Ints:
    """Each table's width up to the last count that matters, relative to Pr[count > 0].

    A second channel needs one more count, because an item's share of it at z goes with Pr[z - 1].
    """
    pmf = tables[0]
    matters = pmf > _NEGLIGIBLE * pmf[1:].sum(axis=0)
    return np.minimum(len(pmf), len(pmf) - matters[::-1].argmax(axis=0) + len(tables) - 1)


def _trim(tables: Floats, lowest: Ints) -> tuple[Floats, Ints]:
    """The tables without their negligible tails, and the counts at which they now begin."""
    if tables.shape[1] <= _SHORT:
        return tables, lowest
    if len(tables) == 1 and tables[0, 0].min() < _NEGLIGIBLE:
        # Near-certain items push a count far up, and must not widen its table.
        skipped = (tables[0] >= _NEGLIGIBLE).argmax(axis=0)
        places = np.arange(tables.shape[1])[:, None] + skipped
        padded = np.concatenate([tables[0], np.zeros_like(tables[0])])
        tables, lowest = np.take_along_axis(padded, places, axis=0)[None], lowest + skipped
    return tables[:, : _widths(tables).max()], lowest


def _as_rows(chosen: Ints, tables: Floats, lowest: Ints) -> CountTables:
    widths = _widths(tables)
    inside = np.arange(tables.shape[1]) < widths[:, None]
    columns = np.array([channel.T[inside] for channel in tables])
    return CountTables(chosen, RaggedRows.of_lengths(widths), columns, lowest)
