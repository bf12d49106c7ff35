"""What the benchmarks of live input share: topics, records and a running job."""

import contextlib
import json
import subprocess
import time

import numpy as np
from confluent_kafka import Producer

from tests.support.services import DEPLOY, KAFKA_PORT, fresh_topics, is_up

from .process import PROBSTREAM
from .workload import zipf

BROKER = f"127.0.0.1:{KAFKA_PORT}"
START = 1_767_607_200


@contextlib.contextmanager
def topics():
    """As `fresh_topics`, on the broker of `deploy/services.sh`, which is started if need be."""
    with contextlib.ExitStack() as stack:
        if not is_up("kafka"):
            stack.callback(subprocess.run, [DEPLOY / "services.sh", "down", "kafka"])
            subprocess.run([DEPLOY / "services.sh", "up", "kafka"], check=True)
        yield stack.enter_context(fresh_topics(BROKER))


class TopicWriter:
    """Writes a benchmark's messages to one Kafka topic."""

    def __init__(self, url, linger_ms=50):
        self.url, self.name = url, url.rpartition("/")[2]
        self._producer = Producer({"bootstrap.servers": BROKER, "linger.ms": linger_ms})

    def send(self, *values):
        self.fill({"value": value} for value in values)

    def fill(self, messages):
        """Each is the keywords of `Producer.produce`. Returns once all have arrived."""
        for number, message in enumerate(messages, 1):
            self._producer.produce(self.name, **message)
            if number % 50_000 == 0:  # The client's queue holds twice that.
                self._producer.flush()
        self._producer.flush()


def record(seconds, key, body='"value":1'):
    return f'{{"time":{START + seconds:.3f},"key":"{key}",{body}}}'.encode()


def bodies(count=100_003):
    """Three alternatives, with values Zipf(1.2) over a million."""
    rng = np.random.default_rng(0)
    values = zipf(rng, 3 * count).reshape(count, 3).tolist()
    probs = (rng.dirichlet(np.ones(4), count)[:, :3] * 1000 // 1 / 1000).tolist()
    return [f'"values":{v},"probs":{p}' for v, p in zip(values, probs, strict=True)]


@contextlib.contextmanager
def running(*args, prefix=()):
    """A job that has started to read, so that Beam is imported. It is killed after the block."""
    command = [*prefix, *PROBSTREAM, "run", *map(str, args), "--delay=0"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe) as job:
        try:
            said = b""
            while b"Ctrl-C" not in (line := job.stderr.readline()):
                if not line:
                    raise RuntimeError(said.decode())
                said += line
            yield job
        finally:
            job.kill()


def rate(items, *args):
    """Items a second, until one-minute windows that hold so many are out."""
    with running(*args, "--window=1m") as job:
        began, left = time.perf_counter(), items
        while left > 0:
            left -= json.loads(job.stdout.readline())["items"]
        return items / (time.perf_counter() - began)
