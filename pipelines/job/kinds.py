"""The kinds of option. Each converts what users give to the one type that the job works with."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from ..times import parse_duration
from .declaration import Option, Section

TextLike: TypeAlias = str | float | os.PathLike[str]
TextsLike: TypeAlias = TextLike | Iterable[TextLike]
DurationLike: TypeAlias = str | float | timedelta
Pairs: TypeAlias = tuple[tuple[str, str], ...]


def text(given: Any) -> str:
    """A number is spelt as it would be in a record, so that it can name a column or a value."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        raise ValueError(f"takes one value, not a {type(given).__name__}")
    if isinstance(given, Real) or type(given).__name__ == "bool":  # numpy's has that name too.
        from ...sketches.items.canonical import to_text

        return to_text(given) or ""
    return str(given)


def texts(given: Any) -> tuple[str, ...]:
    """One text, or a list of them. Commas mean nothing here."""
    if isinstance(given, Mapping):
        raise ValueError("takes no dict; only where, outcomes and derive do")
    return tuple(map(text, _listed(given)))


def names(given: Any) -> tuple[str, ...]:
    """Text is split at its commas. The names in a list are whole, and may hold commas."""
    return tuple(map(str.strip, given.split(","))) if isinstance(given, str) else texts(given)


def number(given: Any) -> float:
    with contextlib.suppress(ValueError):
        return float(text(given))
    raise ValueError(f"takes a number, not {given!r}")


def duration(given: Any) -> float:
    """Seconds. Text needs a unit, and a number is seconds already."""
    if isinstance(given, timedelta):
        return given.total_seconds()
    return parse_duration(given) if isinstance(given, str) else number(given)


def fractions(given: Any) -> tuple[float, ...]:
    with contextlib.suppress(ValueError):
        shares = tuple(map(float, names(given)))
        if shares and all(0 <= share <= 1 for share in shares):
            return shares
    raise ValueError(f"{given!r} is not a list of numbers from 0 to 1: 0.25,0.9")


