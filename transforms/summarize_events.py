"""`Summarize.Events`: windows over batches that carry their own keys and times."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.coders.coder_impl import CallbackCoderImpl
from apache_beam.coders.typecoders import registry
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, SlidingWindows
from apache_beam.typehints.decorators import with_output_types
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from ..sketches import Summary
from ..windowing.assembly import assemble, blocks
from ..windowing.condenser import Condenser, Partial
from ..windowing.events import Events
from ..windowing.pane import Pane
from ..windowing.span import Span
from ..windowing.windows import Windows
from .coders import SPANS, decode_key, encode_key
from .folding import FoldSessions, FoldWindow


class _EventsCoder(PickleCoder):
    """Events are never shuffled, but Beam samples their size, by default by pickling them whole."""

    def _create_impl(self) -> CallbackCoderImpl:
        plain = super()._create_impl()
        return CallbackCoderImpl(plain.encode, plain.decode, lambda e: 16 * e.items.tuples)

    def to_type_hint(self) -> Any:
        return Events


registry.register_coder(Events, _EventsCoder)


class SummarizeEvents(beam.PTransform):
    """From `Events` in the global window to a `Pane` for each key and window.

    Bounded input gives one pane a window. Unbounded input, or `streaming=True`, gives early,
    on-time and late panes, and its source must hold back the records that are too late: those
    whose `windows.deadlines` its watermark has reached. `settings` are `Summary`'s.
    """

    def __init__(
        self, windows: Windows | None = None, *, streaming: bool = False, **settings: Any
    ) -> None:
        super().__init__()
        self._windows, self._streaming = windows or Windows(), streaming
        self._empty = Summary(**settings)

    def default_label(self) -> str:
        return "Summarize"

    def expand(self, input_or_inputs: Any) -> Any:
        # A savepoint finds its state by these labels, so they never change.
        events, windows = input_or_inputs, self._windows
        if events.is_bounded and not self._streaming:
            partials = events | "Condense" >> beam.ParDo(_CondenseToBlocks(windows, self._empty))
            return self._per_group(partials, partial(_assemble, windows))
        if windows.gap:
            partials = events | "Condense" >> beam.ParDo(_CondenseToKeys(windows, self._empty))
            fold = FoldSessions(windows.gap_us, windows.lateness_us, windows.early)
        else:
            partials = (
                events
                | "Condense" >> beam.ParDo(_CondenseToSlices(windows, self._empty))
                | "Window" >> _window_into(windows)
            )
            fold = FoldWindow(windows.lateness_us if windows.size else 0, windows.early)
        return partials | "Fold" >> beam.ParDo(fold) | "Panes" >> beam.Map(_pane, windows.timed)

    def _per_group(self, pairs: Any, fn: Callable[[Any], Iterable[Any]]) -> Any:
        return pairs | "Gather" >> beam.GroupByKey() | "Assemble" >> beam.FlatMap(fn)


class _Condense(beam.DoFn):
    def __init__(self, windows: Windows, empty: Summary) -> None:
        super().__init__()
        self._windows, self._empty = windows, empty

    def start_bundle(self) -> None:
        self._condenser = Condenser(self._windows, self._empty)

    def process(self, element: Any) -> Any:
        return self._route(self._condenser.add(element))

    def finish_bundle(self) -> Any:
        return self._route(self._condenser.drain())

    def _route(self, partials: Iterable[Partial]) -> Iterator[WindowedValue]:
        raise NotImplementedError


@with_output_types(tuple[tuple[bytes, int], bytes])
class _CondenseToBlocks(_Condense):
    def _route(self, partials: Iterable[Partial]) -> Iterator[WindowedValue]:
        for key, span in partials:
            encoded = SPANS.encode([span])
            for block in blocks(span, self._windows):
                yield GlobalWindows.windowed_value(((encode_key(key), block), encoded))


@with_output_types(tuple[bytes, bytes])
class _CondenseToSlices(_Condense):
    def _route(self, partials: Iterable[Partial]) -> Iterator[WindowedValue]:
        return (_stamped(key, [span]) for key, span in partials)


@with_output_types(tuple[bytes, bytes])
class _CondenseToKeys(_Condense):
    """All of a key's sessions in one element, since each element rewrites the key's state."""

    def _route(self, partials: Iterable[Partial]) -> Iterator[WindowedValue]:
        by_key: defaultdict[str | None, list[Span]] = defaultdict(list)
        for key, span in partials:
            by_key[key].append(span)
        return (_stamped(key, spans) for key, spans in by_key.items())


def _stamped(key: str | None, spans: list[Span]) -> WindowedValue:
    """In the span's last millisecond: its end belongs to the next window."""
    stamp = Timestamp(micros=spans[-1].end - 1000)
    return WindowedValue((encode_key(key), SPANS.encode(spans)), stamp, (GlobalWindow(),))


def _window_into(windows: Windows) -> beam.WindowInto:
    if not windows.size:
        return beam.WindowInto(GlobalWindows())
    cuts = SlidingWindows(Duration(micros=windows.size_us), Duration(micros=windows.slide_us))
    lateness: Any = Duration(micros=windows.lateness_us)
    return beam.WindowInto(cuts, allowed_lateness=lateness)


def _assemble(windows: Windows, group: Any) -> Any:
    (key, block), encoded = group
    spans = (span for one in encoded for span in SPANS.decode(one))
    for start, end, summary in assemble(block, spans, windows):
        yield Pane(decode_key(key), start, end, "on_time", summary)


def _pane(emission: Any, timed: bool) -> Any:
    key, timing, span = emission
    start, end = (span.start, span.end) if timed else (None, None)
    return Pane(decode_key(key), start, end, timing, Summary.from_bytes(span.sketch))
