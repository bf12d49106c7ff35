"""Spreads, extremes, chances and the truth, against their definitions."""

import math

import numpy as np
import pytest

from probstream.sketches import (
    ChanceSketch,
    Items,
    MaxSketch,
    MinSketch,
    QuantilesSketch,
    RepeatRateSketch,
    SketchMismatch,
    Summary,
    TopSketch,
    TruthSketch,
)
from support.streams import fed, merge_at_random, small_items, split, to_items
from support.truth import by_value, close, count_masses, expected_extreme, quantile_of, worlds


def in_pieces(make, items, parts=7):
    rng = np.random.default_rng(parts)
    items = items if isinstance(items, Items) else Items.from_dicts(items)
    pieces = split(items.take(rng.permutation(len(items))), parts, rng)
    return merge_at_random([fed(make(), piece) for piece in pieces], rng, through_bytes=True)


@pytest.mark.parametrize("seed", range(8))
def test_against_every_possible_world(seed):
    items = [{2: 0.5}, *small_items(np.random.default_rng(seed), 5)]
    possible = list(worlds(items))

    def mean(measure):
        return math.fsum(chance * measure(present) for chance, present in possible)

    tests = {"count>2": lambda vs: len(vs) > 2, "count(2) <= 1": lambda vs: vs.count(2) <= 1}
    row = in_pieces(lambda: Summary("all", chances=tests), items).estimate()
    assert row["chances"] == close({text: mean(test) for text, test in tests.items()})
    for name, extreme in (("min", min), ("max", max)):
        expected = mean(lambda vs, extreme=extreme: extreme(vs, default=0)) / mean(bool)
        assert [row[name], row[f"{name}_low"], row[f"{name}_high"]] == close([expected] * 3)
    for entry in row["top"]:
        value = entry["value"]
        squares = mean(lambda vs, value=value: vs.count(value) ** 2)
        assert entry["stddev"] ** 2 == close(squares - entry["count"] ** 2)
        assert entry["p_seen"] == close(mean(lambda vs, value=value: value in vs))


@pytest.mark.parametrize("offset", [0, -1e9])
@pytest.mark.parametrize("parts", [1, 40])
@pytest.mark.parametrize(("kind", "sign"), [(MinSketch, -1), (MaxSketch, 1)])
def test_pooled_extremes_hold_the_truth_closely(kind, sign, parts, offset):
    rng = np.random.default_rng(0)
    values = (offset + rng.normal(0, 1, (600, 20))).tolist()
    items = [dict.fromkeys(row, 1e-4) for row in values]
    sketch = in_pieces(kind, items, parts)
    found = sketch.estimate()
    assert found.low < expected_extreme(items, sign) < found.high < found.low + 0.02
    assert len(sketch.to_bytes()) < 70_000


def test_values_that_cannot_be_the_greatest_take_no_room():
    sketch = fed(MaxSketch(), [{n: 0.5} for n in range(10_000)])
    assert sketch.estimate().value == close(9998.0)
    assert len(sketch.to_bytes()) < 2000


@pytest.mark.parametrize(
    "probs",
    [
        [0.99] * 65,
        [0.5] * 399,
        [0.5] * 420,
        [1 - 1e-4] * 5000,
        [1e-3] * 5000,
        [0.98] * 6000,
        [1.0] * 300 + [0.3] * 3,
        np.random.default_rng(0).beta(0.3, 2, 3000).tolist(),
    ],
    ids=lambda probs: f"{len(probs)}-{probs[0]:.4f}",
)
@pytest.mark.parametrize("parts", [1, 9])
def test_chances_at_every_threshold(probs, parts):
    items = [{"a": p} for p in probs]
    masses, variance = count_masses(items), sum(p * (1 - p) for p in probs)
    counts = [0, *(masses > 1e-13).nonzero()[0].tolist(), len(probs) + 1]
    sketch = in_pieces(lambda: ChanceSketch(["count>0", "count(a)>0"]), items, parts)
    within = 1e-9 if variance < 100 else 1e-4
    for test, truth in ((">=", lambda n: masses[n:]), ("=", lambda n: masses[n : n + 1])):
        found = sketch.estimate([f"count(a){test}{n}" for n in dict.fromkeys(counts)])
        expected = [truth(n).sum() for n in dict.fromkeys(counts)]
        assert list(found.values()) == pytest.approx(expected, abs=within)
    assert len(sketch.to_bytes()) < 4000


@pytest.mark.parametrize("label", ["a b", "(x)", "a)>=3", ">=", "é\n", "007", "None"])
def test_any_label_can_be_asked_about(label):
    sketch = ChanceSketch([f"count({label})>=1"])
    sketch.update(Items.from_dicts([{label: 0.25, "other": 0.5}], labels=True))
    assert sketch.estimate() == {f"count({label})>=1": 0.25}


@pytest.mark.parametrize("labels", [False, True])
def test_a_number_is_asked_about_as_it_is_spelt(labels):
    sketch = ChanceSketch(["count(3)=1"])
    sketch.update(Items.from_dicts([{3: 0.25, 4: 0.5}], labels))
    assert sketch.estimate() == {"count(3)=1": 0.25}


@pytest.mark.parametrize("text", ["", "count", "sum>3", "count()>1", "count>=2.5", "count==1"])
def test_a_wrong_expression_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match=r"is not a chance; write .* 'count\(car\)>=20'"):
        ChanceSketch([text])


def test_only_the_counts_must_agree_and_only_they_can_be_asked_about():
    sketch = ChanceSketch(["count(a)>1"])
    sketch.merge(ChanceSketch(["count(a)<7"]))
    with pytest.raises(ValueError, match=r"count\(b\) was not tracked, only count\(a\)"):
        sketch.estimate(["count(b)>1"])
    with pytest.raises(SketchMismatch, match=r"count\(a\).*found.*'count'"):
        sketch.merge(ChanceSketch(["count>1"]))


