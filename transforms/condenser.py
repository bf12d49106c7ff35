"""Turn batches of events into few partial summaries, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..sketches import Summary
from .accumulator import Accumulator
from .coders import Span
from .events import Events
from .slicing import slices
from .windows import Windows

Partial = tuple[str | None, Span]

_MAX_OPEN = 100_000
_MAX_BACKLOG = 8_000_000
"""Tuples that may wait in buffers. With many keys, only waiting makes an update worth its cost."""


@dataclass(slots=True)
class _Open:
    start: int
    end: int
    accumulator: Accumulator[Summary]


class Condenser:
    """Holds a summary for each key and slice of time, until it seems finished or room runs out.

    Letting one go too soon is harmless: the partials of a window are merged later anyway.
    """

    def __init__(self, windows: Windows, empty: Summary) -> None:
        self._windows, self._empty = windows, empty
        # Sessions have no fixed start, so each key has one place, for its newest.
        self._open: dict[tuple[str | None, int], _Open] = {}
        # Buffers hold views, which keep a whole batch alive until its last slice has gone.
        self._backlog: list[tuple[int, int]] = []

    def add(self, events: Events) -> Iterator[Partial]:
        in_sessions = bool(self._windows.gap)
        earliest, latest = 2**63, -(2**63)
        for key, start, end, items in slices(events, self._windows):
            place = key, 0 if in_sessions else start
            held = self._open.get(place)
            if held and in_sessions and (start >= held.end or end <= held.start):
                yield self._release(place)
                held = None
            if held:
                held.start, held.end = min(held.start, start), max(held.end, end)
            else:
                held = self._open[place] = _Open(start, end, Accumulator(self._empty.copy()))
            held.accumulator.add(items)
            earliest, latest = min(earliest, start), max(latest, end)
        if not len(events):
            return

        self._backlog.append((latest, events.items.tuples))
        if len(self._open) > _MAX_OPEN:
            yield from self.drain()
        elif self._windows.timed:
            # Most input is roughly in order, so what ends before this batch is likely complete.
            for place in [place for place, held in self._open.items() if held.end <= earliest]:
                yield self._release(place)
            self._backlog = [batch for batch in self._backlog if batch[0] > earliest]
        if sum(tuples for _, tuples in self._backlog) > self._room():
            for held in self._open.values():
                held.accumulator.settle()
            self._backlog = []

    def drain(self) -> Iterator[Partial]:
        for place in list(self._open):
            yield self._release(place)
        self._backlog = []

    def _room(self) -> int:
        return min(_MAX_BACKLOG, 1000 * len(self._open))

    def _release(self, place: tuple[str | None, int]) -> Partial:
        held = self._open.pop(place)
        return place[0], Span(held.start, held.end, held.accumulator.settle().to_bytes())
