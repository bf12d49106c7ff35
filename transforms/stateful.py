"""The stateful DoFns of `Summarize.Events`: they merge partials, and emit panes on timers.

Their key is a shard of the user's keys. Every pane holds its whole window so far, and none is
empty. The names of the timers are part of a savepoint's format.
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
from ..sketches.kernels.arrays import Mask
from ..windowing import serde
from ..windowing.alerts import Alerts
from ..windowing.pane import EARLY, LATE, ON_TIME, Panes
from ..windowing.partials import DIRTY, FIRED, WindowPartials
from .shard_state import COMPACTED, PENDING, STATUS, WindowShardState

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
EARLY_PARAM: Any = beam.DoFn.TimerParam(_EARLY)


class ShardStateFn(beam.DoFn):
    """From (state key, encoded partials) to (state key, `Panes`). This base emits early panes.

    `early` is the processing time between early panes in seconds, or None for none.
    """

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
        """Emit an early pane for each open window that has new items."""
        state = WindowShardState(key, compacted, pending, status, self._merger(window))
        if state.empty or state.status.fired:
            return
        partials = state.merged()
        changed = partials.has_flag(DIRTY) & ~partials.has_flag(FIRED)
        partials, emitted = self._fire(partials, changed, early=True)
        state.status.early_timer_set = False
        state.overwrite(partials)
        yield from ((key, panes) for panes in emitted)

    def _merger(self, window: Any) -> Callable[[WindowPartials], WindowPartials]:
        """The function that merges partials into one row for each key and window."""
        raise NotImplementedError

    def _set_early_timer(self, state: WindowShardState, timer: Any) -> None:
        # Setting the timer again with every element would postpone it for ever.
        if self._early and not state.status.early_timer_set:
            state.status.early_timer_set = True
            timer.set(Timestamp.now() + self._early)

    def _fire(
        self, partials: WindowPartials, chosen: Mask, early: bool = False
    ) -> tuple[WindowPartials, list[Panes]]:
        """Make panes of the chosen rows: late for those that have fired before, else on time.

        Returns all rows with their new flags, and a list of one batch of panes, or of none.
        """
        if not chosen.any():
            return partials, []
        timings = EARLY if early else np.where(partials.has_flag(FIRED)[chosen], LATE, ON_TIME)
        panes = Panes.of(partials.where(chosen), timings, self._alerts)
        flags = partials.flags.copy()
        flags[chosen] = flags[chosen] & ~DIRTY | (0 if early else FIRED) | panes.partials.flags
        return partials.with_flags(flags), [panes]


class WindowStateFn(ShardStateFn):
    """Fixed, sliding and global windows. Beam keeps one `ShardState` for each shard and window."""

    def _merger(self, window: Any) -> Callable[[WindowPartials], WindowPartials]:
        bounds = (0, 0) if window == GlobalWindow() else (window.start.micros, window.end.micros)
        return lambda partials: partials.in_window(*bounds).merge_by_window()

    def process(
        self,
        element: tuple[Any, bytes],
        window: Any = _WINDOW,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        due: Any = _WINDOW_DUE_PARAM,
        early: Any = EARLY_PARAM,
    ) -> Iterator[Any]:
        """Store the partials. If the window has fired already, emit their keys' panes at once."""
        key, encoded = element
        merge = self._merger(window)
        state = WindowShardState(key, compacted, pending, status, merge)
        if not state.status.fired:
            if state.empty:
                due.set(window.max_timestamp())
            self._set_early_timer(state, early)
            state.append(encoded)
            return
        # Only the keys that arrived are merged. A key that is new here gets its on-time pane now.
        arrived, stored = merge(serde.decode(encoded)), state.read_all()
        touched = pc.is_in(stored.keys, arrived.keys).to_numpy(zero_copy_only=False)
        partials = merge(WindowPartials.concat([stored.where(touched), arrived]))
        partials, (panes,) = self._fire(partials, np.ones(len(partials), bool))
        state.append(serde.encode(arrived.with_flags(partials.flags)))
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
        early: Any = EARLY_PARAM,
    ) -> Iterator[Any]:
        """Emit the on-time panes at the window's end. Clear the state once lateness has run out."""
        state = WindowShardState(key, compacted, pending, status, self._merger(window))
        if state.empty or state.status.fired:
            state.clear()
            return
        partials = state.merged()
        partials, (panes,) = self._fire(partials, np.ones(len(partials), bool))
        if self._early:
            early.clear()
        if self._lateness_us:
            state.status.fired = True
            state.overwrite(partials)
            due.set(just_before(window.end.micros + self._lateness_us))
        else:
            state.clear()
        yield key, panes


