import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.job.settings import JobSettings
from probstream.pipelines.results.record_counts import Reject
from probstream.pipelines.runners.flink.relay import Relay
from probstream.pipelines.sinks.opening import Sinks
from probstream.sketches import Items, Summary
from probstream.transforms import Windows
from support.results import panes

SETTINGS = JobSettings(Windows(size=60), Summary().settings)


def pane(key):
    summary = Summary()
    summary.update(Items.from_dicts([{1: 0.5}]))
    return panes(key, 0, 60_000_000, "on_time", summary)


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:  # A socket's path must be short.
        yield Path(name)


def relay_to(folder, output):
    return Relay(Sinks([str(output)], SETTINGS, True, rejects=str(folder / "bad.jsonl")), folder)


def rows(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_many_workers_share_one_file_and_a_write_is_done_when_it_returns(folder):
    relay = relay_to(folder, folder / "out.jsonl")

    def work(key):
        with relay.for_workers.open_panes() as panes, relay.for_workers.open_rejects() as rejects:
            panes.write([pane(key)])
            rejects.write([Reject("broken", key, "{")])

    with relay.serving(), ThreadPoolExecutor(4) as workers:
        list(workers.map(work, "abcdefgh"))
        assert sorted(row["key"] for row in rows(folder / "out.jsonl")) == list("abcdefgh")
        assert len(rows(folder / "bad.jsonl")) == 8


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a disk that is always full")
def test_a_failed_write_fails_the_worker_and_the_command(folder):
    (folder / "full.jsonl").symlink_to("/dev/full")
    relay = relay_to(folder, folder / "full.jsonl")
    with pytest.raises(ProbstreamError, match="No space left"), relay.serving():
        with pytest.raises(ProbstreamError), relay.for_workers.open_panes() as panes:
            panes.write([pane("a")])
        relay.check()


def test_a_worker_says_when_the_command_has_gone(folder):
    with pytest.raises(ProbstreamError, match="cannot reach the command"):
        relay_to(folder, folder / "out.jsonl").for_workers.open_panes()
