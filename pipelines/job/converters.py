"""Converters from what users give for an option to the one type that the job works with.

Each takes the text of a flag, the natural Python and TOML values, and its own result. A wrong
value raises a `ValueError` whose message continues the flag's name, as in "takes True or False".
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from ..times import parse_duration

Text: TypeAlias = str | float | os.PathLike[str] | None
Texts: TypeAlias = Text | Iterable[Text]
Pairs: TypeAlias = str | Mapping[Any, Any] | Iterable[Any] | None
Duration: TypeAlias = str | float | timedelta | None


def switch(value: bool | None) -> bool:
    if type(value).__name__ != "bool":  # numpy's has the same name.
        raise ValueError(f"takes True or False, not {value!r}")
    return bool(value)


def text(value: Text) -> str:
    """A number is spelt as it would be in a record, so that it can name a column or a value."""
    if isinstance(value, str):
        return value
    if isinstance(value, Iterable):
        raise ValueError(f"takes one value, not a {type(value).__name__}")
    if isinstance(value, Real) or type(value).__name__ == "bool":
        from ...sketches.items.canonical import to_text

        return to_text(value) or ""
    return str(value)


def texts(value: Texts) -> tuple[str, ...]:
    """One text, or a list of them. Commas mean nothing here."""
    if isinstance(value, Mapping):
        raise ValueError("takes no dict; only where and outcomes do")
    one = isinstance(value, str) or not isinstance(value, Iterable)
    return (text(value),) if one else tuple(map(text, value))  # pyright: ignore[reportArgumentType]


def names(value: Texts) -> tuple[str, ...]:
    """Text is split at its commas. The names in a list are whole, and may hold commas."""
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(","))
    return texts(value)


def joined(value: Texts) -> str:
    return ",".join(texts(value))


def integer(value: str | int | None) -> int:
    with contextlib.suppress(ValueError):
        return int(text(value))
    raise ValueError(f"takes a whole number, not {value!r}")


def number(value: str | float | None) -> float:
    with contextlib.suppress(ValueError):
        return float(text(value))
    raise ValueError(f"takes a number, not {value!r}")


def duration(value: Duration) -> float:
    """Seconds. Text needs a unit, and a number is seconds already."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    return parse_duration(value) if isinstance(value, str) else number(value)


def fractions(value: Texts) -> tuple[float, ...]:
    with contextlib.suppress(ValueError):
        shares = tuple(map(float, names(value)))
        if shares and all(0 <= share <= 1 for share in shares):
            return shares
    raise ValueError(f"{value!r} is not a list of numbers from 0 to 1: 0.25,0.9")


def one_of(*choices: str) -> Callable[[str | None], str]:
    def choose(value: str | None) -> str:
        if value is None or value not in choices:
            raise ValueError(f"takes {' or '.join(choices)}, not {value!r}")
        return value

    return choose


def outcomes(value: Pairs) -> tuple[tuple[str, str], ...]:
    """(column, value) pairs, from `COL[=VALUE],...`."""

    def split(entry: str) -> tuple[str, str]:
        column, _, outcome = entry.partition("=")
        if isinstance(value, str):
            column, outcome = column.strip(), outcome.strip()
        return column, outcome or column

    return _pairs(names(value) if isinstance(value, str) else value, split)


def conditions(value: Pairs) -> tuple[tuple[str, str], ...]:
    """(column, wanted text) pairs, from `COL=VALUE`."""

    def split(entry: str) -> tuple[str, str]:
        column, equals, wanted = entry.partition("=")
        if not equals or not column or column.endswith(("!", "<", ">")) or wanted.startswith("="):
            raise ValueError(f"{entry!r} is not COL=VALUE, the only test there is")
        return column.strip(), wanted.strip()

    return _pairs(value, split)


def _pairs(value: Any, split: Callable[[str], tuple[str, str]]) -> tuple[tuple[str, str], ...]:
    """From a dict, or from a list of pairs and of texts that `split` takes apart."""
    if isinstance(value, Mapping):
        value = value.items()
    elif isinstance(value, str) or not isinstance(value, Iterable):
        value = [value]
    whole = (one if isinstance(one, tuple | list) else split(text(one)) for one in value)
    return tuple((text(left), text(right)) for left, right in whole)


def classes(value: Texts) -> tuple[str, ...]:
    """Names with commas, or `@FILE` with a name on each line."""
    if isinstance(value, str) and value.startswith("@"):
        try:
            lines = Path(value[1:]).expanduser().read_text("utf-8-sig").rstrip().splitlines()
        except (OSError, ValueError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
            raise ValueError(f"cannot read {value[1:]}: {cause}") from None
        value = [line.strip() for line in lines or [""]]
    if not all(found := names(value)):
        raise ValueError("holds an empty name; give one for each class, in order")
    return found


def separator(value: str | None) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text(value), text(value))
    if len(mark) != 1 or not mark.isascii() or mark in '\0\n\v\f\r"\x7f':
        raise ValueError(f"takes one ASCII character, or `tab`, not {mark!r}")
    return mark


def calibration(value: Text) -> str:
    """The text of the file at that path, so that workers need not see the file."""
    from ..calibration.mapping import load

    given = text(value)
    return given if given.startswith("{\n") else load(given).to_json()


def kafka_properties(value: Text | Mapping[str, Any]) -> dict[str, Any]:
    """Kafka client properties, given as such or as the path of a file of them."""
    from ..addresses.kafka import load_config

    return dict(value) if isinstance(value, Mapping) else load_config(text(value))


def address(value: str | int | tuple[str, int] | None) -> tuple[str, int]:
    """The host and the port to listen on, from `[HOST:]PORT`."""
    if isinstance(value, tuple):
        return value
    host, _, port = text(value).rpartition(":")
    if not (port.isdecimal() and int(port) < 1 << 16 and host.isascii()):
        raise ValueError(f"{value!r} is no port; write 9464 or 0.0.0.0:9464")
    return host.strip("[]") or "127.0.0.1", int(port)
