"""Samples the latest event times of partitions that this reader does not consume.

Readers cannot talk to each other, so this is how an idle one learns how far the stream has come. It
also gives the times just before the offsets at which `--start latest` begins.
"""

from __future__ import annotations

import time

import numpy as np
from confluent_kafka import Consumer, KafkaError, TopicPartition
from numpy.typing import NDArray

from ....job.read_options import ReadOptions
from ...messages import MessageDecoder
from ..source_reader import NO_TIMES
from .buffer import MessageBuffer
from .registry import Registry
from .topic import Topic

_RECENT_MESSAGES = 200
_REFRESH_EVERY = 0.2
_POLL_TIMEOUT = 2.0


class RecentEventTimes:
    """Keeps in `times` the event times of each sampled partition's last messages.

    Sampling raises `RegistryDown` if it needs a schema while the registry is down.
    """

    def __init__(self, topic: Topic, options: ReadOptions, registry: Registry | None) -> None:
        self._topic, self._registry = topic, registry
        self._decoder = MessageDecoder(options)
        self._consumer: Consumer | None = None
        # The end offset at which each partition was last sampled, the least recent first.
        self._sampled: dict[int, int] = {}
        self._due = 0.0
        self.times: dict[int, NDArray[np.int64]] = {}

    def refresh(self, ends: dict[int, int | None]) -> bool:
        """Sample the grown partition that has waited longest. Returns whether none had grown."""
        grown = {n: end for n, end in ends.items() if end and end != self._sampled.get(n)}
        if grown and time.monotonic() >= self._due:
            turns = list(self._sampled)
            number = min(grown, key=lambda n: turns.index(n) if n in turns else -1)
            self._sampled.pop(number, None)
            times, reached = self.before(number, grown[number])
            if len(times):
                self.times[number] = times
            self._sampled[number] = grown[number] if reached else -1
            self._due = time.monotonic() + _REFRESH_EVERY
        return not grown

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()

    def before(self, number: int, end: int) -> tuple[NDArray[np.int64], bool]:
        """The event times just before the offset `end`, and whether the fetch got that far."""
        if self._consumer is None:
            self._consumer = self._topic.consumer(on_missing_offset="earliest")
        self._consumer.assign(
            [TopicPartition(self._topic.name, number, max(0, end - _RECENT_MESSAGES))]
        )
        buffer, reached = MessageBuffer(self._decoder, self._registry), False
        while not reached and (message := self._consumer.poll(_POLL_TIMEOUT)) is not None:
            if (error := message.error()) is None:
                if (offset := message.offset() or 0) < end:
                    buffer.add([message])
                reached = offset >= end - 1
            elif not (reached := error.code() == KafkaError._PARTITION_EOF):
                break
        self._consumer.unassign()
        times = buffer.decode(self._topic.name).events.times
        return NO_TIMES if times is None else times, reached
