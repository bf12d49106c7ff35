"""The distribution of a count, for many groups at once.

A table has the shape (channel, count, group). Channel 0 is Pr[count = z]. A second channel, if
there is one, is E[sum; count = z], which follows the product rule.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .rows import Rows

_NEGLIGIBLE = 1e-20
_SHORT = 8
"""No table of this width is worth trimming."""
_ITEMS, _TABLES = 1 << 14, 1 << 11
"""How many of each are worked on together, to stay in the processor's cache."""


class CountDistributions(NamedTuple):
    """The tables of the `chosen` groups as rows of `columns`. Each begins at the count `lowest`."""

    chosen: Ints
    rows: Rows
    columns: Floats
    lowest: Ints


def of_items(
    groups: Rows, masses: Floats, means: Floats | None = None
) -> Iterator[CountDistributions]:
    """For each group that has items. A tree of products, with each level done for all its pairs."""
    for matrix in groups.padded(_ITEMS):
        count, length = matrix.positions.shape
        tables = np.zeros((1 if means is None else 2, 2, length * count))
        tables[0, 1] = matrix.of(masses, 0).T.ravel()
        tables[0, 0] = 1 - tables[0, 1]
        if means is not None:
            tables[1, 1] = matrix.of(means, 0).T.ravel()
        lowest = np.zeros(length * count, np.int64)
        odd = []
        while length > 1:
            half = length // 2 * count
            if length % 2:
                odd.append((tables[:, :, 2 * half :], lowest[2 * half :]))
            product = _times(tables[:, :, :half], tables[:, :, half : 2 * half])
            tables, lowest = _trim(product, lowest[:half] + lowest[half : 2 * half])
            length //= 2
        for other, its_lowest in odd:
            tables, lowest = _trim(_times(tables, other), lowest + its_lowest)
        yield _as_rows(matrix.chosen, tables, lowest)


def of_tables(
    groups: Rows, parts: Rows, columns: Floats, lowest: Ints
) -> Iterator[CountDistributions]:
    """For each group that has parts. They differ in width, so each joins the product in turn."""
    for matrix in groups.padded(_TABLES):
        starts, widths = matrix.of(parts.offsets, 0), matrix.of(parts.lengths, 0)
        tables, reached = None, matrix.of(lowest, 0).sum(axis=1)
        for start, width in zip(starts.T, widths.T, strict=True):
            within = np.arange(width.max())[:, None]
            part = columns.take(start + within, axis=1, mode="clip")
            np.copyto(part, 0, where=within >= width)
            part[0, 0, width == 0] = 1
            tables, reached = _trim(part if tables is None else _times(tables, part), reached)
        assert tables is not None
        yield _as_rows(matrix.chosen, tables, reached)


def _times(wide: Floats, narrow: Floats) -> Floats:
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
    """Up to the last count that matters next to Pr[count > 0], however small that is.

    A second channel needs one more, because an item's share of it at z goes with Pr[z - 1].
    """
    chances = tables[0]
    matters = chances > _NEGLIGIBLE * chances[1:].sum(axis=0)
    return np.minimum(len(chances), len(chances) - matters[::-1].argmax(axis=0) + len(tables) - 1)


def _trim(tables: Floats, lowest: Ints) -> tuple[Floats, Ints]:
    if tables.shape[1] <= _SHORT:
        return tables, lowest
    if len(tables) == 1 and tables[0, 0].min() < _NEGLIGIBLE:
        # Near-certain items push a count far up, and must not widen its table.
        skipped = (tables[0] >= _NEGLIGIBLE).argmax(axis=0)
        places = np.arange(tables.shape[1])[:, None] + skipped
        padded = np.concatenate([tables[0], np.zeros_like(tables[0])])
        tables, lowest = np.take_along_axis(padded, places, axis=0)[None], lowest + skipped
    return tables[:, : _widths(tables).max()], lowest


def _as_rows(chosen: Ints, tables: Floats, lowest: Ints) -> CountDistributions:
    widths = _widths(tables)
    inside = np.arange(tables.shape[1]) < widths[:, None]
    columns = np.array([channel.T[inside] for channel in tables])
    return CountDistributions(chosen, Rows.of_lengths(widths), columns, lowest)
