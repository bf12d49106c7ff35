"""Merge the partial summaries of bounded input into whole windows."""

from collections.abc import Iterable, Iterator

from ..sketches.kernels.arrays import Ints
from .partials import WindowPartials
from .sliding import slide
from .windows import MAX_TIMESTAMP, MIN_TIMESTAMP, Windows

_MIN_MERGE_BYTES = 4 << 20
"""Partials are buffered up to this size, because every merge has a fixed cost."""
_STALL_FACTOR = 4
"""The buffer grows this much larger while event time stands still: no window could end anyway."""


def merge_partials(parts: list[WindowPartials], windows: Windows) -> WindowPartials:
    """Merge the parts into one row for each key and slice, or for each key and session."""
    partials = WindowPartials.concat(parts)
    return partials.merge_by_session() if windows.gap else partials.merge_by_window()


def merge_into_windows(
    parts: Iterable[WindowPartials], windows: Windows
) -> Iterator[WindowPartials]:
    """Yield every window of the keys in `parts`, which are sorted as `WindowMerger` needs them."""
    merger = WindowMerger(windows)
    for part in parts:
        yield from merger.add(part)
    yield from merger.flush()


class WindowMerger:
    """Merges partials, and yields each of their windows complete and exactly once.

    The partials must be added in the order of their earliest start. That start is then a
    watermark, so only the windows that end after it need to stay in memory.
    """

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._buffer: list[WindowPartials] = []
        self._size = self._limit = 0
        self._emitted = self._watermark = MIN_TIMESTAMP

    def add(self, part: WindowPartials) -> Iterator[WindowPartials]:
        """Take a part, and yield the windows that are complete, if it is time to merge."""
        windows, watermark = self._windows, int(part.starts.min())
        least = _MIN_MERGE_BYTES * (1 if watermark > self._watermark else _STALL_FACTOR)
        self._watermark = watermark
        if self._size >= max(self._limit, least):
            merged = merge_partials(self._buffer, windows)
            if windows.timed and watermark > self._emitted:
                yield from _windows_ending(merged, windows, self._emitted, watermark)
                merged = merged.where(_last_ends(merged, windows) > watermark)
                self._emitted = watermark
            self._buffer, self._size = [merged], merged.summaries.footprint
            self._limit = 2 * self._size
        self._buffer.append(part)
        self._size += part.summaries.footprint

    def flush(self) -> Iterator[WindowPartials]:
        """Yield the remaining windows, at the end of the input."""
        if self._buffer:
            merged = merge_partials(self._buffer, self._windows)
            yield from _windows_ending(merged, self._windows, self._emitted, MAX_TIMESTAMP)


def _windows_ending(
    partials: WindowPartials, windows: Windows, after: int, until: int
) -> Iterator[WindowPartials]:
    """The windows that end in (`after`, `until`]. Only slices are left from before `after`."""
    if windows.slide_us != windows.size_us:
        yield from slide(partials, windows, after, until)
    elif (complete := partials.ends <= until).any():
        yield partials.where(complete)


def _last_ends(partials: WindowPartials, windows: Windows) -> Ints:
    """For each row, the end of the last window that contains it."""
    if windows.gap:
        return partials.ends
    return partials.starts - partials.starts % windows.slide_us + windows.size_us
