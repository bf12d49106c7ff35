"""The demo's generated stream, and the job and the watcher that it feeds.

The stream's history is written to the store directly, and new items go through the job.
"""

from __future__ import annotations

import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NoReturn, Self

import pyarrow as pa

from ..pipelines.errors import ProbstreamError
from ..pipelines.job.declaration import flag_of
from ..pipelines.job.job import Job
from ..pipelines.results.escaping import jsonl_text
from ..pipelines.samples.stream import SyntheticStream
from ..pipelines.samples.writers import records
from ..pipelines.sinks.opening import Sinks
from ..pipelines.store.database import Database
from ..pipelines.store.selection import floor_to
from ..pipelines.watch.options import WatchOptions
from ..pipelines.watch.watcher import Watcher
from ..sketches import Items
from ..sketches.items.values import pc
from ..sketches.summary import plan_of
from ..windowing.events import Events
from ..windowing.pane import ON_TIME, Panes
from ..windowing.slicing import summarize_slices
from ..windowing.things import ThingPartials

_TRACKS = {"key": "district,camera", "value": "label", "prob": "score", "entity": "track"}
_CROWD = "count(person)>=25"
_JOBS: dict[str, dict[str, Any]] = {
    "tracks": {"alert": _CROWD, **_TRACKS, "entity_gap": "1s"},
    "labels": {"alert": _CROWD},
    "readings": {"alert": "count>=80"},
}
"""Each kind's options. The bursts pass its alert, and other windows come near now and then."""
_EVERY_JOB: dict[str, Any] = {"window": "10s", "early": "2s", "delay": "1s", "truth": "truth"}
_BICYCLES = "share(bicycle)>0.25"
_RULES = {"tracks": [_CROWD, _BICYCLES], "labels": [_CROWD, _BICYCLES], "readings": ["avg>55"]}
_HISTORY_US, _SILENT_US = 1800 * 10**6, 180 * 10**6
_SILENT_KEY = "coast"
"""The sensor that stops `_SILENT_US` before the demo starts."""
_TICK = 0.25


class DemoStream:
    """Fills a store from a generated stream. As a context manager, it owns the job's process."""

    def __init__(self, kind: str, store: Path) -> None:
        self._stream = SyntheticStream(kind, rate=40, keys=6, truth=0.5)
        self._options = _EVERY_JOB | _JOBS[kind]
        self._settings = Job(inputs=("-",), follow=True, **self._options).settings
        self._store, self._log = store, store.with_suffix(".log")
        # History ends, and the job begins, between two windows.
        self._present = floor_to(_now(), self._settings.windows.size_us)

    def __enter__(self) -> Self:
        """Start the job, which imports Beam while the history is written.

        If this process is killed, the job's input ends, and so does the job.
        """
        flags = [f"{flag_of(name)}={value}" for name, value in self._options.items()]
        command = [sys.executable, "-m", "probstream.pipelines", "run", "-", "--follow", *flags]
        command.append(f"--output={self._store}")
        with self._log.open("wb") as log:
            self._job = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        return self

    def __exit__(self, *_: object) -> None:
        """Kill the job. The store is about to be deleted, so there is nothing for it to finish."""
        self._job.kill()
        self._job.communicate()

    def write_history(self) -> None:
        """Write the windows of the last half hour straight into the store."""
        settings = self._settings
        events = self._events(self._between(self._present - _HISTORY_US, self._present))
        partials = summarize_slices(events, settings.windows, plan_of(settings.summary))
        with Sinks([str(self._store)], settings, live=True).open_panes() as output:
            output.write([Panes.of(partials, ON_TIME, settings.alerts)])

    def feed_job(self) -> NoReturn:
        """Send each item to the job when the clock reaches its time, and watch what the job writes.

        Raises if the job ends.
        """
        assert self._job.stdin
        at, judged, window = self._present, None, self._settings.windows.size_us
        rules = _RULES[self._stream.kind]
        options = WatchOptions(store=str(self._store), rule=rules, for_=20, from_="5m ago")
        with suppress(BrokenPipeError), closing(Database(options.store)) as database:
            watcher = Watcher(database, options)
            watcher.register()
            while self._job.poll() is None:
                # After the machine has slept, catch up six windows at a time.
                until = max(at, min(_now(), at + 6 * window))
                self._job.stdin.write(jsonl_text(records(self._between(at, until))).encode())
                self._job.stdin.flush()
                at = until
                if (clock := watcher.event_time()) != judged or watcher.is_behind:
                    watcher.judge(judged := clock, receivers=[])
                time.sleep(_TICK)
        code, said = self._job.wait(), self._log.read_text(errors="replace").strip()
        raise ProbstreamError(f"the demo's job ended with status {code}\n{said}")

    def _between(self, start: int, stop: int) -> pa.Table:
        """The stream's records in a range of time, without those of the sensor that has stopped."""
        table = self._stream.between(start, stop)
        sensor = pc.field("camera" if self._stream.kind == "tracks" else "key")
        is_earlier = pc.field("time").cast(pa.int64()) < self._present - _SILENT_US
        return table.filter((sensor != _SILENT_KEY) | is_earlier)

    def _events(self, table: pa.Table) -> Events:
        """The items that the job would make of these records."""
        table = table.combine_chunks()
        times, windows = table["time"].cast(pa.int64()).to_numpy(), self._settings.windows
        if not windows.pooling:
            items = Items.from_arrow(table["values"], table["probs"]).with_truth(table["truth"])
            return Events(items, times, table["key"])
        items = Items.from_arrow(table["label"], table["score"]).with_truth(table["truth"])
        keys = pc.binary_join_element_wise(table["district"], table["camera"], ",")
        sightings = Events(items, times, keys, entities=table["track"].cast(pa.string()))
        return ThingPartials.of(sightings, windows).ended(windows).events


def _now() -> int:
    return time.time_ns() // 1000
