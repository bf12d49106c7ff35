"""The rules of time, over a scripted input and a wall clock that the test moves."""

import json
import random
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.live.tap import Tap
from probstream.pipelines.live.watermarks import reader as reader_module
from probstream.pipelines.live.watermarks.clock import NEVER, Clock, TimeRules
from probstream.pipelines.live.watermarks.reader import Reader, parse_position
from probstream.pipelines.reading.messages import MessageDecoder
from probstream.pipelines.reading.options import ReadOptions
from probstream.transforms import Windows
from support.live import Watched, record

NOW = 1_800_000_000
DAY = 86_400


class Script(Tap):
    """Stands in for a source, its tap and the wall clock."""

    def __init__(self, parts, windows, rules):
        self.rules = TimeRules(windows, **{"delay": 0, **rules})
        self.now, self.reachable, self.sizes = NOW, True, lambda: 1000
        self.waiting = {part: [] for part in parts}
        self._written_at = defaultdict(lambda: NOW)
        self._decoder = MessageDecoder(ReadOptions(time_unit="s"))

    def open(self, shard, position):
        return Reader({"script": self}, self.rules, parse_position(position))

    def write(self, part, *times):
        self.waiting.setdefault(part, []).extend(times)
        self._written_at[part] = self.now

    def parts(self):
        return {
            part: self.now - self._written_at[part] if self.reachable and not waiting else 0
            for part, waiting in self.waiting.items()
        }

    def read(self, parts, timeout, limit):
        for part in parts:
            size = self.sizes()
            times, self.waiting[part] = self.waiting[part][:size], self.waiting[part][size:]
            if times:
                yield part, self._decoder.decode([record(t).encode() for t in times], str)

    def state(self):
        return None

    def close(self):
        pass


@pytest.fixture
def play(monkeypatch):
    def begin(parts="a", windows=None, **rules):
        script = Script(parts, windows or Windows(size=10), rules)
        clock = SimpleNamespace(time=lambda: script.now, monotonic=lambda: script.now)
        monkeypatch.setattr(reader_module, "time", clock)
        watched = Watched(script)

        def step(part=None, *times, wait=0):
            script.now += wait
            if part:
                script.write(part, *times)
            watched.poll()
            return watched.watermark

        return script, watched, step

    return begin


def believed_before(times, leap):
    """The definition: a time is believed unless it is a leap above the past and the next time."""
    newest, before = NEVER, []
    for at, time in enumerate(times):
        before.append(newest)
        following = times[at + 1 : at + 2]
        if following not in ([], [time]) and time <= max(newest, following[0]) + leap:
            newest = max(newest, time)
    return before


@pytest.mark.parametrize("seed", range(40))
def test_the_clock_follows_its_definition_wherever_polls_end(seed):
    rng = random.Random(seed)
    times, base = [], 0
    for _ in range(200):
        base += rng.choice([0, 1, 3, 3, 150])
        times += [base + rng.choice([0, 0, 0, -4, -500, 90, 500, 900])] * rng.choice([1, 1, 3])
    cuts = sorted(rng.choices(range(len(times)), k=rng.choice([0, 10, 400])))
    clock = Clock()
    found = np.concatenate([clock.advance(p, 100) for p in np.split(np.array(times), cuts)])
    # A record is never late by its own time, so only what lies above that matters.
    assert np.array_equal(np.maximum(found, times), np.maximum(believed_before(times, 100), times))


@pytest.mark.parametrize(
    "windows", [Windows(size=10, lateness=2), Windows(size=10, slide=4), Windows(gap=3)]
)
def test_lateness_depends_on_each_part_alone(play, windows):
    rng = random.Random(1)
    parts = {
        part: [n * pace - rng.choice([0, 0, 0, 2, 9, 30]) for n in range(150)]
        for part, pace in (("a", 1), ("b", 3), ("c", 7))
    }
    deadline = lambda time: windows.deadlines(np.array([time * 10**6]))[0] / 10**6  # noqa: E731
    late = [
        time
        for times in parts.values()
        for at, time in enumerate(times)
        if at and deadline(time) <= max(times[:at]) - 2
    ]
    assert len(late) > 20
    for most in (1000, 12):
        script, watched, _ = play("abc", windows, delay=2)
        script.sizes = lambda most=most: rng.randint(0, most)
        for part, times in parts.items():
            script.write(part, *times)
        while watched.tally.read < 450:
            watched.poll()
            watched.reopen()
            script.now += 0.1
        assert sorted(watched.late) == sorted(late)


