"""`Summarize.Events`: windows over batches that carry their own keys and event times.

- Bounded input: pre-aggregate → group by shard → merge into windows → panes.
- Unbounded input: pre-aggregate → WindowInto → stateful DoFn for each shard → panes.

With a `Pooling`, partial things are shuffled in place of partial summaries, and the step after the
shuffle summarises the things as they end.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, SlidingWindows
from apache_beam.typehints.decorators import with_output_types
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from ..sketches import Summary
from ..sketches.summary import plan_of
from ..windowing import serde
from ..windowing.alerts import Alerts
from ..windowing.events import Events, ShardedEvents
from ..windowing.keys import factorize_keys, shards_of
from ..windowing.merge import merge_into_windows
from ..windowing.pane import ON_TIME, Pane, Panes
from ..windowing.partials import DIRTY, WindowPartials
from ..windowing.pooling import SightingPooler, summarize_things
from ..windowing.preaggregation import PreAggregator
from ..windowing.things import EndedThings, ThingPartials
from ..windowing.windows import Windows
from .coders import encode_state_key, register_size_estimator, shard_state_key
from .elements import TUPLE_BYTES
from .stateful import SessionStateFn, WindowStateFn
from .thing_state import ThingStateFn, due_times

_BOUNDED_SHARDS = 64

register_size_estimator(Events, lambda events: TUPLE_BYTES * events.items.tuples)
# Steps that are typed as `Panes` also carry the `EndedThings` of a pooling.
register_size_estimator(
    Panes, lambda one: one.partials.summaries.nbytes if isinstance(one, Panes) else 0
)


class SummarizeEvents(beam.PTransform):
    """From `Events` in the global window to a `Pane` for each key and window.

    Bounded input gives one pane for each window. Unbounded input gives early, on-time and late
    panes, and its source must leave out the records that are too late: those whose
    `windows.deadlines` its watermark has reached. `ReadKafka` and `FollowFiles` do that.

    If `windows` has a `Pooling`, the items are sightings, and the panes summarise things. The
    records of things that were seen too seldom move from Beam's counter `used` to `filtered`.

    Args:
        windows: How to cut event time; by default one window.
        streaming: Treat bounded input as unbounded.
        shards: The number of groups in which keys are shuffled and kept. Saved state fixes it.
            `ReadKafka` and `FollowFiles` choose it. With another unbounded source, each key is by
            default a shard of its own.
        **settings: Those of `Summary`.
    """

    _alerts = Alerts()

    def __init__(
        self,
        windows: Windows | None = None,
        *,
        streaming: bool = False,
        shards: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        if shards is not None and shards < 1:
            raise ValueError(f"expected at least one shard, found {shards}")
        self._windows, self._streaming, self._shards = windows or Windows(), streaming, shards
        self._settings = Summary(**settings).settings

    def default_label(self) -> str:
        return "Summarize"

    def expand(self, input_or_inputs: Any) -> Any:
        # A savepoint finds its state by these steps' labels and order, so they never change.
        events, windows, alerts = input_or_inputs, self._windows, self._alerts
        if windows.pooling:
            return self._summarize_things(events) | "Panes" >> self._unpack_things()
        if events.is_bounded and not self._streaming:
            fn = _BoundedPreAggregateFn(windows, self._settings, self._shards or _BOUNDED_SHARDS)
            partials = events | "Condense" >> beam.ParDo(fn)
            panes = self._map_sorted_groups(partials, partial(_merge_shard, windows, alerts))
            return panes | "Panes" >> self._unpack()
        fn = _StreamingPreAggregateFn(windows, self._settings, self._shards)
        partials = events | "Condense" >> beam.ParDo(fn)
        if windows.gap:
            fn = SessionStateFn(windows.gap_us, windows.lateness_us, windows.early, alerts)
        else:
            partials |= "Window" >> _window_into(windows)
            fn = WindowStateFn(windows.lateness_us if windows.size else 0, windows.early, alerts)
        return partials | "Fold" >> _with_panes(beam.ParDo(fn)) | "Panes" >> self._unpack()

    def _summarize_things(self, sightings: Any) -> Any:
        """From sightings to (state key, `EndedThings` or `Panes`)."""
        windows, settings, alerts = self._windows, self._settings, self._alerts
        if sightings.is_bounded and not self._streaming:
            fn = _BoundedPoolFn(windows, self._shards or _BOUNDED_SHARDS)
            things = sightings | "Pool" >> beam.ParDo(fn)
            return self._map_sorted_groups(things, partial(_end_shard, windows, settings, alerts))
        if not windows.timed:
            raise ValueError("without windows no thing of unbounded input would ever be counted")
        things = sightings | "Pool" >> beam.ParDo(_StreamingPoolFn(windows, self._shards))
        return things | "Things" >> _with_panes(beam.ParDo(ThingStateFn(windows, settings, alerts)))

    def _map_sorted_groups(self, triples: Any, fn: Callable[[Any], Iterable[Any]]) -> Any:
        """Group (key, (number, bytes)) by key, and flat-map `fn` over (key, sorted bytes).

        The bytes are sorted by their numbers. A job on one machine overrides this, to shuffle on
        disk.
        """
        gathered = triples | "Gather" >> beam.GroupByKey()
        return gathered | "Assemble" >> _with_panes(beam.FlatMap(_sorted_group, fn))

    def _unpack(self) -> beam.PTransform:
        """The last step, from (state key, `Panes`) to the output elements."""
        return beam.FlatMap(lambda keyed: keyed[1].each()).with_output_types(Pane)

    def _unpack_things(self) -> beam.PTransform:
        """The last step with a `Pooling`, which also gets the `EndedThings`."""
        return beam.FlatMap(_each_pane_of_things).with_output_types(Pane)


class SummarizeToPaneBatches(SummarizeEvents):
    """`Summarize.Events` with alerts, and with batches of `Panes` as output. Jobs run this.

    With a `Pooling`, batches of `EndedThings` come among them, for the job's counts of records.
    """

    def __init__(self, windows: Windows, alerts: Alerts, **options: Any) -> None:
        super().__init__(windows, **options)
        self._alerts = alerts

    def _unpack(self) -> beam.PTransform:
        return beam.Map(lambda keyed: keyed[1]).with_output_types(Panes)

    def _unpack_things(self) -> beam.PTransform:
        return self._unpack()


class _BeforeShuffleFn(beam.DoFn):
    """From `Events` to (state key, partials).

    A subclass makes an `_aggregator` for each bundle, and `_route` puts its partials into elements.
    """

    _aggregator: Any

    def __init__(self, windows: Windows, shards: int | None) -> None:
        super().__init__()
        self._windows, self._shards = windows, shards

    def process(self, element: Any) -> Any:
        if isinstance(element, ShardedEvents):
            self._set_shards(element.shards)
        for partials in self._aggregator.add(element):
            yield from self._route(partials)

    def finish_bundle(self) -> Any:
        for partials in self._aggregator.flush():
            yield from self._route(partials)

    def _set_shards(self, shards: int) -> None:
        self._shards = shards

    def _by_state_key(self, partials: Any) -> Iterator[tuple[bytes, Any]]:
        """Split the partials by shard or, if there is no number of shards, by key."""
        if self._shards == 1:
            yield shard_state_key(0), partials
        elif self._shards:
            for shard, part in partials.split(shards_of(partials.keys, self._shards)):
                yield shard_state_key(shard), part
        else:
            for _, part in partials.split(factorize_keys(partials.keys)[1]):
                yield encode_state_key(part.keys[0].as_py()), part

    def _route(self, partials: Any) -> Iterator[WindowedValue]:
        raise NotImplementedError


class _PreAggregateEventsFn(_BeforeShuffleFn):
    """Shuffles partial summaries."""

    def __init__(self, windows: Windows, settings: dict[str, Any], shards: int | None) -> None:
        super().__init__(windows, shards)
        self._settings = settings

    def start_bundle(self) -> None:
        self._aggregator = PreAggregator(self._windows, plan_of(self._settings), self._shards or 1)

    def _set_shards(self, shards: int) -> None:
        self._shards = self._aggregator.shards = shards


class _PoolFn(_BeforeShuffleFn):
    """Shuffles partial things."""

    def start_bundle(self) -> None:
        self._aggregator = SightingPooler(self._windows)


@with_output_types(tuple[bytes, tuple[int, bytes]])
class _BoundedPreAggregateFn(_PreAggregateEventsFn):
    """Outputs (state key, (earliest start, partials)), so that a shard's partials can be sorted."""

    def _route(self, partials: WindowPartials) -> Iterator[WindowedValue]:
        for state_key, part in self._by_state_key(partials):
            value = int(part.starts.min()), serde.encode(part)
            yield GlobalWindows.windowed_value((state_key, value))


