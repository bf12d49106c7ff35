"""Prepare a file that an earlier live job wrote for more rows."""

from __future__ import annotations

import json
import mmap
import os
from pathlib import Path

from ..errors import UsageError, writing
from ..results.columns import continues
from ..text import say


def csv_columns(path: Path, job_columns: list[str]) -> list[str]:
    """The columns to write: those of the CSV file that is there, if this job can fill them."""
    if not path.is_file():
        return job_columns
    header = ",".join(job_columns).encode()
    with writing(path), path.open("rb") as file:
        line = file.readline(len(header) + 1)
    if header.startswith(line):  # The file is empty, or a kill cut its header short.
        return job_columns
    file_columns = line.decode(errors="replace").removesuffix("\n").split(",")
    if not (line.endswith(b"\n") and continues(job_columns, file_columns)):
        raise UsageError(
            f"{path} has other columns than this job writes, so rows cannot be added to it; "
            "use the same --aggregates as before, or another file"
        )
    return file_columns


def note_own_columns(path: Path, job_columns: list[str], file_columns: list[str]) -> None:
    """Say which of the job's columns a file or folder goes without."""
    if lacking := ", ".join(job_columns[len(file_columns) :]):
        say(f"note: {path} goes on in its own columns, without {lacking}; a new one has them all")


def mend_last_line(path: Path, *, csv: bool) -> None:
    """Set aside the half row that a kill in mid-write leaves, which would spoil the next row."""
    if not path.is_file() or not path.stat().st_size:
        return
    with writing(path), path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            whole = _end_of_csv_rows(data) if csv else data.rfind(b"\n") + 1
            rest = data[whole:]
        if not rest:
            return
        if csv or _is_half_an_object(rest):
            aside = path.with_name(f"{path.name}.torn")
            with aside.open("ab") as kept:
                kept.write(rest + b"\n")
            file.truncate(whole)
            say(f"{path} ended in a half-written row, which was moved to {aside}")
        else:
            file.seek(0, os.SEEK_END)
            file.write(b"\n")


def _end_of_csv_rows(data: mmap.mmap) -> int:
    """The offset past the last whole row. A line break ends one only outside quotes."""
    end = quotes = 0
    for line in iter(data.readline, b""):
        quotes += line.count(b'"')
        if quotes % 2 == 0 and line.endswith(b"\n"):
            end = data.tell()
    return end


def _is_half_an_object(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return line.startswith(b"{")
    return False
