"""Live input on one machine: how soon a window appears, the rate from Kafka, and a long run.

Needs the broker of `deploy/services.sh`, and starts it if it is not up.
"""

import contextlib
import json
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.json
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from tests.support.services import DEPLOY, KAFKA_PORT, fresh_topics, is_up

from .figures import Figure
from .process import PROBSTREAM
from .workload import live, zipf

BROKER = f"127.0.0.1:{KAFKA_PORT}"
START = 1_767_607_200
MESSAGES = 2_000_000
PARTITIONS = 3
WINDOWS = 10_000
PER_WINDOW = 200


def run():
    with _broker(), fresh_topics(BROKER) as topic, tempfile.TemporaryDirectory() as folder:
        delays = [*_delays(topic, Path(folder)), _crowded_delay(topic)]
        return [*delays, _rate(topic), _many_keys(topic), *_long_run(Path(folder))]


@contextlib.contextmanager
def _broker():
    with contextlib.ExitStack() as stack:
        if not is_up("kafka"):
            stack.callback(subprocess.run, [DEPLOY / "services.sh", "down", "kafka"])
            subprocess.run([DEPLOY / "services.sh", "up", "kafka"], check=True)
        yield


@contextlib.contextmanager
def _job(*args, stdin=subprocess.DEVNULL, prefix=()):
    """A job that has started to read, so that no figure includes the import of Beam."""
    command = [*prefix, *PROBSTREAM, "run", *map(str, args), "--delay=0"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=stdin, stdout=pipe, stderr=pipe) as job:
        try:
            if b"reading" not in (said := job.stderr.readline()):
                raise RuntimeError(said.decode())
            yield job
        finally:
            job.kill()


def _record(seconds, key, body='"value":1'):
    return f'{{"time":{START + seconds:.3f},"key":"{key}",{body}}}'.encode()


