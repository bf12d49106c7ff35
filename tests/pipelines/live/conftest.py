import pytest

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
