"""Cuts a synthetic stream into tables, either at once or in step with the clock."""

import time
from collections.abc import Iterator

import pyarrow as pa

from .stream import SyntheticStream

_TICK_US = 100_000
_BLOCKS_PER_TABLE = 32


def paced(
    stream: SyntheticStream, at: int, stop: int | None, items: int | None, realtime: bool
) -> Iterator[pa.Table]:
    """The stream's items from the timestamp `at`, until `stop` or until `items` have been given.

    With `realtime`, no item is given before its time. There is at least one table, so that even an
    empty file gets its columns.
    """
    # A start in the future shifts the clock forward. From one in the past, the stream catches up.
    ahead = max(0, at - _now())
    while True:
        until = at + stream.block_length * _BLOCKS_PER_TABLE
        if realtime:
            time.sleep(max(0, at + _TICK_US - _now() - ahead) / 1e6)
            until = min(until, _now() + ahead)
        until = until if stop is None else min(until, stop)
        table = stream.between(at, until).slice(0, items)
        yield table
        at, items = until, None if items is None else items - len(table)
        if at == stop or items == 0:
            return


def _now() -> int:
    """The time in microseconds since 1970."""
    return time.time_ns() // 1000