def _bodies(count=100_003):
    """Three alternatives, with values Zipf(1.2) over a million."""
    rng = np.random.default_rng(0)
    values = zipf(rng, 3 * count).reshape(count, 3).tolist()
    probs = (rng.dirichlet(np.ones(4), count)[:, :3] * 1000 // 1 / 1000).tolist()
    return [f'"values":{v},"probs":{p}' for v, p in zip(values, probs, strict=True)]


def _delays(topic, folder):
    url, path = topic(), folder / "followed.jsonl"
    producer = Producer({"bootstrap.servers": BROKER, "linger.ms": 0})

    def produce(record):
        producer.produce(url.rpartition("/")[2], record)
        producer.flush()

    with _job(url, "--window=1s") as job:
        yield _delay("Kafka", job, produce)
    with path.open("ab", buffering=0) as file, _job(path, "--follow", "--window=1s") as job:
        yield _delay("a file", job, lambda record: file.write(record + b"\n"))


def _delay(source, job, send, trials=20):
    rng, delays = np.random.default_rng(0), []
    send(_record(0, "k"))
    for second in range(1, trials + 2):
        time.sleep(rng.uniform(0, 0.1))  # So as not to fall into step with the polls.
        sent = time.perf_counter()
        send(_record(second, "k"))
        assert json.loads(job.stdout.readline())["items"] == 1
        delays.append(time.perf_counter() - sent)
    del delays[0]  # The job was still connecting.
    detail = f"median {statistics.median(delays):.2f} s of {trials} windows"
    name = f"From the closing record to the window, {source}, worst"
    return Figure(name, max(delays), "s", at_most=1, detail=detail)


def _crowded_delay(topic, keys=10_000, trials=5):
    url, bodies, delays = topic(), _bodies(), []
    producer = Producer({"bootstrap.servers": BROKER, "linger.ms": 0})
    with _job(url, "--window=1s") as job:
        for second in range(trials):
            for number in range(6 * keys):
                record = _record(second + 0.5, f"k{number % keys}", bodies[number])
                producer.produce(url.rpartition("/")[2], record)
            producer.flush()
            time.sleep(2)
            sent = time.perf_counter()
            producer.produce(url.rpartition("/")[2], _record(second + 1, "k0"))
            producer.flush()
            lines = [job.stdout.readline() for _ in range(keys)]
            delays.append(time.perf_counter() - sent)
            assert json.loads(lines[-1])["items"] == 6
    name = f"From the closing record to the last of {keys:,} keys' windows, worst"
    return Figure(name, max(delays), "s", at_most=3, detail=f"of {trials} windows")


def _many_keys(topic):
    """Whole processes on one core, until the last window is out."""

    def filled(keys):
        url, lines = topic(), live(keys).read_bytes().splitlines()
        producer = Producer({"bootstrap.servers": BROKER, "linger.ms": 50})
        for number, line in enumerate([*lines, _record(600, "k")]):
            producer.produce(url.rpartition("/")[2], line)
            if number % 50_000 == 0:
                producer.flush()
        producer.flush()
        return url, len(lines)

    def seconds(url, left):
        began = time.perf_counter()
        with _job(url, "--window=1m", prefix=["taskset", "--cpu-list", "0"]) as job:
            while left:
                left -= int(re.search(rb'"items": (\d+)', job.stdout.readline())[1])
            return time.perf_counter() - began

    topics = filled(1), filled(10_000)
    one, many = map(min, zip(*([seconds(*x) for x in topics] for _ in range(2)), strict=True))
    detail = f"{many:.1f} s ÷ {one:.1f} s"
    return Figure("From Kafka: 10,000 keys ÷ one", many / one, "x", at_most=3, detail=detail)


def _rate(topic):
    url, bodies = topic(PARTITIONS), _bodies()
    name, minutes = url.rpartition("/")[2], 10
    producer = Producer({"bootstrap.servers": BROKER, "linger.ms": 50})
    for number in range(MESSAGES):
        seconds = number * (minutes * 60_000) // MESSAGES / 1000
        record = _record(seconds, f"k{number % 4}", bodies[number % len(bodies)])
        producer.produce(name, record, partition=number % PARTITIONS)
        if number % 50_000 == 0:
            producer.flush()
    for partition in range(PARTITIONS):
        producer.produce(name, _record(minutes * 60, "k0"), partition=partition)
    producer.flush()

    def job_seconds():
        with _job(url, "--window=1m") as job:
            began, items = time.perf_counter(), 0
            while items < MESSAGES:
                items += json.loads(job.stdout.readline())["items"]
            return time.perf_counter() - began

    trials = [(_bare_seconds(name), job_seconds()) for _ in range(2)]
    bare, ours = (MESSAGES / min(seconds) for seconds in zip(*trials, strict=True))
    detail = f"{ours:,.0f} against {bare:,.0f} messages a second; 4 keys, every aggregate"
    title = "Rate from Kafka, of a bare consume-and-parse loop's"
    return Figure(title, 100 * ours / bare, "%", at_least=40, detail=detail)


def _bare_seconds(name):
    """`consume` in batches, then Arrow's JSON parser, and nothing else."""
    config = {"bootstrap.servers": BROKER, "group.id": "bare", "enable.auto.commit": False}
    consumer = Consumer(config | {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100})
    began, rows = time.perf_counter(), 0
    consumer.assign([TopicPartition(name, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
    while rows < MESSAGES:
        if messages := consumer.consume(min(10_000, MESSAGES - rows), 1):
            lines = b"\n".join([message.value() for message in messages])
            rows += len(pyarrow.json.read_json(pa.BufferReader(lines)))
    seconds = time.perf_counter() - began
    consumer.close()
    return seconds


def _long_run(folder):
    """Every window has a key of its own, so that state left behind by either would show."""
    path, bodies = folder / "long.jsonl", _bodies()
    with path.open("wb") as file:
        for number in range((WINDOWS + 1) * PER_WINDOW):
            key = f"k{number // PER_WINDOW}"
            file.write(_record(number / PER_WINDOW, key, bodies[number % len(bodies)]) + b"\n")

    for kind, flag in (("fixed", "--window=1s"), ("session", "--session=1s")):
        times, sizes = [], []
        with _job(path, "--follow", flag) as job:
            process = psutil.Process(job.pid)
            for _ in range(WINDOWS - 1):
                assert json.loads(job.stdout.readline())["items"] == PER_WINDOW
                times.append(time.perf_counter())
                sizes.append(process.memory_info().rss / 2**20)
        # Windows come in bursts, one for each batch, so a rate is the slope of a line through them.
        early, late = slice(WINDOWS // 10, WINDOWS * 4 // 10), slice(WINDOWS * 7 // 10, None)
        before, after = (1 / _slope(times[part]) for part in (early, late))
        yield Figure(
            f"Rate at the end of {WINDOWS:,} {kind} windows, of that near the start",
            after / before,
            "x",
            at_least=0.8,
            detail=f"{before:,.0f} then {after:,.0f} windows a second, of {PER_WINDOW} items",
        )
        before, after = max(sizes[early]), max(sizes[late])
        yield Figure(
            f"Memory at the end of {WINDOWS:,} {kind} windows, of that near the start",
            after / before,
            "x",
            at_most=1.1,
            detail=f"{before:,.0f} then {after:,.0f} MB",
        )


def _slope(values):
    return np.polyfit(np.arange(len(values)), values, 1)[0]
