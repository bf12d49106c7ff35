"""Kill a checkpointed job again and again as its input grows, and compare an unbroken run.

Each life is forked from a server that has imported Beam, and kills itself at a seeded moment.
"""

import csv
import functools
import itertools
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import pyarrow.parquet as pq

from probstream.pipelines.cli import main
from probstream.pipelines.runners.live import checkpoint_format, checkpoints
from probstream.pipelines.sinks import bytes
from probstream.pipelines.sources.live.watermarks import reader

from .cli import Outcome
from .live import Sender, append
from .results import close_to, sql

WINDOWS = {
    "fixed": ["--window=10s"],
    "sliding": ["--window=20s", "--slide=10s", "--early=200ms"],
    "session": ["--session=1s"],
}
MOMENTS = ("mid-checkpoint", "mid-write", "at random", "after a checkpoint", "mid-Parquet")
ORIGIN = 1_767_571_200

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "probstream.pipelines.runners.live.driver",
        "probstream.pipelines.store.writing.writer",
        "pytest",
    ]
)


class Topic:
    """Two partitions."""

    def __init__(self, url):
        self.words, self._sender = [url, "--idle=1h"], Sender(url)

    def send(self, lines, rng=None):
        for partition in (0, 1):
            self._sender.send(*(lines[partition::2] if rng else lines), partition=partition)


class Logs:
    """A log that is now and then renamed, or copied and truncated."""

    def __init__(self, folder):
        folder.mkdir()
        self.words, self._log, self._turns = [folder, "--follow"], folder / "app.log", 0
        self._log.touch()

    def send(self, lines, rng=None):
        text = "".join(f"{line}\n" for line in lines)
        append(self._log, text)
        if rng and (event := rng.random()) < 0.1:
            self._turns += 1
            rotated = self._log.with_name(f"app.log.{self._turns}")
            if event < 0.05:
                self._log.rename(rotated)
            else:
                shutil.copy(self._log, draft := self._log.with_name(".copy"))
                draft.rename(rotated)
            self._log.write_text("")


def trial(source, kind, folder, kills, seed):
    """What a job that was killed so often wrote, and what an unbroken one wrote."""
    rng = random.Random(seed)
    words = [*source.words, *WINDOWS[kind], "--delay=2s", "--aggregates=count,sum,distinct,top"]
    words += ["--alert=count>=3", "--alert-at=0.9"]
    broken, unbroken = folder / "broken", folder / "unbroken"
    saving = ["--checkpoint", broken / "state", "--checkpoint-every=150ms"]
    seconds = itertools.count(ORIGIN, 5)
    for moment in itertools.islice(itertools.cycle(MOMENTS), seed, seed + kills):
        with _Life(broken, words + saving, moment, rng.randint(1, 4)) as life:
            # Ever more slowly, so that a slow machine is not buried.
            for pause in itertools.takewhile(lambda _: life.alive(), itertools.count(0.03, 0.03)):
                source.send(_five_seconds(next(seconds), rng), rng)
                life.process.join(pause)
            assert life.process.exitcode == -signal.SIGKILL, life.log
    end = next(seconds)
    source.send([_record(end + 25, "last", rng), _record(end + 55, "left open", rng)])
    return _finish(broken, words + saving), _finish(unbroken, words)


def differences(broken, unbroken):
    """The outputs that are not the same."""
    assert all(unbroken.values()), "an output that is empty shows nothing"
    return [name for name, rows in unbroken.items() if broken[name] != close_to(rows)]


def _five_seconds(start, rng):
    """Out of order within the delay, with a late record and a broken one among them."""
    times = [start + step / 20 - rng.uniform(0, 2) for step in range(100)]
    lines = [_record(when, f"k{rng.randrange(6)}", rng) for when in times]
    lines.insert(rng.randint(50, 100), _record(start - 40, "late", rng))
    lines.insert(rng.randint(50, 100), f"broken at {start}")
    return lines


def _record(seconds, key, rng):
    probs = [rng.randint(1, 42) / 128 for _ in range(3)]  # Sums are exact, so ties stay ties.
    values = rng.sample(range(20), 3)
    return json.dumps({"time": round(seconds, 3), "key": key, "values": values, "probs": probs})


