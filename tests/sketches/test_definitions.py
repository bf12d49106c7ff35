"""Small inputs give exactly what the definitions say."""

import json
import math

import numpy as np
import pytest

from probstream.sketches import AvgSketch, CountSketch, QuantilesSketch, Summary, SumSketch
from support.reference import reference_file
from support.streams import fed, small_items, to_items
from support.truth import Columns, by_enumeration, close, expected_counts, pick


@pytest.mark.parametrize("seed", range(60))
def test_every_field_matches_the_possible_worlds(seed):
    rng = np.random.default_rng(seed)
    items = small_items(rng, rng.integers(1, 7))
    result = fed(Summary(quantiles=[0, 0.3, 1], top=20), items).estimate()

    expected = by_enumeration(items)
    assert pick(result, expected) == close(expected)
    for field in ("distinct_count", "repeat_rate", "median"):
        assert result[f"{field}_low"] == result[field] == result[f"{field}_high"]

    counts = expected_counts(items)
    assert {top["value"]: top["count"] for top in result["top"]} == counts
    assert [top["count"] for top in result["top"]] == sorted(counts.values(), reverse=True)
    for q, answer in {"0.5": result["median"], **result["quantiles"]}.items():
        target = float(q) * expected["count"] - 1e-12
        reach = [v for v in counts if sum(c for u, c in counts.items() if u <= v) >= target]
        assert answer == min(reach, default=None)


def test_published_vectors():
    cases = json.loads(reference_file("cases/vectors.json").read_text())
    assert cases
    for case in cases:
        result = fed(Summary(), [dict(item) for item in case["items"]]).estimate()
        assert pick(result, case["expected"]) == close(case["expected"], 2e-6), case["source"]


@pytest.mark.parametrize("count", [1e-12, 0.5, 10, 63.9, 64.1, 300])
@pytest.mark.parametrize("items", [400, 5000])
def test_avg_is_right_on_both_sides_of_the_switch_to_the_series(count, items):
    rng = np.random.default_rng(items)
    probs = rng.uniform(0.9, 1.1, (items, 1))
    probs *= count / probs.sum()
    values = 1000 * probs / probs.max() * rng.lognormal(size=(items, 1))
    batch = to_items(values, probs)
    sketch = fed(AvgSketch(), batch.slice(0, 150), batch.slice(150, items))
    assert sketch.estimate().value == pytest.approx(Columns(values, probs).avg(), rel=1e-11)


def test_the_integral_that_checks_avg_matches_the_possible_worlds():
    values, probs = np.array([[1.0], [7], [-30]]), np.array([[0.5], [0.25], [1]])
    expected = by_enumeration([{1: 0.5}, {7: 0.25}, {-30: 1}])["avg"]
    assert Columns(values, probs).avg() == pytest.approx(expected, rel=1e-12)


def test_one_uncertain_reading_averages_to_itself():
    estimate = fed(AvgSketch(), [{20: 0.5}]).estimate()
    assert (estimate.value, estimate.p_empty) == (20, 0.5)


def test_an_unlikely_outlier_still_counts_in_avg():
    assert fed(AvgSketch(), [{0: 1}, {2e30: 1e-30}]).estimate().value == pytest.approx(1)


def test_spread_does_not_cancel_for_large_values():
    # These probabilities add up to one less a rounding error, which must not count as absence.
    item = {1e9 - 1: 0.7, 1e9: 0.2, 1e9 + 1: 0.1}
    assert fed(SumSketch(), [item] * 100).estimate().stddev == pytest.approx(math.sqrt(44), 1e-6)


def test_many_merges_lose_no_small_terms():
    total, crumb = fed(SumSketch(), [{1e16 - 2**53: 1}]), fed(SumSketch(), [{1: 0.01}])
    for _ in range(1000):
        total.merge(crumb)
    total.merge(fed(SumSketch(), [{2**53 - 1e16: 1}]))
    assert total.estimate().value == pytest.approx(10)


def test_overflow_is_undefined_not_nan():
    result = fed(Summary(), [{1.7e308: 1}, {1.6e308: 1}]).estimate()
    assert (result["sum"], result["count"], result["median"]) == (None, 2, 1.6e308)
    json.dumps(result, allow_nan=False)


def test_any_label_makes_the_numeric_results_undefined():
    summary = fed(Summary(), [{1: 0.5}], [{"car": 0.5}], [{2: 1}])
    result = summary.estimate()
    assert [result[f] for f in ("sum", "sum_stddev", "avg", "median", "median_low")] == [None] * 5
    assert set(result["quantiles"].values()) == {None}
    assert (result["count"], result["distinct_count"], result["p_empty"]) == (2, 2, 0)
    assert summary.has_text and summary.has_numbers
    assert summary.histogram() is None


def test_only_the_chosen_aggregates_are_reported():
    result = fed(Summary(aggregates=["repeat-rate", "count"]), [{1: 1}]).estimate()
    assert list(result) == [
        *("items", "count", "count_stddev"),
        *("repeat_rate", "repeat_rate_low", "repeat_rate_high"),
    ]


def test_histogram_of_a_small_stream_is_exact():
    sketch = fed(QuantilesSketch(), [{0: 0.5, 1: 0.25}, {2: 1}, {4: 0.5}])
    assert sketch.histogram(2) == ([0, 2, 4], [0.75, 1.5])
    assert fed(QuantilesSketch(), [{3: 0.5}]).histogram() == ([3, 3], [0.5])


def test_update_says_what_it_takes():
    with pytest.raises(TypeError, match=r"Items\.from_dicts"):
        CountSketch().update([{1: 1}])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"epsilon": 0}, "epsilon between 0 and 1"),
        ({"epsilon": 1e-6}, "counters"),
        ({"delta": math.nan}, "delta between 0 and 1"),
        ({"rank_error": 1e-9}, "rank error"),
        ({"seed": -1}, "seed"),
        ({"top": 0}, "top"),
        ({"quantiles": [50]}, "quantile from 0 to 1"),
        ({"aggregates": ["mean"]}, "among count, sum.*found 'mean'"),
    ],
)
def test_settings_are_checked(settings, message):
    with pytest.raises(ValueError, match=message):
        Summary(**settings)
