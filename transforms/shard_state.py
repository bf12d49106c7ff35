"""The Beam state of one shard of keys: compacted partials, pending partials and a status.

A small batch must not rewrite a large state. So partials are appended to a bag, and merged into the
compacted value only when the bag has grown. The state's names are part of a savepoint's format.
Version 1 had only the compacted value.
"""

import struct
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, Generic, TypeVar

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from ..windowing import serde
from ..windowing.partials import DIRTY, FIRED, WindowPartials
from ..windowing.things import ThingPartials
from ..windowing.windows import MAX_TIMESTAMP, MIN_TIMESTAMP, Windows
from .coders import decode_state_key

COMPACTED: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("held", BytesCoder()))
PENDING: Any = beam.DoFn.StateParam(BagStateSpec("waiting", BytesCoder()))
STATUS: Any = beam.DoFn.StateParam(ReadModifyWriteStateSpec("status", BytesCoder()))

Partials = TypeVar("Partials", WindowPartials, ThingPartials)

_VERSION = b"\x02"
_STATUS = struct.Struct("<??qqqqq")
_MAX_PENDING = 64
_MIN_COMPACT_BYTES = 16 << 10


@dataclass
class ShardStatus:
    """A small record beside the partials, so that most calls need not decode them."""

    fired: bool = False
    """Whether the window's on-time panes have been emitted. Sessions do not use it."""
    early_timer_set: bool = False
    due: int = MAX_TIMESTAMP
    """The earliest watermark at which a session must fire or expire, or a thing be looked at."""
    watermark: int = MIN_TIMESTAMP
    """A time that the watermark is known to have reached. Only sessions and things use it."""
    compacted_bytes: int = 0
    pending_bytes: int = 0
    pending: int = 0
    """How many partials are in the bag."""


class ShardState(Generic[Partials]):
    """Wraps the state handles that Beam passes to one call of a stateful DoFn.

    A change to `status` is stored by the next `save`, `append` or `overwrite`.
    """

    def __init__(self, compacted: Any, pending: Any, status: Any) -> None:
        self._compacted, self._pending, self._status = compacted, pending, status
        self.status = self._read_status()

    @property
    def empty(self) -> bool:
        return not (self.status.compacted_bytes or self.status.pending)

    def append(self, partial: bytes) -> None:
        """Add encoded partials, and compact if the bag has outgrown the compacted value."""
        status = self.status
        self._pending.add(partial)
        status.pending += 1
        status.pending_bytes += len(partial)
        limit = max(status.compacted_bytes, _MIN_COMPACT_BYTES)
        if status.pending > _MAX_PENDING or (status.pending > 1 and status.pending_bytes > limit):
            self.overwrite(self.merged())
        else:
            self.save()

    def merged(self) -> Partials:
        """All the partials, merged. The state must not be empty."""
        raise NotImplementedError

    def overwrite(self, partials: Partials) -> None:
        """Replace all partials with these. With none, the status is cleared too."""
        if not len(partials):
            return self.clear()
        data, status = self._encode(partials), self.status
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

    def _encode(self, partials: Partials) -> bytes:
        raise NotImplementedError

    def _read_parts(self) -> list[bytes]:
        """The compacted and the pending partials, still encoded."""
        compacted = [self._compacted.read()] if self.status.compacted_bytes else []
        return [*compacted, *(self._pending.read() if self.status.pending else [])]

    def _read_status(self) -> ShardStatus:
        if saved := self._status.read():
            serde.check_version(saved, _VERSION)
            return ShardStatus(*_STATUS.unpack(saved[1:]))
        return self._missing_status()

    def _missing_status(self) -> ShardStatus:
        """The status of a state that has none stored."""
        return ShardStatus()


class WindowShardState(ShardState[WindowPartials]):
    """A shard's windows. `merge` reduces partials to one row for each key and window."""

    def __init__(
        self,
        key: Any,
        compacted: Any,
        pending: Any,
        status: Any,
        merge: Callable[[WindowPartials], WindowPartials],
    ) -> None:
        self._key, self._merge = decode_state_key(key), merge
        super().__init__(compacted, pending, status)

    def read_all(self) -> WindowPartials:
        """The compacted and the pending partials, unmerged. The state must not be empty."""
        return WindowPartials.concat([serde.decode(part, self._key) for part in self._read_parts()])

    def merged(self) -> WindowPartials:
        return self._merge(self.read_all())

    def _encode(self, partials: WindowPartials) -> bytes:
        return serde.encode(partials)

    def _missing_status(self) -> ShardStatus:
        if not (compacted := self._compacted.read()):
            return ShardStatus()
        # Version 1 stored no status, so derive it from the flags.
        partials = serde.decode(compacted, self._key)
        fired, early_timer_set = (bool(partials.has_flag(flag).any()) for flag in (FIRED, DIRTY))
        return ShardStatus(fired, early_timer_set, compacted_bytes=len(compacted))


class ThingShardState(ShardState[ThingPartials]):
    """A shard's things that a sighting may still continue."""

    def __init__(self, compacted: Any, pending: Any, status: Any, windows: Windows) -> None:
        super().__init__(compacted, pending, status)
        self._windows = windows

    def merged(self) -> ThingPartials:
        parts = [ThingPartials.decode(part, self._windows) for part in self._read_parts()]
        return ThingPartials.concat(parts).merged(self._windows)

    def _encode(self, partials: ThingPartials) -> bytes:
        return partials.encode(self._windows)
