"""Records are the elements of a list at any depth, with the objects around them in reach."""

import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.sources.formats.text import json_records
from probstream.pipelines.sources.inference import json_format
from probstream.pipelines.sources.stream import StreamDecoder
from support.reading import Reading, decode, follow, lines, options, read_files

FRAMES = [
    {"time": 60, "cam": "a", "boxes": [{"cls": "car", "p": 0.75}, {"cls": "van", "p": 0.5}]},
    {"time": 61, "cam": "a", "boxes": []},
    {"time": 62, "cam": "b", "boxes": None},
    {"time": 63, "cam": "b"},
    {"time": 64, "cam": "b", "boxes": [{"cls": "car", "p": 0.25}]},
]
CARS = [(60, "a", {"car": 0.75}), (64, "b", {"car": 0.25})]


@pytest.mark.parametrize("copies", [1, 30], ids=["python", "arrow"])
@pytest.mark.parametrize(
    "flags",
    [
        "--value boxes.cls --prob boxes.p --independent --where boxes.cls=car",
        "--records boxes --value cls --prob p --where cls=car",
        "--records boxes --value boxes.cls --prob boxes.p --where boxes.cls=car",
    ],
)
def test_cars_for_each_camera_from_lines_arrays_parquet_and_messages(read, tmp_path, flags, copies):
    frames, flags = FRAMES * copies, f"{flags} --key cam"
    pq.write_table(pa.Table.from_pylist(frames), path := tmp_path / "a.parquet")
    for reading in (
        read(lines(*frames), flags, timed=True),
        read(json.dumps(frames, indent=1), flags, timed=True),
        read_files(path, flags=flags, timed=True),
        decode(lines(*frames).encode().splitlines(), flags, timed=True),
    ):
        assert reading.events == CARS * copies
        assert (reading.tally.read, reading.tally.filtered) == (3 * copies, copies)


def test_a_field_of_the_element_may_be_the_key(read):
    reading = read(lines(*FRAMES), "--value boxes.cls --prob boxes.p --independent --key boxes.cls")
    assert reading.keys == ["car", "van", "car"]


def test_a_filter_on_a_list_keeps_the_matching_alternatives(read):
    top = lines({"c": ["a", "b"], "s": [0.5, 0.25]}, {"c": ["b"], "s": [1]}, {"c": ["a"], "s": []})
    reading = read(top, "--value c --prob s --where c=a")
    assert (reading.items, reading.tally.filtered, list(reading.reasons)) == ([{"a": 0.5}], 1, [3])
    assert read(top, "--value c --prob s --where c=b --independent").items == [
        {"b": 0.25},
        {"b": 1},
    ]
    logits = lines({"c": ["a", "b", "c", "d"], "s": [3, 3, 3, 3]})
    assert read(logits, "--value c --prob s --where c=a --scores logit").items == [{"a": 0.25}]


BATCH = {
    "site": {"name": "ridge"},
    "images": [
        {"file": "1.jpg", "error": "unreadable"},
        {"file": "2.jpg", "found": []},
        {"file": "3.jpg", "at": "1970:01:01 00:01:00", "found": [{"c": "elk", "p": 0.5}] * 2},
    ],
    "version": 7,
}


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    ("key", "found"),
    [("file", "3.jpg"), ("site.name", "ridge"), ("version,images.file", "7,3.jpg")],
)
def test_every_object_around_a_record_is_in_reach(read, indent, key, found):
    flags = f"--records images.found --value c --prob p --time at --key {key}"
    data = json.dumps(BATCH, indent=indent).encode()
    assert read(data, flags, timed=True).events == [(60, found, {"elk": 0.5})] * 2
    assert follow(data, flags, True, step=9, restart=True).events == [(60, found, {"elk": 0.5})] * 2


def test_whole_paths_through_two_lists_need_no_other_flag(read):
    flags = "--value images.found.c --prob images.found.p --independent"
    assert read(json.dumps(BATCH), flags).items == [{"elk": 0.5}] * 2


