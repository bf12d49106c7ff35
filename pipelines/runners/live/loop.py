"""The loop of a live job on this machine: poll the source, write the panes, save checkpoints."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Sequence

import numpy as np

from ....windowing.events import Events, concat_events
from ....windowing.pane import EARLY, Panes
from ....windowing.things import EndedThings
from ...job.settings import JobSettings
from ...labelling.sampler import SampleRow
from ...results.record_counts import Reject
from ...results.sink import Sink
from ..intake import Intake
from .checkpoints import CheckpointFolder
from .closed_windows import ClosedWindows
from .engine import EngineState
from .metrics import JobMetrics
from .read_ahead import ReadAhead


class JobLoop:
    """What Beam's engine calls, from its one thread, at the two ends of the pipeline.

    An error is kept in `failure` and not raised, because the engine would retry the step and write
    rows twice. Stopping, for any reason, ends the input. That fires every open window, unless a
    checkpoint holds them.
    """

    _state: EngineState
    """Set by `between_polls`, which the engine calls before the first poll too."""

    def __init__(
        self,
        settings: JobSettings,
        reader: ReadAhead,
        intake: Intake,
        panes: Sink[Panes],
        rejects: Sink[Reject],
        sample: Sink[SampleRow],
        metrics: JobMetrics,
        checkpoints: CheckpointFolder | None,
    ) -> None:
        self._reader, self._intake, self._panes, self._rejects = reader, intake, panes, rejects
        self._sample, self._metrics, self._checkpoints = sample, metrics, checkpoints
        self._windows, self._stopping = settings.windows, False
        self._closed_windows = ClosedWindows(settings)
        self._can_write = True
        self.finished = False
        self.failure: Exception | None = None

    def stop(self) -> None:
        self._stopping = True

    @property
    def watermark(self) -> int:
        return self._reader.watermark

    def poll(self) -> list[Events]:
        """The next events of the source."""
        # A checkpoint needs the reader's position, so it must not be reading ahead by then.
        pausing = self._checkpoints is not None and (self._stopping or self._checkpoints.due)
        batches = []
        with self._stopping_on_failure():
            batches = self._reader.poll(ahead=not pausing)
        for batch in batches:  # The events of a poll go on whole, so each batch must be counted.
            with self._stopping_on_failure():
                self._intake.admit(batch, self._write_rejects, self._sample.write)
        if not (parts := [batch.events for batch in batches if len(batch.events)]):
            return []
        events = self._closed_windows.take(concat_events(parts), self.watermark, self._state)
        return [events] if len(events) else []

    def write(self, outputs: Sequence[EndedThings | Panes]) -> None:
        """Write the panes that the pipeline has emitted."""
        batch: list[Panes] = []
        with self._stopping_on_failure():
            batch += self._intake.count_things(outputs, self._sample.write)
        self._write(self._closed_windows.among(batch))

    def _write(self, batch: Sequence[Panes]) -> None:
        """Write panes. That goes on after a failure to read, but not after a failure to write."""
        if not (batch and self._can_write):
            return
        self._can_write = False
        with self._stopping_on_failure():
            batch = [self._early_if_incomplete(panes) for panes in batch]
            if not self._ending:
                self._intake.warn_so_far()
            with self._metrics.writing("results"):
                self._panes.write(batch)
            self._can_write = True
            self._metrics.wrote(batch)

    def between_polls(self, state: EngineState) -> None:
        """Save a checkpoint if one is due, and decide whether the input has ended.

        No element is on its way through the pipeline now, so `state` is all that it holds.
        """
        self._state = state
        self._write(self._closed_windows.finish_poll())
        ending = self._ending
        if (checkpoints := self._checkpoints) is None:
            self.finished = ending
        else:
            if self.failure is None and self._reader.is_quiescent and (ending or checkpoints.due):
                with self._stopping_on_failure():
                    self._save(checkpoints, state, final=ending)
                self.finished = ending
            if self.finished or self.failure is not None:
                self.finished = True
                state.clear()  # The open windows are in the checkpoint, and must not fire.
        self._metrics.step(state)

    @property
    def _ending(self) -> bool:
        return self._stopping or self._reader.finished

    def _early_if_incomplete(self, panes: Panes) -> Panes:
        """A window that is known to lack records is never called final."""
        partials, windows = panes.partials, self._windows
        cut_short = self._stopping & (partials.ends + windows.wait_us > self.watermark)
        incomplete = cut_short | self._reader.reader.data_gaps.overlap(
            partials.starts - windows.entity_gap_us, partials.ends + windows.entity_gap_us
        )
        return Panes(partials, np.where(incomplete, EARLY, panes.timings))

    def _save(self, checkpoints: CheckpointFolder, state: EngineState, *, final: bool) -> None:
        """Save a checkpoint. The first is due at once, and also restores the resumed state."""
        began = time.monotonic()
        state.restore(checkpoints.take_slots())
        position = self._reader.reader.position()
        size = checkpoints.save(position, list(state.entries()), self._intake.counts, final=final)
        self._metrics.saved(size, time.monotonic() - began)

    def _write_rejects(self, rejects: Sequence[Reject]) -> None:
        with self._metrics.writing("rejects"):
            self._rejects.write(rejects)

    @contextlib.contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = self.failure or error
            self.stop()
