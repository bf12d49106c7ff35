"""Running a query: the merged rows, and notes on where they differ from what was asked."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches import Summary
from ....sketches.items.values import DictionaryEncoded
from ....sketches.kernels.arrays import Ints, unchunked
from ....sketches.summary import plan_of
from ....sketches.table.table import SummaryTable
from ....windowing.pane import EARLY, Panes
from ...job.settings import JobSettings
from ...results import columns
from ...results.estimator import row_warnings
from ...results.rows import Results
from ...text import counted
from ...times import format_duration, iso
from ..schema import FIELD_NAMES, JSON_COLUMNS, value_fields
from ..selection import Selection
from . import ordering
from .alignment import AlignedRows, all_steps, empty_rows, filled
from .arguments import Instant, Length, Query
from .comparison import CHANGE_FIELDS, Comparison
from .entries import all_values, with_zeros
from .key_parts import Excluded
from .merging import MergedRows
from .snapshot import StoreReader, StoreSnapshot

_FILLED_ROWS, _FILLED_ENTRIES = 1000, 1 << 18
"""The limits of a batch of filled rows."""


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
    by: str | int | Iterable[str | int] | None = None,
    where: Mapping[Any, Any] | Iterable[Any] | None = None,
    against: Length | None = None,
    fill: bool = False,
    sort: str | None = None,
    limit: int | None = None,
    adjust: str | os.PathLike[str] | None = None,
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
        by: Merge the keys that agree on these of the key's columns, given by name or by position
            from 1. Each becomes a column of the result.
        where: Only the keys with these parts: a dict, or pairs, or texts such as "region=eu".
        against: Compare each row with the same stretch this long before, such as "7d". Rows gain
            `drift` and `drift_p`, and entries `share_before` and `change_z`.
        fill: Add a row of zeros for each step, key and (with `per_value`) value that has none.
        sort: Order the rows by this field, largest first.
        limit: Keep only this many rows.
        adjust: A file that `probstream calibrate` wrote, by which entries gain `adjusted`.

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
    keywords = dict(locals())  # This must come first, while the parameters are the only locals.
    del keywords["store"]
    with open_result(os.fspath(store), Query.of(**keywords)) as result:
        table = result.table()
        for note in result.notes():
            warnings.warn(note, stacklevel=2)
    return table


@contextmanager
def open_result(target: str, parsed: Query) -> Iterator[QueryResult]:
    """Open a snapshot of the store at `target`, and yield the query's result on it."""
    with closing(StoreReader(target)) as store, store.snapshot() as snapshot:
        yield QueryResult(snapshot, parsed)


