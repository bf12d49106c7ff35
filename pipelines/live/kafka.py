"""Records from the partitions of a Kafka topic."""

from __future__ import annotations

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from numpy.typing import NDArray

from ..errors import ProbstreamError
from ..reading import Batch, MessageDecoder, ReadOptions
from ..text import say
from .tap import Tap
from .topic import Topic, Watcher

_SLICE = 2000
_OVERHEAD = 32
"""Bytes charged for a message beyond its payload, so that empty ones fill a batch too."""
_TAIL = 200
_TAIL_EVERY = 0.2
_TAIL_TIMEOUT = 2.0
_NO_SUCH_OFFSET = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)
_WATCHER_REPORTS = (
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._TRANSPORT,
)


class KafkaTap(Tap):
    """The state is each partition's next offset. Nothing is committed to the brokers."""

    def __init__(
        self,
        topic: Topic,
        options: ReadOptions,
        shard: tuple[int, int],
        latest: bool,
        state: dict[str, int] | None,
    ) -> None:
        self._topic = topic
        self._shard = shard
        self._decoder = MessageDecoder(options)
        self._consumer = topic.consumer(on_missing_offset="error")
        try:
            self._watcher = Watcher(topic)
        except BaseException:
            self._consumer.close()
            raise
        self._tails = Tails(topic, options)
        self._assigned: set[int] = set()
        self._warned: set[int] = set()
        self._next = {int(number): offset for number, offset in (state or {}).items()}
        if state is None and latest:
            ends = self._watcher.ends
            self._next = {n: end.offset for n, end in ends.items() if end.offset and self._owns(n)}

    def parts(self) -> dict[str, float]:
        quiet = {str(number): 0.0 for number in self._next}
        for number, end in self._watcher.ends.items():
            if self._owns(number):
                at_end = self._next.setdefault(number, OFFSET_BEGINNING) == end.offset
                quiet[str(number)] = end.quiet if at_end else 0.0
        return quiet

    def read(self, parts: Sequence[str], timeout: float, limit: int) -> Iterator[tuple[str, Batch]]:
        self._assign({int(part) for part in parts})
        for number, gathered in self._consume(timeout, limit).items():
            yield str(number), _decode(self._decoder, *gathered)

    def elsewhere(self) -> tuple[list[NDArray[np.int64]], float]:
        others = {n: end for n, end in self._watcher.ends.items() if not self._owns(n)}
        current = self._tails.refresh({number: end.offset for number, end in others.items()})
        quiet = min((end.quiet for end in others.values()), default=float("inf"))
        return list(self._tails.times.values()), quiet if current else 0.0

    def state(self) -> dict[str, int]:
        return {str(number): offset for number, offset in self._next.items()}

    def close(self) -> None:
        self._watcher.close()
        self._tails.close()
        self._consumer.close()

    def _owns(self, partition: int) -> bool:
        index, count = self._shard
        return partition % count == index

    def _assign(self, wanted: set[int]) -> None:
        name = self._topic.name
        if dropped := self._assigned - wanted:
            self._consumer.incremental_unassign([TopicPartition(name, n) for n in dropped])
        if added := wanted - self._assigned:
            places = [TopicPartition(name, number, self._next[number]) for number in added]
            self._consumer.incremental_assign(places)
        self._assigned = wanted

    def _consume(self, timeout: float, limit: int) -> dict[int, _Gathered]:
        """Gather for the whole of `timeout`, and for longer while there is a backlog."""
        gathered: dict[int, _Gathered] = defaultdict(lambda: _Gathered([], []))
        deadline = time.monotonic() + timeout
        size = 0
        while size < limit:
            messages = self._consumer.consume(_SLICE, max(0.0, deadline - time.monotonic()))
            for run in _runs(messages):
                last = run[-1]
                if (error := last.error()) is not None:
                    self._handle(error, last)
                    continue
                payloads = list(map(Message.value, run))
                gathered[last.partition()].messages.extend(run)
                gathered[last.partition()].payloads.extend(payloads)
                self._next[last.partition()] = last.offset() + 1
                size += sum(map(len, filter(None, payloads))) + _OVERHEAD * len(run)
            if len(messages) < _SLICE:
                break
        return gathered

    def _handle(self, error: KafkaError, message: Any) -> None:
        code, number = error.code(), message.partition()
        if code == KafkaError._PARTITION_EOF:
            # This steps over transaction markers and aborted records, which are never delivered.
            self._next[number] = max(self._next[number], message.offset())
        elif code in _NO_SUCH_OFFSET:
            self._skip_lost(number)
        elif error.fatal() or code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise ProbstreamError(f"cannot read the Kafka topic {self._topic.name}: {error.str()}")
        elif code not in _WATCHER_REPORTS and code not in self._warned:
            self._warned.add(code)
            say(f"warning: Kafka topic {self._topic.name}: {error.str()}")

    def _skip_lost(self, number: int) -> None:
        place, wanted = f"{self._topic.name}[{number}]", self._next[number]
        self._assign(self._assigned - {number})  # The next read assigns it anew.
        try:
            first, end = self._consumer.get_watermark_offsets(
                TopicPartition(self._topic.name, number), timeout=5
            )
        except KafkaException:
            return
        if wanted > end:
            raise ProbstreamError(
                f"{place} was read up to offset {wanted:,} but now ends at {end:,}: the topic was "
                "made anew, or the broker lost records; start the job afresh"
            )
        if 0 <= wanted < first:
            say(
                f"warning: Kafka deleted offsets {wanted:,} to {first - 1:,} of {place} before "
                "they were read, so their windows are incomplete; raise the topic's retention"
            )
            self._next[number] = first


