"""Lining up a stream of merged rows with given steps and keys, for `--against` and `--fill`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints
from ....sketches.table.plan import SummaryPlan
from ....sketches.table.table import SummaryTable
from ....windowing.pane import ON_TIME, Panes
from ....windowing.partials import WindowPartials
from ...errors import UsageError
from .. import schema
from ..selection import Selection, WindowGrid, floor_to
from .merging import MergedRows

_MAX_STEPS = 10_000_000

_Place = tuple[int, bytes]
"""A row's step and key id, by which rows are ordered."""


class AlignedRows:
    """Gives a stream's rows at the steps and keys that are asked for, holding one batch at a time.

    Requests must come in the stream's order.
    """

    def __init__(self, stream: Iterator[MergedRows], plan: SummaryPlan) -> None:
        self._stream, self._plan = stream, plan
        self._batch: MergedRows | None = None
        self._places: list[_Place] = []
        self._unused = 0

    def at(self, steps: Ints, keys: pa.Array) -> MergedRows:
        """A row for each step and key. Where the stream has none, it is one of no windows."""
        wanted = _places(steps, keys)
        numbers = {place: number for number, place in enumerate(wanted)}
        found, sources = [], np.full(len(wanted), -1)
        while self._batch is not None or self._advance():
            assert self._batch is not None
            targets = np.array([numbers.get(place, -1) for place in self._places])
            if len(rows := (targets >= 0).nonzero()[0]):
                sources[targets[rows]] = sum(map(len, found)) + np.arange(len(rows))
                found.append(self._batch.take(rows))
                self._unused -= len(rows)
            if self._places[-1] >= wanted[-1]:
                break
            self._batch = None
        if len(missing := (sources < 0).nonzero()[0]):
            sources[missing] = sum(map(len, found)) + np.arange(len(missing))
            found.append(empty_rows(self._plan, steps[missing], keys.take(missing)))
        return MergedRows.concat(found).take(sources)

    def count_unused(self) -> int:
        """Read the stream to its end, and count its rows that were never asked for."""
        return self._unused + sum(map(len, self._stream))

    def _advance(self) -> bool:
        self._batch = next(self._stream, None)
        if self._batch is not None:
            self._places = _places(self._batch.steps, self._batch.panes.partials.keys)
            self._unused += len(self._batch)
        return self._batch is not None


def empty_rows(plan: SummaryPlan, steps: Ints, keys: pa.Array) -> MergedRows:
    """Rows that were merged from no window. Their bounds are 0."""
    zeros = np.zeros(len(steps), np.int64)
    partials = WindowPartials(keys, zeros, zeros, zeros, SummaryTable.empty(plan, len(steps)))
    return MergedRows(Panes(partials, zeros + ON_TIME), steps, zeros)


def all_steps(selection: Selection, grid: WindowGrid, span: tuple[int, int] | None) -> Ints:
    """The start of every step in the selection's range. An open end is that of `span`."""
    if not (selection.every or selection.edges):
        return np.zeros(1, np.int64)
    # Steps go by where windows start: from `first`, and before `stop`.
    first, stop = grid.cover(selection.start, None, selection.phase)[0], selection.end
    if span:
        first = span[0] if first is None else first
        stop = span[1] - max(grid.windows.size_us - 1, 0) if stop is None else stop
    if first is None or stop is None:
        return np.zeros(0, np.int64)
    if not selection.every:
        edges = np.array(selection.edges)
        return edges[:-1][(edges[1:] > first) & (edges[:-1] < stop)]
    if (count := (stop - first) // selection.every) > _MAX_STEPS:
        raise UsageError(f"--fill would give {count:,} steps; narrow --from and --to")
    return np.arange(floor_to(first, selection.every), stop, selection.every)


def filled(
    rows: AlignedRows, steps: Ints, keys: Iterable[str | None], at_once: int
) -> Iterator[MergedRows]:
    """A row for every step and key, `at_once` in each batch."""
    ordered = pa.array(sorted(keys, key=schema.key_id), pa.string())
    count = len(steps) * len(ordered)
    for start in range(0, count, at_once):
        step, key = np.divmod(np.arange(start, min(start + at_once, count)), len(ordered))
        yield rows.at(steps[step], ordered.take(key))


def _places(steps: Ints, keys: pa.Array) -> list[_Place]:
    return list(zip(steps.tolist(), map(schema.key_id, keys.to_pylist()), strict=True))
