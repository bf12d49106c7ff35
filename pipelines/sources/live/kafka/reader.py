"""Reads the partitions of a Kafka topic, and keeps the offsets for checkpoints."""

from __future__ import annotations

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from numpy.typing import NDArray

from ....errors import ProbstreamError
from ....job.read_options import ReadOptions
from ....text import say
from ...items.read_result import ReadResult
from ...messages import MessageDecoder
from ..source_reader import NO_TIMES, Backlog, SourceReader
from .buffer import MessageBuffer
from .recent_times import RecentEventTimes
from .registry import Registry, RegistryDown
from .topic import EndOffsetWatcher, Topic

_MESSAGES_PER_CALL = 2000
_RESTART_ADVICE = "start the job afresh, without its checkpoint or savepoint"
_NO_SUCH_OFFSET = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)
_REPORTED_BY_WATCHER = (
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._TRANSPORT,
)
# The client looks for its group's coordinator, though it joins no group and needs no right to one.
_NOT_WARNED_OF = (*_REPORTED_BY_WATCHER, KafkaError.GROUP_AUTHORIZATION_FAILED)


class KafkaReader(SourceReader):
    """Reads one source split of a topic: with `shard` (i, n), every nth partition from the ith.

    The state is the topic's id and each partition's next offset. No offset is committed to Kafka.

    With `latest`, a partition whose end is unknown stands at `OFFSET_END` until it has a leader.
    The state's `passed` lists the partitions whose skipped messages are yet to be reported as a
    gap.

    While the `registry` is down, messages that need it stay unread. That is a backlog like any
    other, so it holds the windows open, and the job can still save its state and stop.
    """

    def __init__(
        self,
        topic: Topic,
        options: ReadOptions,
        shard: tuple[int, int],
        latest: bool,
        state: dict[str, Any] | None,
        registry: Registry | None,
    ) -> None:
        self._topic, self._registry = topic, registry
        self._shard = shard
        self._decoder = MessageDecoder(options)
        self._consumer = topic.consumer(on_missing_offset="error")
        try:
            self._watcher = EndOffsetWatcher(topic)
        except BaseException:
            self._consumer.close()
            raise
        self._recent = RecentEventTimes(topic, options, registry)
        self._assigned: set[int] = set()
        self._warned: set[int] = set()
        self._gaps: dict[str, NDArray[np.int64]] = {}
        saved = state or {"next": {}}
        self._id: str | None = saved.get("id") or self._watcher.topic_id(fresh=False)
        self._started_ms: int = saved.get("began", time.time_ns() // 1_000_000)
        self._offsets = {int(number): offset for number, offset in saved["next"].items()}
        self._skipped: set[int] = set(saved.get("passed", ()))
        if state is None and latest:
            self._offsets = {
                number: OFFSET_END if end.offset is None else end.offset
                for number, end in self._watcher.ends.items()
                if end.offset != 0 and self._owns(number)
            }
            self._skipped = set(self._offsets)

    def silences(self) -> dict[str, float]:
        idle = {str(number): 0.0 for number in self._offsets}
        for number, end in self._watcher.ends.items():
            if self._owns(number):
                at_end = self._offsets.setdefault(number, OFFSET_BEGINNING) == end.offset
                idle[str(number)] = end.idle_seconds if at_end else 0.0
        return idle

    def read(
        self, partitions: Sequence[str], timeout: float, limit: int
    ) -> Iterator[tuple[str, ReadResult]]:
        self._check_id(fresh=False)
        if self._awaits_registry():
            time.sleep(timeout)
            return
        with suppress(RegistryDown):
            self._resolve_latest()
        self._assign({int(partition) for partition in partitions} - self._skipped)
        consumed = self._consume(timeout, limit)
        self._check_id(fresh=bool(consumed))
        for number, buffer in consumed.items():
            try:
                batch = buffer.decode(self.label(str(number)))
            except RegistryDown:
                self._offsets[number] = buffer.first
                self._assign(self._assigned - {number})
            else:
                yield str(number), batch

    def label(self, partition: str) -> str:
        return f"{self._topic.name}[{partition}]"

    def backlogs(self) -> dict[str, Backlog]:
        return {
            self.label(str(number)): Backlog(max(0, end.offset - max(0, offset)), "messages")
            for number, end in self._watcher.ends.items()
            if end.offset is not None
            and (offset := self._offsets.get(number, OFFSET_END)) != OFFSET_END
        }

    def outage(self) -> float:
        now = time.monotonic()
        services = filter(None, (self._watcher, self._registry))
        return now - min(service.down_since or now for service in services)

    def take_gaps(self) -> dict[str, NDArray[np.int64]]:
        gaps, self._gaps = self._gaps, {}
        return gaps

    def peer_event_times(self) -> tuple[list[NDArray[np.int64]], float]:
        others = {n: end for n, end in self._watcher.ends.items() if not self._owns(n)}
        current = False
        with suppress(RegistryDown):
            if not self._awaits_registry():
                current = self._recent.refresh({n: end.offset for n, end in others.items()})
        idle = min((end.idle_seconds for end in others.values()), default=float("inf"))
        return list(self._recent.times.values()), idle if current else 0.0

    def state(self) -> dict[str, Any]:
        return {
            "id": self._id,
            "next": {str(number): offset for number, offset in self._offsets.items()},
            "began": self._started_ms,
            "passed": sorted(self._skipped),
        }

    def close(self) -> None:
        self._watcher.close()
        self._recent.close()
        self._consumer.close()
        if self._registry:
            self._registry.close()

    def _awaits_registry(self) -> bool:
        return self._registry is not None and not self._registry.is_up()

    def _owns(self, partition: int) -> bool:
        index, count = self._shard
        return partition % count == index

    def _check_id(self, *, fresh: bool) -> None:
        """Fail if the topic was deleted and created again, which makes the offsets meaningless."""
        found = self._watcher.topic_id(fresh=fresh)
        self._id = self._id or found
        if found and found != self._id:
            raise ProbstreamError(
                f"the Kafka topic {self._topic.name} was read under the id {self._id} but now has "
                f"{found}: the topic was made anew, so its offsets mean nothing; {_RESTART_ADVICE}"
            )

    def _resolve_latest(self) -> None:
        """Fix the offset at which `--start latest` begins, and note the event times before it."""
        for number in sorted(self._skipped):
            if (end := self._watcher.ends.get(number)) is None or end.offset is None:
                continue
            if self._offsets[number] == OFFSET_END:
                # The leader came late. Messages sent since the job started must still be read.
                if (first := self._topic.first_since(number, self._started_ms)) is None:
                    continue
                self._offsets[number] = end.offset if first < 0 else first
            if offset := self._offsets[number]:
                times, reached = self._recent.before(number, offset)
                if len(times) or not reached:
                    self._gaps[str(number)] = times if reached else NO_TIMES
            self._skipped.remove(number)

    def _assign(self, wanted: set[int]) -> None:
        """Have the consumer fetch exactly these partitions, each from its next offset."""
        name = self._topic.name
        if dropped := self._assigned - wanted:
            self._consumer.incremental_unassign([TopicPartition(name, n) for n in dropped])
        if added := wanted - self._assigned:
            # Offset 0 and not the beginning, so that the broker says if retention has removed it.
            places = [
                TopicPartition(name, number, max(0, self._offsets[number])) for number in added
            ]
            self._consumer.incremental_assign(places)
        self._assigned = wanted

    def _consume(self, timeout: float, limit: int) -> dict[int, MessageBuffer]:
        """Buffer messages for `timeout`, and on while there is a backlog, up to `limit` bytes."""
        buffers: dict[int, MessageBuffer] = defaultdict(
            lambda: MessageBuffer(self._decoder, self._registry)
        )
        deadline = time.monotonic() + timeout
        size = 0
        while size < limit:
            messages = self._consumer.consume(
                _MESSAGES_PER_CALL, max(0.0, deadline - time.monotonic())
            )
            for run in _runs(messages):
                last = run[-1]
                if (error := last.error()) is not None:
                    self._handle_event(error, last)
                    continue
                size += buffers[last.partition()].add(run)
                self._offsets[last.partition()] = last.offset() + 1
            if len(messages) < _MESSAGES_PER_CALL:
                break
        return buffers

    def _handle_event(self, error: KafkaError, message: Any) -> None:
        """Act on what the client delivers as an error, which includes a partition's end."""
        code, number = error.code(), message.partition()
        if code == KafkaError._PARTITION_EOF:
            # This steps over transaction markers and aborted records, which are never delivered.
            self._offsets[number] = max(self._offsets[number], message.offset())
        elif code in _NO_SUCH_OFFSET:
            self._skip_deleted(number)
        elif error.fatal() or code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise ProbstreamError(f"cannot read the Kafka topic {self._topic.name}: {error.str()}")
        elif code not in _NOT_WARNED_OF and code not in self._warned:
            self._warned.add(code)
            say(f"warning: Kafka topic {self._topic.name}: {error.str()}")

    def _skip_deleted(self, number: int) -> None:
        """Handle an offset out of range: skip what retention deleted, or fail if past the end."""
        place, wanted = self.label(str(number)), self._offsets[number]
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
                f"made anew, or the broker lost records; {_RESTART_ADVICE}"
            )
        if first <= max(0, wanted):
            return
        if wanted >= 0:
            say(
                f"warning: Kafka deleted offsets {wanted:,} to {first - 1:,} of {place} before "
                "they were read, so their windows are incomplete; raise the topic's retention"
            )
        if wanted >= 0 or first < end:
            self._gaps[str(number)] = NO_TIMES
        self._offsets[number] = first


def _runs(messages: list[Any]) -> Iterator[list[Any]]:
    """Split messages into runs of one partition, with each error in a run of its own."""
    partitions = np.array(list(map(Message.partition, messages)), np.float64)
    errors = list(map(Message.error, messages))
    if any(errors):  # Not `count(None)`: comparing an error with None raises.
        partitions[[error is not None for error in errors]] = np.nan
    # NaN differs from everything, so each error begins a run and ends it.
    starts = np.flatnonzero(np.diff(partitions, prepend=np.nan) != 0).tolist()
    return (messages[start:stop] for start, stop in itertools.pairwise([*starts, len(messages)]))
