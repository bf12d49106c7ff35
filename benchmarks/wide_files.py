"""Files with a column for each of 1,000 classes, as whole processes pinned to one core."""

import math
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather, orc

from . import workload
from .figures import Figure
from .process import PROBSTREAM, measure

CLASSES, ROWS = 1000, 40_000

_SUFFIXES = {"Parquet": "parquet", "ORC": "orc", "Arrow": "arrow"}


def run():
    cases = [(kind, 1, 1) for kind in _SUFFIXES] + [("Parquet", 10, 1), ("Parquet", 10, 10)]
    sums = _exact_sums(scores("Parquet", 1, 1))
    return [_memory(kind, copies, groups, sums) for kind, copies, groups in cases]


def scores(kind, copies, groups):
    """A classifier's float32 scores for the same `ROWS` items, `copies` times over."""

    def write(path):
        weights = np.random.default_rng(0).random((CLASSES, ROWS), np.float32) ** 4
        weights /= weights.sum(axis=0, dtype=np.float64)
        table = pa.table({f"p_{number}": column for number, column in enumerate(weights)})
        table = pa.concat_tables([table] * copies)
        if kind == "Parquet":
            pq.write_table(table, path, row_group_size=len(table) // groups)
        else:
            (orc.write_table if kind == "ORC" else feather.write_feather)(table, str(path))

    return workload._made(f"classes-{copies * ROWS}-{groups}.{_SUFFIXES[kind]}", write)


def _exact_sums(path):
    """Each class's expected count, by DuckDB."""
    with duckdb.connect() as peer:
        peer.execute("SET enable_progress_bar = false")
        sums = peer.execute("SELECT sum(COLUMNS(*)) FROM read_parquet(?)", [str(path)]).fetchone()
    return {f"p_{number}": total for number, total in enumerate(sums)}


def _memory(kind, copies, groups, sums):
    path = scores(kind, copies, groups)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "counts.parquet"
        cost = measure([*PROBSTREAM, "run", path, "--outcomes=p_*", "--per-value", "-o", output])
        counts = {row["value"]: row["count"] for row in pq.read_table(output).to_pylist()}
    assert counts.keys() == sums.keys()
    assert all(math.isclose(counts[name], copies * sums[name], rel_tol=1e-6) for name in sums)
    name = f"{kind}, {copies * ROWS:,} rows" + (f" in {groups} row groups" if groups > 1 else "")
    detail = f"{cost.seconds:.1f} s for {path.stat().st_size / 1e6:,.0f} MB"
    return Figure(f"{name}: memory", cost.megabytes, "MB", at_most=450, detail=detail)
