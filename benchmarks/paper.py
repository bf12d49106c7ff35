"""Our sketches beside the paper's algorithms as written, and beside what people do today."""

import time

import numpy as np

from probstream.sketches import AvgSketch, DistinctSketch, Items, QuantilesSketch, TopSketch
from tests.support.streams import fed, to_items
from tests.support.truth import Columns

from . import as_written
from .figures import Figure


def run():
    rng = np.random.default_rng(0)
    return [*_averages(rng), *_distinct(rng), *_median(rng), *_shortcuts(rng)]


def _stream(rng, n, m):
    """Larger values are less likely, which is what sets AVG apart from SUM / COUNT."""
    values = rng.integers(1, n + 1, m)
    return values, rng.uniform(0.5, 1, m) * (1 - 0.7 * values / n)


def _compare(name, stream, theirs, ours, error, epsilon, our_bound):
    """Both are held to their own guarantee; the paper's epsilon is one at which it can be run."""
    columns = [column[:, None] for column in stream]
    truth = Columns(*columns)

    def run_ours():
        return fed(ours, to_items(*columns)).estimate().value, len(ours.to_bytes())

    for who, work, bound in (("paper", theirs, epsilon), ("ours", run_ours, our_bound)):
        start = time.perf_counter()
        answer, size = work()
        detail = f"{size:,} bytes, {1000 * (time.perf_counter() - start):,.1f} ms"
        yield Figure(f"{name}: {who}", error(truth, answer), at_most=bound, detail=detail)


def _averages(rng):
    def error(truth, answer):
        return abs(answer / truth.avg() - 1)

    long = _stream(rng, 100, 60_000)
    assert long[1].sum() >= as_written.long_stream_count(100, 60_000, 0.1)
    yield from _compare(
        *("AVG error, 60,000 items, SUM/COUNT", long),
        *(lambda: as_written.sum_over_count(*long), AvgSketch(), error, 0.1, 1e-9),
    )
    short = _stream(rng, 100, 5000)
    assert short[1].sum() < as_written.long_stream_count(100, 5000, 0.25)
    yield from _compare(
        *("AVG error, 5,000 items, banded DP", short),
        *(lambda: as_written.banded_average(*short, 100, 0.25), AvgSketch(), error, 0.25, 1e-9),
    )


def _distinct(rng):
    stream = _stream(rng, 20_000, 30_000)
    return _compare(
        "DISTINCT error, 30,000 items, sampled streams",
        stream,
        lambda: as_written.sampled_distinct(*stream, 20_000, 0.24, 0.05, rng),
        DistinctSketch(),
        lambda truth, answer: abs(answer / truth.distinct - 1),
        *(0.24, 0.03),
    )


def _median(rng):
    stream = _stream(rng, 10**6, 400)
    return _compare(
        "MEDIAN rank error, 400 items, copies",
        stream,
        lambda: as_written.median_of_copies(*stream, 0.1),
        QuantilesSketch(),
        lambda truth, answer: truth.rank_error(0.5, answer),
        *(0.1, 0.005),
    )


def _shortcuts(rng, trials=200, items=5000):
    """A calibrated classifier of five classes, and each way's count of the rarest."""
    errors = {"top label": [], "threshold 0.5": [], "one sampled world": [], "expectation": []}
    for _ in range(trials):
        probs = rng.dirichlet([2, 1, 0.6, 0.3, 0.15], items)
        rare = probs[:, -1]
        happened = (rng.random(items) < rare).sum()
        counts = {
            top.value: top.count for top in fed(TopSketch(), Items.from_matrix(probs)).estimate()
        }
        guesses = (
            (probs.argmax(axis=1) == 4).sum(),
            (rare > 0.5).sum(),
            (rng.random(items) < rare).sum(),
            counts[4],
        )
        for found, guess in zip(errors.values(), guesses, strict=True):
            found.append(guess / happened - 1)
    for name, found in errors.items():
        rms, bias = 100 * np.sqrt(np.mean(np.square(found))), f"bias {np.mean(found):+.1%}"
        yield Figure(f"RMS error in a rare class's true count: {name}", rms, "%", detail=bias)
