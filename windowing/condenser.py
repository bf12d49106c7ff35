"""Turn batches of events into few partial summaries, in bounded memory."""

import math
from collections.abc import Iterator

from ..sketches.table.plan import Plan
from .assembly import merge_partials
from .events import Events, concat_events
from .slicing import earliest_start, slices
from .spans import Spans
from .windows import Windows

# Each summary of a batch costs about as much as a tuple does, so events wait until there are many
# tuples for each. Few at a time stay in the processor's cache.
_TUPLES_PER_SUMMARY = 1000
_MIN_BUFFER, _MAX_BUFFER = 32_768, 1_000_000
_MIN_TUPLES_PER_SUMMARY = 21
"""Very many keys get a longer backlog still, or they would be shuffled a few items at a time."""
_MAX_SUMMARIES = 1 << 17
_MIN_BYTES, _MAX_BYTES = 2 << 20, 24 << 20


class Condenser:
    """Holds a summary for each key and slice of time, until it seems finished or room runs out.

    Letting one go too soon is harmless: the partials of a window are merged later anyway.
    """

    def __init__(self, windows: Windows, plan: Plan, shards: int = 1) -> None:
        self._windows, self._plan, self.shards = windows, plan, shards
        self._buffer = _EventBuffer()
        self._buffer_target = 0  # The size of backlog that is worth summarising.
        self._partials: list[Spans] = []
        self._nbytes, self._merge_at = 0, _MIN_BYTES
        self._frontier = -math.inf

    def add(self, events: Events) -> Iterator[Spans]:
        for piece in events.pieces() if events.items.tuples > 2 * _MAX_BUFFER else [events]:
            yield from self._add(piece)

    def _add(self, events: Events) -> Iterator[Spans]:
        if not len(events):
            return
        if self._windows.timed:
            # Most input is roughly in order, so what lies before this batch is likely complete.
            previous, self._frontier = self._frontier, earliest_start(events, self._windows)
            if self._frontier > previous and self._buffer.size >= _MIN_BUFFER:
                yield from self._summarize(self._buffer.take_before(self._frontier))
        self._buffer.add(events)
        if not self._buffer_target:
            self._resize_buffer(
                1 if events.keys is None else len(events.keys.unique()), _MAX_BUFFER
            )
        if self._buffer.size >= self._buffer_target:
            yield from self._summarize(self._buffer.take_all())

    def drain(self) -> Iterator[Spans]:
        self._frontier = math.inf
        yield from self._summarize(self._buffer.take_all())
        if self._partials:
            yield from self._merge_and_emit()

    def _summarize(self, events: Events | None) -> Iterator[Spans]:
        if events is None:
            return
        spans = slices(events, self._windows, self._plan, self.shards)
        self._partials.append(spans)
        self._resize_buffer(len(spans), max(events.items.tuples, len(events)))
        self._nbytes += spans.summaries.nbytes
        if self._nbytes >= self._merge_at:
            yield from self._merge_and_emit()

    def _resize_buffer(self, summaries: int, size: int) -> None:
        """The next events will likely be as those of that size were."""
        room = max(_MAX_BUFFER, _MIN_TUPLES_PER_SUMMARY * summaries)
        most = min(room, size * _MAX_SUMMARIES // summaries)
        self._buffer_target = max(_MIN_BUFFER, min(_TUPLES_PER_SUMMARY * summaries, most))

    def _merge_and_emit(self) -> Iterator[Spans]:
        spans = (
            merge_partials(self._partials, self._windows)
            if len(self._partials) > 1
            else self._partials[0]
        )
        finished = (spans.ends <= self._frontier) | (spans.summaries.nbytes > _MAX_BYTES)
        rest = spans.where(~finished) if finished.any() else spans
        self._partials, self._nbytes = [rest] if len(rest) else [], rest.summaries.nbytes
        self._merge_at = max(_MIN_BYTES, 2 * self._nbytes)
        if finished.any():
            yield spans.where(finished)


class _EventBuffer:
    """Events that wait. `size` counts tuples, or items where those are more."""

    def __init__(self) -> None:
        self._batches: list[Events] = []
        self.size = 0

    def add(self, events: Events) -> None:
        self._batches.append(events)
        self.size += max(events.items.tuples, len(events))

    def take_all(self) -> Events | None:
        return self.take_before(math.inf)

    def take_before(self, frontier: float) -> Events | None:
        batches, self._batches, self.size = self._batches, [], 0
        taken = []
        for events in batches:
            if (
                frontier == math.inf
                or events.times is None
                or (early := events.times < frontier).all()
            ):
                taken.append(events)
            elif early.any():
                taken.append(events.take(early.nonzero()[0]))
                self.add(events.take((~early).nonzero()[0]))
            else:
                self.add(events)
        return concat_events(taken) if taken else None
