import dataclasses
import json

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from probstream import sketches
from probstream.sketches import Items
from probstream.transforms import (
    AvgFn,
    ChanceFn,
    CountFn,
    DistinctFn,
    MaxFn,
    MinFn,
    QuantilesFn,
    RepeatRateFn,
    SumFn,
    SummaryFn,
    TopFn,
    TruthFn,
)
from support.pipelines import run, run_windowed, timed
from support.streams import fed, small_items
from support.truth import by_enumeration, close, expected_counts, pick, windows_of

FNS = [CountFn, SumFn, AvgFn, DistinctFn, RepeatRateFn, QuantilesFn, TopFn, SummaryFn]
FIELDS = {
    CountFn: "count",
    SumFn: "sum",
    AvgFn: "avg",
    DistinctFn: "distinct_count",
    RepeatRateFn: "repeat_rate",
}
ITEMS = small_items(np.random.default_rng(3), 6)


def check(kind, output, items):
    expected = by_enumeration(items)
    if kind is SummaryFn:
        assert pick(output, expected) == close(expected)
    elif kind is TopFn:
        assert {top.value: top.count for top in output} == expected_counts(items)
    elif kind is QuantilesFn:
        sketch = fed(sketches.QuantilesSketch(), items)
        assert output == {q: sketch.estimate(q) for q in (0.25, 0.5, 0.75)}
    else:
        assert output.value == close(expected[FIELDS[kind]])


@pytest.mark.parametrize("kind", FNS)
@pytest.mark.parametrize("between", ["nothing", "compact", "coder"])
def test_sequential_and_merged_agree_whatever_comes_between_steps(kind, between):
    fn = kind()
    coder = fn.get_accumulator_coder()
    step = {
        "nothing": lambda a: a,
        "compact": fn.compact,
        "coder": lambda a: coder.decode(coder.encode(a)),
    }[between]
    elements = [*ITEMS[:3], Items.from_dicts(ITEMS[3:])]

    sequential = step(fn.create_accumulator())
    for element in elements:
        sequential = step(fn.add_input(sequential, element))
    singles = (step(fn.add_input(fn.create_accumulator(), element)) for element in elements)

    for accumulator in (sequential, step(fn.merge_accumulators(singles))):
        check(kind, fn.extract_output(accumulator), ITEMS)
    assert coder.encode(sequential).startswith(b"PS")


def test_reading_a_result_does_not_change_the_state():
    fn = DistinctFn()
    accumulator = fn.add_inputs(fn.create_accumulator(), [{"a": 1}, {"b": 1}])
    seen = [fn.extract_output(accumulator).value for _ in range(2)]
    assert [*seen, fn.extract_output(fn.add_input(accumulator, {"c": 1})).value] == [2, 2, 3]


def test_a_merge_changes_only_its_first_argument():
    fn = DistinctFn()
    first, second = (fn.add_input(fn.create_accumulator(), {v: 1}) for v in "ab")
    fn.add_input(fn.merge_accumulators([first, second]), {"c": 1})
    assert fn.extract_output(second).value == 1


def test_nothing_and_nothing_present_are_both_empty():
    fn = SummaryFn()
    for accumulator in (fn.merge_accumulators([]), fn.add_input(fn.create_accumulator(), {5: 0})):
        found = pick(fn.extract_output(accumulator), ["count", "p_empty", "avg", "median", "top"])
        assert found == {"count": 0, "p_empty": 1, "avg": None, "median": None, "top": []}


def test_buffers_are_flushed_without_loss():
    fn, batch = CountFn(), Items.from_dicts([{1: 0.5}] * 3000)
    elements = [{1: 0.25}] * 10_000 + [batch] * 7 + [Items.concat([batch] * 12)]
    assert fn.apply(elements).value == 2500 + 19 * 1500


def test_an_element_of_the_wrong_type_is_named():
    with pytest.raises(TypeError, match=r"dict of value → probability .* found float"):
        SumFn().apply([1.5])


@pytest.mark.parametrize(
    ("windowing", "shape"),
    [
        (FixedWindows(10), {"size": 10}),
        (SlidingWindows(10, 5), {"size": 10, "slide": 5}),
        (Sessions(4), {"gap": 4}),
    ],
)
def test_all_eight_work_under_plain_combine_per_key(windowing, shape):
    records = list(zip([1, 2, 5, 6, 25, 3], "aaaaab", ITEMS, strict=True))

    def build(pipeline):
        keyed = timed(pipeline, [(t, (k, i)) for t, k, i in records]) | beam.WindowInto(windowing)
        return [
            keyed
            | kind.__name__ >> beam.CombinePerKey(kind())
            | f"Tag{n}" >> beam.Map(lambda pair, n: (n, *pair), n)
            for n, kind in enumerate(FNS)
        ] | beam.Flatten()

    expected, found = windows_of(records, **shape), run_windowed(build)
    assert len(found) == len(FNS) * len(expected)
    for (n, key, output), window in found:
        check(FNS[n], output, expected[key, int(window.start), int(window.end)])


def test_sliding_windows_do_not_share_an_accumulator():
    found = run_windowed(
        lambda p: (
            timed(p, [(1, {"a": 1}), (6, {"b": 1})])
            | beam.WindowInto(SlidingWindows(10, 5))
            | beam.CombineGlobally(DistinctFn()).without_defaults()
        )
    )
    assert sorted((int(w.start), e.value) for e, w in found) == [(-5, 1), (0, 2), (5, 1)]


def test_combine_globally_of_nothing():
    (estimate,) = run(lambda p: p | beam.Create([]) | beam.CombineGlobally(AvgFn()))
    assert (estimate.value, estimate.p_empty) == (None, 1)


@pytest.mark.parametrize("kind", [*FNS, MinFn, MaxFn, TruthFn, lambda: ChanceFn(["count>=2"])])
@pytest.mark.parametrize("pooled", [40, 10_000])
def test_keys_that_are_worked_on_together_stay_apart(kind, pooled, monkeypatch):
    monkeypatch.setattr("probstream.transforms.accumulator._MAX_BUFFERED_TUPLES", pooled)
    monkeypatch.setattr("probstream.transforms.accumulator._MAX_ROWS", 3)
    rng, fn = np.random.default_rng(0), kind()
    coder = fn.get_accumulator_coder()
    keys = [small_items(rng, count) for count in (1, 3, 8, 30)] + [small_items(rng, 5, "ab1")]
    held = [fn.create_accumulator() for _ in keys]
    for turn in range(30):
        for one, items in zip(held, keys, strict=True):
            fn.add_inputs(one, items[turn : turn + 1])
    encoded = [coder.encode(fn.compact(one)) for one in held]

    def plain(output):
        return json.loads(json.dumps(output, default=dataclasses.asdict))

    for data, items in zip(encoded, keys, strict=True):
        twice = fn.merge_accumulators([coder.decode(data), coder.decode(data)])
        assert plain(fn.extract_output(coder.decode(data))) == close(plain(kind().apply(items)))
        assert plain(fn.extract_output(twice)) == close(plain(kind().apply(items * 2)))
