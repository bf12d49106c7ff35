"""Each fast path gives what the plain way does."""

from collections import Counter

import numpy as np
import pytest

from probstream.sketches import AvgSketch, Summary, SumSketch
from probstream.sketches.kernels.grouping import group_sums
from support.streams import fed, split, to_items
from support.truth import close

KEYS = {
    "few": lambda rng: rng.integers(0, 10, 5000),
    "skewed": lambda rng: rng.zipf(1.2, 5000) % 2**50,
    "shifted": lambda rng: rng.zipf(1.2, 5000) % 2**50 - 10**9,
    "around the table's end": lambda rng: rng.integers(0, 5000, 5000),
    "sparse": lambda rng: rng.integers(-(2**52), 2**52, 5000),
}


@pytest.mark.parametrize("kind", KEYS)
def test_whole_numbers_are_grouped_as_a_dict_would(kind):
    rng = np.random.default_rng(0)
    keys, weights = KEYS[kind](rng), rng.integers(0, 3, 5000).astype(float)
    expected = Counter()
    for key, weight in zip(keys.tolist(), weights.tolist(), strict=True):
        expected[key] += weight
    found, (sums, doubled) = group_sums(keys, weights, 2 * weights)
    assert list(zip(found.tolist(), sums.tolist(), strict=True)) == sorted((+expected).items())
    assert (doubled == 2 * sums).all()


@pytest.mark.parametrize("count", [1, 40, 500, 20_000])
def test_certain_values_equal_those_with_an_impossible_alternative(count):
    values = np.random.default_rng(0).integers(0, 10**4, (count, 1))
    plain = to_items(values, np.ones((count, 1)))
    padded = to_items(np.hstack([values, values + 1]), np.tile([1.0, 0.0], (count, 1)))
    assert fed(Summary(), plain).estimate() == close(fed(Summary(), padded).estimate())


def test_a_large_batch_drops_only_negligible_terms_of_the_average():
    rng = np.random.default_rng(0)
    probs = rng.random((30_000, 1))
    items = to_items(1 / probs**2, probs)
    small = AvgSketch()
    for piece in split(items, 100, rng):
        small.update(piece)
    assert fed(AvgSketch(), items).estimate().value == close(small.estimate().value, rel=1e-13)


@pytest.mark.parametrize("offset", [0, 10, 100, 1e6, 1e12])
def test_the_spread_of_a_sum_holds_on_both_sides_of_cancellation(offset):
    sketch = fed(SumSketch(), [{offset - 1: 0.5, offset + 1: 0.5}] * 100)
    assert sketch.estimate().stddev == close(10)
