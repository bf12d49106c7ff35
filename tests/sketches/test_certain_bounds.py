"""Past the exact range, no estimate or bound contradicts what is certainly true of it."""

import math
from itertools import pairwise

import numpy as np
import pytest

from probstream.sketches import ChanceSketch, DistinctSketch, RepeatRateSketch, Summary
from support.streams import SHAPES, fed, matrices, merge_at_random, split, to_items
from support.truth import Columns

IDS = np.arange(5000)
STREAMS = {
    "certain and different": (IDS, np.ones(5000)),
    "unlikely and different": (IDS, np.full(5000, 1e-3)),
    "nearly absent": (IDS, np.full(5000, 1e-12)),
    "a few certain values": (IDS, np.where(IDS < 31, 1, 1e-12)),
    "one value has all the weight": (np.append(IDS, 0 * IDS), np.repeat([1e-6, 1], 5000)),
    "one value has half the weight": (np.append(IDS, 0 * IDS), np.ones(10_000)),
}


def ascending(*figures):
    """Up to rounding."""
    return all(a <= b + 1e-11 * abs(b) for a, b in pairwise(figures))


def with_bounds(result, field):
    return [result[field + end] for end in ("_low", "", "_high")]


@pytest.mark.parametrize("seed", range(5))
def test_certain_different_ids_repeat_at_least_once_each(seed):
    items = to_items(IDS[:, None], np.ones((5000, 1)))
    result = fed(Summary(seed=seed), items).estimate()
    assert result["count"] == result["repeat_rate_low"] == 5000 <= result["repeat_rate"]
    assert fed(RepeatRateSketch(seed=seed), items).estimate().low == 5000


@pytest.mark.parametrize("epsilon", [0.03, 0.5])
@pytest.mark.parametrize("stream", [*STREAMS, *SHAPES])
def test_the_fields_of_a_result_agree_with_each_other(stream, epsilon):
    if stream in SHAPES:
        values, probs = matrices(stream, 20_000)
    else:
        values, probs = (column[:, None] for column in STREAMS[stream])
    items, truth = to_items(values, probs), Columns(values, probs)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        parts = [
            fed(Summary("all", [0, 0.1, 0.5, 0.9, 1], epsilon=epsilon, seed=seed), piece)
            for piece in split(items, 1 + 2 * seed, rng)
        ]
        result = merge_at_random(parts, rng).estimate()
        count, heaviest = result["count"], result["top"][0]
        distinct, repeats = (with_bounds(result, x) for x in ("distinct_count", "repeat_rate"))
        assert distinct[0] < distinct[2] or distinct[0] == pytest.approx(truth.distinct, rel=1e-3)
        assert ascending(-math.expm1(-count), *distinct, count, *repeats, count**2 + count)
        assert ascending(heaviest["low"] ** 2, repeats[0])
        assert ascending(heaviest["p_seen"], heaviest["count"], heaviest["high"], count)
        assert ascending(values.min(), *result["quantiles"].values(), values.max())
        assert ascending(result["min_low"], result["avg"], result["max_high"])
        for field in ("min", "median", "max"):
            assert ascending(*with_bounds(result, field))


def test_a_few_certain_values_are_all_within_the_low_bound():
    items = to_items(*(column[:, None] for column in STREAMS["a few certain values"]))
    assert fed(DistinctSketch(), items).estimate().low == pytest.approx(31)


def test_a_count_cannot_exceed_the_number_of_items():
    sketch = fed(ChanceSketch(["count>410", "count=411", "count<=410"]), [{1: 0.5}] * 410)
    assert list(sketch.estimate().values()) == [0, 0, 1]
    skewed = fed(ChanceSketch(["count>500"]), [{1: 0.3}] * 500)
    assert skewed.estimate() == {"count>500": 0}
