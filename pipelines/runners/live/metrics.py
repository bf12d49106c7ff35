"""What a live job on one machine shows of itself: Prometheus metrics, and a health check."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ....windowing import serde
from ....windowing.keys import factorize_keys
from ....windowing.pane import TIMINGS, Panes
from ....windowing.partials import WindowPartials, group_sessions
from ....windowing.windows import MIN_TIMESTAMP
from ...results.record_counts import COUNTS, RecordCounts
from ...sources.live.watermarks.reader import WatermarkedReader
from ...text import printable
from .engine import EngineState, KeyedStateEntry

STUCK_AFTER = 30.0

_LOOK_EVERY = 1.0
_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)
_GAUGES = {
    "open_windows": "Windows that have yet to close, over all keys.",
    "state_bytes": "The size of the summaries that the job holds.",
    "last_checkpoint_timestamp_seconds": "When the last checkpoint was saved.",
    "checkpoint_bytes": "The size of the last checkpoint.",
    "last_write_timestamp_seconds": "When results were last written.",
    "watermark_timestamp_seconds": "The event time up to which windows have closed.",
    "watermark_age_seconds": "How far the watermark trails the wall clock.",
    "healthy": "1 unless the job is stuck.",
}


class JobMetrics(Collector):
    """A live job's metrics. The job's loop reports here; costly figures wait for a scrape."""

    def __init__(self, reader: WatermarkedReader, tally: RecordCounts) -> None:
        self._reader, self._tally = reader, tally
        # Prometheus takes any fall in a counter for a restart from 0. A crash takes the tally back
        # only to the checkpoint, so the counters leave out what was resumed.
        self._resumed = {name: getattr(tally, name) for name in COUNTS}
        self._highest = dict(self._resumed)
        self._stepped_at, self._look_at = time.monotonic(), 0.0
        self._slots: list[KeyedStateEntry] = []
        self._gauges: dict[str, float] = {}
        self.registry = CollectorRegistry()
        ours: dict[str, Any] = {"namespace": "probstream", "registry": self.registry}
        panes = Counter("panes_written", "Panes written.", ["pane"], **ours)
        self._panes = [panes.labels(timing) for timing in TIMINGS]
        self._writes = Histogram(
            "write_seconds", "The time of one write.", ["output"], buckets=_SECONDS, **ours
        )
        self._checkpoints = Histogram(
            "checkpoint_seconds", "The time of one checkpoint.", buckets=_SECONDS, **ours
        )
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def step(self, state: EngineState) -> None:
        """Note that the pipeline has done all its work, as it does often even with no input."""
        self._stepped_at = time.monotonic()
        if self._stepped_at >= self._look_at:
            self._slots, self._look_at = list(state.entries()), self._stepped_at + _LOOK_EVERY

    def writing(self, output: str) -> contextlib.AbstractContextManager[Any]:
        return self._writes.labels(output).time()

    def wrote(self, batch: Sequence[Panes]) -> None:
        self._gauges["last_write_timestamp_seconds"] = time.time()
        for timing, counter in enumerate(self._panes):
            counter.inc(sum(int((panes.timings == timing).sum()) for panes in batch))

    def saved(self, size: int, seconds: float) -> None:
        self._checkpoints.observe(seconds)
        self._gauges |= {"checkpoint_bytes": size, "last_checkpoint_timestamp_seconds": time.time()}

    def trouble(self) -> str | None:
        """Why the job is stuck, or None if it is healthy."""
        if (seconds := time.monotonic() - self._stepped_at) > STUCK_AFTER:
            return f"no progress for {seconds:.0f} s; an output may be down or blocked"
        if (seconds := self._reader.outage()) > STUCK_AFTER:
            return f"some of the input has been out of reach for {seconds:.0f} s"
        return None

    def collect(self) -> Iterator[Metric]:
        for name in COUNTS:
            # `used` falls when a thing ends under --min-sightings, and its counter then waits.
            self._highest[name] = max(self._highest[name], getattr(self._tally, name))
            count = self._highest[name] - self._resumed[name]
            yield CounterMetricFamily(f"probstream_records_{name}", f"Records {name}.", count)
        slots, watermark = self._slots, self._reader.watermark
        gauges = self._gauges | {
            "healthy": self.trouble() is None,
            "open_windows": sum(_count_open(slot, watermark) for slot in slots),
            "state_bytes": sum(len(v) for slot in slots for c in slot.cells.values() for v in c),
        }
        if watermark > MIN_TIMESTAMP:
            gauges["watermark_timestamp_seconds"] = watermark / 1e6
            gauges["watermark_age_seconds"] = time.time() - watermark / 1e6
        for name, value in gauges.items():
            yield GaugeMetricFamily(f"probstream_{name}", _GAUGES[name], value)
        backlogs = {
            unit: GaugeMetricFamily(f"probstream_backlog_{unit}", f"Unread {unit}.", labels=[label])
            for unit, label in (("messages", "partition"), ("bytes", "file"))
        }
        for name, (size, unit) in self._reader.backlogs().items():
            backlogs[unit].add_metric([printable(name)], size)
        yield from backlogs.values()


def _count_open(slot: KeyedStateEntry, watermark: int) -> int:
    """Count the open windows in the state of one shard: one fixed window, or all its sessions."""
    parts = [*slot.cells.get("user/held", ()), *slot.cells.get("user/waiting", ())]
    if not parts or (slot.window and slot.window[1] <= watermark):
        return 0
    partials = WindowPartials.concat([serde.decode(part) for part in parts])
    if slot.window:
        return len(partials.keys.unique())
    groups = group_sessions(factorize_keys(partials.keys)[1], partials.starts, partials.ends)
    return int(groups.any(partials.ends > watermark).sum())
