"""A store that loses items or windows says so, and keeps no alert of a window that is gone."""

import os
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pytest

from probstream.pipelines.store import schema
from probstream.windowing.alerts import Alerts
from support.cli import call
from support.results import MINUTES, SESSIONS, result, settings, sql, stored, write
from support.sinks import open_output

LIKELY, UNLIKELY = [{"car": 0.99}], [{"car": 0.01}]


def alerting(**windows):
    return replace(settings({"chances": ["count>=1"]}, **windows), alerts=Alerts(("count>=1",)))


def alerts(store):
    query = "SELECT key, start_us / 1000000, chance FROM probstream_alerts ORDER BY 1, 2"
    return [(key, start, round(chance, 6)) for key, start, chance in sql(store, query)]


def delete(store):
    if "://" in store:
        sql(store, f"DROP TABLE {', '.join(schema.metadata.tables)} CASCADE")
    else:
        for ending in ("", "-wal", "-shm"):
            Path(store + ending).unlink(missing_ok=True)


@pytest.mark.parametrize("windows", [{"size": 60}, {"size": 120, "slide": 60}, {"gap": 10}])
@pytest.mark.parametrize("alerts_again", [True, False])
def test_a_finite_run_replaces_the_alerts_of_the_windows_that_it_replaces(
    store, windows, alerts_again
):
    job, length = alerting(**windows), windows.get("size", 60)
    old = [result(key, at, at + length, LIKELY, job=job) for key in "ab" for at in (0, 60)]
    write(store, old, job)
    if not alerts_again:
        job = replace(job, alerts=Alerts())
    new = [("a", 0, length, UNLIKELY), ("b", 60, 60 + length, [{"car": 0.96}])]
    write(store, [result(*window, job=job) for window in new], job)
    assert alerts(store) == [("a", 60, 0.99), ("b", 0, 0.99)] + [("b", 60, 0.96)] * alerts_again


def test_so_does_a_run_without_windows(store):
    job = alerting()
    write(store, [result(key, None, items=LIKELY, job=job) for key in "ab"], job)
    write(store, [result("a", None, items=UNLIKELY, job=job)], job)
    assert alerts(store) == [("b", 0, 0.99)]


def test_an_alert_outlives_live_panes_and_goes_with_the_session_that_absorbed_it(store):
    job = alerting(gap=10)
    write(store, [result("a", 20, 30, LIKELY, "early", job)], job, live=True)
    write(store, [result("a", 12, 30, UNLIKELY * 2, job=job)], job, live=True)
    assert alerts(store) == [("a", 20, 0.99)]
    write(store, [result("a", 5, 15, UNLIKELY, job=job)], job)
    assert alerts(store) == []


def test_windows_that_lose_most_of_their_items_get_a_warning(store, capsys):
    write(store, [result(start=60 * n, items=items) for n, items in enumerate((9, 40, 8, 1))])
    write(store, [result(start=60 * n, items=items) for n, items in enumerate((4, 3, 4, 99))])
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if "warning" in line)
    assert "warning: 2 windows in" in warning
    assert "40 became 3 for key 'k' at 1970-01-01T00:01:00Z" in warning


@pytest.mark.parametrize(
    ("before", "after", "loss"),
    [
        ([(0, 90, 12)], [(0, 20, 4), (30, 50, 4), (60, 90, 3)], None),
        ([(0, 90, 12)], [(80, 95, 2), (200, 300, 50)], "12 became 2"),
        ([(0, 20, 4), (30, 50, 4), (60, 90, 4)], [(0, 90, 5)], "12 became 5"),
    ],
)
def test_sessions_are_compared_with_all_that_they_overlap(store, capsys, before, after, loss):
    for sessions in (before, after):
        write(store, [result("k", *session) for session in sessions], SESSIONS)
    said = capsys.readouterr().err
    assert loss in said if loss else "warning" not in said


def test_a_live_job_warns_once_if_its_store_is_deleted_under_it(store, capsys):
    with open_output(store, MINUTES, live=True) as output:
        for minute in (0, 0, 1):
            output.write([result(start=60 * minute)])
        assert "warning" not in capsys.readouterr().err
        delete(store)
        for minute in (2, 3):
            output.write([result(start=60 * minute)])
    assert capsys.readouterr().err.count("was deleted or replaced while the job ran") == 1
    assert [start for _, start, *_ in stored(store)] == [120, 180]


def follow(times, *flags):
    """Run a live job in this process, on a pipe that holds a record for each time."""
    source, sink = os.pipe()
    with os.fdopen(sink, "w") as pipe:
        pipe.writelines(f'{{"time": {at}, "value": 1}}\n' for at in times)
    with os.fdopen(source) as stdin, patch("sys.stdin", stdin):
        outcome = call("run", "-", "--follow", "--window=1m", *flags)
    assert outcome.code == 0, outcome.stderr
    return outcome


def test_a_job_that_resumes_without_its_store_warns(store, tmp_path):
    def warns(*seconds):
        times = [1_700_000_000 + second for second in seconds]
        outcome = follow(times, "--checkpoint", tmp_path / "state", "-o", store)
        return "before the checkpoint will not be written again" in outcome.stderr

    assert not warns(0, 1)
    assert not warns(50, 100, 150)
    delete(store)
    assert warns(200, 250)


def test_a_live_job_keeps_its_windows_when_one_record_is_dated_ahead(store):
    now = int(time.time())
    times = [now - 10 * n for n in range(60, 0, -1)]
    times.insert(30, now + 50 * 60)
    follow(times, "--early=1s", "--retain=30m", "-o", store)
    assert sum(items for *_, items, _ in stored(store)) == len(times)
