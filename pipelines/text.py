"""Users' text on its way to a terminal or a log."""

from __future__ import annotations

import difflib
import re
import select
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

# C0 and C1 controls, line and paragraph separators, bidirectional overrides, lone surrogates.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_URL_PASSWORD = re.compile(r"(://[^/:@\s]*:)\S*(@)")
_QUERY_PASSWORD = re.compile(r"(password=)[^&\s]*", re.IGNORECASE)

_stamping = threading.Event()


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot drive a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def redact(text: str) -> str:
    """The text without the passwords of any URLs in it."""
    return _QUERY_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***\2", text))


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """The number with its noun in the right form, as in "1 record" and "1,200 records"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def nearest(wanted: str, known: Iterable[str]) -> str | None:
    """The known text that `wanted` most likely means, or None if none is like it.

    Case and punctuation count least, then a prefix or suffix, then a slip of the keys.

    >>> [nearest(word, ["prob_cat", "Dog", "zebra"]) for word in ("cat", "dog", "zerba", "fox")]
    ['prob_cat', 'Dog', 'zebra', None]
    """

    def words(text: str) -> str:
        return " ".join(re.findall(r"[^\W_]+", text.casefold()))

    target, spellings = words(wanted), {words(text): text for text in sorted(known, reverse=True)}
    if not target:
        return None
    padded = f" {target} "
    around = (one for one in spellings if padded in f" {one} " or f" {one} " in padded)
    matches = sorted(around, key=lambda one: abs(len(one) - len(target)))
    matches = matches or difflib.get_close_matches(target, spellings, n=1, cutoff=0.8)
    return spellings[matches[0]] if matches else None


def say(message: str) -> None:
    """Tell the user one line, on standard error."""
    stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime()) if _stamping.is_set() else ""
    line = f"{stamp}probstream: {printable(redact(message))}\n"
    if sys.stderr is not None:
        write_whole(sys.stderr, line, sys.stderr.encoding or "utf-8")


def say_remedy(command: str) -> None:
    """Offer a command, with no prefix, so that it can be copied or cut out by a script."""
    if sys.stderr is not None:
        line = f"try: {printable(redact(command))}\n"
        write_whole(sys.stderr, line, sys.stderr.encoding or "utf-8")


@contextmanager
def timestamps() -> Iterator[None]:
    """Whatever any thread says meanwhile begins with the time."""
    _stamping.set()
    try:
        yield
    finally:
        _stamping.clear()


def write_whole(stream: TextIO, data: str | bytes, encoding: str = "utf-8") -> None:
    """Write and flush all of it, or raise.

    An unbuffered stream, as under PYTHONUNBUFFERED, takes what fits and leaves the rest in
    silence. A buffered one fails if another process has set its pipe not to block.
    """
    stream.flush()
    if not hasattr(stream, "buffer"):
        stream.write(data if isinstance(data, str) else data.decode(encoding))
        stream.flush()
        return
    raw = getattr(stream.buffer, "raw", stream.buffer)
    rest = memoryview(data.encode(encoding, "backslashreplace") if isinstance(data, str) else data)
    while rest:
        if (taken := raw.write(rest)) is None:
            select.select([], [raw], [])
        else:
            rest = rest[taken:]
    raw.flush()
