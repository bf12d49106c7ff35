"""`Summarize.Events`, on bounded and unbounded input."""

import time
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing import test_stream

from probstream.sketches import Items, SketchFormatError, Summary
from probstream.sketches.summary import plan_of
from probstream.transforms import Events, Summarize, Windows
from probstream.transforms.coders import decode_state_key, encode_state_key
from probstream.transforms.summarize_events import SummarizeToPaneBatches
from probstream.windowing import merge, preaggregation, serde, slicing, sliding
from probstream.windowing.alerts import Alerts
from probstream.windowing.partials import FIRED
from support.pipelines import run
from support.streams import fed, small_items
from support.truth import close, windows_of

SHAPES = [
    {},
    {"size": 10},
    {"size": 10, "slide": 2},
    {"size": 10, "slide": 4},
    {"size": 25, "slide": 1},
    {"size": 7, "slide": 6},
    {"gap": 3},
]


def events(records):
    times, keys, items = zip(*records, strict=True)
    micros = np.round(np.array(times) * 1e6).astype(np.int64)
    return Events(Items.from_dicts(items), micros, pa.array(keys, pa.string()))


def certain(*times):
    """Each item's value is its time, so that a sum tells which items a pane holds."""
    return events([(t, "a", {t: 1}) for t in times])


def seconds(micros):
    return None if micros is None else micros / 1e6


def live(stream, **windows):
    stream.advance_watermark_to_infinity()
    panes = run(lambda p: p | stream | Summarize.Events(Windows(**windows)), streaming=True)
    return [
        (seconds(p.start), seconds(p.end), p.timing, p.summary.estimate()["sum"]) for p in panes
    ]


