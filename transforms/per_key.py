"""The DoFns of `Summarize.PerKey`, whose keys are any that Beam can group by.

    PreAggregateFn → KeyedStateFn or GroupByKey → ExtractOutputFn

A partial, between the steps and in state, is one or more encoded summaries in version 1 of
`windowing.serde`, of whose header only the `FIRED` flag is used. That layout and the names of the
state and the timer are part of a savepoint's format.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder, VarIntCoder
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import IntervalWindow, Sessions, TimestampCombiner
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

from ..sketches import InvalidItem, Summary
from ..sketches.summary import encode_rows, summary_at
from ..sketches.table.columns import to_python
from ..windowing import serde
from ..windowing.partials import FIRED
from .elements import BadElement, Element, ElementReader, size_in_tuples
from .table_builder import BATCH_TUPLES, SummaryTableBuilder

REJECTS = "rejects"

_VERSION = b"\x01"

_VALIDATE_AT = 2048
"""Elements are validated this many at a time, while they are still in the processor's cache."""
_MAX_WINDOWS, _MAX_TABLE_BYTES = 50_000, 64 << 20
"""Past this many windows, or bytes of summaries, `PreAggregateFn` emits before its bundle ends."""
_MAX_ROWS, _MAX_UNMERGED_BYTES = 8, 16 << 10
"""`KeyedStateFn` merges its summaries when it has more, or more bytes after the first."""
_DECODE_BYTES = 2 << 20
"""`ExtractOutputFn` decodes this many bytes of summaries at once."""

_DUE = TimerSpec("window-due", TimeDomain.WATERMARK)

_KEY: Any = beam.DoFn.KeyParam
_WINDOW: Any = beam.DoFn.WindowParam
_TIMESTAMP: Any = beam.DoFn.TimestampParam
_PANE: Any = beam.DoFn.PaneInfoParam
_DUE_PARAM: Any = beam.DoFn.TimerParam(_DUE)
_SUMMARIES: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("held", BytesCoder()))
_CORRECTIONS: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("corrections", VarIntCoder()))


class PreAggregateFn(beam.DoFn):
    """From (key, element) to (key, partial): one partial for each key and window of a bundle.

    With `per_element` there is one for each element, as a trigger that counts elements needs. An
    invalid element is left out before it can open a window, extend a session or move a timestamp.
    It goes to the `REJECTS` output if `rejects` is set, and otherwise fails the bundle. It is
    reported with its key only if `keyed` is set.
    """

    def __init__(
        self, reader: ElementReader, windowing: Any, per_element: bool, rejects: bool, keyed: bool
    ) -> None:
        super().__init__()
        self._reader, self._per_element = reader, per_element
        self._rejects, self._keyed = rejects, keyed
        self._in_sessions = isinstance(windowing.windowfn, Sessions)
        self._combiner = windowing.timestamp_combiner

    def start_bundle(self) -> None:
        self._arrived: list[tuple[Any, Any, Any, Timestamp]] = []
        """The key, original element, window and timestamp of each of `_elements`."""
        self._elements: list[Element] = []
        self._tuples = 0
        self._reset_table()

    def process(self, element: Any, window: Any = _WINDOW, timestamp: Any = _TIMESTAMP) -> Any:
        key, given = element
        try:
            read = self._reader.read(given)
        except (TypeError, ValueError) as error:
            return [self._reject((key, given, window, timestamp), str(error), type(error))]
        self._arrived.append((key, given, window, timestamp))
        self._elements.append(read)
        self._tuples += len(read) if type(read) is dict else size_in_tuples(read)
        if len(self._elements) < _VALIDATE_AT and self._tuples < BATCH_TUPLES:
            return ()
        rejects = self._validate()
        full = len(self._headers) > _MAX_WINDOWS or self._builder.nbytes > _MAX_TABLE_BYTES
        return [*rejects, *self._emit()] if full else rejects

    def finish_bundle(self) -> Any:
        return [*self._validate(), *self._emit()]

    def _reset_table(self) -> None:
        self._builder = SummaryTableBuilder(self._reader.empty)
        self._headers: list[list[Any]] = []
        """The key, window and timestamp of each row."""
        self._rows: dict[Any, int] = {}
        """The row of the table for each key and window."""

    def _validate(self) -> list[Any]:
        """Add the valid buffered elements to the table, and return the others as rejects."""
        if not self._elements:
            return []
        arrived, batch = self._arrived, self._reader.batch(self._elements)
        self._arrived, self._elements, self._tuples = [], [], 0
        errors = batch.errors
        rejects = [self._reject(arrived[at], why, InvalidItem) for at, why in errors.items()]
        rows = [0 if at in errors else self._assign_row(*one) for at, one in enumerate(arrived)]
        self._builder.add(batch, np.array(rows))
        return rejects

    def _assign_row(self, key: Any, _: Any, window: Any, timestamp: Timestamp) -> int:
        """Find or open an element's row, and update the row's session bounds and timestamp."""
        # The type is part of the name, because 1 == 1.0 == True here but not in the shuffle. A
        # session has no fixed window, so only each key's newest is tried.
        name = key, type(key), None if self._in_sessions else window
        row = None if self._per_element else self._rows.get(name)
        if row is not None and self._in_sessions:
            session = self._headers[row][1]
            # Not `IntervalWindow.intersects`, which is true of any two windows.
            if session.start < window.end and window.start < session.end:
                self._headers[row][1] = IntervalWindow.union(session, window)
            else:
                row = None
        if row is None:
            row = self._rows[name] = len(self._headers)
            self._headers.append([key, window, timestamp])
        elif self._combiner != TimestampCombiner.OUTPUT_AT_EOW:
            choose = max if self._combiner == TimestampCombiner.OUTPUT_AT_LATEST else min
            self._headers[row][2] = choose(self._headers[row][2], timestamp)
        return row

    def _emit(self) -> Iterator[WindowedValue]:
        """Output each row of the table as a partial, and start an empty table."""
        headers, builder = self._headers, self._builder
        self._reset_table()
        rows = encode_rows(builder.table()) if headers else []
        at_end = self._combiner == TimestampCombiner.OUTPUT_AT_EOW
        for (key, window, timestamp), row in zip(headers, rows, strict=True):
            stamp = window.max_timestamp() if at_end else timestamp
            yield WindowedValue((key, _encode([row])), stamp, (window,))

    def _reject(self, arrival: tuple[Any, ...], reason: str, error: type[Exception]) -> Any:
        key, given, window, timestamp = arrival
        bad = BadElement(key if self._keyed else None, given, reason)
        if not self._rejects:
            raise error(f"{bad}; with_rejects() sets such elements aside") from None
        return TaggedOutput(REJECTS, WindowedValue(bad, timestamp, (window,)))


