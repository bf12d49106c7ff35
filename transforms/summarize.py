"""`Summarize`: all aggregates, with each bundle summarised before the shuffle.

The runner then moves and keeps summaries, not items, on bounded and unbounded input alike.
"""

import copy
import logging
from collections.abc import Iterable
from typing import Any, Self

import apache_beam as beam
from apache_beam.transforms.trigger import AfterCount, AfterWatermark, DefaultTrigger, TriggerFn
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.typehints.trivial_inference import key_value_types
from apache_beam.typehints.typehints import KV, Dict

from ..sketches import Summary
from .elements import BadElement, ElementReader
from .per_key import REJECTS, ExtractOutputFn, KeyedStateFn, PreAggregateFn
from .summarize_events import SummarizeEvents

_LOG = logging.getLogger(__name__)


class SummarizePerKey(beam.PTransform):
    """From (key, element) to (key, dict of result fields), in the input's own windows.

    The results, their guarantees and the keywords are those of `SummaryFn`. On unbounded input, a
    window that does not merge and has the default trigger and timestamp combiner is one summary in
    state, and a late element gives the whole window again. All other input goes through
    `GroupByKey`, which keeps a summary for each bundle, or for each element if the trigger counts
    them.
    """

    _keyed, _with_rejects = True, False

    def __init__(
        self,
        *,
        classes: Iterable[Any] | None = None,
        labels: bool = False,
        as_sketch: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._empty, self._as_sketch = Summary(**settings), as_sketch
        self._reader = ElementReader(self._empty, classes, labels)

    def with_rejects(self) -> Self:
        """Give `(results, bad elements)`. Otherwise a bad element fails the pipeline."""
        twin: Self = copy.copy(self)
        twin._with_rejects = True
        return twin

    def default_label(self) -> str:
        return "Summarize.PerKey"

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in self._empty.settings.items()}

    def expand(self, input_or_inputs: Any) -> Any:
        # A savepoint finds its state by these steps' labels and order, so they never change.
        items = input_or_inputs if self._keyed else input_or_inputs | "Key" >> beam.Map(_with_key)
        key_type = key_value_types(items.element_type)[0]
        partials, rejects = self._preaggregate(items, key_type)
        results = self._merge(partials, key_type)
        if not self._keyed:
            results |= "Unkey" >> beam.Values()
        return (results, rejects) if self._with_rejects else results

    def _preaggregate(self, items: Any, key_type: Any) -> tuple[Any, Any]:
        """The partial summaries of each bundle, and the rejects if they were asked for."""
        per_element = _counts_elements(items.windowing.triggerfn)
        fn = PreAggregateFn(
            self._reader, items.windowing, per_element, self._with_rejects, self._keyed
        )
        step = beam.ParDo(fn).with_output_types(KV[key_type, bytes])
        if not self._with_rejects:
            return items | "Condense" >> step, None
        outputs = items | "Condense" >> step.with_outputs(REJECTS)
        partials, rejects = outputs[None], outputs[REJECTS]
        partials.is_bounded = rejects.is_bounded = items.is_bounded
        partials.element_type, rejects.element_type = KV[key_type, bytes], BadElement
        return partials, rejects

    def _merge(self, partials: Any, key_type: Any) -> Any:
        """Merge the partials of each key and window, and estimate the result."""
        windowing = partials.windowing
        result = KV[key_type, Summary if self._as_sketch else Dict[str, Any]]
        extract = ExtractOutputFn(self._empty, self._as_sketch)
        estimate = beam.ParDo(extract).with_output_types(result)
        is_global = isinstance(windowing.windowfn, GlobalWindows)
        if is_global and not partials.is_bounded and _fires_only_at_end(windowing.triggerfn):
            _LOG.warning(
                "%s: the input is unbounded and in the global window, so there is no result until "
                "it ends; add beam.WindowInto with windows or an early trigger",
                self.label,
            )
        if partials.is_bounded or not _can_use_state(windowing):
            return partials | "Gather" >> beam.GroupByKey() | "Merge" >> estimate
        lateness_us = 0 if is_global else windowing.allowed_lateness.micros
        stateful = beam.ParDo(KeyedStateFn(self._empty, lateness_us))
        return partials | "Fold" >> stateful | "Estimate" >> estimate


class SummarizeGlobally(SummarizePerKey):
    """As `Summarize.PerKey`, from elements to a dict of result fields for each non-empty window."""

    _keyed = False

    def default_label(self) -> str:
        return "Summarize.Globally"


class Summarize:
    """PTransforms that compute many aggregates at once, and summarise before the shuffle.

    The results and guarantees are those of `SummaryFn`, but a runner keeps summaries and not
    elements, on unbounded input too. All three transforms take the settings of `Summary`.

    - `Summarize.PerKey`: from (key, element) to (key, dict of result fields), in Beam's windows.
    - `Summarize.Globally`: from elements to a dict of result fields, in Beam's windows.
    - `Summarize.Events`: from batches of `Events` to a `Pane` for each key and window. The fastest.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as pipeline:
    ...     readings = pipeline | beam.Create([("a", {10: 1.0}), ("a", {100: 0.5})])
    ...     results = readings | Summarize.PerKey(aggregates=["avg"])
    ...     _ = results | beam.MapTuple(lambda key, fields: print(key, fields["avg"]))
    a 32.5
    """

    PerKey = SummarizePerKey
    Globally = SummarizeGlobally
    Events = SummarizeEvents


def _with_key(item: Any) -> tuple[bytes, Any]:
    return b"", item


def _can_use_state(windowing: Any) -> bool:
    """Whether `KeyedStateFn` can replace `GroupByKey` under this windowing.

    It cannot run triggers, merge windows, or hold the watermark back to an earlier output
    timestamp.
    """
    if windowing.triggerfn != DefaultTrigger() or windowing.windowfn.is_merging():
        return False
    at_end = windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
    return at_end or isinstance(windowing.windowfn, GlobalWindows)


def _fires_only_at_end(trigger: TriggerFn) -> bool:
    return trigger == DefaultTrigger() or (
        isinstance(trigger, AfterWatermark) and not trigger.early
    )


def _counts_elements(part: Any) -> bool:
    """Whether a trigger, or any part of it, waits for a count of elements.

    A count of 1 does not matter: with it Beam, too, combines each bundle first.
    """
    if isinstance(part, AfterCount):
        return part.count != 1
    if isinstance(part, TriggerFn):
        part = list(vars(part).values())
    return isinstance(part, list | tuple) and any(map(_counts_elements, part))
