"""Reads Arrow columns as canonical values: `1`, `1.0` and `"1"` are one number, `"007"` is a label.

Every rule looks at one value alone, so no result depends on how the input was cut into batches.
docs/model.md lists the rules under "Values".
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
from .values import WHOLE_DOUBLES, DictionaryEncoded, Values, pc

NO_VALUE = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "null", "NULL", "None")
"""The words that mean absent, unless all values are labels."""

_NUMBER = r"^[+-]?(((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
_TEXT = pa.large_string()
_CACHED_VALUES, _CACHED_BYTES = 128, 16_384

_Dictionary = tuple[Values, Ints | None, Mask, Mask]
"""What some texts mean: the different values, and for each text its position among those (None if
every text kept its own), whether it is absent, and whether it is infinite."""


class ParsedValues(NamedTuple):
    """A column of values, with masks of those that are absent and those that are infinite.

    `entries` and `dictionary` are those of a `DictionaryEncoded`.
    A mask is None if it would be all false.
    """

    entries: NDArray[Any]
    dictionary: Values | None = None
    absent: Mask | None = None
    infinite: Mask | None = None

    @staticmethod
    def of(values: DictionaryEncoded) -> ParsedValues:
        """The column of values that are all present and finite."""
        return ParsedValues(values.entries, values.dictionary)

    @property
    def values(self) -> DictionaryEncoded:
        """The values without the masks. Absent and infinite ones hold a placeholder."""
        return DictionaryEncoded(self.entries, self.dictionary)

    @property
    def usable(self) -> Mask:
        """Which values are present and finite."""
        usable = np.ones(len(self.entries), bool)
        for unusable in (self.absent, self.infinite):
            if unusable is not None:
                usable &= ~unusable
        return usable

    def repeated(self, times: int) -> ParsedValues:
        """The whole column, that many times over."""
        masks = (None if mask is None else np.tile(mask, times) for mask in self[2:])
        return ParsedValues(np.tile(self.entries, times), self.dictionary, *masks)


def read_column(array: pa.Array, labels: bool) -> ParsedValues:
    """The canonical values of an Arrow column. With `labels`, every value is text."""
    kind = array.type
    if not labels and (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        column = _read_plain_numbers(array)
        if column is not None:
            return column
    if pa.types.is_null(kind) or pa.types.is_float16(kind):
        return read_column(array.cast(pa.float64()), labels)
    if pa.types.is_nested(kind):
        raise InvalidItem(f"expected numbers or text as values, found {kind}")
    encoded = array if pa.types.is_dictionary(kind) else array.dictionary_encode()
    return _read_encoded(encoded, labels)


def to_arrow(values: Sequence[Any]) -> pa.Array:
    """Python values as one Arrow column; as their canonical text if their types differ."""
    kinds = set(map(type, values))
    try:
        # Arrow would write each decimal with as many places as the longest has.
        if (len(kinds) == 1 and Decimal not in kinds) or kinds <= {int, float, type(None)}:
            return pa.array(values)
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array([to_text(value) for value in values], _TEXT)


@lru_cache(maxsize=1024)
def ids_for_text(text: str) -> Hashes:
    """The ids of the values that a text may stand for: a label, and a number if it is one."""
    columns = (read_column(pa.array([text]), labels) for labels in (False, True))
    usable = (column for column in columns if column.absent is None and column.infinite is None)
    return np.array([column.values.decode().ids[0] for column in usable], np.uint64)


def round_trips(values: Values) -> bool:
    """Whether all the values, read again without `labels`, are the same. The label "1" is not."""
    column = read_column(to_arrow(values.to_list()), labels=False)
    return bool((column.values.decode().ids == values.ids).all())


def to_text(value: Any) -> str | None:
    """The canonical text of a Python value, or None if the value is missing.

    >>> [to_text(value) for value in (1.0, 2.5, True, "007", float("nan"))]
    ['1', '2.5', 'true', '007', None]
    """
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
        return to_text(int(value) if whole else float(value))
    if isinstance(value, Real):
        number = float(value)
        if number.is_integer() and abs(number) < 2**64:
            return str(int(number))
        return None if number != number else repr(number)
    raise InvalidItem(f"expected a number or text as a value, found {value!r}")


def _read_plain_numbers(array: pa.Array) -> ParsedValues | None:
    """The fast path for numeric columns; None if a number is too large to go without a name."""
    numbers = array.to_numpy(zero_copy_only=False)
    absent = None
    least, most = (numbers.min(), numbers.max()) if len(numbers) else (0, 0)
    if least != least:
        absent = np.isnan(numbers)
        numbers = np.where(absent, 0, numbers)
        least, most = numbers.min(), numbers.max()
    if max(-float(least), float(most)) >= WHOLE_DOUBLES:
        return None
    if numbers.dtype.kind == "f":  # Adding 0.0 turns -0.0 into 0.0.
        return ParsedValues(np.add(numbers, 0.0, dtype=np.float64), absent=absent)
    return ParsedValues(numbers.astype(np.int64), absent=absent)


def _read_encoded(array: pa.DictionaryArray, labels: bool) -> ParsedValues:
    """The general path: read each different text once, and map the indices to the results."""
    texts = _as_text(array.dictionary)
    if len(texts) <= _CACHED_VALUES and texts.get_total_buffer_size() <= _CACHED_BYTES:
        dictionary, inverse, absent, infinite = _read_cached(tuple(texts.to_pylist()), labels)
    else:
        dictionary, inverse, absent, infinite = _read_dictionary(texts, labels)
    indices = array.indices
    any_absent = indices.null_count or absent[:-1].any()
    if indices.null_count:
        indices = indices.cast(pa.int64()).fill_null(len(texts))
    codes = indices.to_numpy()
    return ParsedValues(
        codes.astype(np.int64) if inverse is None else inverse.take(codes),
        dictionary,
        absent[codes] if any_absent else None,
        infinite[codes] if infinite.any() else None,
    )


@lru_cache(maxsize=256)
def _read_cached(texts: tuple[str | None, ...], labels: bool) -> _Dictionary:
    """Cached, because a model's few labels cost more to read than a small batch of them."""
    return _read_dictionary(pa.array(texts, _TEXT), labels)


