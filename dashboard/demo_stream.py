"""The demo's generated stream. Its history is written directly, and new items go through a job."""

from __future__ import annotations

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Self

import pyarrow as pa

from ..pipelines.errors import ProbstreamError
from ..pipelines.job.settings import JobSettings
from ..pipelines.results.escaping import jsonl_text
from ..pipelines.samples.stream import SyntheticStream
from ..pipelines.samples.writers import records
from ..pipelines.sinks.opening import Sinks
from ..pipelines.store.selection import floor_to
from ..sketches import Items, Summary
from ..sketches.summary import plan_of
from ..windowing.alerts import Alerts
from ..windowing.events import Events
from ..windowing.pane import ON_TIME, Panes
from ..windowing.slicing import summarize_slices
from ..windowing.windows import Windows

_WINDOWS = Windows(size=10)
_JOB = ["run", "-", "--follow", f"--window={_WINDOWS.size}s", "--early=2s", "--delay=1s"]
_ALERTS = {"labels": "count(person)>=25", "readings": "count>=80"}
"""Thresholds that the stream's bursts pass, and that other windows come near now and then."""
_HISTORY_US = 1800 * 10**6
_TICK = 0.25


class DemoStream:
    """Fills a store from a generated stream. As a context manager, it owns the job's process."""

    def __init__(self, kind: str, store: Path) -> None:
        self._stream = SyntheticStream(kind, rate=40, keys=6, truth=0.5)
        self._alert = _ALERTS[kind]
        self._store, self._log = store, store.with_suffix(".log")
        # History ends, and the job begins, between two windows.
        self._present = floor_to(_now(), _WINDOWS.size_us)

    def __enter__(self) -> Self:
        """Start the job, which imports Beam while the history is written.

        If this process is killed, the job's input ends, and so does the job.
        """
        flags = "--truth=truth", f"--alert={self._alert}", f"--output={self._store}"
        command = [sys.executable, "-m", "probstream.pipelines", *_JOB, *flags]
        with self._log.open("wb") as log:
            self._job = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        return self

    def __exit__(self, *_: object) -> None:
        """Kill the job. The store is about to be deleted, so there is nothing for it to finish."""
        self._job.kill()
        self._job.communicate()

    def write_history(self) -> None:
        """Write the windows of the last half hour straight into the store."""
        table = self._stream.between(self._present - _HISTORY_US, self._present).combine_chunks()
        times = table["time"].cast(pa.int64()).to_numpy()
        items = Items.from_arrow(table["values"], table["probs"]).with_truth(table["truth"])
        summary = Summary(chances=[self._alert], truth=True).settings
        settings = JobSettings(_WINDOWS, summary, alerts=Alerts((self._alert,)))
        partials = summarize_slices(
            Events(items, times, table["key"]), _WINDOWS, plan_of(settings.summary)
        )
        with Sinks([str(self._store)], settings, live=True).open_panes() as output:
            output.write([Panes.of(partials, ON_TIME, settings.alerts)])

    def feed_job(self) -> NoReturn:
        """Send each item to the job when the clock reaches its time. Raises if the job ends."""
        assert self._job.stdin
        at = self._present
        with suppress(BrokenPipeError):
            while self._job.poll() is None:
                # After the machine has slept, catch up six windows at a time.
                until = max(at, min(_now(), at + 6 * _WINDOWS.size_us))
                self._job.stdin.write(jsonl_text(records(self._stream.between(at, until))).encode())
                self._job.stdin.flush()
                at = until
                time.sleep(_TICK)
        code, said = self._job.wait(), self._log.read_text(errors="replace").strip()
        raise ProbstreamError(f"the demo's job ended with status {code}\n{said}")


def _now() -> int:
    return time.time_ns() // 1000
