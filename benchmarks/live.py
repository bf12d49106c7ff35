"""Live input on one machine: how soon a window appears, the rate from Kafka, and a long run.

Needs the broker of `deploy/services.sh`, and starts it if it is not up.
"""

import json
import re
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.json
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from .figures import Figure
from .live_jobs import BROKER, TopicWriter, bodies, rate, record, running, topics
from .workload import live

MESSAGES = 2_000_000
PARTITIONS = 3
WINDOWS = 10_000
PER_WINDOW = 200


def run():
    with topics() as topic, tempfile.TemporaryDirectory() as folder:
        delays = [*_delays(topic, Path(folder)), _crowded_delay(topic)]
        return [*delays, _rate(topic), _many_keys(topic), *_long_run(Path(folder))]


def _delays(topic, folder):
    source, path = TopicWriter(topic(), linger_ms=0), folder / "followed.jsonl"
    with running(source.url, "--window=1s") as job:
        yield _delay("Kafka", job, source.send)
    with path.open("ab", buffering=0) as file, running(path, "--follow", "--window=1s") as job:
        yield _delay("a file", job, lambda line: file.write(line + b"\n"))


def _delay(source, job, send, trials=20):
    rng, delays = np.random.default_rng(0), []
    send(record(0, "k"))
    for second in range(1, trials + 2):
        time.sleep(rng.uniform(0, 0.1))  # So as not to fall into step with the polls.
        sent = time.perf_counter()
        send(record(second, "k"))
        assert json.loads(job.stdout.readline())["items"] == 1
        delays.append(time.perf_counter() - sent)
    del delays[0]  # The job was still connecting.
    detail = f"median {statistics.median(delays):.2f} s of {trials} windows"
    name = f"From the closing record to the window, {source}, worst"
    return Figure(name, max(delays), "s", at_most=1, detail=detail)


def _crowded_delay(topic, keys=10_000, trials=5):
    source, some, delays = TopicWriter(topic(), linger_ms=0), bodies(), []
    with running(source.url, "--window=1s") as job:
        for second in range(trials):
            source.send(*(record(second + 0.5, f"k{n % keys}", some[n]) for n in range(6 * keys)))
            time.sleep(2)
            sent = time.perf_counter()
            source.send(record(second + 1, "k0"))
            lines = [job.stdout.readline() for _ in range(keys)]
            delays.append(time.perf_counter() - sent)
            assert json.loads(lines[-1])["items"] == 6
    name = f"From the closing record to the last of {keys:,} keys' windows, worst"
    return Figure(name, max(delays), "s", at_most=3, detail=f"of {trials} windows")


def _many_keys(topic):
    """Whole processes on one core, until the last window is out."""

    def filled(keys):
        source, lines = TopicWriter(topic()), live(keys).read_bytes().splitlines()
        source.send(*lines, record(600, "k"))
        return source.url, len(lines)

    def seconds(url, left):
        began = time.perf_counter()
        with running(url, "--window=1m", prefix=["taskset", "--cpu-list", "0"]) as job:
            while left:
                left -= int(re.search(rb'"items": (\d+)', job.stdout.readline())[1])
            return time.perf_counter() - began

    inputs = filled(1), filled(10_000)
    one, many = map(min, zip(*([seconds(*x) for x in inputs] for _ in range(2)), strict=True))
    detail = f"{many:.1f} s ÷ {one:.1f} s"
    return Figure("From Kafka: 10,000 keys ÷ one", many / one, "x", at_most=3, detail=detail)


def _rate(topic):
    source, some, minutes = TopicWriter(topic(PARTITIONS)), bodies(), 10

    def message(number):
        seconds = number * (minutes * 60_000) // MESSAGES / 1000
        value = record(seconds, f"k{number % 4}", some[number % len(some)])
        return {"value": value, "partition": number % PARTITIONS}

    # One more in each partition closes the last window.
    source.fill(map(message, range(MESSAGES + PARTITIONS)))
    trials = [(_bare_rate(source.name), rate(MESSAGES, source.url)) for _ in range(2)]
    bare, ours = map(max, zip(*trials, strict=True))
    detail = f"{ours:,.0f} against {bare:,.0f} messages a second; 4 keys, the default aggregates"
    title = "Rate from Kafka, of a bare consume-and-parse loop's"
    return Figure(title, 100 * ours / bare, "%", at_least=40, detail=detail)


def _bare_rate(name):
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
    return MESSAGES / seconds


def _long_run(folder):
    """Every window has a key of its own, so that state left behind by either would show."""
    path, some = folder / "long.jsonl", bodies()
    with path.open("wb") as file:
        for number in range((WINDOWS + 1) * PER_WINDOW):
            key = f"k{number // PER_WINDOW}"
            file.write(record(number / PER_WINDOW, key, some[number % len(some)]) + b"\n")

    for kind, flag in (("fixed", "--window=1s"), ("session", "--session=1s")):
        times, sizes = [], []
        with running(path, "--follow", flag) as job:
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
