"""A live reader as a splittable DoFn, for runners that take checkpoints, such as Flink.

The source is divided into shards, such as the partitions of a topic, and each is one element. A
call of `process` is one turn: it polls a shard briefly, and defers the rest to the next call.

For each shard a checkpoint holds the element, the restriction and the watermark. Each begins with a
version, and none is pickled. The labels and order of the steps are part of that format too, because
a savepoint finds its state by them.
"""

import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.coders import Coder
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils import timestamp
from apache_beam.utils.timestamp import Timestamp

from ....transforms.coders import register_size_estimator
from ....windowing.events import ShardedEvents
from ....windowing.windows import MIN_TIMESTAMP
from ...errors import ProbstreamError
from ...sources.items.read_result import ReadResult
from ...sources.live.source import Shard, Source
from ...sources.live.watermarks.reader import WatermarkedReader

_VERSION = b"\x01"
_SHARD = struct.Struct("<III")
_RESTRICTION = struct.Struct("<B?I")
_MICROS = struct.Struct("<q")

KEY_SHARDS = 16
"""A new job's shards of keys. Each costs a state call for every bundle; they cap parallelism."""

TURN_SECONDS = 0.5
"""The longest that one shard keeps its worker. Checkpoints and watermarks wait for a turn's end."""
_BACKLOG_RECORDS = 1000
"""A poll that gives fewer records has caught up with the source, and ends the turn."""
_POLL_SECONDS = 0.02
_ABANDONED_SECONDS = 300.0
"""A reader that has had no turn for this long is closed."""


def encode_shard(shard: Shard, salt: int = 0) -> bytes:
    """A source shard as an element. `salt` changes only the element's hash, and so its subtask."""
    return _VERSION + _SHARD.pack(*shard, salt)


def decode_shard(encoded: bytes) -> Shard:
    index, count, _ = _SHARD.unpack(_payload(encoded, "shard"))
    return index, count


class ReadShards(beam.PTransform):
    """An unbounded PCollection of the source's batches, each stamped with the watermark before it.

    `encode` makes the element of a shard, and `turn` is the longest turn in seconds.
    """

    def __init__(
        self,
        source: Source,
        encode: Callable[[Shard], bytes] = encode_shard,
        turn: float = TURN_SECONDS,
    ) -> None:
        super().__init__()
        self._source, self._encode, self._turn = source, encode, turn

    def expand(self, input_or_inputs: Any) -> Any:
        # One element a shard, since Flink runs all the splits of one element in one place.
        shards = [self._encode(shard) for shard in self._source.shards()]
        poll = beam.ParDo(ReadShard(self._source, self._turn)).with_output_types(ReadResult)
        return input_or_inputs | "Shards" >> CreateAndCheckWorkers(shards) | "Poll" >> poll


class CreateAndCheckWorkers(beam.PTransform):
    """As `beam.Create`, but it first checks that the workers can import probstream.

    A worker that cannot unpickle its first stage keeps Flink waiting for three minutes, and the
    cause is lost. This stage unpickles without probstream, and fails while it runs, which is
    reported at once.
    """

    def __init__(self, elements: list[bytes]) -> None:
        super().__init__()
        self._elements = elements

    def expand(self, input_or_inputs: Any) -> Any:
        elements, module = self._elements, __name__

        def each(_impulse: bytes) -> Any:  # Nested, so that it is pickled whole and not by name.
            import_module(module)
            return elements

        return (
            input_or_inputs
            | "Start" >> beam.Impulse()
            | "Each" >> beam.FlatMap(each).with_output_types(bytes)
            | "Spread" >> beam.Reshuffle()
        )


class Restriction(NamedTuple):
    """The work left in a shard: all from `position` on or, once `checkpointed`, nothing.

    It also carries the number of `key_shards` in which the job keeps its windows, so that a
    savepoint fixes that number. Version 1 kept each key apart, which is 0 here, and a job resumed
    from it goes on that way.
    """

    position: bytes = b""
    checkpointed: bool = False
    key_shards: int = KEY_SHARDS


class RestrictionCoder(Coder):
    """Writes version 2, which added `key_shards`, and reads versions 1 and 2."""

    def encode(self, value: Restriction) -> bytes:
        return _RESTRICTION.pack(2, value.checkpointed, value.key_shards) + value.position

    def decode(self, encoded: bytes) -> Restriction:
        if encoded[:1] == b"\x02":
            return Restriction(encoded[_RESTRICTION.size :], *_RESTRICTION.unpack_from(encoded)[1:])
        payload = _payload(encoded, "position")
        return Restriction(payload[1:], bool(payload[0]), key_shards=0)

    def is_deterministic(self) -> bool:
        return True


class WatermarkCoder(Coder):
    """Encodes a shard's watermark as a version byte and microseconds."""

    def encode(self, value: Timestamp) -> bytes:
        return _VERSION + _MICROS.pack(value.micros)

    def decode(self, encoded: bytes) -> Timestamp:
        return Timestamp(micros=_MICROS.unpack(_payload(encoded, "watermark"))[0])

    def is_deterministic(self) -> bool:
        return True


register_size_estimator(ReadResult, lambda batch: batch.size)


def _payload(encoded: bytes, what: str) -> bytes:
    """The bytes after the version byte, which must be 1. `what` names them in the error."""
    if encoded[:1] != _VERSION:
        raise ProbstreamError(
            f"expected a saved {what} of a known version, found {list(encoded[:1])}; "
            "resume with the release that saved it, or a later one"
        )
    return encoded[1:]


