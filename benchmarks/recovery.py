"""A long run on one machine: a hundred kills, restarts, the cost of checkpoints, a store's size.

Needs the broker of `deploy/services.sh`, and starts it if it is not up.
"""

import contextlib
import itertools
import json
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from probstream.pipelines.results.record_counts import Reject
from tests.support import kills
from tests.support.results import MINUTES, result
from tests.support.sinks import open_output, open_rejects

from .figures import Figure
from .live_jobs import TopicWriter, bodies, record, running, topics

KILLS = 100
KILLS_A_TRIAL = 5
PER_SECOND = 100
RECORDS = 6_000_000


def run():
    with topics() as topic, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return [
            _kills(topic, folder),
            *(_restart(topic, folder, hours) for hours in (1, 10)),
            *(_cost(folder, keys) for keys in (4, 10_000)),
            _retained(folder),
        ]


def _kills(topic, folder):
    """Each trial has a kill in mid-checkpoint, two in mid-write and two at other moments."""
    cases, wrong = itertools.cycle(itertools.product(kills.WINDOWS, ("kafka", "files"))), []
    for seed, (kind, origin) in zip(range(KILLS // KILLS_A_TRIAL), cases, strict=False):
        (place := folder / f"trial-{seed}").mkdir()
        source = kills.Topic(topic(2)) if origin == "kafka" else kills.Logs(place / "logs")
        outputs = kills.trial(source, kind, place, KILLS_A_TRIAL, seed)
        wrong += [f"{name} (seed {seed})" for name in kills.differences(*outputs)]
    detail = ", ".join(wrong) or "Kafka and rotating files; fixed, sliding and session windows"
    name = f"Outputs that differ from an unbroken run's, through {KILLS} kills"
    return Figure(name, len(wrong), at_most=0, detail=detail)


def _until_key(job, key):
    mark = json.dumps(key).encode()
    if not any(mark in line for line in job.stdout):
        raise RuntimeError(job.stderr.read().decode())


def _restart(topic, folder, hours):
    """From a new process to the window that was newest then, with a minute's records waiting."""
    source, some = TopicWriter(topic(3)), bodies()

    def messages(first, last, marker):
        """The third partition is never written. The marker's window is the last to close."""
        for number in range(first * PER_SECOND, (last - 1) * PER_SECOND):
            value = record(number / PER_SECOND, f"k{number % 100}", some[number % len(some)])
            yield {"value": value, "partition": number % 2}
        for partition in (0, 1):
            for value in (record(last - 1, marker), record(last, "k0")):
                yield {"value": value, "partition": partition}

    flags = source.url, "--window=1m", "--checkpoint", folder / f"restart-{hours}"
    source.fill(messages(0, end := hours * 3600, "history"))
    with running(*flags) as job:
        _until_key(job, "history")
        with contextlib.suppress(subprocess.TimeoutExpired):
            job.communicate(timeout=15)  # A checkpoint and a half. Unread output would block it.
    source.fill(messages(end, end + 60, "news"))
    began = time.perf_counter()
    with running(*flags) as job:
        _until_key(job, "news")
        seconds = time.perf_counter() - began
    name = f"From a restart to current results, with {hours} h of history"
    detail = f"{end * PER_SECOND:,} messages, 100 keys; includes the import of Beam"
    return Figure(name, seconds, "s", at_most=10, detail=detail)


def _cost(folder, keys):
    """At the default interval. The quickest of three runs each, which take turns."""
    path, some, minutes = folder / "cost.jsonl", bodies(), 10
    with path.open("wb") as file:
        for number in range(RECORDS):
            seconds = number * (minutes * 60_000) // RECORDS / 1000
            key = f"k{number * 7919 % keys}"
            file.write(record(seconds, key, some[number % len(some)]) + b"\n")
        for seconds, key in ((minutes * 60, "last"), (minutes * 60 + 60, "k0")):
            file.write(record(seconds, key, some[0]) + b"\n")

    def seconds_with(*flags):
        with running(path, "--follow", "--window=1m", *flags) as job:
            began = time.perf_counter()
            _until_key(job, "last")
            return time.perf_counter() - began

    trials = [
        (seconds_with(), seconds_with("--checkpoint", folder / f"cost-{keys}-{turn}"))
        for turn in range(3)
    ]
    plain, saving = (RECORDS / min(seconds) for seconds in zip(*trials, strict=True))
    name = f"Rate lost to checkpoints, {keys:,} keys"
    detail = f"{saving:,.0f} against {plain:,.0f} records a second"
    return Figure(name, 100 * (1 - saving / plain), "%", at_most=15, detail=detail)


def _retained(folder, minutes=60, keys=100):
    """The file's size through ten times the period, with a reject in every minute."""
    store, sizes = folder / "retained.db", []
    job = replace(MINUTES, retain=60 * minutes)
    with (
        open_output(str(store), job, live=True) as output,
        open_rejects(str(store), live=True) as rejects,
    ):
        for minute in range(10 * minutes):
            output.write([result(f"k{key}", 60 * minute, items=20) for key in range(keys)])
            rejects.write([Reject("why", f"line {minute}", "x" * 1000)])
            sizes.append(store.stat().st_size / 2**20)
    before, after = max(sizes[: 3 * minutes]), max(sizes)
    name = "Store under --retain: size after ten periods ÷ after three"
    return Figure(
        name, after / before, "x", at_most=1.1, detail=f"{before:.1f} then {after:.1f} MB"
    )
