"""From an Arrow column to values. `1`, `1.0` and `"1"` are one number; `"007"` is a label.

Every rule looks at one value alone, so that no result depends on how input was cut into batches.
"""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import InvalidItem
from ..kernels.arrays import Floats, Hashes, Ints, Mask, run_starts
from .values import WHOLE_DOUBLES, Coded, Values, pc

NO_VALUE = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "null", "NULL", "None")
"""The words that mean absent, unless all values are labels."""

_NUMBER = r"^[+-]?(((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
_TEXT = pa.large_string()
_FEW, _SHORT = 128, 16_384

_Dictionary = tuple[Values, Ints | None, Mask, Mask]
"""The different values; and for each text, its place there if it moved, if absent, if infinite."""


class ParsedValues(NamedTuple):
    """`entries` are the numbers themselves or, with a `dictionary`, positions in it.

    Equal values have equal entries. The masks are None where they would be all false.
    """

    entries: NDArray[Any]
    dictionary: Values | None = None
    absent: Mask | None = None
    infinite: Mask | None = None

    def repeated(self, times: int) -> ParsedValues:
        masks = (None if mask is None else np.tile(mask, times) for mask in self[2:])
        return ParsedValues(np.tile(self.entries, times), self.dictionary, *masks)


def read_column(array: pa.Array, labels: bool) -> ParsedValues:
    kind = array.type
    if not labels and (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        column = _read_plain_numbers(array)
        if column is not None:
            return column
    if pa.types.is_null(kind) or pa.types.is_float16(kind):
        return read_column(array.cast(pa.float64()), labels)
    if pa.types.is_nested(kind):
        raise InvalidItem(f"expected numbers or text as values, found {kind}")
    return _read_coded(array if pa.types.is_dictionary(kind) else array.dictionary_encode(), labels)


def to_arrow(values: Sequence[Any]) -> pa.Array:
    """Python values as one column; where their types differ, as the text that spells each."""
    kinds = set(map(type, values))
    try:
        # Arrow would spell each decimal with as many places as the longest has.
        if (len(kinds) == 1 and Decimal not in kinds) or kinds <= {int, float, type(None)}:
            return pa.array(values)
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array([spell(value) for value in values], _TEXT)


@lru_cache(maxsize=1024)
def ids_spelt(text: str) -> Hashes:
    """What the text may stand for: a label, and the number too if it spells one."""
    columns = (read_column(pa.array([text]), labels) for labels in (False, True))
    usable = (column for column in columns if column.absent is None and column.infinite is None)
    return np.array([Coded(*column[:2]).decode().ids[0] for column in usable], np.uint64)


def reads_back(values: Values) -> bool:
    """Whether none is a label that, without `labels`, would be taken for a number or for absent."""
    column = read_column(to_arrow(values.to_list()), labels=False)
    return bool((Coded(*column[:2]).decode().ids == values.ids).all())


def spell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Decimal):
        if value.is_nan():
            return None
        whole = value.is_finite() and value.adjusted() < 308 and value == value.to_integral_value()
        return spell(int(value) if whole else float(value))
    if isinstance(value, Real):
        number = float(value)
        if number.is_integer() and abs(number) < 2**64:
            return str(int(number))
        return None if number != number else repr(number)
    raise InvalidItem(f"expected a number or text as a value, found {value!r}")


def _read_plain_numbers(array: pa.Array) -> ParsedValues | None:
    """The common case, at almost no cost; None if some number is too large for it."""
    numbers = array.to_numpy(zero_copy_only=False)
    absent = None
    least, most = (numbers.min(), numbers.max()) if len(numbers) else (0, 0)
    if least != least:
        absent = np.isnan(numbers)
        numbers = np.where(absent, 0, numbers)
        least, most = numbers.min(), numbers.max()
    if max(-float(least), float(most)) >= WHOLE_DOUBLES:
        return None
    if numbers.dtype.kind == "f":
        return ParsedValues(
            np.add(numbers, 0.0, dtype=np.float64), absent=absent
        )  # -0.0 + 0.0 is 0.0
    return ParsedValues(numbers.astype(np.int64), absent=absent)


