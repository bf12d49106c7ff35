"""The event times of the last records in partitions that other shards read.

Shards cannot talk to each other, so this is how a quiet one learns how far the stream has come.
"""

from __future__ import annotations

import time

import numpy as np
from confluent_kafka import Consumer, KafkaError, TopicPartition
from numpy.typing import NDArray

from ...reading.messages import MessageDecoder
from ...reading.options import ReadOptions
from .payloads import Payloads
from .topic import Topic

_TAIL = 200
_TAIL_EVERY = 0.2
_TAIL_TIMEOUT = 2.0


class Tails:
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
        payloads, reached = Payloads(), False
        while not reached and (message := self._consumer.poll(_TAIL_TIMEOUT)) is not None:
            if (error := message.error()) is None:
                payloads.add([message])
                reached = (message.offset() or 0) >= end - 1
            elif not (reached := error.code() == KafkaError._PARTITION_EOF):
                break
        self._consumer.unassign()
        times = payloads.decode(self._decoder, self._topic.name).events.times
        if times is not None and len(times):
            self.times[number] = times
        return reached
