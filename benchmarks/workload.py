"""The files of the speed benchmark. They are made once, and take about 6 GB.

Each item has three alternatives, with values Zipf(1.2) over a million and Dirichlet probabilities
that leave a share for absence. Times run in order through ten minutes.
"""

import functools
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

ITEMS = 20_000_000
WIDTH = 3
CLASSES = [f"c{number}" for number in range(10)]
MINUTES = 10

_MANY = {
    "wide": (3_000_000, 500, 60),
    "fleet": (2_000_000, 10_000, 10),
    "numbers": (2_000_000, 3000, 20),
}
"""Items, keys and minutes."""
_FOLDER = Path(__file__).parent / "data"
_ROW_GROUP = 250_000
_START = 1_767_607_200 * 10**6


def zipf(rng, count):
    return _zipf_shares().searchsorted(rng.random(count)) + 1


@functools.cache
def _zipf_shares():
    running = np.cumsum(np.arange(1, 10**6 + 1) ** -1.2)
    return running / running[-1]


def parquet(variant="zipf", items=ITEMS):
    """`variant` is zipf, labels or doubles."""
    rng = np.random.default_rng(0)
    tables = (_table(rng, variant, first, items) for first in range(0, items, _ROW_GROUP))
    return _made(f"{variant}-{items}.parquet", lambda path: _write(path, tables))


def _write(path, tables):
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def json_lines(items=ITEMS):
    def write(path):
        time = "strftime(time::timestamp, '%Y-%m-%dT%H:%M:%S.%gZ') AS time"
        rows = duckdb.read_parquet(str(parquet(items=items))).select(f'{time}, "values", probs')
        duckdb.execute("SET enable_progress_bar = false")
        rows.query("rows", f"COPY rows TO '{path}' (FORMAT json)")

    return _made(f"zipf-{items}.jsonl", write)


def _made(name, write):
    path = _FOLDER / name
    if not path.exists():
        _FOLDER.mkdir(exist_ok=True)
        draft = path.with_suffix(".part")
        write(draft)
        draft.rename(path)
    return path


def _table(rng, variant, first, items):
    count = min(_ROW_GROUP, items - first)
    values = pa.array(
        rng.random(count * WIDTH) if variant == "doubles" else zipf(rng, count * WIDTH)
    )
    if variant == "labels":
        values = _named("label-", values)
    times = _START + np.arange(first, first + count) * (MINUTES * 60 * 10**6) // items
    return pa.table(
        {"time": pa.array(times, pa.timestamp("us", "UTC"))} | _lists(rng, values, count)
    )


def _lists(rng, values, count):
    probs = rng.dirichlet(np.ones(WIDTH + 1), count)[:, :WIDTH].ravel()
    offsets = np.arange(0, count * WIDTH + 1, WIDTH, dtype=np.int32)
    lists = {"values": values, "probs": probs}
    return {name: pa.ListArray.from_arrays(offsets, flat) for name, flat in lists.items()}


def _named(prefix, numbers):
    return pc.binary_join_element_wise(prefix, numbers.cast(pa.string()), "")


def many(name, scale=1):
    """`name` is wide, fleet or numbers: many keys, at random, with few items in each window."""
    items, keys, minutes = _MANY[name]
    items, keys = items * scale, keys * scale

    def tables():
        rng = np.random.default_rng(0)
        for first in range(0, items, _ROW_GROUP):
            count = min(_ROW_GROUP, items - first)
            times = _START + np.arange(first, first + count) * (minutes * 60 * 10**6) // items
            columns = {
                "time": pa.array(times, pa.timestamp("us", "UTC")),
                "key": _named("key-", pa.array(rng.integers(0, keys, count))),
            }
            yield pa.table(columns | _alternatives(rng, name, count))

    return _made(f"{name}-{scale}.parquet", lambda path: _write(path, tables()))


def _alternatives(rng, name, count):
    if name == "wide":
        probs = rng.dirichlet(np.ones(len(CLASSES)), count).astype(np.float32)
        return dict(zip(CLASSES, probs.T, strict=True))
    if name == "fleet":  # Three different labels.
        values = (
            rng.integers(1, 27, (count, WIDTH)).cumsum(axis=1) + rng.integers(0, 80, (count, 1))
        ) % 80
        values = _named("label-", pa.array(values.ravel()))
    else:
        values = pa.array(rng.normal(50, 10, count * WIDTH).round(1))
    return _lists(rng, values, count)


def with_truth(path):
    """The same records, each with an outcome drawn from its own probabilities."""

    def tables():
        rng = np.random.default_rng(0)
        for batch in pq.ParquetFile(path).iter_batches(_ROW_GROUP):
            running = batch["probs"].flatten().to_numpy().reshape(-1, WIDTH).cumsum(axis=1)
            picks = (running < rng.random((len(batch), 1))).sum(axis=1)
            places = pa.array(np.arange(len(batch)) * WIDTH + picks, mask=picks == WIDTH)
            truth = batch["values"].flatten().take(places).fill_null("nothing")
            yield pa.table(batch).append_column("truth", truth)

    return _made(f"truth-{path.name}", lambda draft: _write(draft, tables()))


def live(keys):
    """600,000 of fleet's records, spread over its ten minutes, as JSON Lines under so many keys."""

    def write(path):
        time = "strftime(time::timestamp, '%Y-%m-%dT%H:%M:%S.%gZ') AS time"
        key = f"'key-' || (key[5:]::int % {keys}) AS key"
        rows = duckdb.read_parquet(str(many("fleet")), file_row_number=True)
        rows = rows.filter("file_row_number % 10 < 3").select(f'{time}, {key}, "values", probs')
        rows.query("rows", f"COPY rows TO '{path}' (FORMAT json)")

    return _made(f"live-{keys}.jsonl", write)