def _listed(given: Any) -> Iterable[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else given


class NumberOrShare(Option[str | float, int | float | None]):
    """A number of things as an `int`, or a share of them as a `float`."""

    def convert(self, given: Any) -> int | float:
        written = text(given).strip()
        with contextlib.suppress(ValueError):
            if written.endswith("%") or isinstance(given, float):
                share = float(written.rstrip("%")) / (100 if written.endswith("%") else 1)
                if 0 < share <= 1:
                    return share
            elif int(written) > 0:
                return int(written)
        raise ValueError(f"takes a number such as 300 or a share such as 0.1%, not {given!r}")


class Switch(Option[bool, bool]):
    """An option that is on or off. Its flag takes no value."""

    def __init__(self, section: Section, help: str) -> None:
        super().__init__(section, "", help, default=False)

    def convert(self, given: Any) -> bool:
        if type(given).__name__ != "bool":
            raise ValueError(f"takes True or False, not {given!r}")
        return bool(given)


class Text(Option[TextLike, str | None]):
    """One text, or None if it is not given."""

    convert = staticmethod(text)


class TextOr(Option[TextLike, str]):
    """Text that has a default."""

    convert = staticmethod(text)


class Texts(Option[TextsLike, tuple[str, ...]]):
    """Any number of texts, which are not split at commas."""

    default, repeatable, convert = (), True, staticmethod(texts)


class Names(Option[TextsLike, tuple[str, ...] | None]):
    """A list of names, or one text with commas between them. None if it is not given."""

    convert = staticmethod(names)


class ColumnNames(Option[TextsLike, tuple[str, ...]]):
    """Like `Names`, but the flag may be repeated, and the default is no names."""

    default, repeatable, convert = (), True, staticmethod(names)


class JoinedNames(Option[TextsLike, str | None]):
    """Names that are kept as one text, with commas."""

    repeatable = True

    def convert(self, given: Any) -> str:
        return ",".join(texts(given))


class Choice(Option[str, Any]):
    """One of the words in its `metavar`, which has bars between them."""

    def convert(self, given: Any) -> str:
        if given not in (choices := self.metavar.split("|")):
            raise ValueError(f"takes {' or '.join(choices)}, not {given!r}")
        return given


class Integer(Option[str | int, int | None]):
    """A whole number."""

    def convert(self, given: Any) -> int:
        with contextlib.suppress(ValueError):
            return int(text(given))
        raise ValueError(f"takes a whole number, not {given!r}")


class Number(Option[str | float, float | None]):
    """Any number, as a float."""

    convert = staticmethod(number)


class Fractions(Option[TextsLike, tuple[float, ...] | None]):
    """A list of numbers from 0 to 1."""

    convert = staticmethod(fractions)


class Duration(Option[DurationLike, float | None]):
    """A length of time, in seconds."""

    convert = staticmethod(duration)


class DurationOr(Option[DurationLike, float]):
    """A length of time that has a default."""

    convert = staticmethod(duration)


class Conditions(Option[Iterable[Any], Pairs]):
    """(column, wanted text) pairs, from a dict, or from pairs and `COL=VALUE` texts."""

    default, repeatable = (), True

    def convert(self, given: Any) -> Pairs:
        entries = given.items() if isinstance(given, Mapping) else _listed(given)
        pairs = (one if isinstance(one, tuple | list) else self.split(text(one)) for one in entries)
        return tuple((text(left), text(right)) for left, right in pairs)

    def split(self, entry: str) -> tuple[str, str]:
        column, equals, wanted = entry.partition("=")
        if not equals or not column or column.endswith(("!", "<", ">")) or wanted.startswith("="):
            raise ValueError(f"{entry!r} is not COL=VALUE, its only test; --filter takes SQL")
        return column.strip(), wanted.strip()


class Outcomes(Conditions):
    """(column, value) pairs, also from `COL[=VALUE],...`. By default a column is its value."""

    def convert(self, given: Any) -> Pairs:
        if isinstance(given, str):
            given = ["=".join(map(str.strip, entry.split("=", 1))) for entry in names(given)]
        return super().convert(given)

    def split(self, entry: str) -> tuple[str, str]:
        column, _, outcome = entry.partition("=")
        return column, outcome or column


class Derivations(Conditions):
    """(name, SQL) pairs, also from `NAME=SQL`."""

    def split(self, entry: str) -> tuple[str, str]:
        name, _, sql = map(str.strip, entry.partition("="))
        if not (name and sql) or name.endswith(("!", "<", ">")):
            raise ValueError(f"{entry!r} is not NAME=SQL, as in total='price * quantity'")
        return name, sql


class Classes(Option[TextsLike, tuple[str, ...]]):
    """Names with commas, or `@FILE` with a name on each line."""

    default = ()

    def convert(self, given: Any) -> tuple[str, ...]:
        if isinstance(given, str) and given.startswith("@"):
            try:
                lines = Path(given[1:]).expanduser().read_text("utf-8-sig").rstrip().splitlines()
            except (OSError, ValueError, RuntimeError) as error:
                cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
                raise ValueError(f"cannot read {given[1:]}: {cause}") from None
            given = [line.strip() for line in lines or [""]]
        if not all(found := names(given)):
            raise ValueError("holds an empty name; give one for each class, in order")
        return found


class Separator(Option[str, str | None]):
    """The character between the cells of a table, which may be given as "tab" or "space"."""

    def convert(self, given: Any) -> str:
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text(given), text(given))
        if len(mark) != 1 or not mark.isascii() or mark in '\0\n\v\f\r"\x7f':
            raise ValueError(f"takes one ASCII character, or `tab`, not {mark!r}")
        return mark


class CalibrationFile(Option[TextLike, str | None]):
    """A path, kept as that file's text, so that workers need not see the file."""

    def convert(self, given: Any) -> str:
        from ..calibration.mapping import load

        if text(given).startswith("{\n"):
            return given
        # Stores and checkpoints compare this text, and only `--adjust` reads the reference.
        return replace(load(text(given)), reference=None).to_json()


class ReferenceFile(Option[TextLike, str | None]):
    """The path of a calibration, kept as that file's text with its reference."""

    def convert(self, given: Any) -> str:
        from ..calibration.mapping import load

        return given if text(given).startswith("{\n") else load(text(given)).to_json()


class KafkaProperties(Option[TextLike | Mapping[str, Any], dict[str, Any] | None]):
    """Kafka client properties, given as such or as the path of a file of them."""

    def convert(self, given: Any) -> dict[str, Any]:
        from ..addresses.kafka import load_config

        return dict(given) if isinstance(given, Mapping) else load_config(text(given))


class ListenAddress(Option[str | int, tuple[str, int] | None]):
    """The host and the port to listen on, from `[HOST:]PORT`."""

    def convert(self, given: Any) -> tuple[str, int]:
        if isinstance(given, tuple):
            return given
        host, _, port = text(given).rpartition(":")
        if not (port.isdecimal() and int(port) < 1 << 16 and host.isascii()):
            raise ValueError(f"{given!r} is no port; write 9464 or 0.0.0.0:9464")
        return host.strip("[]") or "127.0.0.1", int(port)
