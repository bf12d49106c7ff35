"""The rules of time, over a scripted input and a wall clock that the test moves."""

import json
import random
import sys
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.sources.live.source_reader import Backlog, SourceReader
from probstream.pipelines.sources.live.watermarks.generator import WatermarkGenerator
from probstream.pipelines.sources.live.watermarks.position import parse_position
from probstream.pipelines.sources.live.watermarks.reader import WatermarkedReader
from probstream.pipelines.sources.live.watermarks.strategy import WatermarkStrategy
from probstream.pipelines.sources.messages import MessageDecoder
from probstream.transforms import Windows
from support.live import Watched, record

NOW = 1_800_000_000
DAY = 86_400


class Script(SourceReader):
    """Stands in for a source, its tap and the wall clock."""

    def __init__(self, partitions, windows, rules):
        self.rules = WatermarkStrategy(windows, **{"delay": 0, **rules})
        self.now, self.reachable, self.sizes = NOW, True, lambda: 1000
        self.waiting = {partition: [] for partition in partitions}
        self._written_at = defaultdict(lambda: NOW)
        self._decoder = MessageDecoder(ReadOptions(time_unit="s"))

    def open(self, shard, position):
        return WatermarkedReader({"script": self}, self.rules, parse_position(position))

    def write(self, partition, *times):
        self.waiting.setdefault(partition, []).extend(times)
        self._written_at[partition] = self.now

    def silences(self):
        return {
            partition: self.now - self._written_at[partition]
            if self.reachable and not waiting
            else 0
            for partition, waiting in self.waiting.items()
        }

    def read(self, partitions, timeout, limit):
        for partition in partitions:
            size = self.sizes()
            times, self.waiting[partition] = (
                self.waiting[partition][:size],
                self.waiting[partition][size:],
            )
            if times:
                yield partition, self._decoder.decode([record(t).encode() for t in times], str)

    def backlogs(self):
        return {
            partition: Backlog(len(waiting), "messages")
            for partition, waiting in self.waiting.items()
        }

    def state(self):
        return None

    def close(self):
        pass


@pytest.fixture
def play(monkeypatch):
    def begin(partitions="a", windows=None, **rules):
        script = Script(partitions, windows or Windows(size=10), rules)
        clock = SimpleNamespace(time=lambda: script.now, monotonic=lambda: script.now)
        for owner in (WatermarkedReader, WatermarkStrategy):
            monkeypatch.setattr(sys.modules[owner.__module__], "time", clock)
        watched = Watched(script)

        def step(partition=None, *times, wait=0):
            script.now += wait
            if partition:
                script.write(partition, *times)
            watched.poll()
            return watched.watermark

        return script, watched, step

    return begin


@pytest.mark.parametrize("seed", range(40))
def test_the_clock_is_the_same_wherever_polls_end_and_through_a_restart(seed):
    rng = random.Random(seed)
    times, base, pauses = [], 0, rng.choice([0.002, 0.2])
    for _ in range(400):
        base += 150 if rng.random() < pauses else rng.choice([0, 1, 3])
        wrong = rng.choice([-500, 90, 500, 900]) if rng.random() < pauses else rng.choice([0, -4])
        times += [base + wrong] * rng.choice([1, 1, 3, 20])
    cuts = sorted(rng.choices(range(len(times)), k=rng.choice([10, 400])))
    clock, found = WatermarkGenerator(), []
    for piece in np.split(np.array(times), cuts):
        found += clock.advance(piece, 100).tolist()
        clock = WatermarkGenerator.resume(json.loads(json.dumps(clock.state())))
    assert found == WatermarkGenerator().advance(np.array(times), 100).tolist() == sorted(found)
    assert base - 2000 < found[-1] <= max(times)


@pytest.mark.parametrize("pace", [1, 7, 40])
def test_a_stream_without_leaps_is_believed_at_once(pace):
    rng = np.random.default_rng(pace)
    times = np.arange(1000) * pace - rng.integers(0, 20, 1000)
    assert np.array_equal(
        WatermarkGenerator().advance(times, 60)[2:], np.maximum.accumulate(times)[2:]
    )


def fleet(ahead, *, fast=7, every=20, together=False, rows=1, burst=1):
    """Twenty devices that take turns, as (time, whether that is right) for each record."""
    return [
        (round(now + (ahead(turn) if device == fast else 0), 3), device != fast)
        for turn in range(60)
        for device in range(20)
        for step in range(burst)
        for now in [10_000 + every * (turn + (not together) * (device + step / burst) / 20)]
        for _ in range(rows)
    ]


FAST_CLOCKS = {
    "one record": fleet(lambda turn: 600 * (turn == 30)),
    "the first record": fleet(lambda turn: 600 * (turn == 0), fast=0),
    "one device": fleet(lambda _: 600),
    "by two minutes": fleet(lambda _: 120, fast=0),
    "on the same second": fleet(lambda _: 600, fast=0, every=1, together=True),
    "every five minutes": fleet(lambda _: 600, fast=19, every=300, together=True),
    "a slow fleet": fleet(lambda _: 900, every=600),
    "several rows a time": fleet(lambda _: 600, fast=0, rows=5),
    "in bursts": fleet(lambda _: 600, burst=30)[:6000],
}


@pytest.mark.parametrize("case", FAST_CLOCKS)
def test_a_fast_clock_makes_no_neighbour_late(play, case):
    script, watched, _ = play(windows=Windows(size=60), delay=5)
    script.write("a", *(time for time, _ in FAST_CLOCKS[case]))
    script.sizes = lambda: 333
    watched.until_read(len(FAST_CLOCKS[case]))
    assert not watched.late
    assert 0 <= max(time for time, right in FAST_CLOCKS[case] if right) - watched.watermark <= 305


