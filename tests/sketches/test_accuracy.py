"""The guarantees past the exact range, at the default settings."""

import functools

import numpy as np
import pytest

from probstream.sketches import (
    DistinctSketch,
    Items,
    QuantilesSketch,
    RepeatRateSketch,
    Summary,
    TopSketch,
)
from support.streams import SHAPES, fed, matrices, merge_at_random, small_items, split, to_items
from support.truth import Columns

QUANTILES = np.linspace(0, 1, 41)


@functools.cache
def stream(shape):
    values, probs = matrices(shape, 100_000)
    return to_items(values, probs), Columns(values, probs)


def in_parts(make, items, parts):
    rng = np.random.default_rng(parts)
    return merge_at_random([fed(make(), piece) for piece in split(items, parts, rng)], rng)


@pytest.mark.parametrize("parts", [1, 50])
@pytest.mark.parametrize("shape", SHAPES)
def test_count_sum_and_avg_are_exact(shape, parts):
    items, truth = stream(shape)
    result = in_parts(lambda: Summary(["count", "sum", "avg"]), items, parts).estimate()
    assert result["count"] == pytest.approx(truth.count, rel=1e-9, abs=0)
    assert result["sum"] == pytest.approx(truth.sum, rel=1e-9, abs=0)
    assert result["avg"] == pytest.approx(truth.avg(), rel=1e-9, abs=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("kind", "field"), [(DistinctSketch, "distinct"), (RepeatRateSketch, "repeat_rate")]
)
@pytest.mark.slow
def test_hashed_sketches_keep_their_promise_over_seeds(kind, field, shape):
    items, truth = stream(shape)
    exact = getattr(truth, field)
    estimates = [fed(kind(seed=seed), items).estimate() for seed in range(100)]
    assert sum(abs(e.value - exact) <= 0.03 * exact for e in estimates) >= 95
    assert sum(e.low <= exact <= e.high * (1 + 1e-12) for e in estimates) >= 95
    assert all(e.high - e.low <= 0.061 * e.value for e in estimates)


def test_a_few_certain_values_do_not_share_cells_too_often():
    # Near 1 / epsilon values, one shared cell is already an error of epsilon.
    probs = np.where(np.arange(5000) < 31, 1, 1e-12)[:, None]
    items = to_items(np.arange(5000)[:, None], probs)
    values = np.array([fed(DistinctSketch(seed=s), items).estimate().value for s in range(1000)])
    assert (abs(values - 31) <= 0.03 * 31).mean() >= 0.95


def test_a_small_delta_takes_the_median_of_several_rows():
    items, truth = stream("skewed")
    for seed in range(10):
        estimate = fed(RepeatRateSketch(0.1, 1e-4, seed), items).estimate()
        assert estimate.low <= truth.repeat_rate <= estimate.high


@pytest.mark.parametrize("shape", SHAPES)
def test_distinct_ignores_order_and_splitting_and_stays_under_count(shape):
    items, truth = stream(shape)
    whole = fed(DistinctSketch(), items).estimate()
    shuffled = items.take(np.random.default_rng(0).permutation(len(items)))
    for parts in (3, 60):
        found = in_parts(DistinctSketch, shuffled, parts).estimate()
        assert found.value == pytest.approx(whole.value, rel=1e-12)
    assert whole.high <= truth.count * (1 + 1e-12)


@pytest.mark.parametrize("parts", [1, 8, 200])
@pytest.mark.parametrize("shape", SHAPES)
def test_quantiles_are_always_within_the_rank_error(shape, parts):
    items, truth = stream(shape)
    sketch = in_parts(QuantilesSketch, items, parts)
    for q, estimate in zip(QUANTILES, sketch.estimates(QUANTILES), strict=True):
        assert truth.rank_error(q, estimate.value) <= 0.005
        assert estimate.low <= truth.quantile(q) <= estimate.high
    edges, counts = sketch.histogram(10)
    exact, _ = np.histogram(truth.different, edges, weights=truth.weights)
    assert np.abs(counts - exact).max() <= 0.01 * truth.count


