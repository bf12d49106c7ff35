"""Unbatch the `Events` of the live sources into elements that Beam's own transforms can take."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from ..sketches.items.batch import single_items
from ..windowing.events import Events


class ToElements(beam.PTransform):
    """From `Events` to a (key, item) for each item, with its event time as the timestamp.

    An item is a dict of value → probability. Where a dict would lose something, namely what really
    occurred or that a label such as "1" is no number, it is an `Items` of one. The CombineFns and
    `Summarize.PerKey` take both.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> from probstream.sketches import Items
    >>> events = Events(Items.from_dicts([{"car": 0.5}]), times=[0], keys=["gate"])
    >>> with beam.Pipeline(FnApiRunner()) as pipeline:
    ...     _ = pipeline | beam.Create([events]) | ToElements() | beam.Map(print)
    ('gate', {'car': 0.5})
    """

    def expand(self, input_or_inputs: Any) -> Any:
        # Not `str | None`: Flink would decode the null key itself, and can fire no timer for it.
        return input_or_inputs | "Each" >> beam.FlatMap(_each).with_output_types(tuple[Any, Any])


def _each(batch: Events) -> Iterator[Any]:
    if not isinstance(batch, Events):
        raise TypeError(f"expected Events, found {type(batch).__name__}")
    for events in batch.pieces():
        keys = pa.nulls(len(events)) if events.keys is None else events.keys
        pairs = zip(keys.cast(pa.string()).to_pylist(), single_items(events.items), strict=True)
        if events.times is None:
            yield from pairs
        else:
            for pair, time in zip(pairs, events.times.tolist(), strict=True):
                yield TimestampedValue(pair, Timestamp(micros=time))
