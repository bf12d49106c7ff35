"""What a checkpoint holds, and its bytes.

    magic | version (4) | length of the index (8) | index, as JSON | cells | CRC-32 of all that (4)

The cells are the bytes of all keyed state, end to end, and the index has the length of each.

Numbers are little-endian. Every version keeps the magic, the version and the checksum where they
are, so that damage is never mistaken for a later release's work.
"""

from __future__ import annotations

import io
import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from ...errors import ProbstreamError
from ...results.record_counts import RecordCounts
from ...sinks.offsets import OutputOffset
from .engine import KeyedStateEntry

VERSION = 2
"""Version 1 differs only in that its `tally` has fewer fields."""

_MAGIC = b"probstream checkpoint\n"
_HEAD = struct.Struct(f"<{len(_MAGIC)}sIQ")
_CHECKSUM = struct.Struct("<I")


class Damaged(Exception):
    """The bytes are not those that were written."""


@dataclass(frozen=True)
class Checkpoint:
    """A job's state between two polls. The fields' names are keys of the stored index.

    Attributes:
        settings: What a job must share with this one to resume from it.
        position: The reader's position.
        slots: The keyed state and timers of the pipeline.
        tally: The counts of records.
        owner: The job's tag in the names of its Parquet files.
        marks: The offset of each output file.
        final: Whether the job stopped here, and wrote no more.
    """

    settings: dict[str, Any]
    position: bytes
    slots: list[KeyedStateEntry]
    tally: RecordCounts
    owner: str
    marks: dict[str, OutputOffset]
    final: bool

    def encode(self) -> Iterator[bytes]:
        """The checkpoint's bytes, in pieces so that the state is not copied."""
        index = vars(self) | {
            "position": self.position.decode(),
            "slots": [_index_entry(slot) for slot in self.slots],
            "tally": asdict(self.tally),
        }
        text = json.dumps(index, separators=(",", ":")).encode()
        cells = (value for slot in self.slots for cell in slot.cells.values() for value in cell)
        checksum = 0
        for piece in (_HEAD.pack(_MAGIC, VERSION, len(text)), text, *cells):
            checksum = zlib.crc32(piece, checksum)
            yield piece
        yield _CHECKSUM.pack(checksum)

    @classmethod
    def decode(cls, data: bytes) -> Checkpoint:
        body = memoryview(data)[: -_CHECKSUM.size]
        if len(body) < _HEAD.size or not data.startswith(_MAGIC):
            raise Damaged("it does not begin as a checkpoint does")
        if not data.endswith(_CHECKSUM.pack(zlib.crc32(body))):
            raise Damaged("its checksum is wrong")
        stream = io.BytesIO(data)
        _, version, length = _HEAD.unpack(stream.read(_HEAD.size))
        if not 1 <= version <= VERSION:
            raise ProbstreamError(
                f"the checkpoint has version {version} and this release reads up to {VERSION}; "
                "resume with the release that saved it, or a later one"
            )
        index = json.loads(stream.read(length))
        index["tally"] = RecordCounts.from_dict(index["tally"])
        index["position"] = index["position"].encode()
        index["slots"] = [_read_slot(slot, stream) for slot in index["slots"]]
        return cls(**index)


def _index_entry(slot: KeyedStateEntry) -> dict[str, Any]:
    """A slot as the index holds it, with the lengths of its cells' values in their place."""
    lengths = {name: list(map(len, cell)) for name, cell in slot.cells.items()}
    return slot._asdict() | {"key": slot.key.hex(), "cells": lengths}


def _read_slot(slot: dict[str, Any], stream: io.BytesIO) -> KeyedStateEntry:
    """The slot of an entry in the index, whose cells are next in the stream."""
    return KeyedStateEntry(
        slot["step"],
        bytes.fromhex(slot["key"]),
        slot["window"] and tuple(slot["window"]),
        {name: list(map(stream.read, lengths)) for name, lengths in slot["cells"].items()},
        list(map(tuple, slot["timers"])),
    )
