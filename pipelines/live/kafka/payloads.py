"""What is kept of one partition's messages until they are decoded."""

from __future__ import annotations

from typing import Any

from confluent_kafka import Message

from ...reading.items.batch import Batch
from ...reading.messages import MessageDecoder

_OVERHEAD = 32
"""Bytes charged for a message beyond its payload, so that empty ones fill a batch too."""


class Payloads:
    """The messages themselves are let go: a batch of them sets off a full garbage collection."""

    def __init__(self) -> None:
        self._values: list[Any] = []
        self._offsets: list[Any] = []
        self._tombstones = 0

    def add(self, messages: list[Any]) -> int:
        """Returns their size."""
        values: list[Any] = list(map(Message.value, messages))
        offsets: Any = range(messages[0].offset(), messages[-1].offset() + 1)
        if len(offsets) != len(values) or None in values:
            kept = [message for message in messages if message.value() is not None]
            values, offsets = list(map(Message.value, kept)), map(Message.offset, kept)
            self._tombstones += len(messages) - len(kept)
        self._values += values
        self._offsets += offsets
        return sum(map(len, values)) + _OVERHEAD * len(messages)

    def decode(self, decoder: MessageDecoder, partition: str) -> Batch:
        """A tombstone holds no record, and counts as filtered."""
        batch = decoder.decode(self._values, lambda index: f"{partition}@{self._offsets[index]}")
        batch.tally.read += self._tombstones
        batch.tally.filtered += self._tombstones
        return batch
