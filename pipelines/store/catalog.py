"""The catalog: the one row of `probstream_store`, with a store's format, settings and revision."""

from __future__ import annotations

import json
import secrets
import time
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from ...sketches import Summary
from ...sketches.limits import counters_for
from ...sketches.summary import plan_of
from ...windowing.windows import Windows
from ..calibration.mapping import parse
from ..errors import ProbstreamError, UsageError
from ..job.settings import JobSettings
from ..times import format_duration
from . import schema
from .migration import extend_schema

_OPTIONAL = ("pooling", "slim")
"""The settings that are recorded only where they are set."""


@dataclass(frozen=True)
class Catalog:
    """A store's catalog row. The defaults describe a database that has no store yet."""

    settings: JobSettings | None = None
    """The settings of the job that writes the results, or None until one has registered."""
    revision: int = 0
    """The number of the last write. Each stored window has the revision that wrote it."""
    identity: str = ""
    """A random token, replaced when a change cannot be seen from the windows' revisions."""
    written: int | None = None
    """The wall-clock time of the last write, in microseconds."""
    longest: int = 0
    """An upper bound on the length of any stored window, in microseconds."""
    format: int = schema.FORMAT
    horizon: int | None = None
    """`--retain` has dropped the windows that end at or before this instant."""
    key_columns: tuple[tuple[str, ...], ...] = ()
    """Each different `--key` that the store's jobs had. Formats 1 and 2 recorded none."""
    labelled: bool = False
    """Whether `add-truth` has ever stored a label, so that windows may hold a truth."""

    @property
    def slim(self) -> bool:
        """Whether the store was begun with `--slim`, which then holds for every job."""
        return self.settings is not None and self.settings.slim


def read(connection: sa.Connection, name: str) -> Catalog | None:
    """Read the catalog, or return None if the database holds no store. `name` is for errors."""
    if not sa.inspect(connection).has_table(schema.store.name):
        return None
    # SELECT *, because the columns differ between formats.
    row = connection.execute(sa.select(sa.text("*")).select_from(schema.store)).first()
    found = getattr(row, "format", None)
    if row is None or found not in range(1, schema.FORMAT + 1):
        raise ProbstreamError(
            f"{name}: expected store format 1 to {schema.FORMAT}, found {found}; "
            "upgrade probstream if a later release wrote it"
        )
    try:
        settings = None if row.settings is None else _decode(row.settings)
        key_columns = tuple(map(tuple, json.loads(getattr(row, "key_columns", None) or "[]")))
    except (ValueError, TypeError, KeyError) as error:
        raise ProbstreamError(f"the settings recorded in {name} are damaged: {error}") from None
    return Catalog(
        settings,
        row.revision,
        row.identity,
        row.written_us,
        row.longest_us,
        row.format,
        getattr(row, "horizon_us", None),
        key_columns,
        bool(getattr(row, "labelled", None)),
    )


def create(connection: sa.Connection, name: str) -> Catalog:
    """Create or migrate the tables if needed, and return the catalog as it was before.

    The caller holds the write lock.
    """
    catalog = read(connection, name)
    if catalog and catalog.format == schema.FORMAT:
        return catalog
    extend_schema(connection)
    if catalog:
        update(connection, format=schema.FORMAT)
        return catalog
    identity = new_identity()
    first = {"format": schema.FORMAT, "revision": 0, "identity": identity, "longest_us": 0}
    connection.execute(schema.store.insert(), first)
    return Catalog(identity=identity)


def check(connection: sa.Connection, name: str, stored: Catalog, job: JobSettings) -> None:
    """Refuse a job whose results would not merge with the stored ones. An empty store takes any."""
    if stored.settings is None:
        return
    if job.slim and not stored.slim and _has_windows(connection):
        raise UsageError(
            f"{name} was begun without --slim, and its readers may rely on its JSON columns; "
            "leave out --slim, or use a new store"
        )
    theirs, ours = _flags(stored.settings), _flags(job)
    differ = [topic for topic in ours if ours[topic] != theirs[topic]]
    if differ and _has_windows(connection):
        had, has = (" and ".join(flags[topic] for topic in differ) for flags in (theirs, ours))
        raise UsageError(
            f"{name} was written with {had}, and this job has {has}, so their results would not "
            "merge; use the store's settings, or another store"
        )


