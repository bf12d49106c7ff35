"""Seeded models of a writer, a log rotator and a job that is stopped and killed among them.

Time is simulated, so nothing sleeps. To try more seeds, or to repeat one:

    PROBSTREAM_MODEL_SEEDS=0:5000 pytest tests/pipelines/live/test_rotation_model.py
"""

import gzip
import itertools
import os
import random
import time
from collections import Counter

import pytest
import zstandard

from support.live import Watched, lines, source

SEEDS = range(*map(int, os.environ.get("PROBSTREAM_MODEL_SEEDS", "0:25").split(":")))
PACKERS = {".gz": gzip.compress, ".zst": zstandard.compress}
# Both the header and the end of every row are the same for more than a kilobyte.
WIDE_HEADER = f"time,value,{'a_long_name_' * 100}\n"
WIDE_ROW = "{},1," + "x" * 1200 + "\n"


class Clock:
    """Stands in for the wall clock and the monotonic one, and dates the files."""

    def __init__(self, monkeypatch):
        self.now = float(int(time.time()))
        monkeypatch.setattr(time, "time", lambda: self.now)
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "sleep", lambda _: None)

    def write(self, path, data, mode="ab"):
        with path.open(mode) as file:
            file.write(data)
        self.now += 0.001
        os.utime(path, (self.now, self.now))


class Job:
    """A reader with checkpoints. A kill takes back all that it gave since the last one.

    `seen` has the records that were in some file during a poll.
    """

    def __init__(self, source, clock):
        self._source, self._clock = source, clock
        self._watched = None
        self._saved = b"", [], [], frozenset()
        self.kill()

    @property
    def watermark(self):
        return self._watched.watermark

    def poll(self):
        self._clock.now += 0.06
        if self._watched is None:
            self._watched = Watched(self._source, position=self._saved[0])
        self._watched.poll()
        self.times = self._times_before + self._watched.times
        self.rejects = self._rejects_before + self._watched.rejects

    def checkpoint(self):
        if self._watched:
            self._saved = self._watched.reader.position(), self.times, self.rejects, self.seen

    def kill(self):
        if self._watched:
            self._watched.reader.close()
        self._watched = None
        _, self.times, self.rejects, self.seen = self._saved
        self._times_before, self._rejects_before = self.times, self.rejects

    def stop(self):
        self.checkpoint()
        self.kill()


class Logs:
    """A writer and a rotator. Each record's time is its number, so that it can be traced.

    The methods that yield are operations of several steps, between which the job may act.
    """

    def __init__(self, folder, rng, clock):
        self._folder, self._rng, self._clock = folder, rng, clock
        self._wide = rng.random() < 0.4
        self._suffix = ".csv" if self._wide else ".log"
        self._rotated_name = rng.choice(
            ["app{suffix}.{n}", "app-{n}{suffix}", "old/app{suffix}.{n}"]
        )
        self._rotated = []
        self._numbers = itertools.count(1)
        self._records, self._holes = {}, {}
        self._leaves_holes = rng.random() < 0.3  # As a writer without O_APPEND does.
        self.log = folder / f"app{self._suffix}"
        self.written = self._pending = self.lossy_steps = 0
        self.destroyed = set()
        self.history = []
        (folder / "old").mkdir()
        self._create(self.log)

    def steps(self):
        operations = [self.append] * 4 + [self.rename, self.copy_and_truncate, self.compress] * 2
        operations += [self.frame, self.frame, self.renumber, self.delete, self.replace]
        while True:
            operation = self._rng.choice(operations)
            for step in operation():
                self.history.append(f"{operation.__name__}: {step}")
                yield False
            yield True

    def append(self, path=None):
        path = path or self.log
        yield from self._write_in_two(path, self._new_records(path))

    def frame(self):
        """A file of its own, whose name is like that of a rotated log."""
        path = self._folder / f"app-0{next(self._numbers)}{self._suffix}"
        self._records[path] = []
        data = self._new_records(path)
        if packing := self._rng.choice(["", *PACKERS]):
            data = PACKERS[packing](data)
            path = self._move_records(path, path.with_name(path.name + packing))
        self._rotated.append(path)
        yield from self._write_in_two(path, data)

    def rename(self):
        rotated = self._move_records(self.log, self._next_name())
        self.log.rename(rotated)
        self._rotated.append(rotated)
        yield rotated.name
        self._create(self.log)
        yield "created"
        if self._rng.random() < 0.4:  # The writer has not yet moved to the new file.
            yield from self.append(rotated)

    def copy_and_truncate(self):
        copy = self._next_name()
        self._records[copy] = list(self._records[self.log])
        yield from self._write_in_two(copy, self.log.read_bytes())
        if self._rng.random() < 0.4:
            self.lossy_steps += 1
            yield from self.append()
        self.destroyed |= set(self._records[self.log]) - set(self._records[copy])
        self._rotated.append(copy)
        hole = self.log.stat().st_size * self._leaves_holes
        self._create(self.log)
        self._holes[self.log] = hole
        yield "truncated"

    def compress(self):
        if plain := [path for path in self._rotated if path.suffix not in PACKERS]:
            path, packing = self._rng.choice(plain), self._rng.choice(list(PACKERS))
            archive = self._move_records(path, path.with_name(path.name + packing))
            yield from self._write_in_two(archive, PACKERS[packing](path.read_bytes()))
            path.unlink()
            self._rotated[self._rotated.index(path)] = archive
            yield f"removed {path.name}"

    def renumber(self):
        if self._rotated:
            path = self._rotated.pop(0)
            renamed = self._next_name(path.suffix if path.suffix in PACKERS else "")
            self._rotated.append(path.rename(self._move_records(path, renamed)))
            yield f"{path.name} to {renamed.name}"

    def delete(self):
        if self._rotated:
            (path := self._rotated.pop(0)).unlink()
            self.destroyed |= set(self._records.pop(path))
            self.lossy_steps += 1
            yield path.name

    def replace(self):
        """A longer version takes the log's place, as rsync does it."""
        draft = self._folder / ".draft"
        self._clock.write(draft, self.log.read_bytes() + self._new_records(self.log))
        draft.rename(self.log)
        self.written = self._pending
        yield "replaced"

    def _create(self, path):
        self._records[path] = []
        self._clock.write(path, b"", "wb")

    def _next_name(self, packing=""):
        name = self._rotated_name.format(suffix=self._suffix, n=next(self._numbers))
        return self._folder / (name + packing)

    def _move_records(self, path, to):
        self._records[to], self._holes[to] = self._records.pop(path), self._holes.pop(path, 0)
        return to

    def _new_records(self, path):
        numbers = range(self.written, self.written + self._rng.choice([1, 1, 3, 70]))
        header = WIDE_HEADER * (not self._records[path])
        self._records[path] += numbers
        self._pending = numbers.stop
        text = header + "".join(map(WIDE_ROW.format, numbers)) if self._wide else lines(*numbers)
        return bytes(self._holes.pop(path, 0)) + text.encode()

    def _write_in_two(self, path, data):
        cut = self._rng.choice([0, self._rng.randint(0, len(data)), len(data)])
        self._clock.write(path, data[:cut])
        yield f"{cut} bytes to {path.name}"
        self._clock.write(path, data[cut:])
        self.written = self._pending
        yield f"{len(data) - cut} more bytes to {path.name}"


