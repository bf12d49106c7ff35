"""Coders for all that a runner shuffles or keeps.

None of them pickles, so a checkpoint holds no class of ours and a later release can resume it.
"""

import zlib
from collections.abc import Callable
from typing import Any

from apache_beam.coders import Coder, PickleCoder
from apache_beam.coders.coder_impl import CallbackCoderImpl
from apache_beam.coders.typecoders import registry

from ..sketches.kernels.wire import KINDS, Reader, Writer
from ..sketches.sketch import Sketch
from .accumulator import Accumulator
from .elements import ElementReader

_ESTIMATED = "sketch with its estimate"
KINDS[_ESTIMATED] = b"e"


class AccumulatorCoder(Coder):
    """An accumulator as its sketch's own versioned bytes, framed with its result if it has one.

    The result is taken back only by a CombineFn that would have `settings` the same.
    """

    def __init__(self, reader: ElementReader, settings: str) -> None:
        self._reader, self._settings_checksum = reader, zlib.crc32(settings.encode())

    def encode(self, value: Accumulator) -> bytes:
        if not value.result:
            return value.to_bytes()
        out = Writer(_ESTIMATED)
        out.blob(value.to_bytes())
        out.blob(value.result)
        out.fields("I", self._settings_checksum)
        return out.finish()

    def decode(self, encoded: bytes) -> Accumulator:
        if encoded[2:3] != KINDS[_ESTIMATED]:
            return Accumulator(self._reader, [encoded])
        source = Reader(encoded, _ESTIMATED)
        row, result, (settings,) = source.blob(), source.blob(), source.fields("I")
        source.finish()
        return Accumulator(
            self._reader, [row], result if settings == self._settings_checksum else b""
        )


class SketchCoder(Coder):
    def __init__(self, kind: type[Sketch]) -> None:
        self._kind = kind

    @classmethod
    def from_type_hint(cls, unused_typehint: Any, unused_registry: Any) -> Any:
        return cls(unused_typehint)  # Beam's name for it.

    def to_type_hint(self) -> Any:
        return self._kind

    def encode(self, value: Sketch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Sketch:
        return self._kind.from_bytes(encoded)


for _kind in Sketch.__subclasses__():
    registry.register_coder(_kind, SketchCoder)


def register_size_estimator(kind: type, size: Callable[[Any], int]) -> None:
    """For elements that are never shuffled. Beam samples their size, by pickling them whole."""

    class SizedCoder(PickleCoder):
        def _create_impl(self) -> CallbackCoderImpl:
            plain = super()._create_impl()
            return CallbackCoderImpl(plain.encode, plain.decode, size)

        def to_type_hint(self) -> Any:
            return kind

    registry.register_coder(kind, SizedCoder)


def encode_state_key(key: str | None) -> bytes:
    """Bytes, because runners group by encoding and must keep null apart from empty text."""
    return b"" if key is None else b"k" + key.encode()


def shard_state_key(shard: int) -> bytes:
    return b"s%d" % shard


def decode_state_key(state_key: Any) -> str | None:
    """For state of version 1, which had a cell for each key and did not name the key inside."""
    return (
        state_key[1:].decode(errors="replace")
        if isinstance(state_key, bytes) and state_key
        else None
    )
