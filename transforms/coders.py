"""Coders for what a runner shuffles or keeps, and the keys under which it keeps state.

Nothing that is kept is pickled, so a checkpoint names no class and a later release can resume it.
"""

import zlib
from collections.abc import Callable
from typing import Any

from apache_beam.coders import Coder, PickleCoder
from apache_beam.coders.coder_impl import CallbackCoderImpl
from apache_beam.coders.typecoders import registry

from ..sketches.kernels.wire import KINDS, VERSION, ByteReader, ByteWriter
from ..sketches.sketch import Sketch
from .accumulator import Accumulator
from .elements import ElementReader

_ESTIMATED = "sketch with its estimate"
KINDS[_ESTIMATED] = b"e"


class AccumulatorCoder(Coder):
    """Encodes an accumulator as its sketch's versioned bytes, with its result if it has one.

    The result carries a checksum of the CombineFn's `settings`. A CombineFn with other settings
    ignores it, and estimates again from the sketch. So does a later version, which has more fields.
    """

    def __init__(self, reader: ElementReader, settings: str) -> None:
        self._reader, self._checksum = reader, zlib.crc32(settings.encode())

    def encode(self, value: Accumulator) -> bytes:
        if not value.result:
            return value.to_bytes()
        out = ByteWriter(_ESTIMATED)
        out.blob(value.to_bytes())
        out.blob(value.result)
        out.fields("I", self._checksum)
        return out.finish()

    def decode(self, encoded: bytes) -> Accumulator:
        if encoded[2:3] != KINDS[_ESTIMATED]:
            return Accumulator(self._reader, [encoded])
        source = ByteReader(encoded, _ESTIMATED)
        row, result, (checksum,) = source.blob(), source.blob(), source.fields("I")
        source.finish()
        current = checksum == self._checksum and source.version == VERSION
        return Accumulator(self._reader, [row], result if current else b"")


class SketchCoder(Coder):
    """Encodes a sketch of one kind as its own versioned bytes."""

    def __init__(self, kind: type[Sketch]) -> None:
        self._kind = kind

    @classmethod
    def from_type_hint(cls, unused_typehint: Any, unused_registry: Any) -> Any:
        return cls(unused_typehint)  # The argument has the name that Beam's base class gives it.

    def to_type_hint(self) -> Any:
        return self._kind

    def encode(self, value: Sketch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Sketch:
        return self._kind.from_bytes(encoded)


for _kind in Sketch.__subclasses__():
    registry.register_coder(_kind, SketchCoder)


def register_size_estimator(kind: type, size: Callable[[Any], int]) -> None:
    """Tell Beam how to estimate the size of elements of a type that is never shuffled.

    Beam samples the sizes of all elements for its metrics, and would otherwise pickle them whole.
    """

    class SizedCoder(PickleCoder):
        """Pickles as usual, but takes the estimate of size from `size`."""

        def _create_impl(self) -> CallbackCoderImpl:
            plain = super()._create_impl()
            return CallbackCoderImpl(plain.encode, plain.decode, size)

        def to_type_hint(self) -> Any:
            return kind

    registry.register_coder(kind, SizedCoder)


def encode_state_key(key: str | None) -> bytes:
    """The state key of a key that is a shard by itself. Null and empty text stay apart."""
    return b"" if key is None else b"k" + key.encode()


def shard_state_key(shard: int) -> bytes:
    """The state key of a shard of many keys."""
    return b"s%d" % shard


def decode_state_key(encoded: Any) -> str | None:
    """Undo `encode_state_key`. State of version 1 needs this, since it does not name its key."""
    return encoded[1:].decode(errors="replace") if isinstance(encoded, bytes) and encoded else None
