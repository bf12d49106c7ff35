"""Turns the inputs of a finite job into splits, and fails early on a file that cannot be read."""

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
from typing import NoReturn

from ...errors import ProbstreamError, UsageError
from ...job.read_options import ReadOptions
from ..files.listing import (
    UNLISTABLE,
    find,
    is_remote,
    local_path,
    open_file,
    read_small,
    real_paths,
    unlistable_folders,
)
from ..files.outlines import SMALL_BYTES
from ..files.ranges import BLOCK_BYTES, FileRange, head_of
from ..files.remote import BeamFlags
from ..files.table_formats import find_table, uncommitted_files
from ..formats.compression import Decompressor, compression_of
from ..formats.magic import binary_format
from ..records.names import MissingColumn, MissingList, SchemaMismatch
from .advice import advice_for, is_doubtful, warnings_for
from .inspection import Inspector, check_scores
from .splits import Split
from .truth_file import with_truth_table

SPLIT_BYTES = 24 << 20
_FILES_PER_SPLIT = 500
_COMPRESSION_RATIO = 5
"""Assumed for every compressed or converted file, when files are packed into splits."""
_MAX_MISMATCHES = 200
"""How many files may lack the columns before one is found that has them."""
_SCORE_CHECKED_FILES = 10
_UNCOMMITTED = "Spark's log in _spark_metadata omits it, as it does the output of a failed task"
_PASSED_OVER = "passed over because of the name; give such a file as an input to read it"

_Notes = dict[str, list[str]]
"""Each line for the user, with the names of the files that it is about."""


@dataclass(frozen=True)
class ScanPlan:
    """The `splits` to read, the `files` that they cover, and `notes` on what was inferred."""

    splits: list[Split]
    files: list[str]
    notes: list[str]


def plan(
    inputs: Sequence[str],
    options: ReadOptions,
    need_time: bool = False,
    staging_dir: Path | None = None,
    split_bytes: int = SPLIT_BYTES,
    block_bytes: int = BLOCK_BYTES,
) -> ScanPlan:
    """List and inspect the inputs, and pack their ranges into splits of about `split_bytes`.

    Input that cannot seek, such as `-`, is first copied into the folder `staging_dir`. A split is
    read `block_bytes` at a time. With `need_time`, a file must have a time column.
    """
    notes: _Notes = defaultdict(list)
    files = _expand(inputs, options.beam_flags, notes)
    options = with_truth_table(options)
    ranges_of = _inspect_all(files, Inspector(options, need_time, split_bytes), staging_dir)
    ranges = [file_range for found in ranges_of.values() for file_range in found]
    # Like files share one report, which is worked out from the first of them.
    firsts: dict[object, tuple[FileRange, list[str]]] = {}
    for name, found in ranges_of.items():
        report = ["warning: it holds no records"]
        if found:
            first, fmt = found[0], found[0].fmt
            key = (first.family, fmt.columns, fmt.notes) if first.family else name
            _, report = firsts[key] = firsts.get(key) or (first, fmt.report())
        for note in report:
            notes[note].append(name)
    if doubtful := next((first for first, _ in firsts.values() if is_doubtful(first.fmt)), None):
        for note in warnings_for(doubtful.path, doubtful.fmt):
            notes[note].append(doubtful.fmt.name)
    lines = [f"{_abbreviated(names)}: {note}" for note, names in notes.items() if names]
    splits = [Split(group, block_bytes) for group in _pack(ranges, split_bytes)]
    return ScanPlan(splits, files, lines)


def _inspect_all(
    files: list[str], inspector: Inspector, staging_dir: Path | None
) -> dict[str, list[FileRange]]:
    """Each file's ranges, by its name.

    A file that lacks the job's columns fails the job, unless all it lacks is a list of records that
    other files have. It then has no ranges.
    """
    ranges_of: dict[str, list[FileRange]] = {}
    mismatched: dict[str, tuple[str, MissingColumn]] = {}
    options, need_time, with_records = inspector.options, inspector.need_time, 0
    for file in files:
        name, path = "stdin" if file == "-" else file, None
        try:
            data = None if file == "-" else read_small(file, SMALL_BYTES)
            if data is None or compression_of(data):
                path, data = _seekable(file, options.beam_flags, staging_dir), None
            else:
                path = os.path.join(os.getcwd(), file)  # noqa: PTH109, PTH118 (which are faster)
            ranges_of[name] = found = inspector.inspect(path, name, data)
            with_records += bool(found)
            # The check is as slow as reading a small file, and a few files speak for the rest.
            if found and with_records <= _SCORE_CHECKED_FILES:
                found[0] = check_scores(found[0])
        except ProbstreamError as error:
            if not (path and isinstance(error, MissingColumn)):
                _refuse([(name, path, error)], options, need_time)
            mismatched[name] = path, error
            if len(mismatched) > _MAX_MISMATCHES and not with_records:
                break
    guessed = {found[0].fmt.guesses.get("records") for found in ranges_of.values() if found}
    at_lists = [
        Inspector(replace(options, records=records), False, SPLIT_BYTES)
        for records in filter(None, guessed)
    ]
    for name, (path, error) in mismatched.items():
        lacks_only_list = with_records and isinstance(error, MissingList)
        if not (lacks_only_list or _is_empty_at(at_lists, path)):
            others = ((other, *mismatched[other]) for other in mismatched if other not in ranges_of)
            _refuse(list(others), options, need_time)
        ranges_of[name] = []
    return ranges_of


