"""Shapes of input with a high fixed cost: a file for each frame, and very sparse windows.

Finite jobs are whole processes on one core. So are live ones, up to their last window.
"""

import json
import math
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from .figures import ratio
from .process import PROBSTREAM, Cost, measure, race

FILES = WINDOWS = 10_000
MINUTES = ["--window", "1m"]

_START = 1_767_607_200
_SOURCES = {
    "jsonl": "'{}/*.jsonl'",
    "csv": "'{}/*.csv'",
    "json": "(SELECT time, key, unnest(boxes, recursive := true) FROM '{}/*.json')",
}
_SQL = """
SET threads = 1; SET enable_progress_bar = false;
COPY (
    WITH counts AS (
        SELECT epoch(time::TIMESTAMP)::BIGINT // 60 AS minute, key, value,
               sum(prob) AS f, product(1 - prob) AS unseen
        FROM {source} GROUP BY ALL
    )
    SELECT key, sum(f) AS count, sum(1 - unseen) AS distinct_count
    FROM counts GROUP BY minute, key ORDER BY minute, key
) TO '{output}' (FORMAT json)
"""


def run(files=FILES, windows=WINDOWS):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        figures = [figure for form in _SOURCES for figure in _frames(folder, form, files)]
        return [*figures, _resuming(folder, files), _sparse(folder, windows)]


def _frames(folder, form, files):
    frames = _write_frames(folder / form, form, files)
    ours, theirs, followed = (folder / f"{side}.jsonl" for side in ("ours", "theirs", "followed"))
    exact = _exact(_SOURCES[form].format(frames), theirs)
    best = race(2, ours=partial(_finite, frames, ours), exact=exact)
    _check_agreement(ours, theirs)
    yield ratio(f"{files:,} files of {form}: time ÷ DuckDB's", best.ours, best.exact, at_most=3)
    live = _follow(frames, followed, len(_rows(theirs)))
    _check_agreement(followed, theirs)
    yield ratio(f"Following them, as {form} ÷ finite", live, best.ours, at_most=5)


def _resuming(folder, files):
    """From a restart to the result of one new file, among many files and among a tenth."""
    costs = []
    for count in (files // 5, 2 * files):
        frames = _write_frames(folder / f"resumed-{count}", "jsonl", count)
        output, flags = folder / f"{count}.jsonl", ["--checkpoint", folder / f"saved-{count}"]
        _follow(frames, output, rows := math.ceil(count / 300) * 4, *flags)
        (frames / "new.jsonl").write_text(_text("jsonl", [_record(count + 60, "a", random)] * 2))
        costs.append(_follow(frames, output, rows + 1, *flags))
    return ratio(f"Resuming with {2 * files:,} files ÷ a tenth", *costs[::-1], at_most=10)


def _sparse(folder, windows):
    history, rng = folder / "sparse.jsonl", random.Random(0)
    history.write_text(_text("jsonl", [_record(20 * n, "a", rng) for n in range(3 * windows)]))
    ours, theirs, followed = (folder / f"sparse-{side}.jsonl" for side in "abc")

    def replay():
        followed.unlink(missing_ok=True)
        return _follow(history, followed, windows)

    best = race(2, finite=partial(_finite, history, ours), live=replay)
    _exact(f"'{history}'", theirs)()
    _check_agreement(ours, theirs)
    _check_agreement(followed, theirs)
    return ratio(
        f"Replay of {windows:,} sparse windows ÷ finite", best.live, best.finite, at_most=3
    )


def _finite(source, output):
    return measure([*PROBSTREAM, "run", str(source), *MINUTES, "-o", str(output)])


def _exact(source, output):
    program = "import duckdb, sys; duckdb.execute(sys.argv[1])"
    query = _SQL.format(source=source, output=output)
    return partial(measure, [sys.executable, "-c", program, query])


def _follow(source, output, rows, *flags):
    """The cost of a live job until its output has that many rows. It is then stopped."""
    if not flags:
        output.unlink(missing_ok=True)
    command = [*PROBSTREAM, "run", source, "--follow", "--idle", "0.1s", *MINUTES, *flags]
    start = time.perf_counter()
    with subprocess.Popen([*command, "-o", output], stderr=subprocess.DEVNULL) as job:
        try:
            os.sched_setaffinity(job.pid, [max(os.sched_getaffinity(0))])
            while not output.exists() or output.read_bytes().count(b"\n") < rows:
                assert job.poll() is None and time.perf_counter() < start + 300, command
                time.sleep(0.1)
            seconds, status = (
                time.perf_counter() - start,
                Path(f"/proc/{job.pid}/status").read_text(),
            )
        finally:
            job.send_signal(signal.SIGTERM)
    return Cost(seconds, int(status.partition("VmHWM:")[2].split()[0]) / 1024)


def _write_frames(folder, form, files):
    """Five frames a second, from four cameras in turn, with two boxes each."""
    rng = random.Random(0)
    folder.mkdir()
    for number in range(files):
        records = [_record(number // 5, f"camera-{number % 4}", rng) for _ in range(2)]
        (folder / f"frame-{number:06}.{form}").write_text(_text(form, records))
    return folder


def _record(second, key, rng):
    return {
        "time": datetime.fromtimestamp(_START + second, UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "key": key,
        "value": rng.choice(["car", "bus", "person"]),
        "prob": rng.randrange(1, 1000) / 1000,
    }


def _text(form, records):
    if form == "jsonl":
        return "".join(f"{json.dumps(record)}\n" for record in records)
    if form == "csv":
        rows = [records[0], *(record.values() for record in records)]
        return "".join(f"{','.join(map(str, row))}\n" for row in rows)
    boxes = [{"value": record["value"], "prob": record["prob"]} for record in records]
    return json.dumps(
        {name: records[0][name] for name in ("time", "key")} | {"boxes": boxes}, indent=2
    )


def _rows(path):
    return list(map(json.loads, path.read_text().splitlines()))


def _check_agreement(ours, theirs):
    """Proof that both sides of the race work out the same things."""
    for row, exact in zip(_rows(ours), _rows(theirs), strict=True):
        assert row["key"] == exact["key"]
        for field in ("count", "distinct_count"):
            assert math.isclose(row[field], exact[field], rel_tol=1e-6), field
