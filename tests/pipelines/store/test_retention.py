"""`--retain` leaves exactly the recent windows, and nothing that speaks of the others."""

import time
from dataclasses import replace

import pytest

from probstream.pipelines.results.record_counts import Reject
from probstream.pipelines.store import query
from probstream.pipelines.store.querying.merging import merge
from probstream.pipelines.store.writing import rollups
from probstream.windowing.alerts import Alerts
from support.cli import call
from support.results import MINUTES, result, settings, sql, stored, write
from support.sinks import open_output, open_rejects

HALF_AN_HOUR = replace(MINUTES, retain=1800)


def test_windows_roll_ups_alerts_and_rejects_go_as_the_job_writes(store):
    job = replace(
        settings({"chances": ["count>=0"]}, size=60), retain=1800, alerts=Alerts(("count>=0",))
    )
    with open_output(store, job, live=True) as output, open_rejects(store, live=True) as rejects:
        for first in range(0, 75, 5):
            rejects.write([Reject("why", f"line {first}", "")])
            output.write([result(start=60 * m, job=job) for m in range(first, first + 5)])
            assert query(store)["items"].to_pylist() == [min(first + 5, 30)]
    assert [start / 60 for _, start, *_ in stored(store)] == list(range(45, 75))
    assert sql(store, "SELECT count(*) FROM probstream_alerts") == [(30,)]
    assert sql(store, "SELECT min(place), count(*) FROM probstream_rejects") == [("line 45", 6)]
    assert sql(store, "SELECT min(start_us) / 60000000 FROM probstream_rollups") == [(50,)]


def test_a_wrong_year_drops_nothing(store):
    write(store, [result(start=0), result(start=2e11 // 60 * 60)], HALF_AN_HOUR)
    assert len(stored(store)) == 2


KINDS = {
    "fixed": ({"size": 60}, 60, [0]),
    "sliding": ({"size": 180, "slide": 60}, 180, [-120, -60, 0]),
    "sessions": ({"gap": 10}, 25, [0]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("pane", "live"), [("early", True), ("on_time", True), ("late", True), ("on_time", False)]
)
def test_records_dated_ahead_of_the_rest_drop_nothing(store, kind, pane, live):
    windows, length, offsets = KINDS[kind]
    job = replace(settings(**windows), retain=1800)

    def starts_after_writing(starts, pane="on_time"):
        write(store, [result(start=s, end=s + length, pane=pane) for s in starts], job, live=live)
        return [start for _, start, *_ in stored(store)]

    usual = list(range(0, 1800, 60))
    ahead = [60 * minute + offset for minute in (80, 200) for offset in offsets]
    assert starts_after_writing(usual) == usual
    assert starts_after_writing(ahead, pane) == usual + ahead
    assert starts_after_writing([1800]) == [*usual[1:], 1800, *ahead]


@pytest.mark.parametrize(("pane", "age"), [("early", 0), ("early", 86_400), ("on_time", 0)])
def test_a_device_with_a_fast_clock_drops_nothing(store, pane, age):
    now = (time.time() - age) // 60 * 60
    fast = [result("fast", now + 60 * minute, pane=pane) for minute in range(40, 50)]
    usual = [result(start=now - 60 * minute) for minute in range(1, 21)]
    write(store, usual + fast, HALF_AN_HOUR, live=True)
    assert len(stored(store)) == 30


def test_after_a_pause_the_second_window_drops_the_old_ones(store):
    write(store, [result(start=60 * minute) for minute in (0, 1, 100)], HALF_AN_HOUR, live=True)
    assert len(stored(store)) == 3
    write(store, [result(start=60 * 101)], HALF_AN_HOUR, live=True)
    assert [start / 60 for _, start, *_ in stored(store)] == [100, 101]


def test_a_stream_in_which_every_window_is_isolated_is_still_dropped(store):
    write(store, [result(start=3600 * hour) for hour in range(10)], HALF_AN_HOUR)
    assert [start / 3600 for _, start, *_ in stored(store)] == [6, 7, 8, 9]


def test_a_roll_up_does_not_bring_back_what_was_dropped_while_it_was_merged(store, monkeypatch):
    intruders = [result("other", 60 * minute) for minute in (33, 34)]

    def merge_and_intrude(*arguments):
        merged = list(merge(*arguments))
        if intruders:
            write(store, [intruders.pop(), intruders.pop()], HALF_AN_HOUR, live=True)
        yield from merged

    monkeypatch.setattr(rollups, "merge", merge_and_intrude)
    write(store, [result(start=60 * minute) for minute in range(10)])
    assert query(store, keys="k")["items"].to_pylist() == [5]


def test_the_flag(tmp_path):
    (path := tmp_path / "x.csv").write_text(
        "time,value\n" + "".join(f"{60 * n},1\n" for n in range(9))
    )
    outcome = call("run", path, "--window=1m", "--retain=3m", "-o", tmp_path / "x.db")
    assert "stored 9 windows" in outcome.stderr
    assert "--retain dropped 6 windows" in outcome.stderr


@pytest.mark.parametrize(
    ("flags", "fix"), [(["--window=1m"], "add --output"), (["-o", "x.db"], "needs --window")]
)
def test_where_it_would_mean_nothing_it_is_refused(flags, fix):
    outcome = call("run", "x.csv", "--retain=1d", *flags)
    assert (outcome.code, fix in outcome.stderr) == (2, True)
