"""The tables of a store, and how keys and text are encoded in them.

The result columns of `probstream_windows` are derived from the aggregates' fields. A store's
migration creates whatever `metadata` has and the store lacks, so a new column must be nullable.
"""

from __future__ import annotations

import hashlib
import re
from typing import Any, TypeAlias

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.dialects import postgresql

from ..job.settings import JobSettings
from ..results.rows import PLACE, Results, value_names
from ..times import iso

FORMAT = 3
TOP_VALUES = "probstream_top_values"

Record: TypeAlias = "sa.Row[*tuple[Any, ...]]"
Select: TypeAlias = "sa.Select[*tuple[Any, ...]]"

_EVERYTHING = {"aggregates": "all", "chances": ["count>0"], "truth": True}
_FIELDS = Results.none(JobSettings(summary=_EVERYTHING)).windows.drop_columns(PLACE).schema
"""The Arrow schema of every result field that a job can produce."""

FIELD_NAMES = tuple(_FIELDS.names)
JSON_COLUMNS = frozenset(field.name for field in _FIELDS if pa.types.is_nested(field.type))
"""The columns of `probstream_windows` that a slim store leaves null."""

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_KEY_BYTES = 256


class _Instant(sa.TypeDecorator[int]):
    """A time column that is given microseconds: `timestamptz` in PostgreSQL, ISO text in SQLite."""

    impl = sa.Text
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
        return sa.Text() if dialect.name == "sqlite" else sa.DateTime(timezone=True)

    def process_bind_param(self, value: int | None, dialect: sa.Dialect) -> str | None:
        return None if value is None else iso(value)


_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_JSON = sa.JSON(none_as_null=True).with_variant(postgresql.JSONB(none_as_null=True), "postgresql")

metadata = sa.MetaData()


def _type(kind: pa.DataType) -> sa.types.TypeEngine[Any]:
    if pa.types.is_nested(kind):
        return _JSON
    return sa.BigInteger() if pa.types.is_integer(kind) else sa.Double()


def _sketch_table(name: str, *own: sa.Column[Any]) -> sa.Table:
    """A table with a key, time bounds and a sketch in each row, and its `own` columns.

    `key` is for people to read, and `key_id` is its indexed form. `key_utf8` has the key's bytes if
    `key` cannot hold it exactly.

    The sketch comes last, so that SQLite reaches the other columns without reading it.
    """
    table = sa.Table(
        name,
        metadata,
        sa.Column("id", _ID, primary_key=True),
        sa.Column("key", sa.Text),
        *own,
        sa.Column("key_id", sa.LargeBinary, nullable=False),
        sa.Column("key_utf8", sa.LargeBinary),
        sa.Column("start_us", sa.BigInteger, nullable=False),
        sa.Column("end_us", sa.BigInteger, nullable=False),
        sa.Column("sketch", sa.LargeBinary, nullable=False),
    )
    # Sketches are mostly floats: trying to compress them costs much and saves little.
    uncompressed = sa.DDL("ALTER TABLE %(table)s ALTER sketch SET STORAGE EXTERNAL")
    event.listen(table, "after_create", uncompressed.execute_if(dialect="postgresql"))
    return table


