"""The options that say how to read the input. What is left as None is inferred for each file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import field
from datetime import UTC, datetime
from typing import Any

from ..errors import InvalidOption
from ..times import find_zone
from . import converters as to
from .declaration import Declared, Section, flag_of, option, options_class

_COLUMNS, _TRUTH, _TIMES, _FORMATS = Section.COLUMNS, Section.TRUTH, Section.TIMES, Section.FORMATS
_EXCLUSIVE = {
    "dist": ("value", "prob", "outcomes"),
    "outcomes": ("value", "prob"),
    "certain": ("prob", "dist", "outcomes", "percent", "scores"),
    "independent": ("item", "entity"),
    "truth": ("occurred",),
    "time_format": ("time_unit", "date_order"),
    "schema_registry": ("encoding",),
}


@options_class
class ReadOptions(Declared):
    """The input options, which `run`, `calibrate`, `summarize` and the Beam sources share.

    `value` and `prob` may each name several columns, with commas.
    """

    time: tuple[str, ...] = option(
        _COLUMNS,
        "COL[,COL]",
        "event time; several columns are joined with a space",
        converter=to.names,
        default=(),
        repeatable=True,
    )
    key: tuple[str, ...] = option(
        _COLUMNS, "COL[,COL]", "one result per key", converter=to.names, default=(), repeatable=True
    )
    value: str | None = option(
        _COLUMNS,
        "COL[,COL]",
        "a value or a list of them; several columns pair up with --prob",
        converter=to.joined,
        default=None,
        repeatable=True,
    )
    prob: str | None = option(
        _COLUMNS,
        "COL[,COL]",
        "a probability, a list or a vector; with none, values are certain",
        converter=to.joined,
        default=None,
        repeatable=True,
    )
    dist: str | None = option(
        _COLUMNS,
        "COL",
        "a map of value to probability, or label/score objects",
        converter=to.text,
        default=None,
    )
    item: tuple[str, ...] = option(
        _COLUMNS,
        "COL[,COL]",
        "neighbouring rows that agree on these are one item",
        converter=to.names,
        default=(),
        repeatable=True,
    )
    entity: tuple[str, ...] = option(
        Section.THINGS,
        "COL[,COL]",
        "records of a key that agree on these are sightings of one thing, and become one item",
        converter=to.names,
        default=(),
        repeatable=True,
    )
    outcomes: tuple[tuple[str, str], ...] = option(
        _COLUMNS,
        "COL[=VALUE],...",
        "one probability column per outcome; * is a wildcard",
        converter=to.outcomes,
        default=(),
        repeatable=True,
    )
    where: tuple[tuple[str, str], ...] = option(
        _COLUMNS,
        "COL=VALUE",
        "keep only matching rows; repeatable",
        converter=to.conditions,
        default=(),
        repeatable=True,
    )
    classes: tuple[str, ...] = option(
        _COLUMNS,
        "NAME,...|@FILE",
        "names for the positions of a vector, or for class numbers from 0",
        converter=to.classes,
        default=(),
    )
    truth: str | None = option(
        _TRUTH,
        "COL",
        "the value that really occurred; empty where unknown",
        converter=to.text,
        default=None,
    )
    occurred: tuple[str, ...] = option(
        _TRUTH,
        "COL[,COL]",
        "the same, as yes or no beside each probability",
        converter=to.names,
        default=(),
        repeatable=True,
    )
    calibration: str | None = option(
        _TRUTH,
        "FILE",
        "correct the probabilities, as `calibrate` fitted",
        converter=to.calibration,
        default=None,
    )
    scores: str | None = option(
        _COLUMNS,
        "probability|percent|log|logit",
        "what the probabilities are given as",
        converter=to.one_of("probability", "percent", "log", "logit"),
        default=None,
    )
    percent: bool = option(
        _COLUMNS, None, "short for --scores percent", converter=to.switch, default=False
    )
    independent: bool = option(
        _COLUMNS,
        None,
        "each score of a record is an item of its own",
        converter=to.switch,
        default=False,
    )
    certain: bool = option(
        _COLUMNS,
        None,
        "ignore probability columns: values are certain",
        converter=to.switch,
        default=False,
    )
    labels: bool = option(_COLUMNS, None, "all values are text", converter=to.switch, default=False)
    time_format: str | None = option(
        _TIMES, "FORMAT", 'as for strptime: "%Y-%m-%d %H%M"', converter=to.text, default=None
    )
    time_unit: str | None = option(
        _TIMES,
        "s|ms|us|ns|excel",
        "of times given as numbers",
        converter=to.one_of("s", "ms", "us", "ns", "excel"),
        default=None,
    )
    timezone: str = option(
        _TIMES, "ZONE", "of times that name none (default UTC)", converter=to.text, default="UTC"
    )
    date_order: str | None = option(
        _TIMES,
        "dmy|mdy|ymd",
        "of dates such as 01/02/2026",
        converter=to.one_of("dmy", "mdy", "ymd"),
        default=None,
    )
    repeated_hour: str | None = option(
        _TIMES,
        "first|second|reject",
        "which local time is meant when clocks go back (default first)",
        converter=to.one_of("first", "second", "reject"),
        default=None,
    )
    input_format: str | None = option(
        _FORMATS,
        "csv|jsonl|json",
        "of text files",
        converter=to.one_of("csv", "jsonl", "json"),
        default=None,
    )
    encoding: str | None = option(
        _FORMATS, "NAME", "such as utf-16 or cp1251", converter=to.text, default=None
    )
    separator: str | None = option(
        _FORMATS, "CHAR", "between cells; or `tab` or `space`", converter=to.separator, default=None
    )
    quote: str | None = option(
        _FORMATS,
        "double|backslash|none",
        "how a quote inside a cell is written",
        converter=to.one_of("double", "backslash", "none"),
        default=None,
    )
    decimal: str | None = option(
        _FORMATS, "MARK", "a point or a comma", converter=to.one_of(".", ","), default=None
    )
    no_header: bool = option(
        _FORMATS, None, "columns are named 1, 2, ...", converter=to.switch, default=False
    )
    skip_lines: int | None = option(
        _FORMATS, "N", "lines above the header", converter=to.integer, default=None
    )
    records: str | None = option(
        _FORMATS,
        "PATH",
        "the list, at any depth, whose elements are the records",
        converter=to.text,
        default=None,
    )
    sheet: str | None = option(_FORMATS, "NAME", "of a workbook", converter=to.text, default=None)
    schema_registry: str | None = option(
        Section.KAFKA,
        "URL",
        "for Avro, JSON Schema and Protobuf in Confluent's framing",
        converter=to.text,
        default=None,
        secret=True,
    )
    beam_flags: tuple[str, ...] = field(default=(), repr=False)
    """Beam's own options, among them the endpoints and credentials of object stores."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, others in _EXCLUSIVE.items():
            for other in others:
                if getattr(self, name) and getattr(self, other):
                    raise InvalidOption(
                        f"give either {flag_of(name)} or {flag_of(other)}, not both"
                    )
        if self.percent and self.scores not in (None, "percent"):
            raise InvalidOption(f"give either --percent or --scores {self.scores}, not both")
        object.__setattr__(self, "percent", self.scale == "percent")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise InvalidOption(f"--skip-lines takes a number from 0 up, not {self.skip_lines}")
        find_zone(self.timezone)
        _check_encoding(self.encoding)
        _check_time_format(self.time_format)

    @property
    def scale(self) -> str:
        """What the probabilities are given as, whichever of the two options says so."""
        return self.scores or ("percent" if self.percent else "probability")

    def changes_to(self, other: ReadOptions) -> dict[str, Any]:
        """The options in which `other` differs, in the order in which one would write the flags."""
        names = dict.fromkeys(["no_header", "records", *ReadOptions.options()])
        return {n: getattr(other, n) for n in names if getattr(other, n) != getattr(self, n)}


