"""`probstream run` with all aggregates, as whole processes pinned to one core."""

import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from . import rivals, workload
from .figures import Figure, ratio
from .process import PROBSTREAM, measure, race


def job(path, *flags, cores=1):
    return partial(measure, [*PROBSTREAM, "run", path, *(flags or ["--window", "1m"])], cores)


def rival(name, path):
    return partial(measure, [sys.executable, rivals.__file__, name, path])


def run():
    zipf, tenth = workload.parquet(), workload.parquet(items=workload.ITEMS // 10)
    best = race(
        5,
        ours=job(zipf),
        exact=rival("sql", zipf),
        decode=rival("decode", zipf),
        tenth=job(tenth),
        two_cores=job(zipf, cores=2),
        sliding=job(zipf, "--window", "10m", "--slide", "1m"),
    )
    ours = best.ours
    figures = [
        Figure("Tuples a second", workload.ITEMS * workload.WIDTH / ours.seconds, detail=str(ours)),
        ratio("Time ÷ importing Beam and decoding", ours, best.decode, at_most=6),
        ratio("Speed beside DuckDB", best.exact, ours, at_least=1.5),
        ratio("Memory beside DuckDB", ours, best.exact, "megabytes", at_most=0.5),
        ratio("Memory beside a tenth of the input", ours, best.tenth, "megabytes", at_most=1.25),
        ratio("Speed on two cores", ours, best.two_cores, at_least=1.5),
        ratio("Time of 10m sliding by 1m ÷ fixed", best.sliding, ours, at_most=1.5),
        _disagreement(tenth),
    ]
    for name, path, peer, rounds, target in (
        ("DuckDB, labels", workload.parquet("labels"), "sql_on_labels", 4, 1),
        ("DuckDB, doubles", workload.parquet("doubles"), "sql", 1, 1),
        ("Arrow's parser, JSON Lines", workload.json_lines(), "parse", 2, 0.6),
    ):
        best = race(rounds, theirs=rival(peer, path), ours=job(path))
        figures.append(ratio(f"Speed beside {name}", best.theirs, best.ours, at_least=target))
    return figures


def _disagreement(path):
    """Proof that both sides of the race work out the same things."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "rows.jsonl")
        job(path, "--window", "1m", "--output", output)()
        rows = [json.loads(line) for line in output.read_text().splitlines()]
    worst = 0
    for ours, exact in zip(rows, rivals.sql(path), strict=True):
        assert all(math.isclose(ours[f], exact[f], rel_tol=1e-9) for f in ("count", "sum"))
        assert ours["median_low"] <= exact["median"] <= ours["median_high"]
        assert [top["value"] for top in ours["top"]] == exact["top"]
        errors = (abs(ours[f] / exact[f] - 1) for f in ("distinct_count", "repeat_rate"))
        worst = max(worst, *errors)
    return Figure("Largest gap from DuckDB in DISTINCT or REPEAT-RATE", 100 * worst, "%")
