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
KEYS = 10_000
MINUTES = 10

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
    """`variant` is zipf, labels, doubles or keys."""

    def write(path):
        rng = np.random.default_rng(0)
        tables = (_table(rng, variant, first, items) for first in range(0, items, _ROW_GROUP))
        first = next(tables)
        with pq.ParquetWriter(path, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)

    return _made(f"{variant}-{items}.parquet", write)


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
    probs = rng.dirichlet(np.ones(WIDTH + 1), count)[:, :WIDTH].ravel()
    offsets = np.arange(0, count * WIDTH + 1, WIDTH, dtype=np.int32)
    times = _START + np.arange(first, first + count) * (MINUTES * 60 * 10**6) // items
    columns = {
        "time": pa.array(times, pa.timestamp("us", "UTC")),
        "values": pa.ListArray.from_arrays(offsets, values),
        "probs": pa.ListArray.from_arrays(offsets, probs),
    }
    if variant == "keys":
        columns["key"] = _named("key-", pa.array(rng.integers(0, KEYS, count)))
    return pa.table(columns)


def _named(prefix, numbers):
    return pc.binary_join_element_wise(prefix, numbers.cast(pa.string()), "")
