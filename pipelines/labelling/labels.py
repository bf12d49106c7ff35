"""From the rows of a labelled sample to labels: each item, and the value that its truth means.

People type `Car` for `car`, and a spreadsheet turns `007` into `7`. So a truth is matched with the
values that the sample's items list, and one that a spreadsheet has spoilt beyond that is refused.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from ...sketches.items.canonical import NO_VALUE
from ..text import counted, nearest
from .ids import SampledItem
from .labelled_file import FileRow

_NOTHING = "none"
_UNKNOWN = {"", "?", *map(str.lower, NO_VALUE)} - {_NOTHING}
_ANSWERS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+", re.ASCII)
_SPOILT = {
    r"#[A-Z/0]+[!?]|Err:\d+": "a spreadsheet's error; type a ' before the value",
    r"(?s).*[?\ufffd].*": "lost characters; save the file as UTF-8 or .xlsx, or give --encoding",
    r"\d[.,]\d+E\+\d\d+": "a number that a spreadsheet has rounded; type a ' before it",
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?[-. ]+[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d": (
        "a date, which a spreadsheet may have made of it; type a ' before the value"
    ),
    r"-?[1-9]\d{0,2},\d{3}": "two possible numbers; write it without the comma",
}
"""Patterns of a truth that is no listed value and cannot be trusted, and what each shows."""
_SHOWN = 5


class Label(NamedTuple):
    """A sampled item and its true value, which is None if nothing occurred."""

    place: str
    item: SampledItem
    truth: str | None


@dataclass
class FileLabels:
    """What a labelled sample holds.

    Attributes:
        labels: By the item's serial number. Of several rows for one item, the last counts.
        blank: How many rows have no truth.
        repeated: How many rows were displaced by a later one.
        rejects: The place and the reason of each row that cannot be used.
        warnings: What the user should check.
    """

    labels: dict[str, Label] = field(default_factory=dict)
    blank: int = 0
    repeated: int = 0
    rejects: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def labels_of(rows: Iterable[FileRow]) -> FileLabels:
    """The labels in a file's rows. Every row ends up as a label, blank, repeated or rejected."""
    found, readable = FileLabels(), []
    for row in rows:
        try:
            if row.problem:
                raise ValueError(row.problem)
            readable.append((row, SampledItem.from_id(row.id)))
        except ValueError as error:
            if row.truth or row.problem:
                found.rejects.append((row.place, str(error)))
            else:
                found.blank += 1

    values = _ListedValues({value for _, item in readable for value in item.dist})
    for row, item in readable:
        if row.truth.lower() in _UNKNOWN and row.truth not in values.texts:
            found.blank += 1
            continue
        try:
            label = Label(row.place, item, values.meant_by(row.truth, item))
        except ValueError as error:
            found.rejects.append((row.place, str(error)))
            continue
        if earlier := found.labels.get(item.serial):
            found.repeated += 1
            if earlier.truth != label.truth:
                found.warnings.append(f"{row.place} replaces another truth at {earlier.place}")
        found.labels[item.serial] = label
    if not (found.labels or found.rejects):
        found.warnings.append("no row has a truth; fill in that column, and save the file")
    found.warnings += values.warnings(found.labels.values())
    return found


class _ListedValues:
    """The values that the items of one sample list, as text."""

    def __init__(self, texts: set[str]) -> None:
        self.texts = texts
        self._by_loose_form = defaultdict(list)
        for text in texts:
            self._by_loose_form[_loose_form(text)].append(text)
        self._has_numbers = any(map(_NUMBER.fullmatch, texts))
        # Such words are answers only if they cannot be values.
        self._answers = {} if _ANSWERS.keys() & self._by_loose_form.keys() else _ANSWERS
        if not self._has_numbers:
            self._answers = self._answers | {"1": True, "0": False}

    def meant_by(self, typed: str, item: SampledItem) -> str | None:
        """The value that a truth names, or None for none. Raises `ValueError` if it is unclear."""
        value = self._listed(typed) or self._listed(typed.removeprefix("'"))
        if value is None:
            value = self._unlisted(typed, item)
        return value if item.only is None or value in item.only else None

    def warnings(self, labels: Iterable[Label]) -> list[str]:
        """A warning for each true label that no item lists, since it may be misspelt."""
        places = defaultdict(list)
        for place, _, truth in labels:
            if truth and truth not in self.texts and not _NUMBER.fullmatch(truth):
                places[truth].append(place)
        lines = [
            f"no item of the sample lists {truth!r} ({counted(len(rows), 'row')}, as at {rows[0]}),"
            " so it counts as a value that the model missed"
            + (f"; did you mean {close!r}?" if (close := nearest(truth, self.texts)) else "")
            for truth, rows in list(places.items())[:_SHOWN]
        ]
        more = len(places) - len(lines)
        return lines + [f"likewise for {counted(more, 'more value')}"] * (more > 0)

    def _listed(self, typed: str) -> str | None:
        if typed in self.texts:
            return typed
        forms = {_loose_form(typed)}
        if _GROUPED.fullmatch(typed):  # 1.200 may be 1200.
            forms.add(Decimal(re.sub(r"[^-\d]", "", typed)))
        alike = sorted(text for form in forms for text in self._by_loose_form.get(form, ()))
        if len(alike) > 1:
            raise ValueError(f"the truth {typed!r} may be {' or '.join(map(repr, alike))}")
        return alike[0] if alike else None

    def _unlisted(self, typed: str, item: SampledItem) -> str | None:
        if typed.lower() == _NOTHING:
            return None
        if (answer := self._answers.get(typed.lower())) is not None:
            binary = self.texts == {"0", "1"} and item.only is None
            return str(int(answer)) if binary else _answered(answer, item)
        if typed.startswith("'") and typed.strip("'"):
            return typed[1:]
        for pattern, meaning in _SPOILT.items():
            if re.fullmatch(pattern, typed):
                raise ValueError(f"the truth {typed!r} shows {meaning}")
        return typed.replace(",", ".") if self._has_numbers and _NUMBER.fullmatch(typed) else typed


def _answered(occurred: bool, item: SampledItem) -> str | None:
    """The value that yes or no means."""
    if len(item.dist) != 1:
        raise ValueError("yes or no suits only an item with one value; name the value, or none")
    return next(iter(item.dist)) if occurred else None


def _loose_form(text: str) -> str | Decimal:
    """What stays of a value when its case changes, or it is written as another form of a number."""
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text