@pytest.mark.parametrize("first", [True, False], ids=["before", "after"])
def test_a_long_document_keeps_its_own_fields(tmp_path, first):
    parts = [{"cam": "a"}, {"rows": [{"value": 1, "pad": "x" * 5000}] * 250}]
    (path := tmp_path / "a").write_text(json.dumps(parts[not first] | parts[first], indent=0))
    assert read_files(path, flags="--key cam").keys == ["a"] * 250


def test_a_usual_field_after_the_list_is_not_lost_in_silence(read):
    assert "'key' comes after" in read('{\n"rows": [{"value": 1}], "key": "a"}').said


@pytest.mark.parametrize("copies", [1, 100], ids=["python", "arrow"])
def test_one_bad_element_is_rejected_alone(read, copies):
    words = [{"w": "up", "p": 0.5}, {"w": "1999"}, {"w": "to", "p": 0.25}]
    text = lines({"who": "ann", "p": 1, "parts": [{"words": words}]}) * copies
    flags = "--records parts.words --value w --prob p --key who"
    for reading in (read(text, flags), decode(text.encode().splitlines(), flags)):
        assert reading.items == [{"up": 0.5}, {"to": 0.25}] * copies
        assert reading.tally.read == 3 * copies
        reject = reading.rejects[0]
        assert reject.place.endswith("(element 2)")
        assert reject.reason == "the probability is missing"
    mended = reject.record.replace('"1999"', '"1999", "p": 1')
    assert read(mended, flags).events == [(None, "ann", {1999: 1})]


@pytest.mark.parametrize(
    "flags",
    [
        "--records parts.words --value w",
        "--value parts.words.w --prob parts.words.prob --independent",
        "--value words.w --prob words.prob --independent",
    ],
)
def test_a_file_with_no_detections_is_no_error(tmp_path, flags):
    (tmp_path / "b.json").write_text('{"parts": [{"words": [{"w": "hi", "prob": 0.5}]}]}')
    (tmp_path / "a.json").write_text('{"text": "", "parts": []}')
    (tmp_path / "c.json").write_text('{"parts": [{"words": []}]}')
    assert read_files(tmp_path, flags=flags).items == [{"hi": 0.5}]


def test_nor_is_a_long_wait_for_the_first(read, monkeypatch):
    monkeypatch.setattr(json_format, "LONG_SAMPLE", 1000)
    text = lines(FRAMES[1]) * 1000 + lines(*FRAMES)
    assert read(text, "--records boxes --value cls --prob p --key cam").keys == ["a", "a", "b"]


def test_a_mistyped_list_is_named(read):
    with pytest.raises(UsageError, match=r"no list of records at 'boxs'.*boxes"):
        read(lines(*FRAMES), "--records boxs --value cls")
    assert "no list at 'boxs'" in decode([json.dumps(FRAMES[0]).encode()], "--records boxs").said


@pytest.mark.parametrize("indent", [None, 1])
def test_records_keyed_by_name(read, indent):
    keyed = json.dumps({"x.é": {"c": "cat", "p": 0.5}, "y": {"c": "dog", "p": 0.25}}, indent=indent)
    reading = read(keyed, "--value c --prob p --key @name")
    assert reading.events == [(None, "x.é", {"cat": 0.5}), (None, "y", {"dog": 0.25})]
    assert "keyed by name (--records)" in reading.said


def test_lists_keyed_by_name(read):
    keyed = json.dumps({"x": [{"value": 1, "prob": 0.5}] * 2, "y": [{"value": 2, "prob": 1}]})
    assert read(keyed, "--records * --item @name").items == [{1: 1}, {2: 1}]
    assert "the list at 'y' has the columns too" in read(keyed).said


def test_a_message_may_hold_several_records():
    one, two = '{"value": 1}', '{"value": 2}'
    payloads = [f"[{one}, 5, {two}]", "[]", f'{one}\n{{"value":\n{two}\n', f"\n[\n{two}\n]\n"]
    reading = decode([payload.encode() for payload in payloads])
    assert reading.items == [{1: 1}, {2: 1}, {1: 1}, {2: 1}]
    assert [reject.place for reject in reading.rejects] == ["topic:0", "topic:2"]


