"""One job means one thing: the same cases through every entry, against plain Python."""

import json
import random
from collections import Counter

import pytest

from probstream.pipelines.errors import ProbstreamError, UsageError
from support import entries

JOBS = [entries.finite_command, entries.live_command, entries.job_file, entries.notebook]
"""These take every option."""
SOURCES = [entries.follow_files, entries.read_kafka]
"""These take the input options, and leave the results to the user's own pipeline."""
ON_FLINK = [
    pytest.param(entry, marks=[pytest.mark.flink, pytest.mark.timeout(600)])
    for entry in (entries.finite_on_flink, entries.live_on_flink)
]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draw(time, rng):
    cat, dog = rng.randint(1, 30) / 64, rng.randint(1, 30) / 64
    return {
        "at": time,
        "site": rng.choice(["eu", "us"]),
        "camera": rng.choice([1, 2]),
        "kind": "pet" if time % 3 else "toy",
        "cat": cat,
        "dog": dog,
        "vector": [cat, dog],
        "first": rng.choice(["ant", "bee"]),
        "second": "cow",
        "sure": cat * 100,
    }


RECORDS = [draw(time, random.Random(time)) for time in range(30)]
CLOSERS = [draw(entries.CLOSED_BY, random.Random(0)) | {"camera": 2}] * 3
TIME = {"time": "at", "time_unit": "s"}


def as_lines(records, broken_after=None):
    lines = [json.dumps(record) for record in [*records, *CLOSERS]]
    if broken_after is not None:
        lines.insert(broken_after, "{broken")
    return lines


def pets(record):
    return {"cat": record["cat"], "dog": record["dog"]}


def expected(item, key=lambda record: None):
    counts = Counter()
    for record in RECORDS:
        for value, prob in item(record).items():
            counts[key(record), record["at"] // 10 * 10, value] += prob
    return pytest.approx(dict(counts))


def site_and_camera(record):
    return f"{record['site']},{record['camera']}"


CASES = {
    "lists": (
        {"outcomes": ["cat", "dog"], "key": ["site", "camera"], "where": {"kind": "pet"}},
        expected(lambda r: pets(r) if r["kind"] == "pet" else {}, site_and_camera),
    ),
    "commas": (
        {"outcomes": "cat, dog", "key": "site,camera", "where": "kind=pet"},
        expected(lambda r: pets(r) if r["kind"] == "pet" else {}, site_and_camera),
    ),
    "renamed": (
        {"outcomes": {"cat": "felis"}, "where": {"camera": 2}},
        expected(lambda r: {"felis": r["cat"]} if r["camera"] == 2 else {}),
    ),
    "classes as text": (
        {"prob": "vector", "classes": "no,yes"},
        expected(lambda r: {"no": r["cat"], "yes": r["dog"]}),
    ),
    "pairs of columns": (
        {"value": ["first", "second"], "prob": ["cat", "dog"], "labels": True},
        expected(lambda r: {r["first"]: r["cat"], "cow": r["dog"]}),
    ),
    "percent": (
        {"value": "first", "prob": "sure", "percent": True, "key": "site"},
        expected(lambda r: {r["first"]: r["cat"]}, lambda r: r["site"]),
    ),
}


@pytest.mark.parametrize("entry", JOBS + SOURCES)
@pytest.mark.parametrize("case", CASES)
def test_options_mean_the_same_and_a_bad_record_is_rejected_alone(entry, case, request):
    options, counts = CASES[case]
    answer = entry(as_lines(RECORDS, broken_after=12), TIME | options, request)
    assert answer.counts == counts
    assert ["JSON" in reason for reason in answer.rejects] == [True]
    assert answer.said.count("columns used") == 1


@pytest.mark.parametrize("entry", JOBS + SOURCES)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_unit": "days"}, "--time-unit takes s or ms"),
        ({"outcomes": "cat,dog", "prob": "cat"}, "give either --outcomes or --prob"),
        ({"where": "kind!=pet"}, "is not COL=VALUE"),
        ({"classes": "a,,b"}, "an empty name"),
        ({"skip_lines": "two"}, "--skip-lines takes a whole number"),
        ({"delay": "soon"}, "--delay 'soon' is not a duration"),
        ({"kee": "site"}, r"unknown argument -*kee; did you mean -*key\?"),
    ],
)
def test_a_wrong_option_is_refused_in_the_same_words(entry, options, message, request):
    with pytest.raises(UsageError, match=message):
        entry(as_lines(RECORDS), TIME | options, request)


@pytest.mark.parametrize("entry", JOBS)
def test_strict_saves_the_record_that_it_stops_at(entry, request):
    options = TIME | {"outcomes": "cat,dog", "strict": True}
    with pytest.raises(ProbstreamError, match=r":13: .*\(stopped by --strict\)"):
        entry(as_lines(RECORDS, broken_after=12), options, request)
    assert ["JSON" in reason for reason in entries.saved_rejects()] == [True]


@pytest.mark.parametrize("entry", JOBS + ON_FLINK)
def test_results_rejects_and_warnings_agree_on_every_runner(entry, request):
    """The values are `prob_cat` and 7, so `cat` is never listed, and windows mix the two kinds."""
    options = {"outcomes": {"cat": "prob_cat", "dog": 7}, "key": "site", "chance": "count(cat)>=1"}
    answer = entry(as_lines(RECORDS, broken_after=12), TIME | options, request)
    assert answer.counts == expected(
        lambda r: {"prob_cat": r["cat"], "7": r["dog"]}, lambda r: r["site"]
    )
    assert ["JSON" in reason for reason in answer.rejects] == [True]
    assert answer.said.count("both numbers and text") == 1
    assert answer.said.count("lists the value 'cat'") == 1
    assert "the nearest is 'prob_cat'" in answer.said


@pytest.mark.parametrize("entry", JOBS)
@pytest.mark.parametrize(
    ("options", "warned"),
    [
        ({"alert": "count(Dog)>=5"}, True),
        ({"chance": "count(dog)>=5"}, False),
        ({"chance": "count>=5"}, False),
    ],
)
def test_only_a_tracked_value_that_no_record_lists_is_warned_of(entry, options, warned, request):
    said = entry(as_lines(RECORDS), TIME | {"outcomes": "cat,dog"} | options, request).said
    assert ("lists the value" in said) == ("the nearest is 'dog'" in said) == warned


@pytest.mark.parametrize("entry", [entries.finite_command, entries.follow_files])
def test_a_comma_may_be_part_of_a_columns_name(entry, request):
    lines = [line.replace('"site"', '"site, region"') for line in as_lines(RECORDS)]
    answer = entry(lines, TIME | {"outcomes": "cat,dog", "key": "site, region"}, request)
    assert answer.counts == expected(pets, lambda record: record["site"])