def as_flags(changes: Mapping[str, Any]) -> Iterator[str]:
    """The words of a command line that set those options."""
    for name, value in changes.items():
        flag = flag_of(name)
        if value is True:
            yield flag
        elif value:
            if name == "where":
                texts = ["=".join(condition) for condition in value]
            elif name == "outcomes":
                texts = [",".join(column for column, _ in value)]
            else:
                texts = [to.joined(value)]
            for text in texts:
                yield from [f"{flag}={text}"] if text[0] == "-" else [flag, text]


def replaced_by(changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes, and the options that they unset: two options may each have set the scale."""
    rescaled = "percent" in changes or "scores" in changes
    return {"percent": False, "scores": None, **changes} if rescaled else dict(changes)


def _check_encoding(encoding: str | None) -> None:
    try:
        b"test".decode(encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise InvalidOption(
            f"unknown encoding {encoding!r}; give --encoding a name such as utf-16 or cp1251"
        ) from None


def _check_time_format(pattern: str | None) -> None:
    if pattern is None:
        return
    example = 'such as "%Y-%m-%d %H:%M:%S"'
    if "%" not in pattern:
        raise InvalidOption(f"--time-format takes strptime's codes, {example}, not {pattern!r}")
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, re.error) as error:
        raise InvalidOption(f"--time-format takes strptime's codes, {example}: {error}") from None
