import time

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.runners.live.loop import JobLoop
from support.cli import call
from support.live import Running, Watched, source


@pytest.fixture
def watch():
    """Opens a reader on some inputs, and closes it afterwards."""
    opened = []

    def open_reader(*inputs, shard=(0, 1), position=b"", **settings):
        opened.append(Watched(source(*inputs, **settings), shard, position))
        return opened[-1]

    yield open_reader
    for watched in opened:
        watched.reader.close()


@pytest.fixture
def start():
    """Starts `probstream run`, and kills it afterwards."""
    jobs = []

    def start_job(*args):
        jobs.append(Running(*args))
        return jobs[-1]

    yield start_job
    for job in jobs:
        job.kill()


@pytest.fixture
def run(monkeypatch):
    """Runs a job in this process until it has read so many records in all, and stops it.

    Before that, `then` is called until it returns True. A `crash` stops it with no last
    checkpoint.
    """
    between_polls = JobLoop.between_polls

    def run_job(*args, read=0, then=lambda: True, crash=False):
        deadline = time.monotonic() + 60

        def step(loop, state):
            between_polls(loop, state)
            if loop.finished or loop._stopping:
                return
            if time.monotonic() > deadline:
                loop.failure = TimeoutError(loop._intake.counts)
            elif loop._intake.counts.read < read or not then():
                return
            elif crash:
                loop.failure = ProbstreamError("crashed")
            loop.stop()

        monkeypatch.setattr(JobLoop, "between_polls", step)
        return call("run", *args)

    return run_job
