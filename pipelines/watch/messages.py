"""The events of `watch` as a chat message, in which keys and labels cannot act as markup."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ..text import counted, printable
from .silence import SILENT

_MAX_EVENTS, _LONGEST_NAME = 8, 60
"""These keep a message under the 2,000 characters that Discord takes."""

_MARKUP = re.compile(r"[@`\[\]]|<(?![=\d\s.-])|:(?=//)")
"""What chat services read as a mention, a tag, a link or the end of quoted code."""
_TO_FULL_WIDTH = 0xFEE0


def message_text(events: Sequence[Mapping[str, Any]]) -> str:
    """A line for each of the first events, and a count of them all if there are more."""
    lines = [_line(event) for event in events[:_MAX_EVENTS]]
    if len(events) > _MAX_EVENTS:
        states = Counter(event["state"] for event in events)
        totals = " and ".join(f"{states[state]:,} {state}" for state in sorted(states))
        lines = [f"{counted(len(events), 'event')}: {totals}", *lines]
        lines.append(f"and {len(events) - _MAX_EVENTS:,} more")
    return "\n".join(lines)


def _line(event: Mapping[str, Any]) -> str:
    key, value, is_silence = event["key"], event["value"], event["rule"] == SILENT
    if key is not None:
        whose = f" for {_quoted(key)}"
    else:
        whose = " for the whole store" if is_silence else ""
    unit = " s" if is_silence else ""
    figure = "" if value is None else f": {value:,.6g}{unit}"
    return (
        f"{event['state'].upper()} {_quoted(event['rule'])}{whose}{figure} at {event['window_end']}"
    )


def _quoted(name: str) -> str:
    """Users' text as code, with each character of markup replaced by its full-width form.

    >>> _quoted("count<5"), "@here" in _quoted("@here")
    ('`count<5`', False)
    """
    shown = printable(name)
    if len(shown) > _LONGEST_NAME:
        shown = f"{shown[: _LONGEST_NAME // 2]}…{shown[-_LONGEST_NAME // 2 :]}"
    return f"`{_MARKUP.sub(lambda match: chr(ord(match[0]) + _TO_FULL_WIDTH), shown)}`"
