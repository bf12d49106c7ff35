"""`add_truth`: storing the labels of a sample, and rewriting the windows that hold their items."""

from __future__ import annotations

import json
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from ....windowing.windows import MIN_TIMESTAMP
from ...addresses.retry import retry_timeout
from ...errors import UsageError
from ...job.settings import JobSettings
from ...labelling.ids import SampledItem, processing_of
from ...labelling.labelled_file import read_rows
from ...labelling.labels import Label, labels_of
from ...text import counted
from .. import catalog, schema
from ..database import Database
from ..selection import WindowGrid
from . import bulk, rollups
from .labels import NEEDED, holds_label, with_labels
from .upsert import insert_windows

_LABELS_PER_COMMIT, _WINDOWS_PER_READ = 2000, 500
"""Small enough that a running job does not wait long for the write lock."""
_CONNECT_SECONDS = 5


@dataclass
class TruthReport:
    """What `add_truth` did. Each row of the file is in exactly one of the first seven attributes.

    Attributes:
        added: Labels that are new to the store.
        changed: Labels that replaced another truth for their item.
        repeated: Labels that the store had already, or that the file gives again further down.
        blank: Rows without a truth.
        known: Labels of items whose truth the job had read itself. They are not stored.
        expired: Labels whose windows `--retain` has dropped. They are not stored.
        rejects: The place and the reason of each row that could not be used.
        windows: How many times a stored window was rewritten.
        warnings: What to check, such as labels that wait for their windows.
    """

    added: int = 0
    changed: int = 0
    repeated: int = 0
    blank: int = 0
    known: int = 0
    expired: int = 0
    rejects: list[tuple[str, str]] = field(default_factory=list)
    windows: int = 0
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        counts = {
            "added": self.added,
            "changed": self.changed,
            "repeated": self.repeated,
            "blank": self.blank,
            "rejected": len(self.rejects),
        }
        rare = {"known to the job": self.known, "past --retain": self.expired}
        counts |= {name: count for name, count in rare.items() if count}
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        rows, windows = counted(sum(counts.values()), "row"), counted(self.windows, "window")
        return f"read {rows}: {listed}; updated {windows}"


def add_truth(
    store: str | os.PathLike[str], file: str | os.PathLike[str], *, encoding: str | None = None
) -> TruthReport:
    """Add the labels of a sample to the windows that its items are in, and count no item again.

    A row that is given twice counts once, and a changed one replaces itself, so the call can be
    repeated. A job may be writing to the store meanwhile, and windows that it writes later or
    again get their labels too.

    Args:
        store: A SQLite file or a postgresql:// URL that `probstream run --output` wrote.
        file: What `--sample-to` wrote, with some of its `truth` filled in, as CSV, JSON Lines or
            a workbook. Only `id` and `truth` are read.
        encoding: That of a text file; by default it is inferred.

    Returns:
        What became of each row. Its warnings, and the first rejected row, are also Python warnings.

    Raises:
        UsageError: The store does not exist, or the file is no sample.
        ProbstreamError: The store cannot be written.

    >>> import pathlib, tempfile
    >>> from probstream.pipelines import summarize
    >>> from probstream.pipelines.store import query
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store, sample = f"{folder}/seen.db", pathlib.Path(folder, "sample.csv")
    ...     seen = {"value": ["car"] * 8, "prob": [0.5] * 8}
    ...     _ = summarize(seen, output=store, sample=3, sample_to=sample)
    ...     _ = sample.write_text(sample.read_text().replace(",\\n", ",car\\n"))
    ...     add_truth(store, sample).added, query(store).select(["items", "checked"]).to_pylist()
    (3, [{'items': 8, 'checked': 3}])
    """
    report = store_labels(os.fspath(store), Path(file), encoding)
    for place, reason in report.rejects[:1]:
        rows = counted(len(report.rejects), "row")
        warnings.warn(f"rejected {rows}, such as {place}: {reason}", stacklevel=2)
    for warning in report.warnings:
        warnings.warn(warning, stacklevel=2)
    return report


def store_labels(store: str, file: Path, encoding: str | None) -> TruthReport:
    """`add_truth`, which leaves it to the caller to tell the user."""
    with closing(Database(store)) as database:
        settings = _settings_of(database)
        found = labels_of(read_rows(file.expanduser(), encoding))
        usable, known = [], 0
        for label in found.labels.values():
            if reason := _mismatch(label.item, settings):
                found.rejects.append((label.place, reason))
            elif label.item.checked and settings.summary.get("truth"):
                known += 1
            else:
                usable.append(label)
        # In order of time, the labels of one window are mostly in one commit.
        usable.sort(key=lambda label: label.item.time or 0)

        counts = Counter(repeated=found.repeated, blank=found.blank, known=known)
        with closing(rollups.RollupBuilder(database, WindowGrid(settings.windows))) as builder:
            for at in range(0, len(usable), _LABELS_PER_COMMIT):
                some = usable[at : at + _LABELS_PER_COMMIT]
                committed, starts = database.write(partial(_commit, database.name, some))
                counts.update(committed)
                builder.record(starts)
            builder.finish(everything=True)
    cautions = _cautions(counts.pop("waiting", 0), counts.pop("overfull", 0))
    return TruthReport(rejects=found.rejects, warnings=found.warnings + cautions, **counts)


