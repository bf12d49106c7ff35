"""A stream as tables, at once or as the clock reaches each item."""

import time
from collections.abc import Iterator

import pyarrow as pa

from .stream import Stream

_TICK_US = 100_000
_BLOCKS_PER_TABLE = 32


def paced(
    stream: Stream, at: int, stop: int | None, items: int | None, realtime: bool
) -> Iterator[pa.Table]:
    """At least one table, so that even an empty file gets its columns."""
    # In real time, a start in the future moves the clock; one in the past is caught up on.
    ahead = max(0, at - now())
    while True:
        until = at + stream.block_length * _BLOCKS_PER_TABLE
        if realtime:
            time.sleep(max(0, at + _TICK_US - now() - ahead) / 1e6)
            until = min(until, now() + ahead)
        until = until if stop is None else min(until, stop)
        table = stream.between(at, until).slice(0, items)
        yield table
        at, items = until, None if items is None else items - len(table)
        if at == stop or items == 0:
            return


def now() -> int:
    return time.time_ns() // 1000
