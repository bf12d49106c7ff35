"""Presents Avro files and pandas' JSON tables as JSON Lines, for the text reader to parse."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import repeat
from typing import IO, Any

import orjson

from ..fields.text import cell_text
from . import avro, pandas_json
from .compression import in_blocks

KINDS = ("avro", "frame")


def blocks(kind: str, name: str, file: IO[bytes], sizes: Iterator[int]) -> Iterator[bytes]:
    """The file's records as JSON Lines, in blocks of those sizes."""
    records = avro.records(name, file) if kind == "avro" else pandas_json.records(name, file)
    return in_blocks((as_json(record) + b"\n" for record in records), sizes)


def head(kind: str, name: str, file: IO[bytes], size: int) -> bytes:
    """The first `size` bytes of the file's records as JSON Lines."""
    return next(blocks(kind, name, file, repeat(size)), b"")


def as_json(record: Any) -> bytes:
    """A record as JSON. Values that JSON has no type for, such as bytes, become text."""
    try:
        line = orjson.dumps(record, cell_text)
        if b"null" not in line:  # orjson writes NaN and infinity as null, hiding a fault.
            return line
    except orjson.JSONEncodeError:
        pass
    return json.dumps(record, default=cell_text).encode()
