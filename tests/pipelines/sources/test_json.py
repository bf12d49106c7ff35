"""JSON as people save it."""

import json

import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.sources.formats.text import json_records
from support.reading import follow, lines

RECORDS = [
    {"key": 'a "}{" \\', "dist": [{"label": "é", "score": 0.5}, {"label": 1, "score": 0.25}]},
    {"key": "//b", "dist": {"x": 1}},
]
EVENTS = [(None, 'a "}{" \\', {"é": 0.5, 1: 0.25}), (None, "//b", {"x": 1})]
LINES = lines(*RECORDS)

FORMS = {
    "lines": LINES,
    "lines in utf-16": LINES.replace("\n", "\r\n").encode("utf-16"),
    "lines of joined files": "\ufeff" + LINES.replace("\n", "\n\ufeff"),
    "lines with spaces": LINES.replace("\n", " \n\n  "),
    "lines with commas": LINES.replace("\n", ",\n"),
    "lines with a comment": "// exported today\n" + LINES,
    "lines in a code fence": f"```json\n{LINES}```\n",
    "array": json.dumps(RECORDS),
    "array, indented": json.dumps(RECORDS, indent=2),
    "array, not indented": json.dumps(RECORDS, indent=0),
    "array with lapses": json.dumps(RECORDS, indent=1).replace("1\n  }", '1, // it"s\n  },'),
    "arrays, joined": json.dumps(RECORDS[:1]) + "\n" + json.dumps(RECORDS[1:]),
    "objects, indented": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "objects, run together": LINES.replace("\n", ""),
    "under a path": json.dumps({"tags": [{"a": 1}], "data": {"n": 2, "rows": RECORDS}, "z": [1]}),
    "under a path, indented": json.dumps({"rows": RECORDS}, indent=2),
    "under a path, a line each": '{"rows": [\n' + ",\n".join(LINES.splitlines()) + "\n]}",
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_what_a_clean_one_does(read, form):
    reading = read(FORMS[form])
    assert (reading.events, reading.tally.read) == (EVENTS, 2)


@pytest.mark.parametrize("form", FORMS)
def test_and_so_it_does_arriving_in_scraps_across_restarts(form):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    assert follow(data, step=5, restart=True).events == EVENTS


def test_the_path_of_the_records_is_reported_and_can_be_given(read):
    assert "'data.rows' (--records)" in read(FORMS["under a path"]).said
    pages = lines({"a": [{"value": 1}], "b": [{"value": 2}]}, {"b": [{"value": 3}]})
    assert read(pages, "--records b").items == [{2: 1}, {3: 1}]
    with pytest.raises(UsageError, match="the lists are: a, b"):
        read(pages, "--records c")


def test_a_long_first_record_is_not_taken_for_a_list_of_records(read):
    record = {"dist": [{"value": n, "prob": 0.0005} for n in range(2000)]}
    assert len(read(lines(record, record)).items) == 2


@pytest.mark.parametrize("before", [0, 100], ids=["first", "later"])
@pytest.mark.parametrize(
    "line",
    [
        b'{"value": 1',
        b'{"value": }',
        b'{"value": 1}{"value": 2}',
        b'{"value": 1} null {"value": 2}',
        b'{"value": 1e999}',
        b"null",
        b"[INFO] started",
        b"\xff\x00\x01",
    ],
)
def test_a_broken_line_is_rejected_alone(read, line, before):
    good = b'{"value": 7}\n'
    reading = read(good * before + line + b"\n" + good * 2)
    assert (reading.items, list(reading.reasons)) == ([{7: 1}] * (before + 2), [before + 1])


def test_two_half_records_and_a_double_one_do_not_pass_as_three(read):
    good = lines({"value": 7, "x": {}}) * 100
    reading = read(good + '{"x": {}\n, "value": 1}\n{"value": 2}{"value": 3}\n')
    assert (len(reading.items), list(reading.reasons)) == (100, [101, 102, 103])


def test_a_broken_record_in_an_array_is_rejected_alone(read):
    reading = read('[\n{"value": 1},\n{"value": 2, "k": "a,\n{"value": 3},\n5,\n{"value": 4}\n]')
    assert (reading.items, list(reading.reasons)) == ([{1: 1}, {3: 1}, {4: 1}], [3, 5])


def test_a_reject_in_a_document_of_one_line_is_placed_by_its_count(read):
    (reject,) = read('[{"value": 1}, {"value": }]').rejects
    assert reject.place.endswith(":1 (record 2)")


def test_an_array_cut_short_says_so(read):
    reading = read('[{"value": 1},\n{"val')
    assert (reading.items, list(reading.reasons)) == ([{1: 1}], [2])
    assert "cut short" in read('[{"value": 1},').said


def test_fields_may_change_far_into_a_file(read):
    changes = [{"value": 1.5}, {"value": "a", "x": [1]}, {"value": None}, {"VALUE": 2, "x": {}}]
    reading = read(lines({"value": 1, "x": 1}) * 9000 + lines(*changes))
    assert reading.items[8999:] == [{1: 1}, {1.5: 1}, {"a": 1}, {}, {2: 1}]


def test_a_label_first_seen_far_into_a_file_counts(read):
    reading = read(lines({"dist": {"a": 1}}) * 5000 + lines({"dist": {"b": 0.5}}))
    assert reading.items[-1] == {"b": 0.5}


def test_a_frame_without_detections_is_not_an_error(read):
    frames = [{"d": [{"c": "a", "s": 0.5}]}, *[{"d": []}, {"d": None}] * 100]
    reading = read(lines(*frames), "--value d.c --prob d.s")
    assert (reading.items, reading.rejects) == ([{"a": 0.5}] + [{}] * 200, [])


def test_half_a_surrogate_pair_is_kept_as_its_escape(read):
    assert read('{"value": "\\ud800", "\\udc00": 1}\n').items == [{"\\ud800": 1}]


def test_clean_lines_stay_with_arrow_and_so_do_the_neighbours_of_broken_ones(read, monkeypatch):
    loaded, load = [], json_records.load

    def counting(chunk, records, broken):
        loaded.append(len(records))
        return load(chunk, records, broken)

    monkeypatch.setattr(json_records, "load", counting)
    record = lines({"time": "2026-01-05T10:00:00Z", "values": [1, 2], "probs": [0.5, 0.25]})
    assert read((record * 9 + record[:30] + "\n") * 1000, timed=True).tally.used == 9000
    assert sum(loaded) < 500
