"""The state that a runner keeps for one shard of keys: folded spans, and partials that wait.

A small batch must not rewrite a large state, so partials are appended, and folded once they have
grown. The names of the cells are part of a savepoint's format. Version 1 had only `held`.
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
from ..windowing.spans import CLOSED, FRESH, Spans
from ..windowing.windows import MAX_TIMESTAMP, MIN_TIMESTAMP
from .coders import key_of_cell

HELD: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("held", BytesCoder()))
WAITING: Any = beam.DoFn.StateParam(BagStateSpec("waiting", BytesCoder()))
STATUS: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("status", BytesCoder()))

_VERSION = b"\x02"
_STATUS = struct.Struct("<??qqqqq")
_MAX_WAITING = 64
_LEAST_BYTES = 16 << 10


@dataclass
class Status:
    """What can be known without reading the spans.

    `closed` says that the window's on-time panes are out, and `armed` that the early timer runs.
    Sessions have work to do at `due`, and know that the watermark has `reached` so far.
    """

    closed: bool = False
    armed: bool = False
    due: int = MAX_TIMESTAMP
    reached: int = MIN_TIMESTAMP
    held_bytes: int = 0
    waiting_bytes: int = 0
    waiting: int = 0


class Cell:
    """`join` makes one row of each key's window. Changes to `status` last once they are saved."""

    def __init__(
        self, key: Any, held: Any, waiting: Any, status: Any, join: Callable[[Spans], Spans]
    ) -> None:
        self._key, self._held, self._waiting, self._saved = key_of_cell(key), held, waiting, status
        self._join = join
        self.status = self._read_status()

    @property
    def empty(self) -> bool:
        return not (self.status.held_bytes or self.status.waiting)

    def append(self, partial: bytes) -> None:
        status = self.status
        self._waiting.add(partial)
        status.waiting += 1
        status.waiting_bytes += len(partial)
        grown = status.waiting > 1 and status.waiting_bytes > max(status.held_bytes, _LEAST_BYTES)
        if grown or status.waiting > _MAX_WAITING:
            self.keep(self.folded())
        else:
            self.save()

    def parts(self) -> Spans:
        """All that it holds, unmerged. It must not be empty."""
        held = [self._held.read()] if self.status.held_bytes else []
        waiting = self._waiting.read() if self.status.waiting else []
        return Spans.concat([span_bytes.decode(part, self._key) for part in (*held, *waiting)])

    def folded(self) -> Spans:
        return self._join(self.parts())

    def keep(self, spans: Spans) -> None:
        """In place of all that it holds."""
        if not len(spans):
            return self.clear()
        data, status = span_bytes.encode(spans), self.status
        self._held.write(data)
        self._waiting.clear()
        status.held_bytes, status.waiting_bytes, status.waiting = len(data), 0, 0
        return self.save()

    def save(self) -> None:
        self._saved.write(_VERSION + _STATUS.pack(*astuple(self.status)))

    def clear(self) -> None:
        for cell in (self._held, self._waiting, self._saved):
            cell.clear()
        self.status = Status()

    def _read_status(self) -> Status:
        if saved := self._saved.read():
            if saved[:1] != _VERSION:
                raise SketchFormatError(
                    f"expected window state of version {_VERSION[0]}, found {saved[0]}; "
                    "upgrade probstream if a later release wrote it"
                )
            return Status(*_STATUS.unpack(saved[1:]))
        if not (held := self._held.read()):
            return Status()
        spans = span_bytes.decode(held, self._key)
        closed, armed = (bool(spans.marked(mark).any()) for mark in (CLOSED, FRESH))
        return Status(closed, armed, held_bytes=len(held))
