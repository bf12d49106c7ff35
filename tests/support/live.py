"""Drive live jobs and readers from tests."""

import json
import signal
import subprocess
import threading
import time

import numpy as np
from confluent_kafka import Producer

from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.results.record_counts import RecordCounts
from probstream.pipelines.sources.live.source import WHOLE, Source
from probstream.pipelines.sources.live.watermarks.strategy import WatermarkStrategy
from probstream.transforms import Windows

from .cli import COMMAND, Outcome

SECOND = 1_000_000


def record(seconds, value=1, **fields):
    return json.dumps({"time": seconds, "value": value, **fields})


def lines(*times):
    return "".join(f"{record(seconds)}\n" for seconds in times)


def append(path, text):
    with path.open("a") as file:
        file.write(text)


class Sender:
    def __init__(self, url, **config):
        self.brokers, self.topic = url.removeprefix("kafka://").split("/")
        defaults = {"bootstrap.servers": self.brokers, "enable.idempotence": True, "log_level": 0}
        self.producer = Producer(defaults | config)

    def send(self, *messages, partition=0):
        """A number stands for a record of that time."""
        for message in messages:
            payload = record(message) if isinstance(message, int | float) else message
            self.producer.produce(self.topic, payload, partition=partition)
        assert self.producer.flush(60) == 0


def source(*inputs, size=10, delay=0, idle=None, start="earliest", config=None, **columns):
    rules = WatermarkStrategy(Windows(size=size), delay, idle)
    options = ReadOptions(time_unit="s", **columns)
    return Source(tuple(map(str, inputs)), options, rules, start, config or {})


class Watched:
    """A reader, and all that it has given. Each poll checks what a reader promises a runner."""

    def __init__(self, source, shard=WHOLE, position=b""):
        self._source, self._shard = source, shard
        self.reader = source.open(shard, position)
        self.times, self.rejects, self.tally = [], [], RecordCounts()

    @property
    def watermark(self):
        return self.reader.watermark / SECOND

    @property
    def late(self):
        return [json.loads(reject.record)["time"] for reject in self.rejects if reject.late]

    def partial(self, *starts):
        """Those of the windows that begin then which are known to lack records."""
        size = self._source.rules.windows.size_us
        starts = np.array(starts)
        return starts[
            self.reader.data_gaps.overlap(starts * SECOND, starts * SECOND + size)
        ].tolist()

    def poll(self):
        told = self.reader.watermark
        for batch in self.reader.poll(0.01):
            assert (self._source.rules.windows.deadlines(batch.events.times) > told).all()
            self.times += (batch.events.times / SECOND).tolist()
            self.rejects += batch.rejects
            self.tally.add(batch.counts)
        assert self.reader.watermark >= told
        tally = self.tally
        assert tally.read == tally.used + tally.filtered + tally.rejected + tally.late
        assert len(self.rejects) == tally.rejected + tally.late

    def until(self, condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"stuck at {self.watermark}: {self.tally}"
            self.poll()

    def until_read(self, count):
        self.until(lambda: self.tally.read >= count)
        assert self.tally.read == count

    def until_watermark(self, seconds):
        self.until(lambda: self.watermark >= seconds)
        assert self.watermark == seconds

    def linger(self, seconds=0.3):
        """Give what must not happen the chance to."""
        deadline = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > deadline)
        self.poll()

    def reopen(self):
        """As a runner does after a failure."""
        position = self.reader.position()
        self.reader.close()
        self.reader = self._source.open(self._shard, position)


class Running:
    """`probstream run` in a process of its own."""

    def __init__(self, *args):
        pipe = subprocess.PIPE
        command = [*COMMAND, "run", *map(str, args)]
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
        self._out, self._err = [], []
        self._threads = [
            threading.Thread(target=_collect, args=pair)
            for pair in ((self.process.stdout, self._out), (self.process.stderr, self._err))
        ]
        for thread in self._threads:
            thread.start()

    @property
    def rows(self):
        return [json.loads(line) for line in list(self._out)]

    @property
    def stderr(self):
        return "".join(self._err)

    def write(self, text):
        self.process.stdin.write(text)
        self.process.stdin.flush()

    def until(self, condition, seconds=180):
        deadline = time.monotonic() + seconds
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.stderr
            time.sleep(0.05)

    def until_said(self, words):
        self.until(lambda: words in self.stderr)

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.wait()

    def wait(self):
        code = self.process.wait(180)
        for thread in self._threads:
            thread.join()
        return Outcome(code, "".join(self._out), self.stderr)

    def kill(self):
        with self.process:
            self.stop(signal.SIGKILL)


def _collect(stream, into):
    for line in stream:
        into.append(line)