def race(monkeypatch, rng, step):
    """Now and then, let `step` happen while the reader is in the middle of looking at files."""
    busy = []

    def interleave(function):
        def call(*args, **options):
            result = function(*args, **options)
            if not busy and rng.random() < 0.03:
                busy.append(True)
                step()
                busy.clear()
            return result

        return call

    for name in ("stat", "fstat"):
        monkeypatch.setattr(os, name, interleave(getattr(os, name)))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_record_counts_once_or_a_warning_says_what_was_lost(tmp_path, capsys, seed):
    rng = random.Random(seed)
    with pytest.MonkeyPatch.context() as monkeypatch:
        clock = Clock(monkeypatch)
        logs = Logs(tmp_path, rng, clock)
        job = Job(source(tmp_path, size=10**6), clock)
        steps, attention, racing = logs.steps(), rng.choice([0.1, 0.4, 0.9]), rng.random() < 0.3
        for _ in range(60):
            next(steps)
            while rng.random() < attention * 0.8:
                action = rng.choice(["poll"] * 5 + ["checkpoint", "stop", "kill", "wait"])
                logs.history.append(action)
                if action == "poll":
                    written = logs.written
                    with pytest.MonkeyPatch.context() as during:
                        if racing:
                            race(during, rng, lambda: next(steps))
                        job.poll()
                    job.seen |= set(range(written)) - logs.destroyed
                elif action == "wait":
                    clock.now += rng.choice([6, 70])
                else:
                    getattr(job, action)()
        while not next(steps):
            pass
        for _ in range(6):
            job.poll()
            clock.now += 20
        job.stop()
        job.poll()
        job.stop()

    said = capsys.readouterr().err
    print(*logs.history, said.replace(str(tmp_path), ""), sep="\n")
    # A line of which only half was read before it was destroyed can only be rejected.
    assert len(job.rejects) <= logs.lossy_steps
    assert not any(reject.late for reject in job.rejects)
    assert [time for time, count in Counter(job.times).items() if count > 1] == []
    missing = set(range(logs.written)) - set(job.times)
    assert missing <= logs.destroyed
    # Of records that came and went while it was not looking, the job can know nothing.
    if missing & job.seen:
        assert "removed or overwritten" in said


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 5])
def test_windows_close_while_files_keep_coming(tmp_path, seed):
    """A file for each frame. Its records share one time, or nearly; it may be empty at first."""
    rng = random.Random(seed)
    every, spread, opened_early = rng.choice([0.5, 1, 3]), seed % 4 == 3, seed % 2 == 1
    packing = rng.choice(["", ".gz"])
    with pytest.MonkeyPatch.context() as monkeypatch:
        clock = Clock(monkeypatch)
        job = Job(source(tmp_path, size=5, delay=5), clock)
        began, written = clock.now, []
        for frame in range(int(40 / every)):
            clock.now = now = began + frame * every
            written += (times := [now - 0.25 * spread, now])
            data = lines(*times).encode()
            path = tmp_path / f"{frame}.jsonl{packing}"
            clock.write(path, gzip.compress(data) if packing else data)
            if opened_early:
                clock.write(path.with_name(f"{frame + 1}.jsonl{packing}"), b"")
            rng.choice([job.checkpoint] * 6 + [job.stop, job.kill])()
            job.poll()
            # The delay, the wait for a quiet file, and a few frames for a restart.
            assert now < began + 25 or job.watermark >= now - 5 - 10 - 3 * every
        job.poll()
        assert (sorted(job.times), job.rejects) == (sorted(written), [])
        job.kill()