# The catalog: one row, whose columns `catalog.Catalog` describes.
store = sa.Table(
    "probstream_store",
    metadata,
    sa.Column("format", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("window_seconds", sa.Double),
    sa.Column("slide_seconds", sa.Double),
    sa.Column("gap_seconds", sa.Double),
    sa.Column("settings", sa.Text),
    sa.Column("revision", sa.BigInteger, nullable=False),
    sa.Column("written_at", _Instant),
    sa.Column("written_us", sa.BigInteger),
    sa.Column("identity", sa.Text, nullable=False),
    sa.Column("longest_us", sa.BigInteger, nullable=False),
    sa.Column("horizon_us", sa.BigInteger),
    sa.Column("key_columns", sa.Text),
    sa.Column("labelled", sa.Boolean),
)

# The latest pane of each key's window. Sliding windows overlap, so `disjoint` marks a series of
# them that do not, and can be merged. `revision` is the catalog's number for the row's last write.
windows = _sketch_table(
    "probstream_windows",
    sa.Column("window_start", _Instant),
    sa.Column("window_end", _Instant),
    sa.Column("pane", sa.Text, nullable=False),
    *(
        sa.Column(field.name, _type(field.type), nullable=field.name != "items")
        for field in _FIELDS
    ),
    sa.Column("disjoint", sa.Boolean, nullable=False),
    sa.Column("revision", sa.BigInteger, nullable=False),
)
# The sketch as the job wrote it, where labels have been merged into `sketch`.
windows.append_column(sa.Column("job_sketch", sa.LargeBinary))
sa.Index("probstream_windows_by_key", *windows.c["key_id", "start_us"], unique=True)
sa.Index("probstream_windows_by_start", *windows.c["start_us", "key_id"])
sa.Index("probstream_windows_by_end", windows.c.end_us)
sa.Index("probstream_windows_by_revision", windows.c.revision)
sa.Index("probstream_windows_by_time", windows.c.window_start)

# A row merges one key's disjoint windows that start in [bucket_us, bucket_us + length_us).
# Invariant: a row that exists is right. Any may be missing.
rollups = _sketch_table(
    "probstream_rollups",
    sa.Column("length_us", sa.BigInteger, nullable=False),
    sa.Column("bucket_us", sa.BigInteger, nullable=False),
    sa.Column("pane", sa.Text, nullable=False),
    sa.Column("items", sa.BigInteger, nullable=False),
    sa.Column("windows", sa.BigInteger, nullable=False),
)
sa.Index(
    "probstream_rollups_by_bucket", *rollups.c["length_us", "bucket_us", "key_id"], unique=True
)

# The items that `add-truth` has labelled. `dist` and `truth` are JSON, with values as text.
labels = sa.Table(
    "probstream_labels",
    metadata,
    sa.Column("serial", sa.Text, primary_key=True),
    sa.Column("key", sa.Text),
    sa.Column("key_id", sa.LargeBinary, nullable=False),
    sa.Column("time_us", sa.BigInteger, nullable=False),
    sa.Column("dist", sa.Text, nullable=False),
    sa.Column("truth", sa.Text, nullable=False),
)
sa.Index("probstream_labels_by_time", *labels.c["time_us", "key_id"])

# `digest` is a hash of the place and the record, so that a replay stores no reject twice.
# `dated_us` is the event time by which `--retain` drops the row.
rejects = sa.Table(
    "probstream_rejects",
    metadata,
    sa.Column("id", _ID, primary_key=True),
    sa.Column("rejected_at", _Instant, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("place", sa.Text, nullable=False),
    sa.Column("record", sa.Text, nullable=False),
    sa.Column("late", sa.Boolean, nullable=False),
    sa.Column("digest", sa.LargeBinary, nullable=False, unique=True),
    sa.Column("dated_us", sa.BigInteger),
)


alerts = sa.Table(
    "probstream_alerts",
    metadata,
    sa.Column("key", sa.Text),
    sa.Column("window_start", _Instant),
    sa.Column("window_end", _Instant),
    sa.Column("pane", sa.Text, nullable=False),
    sa.Column("alert", sa.Text, nullable=False),
    sa.Column("chance", sa.Double, nullable=False),
    sa.Column("key_id", sa.LargeBinary, nullable=False),
    sa.Column("key_utf8", sa.LargeBinary),
    sa.Column("start_us", sa.BigInteger, nullable=False),
    sa.Column("end_us", sa.BigInteger, nullable=False),
    sa.PrimaryKeyConstraint("start_us", "key_id", "alert"),
)

# The state of `probstream watch`. `episodes.py` describes these three tables.
rules = sa.Table(
    "probstream_rules",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("rule", sa.Text, nullable=False),
    sa.Column("scope", sa.Text, nullable=False),
    sa.Column("version", sa.BigInteger, nullable=False),
    sa.Column("begin_us", sa.BigInteger, nullable=False),
    sa.Column("revision", sa.BigInteger),
    sa.Column("clock_us", sa.BigInteger),
    sa.Column("judged_at", _Instant, nullable=False),
)

episodes = sa.Table(
    "probstream_episodes",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("rule_id", sa.Text, nullable=False),
    sa.Column("key", sa.Text),
    sa.Column("value", sa.Double),
    sa.Column("start_us", sa.BigInteger, nullable=False),
    sa.Column("end_us", sa.BigInteger, nullable=False),
    sa.Column("fired_us", sa.BigInteger, nullable=False),
    sa.Column("resolved_us", sa.BigInteger),
    sa.Column("key_id", sa.LargeBinary, nullable=False),
    sa.Column("key_utf8", sa.LargeBinary),
)
sa.Index("probstream_episodes_by_rule", *episodes.c["rule_id", "resolved_us"])

outbox = sa.Table(
    "probstream_outbox",
    metadata,
    sa.Column("id", _ID, primary_key=True),
    sa.Column("receiver", sa.Text, nullable=False),
    sa.Column("event", sa.Text, nullable=False),
    sa.Column("holder", sa.Text),
    sa.Column("leased_until_us", sa.BigInteger),
    sqlite_autoincrement=True,  # A late acknowledgement must not delete a newer event.
)
sa.Index("probstream_outbox_by_receiver", *outbox.c["receiver", "id"])


def value_fields() -> dict[str, tuple[str, str]]:
    """Each column of the view of top values: its name inside `top`, and its SQL type."""
    entry = _FIELDS.field("top").type.value_type
    kinds = {pa.float64(): "DOUBLE PRECISION", pa.int64(): "BIGINT"}
    return {
        name: (inner, kinds.get(entry.field(inner).type, "TEXT"))
        for name, inner in value_names(entry.names).items()
    }


def storable(text: str) -> str:
    """Replace what a text column cannot hold, NULs and lone surrogates, with U+FFFD."""
    return _UNSTORABLE.sub("\ufffd", text)


def utf8(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def key_id(key: str | None) -> bytes:
    """A key's indexed form: never null, of bounded length, and ordered alike in any collation."""
    if key is None:
        return b""
    data = utf8(key)
    if len(data) > _KEY_BYTES:
        data = data[:_KEY_BYTES] + hashlib.sha256(data).digest()
    return b"k" + data


def exact_key(key: str | None, key_utf8: bytes | None) -> str | None:
    """The original key, from `key_utf8` if the `key` column could not hold it exactly."""
    return key if key_utf8 is None else key_utf8.decode(errors="replace")


def key_of(row: Record) -> str | None:
    """The original key of a row that has the columns `key` and `key_utf8`."""
    return exact_key(row.key, row.key_utf8)