def _read_coded(array: pa.DictionaryArray, labels: bool) -> ParsedValues:
    spelled = _as_text(array.dictionary)
    if len(spelled) <= _FEW and spelled.get_total_buffer_size() <= _SHORT:
        dictionary, went, absent, infinite = _read_familiar(tuple(spelled.to_pylist()), labels)
    else:
        dictionary, went, absent, infinite = _read_dictionary(spelled, labels)
    indices = array.indices
    any_absent = indices.null_count or absent[:-1].any()
    if indices.null_count:
        indices = indices.cast(pa.int64()).fill_null(len(spelled))
    codes = indices.to_numpy()
    return ParsedValues(
        codes.astype(np.int64) if went is None else went.take(codes),
        dictionary,
        absent[codes] if any_absent else None,
        infinite[codes] if infinite.any() else None,
    )


@lru_cache(maxsize=256)
def _read_familiar(texts: tuple[str | None, ...], labels: bool) -> _Dictionary:
    """A model has a handful of labels, and reading them costs more than a small batch does."""
    return _read_dictionary(pa.array(texts, _TEXT), labels)


def _read_dictionary(spelled: pa.Array, labels: bool) -> _Dictionary:
    # Nulls point at one more entry, which is itself null.
    spelled = pa.concat_arrays([spelled, pa.nulls(1, _TEXT)])
    absent = _flags(pc.is_in(spelled, pa.array([None, "", *(() if labels else NO_VALUE)], _TEXT)))
    numbers, names = (np.full(len(spelled), np.nan), spelled) if labels else _parse(spelled)
    infinite = np.isinf(numbers)
    unusable = absent | infinite
    numbers[unusable] = 0
    if unusable[:-1].any():
        names = pc.if_else(unusable, None, names)
    dictionary, went = Values(numbers, names), None
    # Labels seldom have two spellings, and need no order. Numbers are wanted ascending.
    if dictionary.names is None or len(run_starts(np.sort(dictionary.ids))) < len(dictionary):
        dictionary, went = dictionary.unique()
    return dictionary, went, absent, infinite


def _as_text(array: pa.Array) -> pa.Array:
    """Text that reads back as the same values. Whole numbers have no point or exponent."""
    if not pa.types.is_floating(array.type):
        try:
            return array.cast(_TEXT)
        except pa.ArrowException as error:
            raise InvalidItem(f"expected numbers or text as values: {error}") from None
    numbers = np.add(array.to_numpy(zero_copy_only=False), 0.0, dtype=np.float64)
    whole = (numbers == np.trunc(numbers)) & (np.abs(numbers) < 2.0**64)
    text = pa.array(numbers, mask=np.isnan(numbers)).cast(_TEXT)
    return pc.replace_with_mask(text, whole, _digits(numbers[whole]))


def _digits(whole: Floats) -> pa.Array:
    signs = pa.array(np.where(whole < 0, "-", ""), _TEXT)
    sizes = pa.array(np.abs(whole).astype(np.uint64)).cast(_TEXT)
    return pc.binary_join_element_wise(signs, sizes, pa.scalar("", _TEXT))


def _parse(spelled: pa.Array) -> tuple[Floats, pa.Array]:
    """Each text's number (NaN for a label), and its name where it needs one."""
    numbers = np.full(len(spelled), np.nan)
    numeric = _flags(pc.match_substring_regex(spelled, _NUMBER))
    if not numeric.any():
        return numbers, spelled
    spelled = pc.replace_with_mask(spelled, numeric, pc.utf8_ltrim(spelled.filter(numeric), "+"))
    numbers[numeric] = spelled.filter(numeric).cast(pa.float64()).to_numpy() + 0.0
    named = ~numeric
    if (large := np.abs(numbers) >= WHOLE_DOUBLES).any():
        in_digits = large & _flags(pc.match_substring_regex(spelled, "^-?[0-9]+$"))
        respelled = large & ~in_digits & (np.abs(numbers) < 2.0**64)
        spelled = pc.replace_with_mask(spelled, respelled, _digits(numbers[respelled]))
        named |= in_digits | respelled
    return numbers, pc.if_else(named, spelled, None)


def _flags(array: pa.Array) -> Mask:
    return array.fill_null(False).to_numpy(zero_copy_only=False)