@with_output_types(tuple[bytes, bytes])
class _StreamingPreAggregateFn(_PreAggregateEventsFn):
    """Outputs one slice of a shard, or all its sessions, with a timestamp inside the earliest."""

    def _route(self, partials: WindowPartials) -> Iterator[WindowedValue]:
        partials = partials.with_flags(partials.flags | DIRTY)
        for _, some in [(0, partials)] if self._windows.gap else partials.split(partials.starts):
            for state_key, part in self._by_state_key(some):
                # The slice's last millisecond, because its end belongs to the next window.
                stamp = _last_millisecond_before(int(part.ends.min()))
                yield WindowedValue((state_key, serde.encode(part)), stamp, (GlobalWindow(),))


@with_output_types(tuple[bytes, tuple[int, bytes]])
class _BoundedPoolFn(_PoolFn):
    """Outputs (state key, (earliest sighting, things)), so that a shard's things can be sorted."""

    def _route(self, partials: ThingPartials) -> Iterator[WindowedValue]:
        for state_key, part in self._by_state_key(partials):
            value = int(part.firsts.min()), part.encode(self._windows)
            yield GlobalWindows.windowed_value((state_key, value))


@with_output_types(tuple[bytes, tuple[int, bytes]])
class _StreamingPoolFn(_PoolFn):
    """Outputs (state key, (earliest due time, things)), dated before any sighting is too late."""

    def _route(self, partials: ThingPartials) -> Iterator[WindowedValue]:
        for state_key, part in self._by_state_key(partials):
            value = int(due_times(part, self._windows).min()), part.encode(self._windows)
            stamp = _last_millisecond_before(int(self._windows.deadlines(part.firsts).min()))
            yield WindowedValue((state_key, value), stamp, (GlobalWindow(),))


