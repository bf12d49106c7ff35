"""Table formats, whose folders hold data files that are no part of the table.

Delta, Iceberg and Hudi keep deleted and overwritten rows in their files. The file sink of Spark's
structured streaming leaves the files of failed tasks, and lists the valid ones in a log.
"""

# Paths may be URLs, whose slashes `Path` would merge.
# ruff: noqa: PTH112, PTH119, PTH120

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable
from functools import cache
from os.path import basename, dirname, isdir
from urllib.parse import unquote

from ...errors import ProbstreamError, UsageError
from .listing import is_remote, list_files, open_file, real_paths
from .remote import BeamFlags

_METADATA_GLOBS = {
    "_delta_log/*": "Delta",
    ".hoodie/*": "Hudi",
    "metadata/*.metadata.json*": "Iceberg",
}
_DATA = re.compile(r"\.(parquet|orc|avro|metadata\.json)$")
_SPARK_LOG = "_spark_metadata"
_SPARK_BATCH = re.compile(r".*[/\\](\d+)(\.compact)?")


def find_table(files: Iterable[str], beam_flags: BeamFlags) -> tuple[str, str] | None:
    """The kind and folder of the first Delta, Iceberg or Hudi table that one of the files is in."""
    table_of = _table_finder(_METADATA_GLOBS, beam_flags)
    return next(filter(None, map(table_of, filter(_DATA.search, files))), None)


def uncommitted_files(files: Iterable[str], beam_flags: BeamFlags) -> list[str]:
    """The files that lie in the folder of a Spark file sink, and that its log does not list."""
    sink_of = _table_finder({f"{_SPARK_LOG}/*": "Spark"}, beam_flags)
    committed = cache(lambda folder: _committed_names(folder, beam_flags))
    found = ((file, sink_of(file)) for file in files)
    return [file for file, sink in found if sink and basename(file) not in committed(sink[1])]


def _committed_names(folder: str, beam_flags: BeamFlags) -> set[str]:
    """The names of the files in a Spark sink's log. Each holds a UUID, and survives a move.

    The log has a file for each batch. A `.compact` one repeats the entries of all before it.
    """
    paths = list_files(f"{folder}/{_SPARK_LOG}", beam_flags)
    logs = {int(match[1]): path for path in paths if (match := _SPARK_BATCH.fullmatch(path))}
    first = max((batch for batch, log in logs.items() if log.endswith(".compact")), default=0)
    actions: dict[str, str] = {}
    for batch in range(first, max(logs, default=-1) + 1):
        try:
            with open_file(logs[batch], beam_flags) as file:
                if file.readline().strip() != b"v1":
                    raise ValueError
                for entry in map(json.loads, filter(bytes.strip, file)):
                    actions[unquote(basename(entry["path"]))] = entry["action"]
        except (KeyError, TypeError, ValueError):
            raise UsageError(
                f"batch {batch} is missing or damaged in Spark's log {folder}/{_SPARK_LOG}, which "
                "lists the valid files; copy it anew, or copy those files to another folder"
            ) from None
    return {name for name, action in actions.items() if action == "add"}


def _table_finder(
    marks: dict[str, str], beam_flags: BeamFlags
) -> Callable[[str], tuple[str, str] | None]:
    """A function from a file to the nearest folder above it that holds one of the marks.

    It returns the kind that `marks` gives for that glob, and the folder.
    """

    @cache
    def table_at(folder: str) -> tuple[str, str] | None:
        # A partition's folder is no table, and there may be thousands to ask about.
        is_remote_partition = is_remote(folder) and "=" in basename(folder)
        for mark, kind in marks.items():
            if not is_remote_partition and _holds(folder, mark, beam_flags):
                return kind, folder
        outer = dirname(folder)
        return table_at(outer) if outer != folder and not outer.endswith(":") else None

    real_path = real_paths()
    return lambda file: table_at(dirname(file if is_remote(file) else real_path(file)))


def _holds(folder: str, mark: str, beam_flags: BeamFlags) -> bool:
    """Whether anything in a folder matches the glob `mark`."""
    if not is_remote(folder):
        exists = isdir(f"{folder}/{dirname(mark)}")
        if not exists or mark.endswith("/*"):
            return exists
    try:
        return bool(list_files(f"{folder}/{mark}", beam_flags))
    except ProbstreamError:  # A folder above the input need not be ours to list.
        return False
