"""The job: input formats, live sources, outputs, the store and the command line."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # `--help` reads this module, and must not wait for Arrow.
    import pyarrow as pa

__all__ = ["summarize"]


def summarize(data: Any, /, **flags: Any) -> pa.Table:
    """What `probstream run` would write to Parquet, with the same messages on standard error.

    `data` is a pandas or polars frame, an Arrow table, a matrix, or one or more paths. The
    keywords are the command's flags with `_` for `-`, as in `window="1m", key="camera"`.
    """
    from .cli import keywords

    return keywords.summarize(data, flags)
