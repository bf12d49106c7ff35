"""From sightings to windows of things: the steps before the shuffle, and after it when bounded."""

from collections.abc import Iterable, Iterator

from ..sketches.table.plan import SummaryPlan
from .alerts import Alerts
from .events import Events, concat_events
from .merge import WindowMerger
from .pane import ON_TIME, Panes
from .slicing import summarize_slices
from .things import EndedThings, ThingPartials
from .windows import Windows

_BUFFER_TUPLES = 400_000
"""Sightings are pooled this many tuples at a time, so that a thing's row stands for many."""
_MIN_MERGE_ROWS = 50_000
"""Partials are buffered up to this many rows, because every merge has a fixed cost."""


class SightingPooler:
    """Pools sightings into partial things, as `PreAggregator` summarises events into windows."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._buffer: list[Events] = []
        self._size = 0

    def add(self, events: Events) -> Iterator[ThingPartials]:
        """Take a batch, and yield the partials that are ready, if any."""
        for piece in events.pieces() if len(events) else ():
            self._buffer.append(piece)
            self._size += max(piece.items.tuples, len(piece))
            if self._size >= _BUFFER_TUPLES:
                yield from self.flush()

    def flush(self) -> Iterator[ThingPartials]:
        """Yield everything that is left. Call this at the end of the input or of a bundle."""
        if batches := self._buffer:
            self._buffer, self._size = [], 0
            yield ThingPartials.of(concat_events(batches), self._windows)


def summarize_things(
    parts: Iterable[ThingPartials], windows: Windows, plan: SummaryPlan, alerts: Alerts
) -> Iterator[EndedThings | Panes]:
    """Yield every thing of the keys in `parts`, and the on-time pane of every window of them.

    `parts` must be sorted by their earliest sighting.
    """
    merger = WindowMerger(windows)
    for ended in _end_things(parts, windows):
        yield ended
        if len(ended.events):
            for partials in merger.add(summarize_slices(ended.events, windows, plan)):
                yield Panes.of(partials, ON_TIME, alerts)
    yield from (Panes.of(partials, ON_TIME, alerts) for partials in merger.flush())


def _end_things(parts: Iterable[ThingPartials], windows: Windows) -> Iterator[EndedThings]:
    """Yield batches of things, each batch last seen after the one before.

    A part's earliest sighting is a watermark, so only the things still in view stay in memory.
    """
    buffer: list[ThingPartials] = []
    rows = limit = 0
    for part in parts:
        if rows >= max(limit, _MIN_MERGE_ROWS):
            things = ThingPartials.concat(buffer).merged(windows)
            over = things.lasts + windows.entity_gap_us < part.firsts.min()
            if over.any():
                yield things.where(over).ended(windows)
            buffer = [things.where(~over)]
            rows = len(buffer[0])
            limit = 2 * rows
        buffer.append(part)
        rows += len(part)
    if buffer:
        yield ThingPartials.concat(buffer).merged(windows).ended(windows)
