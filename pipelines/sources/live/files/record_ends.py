"""When a file or pipe that has gone silent may be taken to have finished its last record."""

from __future__ import annotations

import json

FLUSH_AFTER = 5.0
"""Seconds of silence after which a last record or `--item` that looks whole is taken."""


def ends_with_whole_record(tail: bytes) -> bool:
    """Whether a stream that ends in these bytes is between records, and has more than a header."""
    try:
        return isinstance(json.loads(tail.rstrip().rpartition(b"\n")[2].lstrip(b"\0")), dict)
    except (ValueError, RecursionError):
        return tail.rstrip(b"\0").endswith(b"\n") and tail.count(b"\n") > 1


def has_whole_record(text: bytes) -> bool:
    """Whether the text has more than a header and a half-written line."""
    return ends_with_whole_record(text) or ends_with_whole_record(text[: text.rfind(b"\n") + 1])
