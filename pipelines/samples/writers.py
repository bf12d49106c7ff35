"""Writes the tables of `probstream generate` to JSON Lines, CSV, Parquet or Kafka."""

from __future__ import annotations

import csv
import io
import json
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa

from ..errors import UsageError, writing
from ..text import write_whole
from ..times import iso


def write_samples(tables: Iterable[pa.Table], target: str, kafka_config: dict[str, str]) -> None:
    """Write the tables to the target, each as it comes, so that a job can follow the stream."""
    if target.startswith("kafka://"):
        _to_kafka(tables, target, kafka_config)
        return
    suffix = ".jsonl" if target == "-" else Path(target).suffix.lower()
    if suffix not in (".jsonl", ".csv", ".parquet"):
        raise UsageError(
            f"cannot write {target}; name a .jsonl, .csv or .parquet file, or kafka://"
        )
    with writing(target):
        if suffix == ".parquet":
            _to_parquet(iter(tables), target)
        elif target == "-":
            _to_text(tables, sys.stdout, as_csv=False)
        else:
            with Path(target).open("w") as file:
                _to_text(tables, file, as_csv=suffix == ".csv")


def records(table: pa.Table) -> list[dict[str, Any]]:
    """The table's rows as dictionaries for JSON, with times in ISO 8601."""
    times = [iso(time) for time in table["time"].cast(pa.int64()).to_pylist()]
    return table.set_column(0, "time", pa.array(times, pa.string())).to_pylist()


def _to_text(tables: Iterable[pa.Table], out: TextIO, as_csv: bool) -> None:
    for number, table in enumerate(tables):
        text = io.StringIO()
        if as_csv:
            rows = csv.writer(text, lineterminator="\n")
            if not number:
                rows.writerow(table.column_names)
            rows.writerows(record.values() for record in records(table))
        else:
            text.writelines(json.dumps(record) + "\n" for record in records(table))
        write_whole(out, text.getvalue())


def _to_parquet(tables: Iterator[pa.Table], path: str) -> None:
    from pyarrow import parquet

    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _to_kafka(tables: Iterable[pa.Table], url: str, config: dict[str, str]) -> None:
    from ..addresses.kafka import producer

    sender = producer(url, config)
    for table in tables:
        for record in records(table):
            key = record["key"] if "key" in record else record["camera"]
            sender.send(json.dumps(record).encode(), key.encode())
        sender.flush()
