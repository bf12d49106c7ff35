import pytest

from probstream.pipelines.text import printable, redact
from probstream.pipelines.times import format_duration, iso, parse_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("250ms", 0.25), ("90s", 90), ("90m", 5400), ("2h", 7200), ("7d", 604_800)],
)
def test_durations_go_both_ways(text, seconds):
    assert (parse_duration(text), format_duration(seconds)) == (seconds, text)


def test_durations_may_have_parts_and_fractions():
    assert [parse_duration(text) for text in ("1h30m", "1.5m", "1w", "0")] == [5400, 90, 604_800, 0]


@pytest.mark.parametrize("text", ["", "10", "-1s", "1 m", "m", "1y"])
def test_anything_else_is_no_duration(text):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(text)


def test_times_show_a_fraction_only_where_there_is_one():
    assert [iso(micros) for micros in (0, 500_000, -1)] == [
        "1970-01-01T00:00:00Z",
        "1970-01-01T00:00:00.500Z",
        "1969-12-31T23:59:59.999999Z",
    ]


def test_control_codes_are_spelled_out():
    assert printable("é\x1b[2J\n\x9b\u202e") == r"é\x1b[2J\n\x9b\u202e"


def test_passwords_are_hidden():
    assert redact("to postgresql://me:p@ss@db/x failed") == "to postgresql://me:***@db/x failed"
    assert redact("postgresql://db/x?password=s&a=1") == "postgresql://db/x?password=***&a=1"
