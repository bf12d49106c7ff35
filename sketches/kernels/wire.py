"""The frame around every sketch's bytes, and the fields inside it.

    "PS" | kind (1 byte) | version (1 byte) | body | CRC-32 of all that (4 bytes)

A whole frame may be compressed, as a slim store keeps it:

    "PZ" | the frame's size (4 bytes) | the frame as a block of LZ4

Everything is little-endian. A reader checks each length against what is left, so damaged bytes
cannot make it allocate more than a small multiple of their own size.
"""

import struct
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import SketchFormatError, counted, with_article
from .arrays import Floats, Mask

VERSION = 3

_MAGIC, _COMPRESSED = b"PS", b"PZ"
_LZ4 = pa.Codec("lz4_raw")
_MAX_RATIO = 16
"""The most by which a compressed frame may be smaller, which bounds what a reader allocates."""

KINDS: dict[str, bytes] = {}
"""The byte that marks each kind of frame, by its name. Sketch classes register themselves here."""


def compressed(frame: bytes) -> bytes:
    """The frame in its compressed form, or as it is if that saves nothing."""
    data = _COMPRESSED + struct.pack("<I", len(frame)) + _LZ4.compress(frame, asbytes=True)
    return data if len(data) < len(frame) <= _MAX_RATIO * len(data) else frame


def decompressed(data: bytes) -> bytes:
    """The frame that `compressed` was given."""
    if not data.startswith(_COMPRESSED):
        return data
    if (size := int.from_bytes(data[2:6], "little")) <= _MAX_RATIO * len(data):
        with suppress(OSError):
            return _LZ4.decompress(data[6:], size, asbytes=True)
    raise SketchFormatError(f"the compressed sketch is damaged: expected {size} bytes within it")


class ByteWriter:
    """Builds a frame of that `kind`. Without a kind, it builds a part of another frame's body."""

    def __init__(self, kind: str | None = None) -> None:
        self._parts: list[Any] = [_MAGIC, KINDS[kind], bytes([VERSION])] if kind else []

    def fields(self, layout: str, *values: float) -> None:
        """Write scalars in a format of the `struct` module."""
        self._parts.append(struct.pack("<" + layout, *values))

    def array(self, array: NDArray[Any], dtype: str = "<f8") -> None:
        """Write the elements without their number, which the reader must know."""
        self._parts.append(np.ascontiguousarray(array, dtype).reshape(-1).data)

    def mask(self, mask: Mask) -> None:
        """Write booleans as bits, without their number."""
        self._parts.append(np.packbits(mask).tobytes())

    def blob(self, data: bytes) -> None:
        """Write bytes after their length."""
        self.fields("I", len(data))
        self._parts.append(data)

    def written(self) -> bytes:
        """The bytes so far, without a checksum."""
        return b"".join(self._parts)

    def finish(self) -> bytes:
        """The whole frame, with its checksum."""
        checksum = 0
        for part in self._parts:
            checksum = zlib.crc32(part, checksum)
        return b"".join([*self._parts, checksum.to_bytes(4, "little")])


class ByteReader:
    """Reads a frame's body in order. Each method reads what the writer's of that name wrote.

    The constructor checks the frame's kind, version and checksum. `at` is the next byte to read.
    """

    def __init__(self, data: bytes, kind: str) -> None:
        data, wanted = bytes(data), with_article(kind)
        if len(data) < 8:
            raise SketchFormatError(f"expected at least 8 bytes of {wanted}, found {len(data)}")
        if data[:2] != _MAGIC:
            raise SketchFormatError(
                f"expected {wanted}, which begins with {_MAGIC!r}, found {data[:2]!r}"
            )
        if data[2:3] != KINDS[kind]:
            found = {tag: name for name, tag in KINDS.items()}.get(data[2:3], "kind unknown here")
            raise SketchFormatError(f"expected {wanted}, found {with_article(found)}")
        if not 1 <= data[3] <= VERSION:
            raise SketchFormatError(
                f"expected format version 1 to {VERSION}, found {data[3]}; "
                "upgrade probstream if a later release wrote these bytes"
            )
        self.version = data[3]
        self.kind, self._data, self.at, self._end = kind, data, 4, len(data) - 4
        stated = int.from_bytes(data[-4:], "little")
        if (actual := zlib.crc32(memoryview(data)[:-4])) != stated:
            raise SketchFormatError(
                f"the {kind} is truncated or damaged: expected checksum {stated:08x}, "
                f"found {actual:08x} over {len(data)} bytes"
            )

    def fields(self, layout: str) -> tuple[Any, ...]:
        layout = "<" + layout
        return struct.unpack_from(layout, self._data, self._advance(struct.calcsize(layout)))

    def array(self, count: int, dtype: str = "<f8") -> NDArray[Any]:
        return np.frombuffer(self._data, dtype, count, self._advance(count * int(dtype[2:])))

    def weights(self, count: int) -> Floats:
        """Read an array of expected counts, and check that they are in a plausible range."""
        weights = self.array(count)
        self.require(not count or 0 <= weights.min() <= weights.max() < 1e30, "weights in range")
        return weights

    def mask(self, count: int) -> Mask:
        return np.unpackbits(self.array((count + 7) // 8, "<u1"), count=count).view(bool)

    def blob(self) -> bytes:
        (size,) = self.fields("I")
        return self._data[self._advance(size) : self.at]

    def require(self, holds: bool | np.bool_, expected: str) -> None:
        """Raise `SketchFormatError` unless what was `expected` of the bytes read so far holds."""
        require(holds, self.kind, f"{expected} before byte {self.at}")

    def finish(self) -> None:
        """Check that the whole body has been read."""
        require(self.at == self._end, self.kind, f"its end at byte {self._end}")

    def _advance(self, size: int) -> int:
        """Move past `size` bytes, and return the position where they begin."""
        if size > self._end - self.at:
            raise SketchFormatError(
                f"the {self.kind} is truncated: expected {counted(size, 'more byte')}, "
                f"found {self._end - self.at}"
            )
        self.at += size
        return self.at - size


def require(holds: bool | np.bool_, kind: str, expected: str) -> None:
    """Raise `SketchFormatError` unless what was `expected` of a frame of that `kind` holds."""
    if not holds:
        raise SketchFormatError(f"the {kind} is damaged: expected {expected}, found otherwise")