class SessionStateFn(ShardStateFn):
    """Sessions, merged here in the global window: Beam allows no state under merging windows.

    One `ShardState` holds all the sessions of a shard. A session is due when the watermark reaches
    its end. It then fires, and is due again one gap beyond the lateness, when it expires: until
    then a record that is not too late can still fall inside it.

    A DoFn learns the watermark only from its timers, and a timer for each session would rewrite the
    whole state each time. So cheap probe timers are set at the 1st, 2nd, 4th, ... next due time.
    Those that fire record the watermark and set the one due timer. That timer makes a single pass
    over the state, which handles at least half of the sessions that are due.
    """

    def __init__(self, gap_us: int, lateness_us: int, early: float | None, alerts: Alerts) -> None:
        super().__init__(lateness_us, early, alerts)
        self._gap_us = gap_us

    def _merger(self, window: Any) -> Callable[[WindowPartials], WindowPartials]:
        return WindowPartials.merge_by_session

    def process(
        self,
        element: tuple[Any, bytes],
        timestamp: Any = _TIMESTAMP,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = EARLY_PARAM,
    ) -> None:
        """Store the partials, whose timestamp is the last millisecond of their earliest end."""
        key, encoded = element
        state = WindowShardState(key, compacted, pending, status, WindowPartials.merge_by_session)
        if (end := watermark_at(timestamp)) < state.status.due:
            state.status.due = end
            probe.set(just_before(end), dynamic_timer_tag="0")
        self._set_early_timer(state, early)
        state.append(encoded)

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
        """Record how far the watermark has come, and ask for a pass if any session is due."""
        state = WindowShardState(key, compacted, pending, status, WindowPartials.merge_by_session)
        if (watermark := watermark_at(timestamp)) >= state.status.due:
            state.status.watermark = max(state.status.watermark, watermark)
            state.save()
            due.set(just_before(watermark))

    @on_timer(_SESSION_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = EARLY_PARAM,
    ) -> Iterator[Any]:
        """Fire the sessions that are ready, drop the expired ones, and wait for the rest."""
        state = WindowShardState(key, compacted, pending, status, WindowPartials.merge_by_session)
        if state.empty:
            return
        watermark = state.status.watermark = max(state.status.watermark, watermark_at(timestamp))
        sessions = state.merged()
        sessions, emitted = self._fire(sessions, _ready_to_fire(sessions, watermark))
        sessions, due_times = self._drop_expired(sessions, watermark)
        set_probes(probe, due_times)
        if self._early and not sessions.has_flag(DIRTY).any():
            state.status.early_timer_set = False
            early.clear()
        state.status.due = due_times[0] if due_times else 0
        state.overwrite(sessions)
        yield from ((key, panes) for panes in emitted)

    def _drop_expired(
        self, sessions: WindowPartials, watermark: int
    ) -> tuple[WindowPartials, list[int]]:
        """The sessions that are still needed, and the sorted times at which any is next due."""
        due = sessions.ends + sessions.has_flag(FIRED) * (self._gap_us + self._lateness_us)
        return sessions.where(due > watermark), np.unique(due[due > watermark]).tolist()


def _ready_to_fire(sessions: WindowPartials, watermark: int) -> Mask:
    """A session fires when the watermark reaches its end, and again if it has new items since."""
    return np.where(sessions.has_flag(FIRED), sessions.has_flag(DIRTY), sessions.ends <= watermark)


def set_probes(probe: Any, due_times: list[int]) -> None:
    """Set a probe timer at the 1st, 2nd, 4th, ... due time."""
    for level in range(len(due_times).bit_length()):
        probe.set(just_before(due_times[2**level - 1]), dynamic_timer_tag=str(level))


def just_before(micros: int) -> Timestamp:
    """The time for a timer that must fire when a watermark in milliseconds reaches `micros`."""
    return Timestamp(micros=-(-micros // 1000) * 1000 - 1)


def watermark_at(timestamp: Timestamp) -> int:
    """Undo `just_before`, also for a timestamp that Flink has rounded down to milliseconds."""
    return (timestamp.micros // 1000 + 1) * 1000
