"""Presents Avro files and pandas' JSON tables as JSON Lines, for the text reader to parse."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from typing import IO, Any

import orjson

from ..cells.text import spell
from . import avro, frames

KINDS = ("avro", "frame")


def as_lines(kind: str, name: str, file: IO[bytes]) -> IO[bytes]:
    """The file's records as a stream of JSON Lines, which cannot seek."""
    records = avro.records(name, file) if kind == "avro" else frames.records(name, file)
    return io.BufferedReader(_JsonLinesStream(records))


class _JsonLinesStream(io.RawIOBase):
    """A binary stream that serializes records as it is read, one to a line."""

    def __init__(self, records: Iterator[Any]) -> None:
        self._lines = map(as_json, records)
        self._buffer = bytearray()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while len(self._buffer) < len(buffer) and (line := next(self._lines, None)):
            self._buffer += line + b"\n"
        size = min(len(buffer), len(self._buffer))
        buffer[:size] = self._buffer[:size]
        del self._buffer[:size]
        return size


def as_json(record: Any) -> bytes:
    """A record as JSON. Values that JSON has no type for, such as bytes, become text."""
    try:
        line = orjson.dumps(record, spell)
        if b"null" not in line:  # orjson writes NaN and infinity as null, hiding a fault.
            return line
    except orjson.JSONEncodeError:
        pass
    return json.dumps(record, default=spell).encode()
