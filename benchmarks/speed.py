"""`probstream run` with all aggregates, as whole processes pinned to one core."""

import json
import math
import sys
import tempfile
from pathlib import Path

from . import rivals, workload
from .figures import Figure
from .process import PROBSTREAM, measure

REPEATS = 3


def job(path, *flags, cores=1, repeats=REPEATS):
    return measure([*PROBSTREAM, "run", path, *(flags or ["--window", "1m"])], cores, repeats)


def rival(name, path, repeats=REPEATS):
    return measure([sys.executable, rivals.__file__, name, path], 1, repeats)


def ratio(name, top, bottom, field="seconds", **target):
    value = getattr(top, field) / getattr(bottom, field)
    return Figure(name, value, "x", detail=f"{top} ÷ {bottom}", **target)


def run():
    zipf = workload.parquet()
    ours, exact = job(zipf), rival("sql", zipf)
    tenth = job(workload.parquet(items=workload.ITEMS // 10))
    sliding = job(zipf, "--window", "10m", "--slide", "1m")
    figures = [
        Figure("Tuples a second", workload.ITEMS * workload.WIDTH / ours.seconds, detail=str(ours)),
        ratio("Time ÷ importing Beam and decoding", ours, rival("decode", zipf), at_most=6),
        ratio("Speed beside DuckDB", exact, ours, at_least=1.5),
        ratio("Memory beside DuckDB", ours, exact, "megabytes", at_most=0.5),
        ratio("Memory beside a tenth of the input", ours, tenth, "megabytes", at_most=1.25),
        ratio("Speed on two cores", ours, job(zipf, cores=2), at_least=1.5),
        ratio("Time of 10m sliding by 1m ÷ fixed", sliding, ours, at_most=1.5),
        _disagreement(workload.parquet(items=workload.ITEMS // 10)),
    ]
    for variant, query in (("labels", "sql_on_labels"), ("doubles", "sql")):
        path = workload.parquet(variant)
        theirs, mine = rival(query, path, 1), job(path, repeats=1)
        figures.append(ratio(f"Speed beside DuckDB, {variant}", theirs, mine, at_least=1))

    lines = workload.json_lines()
    parser, mine = rival("parse", lines, 1), job(lines, repeats=1)
    figures.append(ratio("Speed beside Arrow's parser, JSON Lines", parser, mine, at_least=0.6))

    keyed = job(workload.parquet("keys"), repeats=1)
    rate = workload.KEYS * workload.MINUTES / keyed.seconds
    return [*figures, Figure("Rows a second, 10,000 keys", rate, at_least=2000, detail=str(keyed))]


def _disagreement(path):
    """Proof that both sides of the race work out the same things."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "rows.jsonl")
        job(path, "--window", "1m", "--output", output, repeats=1)
        rows = [json.loads(line) for line in output.read_text().splitlines()]
    worst = 0
    for ours, exact in zip(rows, rivals.sql(path), strict=True):
        assert all(math.isclose(ours[f], exact[f], rel_tol=1e-9) for f in ("count", "sum"))
        assert ours["median_low"] <= exact["median"] <= ours["median_high"]
        assert [top["value"] for top in ours["top"]] == exact["top"]
        errors = (abs(ours[f] / exact[f] - 1) for f in ("distinct_count", "repeat_rate"))
        worst = max(worst, *errors)
    return Figure("Largest gap from DuckDB in DISTINCT or REPEAT-RATE", 100 * worst, "%")
