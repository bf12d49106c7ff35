"""Put whole windows together from partial summaries, when all of the input is at hand."""

from collections.abc import Iterable, Iterator

from ..sketches.kernels.arrays import Ints
from .sliding import slide
from .spans import Spans
from .windows import MAX_TIMESTAMP, MIN_TIMESTAMP, Windows

_MIN_MERGE_BYTES = 4 << 20
"""Partials wait until they are this large, since every step has a fixed cost."""
_STALL_FACTOR = 4
"""And this many times longer for time to move on: what is joined before then is joined again."""


def merge_partials(parts: list[Spans], windows: Windows) -> Spans:
    """One row for each key and slice, or session."""
    spans = Spans.concat(parts)
    return spans.merge_by_session() if windows.gap else spans.merge_by_window()


def assemble(partials: Iterable[Spans], windows: Windows) -> Iterator[Spans]:
    """Each window of some keys, once. `partials` come in the order of their earliest starts.

    That start is therefore a watermark, and only the windows that it has not passed are held.
    """
    buffered: list[Spans] = []
    size, limit, emitted_until, watermark = 0, 0, MIN_TIMESTAMP, MIN_TIMESTAMP
    for partial in partials:
        previous, watermark = watermark, int(partial.starts.min())
        if size >= max(limit, _MIN_MERGE_BYTES * (1 if watermark > previous else _STALL_FACTOR)):
            merged = merge_partials(buffered, windows)
            if windows.timed and watermark > emitted_until:
                yield from _windows_ending_in(merged, windows, emitted_until, watermark)
                merged, emitted_until = (
                    merged.where(_last_window_ends(merged, windows) > watermark),
                    watermark,
                )
            buffered, size = [merged], merged.summaries.footprint
            limit = 2 * size
        buffered.append(partial)
        size += partial.summaries.footprint
    if buffered:
        yield from _windows_ending_in(
            merge_partials(buffered, windows), windows, emitted_until, MAX_TIMESTAMP
        )


def _windows_ending_in(
    spans: Spans, windows: Windows, after: int, watermark: int
) -> Iterator[Spans]:
    if windows.slide_us != windows.size_us:
        yield from slide(spans, windows, after, watermark)
    elif (complete := spans.ends <= watermark).any():
        yield spans.where(complete)


def _last_window_ends(spans: Spans, windows: Windows) -> Ints:
    """The end of the last window that needs each."""
    return (
        spans.ends
        if windows.gap
        else spans.starts - spans.starts % windows.slide_us + windows.size_us
    )
