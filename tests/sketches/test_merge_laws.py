"""One check for every sketch: any split, any order, through bytes."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest

from probstream.sketches import (
    AvgSketch,
    CountSketch,
    DistinctSketch,
    Items,
    QuantilesSketch,
    RepeatRateSketch,
    SketchMismatch,
    Summary,
    SumSketch,
    TopSketch,
)
from support.streams import fed, matrices, merge_at_random, small_items, split, to_items
from support.truth import close

KINDS = [
    *(CountSketch, SumSketch, AvgSketch, DistinctSketch),
    *(RepeatRateSketch, QuantilesSketch, TopSketch, Summary),
]
STREAMS = {
    "few": lambda rng: Items.from_dicts(small_items(rng, 30)),
    "many": lambda rng: Items.from_dicts(small_items(rng, 400)),
    "labels": lambda rng: Items.from_dicts(small_items(rng, 60, ["a", "bb", "é" * 9, 7])),
    "past the exact range": lambda rng: to_items(*matrices("skewed", 30_000)),
    "many labels": lambda rng: Items.from_dicts(
        {f"label {v}": 0.5} for v in rng.zipf(1.1, 15_000) % 10**6
    ),
}
# These depend on the order of merges, within bounds that overlap because both hold the truth.
BOUNDED = {"median", "median_low", "median_high", "quantiles", "top"}


def plain(estimate):
    if dataclasses.is_dataclass(estimate):
        return dataclasses.asdict(estimate)
    return [plain(top) for top in estimate] if isinstance(estimate, list) else estimate


def overlap(a, b):
    return a == b or (a["low"] <= b["high"] * (1 + 1e-12) and b["low"] <= a["high"] * (1 + 1e-12))


def assert_agree(found, expected, exact):
    found, expected = plain(found.estimate()), plain(expected.estimate())
    if exact:
        assert found == close(expected)
    elif isinstance(expected, list):
        assert [top["value"] for top in found] == [top["value"] for top in expected]
        assert all(map(overlap, found, expected))
    elif "items" in expected:
        assert {f: found[f] for f in found.keys() - BOUNDED} == close(
            {f: expected[f] for f in expected.keys() - BOUNDED}
        )
    else:
        assert overlap(found, expected)


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("kind", KINDS)
def test_any_split_in_any_order_through_bytes(kind, stream):
    rng = np.random.default_rng(1)
    items = STREAMS[stream](rng)
    whole = fed(kind(), items)
    exact = len(items) < 1000 or kind not in (QuantilesSketch, TopSketch, Summary)
    for parts in (2, 5, 17):
        pieces = split(items.take(rng.permutation(len(items))), parts, rng)
        sketches = [kind(), *(fed(kind(), piece) for piece in pieces)]
        assert_agree(fed(kind(), *pieces), whole, exact)
        if kind is Summary:
            assert_agree(Summary.merged(sketches), whole, exact)
        assert_agree(merge_at_random(sketches, rng, through_bytes=True), whole, exact)


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("kind", KINDS)
def test_reading_copying_and_merging_disturb_nothing(kind, stream):
    items = STREAMS[stream](np.random.default_rng(2))
    sketch = fed(kind(), items, items.slice(0, 9))
    stored, estimate = sketch.to_bytes(), sketch.estimate()

    fed(sketch.copy(), items).merge(sketch)
    taker = kind()
    taker.merge(sketch)
    fed(taker, items).merge(sketch)

    assert sketch.to_bytes() == stored
    assert sketch.estimate() == estimate == kind.from_bytes(stored).estimate()


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (DistinctSketch(), DistinctSketch(seed=1), "expected .* seed=0, found seed=1"),
        (RepeatRateSketch(), RepeatRateSketch(0.1), "epsilon=0.03, found epsilon=0.1"),
        (QuantilesSketch(), QuantilesSketch(0.1), "rank_error=0.005, found rank_error=0.1"),
        (TopSketch(), TopSketch(500), "counters=1000, found counters=5000"),
        (Summary(), Summary(aggregates=["sum"]), r"found aggregates=\('sum',\)"),
        (Summary(), Summary(delta=0.01), "delta=0.05, found delta=0.01"),
        (CountSketch(), SumSketch(), "expected a CountSketch, found a SumSketch"),
        (AvgSketch(), SumSketch(), "expected an AvgSketch, found a SumSketch"),
    ],
)
def test_a_merge_of_unlike_sketches_gives_expected_and_found(ours, theirs, message):
    with pytest.raises(SketchMismatch, match=message):
        ours.merge(theirs)


def test_what_is_only_asked_of_a_summary_does_not_stop_a_merge():
    summary = fed(Summary(quantiles=[0.1], top=1), [{1: 1}])
    summary.merge(fed(Summary(quantiles=[0.9], top=50), [{2: 1}]))
    assert summary.estimate()["quantiles"] == {"0.1": 1}
    assert summary.estimate([1], top=2)["quantiles"] == {"1": 2}
    assert len(summary.estimate(top=2)["top"]) == 2


def test_sketches_of_other_processes_merge():
    script = (
        "import sys; from probstream.sketches import *; s = DistinctSketch();"
        "s.update(Items.from_dicts([{v: 1} for v in 'abc']));"
        "assert 'apache_beam' not in sys.modules;"
        "sys.stdout.buffer.write(s.to_bytes())"
    )
    total = DistinctSketch()
    for salt in "12":
        environment = os.environ | {"PYTHONHASHSEED": salt}
        stored = subprocess.check_output([sys.executable, "-c", script], env=environment)
        total.merge(DistinctSketch.from_bytes(stored))
    assert total.estimate().value == 3
