"""The options that say how to read the input. What is left as None is inferred for each file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ..errors import InvalidOption
from ..expressions.parsing import Expression, parse
from ..times import find_zone
from .declaration import Declared, Section, flag_of
from .kinds import (
    CalibrationFile,
    Choice,
    Classes,
    ColumnNames,
    Conditions,
    Derivations,
    Integer,
    JoinedNames,
    Outcomes,
    Separator,
    Switch,
    Text,
    TextOr,
    Texts,
)

_EXCLUSIVE = {
    "dist": ("value", "prob", "outcomes"),
    "outcomes": ("value", "prob"),
    "certain": ("prob", "dist", "outcomes", "percent", "scores"),
    "independent": ("item", "entity"),
    "frame": ("item", "entity", "truth", "occurred"),
    "truth": ("occurred",),
    "time_format": ("time_unit", "date_order"),
    "schema_registry": ("encoding",),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class ReadOptions(Declared):
    """The input options, which `run`, `calibrate`, `summarize` and the Beam sources share.

    `value` and `prob` may each name several columns, with commas.
    """

    time: ColumnNames = ColumnNames(
        Section.COLUMNS, "COL[,COL]", "event time; several columns are joined with a space"
    )
    key: ColumnNames = ColumnNames(Section.COLUMNS, "COL[,COL]", "one result per key")
    value: JoinedNames = JoinedNames(
        Section.COLUMNS,
        "COL[,COL]",
        "a value or a list of them; several columns pair up with --prob",
    )
    prob: JoinedNames = JoinedNames(
        Section.COLUMNS,
        "COL[,COL]",
        "a probability, a list or a vector; with none, values are certain",
    )
    dist: Text = Text(
        Section.COLUMNS, "COL", "a map of value to probability, or label/score objects"
    )
    item: ColumnNames = ColumnNames(
        Section.COLUMNS, "COL[,COL]", "neighbouring rows that agree on these are one item"
    )
    entity: ColumnNames = ColumnNames(
        Section.THINGS,
        "COL[,COL]",
        "records of a key that agree on these are sightings of one thing, and become one item",
    )
    frame: ColumnNames = ColumnNames(
        Section.THINGS,
        "COL[,COL]",
        "the records of one frame become one item, whose value is the expected number in view",
    )
    outcomes: Outcomes = Outcomes(
        Section.COLUMNS, "COL[=VALUE],...", "one probability column per outcome; * is a wildcard"
    )
    where: Conditions = Conditions(
        Section.COLUMNS, "COL=VALUE", "keep only matching rows; repeatable"
    )
    derive: Derivations = Derivations(
        Section.COLUMNS, "NAME=SQL", "a new column, from a DuckDB expression; repeatable"
    )
    filter: Texts = Texts(
        Section.COLUMNS, "SQL", "keep only the records for which this is true; repeatable"
    )
    classes: Classes = Classes(
        Section.COLUMNS,
        "NAME,...|@FILE",
        "names for the positions of a vector, or for class numbers from 0",
    )
    truth: Text = Text(Section.TRUTH, "COL", "the value that really occurred; empty where unknown")
    occurred: ColumnNames = ColumnNames(
        Section.TRUTH, "COL[,COL]", "the same, as yes or no beside each probability"
    )
    truth_from: Text = Text(
        Section.TRUTH, "FILE", "--truth or --occurred is a column of this file, joined on --id"
    )
    id: Text = Text(Section.TRUTH, "COL", "a record's id, in the input and in --truth-from")
    calibration: CalibrationFile = CalibrationFile(
        Section.TRUTH, "FILE", "correct the probabilities, as `calibrate` fitted"
    )
    scores: Choice = Choice(
        Section.COLUMNS, "probability|percent|log|logit", "what the probabilities are given as"
    )
    percent: Switch = Switch(Section.COLUMNS, "short for --scores percent")
    independent: Switch = Switch(Section.COLUMNS, "each score of a record is an item of its own")
    certain: Switch = Switch(Section.COLUMNS, "ignore probability columns: values are certain")
    labels: Switch = Switch(Section.COLUMNS, "all values are text")
    time_format: Text = Text(Section.TIMES, "FORMAT", 'as for strptime: "%Y-%m-%d %H%M"')
    time_unit: Choice = Choice(Section.TIMES, "s|ms|us|ns|excel", "of times given as numbers")
    timezone: TextOr = TextOr(Section.TIMES, "ZONE", "of times that name none (default UTC)", "UTC")
    date_order: Choice = Choice(Section.TIMES, "dmy|mdy|ymd", "of dates such as 01/02/2026")
    repeated_hour: Choice = Choice(
        Section.TIMES,
        "first|second|reject",
        "which local time is meant when clocks go back (default first)",
    )
    input_format: Choice = Choice(Section.FORMATS, "csv|jsonl|json", "of text files")
    encoding: Text = Text(Section.FORMATS, "NAME", "such as utf-16 or cp1251")
    separator: Separator = Separator(Section.FORMATS, "CHAR", "between cells; or `tab` or `space`")
    quote: Choice = Choice(
        Section.FORMATS, "double|backslash|none", "how a quote inside a cell is written"
    )
    decimal: Choice = Choice(Section.FORMATS, ".|,", "a point or a comma")
    no_header: Switch = Switch(Section.FORMATS, "columns are named 1, 2, ...")
    skip_lines: Integer = Integer(Section.FORMATS, "N", "lines above the header")
    records: Text = Text(
        Section.FORMATS, "PATH", "the list, at any depth, whose elements are the records"
    )
    sheet: Text = Text(Section.FORMATS, "NAME", "of a workbook")
    schema_registry: Text = Text(
        Section.KAFKA, "URL", "for Avro, JSON Schema and Protobuf in Confluent's framing"
    )
    beam_flags: tuple[str, ...] = ()
    """Beam's own options, among them the endpoints and credentials of object stores."""
    truth_table: bytes = b""
    """The rows of `truth_from` as an Arrow stream, once read, so that workers need not see it."""

    def __post_init__(self) -> None:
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
        if self.truth_from and not (self.id and (self.truth or self.occurred)):
            raise InvalidOption("--truth-from needs --id COL, and --truth COL or --occurred COL")
        if self.id and not self.truth_from:
            raise InvalidOption("--id joins records to the rows of --truth-from FILE; give both")
        find_zone(self.timezone)
        _ = self.expressions  # Raises if one is wrong.
        _check_encoding(self.encoding)
        _check_time_format(self.time_format)

    @property
    def scale(self) -> str:
        """What the probabilities are given as, whichever of the two options says so."""
        return self.scores or ("percent" if self.percent else "probability")

    @property
    def side_inputs(self) -> list[str]:
        """The files that are read beside the inputs, and that no output may overwrite."""
        return [self.truth_from] if self.truth_from else []

    @property
    def expressions(self) -> list[tuple[str, Expression]]:
        """Each derived column's name and expression, and then each filter, which has no name."""
        named = (*self.derive, *(("", sql) for sql in self.filter))
        return [(name, parse(sql, name)) for name, sql in named]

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
                texts = [value if isinstance(value, str) else ",".join(value)]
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
