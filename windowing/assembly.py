"""Put whole windows together from partial summaries, when all of the input is at hand."""

from collections.abc import Iterable, Iterator

from ..sketches.kernels.arrays import Ints
from .sliding import slide
from .spans import Spans
from .windows import MAX_TIMESTAMP, MIN_TIMESTAMP, Windows

_LEAST_BYTES = 4 << 20
"""Partials wait until they are this large, since every step has a fixed cost."""
_PATIENCE = 4
"""And this many times longer for time to move on: what is joined before then is joined again."""


def joined(parts: list[Spans], windows: Windows) -> Spans:
    """One row for each key and slice, or session."""
    spans = Spans.concat(parts)
    return spans.by_session() if windows.gap else spans.by_window()


def assemble(partials: Iterable[Spans], windows: Windows) -> Iterator[Spans]:
    """Each window of some keys, once. `partials` come in the order of their earliest starts.

    That start is therefore a watermark, and only the windows that it has not passed are held.
    """
    held: list[Spans] = []
    size, limit, reached, until = 0, 0, MIN_TIMESTAMP, MIN_TIMESTAMP
    for partial in partials:
        before, until = until, int(partial.starts.min())
        if size >= max(limit, _LEAST_BYTES * (1 if until > before else _PATIENCE)):
            rest = joined(held, windows)
            if windows.timed and until > reached:
                yield from _finished(rest, windows, reached, until)
                rest, reached = rest.where(_last_ends(rest, windows) > until), until
            held, size = [rest], rest.summaries.footprint
            limit = 2 * size
        held.append(partial)
        size += partial.summaries.footprint
    if held:
        yield from _finished(joined(held, windows), windows, reached, MAX_TIMESTAMP)


def _finished(spans: Spans, windows: Windows, after: int, until: int) -> Iterator[Spans]:
    if windows.slide_us != windows.size_us:
        yield from slide(spans, windows, after, until)
    elif (over := spans.ends <= until).any():
        yield spans.where(over)


def _last_ends(spans: Spans, windows: Windows) -> Ints:
    """The end of the last window that needs each."""
    return (
        spans.ends
        if windows.gap
        else spans.starts - spans.starts % windows.slide_us + windows.size_us
    )
