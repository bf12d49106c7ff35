"""A column of numbers and labels, and when two of them are the same value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..kernels.arrays import NO_FLOATS, Floats, Hashes, Ints
from ..kernels.hashing import text_ids
from ..kernels.wire import Reader, Writer

Value = float | int | str

WHOLE_DOUBLES = 2**53
"""Below this, doubles hold every whole number."""


class Values:
    """Immutable. A value is a double, unless a double cannot tell it from its neighbours.

    Such a value has a name: a label's text, or the digits of a large whole number. `numbers` is
    NaN for labels. `ids` identifies each value: the bits of the double, or a hash of the name.
    """

    __slots__ = ("ids", "names", "numbers")

    def __init__(
        self, numbers: Floats, names: pa.Array | None = None, ids: Hashes | None = None
    ) -> None:
        if names is not None and names.null_count == len(names):
            names = None
        if ids is None:
            ids = numbers.view(np.uint64)
            if names is not None:
                # The label "9007199254740993" is not that number.
                ids = np.where(_is_set(names), text_ids(names) + np.isnan(numbers), ids)
        self.numbers, self.names, self.ids = numbers, names, ids

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def keys(self) -> NDArray[Any]:
        """What to sort by to bring equal values together. Plain doubles come out ascending."""
        return self.numbers if self.names is None else self.ids

    def take(self, indices: Ints) -> Values:
        if self.names is None:
            return Values(self.numbers[indices])
        return Values(self.numbers[indices], self.names.take(indices), self.ids[indices])

    @staticmethod
    def concat(parts: Sequence[Values]) -> Values:
        numbers = np.concatenate([part.numbers for part in parts])
        if all(part.names is None for part in parts):
            return Values(numbers)
        names = [pa.nulls(len(p), pa.large_string()) if p.names is None else p.names for p in parts]
        return Values(numbers, pa.concat_arrays(names), np.concatenate([p.ids for p in parts]))

    def to_list(self) -> list[Value]:
        plain: list[Value] = [
            int(x) if x.is_integer() and abs(x) < WHOLE_DOUBLES else x
            for x in self.numbers.tolist()
        ]
        if self.names is None:
            return plain
        return [
            number if name is None else name if number != number else int(name)
            for number, name in zip(plain, self.names.to_pylist(), strict=True)
        ]

    def write(self, out: Writer) -> None:
        out.fields("I?", len(self), self.names is not None)
        if self.names is None:
            out.array(self.numbers)
            return
        numeric = ~np.isnan(self.numbers)
        out.mask(numeric)
        out.array(self.numbers[numeric])
        out.mask(_is_set(self.names))
        _, offset_buffer, data = self.names.buffers()
        offsets = np.frombuffer(offset_buffer, np.int64, len(self) + 1, self.names.offset * 8)
        out.array(np.diff(offsets), "<u4")
        out.array(np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]], "<u1")

    @staticmethod
    def read(source: Reader) -> Values:
        count, any_named = source.fields("I?")
        if not any_named:
            numbers = source.array(count)
            source.require(np.isfinite(numbers).all(), "finite values")
            return Values(numbers)
        numeric = source.mask(count)
        numbers = np.full(count, np.nan)
        numbers[numeric] = source.array(int(numeric.sum()))
        named = source.mask(count)
        source.require(np.where(numeric, np.isfinite(numbers), named).all(), "numbers or labels")
        offsets = np.zeros(count + 1, np.int64)
        source.array(count, "<u4").cumsum(out=offsets[1:])
        buffers = np.packbits(named, bitorder="little"), offsets, source.array(offsets[-1], "<u1")
        names = pa.Array.from_buffers(pa.large_string(), count, [*map(pa.py_buffer, buffers)])
        try:
            names.validate(full=True)
            if (large := numeric & named).any():
                source.require(all(map(_is_digits, names.filter(large).to_pylist())), "digits")
        except pa.ArrowInvalid:
            source.require(False, "names in UTF-8")
        return Values(numbers, names)


def _is_set(names: pa.Array) -> NDArray[np.bool_]:
    if not names.null_count:
        return np.ones(len(names), bool)
    return names.is_valid().to_numpy(zero_copy_only=False)


def _is_digits(name: str) -> bool:
    return name.isascii() and name.removeprefix("-").isdigit() and len(name) <= 310


NO_VALUES = Values(NO_FLOATS)