def test_an_item_ends_with_its_message():
    message = lines({"rows": [{"id": 1, "value": n, "prob": 0.5} for n in (1, 2)]}).encode()
    assert decode([message] * 2, "--records rows --item id").items == [{1: 0.5, 2: 0.5}] * 2


@pytest.mark.parametrize("body", [b"\x06cat\x00\xe0?", b'{"value": 1}'])
def test_a_message_framed_for_a_schema_registry_says_so(body):
    reading = decode([b"\0\0\0\1\n" + body, b'{"value": 7}'])
    assert reading.items == [{7: 1}]
    assert "schema id 266; give --schema-registry" in reading.reasons[0]


def test_a_document_that_release_0_1_was_reading_resumes():
    state = {
        "version": 1,
        "offset": 50,
        "inflated": None,
        "need_time": False,
        "format": "json",
        "columns": ["id", "value", "prob"],
        "guesses": {},
        "first_line": 1,
        "undecoded": ["", 0],
        "framer": {"line": 1, "count": 1, "stack": ["a", None, "b", None]},
        "pending": "",
        "held": [[1, "f:1 (record 1)", '{"id": 1, "value": 1, "prob": 0.5}']],
    }
    decoder = StreamDecoder.resume("f", options("--records a.b --item id"), state)
    rest = b', {"id": 1, "value": 2, "prob": 0.5}]}, {"b": [{"id": 2, "value": 3, "prob": 1}]}]}'
    reading = Reading().add(decoder.feed(rest)).add(decoder.finish())
    assert reading.items == [{1: 0.5, 2: 0.5}, {3: 1}]


def clips(rng):
    """Records two lists deep, and the events that they must give."""
    records, events = [], []
    for number in range(25):
        parts = []
        for part in range(rng.choice([0, 1, 3])):
            words = []
            for word in range(rng.choice([0, 1, 4])):
                scores = [rng.choice([0.25] * 9 + [None, 7]) for _ in range(rng.choice([1, 2]))]
                kept = rng.random() < 0.8
                for at, p in enumerate(scores):
                    words.append(
                        {"id": f"{number}.{part}.{word}", "w": f"w{at}", "p": p, "ok": kept}
                    )
                if kept and set(scores) == {0.25}:
                    item = {f"w{at}": 0.25 for at in range(len(scores))}
                    events.append((10 * number + part, f'"{number % 3}]', item))
            parts.append({"start": 10 * number + part, "words": words or rng.choice([[], None])})
        records.append({"who": f'"{number % 3}]', "parts": parts})
    return records, events


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("item", ["", "--item id"])
def test_nested_records_across_cuts_and_by_either_parser(tmp_path, monkeypatch, seed, item):
    rng = random.Random(seed)
    records, events = clips(rng)
    monkeypatch.setattr(json_records, "_SCHEMA_SAMPLE", 3)
    flags = (
        f"--value w --prob p --time start --key who --where ok=true {item} --records parts.words"
    )
    pq.write_table(pa.Table.from_pylist(records), columnar := tmp_path / "columnar", 4)
    whole = read_files(columnar, flags=flags, timed=True)
    assert whole.events == events if item else len(whole.events) > len(events)
    assert whole.rejects

    sizes = {"split_bytes": rng.randint(200, 900), "block_bytes": rng.randint(150, 1500)}
    readings = [
        read_files(columnar, flags=flags, timed=True, **sizes),
        decode(lines(*records).encode().splitlines(), flags, True, rng.randint(1, 9)),
    ]
    for text, own in (
        (lines(*records), flags),
        (json.dumps(records, indent=1), flags),
        (json.dumps({"clips": records}), flags.replace("--records ", "--records clips.")),
    ):
        (path := tmp_path / "text").write_text(text)
        readings.append(read_files(path, flags=own, timed=True, **sizes))
        readings.append(follow(text.encode(), own, True, rng.randint(300, 900), restart=True))
    for reading in readings:
        assert (reading.events, str(reading.tally)) == (whole.events, str(whole.tally))
        assert sorted(r.reason for r in reading.rejects) == sorted(r.reason for r in whole.rejects)
