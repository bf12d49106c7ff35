"""Local days, weeks and months, against each window's own local date."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.store import query
from support.cli import call
from support.results import result, settings, write

HOURS = settings(size=3600)
STEP_OF = {
    "1d": lambda local: local.date(),
    "1w": lambda local: local.isocalendar()[:2],
    "1mo": lambda local: (local.year, local.month),
}


def hourly(store, first, days):
    starts = [datetime.fromisoformat(first) + timedelta(hours=n) for n in range(24 * days)]
    write(store, [result("k", t.timestamp(), t.timestamp() + 3600) for t in starts], HOURS)
    return starts


@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("Europe/Paris", "2026-03-25T00:00Z"),
        ("America/Sao_Paulo", "2018-10-28T00:00Z"),  # Its clocks jumped over midnight.
        ("Pacific/Apia", "2011-12-26T00:00Z"),  # It skipped a day.
    ],
)
def test_each_window_counts_in_its_local_step(store, zone, first):
    starts = hourly(store, first, 10)
    for every, step_of in STEP_OF.items():
        rows = query(store, every=every, timezone=zone).to_pylist()
        expected = Counter(step_of(start.astimezone(ZoneInfo(zone))) for start in starts)
        found = {step_of(r["window_start"].astimezone(ZoneInfo(zone))): r["items"] for r in rows}
        assert found == expected
        assert [r["window_end"] for r in rows[:-1]] == [r["window_start"] for r in rows[1:]]


def test_a_day_of_23_hours_between_bare_dates(sqlite_store):
    hourly(sqlite_store, "2026-03-27T00:00Z", 5)
    flags = ["--from=2026-03-29", "--to=2026-03-31", "--every=1d", "--timezone=Europe/Paris"]
    assert [(r["window_start"], r["items"]) for r in call("query", sqlite_store, *flags).rows] == [
        ("2026-03-28T23:00:00Z", 23),
        ("2026-03-29T22:00:00Z", 24),
    ]


def test_without_a_zone_weeks_are_laid_from_the_epoch_and_months_are_utcs(sqlite_store):
    hourly(sqlite_store, "2026-03-31T00:00Z", 2)
    assert query(sqlite_store, every="1w")["window_start"][0].as_py().strftime("%a") == "Thu"
    assert query(sqlite_store, every="1mo")["window_end"][0].as_py() == datetime(
        2026, 4, 1, tzinfo=UTC
    )


def test_days_that_would_cut_through_windows_are_refused(sqlite_store):
    hourly(sqlite_store, "2026-03-27T00:00Z", 1)
    with pytest.raises(UsageError, match=r"Asia/Kolkata would cut .* of 1h; .* divides 30m"):
        query(sqlite_store, every="1d", timezone="Asia/Kolkata")


def test_run_says_whose_days_its_windows_are(tmp_path):
    (path := tmp_path / "x.csv").write_text("time,value\n2026-03-29 12:00,1\n")
    outcome = call("run", path, "--window=1d", "--timezone=Europe/Paris")
    assert "UTC's days" in outcome.stderr
    assert "--every 1d --timezone Europe/Paris" in outcome.stderr