def test_the_watermark_is_the_slowest_part_less_the_delay(play):
    _, _, step = play("ab", delay=5)
    assert step("a", 99, 100) < -1e9
    assert step("b", 30, 40) == 35
    assert step("b", 200) == 95


def test_an_empty_part_holds_history_only_briefly_and_may_join_later(play):
    _, watched, step = play("ab")
    assert step("a", 1, 25, wait=5) < -1e9
    assert step("a", 35, wait=6) == 35
    assert step("b", 12, 36, 50) == 35
    assert (watched.late, watched.times) == ([12], [1, 25, 35, 36, 50])


def test_a_new_part_starts_at_the_watermark(play):
    _, watched, step = play("a")
    step("a", 1, 25)
    step("new", 12, 21, 60)
    assert step() == 25
    assert watched.late == [12]


def test_a_backlog_or_a_dead_broker_is_not_idleness(play):
    script, _, step = play("ab", idle=1)
    step("a", 1, 2)
    step("b", 1, 500)
    script.reachable = False
    assert step(wait=DAY) == 2
    script.reachable, script.sizes = True, lambda: 0
    step("a", 3)
    assert step(wait=DAY) == 2


def test_history_may_pause_without_loss(play):
    _, watched, step = play(windows=Windows(size=3600))
    step("a", 10, 20)
    assert step(wait=59) == 20
    assert step(wait=241) == 320
    step("a", 21, 22)
    assert not watched.late


@pytest.mark.parametrize(
    ("windows", "end"),
    [(Windows(size=10), 30), (Windows(size=10, slide=5), 35), (Windows(gap=4), 30)],
)
@pytest.mark.parametrize(("idle", "wait"), [(None, DAY), (2, 3)])
def test_the_clock_closes_open_windows_and_no_others(play, windows, end, idle, wait):
    _, watched, step = play(windows=windows, idle=idle)
    step("a", 1, 26)
    assert step(wait=1.5) == 26
    assert step(wait=wait) == end
    step("a", 36)
    assert not watched.late


def test_the_clock_does_not_close_a_window_before_its_time(play):
    _, _, step = play(windows=Windows(size=3600), idle=2, delay=5)
    step("a", NOW - 1, NOW)
    assert step(wait=100) == NOW + 95


def test_nothing_moves_before_the_first_record(play):
    _, watched, step = play("ab", idle=1)
    step(wait=DAY)
    step("b", -11, 5)
    assert watched.times == [-11, 5]


@pytest.mark.parametrize(("limit", "rejected"), [(3600, 1), (60, 2)])
def test_records_from_the_future_are_rejected(play, limit, rejected):
    _, watched, step = play(max_ahead=limit)
    assert step("a", NOW - 9, NOW + 10 * DAY, NOW - 8) == NOW - 8
    step("a", NOW + 61)
    assert (watched.tally.rejected, watched.tally.late) == (rejected, 0)
    assert "in the future (--max-ahead)" in watched.rejects[0].reason


@pytest.mark.parametrize("times", [(1, 2, 90 * DAY, 3, 14), (90 * DAY, 90 * DAY, 1, 2, 14)])
def test_one_wrong_date_in_history_closes_nothing(play, times):
    _, watched, step = play()
    assert max(step("a", time) for time in times) == 14
    assert watched.times == list(times)


def test_a_real_gap_is_believed_when_the_stream_goes_on_or_stops(play):
    _, _, step = play()
    assert step("a", 1, 2, DAY) == 2
    assert step("a", DAY + 1) == DAY + 1
    assert step("a", 2 * DAY) == DAY + 1
    assert step(wait=2) == 2 * DAY


def test_a_part_far_ahead_waits_for_the_others(play):
    script, watched, _ = play("ab")
    script.sizes = lambda: 50
    script.write("a", *range(5000))
    script.write("b", *range(0, 50_000, 10))
    while script.waiting["a"]:
        watched.poll()
        assert max(watched.times) - watched.watermark <= 100 * 10 + 50 * 10
    script.now += 11
    watched.until_read(10_000)
    assert not watched.late


def test_a_position_of_a_later_release_is_refused():
    with pytest.raises(ProbstreamError, match="has version 2 and this release reads version 1"):
        parse_position(json.dumps({"version": 2}).encode())
    with pytest.raises(ProbstreamError, match="expected a reader's position"):
        parse_position(b"\x80\x04junk")
