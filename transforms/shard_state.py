"""The state that a runner keeps for one shard of keys: folded spans, and partials that wait.

A small batch must not rewrite a large state, so partials are appended, and folded once they have
grown. The names of the cells are part of a savepoint's format. Version 1 had only `compacted`.
"""

import struct
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from ..sketches import SketchFormatError
from ..windowing import span_bytes
from ..windowing.spans import DIRTY, FIRED, Spans
from ..windowing.windows import MAX_TIMESTAMP, MIN_TIMESTAMP
from .coders import decode_state_key

COMPACTED: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("held", BytesCoder()))
PENDING: Any = beam.DoFn.StateParam(BagStateSpec("waiting", BytesCoder()))
STATUS: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("status", BytesCoder()))

_VERSION = b"\x02"
_STATUS = struct.Struct("<??qqqqq")
_MAX_PENDING = 64
_MIN_COMPACT_BYTES = 16 << 10


@dataclass
class ShardStatus:
    """What can be known without reading the spans.

    `fired` says that the window's on-time panes are out, and `early_timer_set` that the early timer runs.
    Sessions have work to do at `due`, and know that the watermark has `reached` so far.
    """

    fired: bool = False
    early_timer_set: bool = False
    due: int = MAX_TIMESTAMP
    reached: int = MIN_TIMESTAMP
    compacted_bytes: int = 0
    pending_bytes: int = 0
    pending: int = 0


class ShardState:
    """`merge` makes one row of each key's window. Changes to `status` last once they are saved."""

    def __init__(
        self, key: Any, compacted: Any, pending: Any, status: Any, merge: Callable[[Spans], Spans]
    ) -> None:
        self._key, self._compacted, self._pending, self._status = (
            decode_state_key(key),
            compacted,
            pending,
            status,
        )
        self._merge = merge
        self.status = self._read_status()

    @property
    def empty(self) -> bool:
        return not (self.status.compacted_bytes or self.status.pending)

    def append(self, partial: bytes) -> None:
        status = self.status
        self._pending.add(partial)
        status.pending += 1
        status.pending_bytes += len(partial)
        grown = status.pending > 1 and status.pending_bytes > max(
            status.compacted_bytes, _MIN_COMPACT_BYTES
        )
        if grown or status.pending > _MAX_PENDING:
            self.overwrite(self.merged())
        else:
            self.save()

    def read_all(self) -> Spans:
        """All that it holds, unmerged. It must not be empty."""
        compacted = [self._compacted.read()] if self.status.compacted_bytes else []
        pending = self._pending.read() if self.status.pending else []
        return Spans.concat([span_bytes.decode(part, self._key) for part in (*compacted, *pending)])

    def merged(self) -> Spans:
        return self._merge(self.read_all())

    def overwrite(self, spans: Spans) -> None:
        """In place of all that it holds."""
        if not len(spans):
            return self.clear()
        data, status = span_bytes.encode(spans), self.status
        self._compacted.write(data)
        self._pending.clear()
        status.compacted_bytes, status.pending_bytes, status.pending = len(data), 0, 0
        return self.save()

    def save(self) -> None:
        self._status.write(_VERSION + _STATUS.pack(*astuple(self.status)))

    def clear(self) -> None:
        for state in (self._compacted, self._pending, self._status):
            state.clear()
        self.status = ShardStatus()

    def _read_status(self) -> ShardStatus:
        if saved := self._status.read():
            if saved[:1] != _VERSION:
                raise SketchFormatError(
                    f"expected window state of version {_VERSION[0]}, found {saved[0]}; "
                    "upgrade probstream if a later release wrote it"
                )
            return ShardStatus(*_STATUS.unpack(saved[1:]))
        if not (compacted := self._compacted.read()):
            return ShardStatus()
        spans = span_bytes.decode(compacted, self._key)
        fired, early_timer_set = (bool(spans.has_flag(mark).any()) for mark in (FIRED, DIRTY))
        return ShardStatus(fired, early_timer_set, compacted_bytes=len(compacted))