def register_job(connection: sa.Connection, name: str, job: JobSettings) -> Catalog:
    """Check a job against the store, record its settings, and return the catalog as it was before.

    The caller holds the write lock.
    """
    stored = create(connection, name)
    check(connection, name, stored, job)
    job = replace(job, slim=job.slim or stored.slim)
    if stored.settings is None or _encode(stored.settings) != _encode(job):
        extend_schema(connection)
        windows = job.windows
        update(
            connection,
            settings=_encode(job),
            window_seconds=windows.size,
            slide_seconds=windows.slide or windows.size,
            gap_seconds=windows.gap,
            identity=new_identity(),
        )
    if job.key and job.key not in stored.key_columns:
        earlier = stored.key_columns if _has_windows(connection) else ()
        update(connection, key_columns=json.dumps([*earlier, job.key]))
    return stored


def with_truth(settings: JobSettings) -> JobSettings:
    """The settings under which a job's windows are estimated once they have labels."""
    return replace(settings, summary=settings.summary | {"truth": True})


def record_write(connection: sa.Connection, revision: int, longest: int) -> None:
    """Record that windows were written under a new revision."""
    now = time.time_ns() // 1000
    update(connection, revision=revision, longest_us=longest, written_at=now, written_us=now)


def update(connection: sa.Connection, **columns: Any) -> None:
    connection.execute(schema.store.update(), columns)


def new_identity() -> str:
    return secrets.token_hex(8)


def _has_windows(connection: sa.Connection) -> bool:
    return connection.execute(sa.select(schema.windows.c.id).limit(1)).first() is not None


def _encode(settings: JobSettings) -> str:
    """Settings as JSON, without lateness and early panes, which do not affect merging."""
    windows = {name: getattr(settings.windows, name) for name in ("size", "slide", "gap")}
    return json.dumps(
        {
            "windows": {name: float(length) for name, length in windows.items() if length},
            "summary": Summary(**settings.summary).settings,
            "labels": settings.labels,
        }
        | ({"calibration": json.loads(settings.calibration)} if settings.calibration else {})
        | {name: value for name in _OPTIONAL if (value := getattr(settings, name))}
    )


def _decode(text: str) -> JobSettings:
    fields = json.loads(text)
    summary = Summary(**fields["summary"]).settings
    calibration = (
        parse(json.dumps(fields["calibration"])).to_json() if "calibration" in fields else None
    )
    optional = {name: fields[name] for name in _OPTIONAL if name in fields}
    return JobSettings(
        Windows(**fields["windows"]), summary, fields["labels"], calibration=calibration, **optional
    )


def _flags(settings: JobSettings) -> dict[str, str]:
    """The settings that must agree between jobs, by topic, each as a user would type it."""
    summary = Summary(**settings.summary).settings
    large_top = counters_for(summary["top"]) != counters_for(1)
    fitted = settings.calibration
    counts = ", ".join(plan_of(summary).merge_key.get("counts", ()))
    return {
        "chances": f"chances of {counts}" if counts else "no --chance or --alert",
        "truth": "--truth or --occurred" if summary.get("truth") else "no --truth or --occurred",
        "calibration": f"the --calibration {parse(fitted).digest}"
        if fitted
        else "no --calibration",
        "windows": _window_flags(settings.windows),
        "pooling": settings.pooling or "no --entity or --frame",
        "labels": "--labels" if settings.labels else "no --labels",
        "aggregates": f"--aggregates {','.join(summary['aggregates'])}",
        "top": f"--top {summary['top']}" if large_top else "a --top of at most 100",
    } | {
        name: f"--{name.replace('_', '-')} {summary[name]}"
        for name in ("epsilon", "delta", "rank_error", "seed")
    }


def _window_flags(windows: Windows) -> str:
    if windows.gap:
        return f"--session {format_duration(windows.gap)}"
    if not windows.size:
        return "no windows"
    flags = f"--window {format_duration(windows.size)}"
    if windows.slide and windows.slide_us != windows.size_us:
        flags += f" --slide {format_duration(windows.slide)}"
    return flags
