"""Users' text on its way to a terminal or a log."""

from __future__ import annotations

import re
import sys

# C0 and C1 controls, line and paragraph separators, bidirectional overrides, lone surrogates.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_URL_PASSWORD = re.compile(r"(://[^/:@\s]*:)\S*(@)")
_QUERY_PASSWORD = re.compile(r"(password=)[^&\s]*", re.IGNORECASE)


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot drive a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def redact(text: str) -> str:
    """The text without the passwords of any URLs in it."""
    return _QUERY_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***\2", text))


def say(message: str) -> None:
    """Tell the user one line, on standard error."""
    print(f"probstream: {printable(redact(message))}", file=sys.stderr, flush=True)
