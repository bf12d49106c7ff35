"""`--against`: pairing each row of a query with the same stretch of time, that much earlier."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, unchunked
from ....sketches.limits import EXACT_VALUES, MAX_TOP
from ....sketches.table.columns import to_arrow
from ....sketches.table.plan import SummaryPlan
from ....sketches.table.table import SummaryTable
from ...errors import UsageError
from ...job.settings import JobSettings
from ...text import counted
from ...times import format_duration
from ..selection import Selection, WindowGrid, ceil_to
from . import entries
from .alignment import AlignedRows
from .arguments import Query
from .drift import Drift, compare
from .merging import MergedRows

CHANGE_FIELDS = frozenset({"drift", "drift_p", "share_before", "change_z"})


class Comparison:
    """Adds `drift`, `drift_p` and each entry's change to a query's rows, batch by batch.

    `earlier` selects what the rows of `selection` are compared with, and `merge` reads that.
    """

    def __init__(
        self,
        asked: Query,
        selection: Selection,
        grid: WindowGrid,
        store_end: int,
        settings: JobSettings,
        plan: SummaryPlan,
        merge: Callable[[Selection], Iterator[MergedRows]],
    ) -> None:
        assert asked.against is not None
        self._asked, self._length, self._selection = asked, asked.against, selection
        self._settings = settings
        if not plan.approximations:
            raise UsageError(
                "--against compares values, which a store keeps with top or quantiles; its job ran "
                f"with --aggregates {','.join(settings.summary['aggregates'])}"
            )
        self._end = store_end if selection.end is None else selection.end
        self.earlier = self._shifted(grid)
        self._before = AlignedRows(merge(self.earlier), plan)
        self._new = self._approximate = 0

    def rows_before(self, merged: MergedRows) -> SummaryTable:
        """The earlier summary of each row, which is empty if there is none. Ask in order."""
        before = self._before.at(self._steps_before(merged.steps), merged.panes.partials.keys)
        self._new += int(np.count_nonzero((before.windows == 0) & (merged.windows > 0)))
        return before.panes.partials.summaries.compacted()

    def drift(self, now: SummaryTable, before: SummaryTable) -> Drift:
        drift = compare(now, before)
        self._approximate += int(np.count_nonzero(drift.approximate & (before.items > 0)))
        return drift

    def with_drift(self, table: pa.Table, drift: Drift) -> pa.Table:
        """A table of `Results` with the fields of the comparison, and the values that vanished."""
        top = self._settings.summary["top"]
        limits = {"top": top, "_values": top if self._settings.per_value == "top" else MAX_TOP}
        for name in limits.keys() & table.column_names:
            lists = entries.with_vanished(unchunked(table[name]), drift, limits[name])
            lists = entries.with_changes(lists, drift)
            table = table.set_column(table.column_names.index(name), name, lists)
        table = table.append_column("drift", to_arrow(drift.distance, len(table)))
        return table.append_column("drift_p", to_arrow(drift.p, len(table)))

    def notes(self, *, complete: bool) -> Iterator[str]:
        """What the comparison could not know. `complete` tells that all rows have been read."""
        if self._new:
            rows = counted(self._new, "row has", "rows have")
            yield f"{rows} no window in the earlier stretch, and so no drift"
        if complete and (gone := self._before.count_unused()):
            rows = counted(gone, "row", "rows")
            yield f"the earlier stretch has {rows} with no window now, which --fill would list"
        if self._approximate:
            rows = counted(self._approximate, "row compares", "rows compare")
            yield (
                f"{rows} more than {EXACT_VALUES:,} different values: a change within the "
                "sketches' error counts as none, and a value that vanished may not be listed"
            )
        if self._overlaps():
            yield (
                f"each row is longer than --against {format_duration(self._length / 1e6)}, so it "
                "shares windows with its earlier stretch, and drift understates the change"
            )

    def _shifted(self, grid: WindowGrid) -> Selection:
        """The selection, moved back by the length of `--against`."""
        selection, end, back = self._selection, self._end, self._back
        if selection.edges:
            last = selection.edges[-1]
            end = last if selection.end is None else min(end, last)
        elif selection.every and selection.end is None:
            end = ceil_to(end, selection.every)
        earlier = replace(
            selection,
            start=None if selection.start is None else back(selection.start),
            end=back(end),
            edges=tuple(map(back, selection.edges)),
            origin=-self._length % selection.every if selection.every else 0,
            phase=(selection.phase - self._length) % grid.period if grid.sliding else 0,
        )
        slide, offsets = grid.windows.slide_us, earlier.edges or [self._length]
        if slide and any(offset % slide for offset in offsets):
            raise UsageError(
                f"--against {format_duration(self._length / 1e6)} would cut through the stored "
                f"windows; use a multiple of {format_duration(slide / 1e6)}"
            )
        return earlier

    def _back(self, instant: int) -> int:
        calendar = self._asked.against_calendar
        return calendar.before(instant) if calendar else instant - self._length

    def _steps_before(self, steps: Ints) -> Ints:
        if self._selection.edges:
            return np.array(self.earlier.edges)[np.searchsorted(self._selection.edges, steps)]
        return steps - self._length if self._selection.every else steps

    def _overlaps(self) -> bool:
        selection = self._selection
        if selection.edges:
            return any(np.greater(self.earlier.edges[1:], selection.edges[:-1]))
        lengths = [] if selection.start is None else [self._end - selection.start]
        return min([*lengths, *filter(None, [selection.every])], default=0) > self._length
