"""Reading live inputs in step with each other, under one watermark. Every runner uses this."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .....windowing.windows import MIN_TIMESTAMP, micros
from ...items.read_result import ReadResult
from ..source_reader import BATCH_BYTES, LEAST_BYTES, NO_TIMES, Backlog, SourceReader, event_times
from .data_gaps import DataGaps
from .generator import WatermarkGenerator
from .lag_warnings import LagWarnings, Straggler
from .late_records import refuse_future_records, refuse_late_records
from .partition import PartitionState
from .position import format_position
from .strategy import WatermarkStrategy

# In seconds. `--idle` replaces the second and the third.
_ACCEPT_LAST_AFTER = 1.0
_IDLE_TIMEOUT = 10.0
_WALL_CLOCK_AFTER = 60.0
_STRAGGLER_LAG = 30.0

_WINDOWS_AHEAD = 100

_Key = tuple[str, str]
"""The name of an input, and that of a partition in it."""


class WatermarkedReader:
    """Polls some inputs for batches that are safe to window, and keeps their common watermark.

    The watermark is the lowest event time among the partitions that are not idle, less the delay.

    Invariants: `watermark` is a whole millisecond and never goes back, and no event of a later
    poll is past its deadline at it. So a runner that is given each poll's batches and then the
    watermark drops nothing. Records refused here are in the batches' rejects and counts.
    """

    def __init__(
        self,
        inputs: Mapping[str, SourceReader],
        strategy: WatermarkStrategy,
        saved: Mapping[str, Any],
    ) -> None:
        """`saved` is a parsed position, or empty."""
        self._inputs = inputs
        self._strategy = strategy
        self.watermark: int = saved.get("watermark", MIN_TIMESTAMP)
        self.data_gaps = DataGaps(strategy.windows, saved.get("holes", ()))
        self._newest_accepted: int = saved.get("newest", MIN_TIMESTAMP)
        self._newest_admitted: int = saved.get("furthest", MIN_TIMESTAMP)
        self._partitions = {
            (source, name): PartitionState.resume(state)
            for source, name, state in saved.get("parts", ())
        }
        self._first_time = MIN_TIMESTAMP
        self._read_bytes = 8 * LEAST_BYTES
        self._active_at = time.monotonic()
        self._lag_warnings = LagWarnings(self._active_at)
        self._discover_partitions()

    @property
    def finished(self) -> bool:
        """Whether every input has ended, which only a pipe does."""
        return all(source.finished for source in self._inputs.values())

    def poll(self, timeout: float = 0.1) -> list[ReadResult]:
        """Return the records that come within `timeout` seconds, and advance the watermark."""
        batches, windows_crossed = [], 1
        for name, source in self._inputs.items():
            due = self._partitions_to_read(name)
            for key, batch in source.read(due, timeout / len(self._inputs), self._read_bytes):
                partition = self._partitions[name, key]
                before, partition.is_idle = partition.generator.newest, False
                batches.append(self._admit(partition, batch))
                crossed = (partition.generator.newest - before) // self._strategy.advance_us
                windows_crossed = max(windows_crossed, min(crossed, len(batch.events)))
            for key, times in source.take_gaps().items():
                self._note_gap(self._partitions[name, key], times)
        if batches:
            self._active_at = time.monotonic()
            # A window costs far more than a record, so sparse history is read in small pieces.
            fitting = sum(batch.size for batch in batches) * 2 * _WINDOWS_AHEAD // windows_crossed
            self._read_bytes = min(max(LEAST_BYTES, fitting), BATCH_BYTES)
        silences = self._discover_partitions()
        self.watermark = max(self.watermark, self._estimate_watermark(silences) // 1000 * 1000)
        backlogs = self.backlogs()
        self._lag_warnings.observe(time.monotonic(), backlogs, self._straggler(backlogs))
        return batches

    def backlogs(self) -> dict[str, Backlog]:
        """What waits unread in each partition and file. Any thread may ask."""
        return {k: v for source in self._inputs.values() for k, v in source.backlogs().items()}

    def outage(self) -> float:
        """For how many seconds some input has been out of reach. Any thread may ask."""
        return max(source.outage() for source in self._inputs.values())

    def position(self) -> bytes:
        """Where a new reader must begin to go on after the last poll."""
        return format_position(
            {
                "watermark": self.watermark,
                "newest": self._newest_accepted,
                "furthest": self._newest_admitted,
                "holes": self.data_gaps.spans,
                "parts": [[*key, each.state()] for key, each in self._partitions.items()],
                "inputs": {name: source.state() for name, source in self._inputs.items()},
            }
        )

    def close(self) -> None:
        for source in self._inputs.values():
            source.close()

    def _discover_partitions(self) -> dict[_Key, float]:
        """Track the partitions that exist now, and return how long each has been silent."""
        silences = {
            (name, key): seconds
            for name, source in self._inputs.items()
            for key, seconds in source.silences().items()
        }
        known, previews = self._partitions, {}
        for name, source in self._inputs.items():
            new = [k[1] for k in silences if k not in known and k[0] == name]
            previews |= {(name, key): times for key, times in source.previews(new).items()}
        self._partitions = {
            k: known.get(k) or self._new_partition(previews.get(k, NO_TIMES)) for k in silences
        }
        return silences

    def _new_partition(self, preview: NDArray[np.int64]) -> PartitionState:
        """Begin a partition at its first event times, so that it need not be read out of turn."""
        times = np.unique(self._not_future(preview))
        expected = int(times[0]) if len(times) else self._newest_accepted
        # One timestamp alone may be wrong. The least of several is safe to accept.
        generator = WatermarkGenerator(expected if len(times) > 1 else MIN_TIMESTAMP)
        return PartitionState(generator, self.watermark, expected)

    def _partitions_to_read(self, name: str) -> list[str]:
        """An input's partitions, earliest first. One far ahead waits, or windows would pile up."""
        everyone = self._partitions.values()
        if self._first_time == MIN_TIMESTAMP:  # Counted from while there is no watermark.
            known = (each.event_time for each in everyone if each.event_time != MIN_TIMESTAMP)
            self._first_time = min(known, default=MIN_TIMESTAMP)
        slowest = min((e.event_time for e in everyone if not e.is_idle), default=MIN_TIMESTAMP)
        base = max(self.watermark + self._strategy.delay_us, self._first_time, slowest)
        limit = base + _WINDOWS_AHEAD * self._strategy.advance_us
        times = {k[1]: each.event_time for k, each in self._partitions.items() if k[0] == name}
        return sorted((key for key in times if times[key] <= limit), key=times.__getitem__)

    def _admit(self, partition: PartitionState, batch: ReadResult) -> ReadResult:
        """Refuse the batch's future and late records, and note how far the rest reach."""
        batch = refuse_future_records(batch, self._strategy)
        if not len(times := event_times(batch)):
            return batch
        if partition.gap_start is not None:
            self.data_gaps.add(partition.gap_start, int(times[0]))
            partition.gap_start = None
        if not partition.has_time:
            partition.expected_time = int(times.min(initial=partition.expected_time))
        batch = refuse_late_records(batch, partition, self.watermark, self._strategy)
        if len(times := event_times(batch)):
            self._newest_accepted = max(self._newest_accepted, partition.generator.newest)
            self._newest_admitted = int(times.max(initial=self._newest_admitted))
        return batch

    def _note_gap(self, partition: PartitionState, skipped_times: NDArray[np.int64]) -> None:
        """Note skipped records. If their times are unknown, the next record ends the gap."""
        if not len(skipped_times):
            partition.gap_start = partition.generator.newest
        elif (newest := self._accepted_of(skipped_times, then_silent=True)) != MIN_TIMESTAMP:
            self.data_gaps.add(MIN_TIMESTAMP, newest)

    def _estimate_watermark(self, silences: Mapping[_Key, float]) -> int:
        """The watermark that the partitions allow now. It may be behind the last one."""
        strategy = self._strategy
        if self.finished and self._newest_admitted != MIN_TIMESTAMP:
            return strategy.last_window_end(self._newest_admitted) + 999  # To round it up.
        idle_timeout = _IDLE_TIMEOUT if strategy.idle is None else strategy.idle
        accept_after = min(max(_ACCEPT_LAST_AFTER, strategy.delay), idle_timeout)
        self._apply_silences(silences, accept_after, idle_timeout)
        if awaited := self._awaited_times():
            return min(*awaited, self._latest_plausible([])) - strategy.delay_us
        # With all its own partitions idle, a reader follows its peers, and then the wall clock.
        peers = self._catch_up_with_peers(accept_after)
        newest = min(self._newest_accepted, self._latest_plausible(peers))
        return max(newest - strategy.delay_us, self._wall_clock_watermark())

    def _apply_silences(
        self, silences: Mapping[_Key, float], accept_after: float, idle_timeout: float
    ) -> None:
        """Accept a partition's last time after a short silence; mark it idle after a long one."""
        present = self._strategy.present()
        for key, seconds in silences.items():
            partition = self._partitions[key]
            if seconds > accept_after:
                partition.generator.accept_last(present)
                self._newest_accepted = max(self._newest_accepted, partition.generator.newest)
            # One that was idle before a restart need not sit out its silence again.
            partition.is_idle = seconds > idle_timeout or (partition.is_idle and seconds > 0)
        self._note_silence(min(silences.values(), default=math.inf))

    def _awaited_times(self) -> list[int]:
        """The event times at which the partitions that are not idle hold the watermark.

        An expected time may be wrong, so it can hold the watermark back but never lead it.
        """
        return [
            each.event_time if each.has_time else min(each.expected_time, self._newest_accepted)
            for each in self._partitions.values()
            if not each.is_idle
        ]

    def _latest_plausible(self, peer_times: list[int]) -> int:
        """A cap on the watermark: a partition with a fast clock may be the only one not idle."""
        typical = median_low(self._accepted_times() + peer_times or [MIN_TIMESTAMP])
        return max(micros(time.time()), typical)

    def _catch_up_with_peers(self, accept_after: float) -> list[int]:
        """Take in, and return, the event times of the partitions that other readers own.

        A runner's watermark is the lowest of all its readers', so an idle reader must keep up.
        """
        accepted = []
        for source in self._inputs.values():
            recent_times, seconds = source.peer_event_times()
            self._note_silence(seconds)
            for times in recent_times:
                accepted.append(self._accepted_of(times, then_silent=seconds > accept_after))
                newest = self._not_future(times).max(initial=self._newest_admitted)
                self._newest_admitted = int(newest)
        self._newest_accepted = max([self._newest_accepted, *accepted])
        return [newest for newest in accepted if newest != MIN_TIMESTAMP]

    def _wall_clock_watermark(self) -> int:
        """The watermark once every partition has long been silent.

        It goes only as far as closes the open windows, so a producer that comes back with old
        dates loses no more than the rest of those.
        """
        strategy = self._strategy
        silence = time.monotonic() - self._active_at
        timeout = _WALL_CLOCK_AFTER if strategy.idle is None else strategy.idle
        if self._newest_admitted == MIN_TIMESTAMP or silence < timeout:
            return MIN_TIMESTAMP
        now = micros(time.time())
        if strategy.idle is None:
            # Nobody said that silence means "up to date": history may only have paused.
            now = min(now, self._newest_accepted + micros(silence))
        return min(now - strategy.delay_us, strategy.last_window_end(self._newest_admitted))

    def _straggler(self, backlogs: Mapping[str, Backlog]) -> Straggler | None:
        """The partition that holds windows open far behind the rest, with nothing left to read."""
        awaited = [(e.event_time, key) for key, e in self._partitions.items() if not e.is_idle]
        if not awaited or self.outage():
            return None
        reached, (name, key) = min(awaited)
        lead = min(max(self._accepted_times(), default=MIN_TIMESTAMP), micros(time.time()))
        label = self._inputs[name].label(key)
        is_behind = lead - reached > self._strategy.advance_us + micros(_STRAGGLER_LAG)
        has_backlog = label in backlogs and backlogs[label].size
        return Straggler(label, reached) if is_behind and not has_backlog else None

    def _accepted_times(self) -> list[int]:
        return [each.event_time for each in self._partitions.values() if each.has_time]

    def _accepted_of(self, times: NDArray[np.int64], *, then_silent: bool) -> int:
        """The newest event time that a partition with just these records would accept."""
        generator = WatermarkGenerator()
        generator.advance(self._not_future(times), self._strategy.max_step_us)
        if then_silent:
            generator.accept_last(self._strategy.present())
        return generator.newest

    def _not_future(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        return times[times <= self._strategy.latest_allowed()]

    def _note_silence(self, seconds: float) -> None:
        """Note that some partition had a record this many seconds ago."""
        self._active_at = max(self._active_at, time.monotonic() - seconds)
