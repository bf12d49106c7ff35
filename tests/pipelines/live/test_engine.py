"""The sources in a pipeline of one's own, and what the local engine holds meanwhile."""

import fcntl
import os
import threading
import time

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.metrics import MetricsFilter

from probstream.pipelines.live import FollowFiles, ReadKafka
from probstream.pipelines.runners.live import engine as feed
from probstream.pipelines.runners.live.engine import LocalSink, LocalSource
from probstream.pipelines.sources.live.source_reader import BATCH_BYTES
from probstream.sketches import Items
from probstream.transforms import Events, Summarize, Windows
from support.live import SECOND, Sender, append, lines, record
from support.services import wait_for

TEN = Windows(size=10)


def test_read_kafka_streams_on_the_default_runner(topic):
    sender = Sender(url := topic())
    sender.send(record(1, site="a"), record(2, site="b"), "junk", 25, record(3, site="a"))
    panes, refused = [], []
    pipeline = beam.Pipeline()
    read = ReadKafka(url, TEN, delay=0, idle=600, key="site", time_unit="s")
    events, rejects = pipeline | read.with_rejects()
    events | Summarize.Events(TEN) | "Panes" >> LocalSink(panes.extend)
    rejects | "Rejects" >> LocalSink(refused.extend)
    result = pipeline.run()
    try:
        wait_for(lambda: len(panes) >= 2 and len(refused) >= 2, "the first window")
    finally:
        result.cancel()
    assert sorted((pane.key, pane.end, pane.summary.items) for pane in panes) == [
        ("a", 10 * SECOND, 1),
        ("b", 10 * SECOND, 1),
    ]
    counters = result.metrics().query(MetricsFilter().with_namespace("probstream"))["counters"]
    counts = {counter.key.metric.name: counter.result for counter in counters}
    assert counts.pop("read") == sum(counts.values()) == 5
    assert counts["late"] == sum(reject.late for reject in refused) == 1


def test_two_sources_can_feed_one_pipeline(tmp_path, caplog):
    panes = []
    with beam.Pipeline() as pipeline:
        sources = []
        for name, text in (("a", lines(1, 50, 2)), ("b", lines(3, 51))):
            os.mkfifo(path := tmp_path / name)
            threading.Thread(target=append, args=(path, text), daemon=True).start()
            sources.append(pipeline | name >> FollowFiles(path, TEN, time_unit="s"))
        sources | beam.Flatten() | Summarize.Events(TEN) | LocalSink(panes.extend)
    assert sorted((pane.start, pane.summary.items) for pane in panes) == [(0, 2), (50 * SECOND, 2)]
    assert "0 rejected and 1 late so far" in caplog.text


def test_a_source_needs_windows():
    with pytest.raises(ValueError, match="needs windows"):
        FollowFiles("logs", Windows())


class Counting:
    """Each poll gives `windows` seconds of events, every second under a key of its own."""

    def __init__(self, polls, windows, before_poll):
        self.watermark, self._polls, self._windows = 0, polls, windows
        self._before_poll = before_poll

    @property
    def finished(self):
        return not self._polls

    def poll(self):
        self._before_poll()
        self._polls -= 1
        times = self.watermark + np.arange(self._windows) * SECOND
        self.watermark += self._windows * SECOND
        keys = pa.array(times).cast(pa.string())
        return [Events(Items.from_dicts([{1: 0.5}] * len(times)), times, keys)]


@pytest.mark.parametrize(
    "windows",
    [
        Windows(size=1, lateness=2, early=3600),
        Windows(size=2, slide=1),
        Windows(gap=1, lateness=2, early=3600),
    ],
    ids=["fixed", "sliding", "session"],
)
def test_closed_windows_leave_nothing_in_the_engine(monkeypatch, windows):
    monkeypatch.setattr(feed, "_SWEEP_EVERY", 0)
    held, panes, started = [], [], threading.Event()

    def measure():
        started.wait()
        context = result._evaluation_context
        steps = context._watermark_manager._transform_to_watermarks.values()
        keys = sum(map(len, context._transform_keyed_states.values()))
        held.append(keys + sum(len(step._fired_timers) + len(step._pending) for step in steps))

    pipeline = beam.Pipeline()
    (
        pipeline
        | LocalSource(Counting(10, 30, measure))
        | Summarize.Events(windows)
        | LocalSink(panes.extend)
    )
    result = pipeline.run()
    started.set()
    result.wait_until_finish()
    assert len(panes) == 300 * (2 if windows.slide else 1)
    assert max(held) == held[1] <= 6


def test_a_reader_that_fails_fails_the_pipeline():
    def fail():
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="the disk is gone"), beam.Pipeline() as pipeline:
        pipeline | LocalSource(Counting(1, 1, fail))


def test_a_slow_pipeline_blocks_the_producer(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    release, counts = threading.Event(), []

    def take(batches):
        counts.extend(map(len, batches))
        release.wait()

    pipeline = beam.Pipeline()
    pipeline | FollowFiles(path, TEN, time_unit="s") | LocalSink(take)
    result = pipeline.run()
    line = f"{record(1, padding='x' * 4000)}\n".encode()  # Short enough to be written whole.
    written, refusals = 0, 0
    with path.open("wb", buffering=0) as pipe:
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_NONBLOCK)
        try:
            while not counts or refusals < 50:
                accepted = pipe.write(line) is not None
                written, refusals = written + accepted, 0 if accepted else refusals + 1
                assert written * len(line) < 2.1 * BATCH_BYTES
                time.sleep(0.01 * (refusals > 1))
        finally:
            release.set()
    result.wait_until_finish()
    assert sum(counts) == written