def _read_dictionary(texts: pa.Array, labels: bool) -> _Dictionary:
    # Nulls point at one more entry, which is itself null.
    texts = pa.concat_arrays([texts, pa.nulls(1, _TEXT)])
    absent = _flags(pc.is_in(texts, pa.array([None, "", *(() if labels else NO_VALUE)], _TEXT)))
    numbers, names = (np.full(len(texts), np.nan), texts) if labels else _parse(texts)
    infinite = np.isinf(numbers)
    unusable = absent | infinite
    numbers[unusable] = 0
    if unusable[:-1].any():
        names = pc.if_else(unusable, None, names)
    dictionary, inverse = Values(numbers, names), None
    # Deduplicating also sorts, which plain numbers need. Labels skip it unless two ids are equal.
    if dictionary.names is None or len(run_starts(np.sort(dictionary.ids))) < len(dictionary):
        dictionary, inverse = dictionary.unique()
    return dictionary, inverse, absent, infinite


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
    """The decimal digits of whole numbers whose size is below 2^64."""
    signs = pa.array(np.where(whole < 0, "-", ""), _TEXT)
    sizes = pa.array(np.abs(whole).astype(np.uint64)).cast(_TEXT)
    return pc.binary_join_element_wise(signs, sizes, pa.scalar("", _TEXT))


def _parse(texts: pa.Array) -> tuple[Floats, pa.Array]:
    """Each text's number (NaN for a label), and its name where it needs one."""
    numbers = np.full(len(texts), np.nan)
    numeric = _flags(pc.match_substring_regex(texts, _NUMBER))
    if not numeric.any():
        return numbers, texts
    texts = pc.replace_with_mask(texts, numeric, pc.utf8_ltrim(texts.filter(numeric), "+"))
    numbers[numeric] = texts.filter(numeric).cast(pa.float64()).to_numpy() + 0.0
    named = ~numeric
    if (large := np.abs(numbers) >= WHOLE_DOUBLES).any():
        # A double cannot tell such a whole number from its neighbours, so its digits are its name.
        in_digits = large & _flags(pc.match_substring_regex(texts, "^-?[0-9]+$"))
        rewritten = large & ~in_digits & (np.abs(numbers) < 2.0**64)
        texts = pc.replace_with_mask(texts, rewritten, _digits(numbers[rewritten]))
        named |= in_digits | rewritten
    return numbers, pc.if_else(named, texts, None)


def _flags(array: pa.Array) -> Mask:
    """Arrow booleans as a numpy mask, with null as false."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)
