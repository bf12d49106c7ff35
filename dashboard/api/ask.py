"""A request's parameters, checked. Instants and lengths are in microseconds."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from ...pipelines.errors import UsageError
from ...pipelines.times import parse_duration, to_micros

T = TypeVar("T")

Keys = frozenset[str | None] | None
"""Some keys taken together, or with None all of them."""

ALL = 2**62
"""The `last` that takes in any store."""

MAX_SPLIT = 6
_MAX_KEYS = 500
_NAMES = ("from", "to", "last", "every", "key", "null_key", "split", "search", "since")


class Refusal(UsageError):
    """The request must change. With any other failure, the same one may work later."""


@dataclass(frozen=True)
class Ask:
    """Whatever is None is left to the dashboard to choose."""

    start: int | None = None
    end: int | None = None
    last: int | None = None
    every: int | None = None
    keys: Keys = None
    split: bool = False
    search: str = ""
    since: str = ""

    @classmethod
    def parse(cls, parameters: Iterable[tuple[str, str]]) -> Ask:
        pairs = list(parameters)
        given = dict(pairs)
        if unknown := given.keys() - set(_NAMES):
            raise Refusal(f"unknown parameter {min(unknown)!r}; use {', '.join(_NAMES)}")

        def read(name: str, parse: Callable[[str], T]) -> T | None:
            try:
                return parse(given[name]) if given.get(name) else None
            except ValueError as error:
                raise Refusal(f"{name}: {error}") from None

        keys: list[str | None] = [text for name, text in pairs if name == "key"]
        if read("null_key", _flag):
            keys.append(None)
        return cls(
            start=read("from", _instant),
            end=read("to", _instant),
            last=ALL if given.get("last") == "all" else read("last", _length),
            every=read("every", _length),
            keys=frozenset(keys) or None,
            split=bool(read("split", _flag)),
            search=given.get("search", ""),
            since=given.get("since", ""),
        )

    def __post_init__(self) -> None:
        if self.last and self.bounded:
            raise Refusal("a range has either `last` or `from` and `to`, not both")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise Refusal("the range must end after it starts")
        if self.keys and len(self.keys) > _MAX_KEYS:
            raise Refusal(f"expected at most {_MAX_KEYS} keys, found {len(self.keys):,}")
        if self.split and not 0 < len(self.keys or ()) <= MAX_SPLIT:
            raise Refusal(f"`split` needs from 1 to {MAX_SPLIT} keys")

    @property
    def bounded(self) -> bool:
        return self.start is not None or self.end is not None


def _instant(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    # Rounding to a window, or to UTC, must not leave the years that can be written.
    if moment is None or not 1 < moment.year < 9999:
        raise ValueError(f"{text!r} is not a time; write it as 2026-01-05T10:00:00Z")
    return to_micros(moment)


def _length(text: str) -> int:
    seconds = parse_duration(text)
    if not 0.001 <= seconds <= 1e10:
        raise ValueError(f"expected a length from 1ms to 300 years, found {text}")
    return round(seconds * 1000) * 1000


def _flag(text: str) -> bool:
    if text not in ("true", "false"):
        raise ValueError(f"expected true or false, found {text!r}")
    return text == "true"
