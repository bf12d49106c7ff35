"""What the user says about the input. Whatever is left as None is guessed for each file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any

from ..errors import UsageError
from ..times import find_zone

CHOICES = {
    "time_unit": ("s", "ms", "us", "ns", "excel"),
    "date_order": ("dmy", "mdy", "ymd"),
    "repeated_hour": ("first", "second", "reject"),
    "input_format": ("csv", "jsonl", "json"),
    "decimal": (".", ","),
    "scores": ("probability", "percent", "log", "logit"),
    "quote": ("double", "backslash", "none"),
}
_EXCLUSIVE = {
    "dist": ("value", "prob", "outcomes"),
    "outcomes": ("value", "prob"),
    "certain": ("prob", "dist", "outcomes", "percent", "scores"),
    "independent": ("item",),
    "truth": ("occurred",),
    "time_format": ("time_unit", "date_order"),
    "schema_registry": ("encoding",),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """One field for each input flag of `probstream run`, under the flag's name.

    `outcomes` holds (column, value) pairs, and `where` (column, wanted text) pairs. `value`
    and `prob` may each name several columns, with commas. `calibration` is given as a path, and
    kept as that file's text, so that workers need not see the file.
    """

    time: tuple[str, ...] = ()
    key: tuple[str, ...] = ()
    value: str | None = None
    prob: str | None = None
    dist: str | None = None
    item: tuple[str, ...] = ()
    outcomes: tuple[tuple[str, str], ...] = ()
    where: tuple[tuple[str, str], ...] = ()
    classes: tuple[str, ...] = ()
    truth: str | None = None
    occurred: tuple[str, ...] = ()
    calibration: str | None = None
    scores: str | None = None
    percent: bool = False
    independent: bool = False
    certain: bool = False
    labels: bool = False
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str = "UTC"
    date_order: str | None = None
    repeated_hour: str | None = None
    input_format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    quote: str | None = None
    decimal: str | None = None
    no_header: bool = False
    skip_lines: int | None = None
    records: str | None = None
    sheet: str | None = None
    schema_registry: str | None = field(default=None, repr=False)  # It may hold a password.
    beam_flags: tuple[str, ...] = field(default=(), repr=False)  # So may an object store's flags.

    def __post_init__(self) -> None:
        for name in ("time", "key", "item", "occurred"):
            if isinstance(column := getattr(self, name), str):
                object.__setattr__(self, name, (column,))
        for name, choices in CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                raise UsageError(f"{_flag(name)} takes {' or '.join(choices)}, not {given!r}")
        for name, others in _EXCLUSIVE.items():
            for other in others:
                if getattr(self, name) and getattr(self, other):
                    raise UsageError(f"give either {_flag(name)} or {_flag(other)}, not both")
        if self.percent and self.scores not in (None, "percent"):
            raise UsageError(f"give either --percent or --scores {self.scores}, not both")
        object.__setattr__(self, "percent", self.scale == "percent")
        if not all(self.classes):
            raise UsageError("--classes holds an empty name; give one for each class, in order")
        if (mark := self.separator) is not None and not re.fullmatch(r"[\x01-\t\x0e-!#-~]", mark):
            raise UsageError(f"--separator takes one ASCII character, or `tab`, not {mark!r}")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise UsageError(f"--skip-lines takes a number from 0 up, not {self.skip_lines}")
        # A copy of these options already holds the text, which begins so.
        if self.calibration is not None and not str(self.calibration).startswith("{\n"):
            from ..calibration.mapping import load

            object.__setattr__(self, "calibration", load(self.calibration).to_json())
        find_zone(self.timezone)
        _check_encoding(self.encoding)
        _check_time_format(self.time_format)

    @property
    def scale(self) -> str:
        return self.scores or ("percent" if self.percent else "probability")

    def changes_to(self, other: ReadOptions) -> dict[str, Any]:
        """In the order in which one would write the flags."""
        names = dict.fromkeys(["no_header", "records", *(each.name for each in fields(self))])
        return {n: getattr(other, n) for n in names if getattr(other, n) != getattr(self, n)}


def as_flags(changes: Mapping[str, Any]) -> Iterator[str]:
    """The words that set those fields."""
    for name, value in changes.items():
        if value is True:
            yield _flag(name)
        elif value:
            if name == "where":
                texts = ["=".join(condition) for condition in value]
            elif name == "outcomes":
                texts = [",".join(column for column, _ in value)]
            else:
                texts = [value if isinstance(value, str) else ",".join(value)]
            for text in texts:
                yield from [f"{_flag(name)}={text}"] if text[0] == "-" else [_flag(name), text]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_encoding(encoding: str | None) -> None:
    try:
        b"test".decode(encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise UsageError(
            f"unknown encoding {encoding!r}; give --encoding a name such as utf-16 or cp1251"
        ) from None


def _check_time_format(pattern: str | None) -> None:
    if pattern is None:
        return
    example = 'such as "%Y-%m-%d %H:%M:%S"'
    if "%" not in pattern:
        raise UsageError(f"--time-format takes strptime's codes, {example}, not {pattern!r}")
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, re.error) as error:
        raise UsageError(f"--time-format takes strptime's codes, {example}: {error}") from None
