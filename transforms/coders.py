"""Coders for all that a runner shuffles or keeps.

None of them pickles, so a checkpoint holds no class of ours and a later release can resume it.
"""

import struct
from collections.abc import Sequence
from typing import Any

from apache_beam.coders import Coder

from ..sketches import SketchFormatError
from ..sketches.sketch import Sketch
from ..windowing.span import Span
from .accumulator import Accumulator

_SPANS_VERSION = 1
_SPAN = struct.Struct("<qq??I")


class AccumulatorCoder(Coder):
    """An accumulator as its sketch's own versioned bytes."""

    def __init__(self, kind: type[Sketch], labels: bool) -> None:
        self._kind, self._labels = kind, labels

    def encode(self, value: Accumulator[Any]) -> bytes:
        return value.settle().to_bytes()

    def decode(self, encoded: bytes) -> Accumulator[Any]:
        return Accumulator(self._kind.from_bytes(encoded), self._labels)


class SpansCoder(Coder):
    """A version byte; then for each span its bounds, its two flags, a length and the bytes."""

    def encode(self, value: Sequence[Span]) -> bytes:
        parts = [bytes([_SPANS_VERSION])]
        for start, end, sketch, closed, fresh in value:
            parts += _SPAN.pack(start, end, closed, fresh, len(sketch)), sketch
        return b"".join(parts)

    def decode(self, encoded: bytes) -> list[Span]:
        if encoded[:1] != bytes([_SPANS_VERSION]):
            raise SketchFormatError(
                f"expected window state of version {_SPANS_VERSION}, found {list(encoded[:1])}; "
                "upgrade probstream if a later release wrote it"
            )
        spans, at = [], 1
        while at + _SPAN.size <= len(encoded):
            start, end, closed, fresh, size = _SPAN.unpack_from(encoded, at)
            at += _SPAN.size + size
            spans.append(Span(start, end, encoded[at - size : at], closed, fresh))
        if at != len(encoded):
            raise SketchFormatError(f"expected {at} bytes of window state, found {len(encoded)}")
        return spans

    def is_deterministic(self) -> bool:
        return True


SPANS = SpansCoder()


def encode_key(key: str | None) -> bytes:
    """Bytes, because runners group by encoding and must keep null apart from empty text."""
    return b"" if key is None else b"k" + key.encode()


def decode_key(encoded: bytes) -> str | None:
    return encoded[1:].decode() if encoded else None
