import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing import test_stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
)
from apache_beam.utils.windowed_value import PaneInfoTiming

from probstream.sketches import Items, Summary
from probstream.transforms import Summarize, SummaryFn, per_key
from support.pipelines import run, run_windowed, timed
from support.streams import fed, small_items
from support.truth import close, windows_of

WINDOWINGS = [
    (FixedWindows(10), {"size": 10}),
    (SlidingWindows(10, 4), {"size": 10, "slide": 4}),
    (Sessions(4), {"gap": 4}),
]


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(("windowing", "shape"), WINDOWINGS)
def test_per_key_matches_a_summary_of_each_window(windowing, shape, streaming, monkeypatch):
    for name, limit in {"_MAX_WINDOWS": 7, "_VALIDATE_AT": 5, "_DECODE_BYTES": 2000}.items():
        monkeypatch.setattr(per_key, name, limit)
    rng = np.random.default_rng(0)
    times, keys = rng.integers(0, 80, 40).tolist(), rng.choice(["a", "b"], 40).tolist()
    records = list(zip(times, keys, small_items(rng, 40), strict=True))
    pairs = [(t, (k, Items.from_dicts([i]) if t % 2 else i)) for t, k, i in records]

    def build(pipeline):
        if streaming:
            stream = test_stream.TestStream()
            for part in (pairs[:25], pairs[25:]):
                stream.add_elements([TimestampedValue(element, t) for t, element in part])
            elements = pipeline | stream.advance_watermark_to_infinity()
        else:
            elements = timed(pipeline, pairs)
        return elements | beam.WindowInto(windowing) | Summarize.PerKey(top=20)

    found = run_windowed(build, streaming)
    expected = {
        w: fed(Summary(top=20), i).estimate() for w, i in windows_of(records, **shape).items()
    }
    assert len(found) == len(expected)
    assert {(k, int(w.start), int(w.end)): row for (k, row), w in found} == close(expected)


def test_globally_takes_unkeyed_input_in_windows():
    found = run_windowed(
        lambda p: (
            timed(p, [(1, {4: 0.5}), (25, {6: 0.5})])
            | beam.WindowInto(FixedWindows(10))
            | Summarize.Globally()
        )
    )
    assert sorted((int(w.start), row["sum"]) for row, w in found) == [(0, 2), (20, 3)]


def test_globally_without_windows_is_one_row():
    rows = run(lambda p: p | beam.Create([{1: 1}, {"1": 1}]) | Summarize.Globally(labels=True))
    assert [row["top"] for row in rows] == [
        [{"value": "1", "count": 2, "low": 2, "high": 2, "stddev": 0, "p_seen": 1, "share": 1}]
    ]


@pytest.mark.parametrize(
    "firing",
    [
        {},
        {
            "trigger": trigger.AfterWatermark(late=trigger.AfterCount(1)),
            "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
        },
    ],
)
def test_a_late_pane_holds_the_window_once(firing):
    stream = (
        test_stream.TestStream()
        .add_elements([TimestampedValue({1: 1}, 1)])
        .advance_watermark_to(11)
        .add_elements([TimestampedValue({10: 1}, 3)])
        .advance_watermark_to_infinity()
    )
    windowed = beam.WindowInto(FixedWindows(10), allowed_lateness=10, **firing)
    rows = run(lambda p: p | stream | windowed | Summarize.Globally(), streaming=True)
    assert [row["sum"] for row in rows] == [1, 11]


def panes_of(stream, windowing, step):
    def described(pair, pane=beam.DoFn.PaneInfoParam, time=beam.DoFn.TimestampParam):
        return pair[1]["items"], pane.timing, pane.index, time.micros

    return run(lambda p: p | stream() | windowing | step | beam.Map(described), streaming=True)


def four_batches():
    stream = test_stream.TestStream()
    for second in range(1, 5):
        stream.add_elements(
            [TimestampedValue(("a", {1: 1}), second + n / 1000) for n in range(100)]
        )
    return stream.advance_watermark_to_infinity()


@pytest.mark.parametrize(
    ("firing", "items"),
    [
        ({"trigger": trigger.AfterWatermark(early=trigger.AfterCount(50))}, {100, 200, 300, 400}),
        ({"trigger": trigger.Repeatedly(trigger.AfterAny(trigger.AfterCount(150)))}, {200, 400}),
        ({"timestamp_combiner": TimestampCombiner.OUTPUT_AT_EARLIEST}, {400}),
        ({"timestamp_combiner": TimestampCombiner.OUTPUT_AT_LATEST}, {400}),
    ],
)
def test_panes_and_their_timestamps_are_those_of_beams_combine(firing, items):
    accumulating = trigger.AccumulationMode.ACCUMULATING
    ours, beams = (
        panes_of(
            four_batches,
            beam.WindowInto(FixedWindows(10), accumulation_mode=accumulating, **firing),
            step,
        )
        for step in (Summarize.PerKey(), beam.CombinePerKey(SummaryFn()))
    )
    assert ours == beams
    assert {pane[0] for pane in ours} == items


def test_a_correction_can_be_told_from_a_first_result():
    def stream():
        one = [TimestampedValue(("a", {1: 1}), 1)]
        late = test_stream.TestStream().add_elements(one).advance_watermark_to(11)
        return late.add_elements(one).add_elements(one).advance_watermark_to_infinity()

    windowing = beam.WindowInto(FixedWindows(10), allowed_lateness=10)
    assert [pane[:3] for pane in panes_of(stream, windowing, Summarize.PerKey())] == [
        (1, PaneInfoTiming.ON_TIME, 0),
        (2, PaneInfoTiming.LATE, 1),
        (3, PaneInfoTiming.LATE, 2),
    ]


def test_a_window_that_never_ends_is_warned_of(caplog):
    beam.Pipeline() | beam.Create([{1: 1}]) | Summarize.Globally()
    beam.Pipeline() | four_batches() | beam.WindowInto(FixedWindows(1)) | Summarize.PerKey()
    assert "global window" not in caplog.text
    beam.Pipeline() | four_batches() | Summarize.PerKey()
    assert "global window, so there is no result" in caplog.text