class _PositionTracker(RestrictionTracker):
    """Claims a shard up to a reader's position, which covers every record before it.

    A shard cannot be divided between workers. The only split is a checkpoint, at fraction 0, which
    hands all the remaining work back to the runner.
    """

    def __init__(self, restriction: Restriction) -> None:
        self._restriction = restriction

    def current_restriction(self) -> Restriction:
        return self._restriction

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def try_claim(self, position: bytes) -> bool:
        if self._restriction.checkpointed:
            return False
        self._restriction = self._restriction._replace(position=position)
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[Restriction, Restriction] | None:
        if fraction_of_remainder or self._restriction.checkpointed:
            return None
        rest, self._restriction = self._restriction, Restriction(checkpointed=True)
        return self._restriction, rest

    def check_done(self) -> None:
        if not self._restriction.checkpointed:
            raise ValueError("a shard never ends, so its remainder must be deferred")

    def is_bounded(self) -> bool:
        return False


class _RestrictionProvider(RestrictionProvider):
    """Starts each shard with an empty position, which the source reads as its start."""

    def initial_restriction(self, element: bytes) -> Restriction:
        return Restriction()

    def create_tracker(self, restriction: Restriction) -> _PositionTracker:
        return _PositionTracker(restriction)

    def restriction_coder(self) -> Coder:
        return RestrictionCoder()

    def restriction_size(self, element: bytes, restriction: Restriction) -> int:
        return 1


class _WatermarkProvider(WatermarkEstimatorProvider):
    """Gives each shard a watermark that `ReadShard` sets from its reader."""

    def initial_estimator_state(self, element: bytes, restriction: Restriction) -> Timestamp:
        return timestamp.MIN_TIMESTAMP

    def create_watermark_estimator(self, estimator_state: Timestamp) -> ManualWatermarkEstimator:
        return ManualWatermarkEstimator(estimator_state)

    def estimator_state_coder(self) -> Coder:
        return WatermarkCoder()


_TRACKER: Any = beam.DoFn.RestrictionParam(_RestrictionProvider())
_WATERMARK: Any = beam.DoFn.WatermarkEstimatorParam(_WatermarkProvider())


class ReadShard(beam.DoFn):
    """The splittable DoFn, from a shard's element to its batches.

    Readers stay open between turns: they are slow to open, and they measure how long each partition
    has been idle.
    """

    def __init__(self, source: Source, turn: float = TURN_SECONDS) -> None:
        super().__init__()
        self._source, self._turn = source, turn

    def setup(self) -> None:
        self._idle_readers: dict[bytes, tuple[WatermarkedReader, bytes, float]] = {}
        """For each element: its open reader, that reader's position, and when it last ran."""

    @beam.DoFn.unbounded_per_element()
    def process(
        self, element: bytes, tracker: Any = _TRACKER, watermark: Any = _WATERMARK
    ) -> Iterator[Any]:
        position, _, key_shards = tracker.current_restriction()
        reader = self._reader(element, position)
        deadline = time.monotonic() + self._turn
        try:
            while True:
                batches = reader.poll(_POLL_SECONDS)
                if not tracker.try_claim(position := reader.position()):
                    reader.close()  # The runner has checkpointed, and will read these again.
                    return
                before = watermark.current_watermark()
                for batch in batches:
                    events = ShardedEvents.of(batch.events, key_shards)
                    yield TimestampedValue(replace(batch, events=events), before)
                # Timers sit just before a window's end, and runners count in milliseconds.
                reached = max(before.micros, reader.watermark // 1000 * 1000)
                watermark.set_watermark(Timestamp(micros=reached))
                read = sum(batch.counts.read for batch in batches)
                if read < _BACKLOG_RECORDS or time.monotonic() > deadline:
                    break
        except BaseException:
            reader.close()
            raise
        _report_lag(reader, decode_shard(element))
        self._idle_readers[element] = reader, position, time.monotonic()
        tracker.defer_remainder()

    def finish_bundle(self) -> None:
        """Close the readers of shards that the runner has moved to another worker."""
        for element, (reader, _, since) in list(self._idle_readers.items()):
            if time.monotonic() > since + _ABANDONED_SECONDS:
                del self._idle_readers[element]
                reader.close()

    def teardown(self) -> None:
        while self._idle_readers:
            self._idle_readers.popitem()[1][0].close()

    def _reader(self, element: bytes, position: bytes) -> WatermarkedReader:
        """The shard's open reader if it is at `position`, or else a new one."""
        if element in self._idle_readers:
            reader, reached, _ = self._idle_readers.pop(element)
            if reached == position:
                return reader
            reader.close()  # The runner has gone back to a checkpoint.
        return self._source.open(decode_shard(element), position)


def _report_lag(reader: WatermarkedReader, shard: Shard) -> None:
    """Set the backlog and watermark gauges. Their names end in the shard, for want of labels."""
    lag: Counter[str] = Counter()
    for size, unit in reader.backlogs().values():
        lag[f"backlog_{unit}"] += size
    if reader.watermark > MIN_TIMESTAMP:
        lag["watermark_age_seconds"] = round(time.time() - reader.watermark / 1e6)
    for name, value in lag.items():
        Metrics.gauge("probstream", f"{name}_shard_{shard[0]}").set(value)
