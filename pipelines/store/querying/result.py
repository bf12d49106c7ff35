"""Running a query: the merged rows, and notes on where they differ from what was asked."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....sketches import Summary
from ....sketches.kernels.arrays import Ints
from ....windowing.pane import EARLY, Panes
from ...job.settings import JobSettings
from ...results import columns
from ...results.rows import Results
from ...text import counted
from ...times import format_duration, iso
from .arguments import Instant, Length, Query
from .merging import MergedRows
from .snapshot import StoreReader, StoreSnapshot


def query(
    store: str | os.PathLike[str],
    *,
    start: Instant | None = None,
    end: Instant | None = None,
    keys: str | Iterable[str | None] | None = None,
    every: Length | None = None,
    merge_keys: bool = False,
    quantiles: Iterable[float] | None = None,
    top: int | None = None,
    chances: str | Iterable[str] | None = None,
    per_value: bool = False,
    timezone: str | None = None,
) -> pa.Table:
    """Merge a store's windows over a range of time, and return the results as an Arrow table.

    The sketches are merged, so distinct counts, averages and quantiles have the values and error
    bounds that one job over the same records would give. A window counts whole, in the range and
    the step in which it starts. The store is only read, and Beam is not imported.

    Args:
        store: A SQLite file or a postgresql:// URL that `probstream run --output` wrote.
        start, end: The range [start, end) of window starts; by default, everything. Each is a
            datetime, a date, ISO 8601 text, seconds since 1970, "now", or text such as "2h ago".
        keys: Only this key or these keys. None in a list stands for the null key.
        every: The length of a step, such as "1h", "1mo", a timedelta or seconds. It must be a
            multiple of the stored window. By default, the range is one step.
        merge_keys: Merge all keys into one row for each step, under a null key.
        quantiles: The quantiles to give, from 0 to 1; by default, the latest job's.
        top: How many top values to give; by default, as many as the latest job.
        chances: Tests such as "count(car)>=2", on counts that the job tracked.
        per_value: Give a row for each value, in place of a row for each step and key.
        timezone: The zone of days, weeks, months and times without an offset; by default, UTC.

    Returns:
        A row for each step and key, in that order, with the columns of the Parquet output.

    Raises:
        UsageError: The store does not exist, or the arguments do not suit it.
        ProbstreamError: The store cannot be read.

    What `probstream query` prints as a note, such as a range that cuts a window, is a warning here.

    >>> import pathlib, tempfile
    >>> from probstream.pipelines.cli import main
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     seen, store = pathlib.Path(folder, "seen.csv"), f"{folder}/seen.db"
    ...     _ = seen.write_text("time,value,prob\\n0,car,0.5\\n60,car,0.5\\n120,bus,0.25\\n")
    ...     _ = main(["run", str(seen), "--window", "1m", "--output", store])
    ...     table = query(store, every="2m")
    >>> for row in table.to_pylist():
    ...     print(row["window_start"].time(), row["count"], round(row["distinct_count"], 6))
    00:00:00 1.0 0.75
    00:02:00 0.25 0.25
    """
    parsed = Query.of(
        start, end, keys, every, merge_keys, quantiles, top, chances, per_value, timezone
    )
    with open_result(os.fspath(store), parsed) as result:
        schema = columns.schema(result.settings)
        parts = [columns.to_arrow(batch, schema) for batch in result.batches()]
        for note in result.notes():
            warnings.warn(note, stacklevel=2)
    return pa.concat_tables(parts) if parts else schema.empty_table()


@contextmanager
def open_result(target: str, parsed: Query) -> Iterator[QueryResult]:
    """Open a snapshot of the store at `target`, and yield the query's result on it."""
    with closing(StoreReader(target)) as store, store.snapshot() as snapshot:
        yield QueryResult(snapshot, parsed)


