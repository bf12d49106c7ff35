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
    """Yield every window of the keys in `parts`, complete and exactly once.

    `parts` must be sorted by their earliest start. That start is then a watermark, so only the
    windows that end after it need to stay in memory.
    """
    buffer: list[WindowPartials] = []
    size, limit, emitted, watermark = 0, 0, MIN_TIMESTAMP, MIN_TIMESTAMP
    for part in parts:
        previous, watermark = watermark, int(part.starts.min())
        if size >= max(limit, _MIN_MERGE_BYTES * (1 if watermark > previous else _STALL_FACTOR)):
            merged = merge_partials(buffer, windows)
            if windows.timed and watermark > emitted:
                yield from _windows_ending(merged, windows, emitted, watermark)
                merged, emitted = merged.where(_last_ends(merged, windows) > watermark), watermark
            buffer, size = [merged], merged.summaries.footprint
            limit = 2 * size
        buffer.append(part)
        size += part.summaries.footprint
    if buffer:
        yield from _windows_ending(merge_partials(buffer, windows), windows, emitted, MAX_TIMESTAMP)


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
