"""A shortcut for replaying history: windows that open and close within one poll need no state.

Beam's engine spends milliseconds on each window's state and timers, however few its records. These
windows are instead summarised together, as those of bounded input are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ....sketches import Summary
from ....sketches.summary import plan_of
from ....windowing.events import Events
from ....windowing.merge import merge_into_windows
from ....windowing.pane import ON_TIME, Panes
from ....windowing.slicing import summarize_slices
from ....windowing.windows import MIN_TIMESTAMP
from ...job.settings import JobSettings
from .engine import EngineState

_FEWEST_WINDOWS = 8
"""The shortcut is taken only if the closed windows span this many slides."""


class ClosedWindows:
    """Takes such windows out of each poll, and gives their panes in order among the pipeline's.

    Sessions share one state already, and things are pooled in state, so neither takes the shortcut.
    """

    def __init__(self, settings: JobSettings) -> None:
        self._windows, self._alerts = settings.windows, settings.alerts
        self._plan = plan_of(Summary(**settings.summary).settings)
        self._panes: list[Panes] = []
        # The windows that were taken from the last poll end after the first, up to the second.
        self._ends = MIN_TIMESTAMP, MIN_TIMESTAMP

    def take(self, events: Events, watermark: int, state: EngineState) -> Events:
        """Summarise the windows that `watermark` closes, and give the events that others need.

        `events` are all those of a poll, and `watermark` is the reader's after it.
        """
        windows, times = self._windows, events.times
        if not windows.size or windows.pooling or times is None:
            return events
        first_ends = windows.deadlines(times) - windows.lateness_us
        last_ends = times - times % windows.slide_us + windows.size_us
        until, least = watermark - windows.lateness_us, _FEWEST_WINDOWS * windows.slide_us
        if min(until, last_ends.max()) - first_ends.min() < least:
            return events
        # A window that has state must be finished by the pipeline, and so are all before it.
        ends_in_state = (entry.window[1] for entry in state.entries() if entry.window)
        after = max((end for end in ends_in_state if end <= until), default=MIN_TIMESTAMP)
        if len(inside := np.flatnonzero((last_ends > after) & (first_ends <= until))):
            slices = summarize_slices(events.take(inside), windows, self._plan)
            self._ends = after, until
            whole = (
                Panes.of(p, ON_TIME, self._alerts) for p in merge_into_windows([slices], windows)
            )
            self._panes = self._select(list(whole), taken=True)
        return events.take(np.flatnonzero((first_ends <= after) | (last_ends > until)))

    def among(self, batch: Sequence[Panes]) -> list[Panes]:
        """The pipeline's panes, with those of the taken windows if these end earlier.

        Where windows slide, the pipeline sees a part of some taken ones. Its panes of them go.
        """
        batch = self._select(batch, taken=False)
        latest = max((panes.partials.ends.max() for panes in batch), default=-math.inf)
        if latest > self._ends[1]:
            batch, self._panes = [*self._panes, *batch], []
        return batch

    def finish_poll(self) -> list[Panes]:
        """The panes that are left, once the pipeline has emitted all that it has for the poll."""
        panes, self._panes, self._ends = self._panes, [], (MIN_TIMESTAMP, MIN_TIMESTAMP)
        return panes

    def _select(self, batch: Sequence[Panes], *, taken: bool) -> list[Panes]:
        """The panes of the windows that were taken, or else of the others."""
        (after, until), selected = self._ends, []
        for panes in batch:
            chosen = ((panes.partials.ends > after) & (panes.partials.ends <= until)) == taken
            if chosen.any():
                selected.append(panes if chosen.all() else panes.take(np.flatnonzero(chosen)))
        return selected
