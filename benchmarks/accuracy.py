"""Each sketch's error against its size, and how often its interval holds the truth."""

import functools
from pathlib import Path

import matplotlib.figure
import matplotlib.ticker
import numpy as np

from probstream.sketches import (
    DistinctSketch,
    QuantilesSketch,
    RepeatRateSketch,
    Summary,
    TopSketch,
)
from tests.support.streams import SHAPES, fed, matrices, merge_at_random, to_items
from tests.support.truth import Columns

from .figures import Figure

PLOT = Path(__file__).parent / "out" / "accuracy.png"
MERGES = (1, 1000)
COVERAGE_SEEDS = 1000
CURVE_SEEDS = 15
HASHED_ITEMS = 100_000
# Enough that each of 1,001 parts is itself past the exact range, in most shapes.
ORDERED_ITEMS = 2_500_000

QUANTILES = np.linspace(0, 1, 101)
HASHED = {
    "DISTINCT": (DistinctSketch, "distinct"),
    "REPEAT-RATE": (RepeatRateSketch, "repeat_rate"),
}


@functools.lru_cache(maxsize=2)
def _stream(shape, count):
    values, probs = matrices(shape, count)
    return to_items(values, probs), Columns(values, probs)


@functools.lru_cache(maxsize=4)
def _parts(shape, count, merges):
    items, _ = _stream(shape, count)
    cuts = np.linspace(0, count, merges + 2).astype(int)
    return [items.slice(cuts[n], cuts[n + 1]) for n in range(merges + 1)]


def _merged(empty, shape, count, merges):
    sketches = [fed(empty.copy(), part) for part in _parts(shape, count, merges)]
    return merge_at_random(sketches, np.random.default_rng(0))


def _hashed_point(name, epsilon, shape, merges):
    kind, field = HASHED[name]
    exact = getattr(_stream(shape, HASHED_ITEMS)[1], field)
    seeds = range(CURVE_SEEDS)
    sketches = [_merged(kind(epsilon, seed=seed), shape, HASHED_ITEMS, merges) for seed in seeds]
    errors = [sketch.estimate().value / exact - 1 for sketch in sketches]
    return len(sketches[0].to_bytes()), float(np.sqrt(np.mean(np.square(errors))))


def _quantiles_point(rank_error, shape, merges):
    sketch = _merged(QuantilesSketch(rank_error), shape, ORDERED_ITEMS, merges)
    truth = _stream(shape, ORDERED_ITEMS)[1]
    up_to = truth.weights.cumsum() / truth.count
    at = truth.different.searchsorted([e.value for e in sketch.estimates(QUANTILES)])
    below = up_to[at] - truth.weights[at] / truth.count
    return len(sketch.to_bytes()), max(0, (below - QUANTILES).max(), (QUANTILES - up_to[at]).max())


def _top_point(top, shape, merges):
    sketch = _merged(TopSketch(top), shape, ORDERED_ITEMS, merges)
    truth = _stream(shape, ORDERED_ITEMS)[1]
    found = sketch.estimate(100)
    exact = truth.weights[truth.different.searchsorted([entry.value for entry in found])]
    lows, highs = np.array([(entry.low, entry.high) for entry in found]).T
    assert ((lows * (1 - 1e-9) <= exact) & (exact <= highs * (1 + 1e-9))).all()
    return len(sketch.to_bytes()), (highs - lows).max() / truth.count


def _linear_error(shape, merges):
    result = _merged(Summary(["count", "sum", "avg"]), shape, HASHED_ITEMS, merges).estimate()
    truth = _stream(shape, HASHED_ITEMS)[1]
    exact = {"count": truth.count, "sum": truth.sum, "avg": truth.avg()}
    return max(abs(result[field] / value - 1) for field, value in exact.items())


def _coverage(name, shape):
    kind, field = HASHED[name]
    items, truth = _stream(shape, HASHED_ITEMS)
    exact = getattr(truth, field)
    estimates = [fed(kind(seed=seed), items).estimate() for seed in range(COVERAGE_SEEDS)]
    errors = np.array([estimate.value / exact - 1 for estimate in estimates])
    held = np.mean([e.low <= exact <= e.high * (1 + 1e-12) for e in estimates])
    rms, within = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) <= 0.03)
    detail = f"within epsilon {within:.1%}, RMS error {rms:.2%}"
    return Figure(f"{name} interval holds, {shape}", 100 * held, "%", at_least=95, detail=detail)


# Title → how to measure a point, the settings to try (the default second), and its bound there.
CURVES = {
    "DISTINCT: RMS relative error": (
        functools.partial(_hashed_point, "DISTINCT"),
        (0.015, 0.03, 0.1),
        0.03,
    ),
    "REPEAT-RATE: RMS relative error": (
        functools.partial(_hashed_point, "REPEAT-RATE"),
        (0.015, 0.03, 0.1),
        0.03,
    ),
    "Quantiles: worst rank error": (_quantiles_point, (0.002, 0.005, 0.02), 0.005),
    "Top values: widest bounds ÷ COUNT": (_top_point, (400, 100, 1600), 0.001),
}


def run():
    points = {
        (title, shape, merges): [point(setting, shape, merges) for setting in settings]
        for shape in SHAPES
        for title, (point, settings, _) in CURVES.items()
        for merges in MERGES
    }
    _plot(points)
    worst = max(_linear_error(shape, merges) for shape in SHAPES for merges in MERGES)
    figures = [Figure("COUNT, SUM, AVG: worst relative error", worst, at_most=1e-9)]
    for title, (_, _, bound) in CURVES.items():
        for merges in MERGES:
            sizes, errors = zip(*(points[title, shape, merges][1] for shape in SHAPES), strict=True)
            name = f"{title}, {merges:,} merge{'s' * (merges > 1)}"
            detail = f"at most {max(sizes) / 1000:,.0f} KB"
            figures.append(Figure(name, 100 * max(errors), "%", at_most=100 * bound, detail=detail))
    return figures + [_coverage(name, shape) for name in HASHED for shape in SHAPES]


def _plot(points):
    figure = matplotlib.figure.Figure(figsize=(10, 7), layout="constrained")
    for axes, title in zip(figure.subplots(2, 2).flat, CURVES, strict=True):
        for colour, shape in enumerate(SHAPES):
            for merges, style in zip(MERGES, ("o-", "x--"), strict=True):
                sizes, errors = np.array(sorted(points[title, shape, merges])).T
                label = f"{shape}, {merges:,} merge{'s' * (merges > 1)}"
                axes.loglog(sizes / 1000, errors.clip(1e-8), style, color=f"C{colour}", label=label)
        axes.set(title=title, xlabel="KB")
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
        axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 3)))
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8
    )
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
