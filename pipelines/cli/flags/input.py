"""The input flags of `probstream run`."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from ...reading.options import CHOICES, ReadOptions
from ..arguments import names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_columns(parser)
    _add_times(parser)
    _add_forms(parser)


def options_from(args: argparse.Namespace) -> ReadOptions:
    given = ((field.name, getattr(args, field.name)) for field in fields(ReadOptions))
    chosen: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in given
        if value is not None
    }
    return ReadOptions(**chosen)


def _add_columns(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "columns", "With no flags: time, key, value or values, prob or probs, dist."
    ).add_argument
    several = {"type": names, "action": "extend", "metavar": "COL[,COL]"}
    add("--time", **several, help="event time; several columns are joined with a space")
    add("--key", **several, help="one result per key")
    add("--value", metavar="COL", help="a value or a list of them; with none, the value is 1")
    add("--prob", metavar="COL", help="a probability or a list; with none, values are certain")
    add("--dist", metavar="COL", help="a map of value to probability, or label/score objects")
    add("--item", **several, help="neighbouring rows that agree on these are one item")
    add(
        "--outcomes",
        type=_outcomes,
        action="extend",
        metavar="COL[=VALUE],...",
        help="one probability column per outcome",
    )
    add(
        "--where",
        type=_condition,
        action="append",
        metavar="COL=VALUE",
        help="keep only matching rows; repeatable",
    )
    add("--percent", action="store_true", help="probabilities run from 0 to 100")
    add("--independent", action="store_true", help="each score of a record is an item of its own")
    add("--certain", action="store_true", help="ignore probability columns: values are certain")
    add("--labels", action="store_true", help="all values are text")


def _add_times(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("times").add_argument
    add("--time-format", metavar="FORMAT", help='as for strptime: "%%Y-%%m-%%d %%H%%M"')
    add("--time-unit", choices=CHOICES["time_unit"], help="of times given as numbers")
    add("--timezone", metavar="ZONE", help="of times that name none (default UTC)")
    add("--date-order", choices=CHOICES["date_order"], help="of dates such as 01/02/2026")
    add(
        "--repeated-hour",
        choices=CHOICES["repeated_hour"],
        help="which local time is meant when clocks go back (default first)",
    )


def _add_forms(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "file forms", "Guessed for each file if not given."
    ).add_argument
    add("--input-format", choices=CHOICES["input_format"], help="of text files")
    add("--encoding", metavar="NAME", help="such as utf-16 or cp1251")
    add("--separator", type=_separator, metavar="CHAR", help="between cells; `tab` for a tab")
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="a point or a comma")
    add("--no-header", action="store_true", help="columns are named 1, 2, ...")
    add("--skip-lines", type=int, metavar="N", help="lines above the header")
    add("--records", metavar="PATH", help="where a JSON document keeps its list of records")
    add("--sheet", metavar="NAME", help="of a workbook")


def _outcomes(text: str) -> list[tuple[str, str]]:
    parts = (name.partition("=") for name in names(text))
    return [(column.strip(), value.strip() or column.strip()) for column, _, value in parts]


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals or not column or column.endswith(("!", "<", ">")) or value.startswith("="):
        raise argparse.ArgumentTypeError(f"{text!r} is not COL=VALUE, the only test there is")
    return column.strip(), value.strip()


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
