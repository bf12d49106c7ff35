"""Write a data frame to a file, so that it can be read like any other input."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from ..errors import UsageError, writing

_MAX_FIELDS = 256
"""Arrow gives every dict of a column the keys of all, which a large vocabulary cannot afford."""
_JSON = orjson.OPT_NON_STR_KEYS | orjson.OPT_SERIALIZE_NUMPY


def write_frame(frame: Any, path: Path) -> None:
    with writing(path), path.open("wb") as file:
        if isinstance(frame, np.ndarray) and frame.dtype.kind in "iuf":
            np.save(file, frame)
            return
        table = _table(frame)
        with pa.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table)


def _table(frame: Any) -> pa.Table:
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        return _from_pandas(frame)
    if hasattr(frame, "to_arrow") and hasattr(frame, "columns"):
        return frame.to_arrow()
    try:
        if isinstance(frame, Mapping) or hasattr(frame, "__arrow_c_stream__"):
            return pa.table(frame)
    except pa.ArrowException as error:
        raise UsageError(f"cannot make a table of the {type(frame).__name__}: {error}") from None
    raise UsageError(
        "expected a pandas or polars frame, an Arrow table, a matrix or a path, "
        f"found {type(frame).__name__}"
    )


def _from_pandas(frame: Any) -> pa.Table:
    """A named index is a column too."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = [*((name, frame.index.get_level_values(name)) for name in levels), *frame.items()]
    return pa.table([_column(cells) for _, cells in columns], [str(name) for name, _ in columns])


def _column(cells: Any) -> pa.Array:
    """What Arrow has no one type for goes as text, as it would through a CSV file."""
    dicts = (cell for cell in cells if isinstance(cell, dict)) if cells.dtype == object else ()
    if len({key for cell in dicts for key in cell}) <= _MAX_FIELDS:
        try:
            return pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    texts = [None if gone else _text(cell) for cell, gone in zip(cells, cells.isna(), strict=True)]
    return pa.array(texts, pa.large_string())


def _text(cell: Any) -> str:
    if isinstance(cell, dict):
        cell = {str(key): value for key, value in cell.items()}
    if isinstance(cell, dict | list | tuple | np.ndarray):
        return orjson.dumps(cell, default=_plain, option=_JSON).decode()
    return str(cell)


def _plain(cell: Any) -> Any:
    return cell.tolist() if hasattr(cell, "tolist") else str(cell)
