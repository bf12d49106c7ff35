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

from probstream.pipelines.outputs.opening import open_output, open_rejects
from probstream.pipelines.results.tally import Reject
from tests.support.kills import WINDOWS, Logs, Topic, differences, trial
from tests.support.live import Sender
from tests.support.results import MINUTES, result
from tests.support.services import fresh_topics

from .figures import Figure
from .live import BROKER, _bodies, _broker, _record
from .process import PROBSTREAM

KILLS = 100
KILLS_A_TRIAL = 5
PER_SECOND = 100
RECORDS = 6_000_000


def run():
    with _broker(), fresh_topics(BROKER) as topic, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return [
            _kills(topic, folder),
            *(_restart(topic, folder, hours) for hours in (1, 10)),
            *(_cost(folder, keys) for keys in (4, 10_000)),
            _retained(folder),
        ]


def _kills(topic, folder, kills=KILLS):
    """Each trial has a kill in mid-checkpoint, two in mid-write and two at other moments."""
    cases, wrong = itertools.cycle(itertools.product(WINDOWS, ("kafka", "files"))), []
    for seed, (kind, origin) in zip(range(kills // KILLS_A_TRIAL), cases, strict=False):
        (place := folder / f"trial-{seed}").mkdir()
        source = Topic(topic(2)) if origin == "kafka" else Logs(place / "logs")
        outputs = trial(source, kind, place, KILLS_A_TRIAL, seed)
        wrong += [f"{name} (seed {seed})" for name in differences(*outputs)]
    detail = ", ".join(wrong) or "Kafka and rotating files; fixed, sliding and session windows"
    name = f"Outputs that differ from an unbroken run's, through {kills} kills"
    return Figure(name, len(wrong), at_most=0, detail=detail)


class _Job:
    """Killed on leaving the block."""

    def __init__(self, *args):
        self._command = [*PROBSTREAM, "run", *map(str, args), "--window=1m", "--delay=0"]

    def __enter__(self):
        self._process = subprocess.Popen(
            self._command, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
        return self

    def __exit__(self, *_):
        with self._process:
            self._process.kill()

    def until_reading(self):
        while b"Ctrl-C" not in (line := self._process.stderr.readline()):
            if not line:
                raise RuntimeError("the job did not start")

    def run_on(self, seconds):
        """Its output is taken meanwhile, or it would block."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=seconds)

    def until_key(self, key):
        mark = json.dumps(key).encode()
        if not any(mark in line for line in self._process.stdout):
            raise RuntimeError(self._process.stderr.read().decode())


def _restart(topic, folder, hours):
    """From a new process to the window that was newest then, with a minute's records waiting."""
    sender, bodies = Sender(url := topic(3)), _bodies()

    def send(first, last, marker):
        """The third partition is never written. The marker's window is the last to close."""
        for number in range(first * PER_SECOND, (last - 1) * PER_SECOND):
            record = _record(number / PER_SECOND, f"k{number % 100}", bodies[number % len(bodies)])
            sender.producer.produce(sender.topic, record, partition=number % 2)
            if number % 50_000 == 0:
                sender.producer.flush()
        for partition in (0, 1):
            sender.send(_record(last - 1, marker), _record(last, "k0"), partition=partition)

    flags = url, "--checkpoint", folder / f"restart-{hours}"
    send(0, end := hours * 3600, "history")
    with _Job(*flags) as job:
        job.until_key("history")
        job.run_on(15)  # A checkpoint and a half.
    send(end, end + 60, "news")
    began = time.perf_counter()
    with _Job(*flags) as job:
        job.until_key("news")
        seconds = time.perf_counter() - began
    name = f"From a restart to current results, with {hours} h of history"
    detail = f"{end * PER_SECOND:,} messages, 100 keys; includes the import of Beam"
    return Figure(name, seconds, "s", at_most=10, detail=detail)


def _cost(folder, keys):
    """At the default interval. The quickest of three runs each, which take turns."""
    path, bodies, minutes = folder / "cost.jsonl", _bodies(), 10
    with path.open("wb") as file:
        for number in range(RECORDS):
            seconds = number * (minutes * 60_000) // RECORDS / 1000
            key = f"k{number * 7919 % keys}"
            file.write(_record(seconds, key, bodies[number % len(bodies)]) + b"\n")
        for seconds, key in ((minutes * 60, "last"), (minutes * 60 + 60, "k0")):
            file.write(_record(seconds, key, bodies[0]) + b"\n")

    def seconds_with(*flags):
        with _Job(path, "--follow", *flags) as job:
            job.until_reading()
            began = time.perf_counter()
            job.until_key("last")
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
