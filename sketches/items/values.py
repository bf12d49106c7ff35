"""A column of numbers and labels, and when two of them are the same value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import NDArray

from ..kernels.arrays import NO_FLOATS, Floats, Hashes, Ints, Mask, run_starts, text_buffers
from ..kernels.hashing import text_ids
from ..kernels.wire import Reader, Writer

pc: Any = pyarrow.compute  # Its functions are generated at import, unseen by type checkers.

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

    def unique(self) -> tuple[Values, Ints]:
        """The different values in the order of their keys, and where each of these went."""
        order = self.keys.argsort()
        starts = run_starts(self.keys[order])
        went = np.empty(len(order), np.int64)
        went[order] = np.arange(len(starts)).repeat(np.diff(starts, append=len(order)))
        return self.take(order[starts]), went

    def write(self, out: Writer) -> None:
        out.fields("I?", len(self), self.names is not None)
        if self.names is None:
            out.array(self.numbers)
            return
        numeric = ~np.isnan(self.numbers)
        out.mask(numeric)
        out.array(self.numbers[numeric])
        out.mask(_is_set(self.names))
        offsets, data = text_buffers(self.names)
        out.array(np.diff(offsets), "<u4")
        out.array(data, "<u1")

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
        offsets = np.zeros(count + 1, np.int64)
        source.array(count, "<u4").cumsum(out=offsets[1:])
        buffers = np.packbits(named, bitorder="little"), offsets, source.array(offsets[-1], "<u1")
        names = pa.Array.from_buffers(pa.large_string(), count, [*map(pa.py_buffer, buffers)])
        source.require(are_valid(numbers, names), "numbers or labels in UTF-8")
        return Values(numbers, names)


@dataclass(frozen=True, slots=True)
class Coded:
    """Values that repeat. `entries` are the numbers themselves or positions in `dictionary`.

    Equal values have equal entries.
    """

    entries: NDArray[Any]
    dictionary: Values | None = None

    @staticmethod
    def of(different: Values) -> Coded:
        if different.names is None:
            return Coded(different.numbers)
        return Coded(np.arange(len(different)), different)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def numbers(self) -> Floats:
        """NaN for a label."""
        if self.dictionary is None:
            return self.entries.astype(np.float64, copy=False)
        return self.dictionary.numbers.take(self.entries)

    def take(self, positions: Ints | slice) -> Coded:
        return Coded(self.entries[positions], self.dictionary)

    def decode(self) -> Values:
        return (
            Values(self.numbers) if self.dictionary is None else self.dictionary.take(self.entries)
        )

    def among(self, ids: Hashes) -> Mask:
        """For a few ids. numpy 2.0's `isin` overflows on them."""
        values = self.decode() if self.dictionary is None else self.dictionary
        found = (values.ids == ids[:, None]).any(axis=0)
        return found if self.dictionary is None else found.take(self.entries)

    def ranks(self) -> NDArray[Any]:
        """Numbers that sort as the values do: numbers first, and then labels."""
        coded = self.trimmed()
        if coded.dictionary is None:
            return coded.entries
        both = pa.record_batch({"n": coded.dictionary.numbers, "t": coded.dictionary.names})
        order = pc.sort_indices(both, [("n", "ascending"), ("t", "ascending")]).to_numpy()
        return order.argsort().take(coded.entries)

    def trimmed(self) -> Coded:
        """With no unused value in its dictionary, and no dictionary at all for plain numbers."""
        if self.dictionary is None:
            return self
        used = np.zeros(len(self.dictionary), bool)
        used[self.entries] = True
        coded = self
        if not used.all():
            coded = Coded(
                (used.cumsum() - 1).take(self.entries), self.dictionary.take(used.nonzero()[0])
            )
        return (
            coded
            if coded.dictionary and coded.dictionary.names is not None
            else Coded(coded.numbers)
        )

    @staticmethod
    def concat(parts: Sequence[Coded]) -> Coded:
        parts = [part for part in parts if len(part)]
        if len(parts) <= 1:
            return parts[0] if parts else Coded(NO_FLOATS)
        if all(part.dictionary is parts[0].dictionary for part in parts):
            return Coded(np.concatenate([part.entries for part in parts]), parts[0].dictionary)
        dictionaries, codes = zip(*(part.dictionary_and_codes() for part in parts), strict=True)
        dictionary, went = Values.concat(dictionaries).unique()
        moves = np.split(went, np.cumsum([len(one) for one in dictionaries[:-1]]))
        return Coded(np.concatenate(list(map(np.take, moves, codes))), dictionary)

    def dictionary_and_codes(self) -> tuple[Values, Ints]:
        coded = (
            self.trimmed() if self.dictionary and len(self.dictionary) > len(self) // 4 else self
        )
        if coded.dictionary is None:
            return Values(coded.numbers), np.arange(len(coded))
        return coded.dictionary, coded.entries


def are_valid(numbers: Floats, names: pa.Array) -> bool:
    """Whether foreign bytes have given a value in every place."""
    numeric, named = ~np.isnan(numbers), _is_set(names)
    try:
        names.validate(full=True)
    except pa.ArrowInvalid:
        return False
    if (large := numeric & named).any() and not all(
        map(_is_digits, names.filter(large).to_pylist())
    ):
        return False
    return bool(np.where(numeric, np.isfinite(numbers), named).all())


def _is_set(names: pa.Array) -> Mask:
    if not names.null_count:
        return np.ones(len(names), bool)
    return names.is_valid().to_numpy(zero_copy_only=False)


def _is_digits(name: str) -> bool:
    return name.isascii() and name.removeprefix("-").isdigit() and len(name) <= 310


NO_VALUES = Values(NO_FLOATS)
