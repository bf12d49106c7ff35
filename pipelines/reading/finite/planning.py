"""From the inputs of a finite job to its splits. Whatever can be known to fail, fails here."""

from __future__ import annotations

import difflib
import os
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path

from ...errors import ProbstreamError, UsageError
from ..files.listing import find, is_remote, local, open_file
from ..files.stretch import BLOCK_BYTES, Stretch, head_of, inflated
from ..formats.compression import Inflater, compression_of
from ..options import ReadOptions
from .cutting import binary_format, survey
from .splits import Split

SPLIT_BYTES = 24 << 20
_FILES_A_SPLIT = 200
_INFLATION = 5


@dataclass(frozen=True)
class Plan:
    """`notes` are lines for the user: the columns used, and each guess."""

    splits: list[Split]
    files: list[str]
    notes: list[str]


def plan(
    inputs: Sequence[str],
    options: ReadOptions,
    need_time: bool = False,
    spool: Path | None = None,
    split_bytes: int = SPLIT_BYTES,
    block_bytes: int = BLOCK_BYTES,
) -> Plan:
    """What can be read only once, such as `-`, is first copied into the folder `spool`."""
    notes: dict[str, list[str]] = defaultdict(list)
    files = _expand(inputs, notes)
    stretches: list[Stretch] = []
    for file in files:
        name = "stdin" if file == "-" else file
        try:
            found = survey(_seekable(file, spool), name, options, need_time, split_bytes)
        except ProbstreamError as error:
            raise UsageError(
                str(error) if name in str(error)[: len(name) + 12] else f"{name}: {error}"
            ) from None
        for note in found[0].form.report() if found else ["warning: it holds no records"]:
            notes[note].append(name)
        stretches += found
    lines = [f"{_some(names)}: {note}" for note, names in notes.items()]
    splits = [Split(group, block_bytes) for group in _pack(stretches, split_bytes)]
    return Plan(splits, files, lines)


def _expand(inputs: Sequence[str], notes: dict[str, list[str]]) -> list[str]:
    files: dict[str, str] = {}
    for pattern in map(str, inputs):
        found, others = (["-"], []) if pattern == "-" else find(pattern)
        if not found:
            raise UsageError(_nothing_at(pattern))
        if others:
            notes["passed over because of the name; give such a file as an input to read it"] += (
                others
            )
        for file in found:
            identity = file if file == "-" or is_remote(file) else os.path.realpath(file)
            if identity in files:
                notes["given more than once, and read once"].append(file)
            files.setdefault(identity, file)
    return list(files.values())


def _nothing_at(pattern: str) -> str:
    if is_remote(pattern) or any(letter in pattern for letter in "*?"):
        return f"no file matches {pattern}"
    path = local(pattern)
    if os.path.isdir(path):  # noqa: PTH112
        return f"the folder {pattern} holds no data files"
    try:
        close = difflib.get_close_matches(path.name, [p.name for p in path.parent.iterdir()], n=1)
    except (OSError, ValueError):
        close = []
    return f"no such file: {pattern}" + (
        f"; did you mean {path.with_name(close[0])}?" if close else ""
    )


def _seekable(file: str, spool: Path | None) -> str:
    """Where workers can read the file at any offset, and from any working directory."""
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("nothing is piped in; give a file, or --follow to type records")
        file = _copy(iter(lambda: sys.stdin.buffer.read(1 << 20), b""), spool)
    elif not is_remote(file) and not Path(file).is_file():
        with open_file(file) as pipe:
            file = _copy(iter(lambda: pipe.read(1 << 20), b""), spool)
    with open_file(file) as packed:
        compression = compression_of(packed.read(4))
        if compression and binary_format(head_of(packed, Inflater(file, compression), 4096)):
            packed.seek(0)
            return _copy(inflated(packed, Inflater(file, compression), repeat(1 << 20)), spool)
    return file if is_remote(file) else str(Path(file).absolute())


def _copy(data: Iterable[bytes], spool: Path | None) -> str:
    if spool is None:
        raise UsageError("it must be copied before it can be read; give it as a plain file")
    try:
        with tempfile.NamedTemporaryFile(dir=spool, prefix="input-", delete=False) as copy:
            copy.writelines(data)
    except OSError as error:
        free = shutil.disk_usage(spool).free >> 20
        raise UsageError(
            f"cannot keep a copy ({error.strerror}; {free:,} MiB free); point TMPDIR elsewhere"
        ) from None
    return copy.name


def _pack(stretches: list[Stretch], split_bytes: int) -> Iterator[tuple[Stretch, ...]]:
    """Small files share a split."""
    group: list[Stretch] = []
    size = 0
    for stretch in stretches:
        weight = stretch.size * (_INFLATION if stretch.packing else 1)
        if stretch.start or stretch.stop is not None:
            weight = split_bytes
        if group and (size + weight > split_bytes or len(group) == _FILES_A_SPLIT):
            yield tuple(group)
            group, size = [], 0
        group.append(stretch)
        size += weight
    if group:
        yield tuple(group)


def _some(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