def test_spreads_past_the_exact_tier_are_short_by_at_most_the_counts_error():
    rng = np.random.default_rng(0)
    items = [{int(v): p} for v, p in zip(rng.zipf(1.1, 20_000), rng.random(20_000), strict=True)]
    exact = {entry["value"]: entry for entry in by_value(items)}
    for top in in_pieces(lambda: TopSketch(100), items).estimate():
        error, truth = top.high - top.low + 1e-9, exact[top.value]
        assert -1e-9 <= truth["stddev"] ** 2 - top.stddev**2 <= error
        assert top.p_seen <= truth["p_seen"] + 1e-12


def test_two_deviations_hold_the_real_count_95_times_in_100():
    rng = np.random.default_rng(0)
    held = []
    for _ in range(150):
        probs = rng.dirichlet(np.ones(6), 300)
        real = np.bincount((probs.cumsum(axis=1) < rng.random((300, 1))).sum(axis=1), minlength=6)
        tops = fed(TopSketch(), Items.from_matrix(probs[:, :5])).estimate()
        held += [abs(real[top.value] - top.count) <= 2 * top.stddev for top in tops]
    assert 0.93 <= np.mean(held) <= 0.975


def test_figures_against_the_truth():
    dicts = [{"a": 0.7, "b": 0.2}, {"a": 0.1, "b": 0.65}, {"a": 0.3}, {"a": 0.5}, {"b": 0, "a": 1}]
    items = Items.from_dicts(dicts).with_truth(["a", "a", "unlisted", None, "b"])
    found = in_pieces(TruthSketch, items, 4).estimate()
    brier = 0.3**2 + 0.2**2 + 0.9**2 + 0.65**2 + 0.3**2 + 2
    a = {"value": "a", "checked_count": 2.1, "observed": 2, "z": -0.1 / math.sqrt(0.51)}
    b = {"value": "b", "checked_count": 0.85, "observed": 1, "z": 0.15 / math.sqrt(0.3875)}
    never = {"value": "unlisted", "checked_count": 0, "observed": 0, "z": None}
    found["values"] = [{name: entry[name] for name in a} for entry in found["values"]]
    bins = [(1, 0.3, 0.0), (2, 0.675, 0.5), (1, 1.0, 0.0)]
    assert found == close(
        {
            "checked": 4,
            "brier": brier / 4,
            "calibration_error": (0.3 + 0.35 + 1) / 4,
            "reliability": [
                dict(zip(("items", "probability", "observed"), x, strict=True)) for x in bins
            ],
            "values": [a, b, never],
        }
    )
    top = fed(Summary(truth=True), items, [{"c": 0.5}]).estimate()["top"]
    assert [entry["observed"] for entry in top] == [2, 1, 0, 0]
    assert [entry["z"] for entry in top] == close([a["z"], b["z"], None, None])


def test_the_truth_about_very_many_values_takes_bounded_room():
    values = np.arange(20_000) * (np.arange(20_000) % 10 > 0)
    items = to_items(values[:, None], np.full((20_000, 1), 0.5)).with_truth(values.tolist())
    found = in_pieces(TruthSketch, items).estimate()
    assert (found["checked"], len(found["values"])) == (20_000, 4096)
    assert found["values"][0] == close(
        {"value": 0, "checked_count": 1000.0, "observed": 2000, "z": 2000**0.5}
        | dict.fromkeys(("missed", "corrected", "corrected_ci_low", "corrected_ci_high"))
    )


@pytest.mark.parametrize("kind", [Summary, RepeatRateSketch])
def test_heavy_values_that_cancel_in_one_counter_still_count(kind):
    values = np.concatenate([np.arange(5000), np.repeat([14, 810], 10_000)])[:, None]
    found = fed(kind(), to_items(values, np.ones(values.shape))).estimate()
    ends = ("", "_low", "_high")
    value, low, high = (
        [found[f"repeat_rate{e}"] for e in ends]
        if kind is Summary
        else (found.value, found.low, found.high)
    )
    assert low <= 200_045_000 <= high
    assert value == pytest.approx(200_045_000, rel=1e-3)


def test_the_repeat_rate_is_refused_only_for_a_size_that_it_would_have():
    assert RepeatRateSketch(0.03, 1e-5).estimate().value == 0
    with pytest.raises(ValueError, match="needs more than 25,000,000 counters"):
        RepeatRateSketch(1e-4, 1e-5)


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize("scale", [1, 50_000])
def test_the_bounds_of_a_median_hold_the_truth_at_a_tie(kind, scale):
    values = np.repeat([1, 100, 200], [2 * scale, scale, scale]).astype(kind)[:, None]
    found = fed(QuantilesSketch(), to_items(values, np.full(values.shape, 0.7))).estimate()
    assert (
        found.low == found.value == quantile_of([{1: 0.7}, {1: 0.7}, {100: 0.7}, {200: 0.7}], 0.5)
    )
    assert found.high == (1 if scale == 1 else 100)


@pytest.mark.parametrize("size", [100, 20_000])
def test_the_count_and_the_rank_of_a_value(size):
    summary = fed(Summary(), [{n: 0.5} for n in range(size)] + [{7: 0.5}] * size)
    count, rank = summary.count_of(7), summary.rank_of(size / 2 - 0.5)
    assert count.low <= (size + 1) / 2 <= count.high <= count.low + size / 1000
    assert rank.low <= 0.75 <= rank.high <= rank.low + (0.01 if size > 100 else 0)
    assert summary.count_of("never").low == 0
    assert (summary.rank_of(-1).high, summary.rank_of(size).low) == (0, 1)
    assert f"count={size}" in repr(summary)
