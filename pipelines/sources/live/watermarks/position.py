"""A reader's position as bytes, and the upgrade of those that earlier releases saved.

A position is a JSON object. It holds the watermark, each partition's event time under `parts`,
and under `inputs` the offsets that each input's own reader saved.
"""

from __future__ import annotations

import json
import sys
from typing import Any

from .....windowing.windows import MIN_TIMESTAMP
from ....errors import ProbstreamError
from .generator import WatermarkGenerator

VERSION = 3


def format_position(saved: dict[str, Any]) -> bytes:
    return json.dumps({"version": VERSION, **saved}, separators=(",", ":")).encode()


def parse_position(position: bytes) -> dict[str, Any]:
    """The position in the current version's form. Empty bytes mean that no reading has begun."""
    if not position:
        return {}
    try:
        saved = json.loads(position)
        version = saved["version"]
    except (ValueError, KeyError, TypeError):
        raise ProbstreamError(f"expected a reader's position, found {position[:40]!r}") from None
    if version not in (1, 2, VERSION):
        raise ProbstreamError(
            f"the saved position has version {version} and this release reads versions up to "
            f"{VERSION}; resume with the release that saved it, or a later one"
        )
    saved = _from_version_1(saved) if version == 1 else saved
    return _from_version_2(saved) if version < 3 else saved


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept one unconfirmed event time for a partition, where 2 keeps the recent votes."""
    parts = []
    for source, name, newest, unconfirmed in saved.get("clocks", ()):
        votes = [time for time in (newest, unconfirmed) if time != MIN_TIMESTAMP]
        generator = WatermarkGenerator(newest, votes, run_length=1)
        parts.append([source, name, {"clock": generator.state()}])
    inputs = {
        name: {"next": state} if name.startswith("kafka:") else state
        for name, state in saved["inputs"].items()
    }
    return saved | {"parts": parts, "inputs": inputs}


def _from_version_2(saved: dict[str, Any]) -> dict[str, Any]:
    """Only the state of followed files differs between versions 2 and 3."""
    if not (folder := saved["inputs"].get("files")):
        return saved
    refused = folder.get("refused", ())
    # Of a log that was gone, only the first kilobyte was known, and not its name or length.
    unknown_end = [sys.maxsize, 0, 0]
    folder = {
        "files": {n: _file_from_version_2(f, n in refused) for n, f in folder["files"].items()},
        "count": folder["count"],
        "retired": [[[], False, [head, unknown_end]] for head in folder["former"]],
        "has_worked": folder.get("has_worked", True),
    }
    return saved | {"inputs": saved["inputs"] | {"files": folder}}


def _file_from_version_2(file: dict[str, Any], refused: bool) -> dict[str, Any]:
    """Version 2 counted and fingerprinted an archive's stored bytes, where 3 uses its text."""
    decoder, head, tail, skip = file["decoder"], file["head"], file["tail"], file["skip"]
    read_prefix = [head, tail] if file["offset"] else []
    if compressed := decoder.get("inflated") is not None:
        decoder = decoder | {"offset": decoder["inflated"], "inflated": None}
        skip = None if tail[0] + tail[1] < skip else 0  # None stands for all that it holds.
    return {
        "path": file["path"],
        "first_path": file.get("name", file["path"]),
        "inode": file["inode"],
        "modified_ns": None,
        "compressed": compressed,
        "archive_is_read": False,
        "offset": decoder["offset"] if compressed else file["offset"],
        "skip": skip,
        "duplicate": 0,
        "read_prefix": read_prefix,
        "file_end": tail if tail[1] else head,
        "copy_end": [],
        "refused": refused,
        "decoder": decoder,
    }