def test_a_drifting_clock_takes_the_stream_no_further_than_one_leap():
    times, right = np.array(fleet(lambda turn: 20 * turn, every=1)).T
    believed = WatermarkGenerator().advance((times * 1000).astype(int), 60_000) / 1000
    assert (believed - times)[right == 1].max() < 70


def test_a_slow_clock_does_not_hold_up_its_own_part(play):
    _, watched, step = play()
    step("a", *(time for time, _ in fleet(lambda _: -9000, fast=0, together=True)))
    assert step() == 11_180
    assert len(watched.late) == 58


def test_a_pause_does_not_vouch_for_a_clock_that_is_known_to_be_fast(play):
    _, watched, step = play(delay=5)
    step("a", NOW - 2, NOW - 1, NOW + 600)
    assert step(wait=30) == NOW - 6
    step("a", NOW + 30)
    assert not watched.late


def test_a_fast_part_that_is_alone_awake_closes_no_window_before_its_time(play):
    _, watched, step = play("abc", delay=5)
    for seconds in range(0, 90, 3):
        step("c", NOW + seconds + 600, wait=3)
        if seconds % 30 == 0:
            step("a", NOW + seconds)
            step("b", NOW + seconds)
    assert not watched.late
    assert NOW + 60 < watched.watermark <= NOW + 90


@pytest.mark.parametrize(
    "windows", [Windows(size=10, lateness=2), Windows(size=10, slide=4), Windows(gap=3)]
)
def test_lateness_depends_on_each_part_alone(play, windows):
    rng = random.Random(1)
    partitions = {
        partition: [n * pace - rng.choice([0, 0, 0, 2, 9, 30]) for n in range(150)]
        for partition, pace in (("a", 1), ("b", 3), ("c", 7))
    }
    deadline = lambda time: windows.deadlines(np.array([time * 10**6]))[0] / 10**6  # noqa: E731
    late = [
        time
        for times in partitions.values()
        for at, time in enumerate(times)
        if at and deadline(time) <= max(times[:at]) - 2
    ]
    assert len(late) > 20
    for most in (1000, 12):
        script, watched, _ = play("abc", windows, delay=2)
        script.sizes = lambda most=most: rng.randint(0, most)
        for partition, times in partitions.items():
            script.write(partition, *times)
        while watched.tally.read < 450:
            watched.poll()
            watched.reopen()
            script.now += 0.1
        assert sorted(watched.late) == sorted(late)


def test_the_watermark_is_the_slowest_part_less_the_delay(play):
    _, _, step = play("ab", delay=5)
    assert step("a", 99, 100) < -1e9
    assert step("b", 30, 40) == 35
    assert step("b", 90, 140) == 95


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
    step("b", 1, 50)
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
    assert step("a", DAY + 1, DAY + 2) == DAY + 2
    assert step("a", 2 * DAY) == DAY + 2
    assert step(wait=2) == 2 * DAY


def test_a_stream_of_nothing_but_leaps_is_believed_one_record_later(play):
    _, _, step = play(windows=Windows(size=3600))
    assert [step("a", hour * 3600) for hour in range(200)][1:] == [n * 3600 for n in range(199)]


def test_a_late_record_names_its_cause(play):
    _, watched, step = play("ab")
    step("b", 1, 2)
    step("a", 1, 25, 3)
    step("a", 45, wait=25)
    step("b", 4)
    step("new", 5)
    step()
    reasons = dict(zip(watched.late, (reject.reason for reject in watched.rejects), strict=True))
    assert "closed; a longer --delay" in reasons[3]
    assert "its input was quiet; a longer --idle" in reasons[4]
    assert "before its file or partition appeared" in reasons[5]


def test_a_part_that_stood_aside_holds_nothing_after_a_restart(play):
    script, watched, step = play("ab")
    assert step("a", 1, 25, wait=11) == 25
    script.write("b")  # A new process has seen no silence yet.
    watched.reopen()
    assert step("a", 35, wait=1) == 35


@pytest.mark.parametrize(("ahead", "warnings"), [(0, 0), (-20 * 365 * DAY, 2), (600, 0)])
def test_a_part_that_holds_the_windows_open_is_named_once_a_minute(play, capsys, ahead, warnings):
    _, _, step = play(["good", "odd"], Windows(size=60))
    for seconds in range(0, 120, 4):
        step("good", NOW + seconds, wait=4)
        step("odd", NOW + seconds + ahead)
    said = capsys.readouterr().err.splitlines()
    assert len(said) == warnings
    assert all("odd holds the windows open: its records have only reached 2007" in s for s in said)


@pytest.mark.parametrize(("history", "arriving", "warnings"), [(0, 3, 2), (0, 2, 0), (200, 1, 0)])
def test_only_a_growing_backlog_is_falling_behind(play, capsys, history, arriving, warnings):
    script, _, step = play()
    script.sizes = lambda: 2
    script.write("a", *[1] * history)
    for _ in range(60):
        step("a", *[1] * arriving, wait=2)
    said = capsys.readouterr().err
    assert said.count("\n") == said.count("messages unread, and the backlog is") == warnings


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
    with pytest.raises(ProbstreamError, match="has version 4 and this release reads versions up"):
        parse_position(json.dumps({"version": 4}).encode())
    with pytest.raises(ProbstreamError, match="expected a reader's position"):
        parse_position(b"\x80\x04junk")
