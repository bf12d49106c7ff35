"""Delta, Iceberg and Hudi tables keep deleted and overwritten rows in their data files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from functools import cache

from ...errors import ProbstreamError
from .listing import is_remote, list_files

_MARKS = {"_delta_log/*": "Delta", ".hoodie/*": "Hudi", "metadata/*.metadata.json*": "Iceberg"}
_DATA = re.compile(r"\.(parquet|orc|avro|metadata\.json)$")


def find_table(files: Iterable[str]) -> tuple[str, str, str] | None:
    """The first of the files that belongs to such a table, with the table's kind and folder."""

    @cache
    def table_at(folder: str) -> tuple[str, str] | None:
        # A partition's folder is no table, and there may be thousands to ask about.
        marks = {} if is_remote(folder) and "=" in folder.rpartition("/")[2] else _MARKS
        for mark, kind in marks.items():
            if _holds(folder, mark):
                return kind, folder
        outer = os.path.dirname(folder)  # noqa: PTH120 (which leaves a URL's slashes alone)
        return table_at(outer) if outer != folder and not outer.endswith(":") else None

    for file in filter(_DATA.search, files):
        path = file if is_remote(file) else os.path.realpath(file)
        if table := table_at(os.path.dirname(path)):  # noqa: PTH120
            return file, *table
    return None


def _holds(folder: str, mark: str) -> bool:
    if not is_remote(folder):
        inner = os.path.join(folder, os.path.dirname(mark))  # noqa: PTH118, PTH120
        if not os.path.isdir(inner) or mark.endswith("/*"):  # noqa: PTH112
            return os.path.isdir(inner)  # noqa: PTH112
    try:
        return bool(list_files(f"{folder}/{mark}"))
    except ProbstreamError:  # A folder above the input need not be ours to list.
        return False