def _finish(folder, words):
    with _Life(folder, words) as life:
        while not any('"last"' in row and "on_time" in row for row in _lines(folder / "x.jsonl")):
            assert life.alive(), life.log
            time.sleep(0.05)
        life.process.terminate()
        life.process.join(60)
        assert life.process.exitcode == 0, life.log
    stored = "SELECT key, start_us, pane, items, count, sum FROM probstream_windows"
    names = ("key", "window_start", "pane", "items", "count", "sum")
    rejects = map(json.loads, _lines(folder / "rejects.jsonl"))
    printed = _final(map(json.loads, _lines(folder / "stdout")))
    return {
        "JSON Lines": _final(map(json.loads, _lines(folder / "x.jsonl"))),
        "CSV": _final(
            {n: row[n] for n in names} for row in csv.DictReader(_lines(folder / "x.csv"))
        ),
        "Parquet": _final(pq.read_table(folder / "x.parquet").to_pylist()),
        "store": _final(dict(zip(names, row, strict=True)) for row in sql(folder / "x.db", stored)),
        "standard output, less repeats": list({_window(row): row for row in printed}.values()),
        "rejects": sorted([reject["record"], reject["reason"]] for reject in rejects),
        # With early panes, when an alert comes depends on the clock; whether it does, does not.
        "alerts": sorted(map(_window, map(json.loads, _lines(folder / "alerts.jsonl")))),
        "tally": Outcome(0, "", life.log[life.log.rindex("probstream: read ") :]).tally,
    }


def _lines(path):
    return path.read_text().splitlines() if path.exists() else []


def _window(row):
    return row["key"], row["window_start"]


def _final(rows):
    return sorted((row for row in rows if row["pane"] != "early"), key=_window)


class _Life:
    def __init__(self, folder, words, moment=None, turn=0):
        folder.mkdir(exist_ok=True)
        outputs = [f"--output={folder}/x.{end}" for end in ("jsonl", "csv", "parquet", "db")]
        words = ["run", *words, *outputs, "--output=-", f"--rejects={folder}/rejects.jsonl"]
        words.append(f"--alerts={folder}/alerts.jsonl")
        self._folder = folder
        self.process = _FORKS.Process(target=_live, args=(folder, [*map(str, words)], moment, turn))

    def __enter__(self):
        self.process.start()
        self._deadline = time.monotonic() + 120
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()

    def alive(self):
        assert time.monotonic() < self._deadline, self.log
        return self.process.is_alive()

    @property
    def log(self):
        return (self._folder / "stderr").read_text()


def _live(folder, words, moment, turn):
    for stream, name in ((sys.stdout, "stdout"), (sys.stderr, "stderr")):
        with (folder / name).open("ab") as file:
            os.dup2(file.fileno(), stream.fileno())
    reader._IDLE_TIMEOUT = 0.2  # Or each rotated file would hold the windows for ten seconds.
    if moment:
        _doom(moment, turn)
    sys.exit(main(words))


def _doom(moment, turn):
    """Arrange a `kill -9` the `turn`-th time that the moment comes."""

    def die(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    def replace(owner, name, fatal, counts=lambda *_: True):
        original, turns = getattr(owner, name), itertools.count(1)

        @functools.wraps(original)
        def either(*args, **options):
            if counts(*args) and next(turns) == turn:
                return fatal(functools.partial(original, **options), *args)
            return original(*args, **options)

        setattr(owner, name, either)

    def half_a_checkpoint(encode, saved):
        data = b"".join(encode(saved))
        yield data[: len(data) // 2]
        die()

    def half_the_rows(write, file, data):
        die(write(file, data[: len(data) // 2]))

    match moment:
        case "mid-checkpoint":
            replace(checkpoint_format.Checkpoint, "encode", half_a_checkpoint)
        case "after a checkpoint":  # It has its name, and the oldest is yet to be removed.
            replace(checkpoints, "sync", die, Path.is_dir)
        case "mid-write":
            turn *= 3  # A batch goes to as many files.
            replace(bytes.GrowingFile, "write", half_the_rows, lambda _, data: data)
        case "mid-Parquet":
            replace(bytes.WholeFile, "close", die)
        case "at random":
            threading.Timer(0.37 * turn, die).start()
