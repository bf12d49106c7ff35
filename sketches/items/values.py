"""Columns of values, which are numbers or labels: plain, and dictionary-encoded."""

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
from ..kernels.wire import ByteReader, ByteWriter

pc: Any = pyarrow.compute  # Its functions are generated at import, unseen by type checkers.

Value = float | int | str

WHOLE_DOUBLES = 2**53
"""Below this, doubles hold every whole number."""


class Values:
    """An immutable column of numbers and labels.

    Attributes:
        numbers: Each value as a double; NaN for a label.
        names: Text for the values that a double cannot identify: labels, and the digits of large
            whole numbers. It is null for the others, and None if no value has a name.
        ids: 64 bits that identify each value: those of its double, or a hash of its name.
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
        """The values as Python objects. Whole numbers are `int`."""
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
        """The different values in the order of their keys, and each value's position there."""
        order = self.keys.argsort()
        starts = run_starts(self.keys[order])
        inverse = np.empty(len(order), np.int64)
        inverse[order] = np.arange(len(starts)).repeat(np.diff(starts, append=len(order)))
        return self.take(order[starts]), inverse

    def write(self, out: ByteWriter) -> None:
        """Write the values' count, their numbers and their names."""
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
    def read(source: ByteReader) -> Values:
        """Read what `write` wrote."""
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
class DictionaryEncoded:
    """A column of values that repeat, as Arrow's dictionary arrays hold them.

    `entries` are positions in `dictionary`. Plain numbers need no dictionary, and `entries` are
    then the numbers themselves. Either way, equal values have equal entries.
    """

    entries: NDArray[Any]
    dictionary: Values | None = None

    @staticmethod
    def of(different: Values) -> DictionaryEncoded:
        """The column of values that are known to be all different."""
        if different.names is None:
            return DictionaryEncoded(different.numbers)
        return DictionaryEncoded(np.arange(len(different)), different)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def numbers(self) -> Floats:
        """Each value as a double; NaN for a label."""
        if self.dictionary is None:
            return self.entries.astype(np.float64, copy=False)
        return self.dictionary.numbers.take(self.entries)

    def take(self, positions: Ints | Mask | slice) -> DictionaryEncoded:
        return DictionaryEncoded(self.entries[positions], self.dictionary)

    def decode(self) -> Values:
        if self.dictionary is None:
            return Values(self.numbers)
        return self.dictionary.take(self.entries)

    def among(self, ids: Hashes) -> Mask:
        """Which values have one of these few ids."""
        values = self.decode() if self.dictionary is None else self.dictionary
        # Not `np.isin`, which overflows on such ids in numpy 2.0.
        found = (values.ids == ids[:, None]).any(axis=0)
        return found if self.dictionary is None else found.take(self.entries)

    def ranks(self) -> NDArray[Any]:
        """Numbers that sort as the values do: numbers first, and then labels."""
        values = self.trimmed()
        if values.dictionary is None:
            return values.entries
        both = pa.record_batch({"n": values.dictionary.numbers, "t": values.dictionary.names})
        order = pc.sort_indices(both, [("n", "ascending"), ("t", "ascending")]).to_numpy()
        return order.argsort().take(values.entries)

    def trimmed(self) -> DictionaryEncoded:
        """The same values with no unused one in the dictionary, and none for plain numbers."""
        if self.dictionary is None:
            return self
        used = np.zeros(len(self.dictionary), bool)
        used[self.entries] = True
        codes, dictionary = self.entries, self.dictionary
        if not used.all():
            codes, dictionary = (used.cumsum() - 1).take(codes), dictionary.take(used.nonzero()[0])
        if dictionary.names is None:
            return DictionaryEncoded(dictionary.numbers.take(codes))
        return DictionaryEncoded(codes, dictionary)

    @staticmethod
    def concat(parts: Sequence[DictionaryEncoded]) -> DictionaryEncoded:
        """The parts one after another, under one dictionary."""
        parts = [part for part in parts if len(part)]
        if len(parts) <= 1:
            return parts[0] if parts else DictionaryEncoded(NO_FLOATS)
        if all(part.dictionary is parts[0].dictionary for part in parts):
            return DictionaryEncoded(
                np.concatenate([part.entries for part in parts]), parts[0].dictionary
            )
        dictionaries, codes = zip(*(part.dictionary_and_codes() for part in parts), strict=True)
        dictionary, inverse = Values.concat(dictionaries).unique()
        inverses = np.split(inverse, np.cumsum([len(one) for one in dictionaries[:-1]]))
        return DictionaryEncoded(np.concatenate(list(map(np.take, inverses, codes))), dictionary)

    def dictionary_and_codes(self) -> tuple[Values, Ints]:
        """The values as codes into a dictionary, even if they are plain numbers."""
        may_be_sparse = self.dictionary and len(self.dictionary) > len(self) // 4
        values = self.trimmed() if may_be_sparse else self
        if values.dictionary is None:
            return Values(values.numbers), np.arange(len(values))
        return values.dictionary, values.entries


def are_valid(numbers: Floats, names: pa.Array) -> bool:
    """Whether every value that was read from bytes is a finite number or a label in UTF-8."""
    numeric, named = ~np.isnan(numbers), _is_set(names)
    try:
        names.validate(full=True)
    except pa.ArrowInvalid:
        return False
    digits = names.filter(large).to_pylist() if (large := numeric & named).any() else []
    well_formed = np.where(numeric, np.isfinite(numbers), named).all()
    return bool(well_formed) and all(map(_is_digits, digits))


def _is_set(names: pa.Array) -> Mask:
    if not names.null_count:
        return np.ones(len(names), bool)
    return names.is_valid().to_numpy(zero_copy_only=False)


def _is_digits(name: str) -> bool:
    return name.isascii() and name.removeprefix("-").isdigit() and len(name) <= 310


NO_VALUES = Values(NO_FLOATS)
