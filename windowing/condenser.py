"""Turn batches of events into few partial summaries, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..sketches import Summary
from .events import Events, concat_events
from .slicing import earliest_start, slices
from .span import Span
from .windows import Windows

Partial = tuple[str | None, Span]

_MAX_OPEN = 100_000
# An update has a fixed cost, so events wait until there are about this many tuples for each.
_TUPLES_PER_UPDATE = 1000
_MIN_BACKLOG, _MAX_BACKLOG = 32_768, 8_000_000


@dataclass(slots=True)
class _Open:
    start: int
    end: int
    summary: Summary


class Condenser:
    """Holds a summary for each key and slice of time, until it seems finished or room runs out.

    Letting one go too soon is harmless: the partials of a window are merged later anyway.
    """

    def __init__(self, windows: Windows, empty: Summary) -> None:
        self._windows, self._empty = windows, empty
        # Sessions have no fixed start, so each key has one place, for its newest.
        self._open: dict[tuple[str | None, int], _Open] = {}
        self._backlog = _Backlog()
        self._updates = 0  # How many the backlog is likely to take.
        self._edge = -math.inf

    def add(self, events: Events) -> Iterator[Partial]:
        if not len(events):
            return
        if self._windows.timed:
            # Most input is roughly in order, so what lies before this batch is likely complete.
            before, self._edge = self._edge, earliest_start(events, self._windows)
            if self._edge > before:
                yield from self._advance()
        self._backlog.add(events)
        if not self._updates:
            self._updates = 1 if events.keys is None else len(events.keys.unique())
        worthwhile = max(_MIN_BACKLOG, _TUPLES_PER_UPDATE * self._updates)
        if self._backlog.size >= min(worthwhile, _MAX_BACKLOG):
            yield from self._condense(self._backlog.take_all())

    def drain(self) -> Iterator[Partial]:
        self._edge = math.inf
        yield from self._advance()

    def _advance(self) -> Iterator[Partial]:
        yield from self._condense(self._backlog.take_before(self._edge))
        for place in [place for place, held in self._open.items() if held.end <= self._edge]:
            yield self._release(place)

    def _condense(self, events: Events | None) -> Iterator[Partial]:
        if events is None:
            return
        in_sessions, self._updates = bool(self._windows.gap), 0
        for key, start, end, items in slices(events, self._windows):
            place = key, 0 if in_sessions else start
            held = self._open.get(place)
            if held and in_sessions and (start >= held.end or end <= held.start):
                yield self._release(place)
                held = None
            if held:
                held.start, held.end = min(held.start, start), max(held.end, end)
            else:
                held = self._open[place] = _Open(start, end, self._empty.copy())
            held.summary.update(items)
            self._updates += 1
            if held.end <= self._edge or len(self._open) > _MAX_OPEN:
                yield self._release(place)

    def _release(self, place: tuple[str | None, int]) -> Partial:
        held = self._open.pop(place)
        return place[0], Span(held.start, held.end, held.summary.to_bytes())


class _Backlog:
    """Events that wait. `size` counts tuples, or items where those are more."""

    def __init__(self) -> None:
        self._batches: list[Events] = []
        self.size = 0

    def add(self, events: Events) -> None:
        self._batches.append(events)
        self.size += max(events.items.tuples, len(events))

    def take_all(self) -> Events | None:
        return self.take_before(math.inf)

    def take_before(self, edge: float) -> Events | None:
        batches, self._batches, self.size = self._batches, [], 0
        taken = []
        for events in batches:
            if edge == math.inf or events.times is None or (early := events.times < edge).all():
                taken.append(events)
            elif early.any():
                taken.append(events.take(early.nonzero()[0]))
                self.add(events.take((~early).nonzero()[0]))
            else:
                self.add(events)
        return concat_events(taken) if taken else None
