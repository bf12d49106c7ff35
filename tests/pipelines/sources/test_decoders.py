"""What only live input needs."""

import numpy as np
import pytest

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.sources.messages import MessageDecoder
from probstream.pipelines.sources.stream import StreamDecoder
from support.reading import Reading, decode, lines, options


def items(batch):
    return Reading().add(batch).items


def test_a_half_written_line_waits():
    decoder = StreamDecoder("a", ReadOptions(), need_time=False)
    assert items(decoder.feed(b"value,prob\n1,0.5\n2,0.2")) == [{1: 0.5}]
    assert decoder.holds_back
    assert items(decoder.feed(b"5\n")) == [{2: 0.25}]
    assert not decoder.holds_back


def test_an_item_waits_for_the_next_and_feeding_goes_on_after_a_finish():
    decoder = StreamDecoder("a", options("--item id"), need_time=False)
    assert items(decoder.feed(b"id,value,prob\n1,a,0.5\n")) == []
    assert items(decoder.feed(b"1,b,0.5\n2,a,1\n")) == [{"a": 0.5, "b": 0.5}]
    assert items(decoder.finish()) == [{"a": 1}]
    assert decoder.finish() is None
    assert decoder.feed(b"3,a,x\n4,a,1\n").rejects[0].place == "a:5"


def test_a_first_line_whose_end_comes_apart_is_still_one_of_json_lines():
    decoder = StreamDecoder("a", ReadOptions(), need_time=False)
    assert decoder.feed(b'{"value": 1}') is None
    reading = Reading().add(decoder.feed(b'\n{"value": [\n{"value": 2}\n'))
    assert (reading.items, list(reading.reasons)) == ([{1: 1}, {2: 1}], [2])


def test_a_header_alone_settles_no_guess():
    decoder = StreamDecoder("a", ReadOptions())
    assert (decoder.feed(b"time,value\n"), decoder.finish()) == (None, None)
    assert Reading().add(decoder.feed(b"13/01/1970,1\n")).times == [12 * 86_400]


def test_a_stream_without_the_columns_warns_at_once_and_stops_soon():
    decoder = StreamDecoder("a", ReadOptions(), need_time=False)
    assert "so far, found no value" in decoder.feed(b'{"speed": 1}\n').notes[0]
    with pytest.raises(UsageError, match=r"a: found no value.*speed"):
        decoder.feed(b'{"speed": 1}\n' * 50)


def test_a_state_saved_by_release_0_1_resumes():
    state = {
        "version": 1,
        "offset": 59,
        "inflated": None,
        "need_time": True,
        "format": "csv",
        "columns": ["id", "time", "value", "prob"],
        "guesses": {"separator": ";", "decimal": ",", "date_order": "dmy"},
        "first_line": 2,
        "undecoded": ["", 0],
        "framer": {"line": 3},
        "pending": "MTsxMy8wMS8xOTcwOzEuMA==",
        "held": [[2, "a:2", "1;13/01/1970;1,5;0,5"]],
    }
    decoder = StreamDecoder.resume("a", options("--item id"), state)
    assert decoder.offset == 59
    reading = Reading().add(decoder.feed(b"00;0,25\n2;01/02/1970;1;1\n")).add(decoder.finish())
    assert reading.events == [
        (12 * 86_400, None, {1.5: 0.5, 1000: 0.25}),
        (31 * 86_400, None, {1: 1}),
    ]


def test_a_newer_state_is_refused():
    with pytest.raises(ProbstreamError, match=r"version 2 .* version 1"):
        StreamDecoder.resume("a", ReadOptions(), {"version": 2})


@pytest.mark.parametrize("step", [1, 3, None])
def test_a_broken_message_takes_no_other_with_it(step):
    bad = [b"null", b"", b'{"value": 1}{"value": 2}', b'{"value":', b"1}", b"\xff", b"// x"]
    good = [b'{"value": 7}', b'{\n "value": 7\n}\n', b'\xef\xbb\xbf{"value": 7}']
    reading = decode(bad + good * 30 + bad, step=step)
    assert reading.items == [{7: 1}] * 90
    assert list(reading.reasons) == [*range(7), *range(97, 104)]
    assert "columns used: value=value" in reading.said


def test_messages_are_each_read_on_their_own_evidence():
    records = [{"value": 1}, {"value": 1, "prob": None}, {"prob": 0.5}, {"value": 1, "score": 1}]
    payloads = lines(*records).encode().splitlines()
    reading = decode(payloads)
    assert (reading.items, list(reading.reasons)) == ([{1: 1}, {1: 0.5}, {1: 1}], [1])
    assert "--prob score" in reading.said
    assert list(decode(payloads, "--prob prob").reasons) == [0, 1, 3]
    dated = decode([b'{"time": "13/01/2026", "value": 1}'], timed=True)
    assert "--date-order" in dated.reasons[0]


def test_items_cannot_span_messages():
    with pytest.raises(UsageError, match="--item"):
        MessageDecoder(options("--item id"))


@pytest.mark.parametrize(
    ("flags", "text", "mask", "left", "refused"),
    [
        ("", "value,prob\n1,x\n2,1\n3,1\n", [0, 1], [{2: 1}], [4]),
        ("--item i", "i,value,prob\n1,1,.5\n1,2,.5\n2,3,1\n3,4,1\n", [1, 0], [{3: 1}], [2, 3]),
        ("--independent", "values,probs\n[1 2],[1 1]\n[],[]\n3,1\n", [1, 1, 0], [{3: 1}], [2]),
    ],
)
def test_refusing_events_rejects_the_records_behind_them(flags, text, mask, left, refused):
    batch = StreamDecoder("a", options(flags), need_time=False).feed(text.encode())
    reading = Reading().add(batch.refuse(np.array(mask, bool), "too late", late=True))
    late = [reject for reject in reading.rejects if reject.late]
    assert (reading.items, reading.tally.late) == (left, len(refused))
    assert [(r.place, r.record) for r in late] == [
        (f"a:{n}", text.split("\n")[n - 1]) for n in refused
    ]
    assert batch.counts.late == 0
