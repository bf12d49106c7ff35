"""Formats that are parsed a record at a time, as JSON Lines: one reader then serves them all."""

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
    """It can be read only once, from its start."""
    records = avro.records(name, file) if kind == "avro" else frames.records(name, file)
    return io.BufferedReader(_Lines(records))


class _Lines(io.RawIOBase):
    def __init__(self, records: Iterator[Any]) -> None:
        self._records = records
        self._waiting = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._waiting:
            lines = bytearray()
            for record in self._records:
                lines += as_json(record) + b"\n"
                if len(lines) >= len(buffer):
                    break
            self._waiting = memoryview(lines)
        size = min(len(buffer), len(self._waiting))
        buffer[:size], self._waiting = self._waiting[:size], self._waiting[size:]
        return size


def as_json(record: Any) -> bytes:
    try:
        line = orjson.dumps(record, spell)
        if b"null" not in line:  # It writes an infinity so too, which would hide a fault.
            return line
    except orjson.JSONEncodeError:
        pass
    return json.dumps(record, default=spell).encode()