def _settings_of(database: Database) -> JobSettings:
    """The settings of the store's job. Raises if there is none."""
    stored = None
    if database.path is None or database.path.is_file():
        seconds = min(_CONNECT_SECONDS, retry_timeout())
        stored = database.read(partial(catalog.read, name=database.name), seconds)
    if stored is None or stored.settings is None:
        raise UsageError(
            f"there are no results in {database.name}; name the store that `probstream run "
            "--output` wrote, and then the sample"
        )
    return stored.settings


def _mismatch(item: SampledItem, settings: JobSettings) -> str | None:
    """Why an item cannot be one that a job with these settings counted, if it cannot."""
    if item.time is None and settings.windows.timed:
        cause = "without windows, so it has no time"
    elif item.processing != processing_of(settings):
        cause = "under another --calibration, --entity or --frame than the store's"
    elif item.checked is None and settings.summary.get("truth"):
        cause = "without the store's --truth or --occurred, so its truth may be counted already"
    else:
        return None
    return f"the item was sampled {cause}; draw the sample with the flags of the store's job"


def _cautions(waiting: int, overfull: int) -> list[str]:
    lines = {
        f"no stored window holds the items of {counted(waiting, 'label')} yet; they count once it "
        "is written, unless the sample is of other input or another --key": waiting,
        f"left out some labels of {counted(overfull, 'window')} with more labels than unchecked "
        "items; the sample may be of other input, or of a job with other flags": overfull,
    }
    return [line for line, count in lines.items() if count]


def _commit(
    name: str, labels: Sequence[Label], connection: sa.Connection
) -> tuple[Counter[str], rollups.TimeRange]:
    """Store labels and rewrite their windows, as one revision. The caller holds the write lock.

    Returns the counts for the report, and the range of the finished windows that were rewritten.
    """
    stored, table = catalog.create(connection, name), schema.labels
    assert stored.settings is not None
    windows, starts = stored.settings.windows, rollups.TimeRange()
    rows = {label.item.serial: _label_row(label, timed=windows.timed) for label in labels}
    ours = table.c.serial.in_(rows)
    before = {row.serial: row.truth for row in connection.execute(table.select().where(ours))}
    connection.execute(table.delete().where(ours))
    connection.execute(table.insert(), list(rows.values()))

    placed = sa.select(table.c.serial, schema.windows.c.id)
    pairs = connection.execute(placed.where(ours, holds_label(windows, stored.longest))).all()
    waiting = rows.keys() - {serial for serial, _ in pairs}
    horizon = MIN_TIMESTAMP if stored.horizon is None else stored.horizon
    expired = {s for s in waiting if rows[s]["time_us"] < horizon}
    connection.execute(table.delete().where(table.c.serial.in_(expired)))
    new = {s for s in rows.keys() - expired if rows[s]["truth"] != before.get(s)}
    ids = sorted({window for serial, window in pairs if serial in new})
    counts = Counter(
        added=len(new - before.keys()),
        changed=len(new & before.keys()),
        repeated=len(rows) - len(new) - len(expired),
        expired=len(expired),
        waiting=len(waiting - expired),
        windows=len(ids),
    )
    if new and not stored.labelled:  # Readers must learn that the results have more fields.
        catalog.update(connection, labelled=True, identity=catalog.new_identity())
    for at in range(0, len(ids), _WINDOWS_PER_READ):
        counts["overfull"] += _rewrite(connection, stored, ids[at : at + _WINDOWS_PER_READ], starts)
    if ids:  # The time of the last write stays, since it tells whether the job is alive.
        catalog.update(connection, revision=stored.revision + 1)
    return counts, starts


def _label_row(label: Label, *, timed: bool) -> dict[str, Any]:
    item = label.item
    return {
        "serial": item.serial,
        "key": item.key and schema.storable(item.key),
        "key_id": schema.key_id(item.key),
        "time_us": item.time if timed else 0,
        "dist": json.dumps(item.dist),
        "truth": json.dumps(label.truth),
    }


def _rewrite(
    connection: sa.Connection, stored: catalog.Catalog, ids: list[int], finished: rollups.TimeRange
) -> int:
    """Merge windows with their labels afresh, and return how many of them are overfull."""
    assert stored.settings is not None
    columns = schema.windows.c
    job_sketch = sa.func.coalesce(columns.job_sketch, columns.sketch).label("sketch")
    query = sa.select(*(job_sketch if name == "sketch" else columns[name] for name in NEEDED))
    found = connection.execute(query.where(columns.id.in_(ids))).all()
    rows = pa.table(list(map(pa.array, zip(*found, strict=True))), NEEDED)
    (labelled,), overfull = with_labels(connection, stored.settings, rows)
    connection.execute(schema.windows.delete().where(columns.id.in_(ids)))
    insert_windows(connection, labelled, stored.revision + 1, slim=stored.slim)
    places = bulk.grouped((window.start_us, window.key_id) for window in found)
    rollups.invalidate(connection, WindowGrid(stored.settings.windows), places)
    finished.extend(window.start_us for window in found if window.pane != "early")
    return overfull