@pytest.mark.parametrize("size", [100, 50_000])
def test_coarse_quantiles_survive_any_merge_order(size):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        parts = np.split(rng.permutation(size) + 1, 5)
        items = [to_items(part[:, None], np.ones((len(part), 1))) for part in parts]
        sketch = merge_at_random([fed(QuantilesSketch(0.1), part) for part in items], rng)
        assert all(abs(sketch.estimate(q).value - q * size) <= size / 10 for q in QUANTILES)


@pytest.mark.parametrize("scale", [1, 0.01, 1e-15])
def test_quantiles_do_not_move_with_the_scale_of_the_weights(scale):
    sketch = fed(QuantilesSketch(), [{value: scale} for value in range(101)])
    assert [sketch.estimate(q).value for q in (0.25, 0.5, 0.75)] == [25, 50, 75]


@pytest.mark.parametrize("parts", [1, 40])
@pytest.mark.parametrize("shape", SHAPES)
def test_top_values_are_bounded_on_both_sides_and_no_heavy_one_is_missed(shape, parts):
    # Ten values, each spread thinly over the whole stream, with about 2% of its weight.
    values, probs = matrices(shape, 100_000)
    planted, rows = np.arange(10) + 10**7, np.arange(0, len(values), 5)
    values[rows, 0] = np.resize(planted, len(rows))
    probs[rows] = [0.2 * probs.sum() / len(rows), 0]
    items, truth = to_items(values, probs), Columns(values, probs)
    exact = dict(zip(truth.different.tolist(), truth.weights, strict=True))
    found = in_parts(lambda: TopSketch(100), items, parts).estimate()
    slack = truth.count / 1001
    assert len(found) == 100
    for top in found:
        assert top.low * (1 - 1e-9) <= exact[top.value] <= top.high * (1 + 1e-9)
        assert top.high - top.low <= slack
    heavy = {value for value, count in exact.items() if count > found[-1].count + slack}
    assert set(planted) <= heavy <= {top.value for top in found}


def test_purged_counters_still_carry_their_error():
    purged = fed(TopSketch(), [{value: 1} for value in range(5000)])
    for value in range(0, 5000, 500):
        sketch = fed(TopSketch(), [{value: 1}] * 3)
        sketch.merge(purged)
        first = sketch.estimate()[0]
        assert first.value == value
        assert first.low <= 4 <= first.high


@pytest.mark.parametrize("shape", SHAPES)
def test_a_summary_answers_for_the_batches_that_still_wait(shape):
    items, truth = stream(shape)
    halves, early = [Summary(), Summary()], None
    for number, start in enumerate(range(0, len(items), 12_500)):
        halves[number // 4].update(items.slice(start, start + 12_500))
        if number == 1:
            early, then = halves[0].copy(), halves[0].estimate()
    assert early.estimate() == then
    stored = [Summary.from_bytes(half.to_bytes()) for half in halves]
    totals = Summary.merged(halves), Summary.merged(stored), halves[0]
    halves[0].merge(halves[1])
    whole = fed(Summary(), items).estimate()
    for result in (total.estimate() for total in totals):
        for field in ("count", "avg", "distinct_count", "repeat_rate"):
            assert result[field] == pytest.approx(whole[field], rel=1e-9)
        assert truth.rank_error(0.5, result["median"]) <= 0.005


@pytest.mark.parametrize("scale", [1, 1e-9])
@pytest.mark.slow
def test_a_summary_of_ten_million_tuples_fits_in_a_megabyte(scale):
    rng, summary = np.random.default_rng(0), Summary()
    for _ in range(10):
        summary.update(to_items(rng.random((500_000, 2)), scale * rng.random((500_000, 2)) / 2))
    assert len(summary.to_bytes()) <= 1_000_000


def test_a_summary_of_five_items_fits_in_a_kilobyte():
    numbers = [{10 * item + v + 0.1: 0.15 for v in range(5)} for item in range(5)]
    labels = small_items(np.random.default_rng(0), 5, ["bicycle", "car", "pedestrian", "bus"])
    for items in (numbers, labels):
        assert len(fed(Summary(), Items.from_dicts(items)).to_bytes()) <= 1000
