"""Buffers the messages of one partition, and decodes them into a batch."""

from __future__ import annotations

import base64
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
import orjson
from confluent_kafka import Message

from ...items.read_result import ReadResult
from ...messages import MessageDecoder
from ...records.names import MESSAGE_KEY, MESSAGE_TIME
from ...records.table import Faults
from .registry import Registry, UnreadableMessage

_OVERHEAD = 32
"""Bytes charged for a message beyond its payload, so that empty ones fill a batch too."""


class MessageBuffer:
    """The values and offsets of some messages of one partition. `first` is the first offset.

    The `Message` objects are not kept, since a batch of them sets off a full garbage collection.
    Timestamps, keys and headers are kept only if the job needs them.
    """

    def __init__(self, decoder: MessageDecoder, registry: Registry | None) -> None:
        self._decoder, self._registry = decoder, registry
        self._values: list[Any] = []
        self._offsets: list[Any] = []
        self._times: list[int] = []
        self._keys: list[tuple[Any, bytes | None]] = []
        self._schema_headers: list[bytes | None] = []
        self._tombstones = 0
        self.first = -1

    def add(self, messages: list[Any]) -> int:
        """Buffer some messages, and return the bytes that they count for."""
        self.first = messages[0].offset() if self.first < 0 else self.first
        kept, values = messages, list(map(Message.value, messages))
        # The usual run has consecutive offsets and no tombstone, and needs no loop in Python.
        offsets: Any = range(messages[0].offset(), messages[-1].offset() + 1)
        if len(offsets) != len(values) or None in values:
            kept = [message for message in messages if message.value() is not None]
            values, offsets = list(map(Message.value, kept)), map(Message.offset, kept)
            self._tombstones += len(messages) - len(kept)
        self._values += values
        self._offsets += offsets
        if self._registry:
            self._schema_headers += _headers(kept, "__value_schema_id")
        if MESSAGE_TIME in self._decoder.wanted:
            self._times += [message.timestamp()[1] for message in kept]
        if MESSAGE_KEY in self._decoder.wanted:
            frames = _headers(kept, "__key_schema_id") if self._registry else [None] * len(kept)
            self._keys += zip(map(Message.key, kept), frames, strict=True)
        return sum(map(len, values)) + _OVERHEAD * len(messages)  # pyright: ignore[reportArgumentType]

    def decode(self, partition: str) -> ReadResult:
        """Decode the buffer. `partition` names it in rejects, and a tombstone counts as filtered.

        Raises `RegistryDown` if a schema is needed while the registry is down.
        """
        values, broken = self._deserialize(self._registry) if self._registry else (self._values, {})
        own: dict[str, list[bytes | None]] = {}
        if self._times:
            own[MESSAGE_TIME] = _timestamps(self._times)
        if self._keys:
            as_json = {key: self._key_as_json(*key) for key in dict.fromkeys(self._keys)}
            own[MESSAGE_KEY] = list(map(as_json.__getitem__, self._keys))
        # A message's number is its offset, from a base that tells the partitions apart.
        base = zlib.crc32(partition.encode()) << 30
        numbers = base + np.array(self._offsets, np.int64)
        batch = self._decoder.decode(
            values, lambda number: f"{partition}@{number - base}", own, broken, numbers
        )
        batch.counts.read += self._tombstones
        batch.counts.filtered += self._tombstones
        return batch

    def _deserialize(self, registry: Registry) -> tuple[list[bytes], Faults]:
        """Each value as JSON, and the reasons for those that are unreadable.

        An unreadable value is given in base64, so that its reject holds it whole.
        """
        values, broken = [], {}
        for value, frame in zip(self._values, self._schema_headers, strict=True):
            try:
                values.append(value if (text := registry.read(value, frame)) is None else text)
            except UnreadableMessage as error:
                broken[len(values)] = str(error)
                values.append(base64.b64encode(value))
        return values, broken

    def _key_as_json(self, key: bytes | None, frame: bytes | None) -> bytes | None:
        """A key as JSON: by its schema, or else as text, or else in hex.

        A binary number can look like a frame, so a key that fits no schema is not an error.
        """
        if key is None:
            return None
        with suppress(UnreadableMessage, orjson.JSONDecodeError):
            if self._registry and (text := self._registry.read(key, frame)):
                return orjson.dumps(orjson.loads(text))
        with suppress(UnicodeDecodeError):
            if b"\0" not in key:
                return orjson.dumps(key.decode())
        return orjson.dumps(f"0x{key.hex()}")


def _headers(messages: list[Any], name: str) -> list[bytes | None]:
    """For each message, the value of its last header of that name, or None."""
    found: list[Any] = []
    for message in messages:
        try:
            found.append(dict(headers).get(name) if (headers := message.headers()) else None)
        except (UnicodeDecodeError, SystemError):  # The client fails on a name that is not UTF-8.
            found.append(None)
    return found


def _timestamps(millis: list[int]) -> list[bytes | None]:
    """Kafka's timestamps as ISO text in JSON, which `--time-unit` and `--timezone` leave alone."""
    texts = np.array(millis, "datetime64[ms]").astype(bytes).tolist()
    return [b'"%sZ"' % text if at >= 0 else None for at, text in zip(millis, texts, strict=True)]
