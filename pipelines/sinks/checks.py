"""Checks of a job's sinks, made before any work is done."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from ..addresses import kafka as kafka_client
from ..addresses.targets import (
    STANDARD_ERROR,
    STORES,
    Kind,
    is_local,
    is_stream,
    kind_of,
    path_of,
    rejects_kind_of,
)
from ..errors import UsageError, writing
from ..results import columns
from ..text import redact
from . import resume
from .opening import Sinks


def check_sinks(sinks: Sinks, inputs: Sequence[str]) -> None:
    """Refuse sinks that could not be written, or that are among `inputs`. Nothing is changed."""
    # Each place is a target, its kind, and which rows go there.
    sides = {"rejects": sinks.rejects, "alerts": sinks.alerts}
    side_places: list[tuple[str, Kind, str]] = [
        (to, rejects_kind_of(to), rows) for rows, to in sides.items() if to
    ]
    if sinks.sample:
        side_places.append((sinks.sample, "jsonl", "sample"))  # It checks its own header.
    places = [*((to, kind_of(to), "results") for to in sinks.outputs), *side_places]
    # A store has a table for each, so it may take the results, the rejects and the alerts.
    unshared = [to for to, kind, _ in side_places if kind not in STORES and to != STANDARD_ERROR]
    _check_distinct([*sinks.outputs, *unshared])
    for target, kind, _ in places:
        if kind == "kafka":
            _check_topic(target, inputs, sinks.kafka_config or {})
        elif kind != "stdout" and is_local(target):
            with writing(target):
                _check_path(path_of(target), kind, inputs, sinks.live)
    for target, kind, rows in places:
        if kind in STORES:
            from ..store.preflight import check_store

            check_store(target, sinks.settings, rows, live=sinks.live)
        elif sinks.live and kind == "csv":
            resume.csv_columns(path_of(target), columns.names(sinks.settings))
        elif sinks.live and kind == "parquet":
            from .parquet import check_folder

            check_folder(path_of(target), columns.schema(sinks.settings))


def warn_of_new_stores(targets: Sequence[str]) -> None:
    """For a job that resumes from a checkpoint: warn of each store that lacks its earlier rows."""
    for target in targets:
        if kind_of(target) in STORES:
            from ..store.preflight import warn_if_new

            warn_if_new(target)


def check_file(path: Path, inputs: Sequence[str]) -> None:
    """As `check_sinks`, for one file that is written whole."""
    with writing(path):
        _check_path(path, "jsonl", inputs, live=False)


def _check_distinct(targets: Sequence[str]) -> None:
    seen = set()
    for target in targets:
        place = path_of(target).resolve() if target != "-" and is_local(target) else target
        if place in seen:
            raise UsageError(f"{redact(target)} is named twice; give each output its own place")
        seen.add(place)


def _check_topic(url: str, inputs: Sequence[str], config: Mapping[str, Any]) -> None:
    topics = [kafka_client.parse_url(name) for name in inputs if name.startswith("kafka://")]
    if kafka_client.parse_url(url) in topics:
        raise UsageError(f"{url} is also an input, so the job would read its own output")
    kafka_client.producer(url, config)


def _check_path(path: Path, kind: Kind, inputs: Sequence[str], live: bool) -> None:
    if is_stream(path):
        return
    if any(_is_same_file(path, name) for name in inputs):
        raise UsageError(f"{path} is also an input; write the output somewhere else")
    # A live job would come to read a file that does not exist yet.
    if kind != "sqlite" and (live or path.exists()):
        for name in inputs:
            if _would_list(name, path):
                raise UsageError(f"{path} is among the inputs in {name}; write it somewhere else")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise UsageError(f"cannot write {path}: there is no folder {folder}; create it first")
    if path.is_dir() and not (live and kind == "parquet"):
        raise UsageError(f"cannot write {path}: it is a folder; name a file")
    appends = live and kind != "sqlite" and path.exists()
    if (path.exists() and not os.access(path, os.W_OK)) or not (
        appends or os.access(folder, os.W_OK)
    ):
        raise UsageError(f"cannot write {path}: permission denied")


def _is_same_file(path: Path, name: str) -> bool:
    with suppress(OSError, ValueError):
        return os.path.samestat(path.stat(), os.stat(0 if name == "-" else name))  # noqa: PTH116
    return False


def _would_list(name: str, path: Path) -> bool:
    """Whether the folder or glob `name` takes in `path`."""
    # A finite job may have many thousands of files, and resolving a path is slow.
    if name == "-" or "://" in name or os.path.isfile(name):  # noqa: PTH113
        return False
    source, path = Path(name).resolve(), path.resolve()
    if source.exists() or not glob.has_magic(name):
        return path.is_relative_to(source)
    if "**" in source.parts:
        return fnmatch(str(path), str(source).replace(f"**{os.sep}", "*"))
    return any(place.match(str(source)) for place in (path, *path.parents))
