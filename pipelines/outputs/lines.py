"""JSON Lines and CSV, to a file or to standard output."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

from ..addresses.targets import is_stream, path_of
from ..results.formats import csv_text, jsonl_text
from ..results.output import Output, T
from ..results.rows import Result
from ..results.tally import Reject
from ..text import printable
from . import resume
from .sinks import GrowingFile, Sink, StandardOutput, Stream, WholeFile


class Lines(Output[T]):
    def __init__(self, sink: Sink, render: Callable[[Sequence[T]], str]) -> None:
        self._sink, self._render = sink, render

    def write(self, batch: Sequence[T], /) -> None:
        if batch:
            self._sink.write(self._render(batch).encode(errors="backslashreplace"))

    def close(self) -> None:
        self._sink.close()

    def abort(self) -> None:
        self._sink.abort()


def open_jsonl(target: str, row: Callable[[T], dict[str, Any]], *, live: bool) -> Lines[T]:
    return Lines(_open_sink(target, b"", live), lambda batch: jsonl_text(map(row, batch)))


def open_csv(target: str, columns: Sequence[str], *, live: bool) -> Lines[Result]:
    on_terminal = target == "-" and sys.stdout.isatty()

    def row(result: Result) -> dict[str, Any]:
        # The key is the one cell that is not a number, a time or JSON.
        shown = {"key": printable(result.key)} if on_terminal and result.key else {}
        return result.row() | shown

    sink = _open_sink(target, csv_header(columns), live)
    return Lines(sink, lambda batch: csv_text(map(row, batch), columns, header=False))


def csv_header(columns: Sequence[str]) -> bytes:
    return csv_text([], columns).encode()


def reject_row(reject: Reject) -> dict[str, Any]:
    return {
        "reason": reject.reason,
        "place": reject.place,
        "record": reject.record,
        "late": reject.late,
    }


def _open_sink(target: str, header: bytes, live: bool) -> Sink:
    path = path_of(target)
    if target == "-":
        sink = StandardOutput()
    elif is_stream(path):
        sink = Stream(path)
    elif not live:
        sink = WholeFile(path)
    else:
        resume.check_header(path, header)
        resume.mend_last_line(path, csv=bool(header))
        return GrowingFile(path, header)
    sink.write(header)
    return sink
