"""Reads numbers in local notations, such as `1.234,5`, `1 234` and `25%`."""

from __future__ import annotations

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Floats
from ..records.table import Column, Faults
from .literals import WRAPS_SCALAR, unwrap_scalar
from .text import (
    NULL,
    add_faults,
    as_plain_text,
    distinct,
    excerpt,
    is_number,
    is_text,
    pc,
    to_mask,
)

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "\\n", "-"})

_PLAIN = re.compile(r"[+-]?((\d++\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
# What Arrow can cast, once a decimal comma is replaced by a point.
_SIMPLE = r"^[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]{1,2})?$"
# A number whose one mark may be for decimals or for thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
# For each decimal mark, a number with its digits grouped in threes, or in the Indian way.
_WRITTEN = {
    mark: re.compile(
        rf"[+-]?(0|[1-9]\d*|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        rf"([{mark}]\d+)?([eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_SHEET_ERROR = r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
# Cells that `Items` cannot read as they are. First, digits and then a separator or a percent sign.
_IRREGULAR = (
    r"^[-+\x{2212}]?[0-9\x{ff10}-\x{ff19}][0-9.]*[, '%\x{a0}\x{202f}\x{2009}\x{2019}\x{ff0e}]"
    r"|^[\x{2212}\x{ff0d}\x{ff10}-\x{ff19}]"  # A Unicode minus, or a full-width digit.
    rf"|^{_SHEET_ERROR}$|^\\N$|{WRAPS_SCALAR}"
)
_GROUPED_BY_POINTS = r"|^[-+]?[0-9]+\.[0-9]{3}"


def decimal_mark_of(cell: str) -> str | None:
    """The decimal mark that a cell proves, `?` if it is ambiguous (`1,234`), or else None."""
    text = _tidy(cell).removesuffix("%").rstrip()
    if _AMBIGUOUS.fullmatch(text):
        return "?"
    marks = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(text)]
    # Points alone prove no comma: 192.168.100.200 may be a label.
    return marks[0] if len(marks) == 1 and (marks[0] in text or "," in text) else None


def normalize_number(cell: str, decimal: str | None) -> str | None:
    """A number's text in the notation that `float` reads, or None if the cell is no number.

    `decimal` is the file's decimal mark. Raises ValueError if the mark is needed and unknown, or if
    the cell has the other one.

    >>> normalize_number("1.234,5", ","), normalize_number("25%", None)
    ('1234.5', '0.25')
    """
    text = _tidy(cell)
    if text.endswith("%"):
        number = normalize_number(text.rstrip("% "), decimal) if text.count("%") == 1 else None
        return number and (repr(float(Decimal(number) / 100)) if len(number) < 30 else None)
    if decimal is None and (ambiguous := _AMBIGUOUS.fullmatch(text)) and ambiguous[1] == ",":
        raise ValueError(f"{excerpt(cell)} may have a decimal comma or not; give --decimal , or .")
    for mark in ",." if decimal == "," else ".,":
        if _WRITTEN[mark].fullmatch(text):
            if mark == "," and decimal != "," and "," not in text:
                return None  # 192.168.100.200 is a label.
            if mark == "," and decimal == ".":
                raise ValueError(
                    f"{excerpt(cell)} has a decimal comma, unlike the file (--decimal)"
                )
            return re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
    return None


def as_probabilities(cells: pa.Array, percent: bool, faults: Faults) -> np.ndarray:
    """A column of numbers or text as floats, with NaN for a missing or unreadable one.

    Single precision is kept if nothing has to be scaled, so that `Items` can allow for its
    rounding.
    """
    if cells.type == pa.float32() and not percent:
        return cells.to_numpy(zero_copy_only=False)
    scale = 100 if percent else 1
    if not is_number(cells.type):
        cells = as_plain_text(cells, "probability", faults)
    try:
        cells[:16].cast(pa.float64(), safe=False)  # Failing on every cell is slow.
        numbers = _floats(cells)
    except pa.ArrowInvalid:
        simple = to_mask(pc.match_substring_regex(cells, _SIMPLE))
        numbers = _read_probabilities(pc.if_else(simple, NULL, cells), scale, faults)
        numbers[simple] = _floats(pc.replace_substring(cells.filter(simple), ",", ".")) / scale
        return numbers
    return numbers / scale if percent else numbers


def _floats(cells: pa.Array) -> Floats:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _read_probabilities(cells: pa.Array, scale: int, faults: Faults) -> Floats:
    """Parse each distinct text in Python, for cells that Arrow cannot cast."""
    texts, codes = distinct(cells)
    numbers, reasons = np.full(len(texts), np.nan), {}
    for code, text in enumerate(texts):
        try:
            numbers[code] = _probability(text or "", scale)
        except ValueError as error:
            reasons[code] = str(error)
    add_faults(reasons, codes, faults)
    return numbers[codes]


def normalize_values(cells: Column, decimal: str | None, faults: Faults) -> Any:
    """A CSV column of values, dictionary-encoded, with its numbers normalized. Labels stay.

    So do the cells of a derived column that are not text, and so have no notation.
    """
    if isinstance(cells, list):
        texts = pa.array([cell if type(cell) is str else None for cell in cells], pa.string())
        spellings = normalize_values(texts, decimal, faults).to_pylist()
        return [old if new is None else new for old, new in zip(cells, spellings, strict=True)]
    if not is_text(cells.type):
        return cells
    coded = cells.dictionary_encode()
    pattern = _IRREGULAR + (_GROUPED_BY_POINTS if decimal == "," else "")
    irregular = to_mask(pc.match_substring_regex(coded.dictionary, pattern))
    if not irregular.any():
        return coded
    spelled, reasons = [], {}
    texts = coded.dictionary.filter(irregular).to_pylist()
    for code, cell in zip(np.flatnonzero(irregular).tolist(), texts, strict=True):
        try:
            spelled.append(_value(cell, decimal))
        except ValueError as error:
            spelled.append("")
            reasons[code] = str(error)
    add_faults(reasons, coded.indices.fill_null(-1).to_numpy(), faults)
    dictionary = pc.replace_with_mask(coded.dictionary, irregular, pa.array(spelled, pa.string()))
    return pa.DictionaryArray.from_arrays(coded.indices, dictionary)


def _probability(cell: str, scale: int) -> float:
    """One cell divided by `scale`, unless it has a percent sign of its own. NaN if missing."""
    text = unwrap_scalar(cell.strip())
    if _PLAIN.fullmatch(text):
        return float(text) / scale
    if (word := text.lower().lstrip("+-")) in MISSING or word.startswith("nan("):
        return np.nan
    # No probability has thousands, so a comma in one can only be the decimal mark.
    number = normalize_number(text, "," if "," in text else ".")
    if number is None:
        raise ValueError(f"probability {excerpt(cell)} is not a number")
    return float(number) / (1 if _tidy(text).endswith("%") else scale)


def _value(cell: str, decimal: str | None) -> str:
    """One irregular value as `Items` reads it. Raises ValueError with the reason for a reject."""
    if re.fullmatch(_SHEET_ERROR, cell):
        raise ValueError(f"the value is the spreadsheet error {cell}")
    return "" if cell == "\\N" else normalize_number(cell, decimal) or unwrap_scalar(cell)


def _tidy(cell: str) -> str:
    """The cell without outer spaces, and with ASCII for full-width digits and the Unicode minus."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()
