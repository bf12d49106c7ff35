"""A request's query parameters, parsed and validated. Instants and lengths are in microseconds."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, TypeVar

from ...pipelines.errors import UsageError
from ...pipelines.times import find_zone, to_micros
from .steps import Interval, length_of

T = TypeVar("T")

Json = dict[str, Any]

Keys = frozenset[str | None] | None
"""A scope: the keys whose windows are merged together. None stands for all keys."""

ALL = 2**62
"""The value of `last` that covers the whole of any store."""

PREVIOUS = -1
"""The value of `against` that stands for the length of the range."""

MAX_SPLIT = 6
_MAX_KEYS = 500
_NAMES = (
    *("from", "to", "last", "every", "timezone"),
    *("key", "null_key", "split", "label", "search", "since"),
    *("where", "by", "against"),
)


class BadRequest(UsageError):
    """An error that the request must change to avoid (400). Other errors may be transient (503)."""


@dataclass(frozen=True)
class Params:
    """The parameters of an API request. A range or step that is None is chosen by the server.

    The range is either [`start`, `end`), or the `last` so many microseconds of the store. `split`
    asks for a line for each key, and `since` is the cursor of an earlier response. `where`, `by`
    and `against` are those of `probstream query`.
    """

    start: int | None = None
    end: int | None = None
    last: int | None = None
    every: Interval | None = None
    zone: tzinfo | None = None
    keys: Keys = None
    split: bool = False
    labels: tuple[str, ...] = ()
    search: str = ""
    since: str = ""
    where: tuple[tuple[str, str], ...] = ()
    by: tuple[str, ...] = ()
    against: int | None = None

    @classmethod
    def parse(cls, parameters: Iterable[tuple[str, str]]) -> Params:
        """Parse the (name, value) pairs of a query string. Raises `BadRequest`."""
        pairs = list(parameters)
        given = dict(pairs)
        if unknown := given.keys() - set(_NAMES):
            raise BadRequest(f"unknown parameter {min(unknown)!r}; use {', '.join(_NAMES)}")

        def read(name: str, parse: Callable[[str], T]) -> T | None:
            try:
                return parse(given[name]) if given.get(name) else None
            except ValueError as error:
                raise BadRequest(f"{name}: {error}") from None

        keys: list[str | None] = [text for name, text in pairs if name == "key"]
        if read("null_key", _flag):
            keys.append(None)
        if len(set(keys)) > _MAX_KEYS:
            raise BadRequest(f"expected at most {_MAX_KEYS} keys, found {len(set(keys)):,}")
        zone = read("timezone", _zone)
        return cls(
            start=read("from", lambda text: _instant(text, zone)),
            end=read("to", lambda text: _instant(text, zone)),
            last=ALL if given.get("last") == "all" else read("last", length_of),
            every=read("every", lambda text: Interval.parse(text, zone)),
            zone=zone,
            keys=frozenset(keys) or None,
            split=bool(read("split", _flag)),
            labels=tuple(dict.fromkeys(text for name, text in pairs if name == "label")),
            search=given.get("search", ""),
            since=given.get("since", ""),
            where=tuple(_condition(text) for name, text in pairs if name == "where"),
            by=read("by", lambda text: tuple(text.split(","))) or (),
            against=PREVIOUS if given.get("against") == "previous" else read("against", length_of),
        )

    def __post_init__(self) -> None:
        if self.last and self.bounded:
            raise BadRequest("a range has either `last` or `from` and `to`, not both")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise BadRequest("the range must end after it starts")
        if self.split and not 0 < len(self.keys or ()) <= MAX_SPLIT:
            raise BadRequest(f"`split` needs from 1 to {MAX_SPLIT} keys")
        if len(self.labels) > MAX_SPLIT:
            raise BadRequest(f"expected at most {MAX_SPLIT} labels, found {len(self.labels):,}")

    @property
    def bounded(self) -> bool:
        """Whether the range has a fixed start or end."""
        return self.start is not None or self.end is not None


def _instant(text: str, zone: tzinfo | None) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    # Rounding to a window, or converting to UTC, must stay within datetime's years.
    if moment is None or not 1 < moment.year < 9999:
        raise ValueError(f"{text!r} is not a time; write it as 2026-01-05T10:00:00Z")
    return to_micros(moment if moment.tzinfo else moment.replace(tzinfo=zone))


def _zone(name: str) -> tzinfo:
    try:
        return find_zone(name)
    except UsageError:
        raise ValueError(f"unknown zone {name!r}; give a name such as Europe/Paris") from None


def _condition(text: str) -> tuple[str, str]:
    column, equals, part = text.partition("=")
    if not equals:
        raise BadRequest(f"where: expected COLUMN=VALUE, found {text!r}")
    return column, part


def _flag(text: str) -> bool:
    if text not in ("true", "false"):
        raise ValueError(f"expected true or false, found {text!r}")
    return text == "true"
