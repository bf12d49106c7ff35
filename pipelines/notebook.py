"""`summarize`: a finite job in one call, for a notebook."""

from __future__ import annotations

import inspect
import os
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

from .errors import ProbstreamError, UsageError
from .job.config_file import with_config_file
from .job.job import Job
from .job.options import Options
from .job.read_options import replaced_by

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for Arrow.
    import pyarrow as pa

P = ParamSpec("P")


def _with_keywords_of(
    options: Callable[P, Any],
) -> Callable[[Callable[..., Any]], Callable[Concatenate[Any, P], pa.Table]]:
    """Shows a function's `**keywords` as those of `options`, to editors and to `help`."""

    def decorate(function: Any) -> Any:
        own = inspect.signature(function)
        keywords = inspect.signature(options).parameters.values()
        bare = [
            keyword.replace(annotation=keyword.empty)
            for keyword in keywords
            if keyword.name in Options.options()
        ]
        function.__signature__ = own.replace(parameters=[own.parameters["data"], *bare])
        return function

    return decorate


@_with_keywords_of(Options)
def summarize(data: Any, /, **keywords: Any) -> pa.Table:
    """The table that `probstream run` would write to Parquet, with its messages on standard error.

    Each row has the expected aggregates of one key and window. They are exact up to 4,096
    different values in a window, and past that come with their bounds.

    Args:
        data: A pandas or polars frame, an Arrow table, a dict of columns, a matrix of
            probabilities, or one or more paths.
        keywords: The command's flags, with `_` for `-`. A switch takes True, several values a
            list, and a length of time also seconds or a `timedelta`.

    Raises:
        UsageError: The call is wrong. Where other keywords would work, `remedy` is that call.
        ProbstreamError: The job could not be finished.

    >>> scores = {"cat": [0.25, 0.5], "dog": [0.5, 0.5]}
    >>> table = summarize(scores, outcomes=["cat", "dog"], per_value=True)
    >>> table.select(["value", "count"]).to_pylist()
    [{'value': 'dog', 'count': 1.0}, {'value': 'cat', 'count': 0.75}]
    """
    from .runners import launch
    from .runners.finite import in_memory
    from .sources.frame_file import write_frame

    Options.check_names(keywords)
    options = with_config_file(keywords)
    options.pop("inputs", None)
    Options.check_names(options)
    paths = data if isinstance(data, list | tuple) else [data]
    is_frame = not (paths and all(isinstance(path, str | os.PathLike) for path in paths))
    remedy = partial(_call_with, "frame" if is_frame else repr(data), keywords)
    with tempfile.TemporaryDirectory(prefix="probstream-") as folder:
        # A frame is written to a file, so that it is read by the very rules that a file is.
        aliases = {str(Path(folder, "frame")): "frame"} if is_frame else {}
        job = Job(inputs=tuple(aliases or map(os.fspath, paths)), **options)
        if job.live:
            raise UsageError("live input never ends; use `probstream run`, or ReadKafka in Beam")
        if is_frame:
            write_frame(data, Path(job.inputs[0]))
        try:
            with launch.offering(job, remedy):
                table, counts = in_memory.run(launch.prepared(job), aliases)
                launch.report(counts, job, remedy)
        except ProbstreamError as error:
            error.args = (in_memory.aliased(str(error), aliases),)
            if error.remedy:
                error.add_note(f"try: {error.remedy}")
            raise
    return table


def _call_with(data: str, keywords: Mapping[str, Any], changes: Mapping[str, Any]) -> str:
    """The user's call as Python source, with those changes to its keywords."""
    changes = {name: _as_typed(value) for name, value in replaced_by(changes).items()}
    given = {**keywords, **changes}
    kept = (f"{name}={value!r}" for name, value in given.items() if name not in changes or value)
    return f"summarize({', '.join([data, *kept])})"


def _as_typed(value: Any) -> Any:
    """An option's value as one would type it: a list for names, and a dict for pairs."""
    if not isinstance(value, tuple | list):
        return value
    if not value or not isinstance(value[0], tuple):
        return list(value)
    return [a for a, _ in value] if all(a == b for a, b in value) else dict(value)
