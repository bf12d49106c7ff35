"""Times as people write them."""

from datetime import UTC, datetime

import pytest

from probstream.pipelines.errors import UsageError
from support.reading import lines, read_files


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def table(*times):
    return "time\tvalue\n" + "".join(f"{time}\t1\n" for time in times)


MOMENT = utc(2026, 1, 25, 14, 5)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("2026-01-25T14:05:00Z", ""),
        ("2026-01-25 14:05", ""),
        ("2026-01-25T14:05:00.000000001Z", ""),
        ("2026-01-25 14:05:00,000", ""),
        ("2026-01-25T19:35:00+05:30", "--timezone Asia/Tokyo"),
        ("2026-01-25 09:05:00 -0500", ""),
        ("2026-01-25 15:05:00+01", ""),
        ("2026-01-25 14:05:00 UTC", ""),
        ("2026-01-25T15:05:00+01:00[Europe/Paris]", ""),
        ("2026-01-25 15:05:00 CET", "--timezone Europe/Paris"),
        ("2026-01-25 15:05", "--timezone Europe/Paris"),
        ("2026-01-25 19:35", "--timezone +05:30"),
        ("20260125T140500Z", ""),
        ("20260125140500", ""),
        ("2026/1/25 14:05", ""),
        ("25/01/2026 14:05", ""),
        ("25.01.26 14:05:00", ""),
        ("1/25/2026 2:05 PM", ""),
        ("1/25/26, 2:05:00\u202fp.m.", ""),
        ("26/01/25 14:05", "--date-order ymd"),
        ("25-Jan-2026 14:05", ""),
        ("January 25th, 2026 at 2:05pm", ""),
        ("Sun, 25 Jan 2026 14:05:00 GMT", ""),
        ("Sun Jan 25 14:05:00 UTC 2026", ""),
        ("Sun Jan 25 2026 15:05:00 GMT+0100 (Central European Time)", ""),
        ("25/Jan/2026:14:05:00 +0000", ""),
        ("1769349900", ""),
        ("1769349900,0", ""),
        ("1.7693499E+09", ""),
        ("1769349900000", ""),
        ("1769349900000000", ""),
        ("1769349900000000000", ""),
        ("46047.586805555555", "--time-unit excel"),
        ("25|2026|01 1405", "--time-format '%d|%Y|%m %H%M'"),
    ],
)
def test_one_moment_in_many_spellings(read, text, flags):
    assert read(table(text), flags, timed=True).times == [MOMENT]
    # Beside an unreadable time, the column goes the slow way.
    reading = read(table(*[text] * 20, "soon"), flags, timed=True)
    assert (reading.times, list(reading.reasons)) == ([MOMENT] * 20, [22])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1970-01-01 12:30 AM", 1800),
        ("1970-01-01 12 PM", 43_200),
        ("1970-01-01T24:00:00Z", 86_400),
        ("1970-01-02", 86_400),
        ("1969-12-31T23:59:59.5Z", -0.5),
        ("-11", -11),
        ("02.01.1970", 86_400),
    ],
)
def test_edges(read, text, seconds):
    assert read(table(text), timed=True).times == [seconds]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "NA",
        "nan",
        "inf",
        "1e30",
        "0x10",
        "10:00",
        "2026-02-30",
        "2026-01-25 25:00",
        "0001-01-01",
        "2026-01-25 14:05 CST",
    ],
)
def test_an_unreadable_time_is_rejected_alone(read, text):
    reading = read(table(1, text, 2), timed=True)
    assert (reading.times, list(reading.reasons)) == ([1, 2], [3])


def test_a_format_is_strict_but_restores_lost_zeros(read):
    text = "d,t,value\n2026-01-25,35,1\n2026-01-25,135,1\n2026-02-30,0000,1\n"
    reading = read(text, "--time d,t --time-format '%Y-%m-%d %H%M'", timed=True)
    assert reading.times == [utc(2026, 1, 25, 0, 35), utc(2026, 1, 25, 1, 35)]
    assert list(reading.reasons) == [4]


def test_day_or_month_first_is_decided_once_for_the_file(read):
    reading = read(table("01/02/2026", "13/02/2026", "14/02/2026", "02/15/2026"), timed=True)
    assert reading.times == [utc(2026, 2, day) for day in (1, 13, 14)]
    assert "--date-order" in reading.reasons[5]
    assert "day first" in reading.said


def test_the_evidence_may_lie_far_into_a_file_and_without_any_the_user_is_asked(tmp_path):
    (path := tmp_path / "a.tsv").write_text(table(*["01/02/2026"] * 3000))
    with pytest.raises(UsageError, match="--date-order dmy or --date-order mdy"):
        read_files(path, timed=True)
    assert read_files(path, flags="--date-order dmy", timed=True).times[0] == utc(2026, 2, 1)
    path.write_text(path.read_text() + "01/13/2026\t1\n")
    assert read_files(path, timed=True).times[0] == utc(2026, 1, 2)


def test_the_unit_is_the_files(read):
    reading = read(table(1769349900000, 1769349900001, 5 * 10**10, 1769349900), timed=True)
    assert reading.times == [MOMENT, MOMENT + 0.001, 5 * 10**7]
    assert "--time-unit" in reading.reasons[5]
    assert "milliseconds" in reading.said
    assert read(table(1500), "--time-unit ms", timed=True).times == [1.5]


def test_a_spreadsheets_day_number_is_not_taken_for_seconds(read):
    with pytest.raises(UsageError, match="--time-unit excel"):
        read(table(46047.5), timed=True)


def test_nor_is_a_time_of_day_beside_a_date(read):
    with pytest.raises(UsageError, match="--time date,time"):
        read("date,time,value\n2026-01-05,0935,1\n", timed=True)


def test_nanoseconds_keep_their_digits_beside_fractions(read):
    records = [{"time": time, "value": 1} for time in [0.5] * 100 + [1769349900_000_000_999]]
    assert read(lines(*records), timed=True).times[-1] == MOMENT


def test_local_times_across_a_clock_change(read):
    text = table("2026-03-29 01:30", "2026-03-29 02:30", "2026-03-29 03:30", "2026-10-25 02:30")
    spring = [utc(2026, 3, 29, 0, 30), utc(2026, 3, 29, 1, 30)]
    reading = read(text, "--timezone Europe/Paris", timed=True)
    assert reading.times == [*spring, utc(2026, 10, 25, 0, 30)]
    assert "skipped" in reading.reasons[3]
    assert "--repeated-hour" in reading.said
    flags = "--timezone Europe/Paris --repeated-hour"
    assert read(text, f"{flags} second", timed=True).times[-1] == utc(2026, 10, 25, 1, 30)
    assert read(text, f"{flags} reject", timed=True).times == spring


def test_offsets_that_fall_in_1970_are_pointed_out(read):
    text = "time,value\n0,1\n1500,1\n"
    assert "read as seconds, and fall in 1970 (--time-unit)" in read(text, timed=True).said
    reading = read(text, "--time-unit ms", timed=True)
    assert (reading.times, "fall in" in reading.said) == ([0, 1.5], False)
