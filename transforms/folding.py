"""Fold partial summaries into keyed state, and emit panes as the watermark passes.

Every pane holds its whole window so far, and none is empty. The names of the state cells and
timers are part of a savepoint's format.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from ..windowing.assembly import merged, overlapping
from ..windowing.span import Span
from .coders import SPANS

_HELD = ReadModifyWriteStateSpec("held", SPANS)
_WINDOW_DUE = TimerSpec("window-due", TimeDomain.WATERMARK)
_SESSION_DUE = TimerSpec("session-due", TimeDomain.WATERMARK)
_EARLY = TimerSpec("early", TimeDomain.REAL_TIME)

_KEY: Any = beam.DoFn.KeyParam
_WINDOW: Any = beam.DoFn.WindowParam
_TIMESTAMP: Any = beam.DoFn.TimestampParam
_HELD_PARAM: Any = beam.DoFn.StateParam(_HELD)
_WINDOW_DUE_PARAM: Any = beam.DoFn.TimerParam(_WINDOW_DUE)
_SESSION_DUE_PARAM: Any = beam.DoFn.TimerParam(_SESSION_DUE)
_EARLY_PARAM: Any = beam.DoFn.TimerParam(_EARLY)


class _Fold(beam.DoFn):
    """Takes (key, encoded spans), and gives (key, timing, span) for each pane."""

    def __init__(self, lateness_us: int, early: float | None) -> None:
        super().__init__()
        self._lateness_us, self._early = lateness_us, early

    def _arm_early(self, before: list[Span], early: Any) -> None:
        # A fresh span means that the timer is running. Setting it again would put it off for ever.
        if self._early and not any(span.fresh for span in before):
            early.set(Timestamp.now() + self._early)

    @on_timer(_EARLY)
    def on_early(self, key: Any = _KEY, held: Any = _HELD_PARAM) -> Iterator[Any]:
        spans: list[Span] = held.read() or []
        if fresh := [span for span in spans if span.fresh]:
            held.write([span._replace(fresh=False) for span in spans])
            yield from ((key, "early", span) for span in fresh)


class FoldWindow(_Fold):
    """For windows that do not merge. The state is one summary for each key and open window."""

    def process(
        self,
        element: tuple[Any, bytes],
        window: Any = _WINDOW,
        held: Any = _HELD_PARAM,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        key, encoded = element
        before: list[Span] = held.read() or []
        closed = any(span.closed for span in before)
        bounds = (0, 0) if window == GlobalWindow() else (window.start.micros, window.end.micros)
        span = Span(*bounds, _joined(before + SPANS.decode(encoded)), closed, fresh=not closed)
        held.write([span])
        if closed:
            yield key, "late", span
            return
        self._arm_early(before, early)
        if not before:
            due.set(window.max_timestamp())

    @on_timer(_WINDOW_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        held: Any = _HELD_PARAM,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        """Fires at the window's end and, given lateness, again when that runs out."""
        for span in held.read() or []:
            if span.closed or not self._lateness_us:
                held.clear()
            else:
                held.write([span._replace(closed=True, fresh=False)])
                due.set(_just_before(span.end + self._lateness_us))
            if not span.closed:
                if self._early:
                    early.clear()
                yield key, "on_time", span


class FoldSessions(_Fold):
    """For sessions, in the global window: Beam allows no state under merging windows.

    The state is one summary for each session of the key. A closed session is kept for one gap
    beyond the lateness, which is as long as a record that is not late can still fall inside it.
    """

    def __init__(self, gap_us: int, lateness_us: int, early: float | None) -> None:
        super().__init__(lateness_us, early)
        self._gap_us = gap_us

    def process(
        self,
        element: tuple[Any, bytes],
        held: Any = _HELD_PARAM,
        due: Any = _SESSION_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        key, encoded = element
        before: list[Span] = held.read() or []
        arrived = [span._replace(fresh=True) for span in SPANS.decode(encoded)]
        sessions = []
        for run in overlapping(before + arrived):
            session = run[0]
            if len(run) > 1:
                end = max(span.end for span in run)
                closed = any(span.closed and span.end == end for span in run)
                session = Span(session.start, end, _joined(run), closed, fresh=not closed)
                if closed:
                    yield key, "late", session
            sessions.append(session)
        self._keep(sessions, held, due)
        if any(session.fresh for session in sessions):
            self._arm_early(before, early)
        if len(arrived) > 1:
            # A replay opens many sessions at once. This closes them in one firing, not one each.
            last = max(span.end for span in arrived)
            due.set(_just_before(last), dynamic_timer_tag=str(last))

    @on_timer(_SESSION_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        held: Any = _HELD_PARAM,
        due: Any = _SESSION_DUE_PARAM,
        early: Any = _EARLY_PARAM,
    ) -> Iterator[Any]:
        # Flink hands a timer's time back rounded down to milliseconds.
        reached = (timestamp.micros // 1000 + 1) * 1000
        sessions = []
        for session in held.read() or []:
            if not session.closed and session.end <= reached:
                yield key, "on_time", session
                session = session._replace(closed=True, fresh=False)
            if self._due(session) > reached:
                sessions.append(session)
        self._keep(sessions, held, due)
        if self._early and not any(session.fresh for session in sessions):
            early.clear()

    def _due(self, session: Span) -> int:
        return session.end + (self._gap_us + self._lateness_us if session.closed else 0)

    def _keep(self, sessions: list[Span], held: Any, due: Any) -> None:
        if sessions:
            held.write(sessions)
            due.set(_just_before(min(map(self._due, sessions))))
        else:
            held.clear()


def _joined(spans: list[Span]) -> bytes:
    return spans[0].sketch if len(spans) == 1 else merged(spans).to_bytes()


def _just_before(micros: int) -> Timestamp:
    """A timer that fires once the watermark, in whole milliseconds, has reached that time."""
    return Timestamp(micros=-(-micros // 1000) * 1000 - 1)
