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
from ..windowing.spans import DIRTY, FIRED, Spans
from .shard_state import COMPACTED, PENDING, STATUS, ShardState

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


class _ShardStateFn(beam.DoFn):
    """Takes (cell, encoded spans), and gives (cell, `Panes`)."""

    def __init__(self, lateness_us: int, early: float | None, alerts: Alerts) -> None:
        super().__init__()
        self._lateness_us, self._early, self._alerts = lateness_us, early, alerts

    @on_timer(_EARLY)
    def on_early(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
    ) -> Iterator[Any]:
        state = ShardState(key, compacted, pending, status, self._merge(window))
        if state.empty or state.status.fired:
            return
        spans = state.merged()
        running = spans.has_flag(DIRTY) & ~spans.has_flag(FIRED)
        spans, emitted = self._emit(spans, running, np.full(len(spans), EARLY))
        state.status.early_timer_set = False
        state.overwrite(spans)
        yield from ((key, panes) for panes in emitted)

    def _merge(self, window: Any) -> Callable[[Spans], Spans]:
        raise NotImplementedError

    def _set_early_timer(self, state: ShardState, early: Any) -> None:
        # Setting a running timer again would put it off for ever.
        if self._early and not state.status.early_timer_set:
            state.status.early_timer_set = True
            early.set(Timestamp.now() + self._early)

    def _emit(self, spans: Spans, chosen: Mask, timings: Ints) -> tuple[Spans, list[Panes]]:
        """The spans with their new marks, and the panes of the chosen ones, if there are any."""
        if not chosen.any():
            return spans, []
        panes = Panes.of(spans.where(chosen), timings[chosen], self._alerts)
        marks = spans.marks.copy()
        marks[chosen] = (
            marks[chosen] & ~DIRTY | (panes.timings != EARLY) * FIRED | panes.spans.marks
        )
        return spans.with_flags(marks), [panes]


class WindowStateFn(_ShardStateFn):
    """For windows that do not merge. A cell is one open window of a shard."""

    def _merge(self, window: Any) -> Callable[[Spans], Spans]:
        return lambda spans: spans.in_window(*_bounds(window)).merge_by_window()

    def process(
        self,
        element: tuple[Any, bytes],
        window: Any = _WINDOW,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        key, partial = element
        state = ShardState(key, compacted, pending, status, self._merge(window))
        if not state.status.fired:
            if state.empty:
                due.set(window.max_timestamp())
            self._set_early_timer(state, early)
            state.append(partial)
            return
        # Only the keys that arrived are merged. One that is new here has its first pane now.
        arrived, before = span_bytes.decode(partial), state.read_all()
        touched = pc.is_in(before.keys, arrived.keys).to_numpy(zero_copy_only=False)
        arrived = self._merge(window)(arrived)
        spans = self._merge(window)(Spans.concat([before.where(touched), arrived]))
        spans, (panes,) = self._emit(spans, np.ones(len(spans), bool), _timings(spans))
        state.append(span_bytes.encode(arrived.with_flags(spans.marks)))
        yield key, panes

    @on_timer(_WINDOW_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        """Fires at the window's end and, given lateness, again when that runs out."""
        state = ShardState(key, compacted, pending, status, self._merge(window))
        if state.empty or state.status.fired:
            state.clear()
            return
        spans = state.merged()
        spans, (panes,) = self._emit(spans, np.ones(len(spans), bool), _timings(spans))
        if self._early:
            early.clear()
        if self._lateness_us:
            state.status.fired = True
            state.overwrite(spans)
            due.set(_just_before(window.end.micros + self._lateness_us))
        else:
            state.clear()
        yield key, panes


class SessionStateFn(_ShardStateFn):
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

    def _merge(self, window: Any) -> Callable[[Spans], Spans]:
        return Spans.merge_by_session

    def process(
        self,
        element: tuple[Any, bytes],
        timestamp: Any = _TIMESTAMP,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> None:
        """The element is stamped in the last millisecond of its first session to end."""
        key, partial = element
        state = ShardState(key, compacted, pending, status, Spans.merge_by_session)
        if (end := _reached(timestamp)) < state.status.due:
            state.status.due = end
            probe.set(_just_before(end), dynamic_timer_tag="0")
        self._set_early_timer(state, early)
        state.append(partial)

    @on_timer(_PROBE)
    def on_probe(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        due: Any = _SESSION_DUE_PARAM,
    ) -> None:
        state = ShardState(key, compacted, pending, status, Spans.merge_by_session)
        if (reached := _reached(timestamp)) >= state.status.due:
            state.status.reached = max(state.status.reached, reached)
            state.save()
            due.set(_just_before(reached))

    @on_timer(_SESSION_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        state = ShardState(key, compacted, pending, status, Spans.merge_by_session)
        if state.empty:
            return
        reached = state.status.reached = max(state.status.reached, _reached(timestamp))
        spans = state.merged()
        ripe = np.where(spans.has_flag(FIRED), spans.has_flag(DIRTY), spans.ends <= reached)
        spans, emitted = self._emit(spans, ripe, _timings(spans))
        dues = spans.ends + spans.has_flag(FIRED) * (self._gap_us + self._lateness_us)
        spans, dues = spans.where(dues > reached), np.unique(dues[dues > reached]).tolist()
        for rung in range(len(dues).bit_length()):
            probe.set(_just_before(dues[2**rung - 1]), dynamic_timer_tag=str(rung))
        if self._early and not spans.has_flag(DIRTY).any():
            state.status.early_timer_set = False
            early.clear()
        state.status.due = dues[0] if dues else 0
        state.overwrite(spans)
        yield from ((key, panes) for panes in emitted)


def _bounds(window: Any) -> tuple[int, int]:
    return (0, 0) if window == GlobalWindow() else (window.start.micros, window.end.micros)


def _timings(spans: Spans) -> Ints:
    return np.where(spans.has_flag(FIRED), LATE, ON_TIME)


def _just_before(micros: int) -> Timestamp:
    """A timer that fires once the watermark, in whole milliseconds, has reached that time."""
    return Timestamp(micros=-(-micros // 1000) * 1000 - 1)


def _reached(timestamp: Timestamp) -> int:
    """The inverse of that. Flink hands a time back rounded down to milliseconds."""
    return (timestamp.micros // 1000 + 1) * 1000