@pytest.mark.parametrize("mode", ["shuffled", "in order", "cramped", "streaming", "sharded"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_window_holds_exactly_its_items(shape, mode, monkeypatch):
    rng = np.random.default_rng(len(mode))
    times = rng.integers(-60, 120, 120) / 2
    times = np.sort(times) if mode in ("in order", "cramped") else times
    keys = [(None, "", "é")[k] for k in rng.integers(0, 3, 120)]
    records = list(zip(times.tolist(), keys, small_items(rng, 120), strict=True))
    batches = [events(records[at : at + 24]) for at in range(0, 120, 24)]
    batches.append(batches[0].take(np.arange(0)))
    if mode == "cramped":
        for name in ("_MIN_BUFFER", "_MAX_BUFFER", "_MIN_BYTES", "_MAX_BYTES"):
            monkeypatch.setattr(preaggregation, name, 50)
        monkeypatch.setattr(preaggregation, "_MIN_TUPLES_PER_SUMMARY", 1)
        monkeypatch.setattr(slicing, "_GROUPS_PER_PASS", 2)
        monkeypatch.setattr(merge, "_MIN_MERGE_BYTES", 1)
        monkeypatch.setattr(sliding, "_BATCH_BYTES", 1)

    source = beam.Create(batches, reshuffle=False)
    streaming = mode in ("streaming", "sharded")
    if streaming:
        source = test_stream.TestStream()
        for batch in batches:
            source.add_elements([batch])
        source.advance_watermark_to_infinity()
    panes = run(
        lambda p: (
            p
            | source
            | Summarize.Events(Windows(**shape), top=20, shards=None if mode == "streaming" else 2)
        ),
        streaming=streaming,
    )

    expected = {
        w: fed(Summary(top=20), i).estimate() for w, i in windows_of(records, **shape).items()
    }
    found = {(p.key, seconds(p.start), seconds(p.end)): p.summary.estimate() for p in panes}
    assert len(panes) == len(expected)
    assert found == close(expected)
    assert {pane.timing for pane in panes} == {"on_time"}


def test_ordered_input_gives_each_window_once_and_before_the_end(monkeypatch):
    for name in ("_MIN_BUFFER", "_MIN_BYTES", "_TUPLES_PER_SUMMARY"):
        monkeypatch.setattr(preaggregation, name, 0)
    held = preaggregation.PreAggregator(Windows(size=10), plan_of({}))
    batches = [(1, 2), (3, 11), (12, 13), (19, 31), (32,)]
    given = [*(list(held.add(certain(*times))) for times in batches), list(held.flush())]
    sums = [
        [n for partials in some for n in partials.summaries.estimate()["sum"]] for some in given
    ]
    assert [total for some in sums for total in some] == [6, 55, 63]
    assert sums[:2] == [[], []]
    assert sums[-1] in ([63], [55, 63])


def test_early_on_time_and_late_panes_each_hold_the_whole_window():
    stream = (
        test_stream.TestStream()
        .add_elements([certain(1)])
        .add_elements([certain(2)])
        .advance_processing_time(int(time.time()) + 3600)
        .advance_watermark_to(9.999)
        .advance_watermark_to(10)
        .add_elements([certain(4)])
        .advance_watermark_to(19.999)
        .add_elements([certain(8)])
    )
    assert live(stream, size=10, lateness=10, early=1) == [
        (0, 10, "early", 3),
        (0, 10, "on_time", 3),
        (0, 10, "late", 7),
        (0, 10, "late", 15),
    ]


@pytest.mark.parametrize("shape", [{"size": 10}, {"gap": 5}], ids=str)
def test_each_key_of_a_shard_has_its_own_panes_and_alerts_once(shape):
    def send(*keys):
        return [events([(5, key, {1: 1}) for key in keys])]

    later = int(time.time()) + 3600
    stream = (
        test_stream.TestStream()
        .add_elements(send("a", "a", "b"))
        .advance_processing_time(later)
        .advance_watermark_to(1)
        .add_elements(send("a"))
        .advance_processing_time(later)
        .advance_watermark_to(10)
        .add_elements(send("b", "c"))
        .advance_watermark_to(11)
        .add_elements(send("a", "b"))
        .advance_watermark_to_infinity()
    )
    alerts, windows = Alerts(("count>=2",)), Windows(**shape, lateness=10, early=1)
    summarize = SummarizeToPaneBatches(windows, alerts, shards=1, chances=alerts.expressions)
    found = [
        (pane.key, pane.timing, pane.summary.items, bool(flags))
        for panes in run(lambda p: p | stream | summarize, streaming=True)
        for pane, flags in zip(panes.each(), panes.partials.flags, strict=True)
        if (pane.key, pane.timing) != ("c", "early")  # Its two timers are due at once.
    ]
    assert sorted(found, key=lambda pane: pane[0]) == [
        *(("a", "early", 2, True), ("a", "early", 3, False)),
        *(("a", "on_time", 3, False), ("a", "late", 4, False)),
        *(("b", "early", 1, False), ("b", "on_time", 1, False)),
        *(("b", "late", 2, True), ("b", "late", 3, False)),
        ("c", "on_time", 1, False),
    ]


def test_a_record_inside_a_closed_session_corrects_it():
    # At watermark 10 a record of time 8 is not late, since its own window runs to 12.
    stream = (
        test_stream.TestStream()
        .add_elements([certain(1, 2, 5)])
        .advance_watermark_to(10)
        .add_elements([certain(8)])
        .advance_watermark_to(12)
        .add_elements([certain(20)])
    )
    assert live(stream, gap=4) == [
        (1, 9, "on_time", 8),
        (1, 12, "on_time", 16),
        (20, 24, "on_time", 20),
    ]


def test_a_late_record_joins_two_sessions():
    stream = (
        test_stream.TestStream()
        .add_elements([certain(1, 7)])
        .advance_watermark_to(11)
        .add_elements([certain(4)])
    )
    assert live(stream, gap=4, lateness=10) == [
        (1, 5, "on_time", 1),
        (7, 11, "on_time", 7),
        (1, 11, "late", 12),
    ]


def test_deadlines_are_when_a_records_first_window_closes():
    times = np.array([-1, 0, 3, 4]) * 10**6
    assert (Windows(size=10, lateness=1).deadlines(times) / 1e6).tolist() == [1, 11, 11, 11]
    assert (Windows(size=10, slide=4).deadlines(times) / 1e6).tolist() == [2, 2, 6, 6]
    assert (Windows(gap=4).deadlines(times) / 1e6).tolist() == [3, 4, 7, 8]


@pytest.mark.parametrize(
    ("windows", "message"),
    [
        ({"size": 0}, "positive whole number of milliseconds"),
        ({"size": 0.0015}, "positive whole number of milliseconds"),
        ({"size": 1e12}, "under 3,000 years"),
        ({"size": 1, "gap": 1}, "not both"),
        ({"slide": 1}, "needs a window size"),
        ({"size": 1, "slide": 2}, "would skip records"),
        ({"size": 3600, "slide": 0.001}, "3,600,000 windows .* at least 0.36 s"),
    ],
)
def test_senseless_windows_are_refused(windows, message):
    with pytest.raises(ValueError, match=message):
        Windows(**windows)


def test_state_of_version_1_opens():
    sketch = (Path(__file__).parents[1] / "sketches/stored/v1/Summary.labels.bin").read_bytes()
    head = bytes.fromhex("01 c0bdf0ffffffffff 80841e0000000000 01 00")
    stored = head + len(sketch).to_bytes(4, "little") + sketch
    partials = serde.decode(stored, "é")
    assert (partials.starts, partials.ends, partials.flags) == ([-(10**6)], [2 * 10**6], [FIRED])
    assert (partials.keys.to_pylist(), partials.summaries.items) == (["é"], [2])
    assert [decode_state_key(key) for key in (b"", b"k", b"k\xc3\xa9")] == [None, "", "é"]
    assert [encode_state_key(key) for key in (None, "", "é")] == [b"", b"k", b"k\xc3\xa9"]
    for damaged, message in [(b"PSw\x09" + stored, "found 9; upgrade"), (stored[:-1], "bytes")]:
        with pytest.raises(SketchFormatError, match=message):
            serde.decode(damaged)
