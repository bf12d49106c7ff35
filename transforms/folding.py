"""Fold partial summaries into keyed state, and emit panes as the watermark passes.

Every pane holds its whole window so far, and none is empty. The names of the timers are part of a
savepoint's format.
"""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from ..sketches.items.values import pc
from ..sketches.kernels.arrays import Ints, Mask
from ..windowing import span_bytes
from ..windowing.alerts import Alerts
from ..windowing.pane import EARLY, LATE, ON_TIME, Panes
from ..windowing.spans import CLOSED, FRESH, Spans
from .cells import HELD, STATUS, WAITING, Cell

_WINDOW_DUE = TimerSpec("window-due", TimeDomain.WATERMARK)
_SESSION_DUE = TimerSpec("session-due", TimeDomain.WATERMARK)
_PROBE = TimerSpec("session-probe", TimeDomain.WATERMARK)
_EARLY = TimerSpec("early", TimeDomain.REAL_TIME)

_KEY: Any = beam.DoFn.KeyParam
_WINDOW: Any = beam.DoFn.WindowParam
_TIMESTAMP: Any = beam.DoFn.TimestampParam
_WINDOW_DUE_PARAM: Any = beam.DoFn.TimerParam(_WINDOW_DUE)
_SESSION_DUE_PARAM: Any = beam.DoFn.TimerParam(_SESSION_DUE)
_PROBE_PARAM: Any = beam.DoFn.TimerParam(_PROBE)
_EARLY_PARAM: Any = beam.DoFn.TimerParam(_EARLY)


class _Fold(beam.DoFn):
    """Takes (cell, encoded spans), and gives (cell, `Panes`)."""

    def __init__(self, lateness_us: int, early: float | None, alerts: Alerts) -> None:
        super().__init__()
        self._lateness_us, self._early, self._alerts = lateness_us, early, alerts

    @on_timer(_EARLY)
    def on_early(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        held: Any = HELD,
        waiting: Any = WAITING,
        status: Any = STATUS,
    ) -> Iterator[Any]:
        cell = Cell(key, held, waiting, status, self._join(window))
        if cell.empty or cell.status.closed:
            return
        spans = cell.folded()
        running = spans.marked(FRESH) & ~spans.marked(CLOSED)
        spans, emitted = self._emit(spans, running, np.full(len(spans), EARLY))
        cell.status.armed = False
        cell.keep(spans)
        yield from ((key, panes) for panes in emitted)

    def _join(self, window: Any) -> Callable[[Spans], Spans]:
        raise NotImplementedError

    def _arm_early(self, cell: Cell, early: Any) -> None:
        # Setting a running timer again would put it off for ever.
        if self._early and not cell.status.armed:
            cell.status.armed = True
            early.set(Timestamp.now() + self._early)

    def _emit(self, spans: Spans, chosen: Mask, timings: Ints) -> tuple[Spans, list[Panes]]:
        """The spans with their new marks, and the panes of the chosen ones, if there are any."""
        if not chosen.any():
            return spans, []
        panes = Panes.of(spans.where(chosen), timings[chosen], self._alerts)
        marks = spans.marks.copy()
        marks[chosen] = (
            marks[chosen] & ~FRESH | (panes.timings != EARLY) * CLOSED | panes.spans.marks
        )
        return spans.with_marks(marks), [panes]


