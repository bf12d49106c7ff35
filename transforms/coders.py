"""Coders for all that a runner shuffles or keeps.

None of them pickles, so a checkpoint holds no class of ours and a later release can resume it.
"""

from collections.abc import Callable
from typing import Any

from apache_beam.coders import Coder, PickleCoder
from apache_beam.coders.coder_impl import CallbackCoderImpl
from apache_beam.coders.typecoders import registry

from ..sketches.sketch import Sketch
from .accumulator import Accumulator


class AccumulatorCoder(Coder):
    """An accumulator as its sketch's own versioned bytes."""

    def __init__(self, kind: type[Sketch], labels: bool) -> None:
        self._kind, self._labels = kind, labels

    def encode(self, value: Accumulator[Any]) -> bytes:
        return value.settle().to_bytes()

    def decode(self, encoded: bytes) -> Accumulator[Any]:
        return Accumulator(self._kind.from_bytes(encoded), self._labels)


def keep_in_place(kind: type, size: Callable[[Any], int]) -> None:
    """For elements that are never shuffled. Beam samples their size, by pickling them whole."""

    class SizedCoder(PickleCoder):
        def _create_impl(self) -> CallbackCoderImpl:
            plain = super()._create_impl()
            return CallbackCoderImpl(plain.encode, plain.decode, size)

        def to_type_hint(self) -> Any:
            return kind

    registry.register_coder(kind, SizedCoder)


def cell_of_key(key: str | None) -> bytes:
    """Bytes, because runners group by encoding and must keep null apart from empty text."""
    return b"" if key is None else b"k" + key.encode()


def cell_of_shard(shard: int) -> bytes:
    return b"s%d" % shard


def key_of_cell(cell: Any) -> str | None:
    return cell[1:].decode(errors="replace") if isinstance(cell, bytes) and cell else None
