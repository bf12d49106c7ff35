"""From an address to an open output. Each kind's library is imported when it is opened."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from typing import Any

from ..addresses.kafka import Producer
from ..addresses.targets import STORES, kind_of, path_of, rejects_kind_of
from ..results import columns
from ..results.output import Output
from ..results.rows import Result
from ..results.settings import JobSettings
from ..results.tally import Reject
from .fanout import Fanout
from .kafka import KafkaTopic
from .lines import open_csv, open_jsonl, reject_row


def open_outputs(
    targets: Iterable[str],
    settings: JobSettings,
    live: bool = False,
    format: str | None = None,
    *,
    kafka_config: Mapping[str, Any] | None = None,
) -> Output[Result]:
    """They close in order. Stores come first: if one refuses, no file has been replaced yet."""
    return Fanout(
        open_output(target, settings, live, format, kafka_config=kafka_config)
        for target in sorted(targets, key=lambda target: kind_of(target) not in STORES)
    )


def open_output(
    target: str,
    settings: JobSettings,
    live: bool = False,
    format: str | None = None,
    *,
    kafka_config: Mapping[str, Any] | None = None,
) -> Output[Result]:
    """`format` is that of standard output: table, jsonl or csv."""
    kind = kind_of(target)
    if kind == "stdout":
        kind = format or ("table" if sys.stdout.isatty() else "jsonl")
    match kind:
        case "table":
            from .table import Table

            return Table(live=live)
        case "jsonl":
            return open_jsonl(target, Result.row, live=live)
        case "csv":
            return open_csv(target, columns.names(settings), live=live)
        case "parquet":
            from .parquet import ParquetFile, ParquetFolder

            parquet = ParquetFolder if live else ParquetFile
            return parquet(path_of(target), columns.schema(settings))
        case "kafka":
            return KafkaTopic(Producer(target, kafka_config), Result.row)
        case "sqlite" | "postgresql":
            from ..store.writing.writer import FiniteWriter, LiveWriter

            return (LiveWriter if live else FiniteWriter)(target, settings)
    raise ValueError(f"expected the format table, jsonl or csv, found {format!r}")


def open_rejects(
    target: str, live: bool = False, *, kafka_config: Mapping[str, Any] | None = None
) -> Output[Reject]:
    kind = rejects_kind_of(target)
    if kind == "kafka":
        return KafkaTopic(Producer(target, kafka_config), reject_row)
    if kind in STORES:
        from ..store.writing.rejects import RejectsTable

        return RejectsTable(target)
    return open_jsonl(target, reject_row, live=live)
