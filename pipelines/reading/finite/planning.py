"""From the inputs of a finite job to its splits. Whatever can be known to fail, fails here."""

from __future__ import annotations

import contextlib
import difflib
import os
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import Any, NoReturn

from ...errors import ProbstreamError, UsageError
from ..files.lakes import find_table, uncommitted_files
from ..files.listing import CLOSED, closed_folders, find, is_remote, local, open_file
from ..files.remote import BeamFlags
from ..files.stretch import BLOCK_BYTES, Stretch, head_of, inflated
from ..formats.compression import Inflater, compression_of
from ..formats.signatures import binary_format
from ..options import ReadOptions
from ..records.names import Misfit, MissingColumn, MissingList
from .advice import advice_for, is_doubtful, warnings_for
from .cutting import check_scores, survey
from .splits import Split

SPLIT_BYTES = 24 << 20
_FILES_A_SPLIT = 200
_INFLATION = 5
_PATIENCE = 200
"""How many files may lack the columns before one is found that has them."""
_ADVISED_FILES = 10
_UNCOMMITTED = "Spark's log in _spark_metadata omits it, as it does the output of a failed task"
_PASSED_OVER = "passed over because of the name; give such a file as an input to read it"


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
    files = _expand(inputs, options.beam_flags, notes)
    surveyed = _survey_all(files, options, need_time, spool, split_bytes)
    stretches = [stretch for found in surveyed.values() for stretch in found]
    for name, found in surveyed.items():
        for note in found[0].form.report() if found else ["warning: it holds no records"]:
            notes[note].append(name)
    if doubtful := next((s for s in stretches if is_doubtful(s.form)), None):
        for note in warnings_for(doubtful.path, doubtful.form):
            notes[note].append(doubtful.form.name)
    lines = [f"{_some(names)}: {note}" for note, names in notes.items()]
    splits = [Split(group, block_bytes) for group in _pack(stretches, split_bytes)]
    return Plan(splits, files, lines)


def offer(inputs: Sequence[str], options: ReadOptions, need_time: bool) -> dict[str, Any] | None:
    """Changes to the options that suit the first of those files for which any are found."""
    return advice_for(inputs, options, need_time).changes


def _survey_all(
    files: list[str], options: ReadOptions, need_time: bool, spool: Path | None, split_bytes: int
) -> dict[str, list[Stretch]]:
    """Beside files that have the list of records, one without it just has no records."""
    surveyed: dict[str, list[Stretch]] = {}
    lacking: dict[str, tuple[str, MissingColumn]] = {}
    filled = 0
    for file in files:
        name, path = "stdin" if file == "-" else file, None
        try:
            path = _seekable(file, options.beam_flags, spool)
            surveyed[name] = found = survey(path, name, options, need_time, split_bytes)
            filled += bool(found)
            # This costs as much as reading a small file, and one model wrote them all.
            if found and filled <= _ADVISED_FILES:
                found[0] = check_scores(found[0])
        except ProbstreamError as error:
            if not (path and isinstance(error, MissingColumn)):
                _refuse([(name, path, error)], options, need_time)
            lacking[name] = path, error
            if len(lacking) > _PATIENCE and not filled:
                break
    guessed = {found[0].form.guesses.get("records") for found in surveyed.values() if found}
    for name, (path, error) in lacking.items():
        if not (
            (filled and isinstance(error, MissingList)) or _is_empty_at(guessed, path, options)
        ):
            others = ((other, *lacking[other]) for other in lacking if other not in surveyed)
            _refuse(list(others), options, need_time)
        surveyed[name] = []
    return surveyed


def _refuse(
    failures: list[tuple[str, str | None, ProbstreamError]], options: ReadOptions, need_time: bool
) -> NoReturn:
    """With the first file's error and, if other flags would do, those."""
    name, _, error = failures[0]
    message = str(error) if name in str(error)[: len(name) + 12] else f"{name}: {error}"
    if not isinstance(error, Misfit):
        raise UsageError(message) from None
    advice = advice_for([path for _, path, _ in failures if path], options, need_time)
    misfit = Misfit("\n".join([message, *advice.choices]))
    misfit.changes = advice.changes
    raise misfit from None


def _is_empty_at(lists: Iterable[str | None], path: str, options: ReadOptions) -> bool:
    for records in filter(None, lists):
        with contextlib.suppress(ProbstreamError):
            if not survey(path, path, replace(options, records=records), False, SPLIT_BYTES):
                return True
    return False


def _expand(inputs: Sequence[str], beam_flags: BeamFlags, notes: dict[str, list[str]]) -> list[str]:
    files: dict[str, str] = {}
    for pattern in map(str, inputs):
        found, others = (["-"], []) if pattern == "-" else find(pattern, beam_flags)
        if not found:
            raise UsageError(_nothing_at(pattern))
        if table := find_table(found, beam_flags):
            _refuse_table(pattern, *table, notes)
        if pattern != "-":
            found = _committed(pattern, found, beam_flags, notes)
        if others:
            notes[_PASSED_OVER] += others
        if closed := closed_folders(pattern):
            notes[CLOSED] += closed
        for file in found:
            identity = file if file == "-" or is_remote(file) else os.path.realpath(file)
            if identity in files:
                notes["given more than once, and read once"].append(file)
            files.setdefault(identity, file)
    return list(files.values())


def _committed(
    pattern: str, files: list[str], beam_flags: BeamFlags, notes: dict[str, list[str]]
) -> list[str]:
    """The files without those that a Spark sink did not commit, unless one is named outright."""
    if not (uncommitted := uncommitted_files(files, beam_flags)):
        return files
    if _names_file(pattern, files[0]):
        notes[f"warning: read as asked, though {_UNCOMMITTED}"] += files
        return files
    if len(uncommitted) == len(files):
        raise UsageError(f"no file of {pattern} is in Spark's log; to read one, give its name")
    notes[f"warning: not read, since {_UNCOMMITTED}"] += uncommitted
    skipped = set(uncommitted)
    return [file for file in files if file not in skipped]


def _names_file(pattern: str, file: str) -> bool:
    """Whether an input is the name of that one file, and no folder or glob."""
    return pattern == file or (not is_remote(pattern) and local(pattern).is_file())


def _refuse_table(
    pattern: str, file: str, kind: str, folder: str, notes: dict[str, list[str]]
) -> None:
    """A file that is named outright is read, with a warning."""
    cause = f"the {kind} table {folder}, whose files also hold deleted and overwritten rows"
    if not _names_file(pattern, file):
        raise UsageError(
            f"{pattern} belongs to {cause}; export the table to plain Parquet, or name each "
            "of the files to read"
        )
    notes[f"warning: read as a plain file, though it belongs to {cause}"].append(file)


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


def _seekable(file: str, beam_flags: BeamFlags, spool: Path | None) -> str:
    """Where workers can read the file at any offset, and from any working directory."""
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("nothing is piped in; give a file, or --follow to type records")
        file = _copy(iter(lambda: sys.stdin.buffer.read(1 << 20), b""), spool)
    elif not is_remote(file) and not Path(file).is_file():
        with open_file(file) as pipe:
            file = _copy(iter(lambda: pipe.read(1 << 20), b""), spool)
    with open_file(file, beam_flags) as packed:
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
