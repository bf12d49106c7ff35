"""The plain reader behind both adapters: batches that are safe to window, and a watermark."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ....windowing.windows import micros
from ...errors import ProbstreamError
from ...reading.items.batch import Batch
from ...times import format_duration
from ..tap import BATCH_BYTES, LEAST_BYTES, Tap
from .clock import NEVER, Clock, TimeRules

POSITION_VERSION = 1

_BELIEVE_AFTER = 1.0
_STEP_ASIDE_AFTER = 10.0
_CLOCK_AFTER = 60.0
_WINDOWS_AHEAD = 100
_LATE = "its window had closed; a longer --delay or --lateness would admit it"


class Reader:
    """Reads the parts of some inputs in step with each other.

    Invariants: `watermark` is a whole millisecond and never goes back, and no event of a later
    poll is past its deadline at it. So a runner that is given each poll's batches and then the
    watermark drops nothing. Records refused here are in the batches' rejects and tallies.
    """

    def __init__(self, taps: Mapping[str, Tap], rules: TimeRules, saved: Mapping[str, Any]) -> None:
        self._taps = taps
        self._rules = rules
        self.watermark: int = saved.get("watermark", NEVER)
        self._newest: int = saved.get("newest", NEVER)
        self._furthest: int = saved.get("furthest", NEVER)
        self._clocks = {(tap, part): Clock(*clock) for tap, part, *clock in saved.get("clocks", ())}
        self._origin = NEVER
        self._limit = 8 * LEAST_BYTES
        self._busy_at = time.monotonic()
        self._survey()

    @property
    def finished(self) -> bool:
        """Whether every input has ended, which only a pipe does."""
        return all(tap.finished for tap in self._taps.values())

    def poll(self, timeout: float = 0.1) -> list[Batch]:
        """The next records, if any come within `timeout` seconds. Moves the watermark."""
        batches, windows = [], 1
        for name, tap in self._taps.items():
            for part, batch in tap.read(self._due(name), timeout / len(self._taps), self._limit):
                clock = self._clocks[name, part]
                before = clock.newest
                batches.append(self._admit(clock, batch))
                passed = (clock.newest - before) // self._rules.stride_us
                windows = max(windows, min(passed, len(batch.events)))
        if batches:
            self._busy_at = time.monotonic()
            # A window costs far more than a record, so sparse history is read in small pieces.
            fitting = sum(batch.size for batch in batches) * 2 * _WINDOWS_AHEAD // windows
            self._limit = min(max(LEAST_BYTES, fitting), BATCH_BYTES)
        self.watermark = max(self.watermark, self._estimate(self._survey()) // 1000 * 1000)
        return batches

    def position(self) -> bytes:
        """Where a new reader must begin to go on after the last poll."""
        saved = {
            "version": POSITION_VERSION,
            "watermark": self.watermark,
            "newest": self._newest,
            "furthest": self._furthest,
            "clocks": [[*key, clock.newest, clock.in_doubt] for key, clock in self._clocks.items()],
            "inputs": {name: tap.state() for name, tap in self._taps.items()},
        }
        return json.dumps(saved, separators=(",", ":")).encode()

    def close(self) -> None:
        for tap in self._taps.values():
            tap.close()

    def _due(self, name: str) -> list[str]:
        """The parts to read now. One that is far ahead waits, or open windows would pile up."""
        if self._origin == NEVER:  # What to count from while an empty part leaves no watermark.
            known = (clock.newest for clock in self._clocks.values() if clock.newest != NEVER)
            self._origin = min(known, default=NEVER)
        base = max(self.watermark + self._rules.delay_us, self._origin)
        limit = base + _WINDOWS_AHEAD * self._rules.stride_us
        ahead = {part: clock.newest for (tap, part), clock in self._clocks.items() if tap == name}
        return sorted((part for part in ahead if ahead[part] <= limit), key=ahead.__getitem__)

    def _admit(self, clock: Clock, batch: Batch) -> Batch:
        rules = self._rules
        if (times := batch.events.times) is None or not len(times):
            return batch
        if (future := times > self._horizon()).any():
            limit = format_duration(rules.max_ahead)
            batch = batch.refuse(future, f"dated more than {limit} in the future (--max-ahead)")
            times = times[~future]
        own = clock.advance(times, rules.leap_us) - rules.delay_us
        # The shared watermark is ahead of a part's own only if the part was quiet or is new.
        late = rules.windows.deadlines(times) <= np.maximum(own, self.watermark)
        if late.any():
            batch = batch.refuse(late, _LATE, late=True)
            times = times[~late]
        if len(times):
            self._newest = max(self._newest, clock.newest)
            self._furthest = max(self._furthest, int(times.max()))
        return batch

    def _horizon(self) -> int:
        return micros(time.time() + self._rules.max_ahead)

    def _survey(self) -> dict[tuple[str, str], float]:
        """Keep a clock for each part there is now, and give how long each has been quiet."""
        quiet = {
            (name, part): seconds
            for name, tap in self._taps.items()
            for part, seconds in tap.parts().items()
        }
        self._clocks = {key: self._clocks.get(key) or self._first_clock(*key) for key in quiet}
        return quiet

    def _first_clock(self, name: str, part: str) -> Clock:
        """Start at the part's first times, so that it need not be read before its turn."""
        times = np.unique(self._taps[name].preview(part))
        times = times[times <= self._horizon()]
        return Clock(int(times[0])) if len(times) > 1 else Clock()

    def _estimate(self, quiet: Mapping[tuple[str, str], float]) -> int:
        rules = self._rules
        patience = _STEP_ASIDE_AFTER if rules.idle is None else rules.idle
        holding = []
        for key, seconds in quiet.items():
            clock = self._clocks[key]
            if seconds > min(_BELIEVE_AFTER, patience) and clock.in_doubt != NEVER:
                clock.believe()
                self._newest = max(self._newest, clock.newest)
            if seconds <= patience:
                holding.append(clock.newest)
        self._note_quiet(min(quiet.values(), default=float("inf")))
        if holding:
            return min(holding) - rules.delay_us
        self._look_elsewhere()
        return self._while_quiet()

    def _note_quiet(self, seconds: float) -> None:
        self._busy_at = max(self._busy_at, time.monotonic() - seconds)

    def _look_elsewhere(self) -> None:
        """A runner waits for every shard, so a quiet one keeps up with the others."""
        for tap in self._taps.values():
            tails, seconds = tap.elsewhere()
            self._note_quiet(seconds)
            for times in tails:
                clock = Clock()
                times = times[times <= self._horizon()]
                clock.advance(times, self._rules.leap_us)
                if seconds > _BELIEVE_AFTER:
                    clock.believe()
                self._newest = max(self._newest, clock.newest)
                self._furthest = int(times.max(initial=self._furthest))

    def _while_quiet(self) -> int:
        """The watermark when no part holds it.

        The wall clock takes it only as far as closes the open windows, so a producer that comes
        back with old dates loses no more than the rest of those.
        """
        rules = self._rules
        settled = self._newest - rules.delay_us
        silence = time.monotonic() - self._busy_at
        if self._furthest == NEVER or silence < (
            _CLOCK_AFTER if rules.idle is None else rules.idle
        ):
            return settled
        now = micros(time.time())
        if rules.idle is None:
            # Nobody said that silence means "up to date": history may only have paused.
            now = min(now, self._newest + micros(silence))
        return max(settled, min(now - rules.delay_us, rules.last_end(self._furthest)))


def parse_position(position: bytes) -> dict[str, Any]:
    """Empty bytes are the position of a reader that has not begun."""
    if not position:
        return {}
    try:
        saved = json.loads(position)
        version = saved["version"]
    except (ValueError, KeyError, TypeError):
        raise ProbstreamError(f"expected a reader's position, found {position[:40]!r}") from None
    if version != POSITION_VERSION:
        raise ProbstreamError(
            f"the saved position has version {version} and this release reads version "
            f"{POSITION_VERSION}; resume with the release that saved it, or a later one"
        )
    return saved
