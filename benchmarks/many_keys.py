"""Thousands of keys with a few dozen items in each window, as whole processes on one core."""

import math
import sqlite3
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from . import rivals, workload
from .figures import Figure, ratio
from .process import PROBSTREAM, measure, race

MINUTES = ["--window", "1m"]
ANSWERS = ["--aggregates", "all", "--chance", "count>=12", "--alert", "count(label-7)>=3"]


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return [*_files(folder), *_fleet(folder), *_pipes()]


def _job(path, output, *flags):
    def once():
        for old in output.parent.glob(f"{output.name}*"):
            old.unlink()
        columns = ["--outcomes", ",".join(workload.CLASSES)] if "wide" in path.name else []
        return measure([*PROBSTREAM, "run", path, *MINUTES, *columns, *flags, "-o", output])

    return once


def _files(folder):
    targets = [(name, "parquet", 2) for name in ("wide", "fleet")]
    targets += [("wide", "jsonl", 3), ("fleet", "jsonl", 3), ("numbers", "parquet", 3)]
    for name, suffix, most in targets:
        path, ours, theirs = workload.many(name), folder / f"a.{suffix}", folder / f"b.{suffix}"
        exact = partial(measure, [sys.executable, rivals.__file__, "keyed_sql", path, theirs])
        best = race(2, ours=_job(path, ours), exact=exact)
        yield ratio(f"{name} to {suffix}: time ÷ DuckDB's", best.ours, best.exact, at_most=most)
        if suffix == "parquet":
            _check_agreement(ours, theirs)
        if most == 2:
            yield Figure(f"{name} to {suffix}: memory", best.ours.megabytes, "MB", at_most=450)


def _fleet(folder):
    path, rows, store = workload.many("fleet"), folder / "a.parquet", folder / "a.db"
    slim = folder / "slim.db"
    everything = [*ANSWERS, "--truth", "truth", "--calibration", _calibration(folder)]
    best = race(
        2,
        plain=_job(path, rows),
        stored=_job(path, store),
        slim=_job(path, slim, "--slim"),
        query=partial(measure, [*PROBSTREAM, "query", store, "--merge-keys"]),
        answers=_job(workload.with_truth(path), rows, *everything),
        tenfold=_job(workload.many("fleet", scale=10), rows),
    )
    yield ratio("fleet into SQLite ÷ to Parquet", best.stored, best.plain, at_most=3)
    yield ratio("fleet into SQLite with --slim ÷ to Parquet", best.slim, best.plain, at_most=2)
    with closing(sqlite3.connect(slim)) as connection:
        (windows,) = connection.execute("SELECT count(*) FROM probstream_windows").fetchone()
    yield Figure("A window of fleet in SQLite", store.stat().st_size / windows / 1000, "KB")
    yield Figure("The same with --slim", slim.stat().st_size / windows / 1000, "KB", at_most=1.2)
    yield ratio("query --merge-keys ÷ fleet to Parquet", best.query, best.plain, at_most=1)
    yield ratio("Ten times the keys and records ÷ fleet", best.tenfold, best.plain, at_most=12)
    yield ratio("Every answer switched on ÷ fleet", best.answers, best.plain, at_most=2)


def _calibration(folder):
    sample, fitted = workload.with_truth(workload.many("fleet")), folder / "calibration.json"
    measure([*PROBSTREAM, "calibrate", sample, "--truth", "truth", "-o", fitted])
    return fitted


def _pipes():
    def piped(keys, *flags):
        command = [*PROBSTREAM, "run", "-", "--follow", *flags]
        return partial(measure, ["sh", "-c", 'cat "$0" | "$@"', workload.live(keys), *command])

    best = race(
        2,
        one=piped(1, *MINUTES),
        many=piped(10_000, *MINUTES),
        fixed=piped(5000, *MINUTES),
        sliding=piped(5000, "--window", "10m", "--slide", "1m"),
    )
    yield ratio("Live from a pipe: 10,000 keys ÷ one", best.many, best.one, at_most=3)
    yield ratio("Live, 5,000 keys: 10m sliding by 1m ÷ fixed", best.sliding, best.fixed, at_most=3)


def _check_agreement(ours, theirs):
    """Proof that both sides of the race work out the same things."""
    ours, theirs = pq.read_table(ours), pq.read_table(theirs)
    assert ours["key"].equals(theirs["key"])
    # Among the numbers an item may list one value twice, which the SQL does not pool.
    others = ("sum",) if "sum" in theirs.column_names else ("distinct_count", "repeat_rate")
    for field in ("count", *others):
        pairs = zip(ours[field].to_pylist(), theirs[field].to_pylist(), strict=True)
        assert all(math.isclose(a, b, rel_tol=1e-6) for a, b in pairs), field
