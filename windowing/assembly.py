"""Put whole windows together from partial summaries, when all of the input is at hand.

Partials meet in blocks. A block is one fixed window, all the sessions of a key, or the sliding
windows that start within one window's length of each other.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain

from ..sketches import Summary
from .span import Span
from .windows import Windows

Assembled = tuple[int | None, int | None, Summary]


def blocks(span: Span, windows: Windows) -> range:
    """The blocks that need this partial: at most three, however far windows overlap."""
    if not windows.size:
        return range(1)
    slide, length = windows.slide_us, _block_length(windows)
    first_start = ((span.start - windows.size_us) // slide + 1) * slide
    return range(first_start // length, span.start // length + 1)


def assemble(block: int, spans: Iterable[Span], windows: Windows) -> Iterator[Assembled]:
    if windows.gap:
        for run in overlapping(spans):
            yield run[0].start, max(span.end for span in run), merged(run)
    elif not windows.size:
        yield None, None, merged(spans)
    elif windows.slide_us == windows.size_us:
        yield block * windows.size_us, (block + 1) * windows.size_us, merged(spans)
    else:
        yield from _sliding(block, spans, windows)


def merged(spans: Iterable[Span]) -> Summary:
    parts = (Summary.from_bytes(span.sketch) for span in spans)
    first, second = next(parts), next(parts, None)
    return first if second is None else Summary.merged(chain((first, second), parts))


def overlapping(spans: Iterable[Span]) -> Iterator[list[Span]]:
    """The spans of each session, in order of time. Spans that only touch stay apart."""
    run: list[Span] = []
    end = 0
    for span in sorted(spans, key=lambda span: span.start):
        if run and span.start >= end:
            yield run
            run = []
        end = max(end, span.end) if run else span.end
        run.append(span)
    if run:
        yield run


def _block_length(windows: Windows) -> int:
    return windows.size_us - windows.size_us % windows.slide_us


def _sliding(block: int, spans: Iterable[Span], windows: Windows) -> Iterator[Assembled]:
    """Three merges a window, whatever the overlap (van Herk; Gil and Werman).

    Every window of a block reaches the block's end, so it is a suffix of the slices before that
    point and a prefix of those after.
    """
    pivot = (block + 1) * _block_length(windows)
    by_start: defaultdict[int, list[Span]] = defaultdict(list)
    for span in spans:
        by_start[span.start].append(span)
    # All three are stacks, with the earliest on top.
    before = sorted((start for start in by_start if start < pivot), reverse=True)
    after = sorted((start for start in by_start if start >= pivot), reverse=True)
    slices = (merged(by_start[start]) for start in before)
    suffixes = list(accumulate(slices, lambda later, one: Summary.merged([later, one])))
    prefix: list[Summary] = []

    for start in range(pivot - _block_length(windows), pivot, windows.slide_us):
        end = start + windows.size_us
        while before and before[-1] < start:
            before.pop()
            suffixes.pop()
        while after and after[-1] < end:
            prefix = [Summary.merged([*prefix, merged(by_start[after.pop()])])]
        if parts := suffixes[-1:] + prefix:
            yield start, end, Summary.merged(parts)