class FoldWindow(_Fold):
    """For windows that do not merge. A cell is one open window of a shard."""

    def _join(self, window: Any) -> Callable[[Spans], Spans]:
        return lambda spans: spans.within(*_bounds(window)).by_window()

    def process(
        self,
        element: tuple[Any, bytes],
        window: Any = _WINDOW,
        held: Any = HELD,
        waiting: Any = WAITING,
        status: Any = STATUS,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        key, partial = element
        cell = Cell(key, held, waiting, status, self._join(window))
        if not cell.status.closed:
            if cell.empty:
                due.set(window.max_timestamp())
            self._arm_early(cell, early)
            cell.append(partial)
            return
        # Only the keys that arrived are merged. One that is new here has its first pane now.
        arrived, before = span_bytes.decode(partial), cell.parts()
        touched = pc.is_in(before.keys, arrived.keys).to_numpy(zero_copy_only=False)
        arrived = self._join(window)(arrived)
        spans = self._join(window)(Spans.concat([before.where(touched), arrived]))
        spans, (panes,) = self._emit(spans, np.ones(len(spans), bool), _timings(spans))
        cell.append(span_bytes.encode(arrived.with_marks(spans.marks)))
        yield key, panes

    @on_timer(_WINDOW_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        held: Any = HELD,
        waiting: Any = WAITING,
        status: Any = STATUS,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        """Fires at the window's end and, given lateness, again when that runs out."""
        cell = Cell(key, held, waiting, status, self._join(window))
        if cell.empty or cell.status.closed:
            cell.clear()
            return
        spans = cell.folded()
        spans, (panes,) = self._emit(spans, np.ones(len(spans), bool), _timings(spans))
        if self._early:
            early.clear()
        if self._lateness_us:
            cell.status.closed = True
            cell.keep(spans)
            due.set(_just_before(window.end.micros + self._lateness_us))
        else:
            cell.clear()
        yield key, panes


class FoldSessions(_Fold):
    """For sessions, in the global window: Beam allows no state under merging windows.

    A cell is all the sessions of a shard. A closed one is kept for one gap beyond the lateness,
    which is as long as a record that is not late can still fall inside it.

    Beam tells the watermark only by firing timers, and closing sessions one by one would rewrite
    the cell for each. So cheap probes wait at the 1st, 2nd, 4th, ... next end, and those that fire
    ask for one pass over the cell, which closes at least half of what is ripe.
    """

    def __init__(self, gap_us: int, lateness_us: int, early: float | None, alerts: Alerts) -> None:
        super().__init__(lateness_us, early, alerts)
        self._gap_us = gap_us

    def _join(self, window: Any) -> Callable[[Spans], Spans]:
        return Spans.by_session

    def process(
        self,
        element: tuple[Any, bytes],
        timestamp: Any = _TIMESTAMP,
        held: Any = HELD,
        waiting: Any = WAITING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> None:
        """The element is stamped in the last millisecond of its first session to end."""
        key, partial = element
        cell = Cell(key, held, waiting, status, Spans.by_session)
        if (end := _reached(timestamp)) < cell.status.due:
            cell.status.due = end
            probe.set(_just_before(end), dynamic_timer_tag="0")
        self._arm_early(cell, early)
        cell.append(partial)

    @on_timer(_PROBE)
    def on_probe(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        held: Any = HELD,
        waiting: Any = WAITING,
        status: Any = STATUS,
        due: Any = _SESSION_DUE_PARAM,
    ) -> None:
        cell = Cell(key, held, waiting, status, Spans.by_session)
        if (reached := _reached(timestamp)) >= cell.status.due:
            cell.status.reached = max(cell.status.reached, reached)
            cell.save()
            due.set(_just_before(reached))

    @on_timer(_SESSION_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        held: Any = HELD,
        waiting: Any = WAITING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        cell = Cell(key, held, waiting, status, Spans.by_session)
        if cell.empty:
            return
        reached = cell.status.reached = max(cell.status.reached, _reached(timestamp))
        spans = cell.folded()
        ripe = np.where(spans.marked(CLOSED), spans.marked(FRESH), spans.ends <= reached)
        spans, emitted = self._emit(spans, ripe, _timings(spans))
        dues = spans.ends + spans.marked(CLOSED) * (self._gap_us + self._lateness_us)
        spans, dues = spans.where(dues > reached), np.unique(dues[dues > reached]).tolist()
        for rung in range(len(dues).bit_length()):
            probe.set(_just_before(dues[2**rung - 1]), dynamic_timer_tag=str(rung))
        if self._early and not spans.marked(FRESH).any():
            cell.status.armed = False
            early.clear()
        cell.status.due = dues[0] if dues else 0
        cell.keep(spans)
        yield from ((key, panes) for panes in emitted)


def _bounds(window: Any) -> tuple[int, int]:
    return (0, 0) if window == GlobalWindow() else (window.start.micros, window.end.micros)


def _timings(spans: Spans) -> Ints:
    return np.where(spans.marked(CLOSED), LATE, ON_TIME)


def _just_before(micros: int) -> Timestamp:
    """A timer that fires once the watermark, in whole milliseconds, has reached that time."""
    return Timestamp(micros=-(-micros // 1000) * 1000 - 1)


def _reached(timestamp: Timestamp) -> int:
    """The inverse of that. Flink hands a time back rounded down to milliseconds."""
    return (timestamp.micros // 1000 + 1) * 1000