def _refuse(
    failures: list[tuple[str, str | None, ProbstreamError]], options: ReadOptions, need_time: bool
) -> NoReturn:
    """Raise the first of the (name, path, error) failures, with any flags that would avoid it."""
    name, _, error = failures[0]
    is_named = name in str(error)[: len("cannot read ") + len(name)]
    message = str(error) if is_named else f"{name}: {error}"
    if not isinstance(error, SchemaMismatch):
        raise UsageError(message) from None
    advice = advice_for([path for _, path, _ in failures if path], options, need_time)
    misfit = SchemaMismatch("\n".join([message, *advice.choices]))
    misfit.changes = advice.changes
    raise misfit from None


def _is_empty_at(inspectors: Iterable[Inspector], path: str) -> bool:
    """Whether a file holds no records for one of the inspectors, which differ in `--records`."""
    for inspector in inspectors:
        with contextlib.suppress(ProbstreamError):
            if not inspector.inspect(path, path, read_small(path, SMALL_BYTES)):
                return True
    return False


def _expand(inputs: Sequence[str], beam_flags: BeamFlags, notes: _Notes) -> list[str]:
    """The files of all the inputs, in order and without repeats."""
    files: dict[str, str] = {}
    real_path = real_paths()
    for pattern in map(str, inputs):
        for file in ["-"] if pattern == "-" else _files_of(pattern, beam_flags, notes):
            identity = file if file == "-" or is_remote(file) else real_path(file)
            if identity in files:
                notes["given more than once, and read once"].append(file)
            files.setdefault(identity, file)
    return list(files.values())


def _files_of(pattern: str, beam_flags: BeamFlags, notes: _Notes) -> list[str]:
    """The files to read for one name, folder or glob.

    A file that a table format says is not current is read only if the input is its very name.
    """
    files, others = find(pattern, beam_flags)
    if not files:
        raise UsageError(_explain_no_match(pattern))
    is_named = files == [pattern] or (not is_remote(pattern) and local_path(pattern).is_file())
    if table := find_table(files, beam_flags):
        kind, folder = table
        cause = f"the {kind} table {folder}, whose files also hold deleted and overwritten rows"
        if not is_named:
            raise UsageError(
                f"{pattern} belongs to {cause}; export the table to plain Parquet, or name each "
                "of the files to read"
            )
        notes[f"warning: read as a plain file, though it belongs to {cause}"] += files
    notes[_PASSED_OVER] += others
    notes[UNLISTABLE] += unlistable_folders(pattern)
    uncommitted = uncommitted_files(files, beam_flags)
    verdict = "read as asked, though" if is_named else "not read, since"
    notes[f"warning: {verdict} {_UNCOMMITTED}"] += uncommitted
    if not is_named and uncommitted == files:
        raise UsageError(f"no file of {pattern} is in Spark's log; to read one, give its name")
    skipped = set(() if is_named else uncommitted)
    return [file for file in files if file not in skipped]


def _explain_no_match(pattern: str) -> str:
    """The message for an input that matches no file, with a similar name if there is one."""
    if is_remote(pattern) or any(letter in pattern for letter in "*?"):
        return f"no file matches {pattern}"
    path = local_path(pattern)
    if os.path.isdir(path):  # noqa: PTH112
        return f"the folder {pattern} holds no data files"
    try:
        close = difflib.get_close_matches(path.name, [p.name for p in path.parent.iterdir()], n=1)
    except (OSError, ValueError):
        close = []
    hint = f"; did you mean {path.with_name(close[0])}?" if close else ""
    return f"no such file: {pattern}{hint}"


def _seekable(file: str, beam_flags: BeamFlags, staging_dir: Path | None) -> str:
    """A path at which workers can read the file at any offset, from any working directory.

    Pipes are copied into `staging_dir`, and so are compressed binary formats, once decompressed.
    """
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("nothing is piped in; give a file, or --follow to type records")
        file = _copy(iter(lambda: sys.stdin.buffer.read(1 << 20), b""), staging_dir)
    elif not is_remote(file) and not Path(file).is_file():
        with open_file(file) as pipe:
            file = _copy(iter(lambda: pipe.read(1 << 20), b""), staging_dir)
    with open_file(file, beam_flags) as packed:
        compression = compression_of(packed.read(4))
        if compression and binary_format(head_of(packed, Decompressor(file, compression), 4096)):
            return _copy(
                Decompressor(file, compression).blocks(packed, repeat(1 << 20)), staging_dir
            )
    return file if is_remote(file) else str(Path(file).absolute())


def _copy(data: Iterable[bytes], staging_dir: Path | None) -> str:
    """Write the data to a new file in `staging_dir`, and return its path."""
    if staging_dir is None:
        raise UsageError("it must be copied before it can be read; give it as a plain file")
    try:
        with tempfile.NamedTemporaryFile(dir=staging_dir, prefix="input-", delete=False) as copy:
            copy.writelines(data)
    except OSError as error:
        free = shutil.disk_usage(staging_dir).free >> 20
        raise UsageError(
            f"cannot keep a copy ({error.strerror}; {free:,} MiB free); point TMPDIR elsewhere"
        ) from None
    return copy.name


def _pack(ranges: list[FileRange], split_bytes: int) -> Iterator[tuple[FileRange, ...]]:
    """Group ranges into splits. Small files share one, and a part of a large file has its own."""
    group: list[FileRange] = []
    size = 0
    for file_range in ranges:
        weight = file_range.size * (_COMPRESSION_RATIO if file_range.packing else 1)
        if file_range.start or file_range.stop is not None:
            weight = split_bytes
        if group and (size + weight > split_bytes or len(group) == _FILES_PER_SPLIT):
            yield tuple(group)
            group, size = [], 0
        group.append(file_range)
        size += weight
    if group:
        yield tuple(group)


def _abbreviated(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