def _last_millisecond_before(micros: int) -> Timestamp:
    return Timestamp(micros=(micros - 1) // 1000 * 1000)


def _window_into(windows: Windows) -> beam.WindowInto:
    """Beam's windows for ours. Fixed windows are sliding ones that do not overlap."""
    if not windows.size:
        return beam.WindowInto(GlobalWindows())
    window_fn = SlidingWindows(Duration(micros=windows.size_us), Duration(micros=windows.slide_us))
    lateness: Any = Duration(micros=windows.lateness_us)
    return beam.WindowInto(window_fn, allowed_lateness=lateness)


def _with_panes(step: Any) -> Any:
    return step.with_output_types(tuple[bytes, Panes])


def _sorted_group(group: Any, fn: Callable[[Any], Iterable[Any]]) -> Any:
    key, numbered = group
    return fn((key, (data for _, data in sorted(numbered, key=lambda pair: pair[0]))))


def _merge_shard(windows: Windows, alerts: Alerts, group: Any) -> Any:
    """From a shard's encoded partials, sorted by start, to the on-time panes of its windows."""
    state_key, encoded = group
    for partials in merge_into_windows(map(serde.decode, encoded), windows):
        yield state_key, Panes.of(partials, ON_TIME, alerts)


def _end_shard(windows: Windows, settings: dict[str, Any], alerts: Alerts, group: Any) -> Any:
    """From a shard's encoded things, sorted by time, to those things and their windows' panes."""
    state_key, encoded = group
    parts = (ThingPartials.decode(data, windows) for data in encoded)
    for output in summarize_things(parts, windows, plan_of(settings), alerts):
        yield state_key, output


def _each_pane_of_things(keyed: tuple[bytes, EndedThings | Panes]) -> Iterator[Pane]:
    if isinstance(output := keyed[1], Panes):
        yield from output.each()
    elif output.filtered:
        Metrics.counter("probstream", "used").dec(output.filtered)
        Metrics.counter("probstream", "filtered").inc(output.filtered)
