"""`Summarize`: all aggregates, with each bundle summarised before the shuffle.

The runner then moves and keeps summaries, not items, on bounded and unbounded input alike.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import GlobalWindows, IntervalWindow, Sessions
from apache_beam.typehints.trivial_inference import key_value_types
from apache_beam.typehints.typehints import KV
from apache_beam.utils.windowed_value import WindowedValue

from ..sketches import Summary
from ..sketches.summary import summary_at, table_of
from ..windowing import span_bytes
from ..windowing.alerts import Alerts
from ..windowing.spans import Spans
from .accumulator import Accumulator
from .folding import FoldWindow
from .summarize_events import SummarizeEvents

_WINDOW: Any = beam.DoFn.WindowParam
_MAX_OPEN = 50_000
_MAX_BUFFERED = 500_000


class SummarizePerKey(beam.PTransform):
    """From (key, dict or `Items`) to (key, dict of result fields), in the input's windows.

    On unbounded input, a window that does not merge and has the default trigger is one summary
    in state, and a late element gives the whole window again. Sessions and other triggers go
    through `GroupByKey`, which keeps one summary for each bundle. `settings` are `Summary`'s.
    """

    def __init__(self, *, labels: bool = False, **settings: Any) -> None:
        super().__init__()
        self._empty, self._labels = Summary(**settings), labels

    def default_label(self) -> str:
        return "Summarize.PerKey"

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in self._empty.settings.items()}

    def expand(self, input_or_inputs: Any) -> Any:
        items = input_or_inputs
        windowing = items.windowing
        key_type = key_value_types(items.element_type)[0]
        condense = _Condense(self._empty, self._labels, isinstance(windowing.windowfn, Sessions))
        partials = items | "Condense" >> beam.ParDo(condense).with_output_types(KV[key_type, bytes])
        foldable = windowing.triggerfn == DefaultTrigger() and not windowing.windowfn.is_merging()
        if items.is_bounded or not foldable:
            return partials | "Gather" >> beam.GroupByKey() | "Merge" >> beam.FlatMap(_merge)
        endless = isinstance(windowing.windowfn, GlobalWindows)
        fold = FoldWindow(0 if endless else windowing.allowed_lateness.micros, None, Alerts())
        return partials | "Fold" >> beam.ParDo(fold) | "Estimate" >> beam.Map(_estimate)


class SummarizeGlobally(SummarizePerKey):
    """From dicts or `Items` to a dict of result fields for each window that has any."""

    def default_label(self) -> str:
        return "Summarize.Globally"

    def expand(self, input_or_inputs: Any) -> Any:
        keyed = input_or_inputs | "Key" >> beam.Map(_with_key)
        return super().expand(keyed) | "Unkey" >> beam.Values()


class Summarize:
    """The fast, bounded-state way to every aggregate."""

    PerKey = SummarizePerKey
    Globally = SummarizeGlobally
    Events = SummarizeEvents


class _Condense(beam.DoFn):
    def __init__(self, empty: Summary, labels: bool, in_sessions: bool) -> None:
        super().__init__()
        self._empty, self._labels, self._in_sessions = empty, labels, in_sessions

    def start_bundle(self) -> None:
        # A session has no fixed window, so each key has one place, for its newest.
        self._open: dict[Any, tuple[Any, Accumulator[Summary]]] = {}
        self._buffered = 0

    def process(self, element: Any, window: Any = _WINDOW) -> Any:
        key, item = element
        # By type too, because 1 == 1.0 == True here and not in the shuffle.
        place = key, type(key), None if self._in_sessions else window
        held = self._open.get(place)
        if held and self._in_sessions:
            # Not `IntervalWindow.intersects`, which is true of any two windows.
            if held[0].start < window.end and window.start < held[0].end:
                held = self._open[place] = IntervalWindow.union(held[0], window), held[1]
            else:
                yield self._release(place)
                held = None
        if not held:
            held = self._open[place] = window, Accumulator(self._empty.copy(), self._labels)
        held[1].add(item)
        self._buffered += len(item)
        if len(self._open) > _MAX_OPEN:
            yield from self.finish_bundle()
        elif self._buffered > _MAX_BUFFERED:
            for _, accumulator in self._open.values():
                accumulator.settle()
            self._buffered = 0

    def finish_bundle(self) -> Any:
        for place in list(self._open):
            yield self._release(place)

    def _release(self, place: Any) -> WindowedValue:
        window, accumulator = self._open.pop(place)
        zero = np.zeros(1, np.int64)
        summaries = table_of([accumulator.settle()])
        partial = span_bytes.encode(Spans(pa.nulls(1, pa.string()), zero, zero, zero, summaries))
        return WindowedValue((place[0], partial), window.max_timestamp(), (window,))


def _with_key(item: Any) -> tuple[bytes, Any]:
    return b"", item


def _merge(group: Any) -> Iterator[Any]:
    key, encoded = group
    # A trigger can fire with nothing new, and that pane must not pass for a result.
    if parts := list(map(span_bytes.decode, encoded)):
        yield key, summary_at(Spans.concat(parts).by_window().summaries, 0).estimate()


def _estimate(emission: Any) -> Any:
    key, panes = emission
    return key, summary_at(panes.spans.summaries, 0).estimate()
