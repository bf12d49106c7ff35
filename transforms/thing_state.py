"""The stateful DoFn of `Summarize.Events` with a `Pooling`: it keeps things, and their windows.

One step does both, in the global window. A thing is counted after its own time, and Beam's Python
timers cannot hold the watermark back for it, so a later step might close its window first. The
names of the state and the timers are part of a savepoint's format.
"""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from ..sketches.kernels.arrays import Ints
from ..sketches.summary import plan_of
from ..windowing import serde
from ..windowing.alerts import Alerts
from ..windowing.pane import Panes
from ..windowing.partials import DIRTY, WindowPartials
from ..windowing.slicing import copy_to_windows, summarize_slices
from ..windowing.things import EndedThings, ThingPartials
from ..windowing.windows import MAX_TIMESTAMP, Windows, micros
from .shard_state import COMPACTED, PENDING, STATUS, ThingShardState, WindowShardState
from .stateful import EARLY_PARAM, ShardStateFn, just_before, set_probes, watermark_at

_THINGS_DUE = TimerSpec("things-due", TimeDomain.WATERMARK)
_PROBE = TimerSpec("things-probe", TimeDomain.WATERMARK)

_KEY: Any = beam.DoFn.KeyParam
_TIMESTAMP: Any = beam.DoFn.TimestampParam
_DUE_PARAM: Any = beam.DoFn.TimerParam(_THINGS_DUE)
_PROBE_PARAM: Any = beam.DoFn.TimerParam(_PROBE)
_THINGS: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("things", BytesCoder()))
_NEW_THINGS: Any = beam.DoFn.StateParam(BagStateSpec("new-things", BytesCoder()))
_THINGS_STATUS: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("things-status", BytesCoder()))

_MIN_TICK_US = 1_000_000


def due_times(things: ThingPartials, windows: Windows) -> Ints:
    """The watermark at which each thing is next looked at.

    A pass reads all the things of a shard. So a thing that is final waits for the next tick, which
    comes once in a gap or with each early pane, unless its first window closes before that.
    """
    tick = max(_MIN_TICK_US, min(windows.entity_gap_us, micros(windows.early or 1e11)))
    next_ticks = -(-windows.counted_at(things.lasts) // tick) * tick
    return np.minimum(next_ticks, windows.first_ends(things.lasts) + windows.wait_us)


class ThingStateFn(ShardStateFn):
    """From (state key, (due time, partial things)) to (state key, `EndedThings` or `Panes`).

    A shard has two states, for the things that may go on and for the open windows of those that
    have ended. Probe timers find the watermark, as they do for `SessionStateFn`.
    """

    def __init__(self, windows: Windows, settings: dict[str, Any], alerts: Alerts) -> None:
        super().__init__(0, windows.early, alerts)
        self._windows, self._settings = windows, settings

    def _merger(self, window: Any) -> Callable[[WindowPartials], WindowPartials]:
        by_session = self._windows.gap
        return WindowPartials.merge_by_session if by_session else WindowPartials.merge_by_window

    def process(
        self,
        element: tuple[Any, tuple[int, bytes]],
        things: Any = _THINGS,
        new_things: Any = _NEW_THINGS,
        things_status: Any = _THINGS_STATUS,
        probe: Any = _PROBE_PARAM,
    ) -> None:
        """Store the partial things, and set the first probe if they are due before all else."""
        _, (due, encoded) = element
        state = ThingShardState(things, new_things, things_status, self._windows)
        if due < state.status.due:
            state.status.due = due
            probe.set(just_before(due), dynamic_timer_tag="0")
        state.append(encoded)

    @on_timer(_PROBE)
    def on_probe(
        self,
        timestamp: Any = _TIMESTAMP,
        things: Any = _THINGS,
        new_things: Any = _NEW_THINGS,
        things_status: Any = _THINGS_STATUS,
        due: Any = _DUE_PARAM,
    ) -> None:
        """Record how far the watermark has come, and ask for a pass if anything is due."""
        state = ThingShardState(things, new_things, things_status, self._windows)
        if (watermark := watermark_at(timestamp)) >= state.status.due:
            state.status.watermark = max(state.status.watermark, watermark)
            state.save()
            due.set(just_before(watermark))

    @on_timer(_THINGS_DUE)
    def on_due(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        things: Any = _THINGS,
        new_things: Any = _NEW_THINGS,
        things_status: Any = _THINGS_STATUS,
        compacted: Any = COMPACTED,
        pending: Any = PENDING,
        status: Any = STATUS,
        probe: Any = _PROBE_PARAM,
        early: Any = EARLY_PARAM,
    ) -> Iterator[Any]:
        """Move the things that are final into their windows, and then close the windows due."""
        in_view = ThingShardState(things, new_things, things_status, self._windows)
        open_windows = WindowShardState(key, compacted, pending, status, self._merger(None))
        watermark = max(in_view.status.watermark, watermark_at(timestamp))
        ended, things_due = self._end_things(in_view, watermark)
        if ended and len(ended.events):
            self._set_early_timer(open_windows, early)
            self._add_to_windows(open_windows, ended)
        panes, windows_due = self._close_windows(open_windows, watermark)
        if self._early and open_windows.empty:
            early.clear()
        # The things' status holds the earliest of all due times, also while no thing is in view.
        if due := np.union1d(things_due, windows_due).tolist():
            set_probes(probe, due)
            in_view.status.due, in_view.status.watermark = due[0], watermark
            in_view.save()
        else:
            in_view.clear()
        yield from ((key, output) for output in (ended, panes) if output)

    def _end_things(
        self, state: ThingShardState, watermark: int
    ) -> tuple[EndedThings | None, Ints]:
        """Remove and return the things that are final, with the times when the others are due."""
        if state.empty:
            return None, np.zeros(0, np.int64)
        things = state.merged()
        final = self._windows.counted_at(things.lasts) <= watermark
        ended = things.where(final).ended(self._windows) if final.any() else None
        state.overwrite(things := things.where(~final))
        return ended, due_times(things, self._windows)

    def _add_to_windows(self, state: WindowShardState, ended: EndedThings) -> None:
        slices = summarize_slices(ended.events, self._windows, plan_of(self._settings))
        partials = copy_to_windows(slices.with_flags(slices.flags | DIRTY), self._windows)
        state.status.due = min(state.status.due, int(partials.ends.min()) + self._windows.wait_us)
        state.append(serde.encode(partials))

    def _close_windows(self, state: WindowShardState, watermark: int) -> tuple[Panes | None, Ints]:
        """Remove the windows that are due. Returns their panes, and when the others are due."""
        if state.status.due > watermark:
            return None, np.array([] if state.empty else [state.status.due], np.int64)
        partials = state.merged()
        due = partials.ends + self._windows.wait_us
        emitted = self._fire(partials, closed := due <= watermark)[1]
        state.status.due = int(due[~closed].min(initial=MAX_TIMESTAMP))
        state.overwrite(partials.where(~closed))
        return emitted[0] if emitted else None, due[~closed]