class QueryResult:
    """The result of one query, streamed from a snapshot.

    Read `rows`, `table` or `batches`, once. `summary_line` and `notes` then describe them.
    """

    def __init__(self, snapshot: StoreSnapshot, parsed: Query) -> None:
        self._snapshot, self._grid, self._asked = snapshot, snapshot.grid, parsed
        stored, self._span = snapshot.settings, snapshot.span()
        job = stored or JobSettings(summary=Summary().settings)
        self.settings = parsed.settings(job)
        self._plan = plan_of(job.summary)
        """The plan of the stored sketches, which a query's larger `top` does not change."""
        self._selection = (
            parsed.selection_on(self._grid, self._span) if stored else parsed.selection
        )
        sliced = parsed.by or parsed.where
        self._parts = snapshot.key_parts(parsed.by, parsed.where) if sliced else None
        self._comparison = None
        if parsed.against is not None:
            end = self._span[1] if self._span else 0
            self._comparison = Comparison(
                parsed, self._selection, self._grid, end, self.settings, self._plan, self._merge
            )
        self._windows = self._unfinished = self._unfilled = 0
        self._covered: tuple[int, int] | None = None
        self._mixed = self._complete = False
        self._unadjusted: str | None = None
        self._all_values: DictionaryEncoded | None = None
        if parsed.sort is not None:
            ordering.check_sortable(parsed.sort, self._no_rows)

    @property
    def schema(self) -> pa.Schema:
        """The columns of `table`."""
        return columns.schema_of(self._no_rows)

    def batches(self) -> Iterator[list[Results]]:
        """All results, in order of step and key, whatever the query's `sort` and `limit`."""
        for merged in self._filled() if self._asked.fill else self._merge(self._selection):
            self._record(merged)
            before = self._comparison and self._comparison.rows_before(merged)
            yield from ([results] for results in self._results(merged, before))
        self._complete = True

    def rows(self) -> Iterator[list[Results]]:
        """The rows to be written, sorted and limited."""
        sort, limit = self._asked.sort, self._asked.limit
        tables = (self._rows_of(results) for batch in self.batches() for results in batch)
        if sort is not None:
            tables = ordering.largest_first(tables, sort, limit)
        elif limit is not None:
            tables = ordering.first_rows(tables, limit)
        return ([Results(table)] for table in tables)

    def table(self) -> pa.Table:
        """All of `rows`, with the types of the Parquet output."""
        schema = self.schema
        parts = [columns.to_arrow(batch, schema) for batch in self.rows()]
        return pa.concat_tables(parts) if parts else schema.empty_table()

    def row_keys(self, stored_keys: Iterable[str | None]) -> dict[str | None, str | None]:
        """The key of the row that each stored key goes into. Keys that are left out are absent."""
        wanted = None if self._selection.keys is None else set(self._selection.keys)
        found = {}
        for key in stored_keys:
            row_key = self._parts.row_key(key) if self._parts else key
            if row_key is not Excluded.KEY and (wanted is None or key in wanted):
                found[key] = None if self._selection.merge_keys else row_key
        return found

    def summary_line(self) -> str:
        """One line on how many windows were merged, and over what time."""
        span = self._covered if self._windows else self._span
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
        if self._unadjusted:
            yield self._unadjusted.removeprefix("warning: ")
        if misfits := self._parts and self._parts.note():
            yield misfits
        if self._asked.fill:
            yield from self._fill_notes()
        if self._asked.compares_latest and self._selection.start is not None:
            yield f"--against without --from takes the range from {iso(self._selection.start)}"
        if self._comparison:
            yield from self._comparison.notes(complete=self._complete)

    def _merge(self, selection: Selection) -> Iterator[MergedRows]:
        return self._snapshot.merge(selection, self._parts)

    def _results(self, merged: MergedRows, before: SummaryTable | None) -> Iterator[Results]:
        """The results of merged rows. `before` has the earlier summary of each, if compared."""
        starts, ends = self._bounds(merged)
        now = merged.panes.partials.summaries.compacted()
        partials = replace(merged.panes.partials, starts=starts, ends=ends, summaries=now)
        done = 0
        for results in Results.of(Panes(partials, merged.panes.timings), self.settings):
            table, piece = results.table, (done, done := done + len(results))
            if self.settings.adjust and not self._unadjusted:
                self._unadjusted = row_warnings(results).get("_impossible")
            if self._all_values is not None:
                lists = with_zeros(unchunked(table["_values"]), self._all_values, now.slice(*piece))
                table = table.set_column(table.column_names.index("_values"), "_values", lists)
            if self._comparison and before is not None:
                drift = self._comparison.drift(now.slice(*piece), before.slice(*piece))
                table = self._comparison.with_drift(table, drift)
            yield Results(self._with_parts(table))

    def _rows_of(self, results: Results) -> pa.Table:
        return self._with_parts(results.rows) if self.settings.per_value else results.rows

    def _with_parts(self, table: pa.Table) -> pa.Table:
        """The table with a column for each part of `by`."""
        if self._parts:
            # Outputs know a field by its name, also one that these rows happen to lack.
            fields = value_fields() if "value" in table.column_names else FIELD_NAMES
            taken = *table.column_names, *fields, *JSON_COLUMNS, *CHANGE_FIELDS, "value"
            for column in self._parts.columns(unchunked(table["key"]), taken).items():
                table = table.append_column(*column)
        return table

    @cached_property
    def _no_rows(self) -> pa.Table:
        """A table with the columns of `rows`, and no row."""
        step = np.array(self._selection.edges[:1] or [0])
        nothing = empty_rows(self._plan, step, pa.nulls(1, pa.string()))
        (results,) = self._results(nothing, nothing.panes.partials.summaries)
        return self._rows_of(results).slice(0, 0)

    def _filled(self) -> Iterator[MergedRows]:
        """A row for every step and key, of no windows where the store has none."""
        selections = [self._selection, *([self._comparison.earlier] if self._comparison else [])]
        stored = {key for one in selections for key, _ in self._snapshot.keys(one)}
        keys = set(self.row_keys([*stored, *(self._selection.keys or ())]).values())
        if self._selection.merge_keys:
            keys = {None}
        at_once = _FILLED_ROWS
        if self.settings.per_value:
            batches = (merged for one in selections for merged in self._merge(one))
            self._all_values = all_values(
                unchunked(results.table["_values"])
                for merged in batches
                for results in Results.of(merged.panes, self.settings)
            )
            at_once = min(at_once, 1 + _FILLED_ENTRIES // (1 + len(self._all_values)))
        rows = AlignedRows(self._merge(self._selection), self._plan)
        return filled(rows, all_steps(self._selection, self._grid, self._span), keys, at_once)

    def _fill_notes(self) -> Iterator[str]:
        start, end, span = self._selection.start, self._selection.end, self._span
        if span and (
            (start is not None and start < span[0]) or (end is not None and end > span[1])
        ):
            yield f"the store holds windows only from {iso(span[0])} to {iso(span[1])}"
        if self._unfilled and self.settings.per_value:
            rows = counted(self._unfilled, "step and key has", "steps and keys have")
            yield f"{rows} too many different values to tell which are zero, and got no zeros"

    def _record(self, merged: MergedRows) -> None:
        """Record what `summary_line` and `notes` need to know of these rows."""
        partials = merged.panes.partials
        self._windows += int(merged.windows.sum())
        self._unfinished += int(np.count_nonzero(merged.panes.timings == EARLY))
        self._mixed |= bool(partials.summaries.mixed.any())
        self._unfilled += len(partials.summaries.approximate)
        if self._grid.windows.timed and (real := merged.windows > 0).any():
            first, last = int(partials.starts[real].min()), int(partials.ends[real].max())
            before = self._covered or (first, last)
            self._covered = min(first, before[0]), max(last, before[1])

    def _bounds(self, merged: MergedRows) -> tuple[Ints, Ints]:
        """Each row's `window_start` and `window_end`: the time that its step covers in the range.

        A range with an open end stops at the row's first or last window, or else at the store's.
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
        first, last = self._span or (0, 0)
        real = merged.windows > 0
        starts = np.where(real, partials.starts, first) if start is None else start
        if end is None:
            ends = np.where(real, partials.ends, np.maximum(starts, last))
        else:
            ends = np.where(real, np.maximum(end, partials.ends), end)
        return starts + np.zeros_like(ends), ends

    def _unseen_keys(self) -> list[str | None]:
        """The requested keys that have no window in the range."""
        wanted = self._selection.keys or ()
        seen = {key for key, _ in self._snapshot.keys(self._selection)} if wanted else ()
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
