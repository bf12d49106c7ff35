"""Events as a short text for people, in which keys and labels cannot act as markup."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ..text import counted, printable
from .silence import SILENT

_LISTED, _LONGEST_NAME = 8, 60
"""These keep a message under the 2,000 characters that Discord takes."""

_ACTIVE = re.compile(r"[@`\[\]]|<(?![=\d\s.-])|:(?=//)")
"""What chat services read as a mention, a tag, a link or the end of quoted code."""
_TO_FULL_WIDTH = 0xFEE0


def message_text(events: Sequence[Mapping[str, Any]]) -> str:
    """A line for each of the first events, and a count of them all if there are more."""
    lines = [_line(event) for event in events[:_LISTED]]
    if len(events) > _LISTED:
        states = Counter(event["state"] for event in events)
        totals = " and ".join(f"{states[state]:,} {state}" for state in sorted(states))
        lines = [f"{counted(len(events), 'event')}: {totals}", *lines]
        lines.append(f"and {len(events) - _LISTED:,} more")
    return "\n".join(lines)


def _line(event: Mapping[str, Any]) -> str:
    key, value, is_silence = event["key"], event["value"], event["rule"] == SILENT
    whose = (" for the whole store" * is_silence) if key is None else f" for {_quoted(key)}"
    figure = "" if value is None else f": {value:,.6g}" + " s" * is_silence
    return (
        f"{event['state'].upper()} {_quoted(event['rule'])}{whose}{figure} at {event['window_end']}"
    )


def _quoted(name: str) -> str:
    """Users' text as code, with each active character replaced by its full-width twin.

    >>> _quoted("count<5"), "@here" in _quoted("@here")
    ('`count<5`', False)
    """
    shown = printable(name)
    if len(shown) > _LONGEST_NAME:
        shown = f"{shown[: _LONGEST_NAME // 2]}…{shown[-_LONGEST_NAME // 2 :]}"
    return f"`{_ACTIVE.sub(lambda match: chr(ord(match[0]) + _TO_FULL_WIDTH), shown)}`"