class QueryResult:
    """The result of one query, streamed from a snapshot.

    Read `batches` to its end first; `summary_line` and `notes` then describe what was merged.
    """

    def __init__(self, snapshot: StoreSnapshot, parsed: Query) -> None:
        self._snapshot, self._grid = snapshot, snapshot.grid
        stored = snapshot.settings
        self.settings = parsed.settings(stored or JobSettings(summary=Summary().settings))
        self._selection = (
            parsed.selection_on(self._grid, snapshot.span()) if stored else parsed.selection
        )
        self._windows = self._unfinished = 0
        self._covered: tuple[int, int] | None = None
        self._seen_keys: set[str | None] = set()
        self._mixed = False

    def batches(self) -> Iterator[list[Results]]:
        """The result rows, in order of step and key."""
        for merged in self._snapshot.merge(self._selection):
            self._record(merged)
            starts, ends = self._bounds(merged)
            partials = replace(merged.panes.partials, starts=starts, ends=ends)
            panes = Panes(partials, merged.panes.timings)
            yield from ([results] for results in Results.of(panes, self.settings))

    def summary_line(self) -> str:
        """One line on how many windows were merged, and over what time."""
        span = self._covered if self._windows else self._snapshot.span()
        when = f" from {iso(span[0])} to {iso(span[1])}" if span else ""
        if self._windows:
            return f"merged {counted(self._windows, 'window')}{when}"
        return "no window matches" + (f"; the store holds windows{when}" if span else "")

    def notes(self) -> Iterator[str]:
        """What the user should know about the rows, such as a range that cuts through windows."""
        if cut := self._cut_sessions_note() if self._grid.windows.gap else self._cut_windows_note():
            yield cut
        if self._grid.has_gaps:
            size, period = self._grid.windows.size_us, self._grid.period
            yield (
                "the slide does not divide the window, so windows that count no record twice "
                f"cover only {format_duration(size / 1e6)} of every {format_duration(period / 1e6)}"
                "; records in between are left out"
            )
        if self._unfinished:
            rows = counted(self._unfinished, "row holds", "rows hold")
            yield f"{rows} unfinished windows and may still change (pane is early)"
        if self._mixed:
            yield "some rows merge text with numbers, so their sum, avg and quantiles are null"
        if unseen := self._unseen_keys():
            yield f"no window in the range has the key {', '.join(map(repr, unseen))}"

    def _record(self, merged: MergedRows) -> None:
        """Record what `summary_line` and `notes` need to know of these rows."""
        partials = merged.panes.partials
        self._windows += int(merged.windows.sum())
        self._unfinished += int(np.count_nonzero(merged.panes.timings == EARLY))
        self._mixed |= bool(partials.summaries.mixed.any())
        if self._selection.keys:
            self._seen_keys.update(partials.keys.to_pylist())
        if self._grid.windows.timed:
            first, last = int(partials.starts.min()), int(partials.ends.max())
            before = self._covered or (first, last)
            self._covered = min(first, before[0]), max(last, before[1])

    def _bounds(self, merged: MergedRows) -> tuple[Ints, Ints]:
        """Each row's `window_start` and `window_end`: the time that its step covers in the range.

        A range with an open end stops at the row's first or last window.
        """
        selection, partials = self._selection, merged.panes.partials
        start, end = selection.start, selection.end
        if selection.every or selection.edges:
            steps, edges = merged.steps, np.array(selection.edges)
            nexts = (
                steps + selection.every if selection.every else edges[edges.searchsorted(steps) + 1]
            )
            start = steps if start is None else np.maximum(steps, start)
            end = nexts if end is None else np.minimum(nexts, end)
        start, end = self._grid.cover(start, end, selection.phase)
        starts = partials.starts if start is None else start + np.zeros_like(partials.starts)
        return starts, partials.ends if end is None else np.maximum(end, partials.ends)

    def _unseen_keys(self) -> list[str | None]:
        """The requested keys that have no window in the range."""
        wanted, seen = self._selection.keys or (), self._seen_keys
        if wanted and self._selection.merge_keys:  # Merged rows do not name their keys.
            seen = {key for key, _ in self._snapshot.keys(self._selection)}
        return [key for key in dict.fromkeys(wanted) if key not in seen]

    def _cut_windows_note(self) -> str | None:
        """A note on the time that is covered, if the range's bounds are not bounds of windows."""
        start, end = self._selection.start, self._selection.end
        first, last = self._grid.cover(start, end, self._selection.phase)
        if (first, last) == (start, end):
            return None
        if first is not None and last is not None and first >= last:
            covered = "none begins in it"
        else:
            bounds = {"from": first, "to": last}
            words = (f"{word} {iso(at)}" for word, at in bounds.items() if at is not None)
            covered = f"covered {' '.join(words)}"
        return f"the range cuts through windows, which count whole where they begin: {covered}"

    def _cut_sessions_note(self) -> str | None:
        """A note on the sessions that reach across a bound of the range, if there are any."""
        start, end = self._selection.start, self._selection.end
        before = 0 if start is None else self._snapshot.straddling(start, self._selection)
        parts = [f"{before:,} that began before it left out"] if before else []
        if end is not None and self._covered and self._covered[1] > end:
            parts.append(f"covered up to {iso(self._covered[1])}")
        detail = ", ".join(parts)
        return detail and f"the range cuts through sessions, which count where they begin: {detail}"
