"""Partial aggregation before the shuffle: many events become few summaries, in bounded memory."""

import math
from collections.abc import Iterator

from ..sketches.table.plan import SummaryPlan
from .events import Events, concat_events
from .merge import merge_partials
from .partials import WindowPartials
from .slicing import earliest_start, summarize_slices
from .windows import Windows

_TUPLES_PER_SUMMARY = 1000
"""Events are buffered until there are this many tuples for each summary, to repay its cost."""
_MIN_BUFFER, _MAX_BUFFER = 32_768, 1_000_000
"""In tuples. A small buffer stays in the processor's cache."""
_MIN_TUPLES_PER_SUMMARY = 21
"""Very many keys may exceed `_MAX_BUFFER`, or they would be shuffled a few items at a time."""
_MAX_SUMMARIES = 1 << 17
"""About the most summaries that one buffer may give."""
_MIN_BYTES, _MAX_BYTES = 2 << 20, 24 << 20
"""Partials are merged from the first size on. Past the second, all are emitted, finished or not."""


class PreAggregator:
    """Summarises events by key and slice of time, as a lifted combiner does.

    Events are buffered, and summarised many at a time. A partial summary is emitted when the input
    seems to have moved past its slice, or when memory runs short. Emitting one early is harmless,
    because all the partials of a window are merged after the shuffle.

    `shards` is the number of groups in which the keys will be shuffled.
    """

    def __init__(self, windows: Windows, plan: SummaryPlan, shards: int = 1) -> None:
        self._windows, self._plan, self.shards = windows, plan, shards
        self._buffer = _EventBuffer()
        self._buffer_target = 0  # The size at which the buffer is summarised.
        self._partials: list[WindowPartials] = []
        self._nbytes, self._merge_at = 0, _MIN_BYTES
        self._frontier = -math.inf  # The start of the latest batch's earliest slice.

    def add(self, events: Events) -> Iterator[WindowPartials]:
        """Take a batch, and yield the partials that are ready, if any."""
        for piece in events.pieces() if events.items.tuples > 2 * _MAX_BUFFER else [events]:
            yield from self._add(piece)

    def _add(self, events: Events) -> Iterator[WindowPartials]:
        if not len(events):
            return
        if self._windows.timed:
            # Most input is roughly in order, so what lies before this batch is likely complete.
            previous, self._frontier = self._frontier, earliest_start(events, self._windows)
            if self._frontier > previous and self._buffer.size >= _MIN_BUFFER:
                yield from self._summarize(self._buffer.take(before=self._frontier))
        self._buffer.add(events)
        if not self._buffer_target:
            keys = 1 if events.keys is None else len(events.keys.unique())
            self._resize_buffer(keys, _MAX_BUFFER)
        if self._buffer.size >= self._buffer_target:
            yield from self._summarize(self._buffer.take())

    def flush(self) -> Iterator[WindowPartials]:
        """Yield everything that is left. Call this at the end of the input or of a bundle."""
        self._frontier = math.inf
        yield from self._summarize(self._buffer.take())
        if self._partials:
            yield from self._merge_and_emit()

    def _summarize(self, events: Events | None) -> Iterator[WindowPartials]:
        if events is None:
            return
        partials = summarize_slices(events, self._windows, self._plan, self.shards)
        self._partials.append(partials)
        self._resize_buffer(len(partials), max(events.items.tuples, len(events)))
        self._nbytes += partials.summaries.nbytes
        if self._nbytes >= self._merge_at:
            yield from self._merge_and_emit()

    def _resize_buffer(self, summaries: int, size: int) -> None:
        """Size the next buffer, given that the last `size` tuples gave that many `summaries`."""
        room = max(_MAX_BUFFER, _MIN_TUPLES_PER_SUMMARY * summaries)
        most = min(room, size * _MAX_SUMMARIES // summaries)
        self._buffer_target = max(_MIN_BUFFER, min(_TUPLES_PER_SUMMARY * summaries, most))

    def _merge_and_emit(self) -> Iterator[WindowPartials]:
        """Merge the partials, and emit those that end before the frontier, or all if too large."""
        parts = self._partials
        partials = merge_partials(parts, self._windows) if len(parts) > 1 else parts[0]
        finished = (partials.ends <= self._frontier) | (partials.summaries.nbytes > _MAX_BYTES)
        rest = partials.where(~finished) if finished.any() else partials
        self._partials, self._nbytes = [rest] if len(rest) else [], rest.summaries.nbytes
        self._merge_at = max(_MIN_BYTES, 2 * self._nbytes)
        if finished.any():
            yield partials.where(finished)


class _EventBuffer:
    """Events that are not summarised yet. `size` counts tuples, or items if there are more."""

    def __init__(self) -> None:
        self._batches: list[Events] = []
        self.size = 0

    def add(self, events: Events) -> None:
        self._batches.append(events)
        self.size += max(events.items.tuples, len(events))

    def take(self, before: float = math.inf) -> Events | None:
        """Remove and return the events `before` a time, by default all; None if there are none."""
        batches, self._batches, self.size = self._batches, [], 0
        taken = []
        for events in batches:
            if before == math.inf or events.times is None or (early := events.times < before).all():
                taken.append(events)
            elif early.any():
                taken.append(events.take(early.nonzero()[0]))
                self.add(events.take((~early).nonzero()[0]))
            else:
                self.add(events)
        return concat_events(taken) if taken else None
