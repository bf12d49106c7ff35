"""Records from the partitions of a Kafka topic."""

from __future__ import annotations

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from confluent_kafka import (
    OFFSET_BEGINNING,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from numpy.typing import NDArray

from ...errors import ProbstreamError
from ...reading.items.batch import Batch
from ...reading.messages import MessageDecoder
from ...reading.options import ReadOptions
from ...text import say
from ..tap import Tap
from .payloads import Payloads
from .tails import Tails
from .topic import Topic, Watcher

_SLICE = 2000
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
            yield str(number), gathered.decode(self._decoder, f"{self._topic.name}[{number}]")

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

    def _consume(self, timeout: float, limit: int) -> dict[int, Payloads]:
        """Gather for the whole of `timeout`, and for longer while there is a backlog."""
        gathered: dict[int, Payloads] = defaultdict(Payloads)
        deadline = time.monotonic() + timeout
        size = 0
        while size < limit:
            messages = self._consumer.consume(_SLICE, max(0.0, deadline - time.monotonic()))
            for run in _runs(messages):
                last = run[-1]
                if (error := last.error()) is not None:
                    self._handle(error, last)
                    continue
                size += gathered[last.partition()].add(run)
                self._next[last.partition()] = last.offset() + 1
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


def _runs(messages: list[Any]) -> Iterator[list[Any]]:
    """Stretches of one partition's records, and each error alone."""
    marks = np.array(list(map(Message.partition, messages)), np.float64)
    errors = list(map(Message.error, messages))
    if any(errors):  # Not `count(None)`: comparing an error with None raises.
        marks[[error is not None for error in errors]] = np.nan
    starts = np.flatnonzero(np.diff(marks, prepend=np.nan) != 0).tolist()
    return (messages[start:stop] for start, stop in itertools.pairwise([*starts, len(messages)]))
