"""Classifies the targets of `--output`, `--rejects` and `--alerts` by their scheme or suffix."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from ..errors import UsageError
from ..text import redact

Kind = Literal["stdout", "jsonl", "csv", "parquet", "sqlite", "postgresql", "kafka"]

STORES = ("sqlite", "postgresql")
STANDARD_ERROR = "/dev/stderr"

_SCHEME = re.compile(r"([a-z][a-z0-9]+)(\+\w+)?://", re.IGNORECASE)
_SCHEMES: dict[str, Kind] = {
    "kafka": "kafka",
    "postgres": "postgresql",
    "postgresql": "postgresql",
    "sqlite": "sqlite",
}
_SUFFIXES: dict[str, Kind] = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".csv": "csv",
    ".parquet": "parquet",
    ".db": "sqlite",
    ".sqlite": "sqlite",
    ".sqlite3": "sqlite",
}


def kind_of(target: str, otherwise: Kind | None = None) -> Kind:
    """The kind of a target. `otherwise` is the kind of a file with an unknown suffix."""
    if target == "-":
        return "stdout"
    if url := _SCHEME.match(target):
        kind = _SCHEMES.get(url[1].lower())
    elif is_stream(Path(target)):
        kind = "csv" if target.lower().endswith(".csv") else "jsonl"
    else:
        kind = _SUFFIXES.get(Path(target).suffix.lower()) or otherwise
    if kind is None:
        raise UsageError(
            f"cannot tell what kind of output {redact(target)!r} is; name a local .jsonl, .csv, "
            ".parquet or .db file, a postgresql:// or kafka:// address, or - for standard output"
        )
    return kind


def rejects_kind_of(target: str) -> Kind:
    """The kind of a target for rejects or alerts. A file must be JSON Lines."""
    kind = kind_of(target, otherwise="jsonl")
    if kind in ("csv", "parquet"):
        raise UsageError(f"rejects and alerts are saved as JSON Lines; name {target} with .jsonl")
    return kind


def path_of(target: str) -> Path:
    """The path of a local target, which may be given as a `sqlite:///` URL."""
    return Path(re.sub("(?i)^sqlite:///", "", target)).expanduser()


def wants_sketches(targets: Iterable[str]) -> bool:
    """Whether any target is a store, which keeps each window's sketch besides its results."""
    return any(kind_of(target) in STORES for target in targets)


def is_local(target: str) -> bool:
    """Whether the target is on this machine, where workers on other machines cannot reach it."""
    return kind_of(target, otherwise="jsonl") not in ("postgresql", "kafka")


def is_stream(path: Path) -> bool:
    """Whether the path is a device or a pipe, which must be written to and never replaced."""
    with suppress(OSError):
        # /dev/stdout may lead to an ordinary file, which is still not ours to replace.
        in_dev = path.parent in (Path("/dev"), Path("/dev/fd")) and path.exists()
        return in_dev or path.is_fifo() or path.is_char_device()
    return False
