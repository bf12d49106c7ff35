"""A reader's position as bytes, and the upgrade of those that earlier releases saved."""

from __future__ import annotations

import json
from typing import Any

from ...errors import ProbstreamError
from .clock import NEVER, Clock

VERSION = 2


def format_position(saved: dict[str, Any]) -> bytes:
    return json.dumps({"version": VERSION, **saved}, separators=(",", ":")).encode()


def parse_position(position: bytes) -> dict[str, Any]:
    """Empty bytes are the position of a reader that has not begun."""
    if not position:
        return {}
    try:
        saved = json.loads(position)
        version = saved["version"]
    except (ValueError, KeyError, TypeError):
        raise ProbstreamError(f"expected a reader's position, found {position[:40]!r}") from None
    if version not in (1, VERSION):
        raise ProbstreamError(
            f"the saved position has version {version} and this release reads versions up to "
            f"{VERSION}; resume with the release that saved it, or a later one"
        )
    return _from_version_1(saved) if version == 1 else saved


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    parts = []
    for tap, name, newest, in_doubt in saved.get("clocks", ()):
        clock = Clock(newest, [time for time in (newest, in_doubt) if time != NEVER], repeats=1)
        parts.append([tap, name, {"clock": clock.state()}])
    inputs = {
        name: {"next": state} if name.startswith("kafka:") else state
        for name, state in saved["inputs"].items()
    }
    return saved | {"parts": parts, "inputs": inputs}