class KeyedStateFn(beam.DoFn):
    """Keeps a window's summaries in state, merged, where `GroupByKey` would keep every partial.

    Like an accumulating `GroupByKey`, it outputs (key, partials) when the watermark passes the
    window's end, and the whole window again for each late partial.
    """

    def __init__(self, empty: Summary, lateness_us: int) -> None:
        super().__init__()
        self._empty, self._lateness_us = empty, lateness_us

    def process(
        self,
        element: tuple[Any, bytes],
        window: Any = _WINDOW,
        summaries: Any = _SUMMARIES,
        corrections: Any = _CORRECTIONS,
        due: Any = _DUE_PARAM,
    ) -> Iterator[Any]:
        key, partial = element
        rows, fired = _decode(summaries.read())
        if not rows:
            due.set(window.max_timestamp())
        rows += _decode(partial)[0]
        if len(rows) > _MAX_ROWS or sum(map(len, rows[1:])) > _MAX_UNMERGED_BYTES:
            total = self._empty.copy()
            total.merge_rows(rows)
            rows = [total.to_bytes()]
        summaries.write(state := _encode(rows, fired))
        if fired:
            corrections.write(index := (corrections.read() or 0) + 1)
            pane = PaneInfo(False, False, PaneInfoTiming.LATE, index, index)
            yield _pane(key, state, window, pane)

    @on_timer(_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        summaries: Any = _SUMMARIES,
        corrections: Any = _CORRECTIONS,
        due: Any = _DUE_PARAM,
    ) -> Iterator[Any]:
        """Emit the on-time pane at the window's end. Clear the state once lateness has run out."""
        rows, fired = _decode(state := summaries.read())
        if rows and not fired and self._lateness_us:
            summaries.write(_encode(rows, fired=True))
            due.set(Timestamp(micros=window.max_timestamp().micros + self._lateness_us))
        else:
            summaries.clear()
            if fired:
                corrections.clear()
        if rows and not fired:
            pane = PaneInfo(True, not self._lateness_us, PaneInfoTiming.ON_TIME, 0, 0)
            yield _pane(key, state, window, pane)


class ExtractOutputFn(beam.DoFn):
    """From (key, partials) to (key, result). Many keys of a bundle are estimated in one table."""

    def __init__(self, empty: Summary, as_sketch: bool) -> None:
        super().__init__()
        self._empty, self._as_sketch = empty, as_sketch

    def start_bundle(self) -> None:
        self._builder = SummaryTableBuilder(self._empty)
        self._panes: list[tuple[Any, Timestamp, Any, PaneInfo]] = []
        self._rows: list[bytes] = []
        """Summaries that are not decoded yet. `_owners` has the index of each one's pane."""
        self._owners: list[int] = []
        self._size = 0

    def process(
        self, element: Any, window: Any = _WINDOW, timestamp: Any = _TIMESTAMP, pane: Any = _PANE
    ) -> Any:
        key, partials = element
        found, full = False, False
        for row in (row for partial in partials for row in _decode(partial)[0]):
            found = True
            self._rows.append(row)
            self._owners.append(len(self._panes))
            self._size += len(row)
            if self._size >= _DECODE_BYTES:
                self._flush()
                full = True
        # A trigger can fire with nothing new, and that pane must not pass for a result.
        if found:
            self._panes.append((key, timestamp, window, pane))
        return self.finish_bundle() if full else ()

    def finish_bundle(self) -> Any:
        if not self._panes:
            return []
        self._flush()
        panes, table = self._panes, self._builder.table()
        self.start_bundle()
        if self._as_sketch:
            results = [summary_at(table, row) for row in range(len(table))]
        else:
            results = to_python(table.estimate(), len(table))
        return [
            WindowedValue((key, result), timestamp, (window,), pane)
            for (key, timestamp, window, pane), result in zip(panes, results, strict=True)
        ]

    def _flush(self) -> None:
        if self._rows:
            self._builder.add_rows(self._rows, np.array(self._owners))
            self._rows, self._owners, self._size = [], [], 0


def _pane(key: Any, partial: bytes, window: Any, info: PaneInfo) -> WindowedValue:
    return WindowedValue((key, [partial]), window.max_timestamp(), (window,), info)


def _encode(rows: Iterable[bytes], fired: bool = False) -> bytes:
    header = serde.V1_HEADER
    return _VERSION + b"".join(header.pack(0, 0, fired, False, len(row)) + row for row in rows)


def _decode(partial: bytes | None) -> tuple[list[bytes], bool]:
    """The encoded summaries of a partial, and whether its window has fired."""
    if not partial:
        return [], False
    serde.check_version(partial, _VERSION)
    headers, rows = serde.split_version_1(partial)
    return rows, any(flags & FIRED for _, _, flags in headers[-1:])
