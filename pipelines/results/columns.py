"""The fields of a job's results, by name and as Arrow columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ...sketches import Summary
from .rows import Result
from .settings import JobSettings

_INSTANT = pa.timestamp("us", "UTC")
_TOP_VALUE = pa.struct(
    [("value", pa.string()), *((name, pa.float64()) for name in ("count", "low", "high"))]
)


def names(settings: JobSettings) -> list[str]:
    return schema(settings).names


def schema(settings: JobSettings) -> pa.Schema:
    """It follows from the settings alone, so that a run with no results has it too."""
    figures = Summary(**settings.summary).estimate()
    shares = [(share, pa.float64()) for share in figures.get("quantiles", ())]
    special = {
        "items": pa.int64(),
        # Parquet has no struct without fields.
        "quantiles": pa.struct(shares) if shares else pa.map_(pa.string(), pa.float64()),
        "top": pa.list_(_TOP_VALUE),
    }
    return pa.schema(
        [
            ("key", pa.string()),
            ("window_start", _INSTANT),
            ("window_end", _INSTANT),
            ("pane", pa.string()),
            *((name, special.get(name, pa.float64())) for name in figures),
        ]
    )


def to_arrow(results: Sequence[Result], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_pylist([_record(result) for result in results], schema)


def _record(result: Result) -> dict[str, Any]:
    record = {
        "key": result.key,
        "window_start": result.start,
        "window_end": result.end,
        "pane": result.pane,
        **result.figures,
    }
    if "top" in record:
        # One column holds labels, floats and 64-bit integers. Only text keeps them all exact.
        record["top"] = [entry | {"value": str(entry["value"])} for entry in record["top"]]
    return record
