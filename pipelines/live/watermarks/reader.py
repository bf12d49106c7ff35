"""The plain reader behind both adapters: batches that are safe to window, and a watermark."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....windowing.windows import micros
from ...reading.items.batch import Batch
from ...times import format_duration
from ..tap import BATCH_BYTES, LEAST_BYTES, Backlog, Tap
from .clock import NEVER, Clock, TimeRules
from .holes import Holes
from .lag import Lag
from .position import format_position

_BELIEVE_AFTER = 1.0
_STEP_ASIDE_AFTER = 10.0
_CLOCK_AFTER = 60.0
_WINDOWS_AHEAD = 100
_FAR_BEHIND = 30.0

_OUT_OF_ORDER = "its window had closed; a longer --delay or --lateness would admit it"
_TOO_NEW = (
    "its window had closed before its file or partition appeared; "
    "a longer --delay or --lateness would admit it"
)
_AFTER_A_PAUSE = "its window had closed while its input was quiet; a longer --idle would admit it"

_Key = tuple[str, str]


@dataclass
class _Part:
    """What is known of one partition or file.

    `joined` is the watermark when it appeared. `aside` is whether the others have stopped waiting
    for it. `gap` is its time before records were lost, until the next one is read.
    """

    clock: Clock
    joined: int = NEVER
    aside: bool = False
    gap: int | None = None
    expected: int = NEVER

    @property
    def time(self) -> int:
        return self.expected if self.clock.newest == NEVER else self.clock.newest

    def state(self) -> dict[str, Any]:
        return {
            "clock": self.clock.state(),
            "joined": self.joined,
            "aside": self.aside,
            "gap": self.gap,
            "expected": self.expected,
        }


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
        self.holes = Holes(rules.windows, saved.get("holes", ()))
        self._newest: int = saved.get("newest", NEVER)
        self._furthest: int = saved.get("furthest", NEVER)
        self._parts = {
            (tap, name): _Part(**state | {"clock": Clock.resume(state["clock"])})
            for tap, name, state in saved.get("parts", ())
        }
        self._origin = NEVER
        self._limit = 8 * LEAST_BYTES
        self._busy_at = time.monotonic()
        self._lag = Lag(self._busy_at)
        self._survey()

    @property
    def finished(self) -> bool:
        """Whether every input has ended, which only a pipe does."""
        return all(tap.finished for tap in self._taps.values())

    def poll(self, timeout: float = 0.1) -> list[Batch]:
        """The next records, if any come within `timeout` seconds. Moves the watermark."""
        batches, windows = [], 1
        for name, tap in self._taps.items():
            for piece, batch in tap.read(self._due(name), timeout / len(self._taps), self._limit):
                part = self._parts[name, piece]
                before, part.aside = part.clock.newest, False
                batches.append(self._admit(part, batch))
                passed = (part.clock.newest - before) // self._rules.stride_us
                windows = max(windows, min(passed, len(batch.events)))
            for piece, times in tap.take_gaps().items():
                self._note_gap(self._parts[name, piece], times)
        if batches:
            self._busy_at = time.monotonic()
            # A window costs far more than a record, so sparse history is read in small pieces.
            fitting = sum(batch.size for batch in batches) * 2 * _WINDOWS_AHEAD // windows
            self._limit = min(max(LEAST_BYTES, fitting), BATCH_BYTES)
        quiet = self._survey()
        self.watermark = max(self.watermark, self._estimate(quiet) // 1000 * 1000)
        backlogs = self.backlogs()
        self._lag.note(time.monotonic(), backlogs, self._holder(backlogs))
        return batches

    def backlogs(self) -> dict[str, Backlog]:
        """What waits unread in each partition and file. Any thread may ask."""
        return {name: size for tap in self._taps.values() for name, size in tap.backlogs().items()}

    def outage(self) -> float:
        """For how many seconds some input has been out of reach. Any thread may ask."""
        return max(tap.outage() for tap in self._taps.values())

    def position(self) -> bytes:
        """Where a new reader must begin to go on after the last poll."""
        parts = [[*key, part.state()] for key, part in self._parts.items()]
        return format_position(
            {
                "watermark": self.watermark,
                "newest": self._newest,
                "furthest": self._furthest,
                "holes": self.holes.spans,
                "parts": parts,
                "inputs": {name: tap.state() for name, tap in self._taps.items()},
            }
        )

    def close(self) -> None:
        for tap in self._taps.values():
            tap.close()

    def _due(self, name: str) -> list[str]:
        """The parts to read now. One that is far ahead waits, or open windows would pile up."""
        if self._origin == NEVER:  # What to count from while an empty part leaves no watermark.
            self._origin = min(
                (p.time for p in self._parts.values() if p.time != NEVER), default=NEVER
            )
        base = max(self.watermark + self._rules.delay_us, self._origin)
        awaited = (part.time for part in self._parts.values() if not part.aside)
        limit = max(base, min(awaited, default=base)) + _WINDOWS_AHEAD * self._rules.stride_us
        ahead = {key[1]: part.time for key, part in self._parts.items() if key[0] == name}
        return sorted((piece for piece in ahead if ahead[piece] <= limit), key=ahead.__getitem__)

    def _known_times(self) -> list[int]:
        return [part.clock.newest for part in self._parts.values() if part.clock.newest != NEVER]

    def _admit(self, part: _Part, batch: Batch) -> Batch:
        rules = self._rules
        if (times := batch.events.times) is None or not len(times):
            return batch
        if (future := times > self._horizon()).any():
            limit = format_duration(rules.max_ahead)
            batch = batch.refuse(future, f"dated more than {limit} in the future (--max-ahead)")
            times = times[~future]
        if part.gap is not None and len(times):
            self.holes.add(part.gap, int(times[0]))
            part.gap = None
        if part.clock.newest == NEVER:
            part.expected = int(times.min(initial=part.expected))
        deadlines = rules.windows.deadlines(times)
        # The shared watermark is ahead of a part's own only if the part is new or was quiet.
        for reason, watermark in (
            (_OUT_OF_ORDER, part.clock.advance(times, rules.leap_us) - rules.delay_us),
            (_TOO_NEW, part.joined),
            (_AFTER_A_PAUSE, self.watermark),
        ):
            if (late := deadlines <= watermark).any():
                batch = batch.refuse(late, reason, late=True)
                times, deadlines = times[~late], deadlines[~late]
        if len(times):
            self._newest = max(self._newest, part.clock.newest)
            self._furthest = max(self._furthest, int(times.max()))
        return batch

    def _note_gap(self, part: _Part, times: NDArray[np.int64]) -> None:
        if not len(times):
            part.gap = part.clock.newest
        elif (newest := self._newest_of(times, settled=True)) != NEVER:
            self.holes.add(NEVER, newest)

    def _newest_of(self, times: NDArray[np.int64], *, settled: bool) -> int:
        """What a part's clock would say after these times, and then silence if it has `settled`."""
        clock = Clock()
        clock.advance(times[times <= self._horizon()], self._rules.leap_us)
        if settled:
            clock.believe(self._present())
        return clock.newest

    def _horizon(self) -> int:
        return micros(time.time() + self._rules.max_ahead)

    def _present(self) -> int:
        """The latest time that a record can have without making an up-to-date one late."""
        return micros(time.time()) + self._rules.delay_us

    def _survey(self) -> dict[_Key, float]:
        """Keep track of each part there is now, and give how long each has been quiet."""
        quiet = {
            (name, piece): seconds
            for name, tap in self._taps.items()
            for piece, seconds in tap.parts().items()
        }
        self._parts = {key: self._parts.get(key) or self._new_part(*key) for key in quiet}
        return quiet

    def _new_part(self, name: str, piece: str) -> _Part:
        """It starts at its first times, so that it need not be read before its turn."""
        times = np.unique(self._taps[name].preview(piece))
        times = times[times <= self._horizon()]
        clock = Clock(int(times[0])) if len(times) > 1 else Clock()
        expected = int(times[0]) if len(times) else self._newest
        return _Part(clock, joined=self.watermark, expected=expected)

    def _estimate(self, quiet: Mapping[_Key, float]) -> int:
        rules = self._rules
        if self.finished and self._furthest != NEVER:
            return rules.last_end(self._furthest) + 999
        patience = _STEP_ASIDE_AFTER if rules.idle is None else rules.idle
        settle = min(max(_BELIEVE_AFTER, rules.delay), patience)
        holding = []
        for key, seconds in quiet.items():
            part = self._parts[key]
            if seconds > settle:
                part.clock.believe(self._present())
                self._newest = max(self._newest, part.clock.newest)
            # One that stood aside before a restart need not sit out its silence again.
            if seconds > patience or (part.aside and seconds):
                part.aside = True
            elif part.clock.newest == NEVER:
                holding.append(min(part.expected, self._newest))
            else:
                holding.append(part.clock.newest)
        self._note_quiet(min(quiet.values(), default=float("inf")))
        others = [] if holding else self._look_elsewhere(settle)
        # A part whose clock is fast may be the only one awake, and must not speak for the rest.
        plausible = max(micros(time.time()), median_low(self._known_times() + others or [NEVER]))
        settled = min(min(holding, default=self._newest), plausible) - rules.delay_us
        return settled if holding else max(settled, self._by_the_wall_clock())

    def _note_quiet(self, seconds: float) -> None:
        self._busy_at = max(self._busy_at, time.monotonic() - seconds)

    def _look_elsewhere(self, settle: float) -> list[int]:
        """The times of other shards' parts. A runner waits for all, so a quiet one keeps up."""
        reached = []
        for tap in self._taps.values():
            tails, seconds = tap.elsewhere()
            self._note_quiet(seconds)
            for times in tails:
                reached.append(self._newest_of(times, settled=seconds > settle))
                self._furthest = int(times[times <= self._horizon()].max(initial=self._furthest))
        self._newest = max([self._newest, *reached])
        return [newest for newest in reached if newest != NEVER]

    def _by_the_wall_clock(self) -> int:
        """The watermark once every part has long been quiet.

        It goes only as far as closes the open windows, so a producer that comes back with old
        dates loses no more than the rest of those.
        """
        rules = self._rules
        silence = time.monotonic() - self._busy_at
        patience = _CLOCK_AFTER if rules.idle is None else rules.idle
        if self._furthest == NEVER or silence < patience:
            return NEVER
        now = micros(time.time())
        if rules.idle is None:
            # Nobody said that silence means "up to date": history may only have paused.
            now = min(now, self._newest + micros(silence))
        return min(now - rules.delay_us, rules.last_end(self._furthest))

    def _holder(self, backlogs: Mapping[str, Backlog]) -> tuple[str, int] | None:
        """The name and time of a part that keeps windows open, though it has nothing to read."""
        awaited = [(part.time, key) for key, part in self._parts.items() if not part.aside]
        if not awaited or self.outage():
            return None
        newest, (name, piece) = min(awaited)
        lead = min(max(self._known_times(), default=NEVER), micros(time.time()))
        label = self._taps[name].label(piece)
        behind = lead - newest > self._rules.stride_us + micros(_FAR_BEHIND)
        waiting = label in backlogs and backlogs[label].size
        return (label, newest) if behind and not waiting else None