class _Gathered(NamedTuple):
    messages: list[Any]
    payloads: list[Any]


def _runs(messages: list[Any]) -> Iterator[list[Any]]:
    """Stretches of one partition's records, and each error alone."""
    marks = np.array(list(map(Message.partition, messages)), np.float64)
    errors = list(map(Message.error, messages))
    if any(errors):  # Not `count(None)`: comparing an error with None raises.
        marks[[error is not None for error in errors]] = np.nan
    starts = np.flatnonzero(np.diff(marks, prepend=np.nan) != 0).tolist()
    return (messages[start:stop] for start, stop in itertools.pairwise([*starts, len(messages)]))


def _decode(decoder: MessageDecoder, messages: list[Any], payloads: list[Any]) -> Batch:
    """A tombstone holds no record, and counts as filtered."""
    if tombstones := payloads.count(None):
        messages = [message for message in messages if message.value() is not None]
        payloads = [message.value() for message in messages]

    def place(index: int) -> str:
        message = messages[index]
        return f"{message.topic()}[{message.partition()}]@{message.offset()}"

    batch = decoder.decode(payloads, place)
    batch.tally.read += tombstones
    batch.tally.filtered += tombstones
    return batch


class Tails:
    """The event times of the last records in partitions that other shards read."""

    def __init__(self, topic: Topic, options: ReadOptions) -> None:
        self._topic = topic
        self._decoder = MessageDecoder(options)
        self._consumer: Consumer | None = None
        self._seen: dict[int, int] = {}
        self._due = 0.0
        self.times: dict[int, NDArray[np.int64]] = {}

    def refresh(self, ends: dict[int, int | None]) -> bool:
        """Look again at one partition that has grown. True if none is left to look at."""
        grown = {n: end for n, end in ends.items() if end and end != self._seen.get(n)}
        if grown and time.monotonic() >= self._due:
            turns = list(self._seen)
            number = min(grown, key=lambda n: turns.index(n) if n in turns else -1)
            self._seen.pop(number, None)
            self._seen[number] = grown[number] if self._look(number, grown[number]) else -1
            self._due = time.monotonic() + _TAIL_EVERY
        return not grown

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()

    def _look(self, number: int, end: int) -> bool:
        if self._consumer is None:
            self._consumer = self._topic.consumer(on_missing_offset="earliest")
        self._consumer.assign([TopicPartition(self._topic.name, number, max(0, end - _TAIL))])
        messages, reached = [], False
        while not reached and (message := self._consumer.poll(_TAIL_TIMEOUT)) is not None:
            if (error := message.error()) is None:
                messages.append(message)
                reached = (message.offset() or 0) >= end - 1
            elif not (reached := error.code() == KafkaError._PARTITION_EOF):
                break
        self._consumer.unassign()
        batch = _decode(self._decoder, messages, [message.value() for message in messages])
        if (times := batch.events.times) is not None and len(times):
            self.times[number] = times
        return reached
