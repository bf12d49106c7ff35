"""Corrected and adjusted counts on real scores: their errors, and how often the interval holds.

Every figure is seeded. `ppi-python`, if it is installed, gives its interval for the same samples.
Install it for this benchmark alone: its own package `tests` hides ours, which the others import.
"""

from importlib.util import find_spec

import numpy as np

from probstream.pipelines.calibration import fit
from probstream.pipelines.calibration.adjustment import adjustment_for
from probstream.sketches import AccuracySketch, Items, Summary
from probstream.sketches.kernels.grouping import Groups
from probstream.sketches.table.table import SummaryTable

from .figures import Figure
from .scores import real_scores

LABELS = (30, 300, 3000)
ITEMS = 10_000
POPULATIONS, SAMPLES = 50, 20
"""A case has a trial for each sample of each population."""
PEER_SAMPLES = 4
ADJUSTED_ITEMS, ADJUSTED_TRIALS = 5000, 200
CORRECTED = ("corrected", "corrected_ci_low", "corrected_ci_high")


def _draw(rng, classes, shares, count):
    """The rows of that many items, drawn so that the classes have about those shares."""
    weights = (shares / np.bincount(classes))[classes]
    return rng.choice(len(classes), count, p=weights / weights.sum())


def _shifted(rng, probs, classes):
    """A population's probabilities, with a column for each class that is counted, and its truth."""
    rows = _draw(rng, classes, rng.dirichlet(np.ones(probs.shape[1])), ITEMS)
    return probs[rows], classes[rows]


def _top_label_only(rng, probs, classes):
    probs, classes = _shifted(rng, probs, classes)
    return probs * (np.arange(probs.shape[1]) == probs.argmax(axis=1)[:, None]), classes


def _rare(share):
    def population(rng, probs, classes):
        width = probs.shape[1]
        rare, shares = rng.integers(width), np.full(width, (1 - share) / (width - 1))
        shares[rare] = share
        rows = _draw(rng, classes, shares, ITEMS)
        return probs[rows, rare, None], (classes[rows] != rare).astype(int)

    return population


CASES = {
    "shifted shares": _shifted,
    "shifted shares, top label only": _top_label_only,
    "a label of 1%": _rare(0.01),
    "a label of 0.1%": _rare(0.001),
}


def _items(probs):
    """Items that list only their classes of probability above 0."""
    if (np.count_nonzero(probs, axis=1) == 1).all():
        return Items.from_arrow(probs.argmax(axis=1), probs.max(axis=1))
    return Items.from_matrix(probs)


def _matrices(entries, fields, width):
    """For each field, a matrix with a row for each summary and a column for each class."""
    classes = entries.values.numbers.astype(int)
    matrices, kept = np.full((len(fields), len(entries.rows), width), np.nan), classes < width
    for matrix, field in zip(matrices, fields, strict=True):
        matrix[entries.rows.row_ids[kept], classes[kept]] = entries.numbers(field)[kept]
    return matrices


def _corrected(items, samples, width):
    """Corrected counts and their intervals for each row of `samples`, as `add-truth` gives them."""
    plan, (count, labels) = Summary(["top"], top=width + 1, truth=True).plan, samples.shape
    unchecked = Items(items.rows, items.values, items.probs)
    counted = SummaryTable.of(plan, unchecked, Groups.one(len(items))).take(np.zeros(count, int))
    by_sample = Groups(np.arange(count).repeat(labels), count)
    truths = SummaryTable.of(plan, items.take(samples.ravel()), by_sample).truth_only()
    both = SummaryTable.concat([counted, truths]).merged(Groups(np.tile(range(count), 2), count))
    return _matrices(both.estimate()["top"], CORRECTED, width)


def _peer(probs, occurred, sample):
    """The ends of ppi-python's 95% interval for the count of the first class."""
    from ppi_py import ppi_mean_ci

    rest = np.delete(probs[:, 0], sample)
    with np.errstate(all="ignore"):
        ends = ppi_mean_ci(occurred[sample, 0].astype(float), probs[sample, 0], rest, alpha=0.05)
    return np.ravel(ends) * len(probs)


def _case(name, population, probs, classes):
    rng, trials = np.random.default_rng(0), {labels: [] for labels in LABELS}
    beside_peer = {labels: [] for labels in LABELS}
    for _ in range(POPULATIONS):
        scores, true = population(rng, probs, classes)
        items, occurred = _items(scores).with_truth(true), true[:, None] == range(scores.shape[1])
        real = occurred.sum(axis=0)
        for labels in LABELS:
            samples = np.array([rng.choice(ITEMS, labels, replace=False) for _ in range(SAMPLES)])
            ours = _corrected(items, samples, scores.shape[1])
            alone = occurred[samples].mean(axis=1) * ITEMS
            trials[labels].append(np.array([*ours, alone]) - real)
            for n in range(PEER_SAMPLES if find_spec("ppi_py") else 0):
                ends = [*ours[1:, n, 0], *_peer(scores, occurred, samples[n])]
                beside_peer[labels].append(np.array(ends) - real[0])
    for labels in LABELS:
        yield from _figures(f"{name}, {labels:,} labels", labels, trials[labels])
        if beside_peer[labels]:
            low, high, their_low, their_high = np.array(beside_peer[labels]).T
            width, theirs = np.mean(high - low), np.nanmean(their_high - their_low)
            holds = np.mean((their_low <= 0) & (their_high >= 0))
            detail = f"{width:,.0f} ÷ {theirs:,.0f}; its interval holds in {holds:.0%}"
            title = f"{name}, {labels:,} labels: width against ppi-python's"
            yield Figure(title, width / theirs, "x", detail=detail)


def _figures(name, labels, trials):
    """`trials` hold the estimate, its ends and the labels' own estimate, less the real count."""
    error, low, high, alone = np.concatenate(trials, axis=1)
    # A class that no item of a population lists, and that the sample lacks, has no entry.
    listed = ~np.isnan(error)
    holds = 100 * ((low <= 1e-6) & (high >= -1e-6)).mean(axis=0)
    detail = f"the worst class; over all, {holds.mean():.1f}%" * (len(holds) > 1)
    yield Figure(f"{name}: the interval holds", holds.min(), "%", at_least=93, detail=detail)
    ours, theirs = _rms(error[listed]), _rms(alone[listed])
    target, detail = 1.05 if labels >= 300 else None, f"{ours:.1f} ÷ {theirs:.1f}"
    title = f"{name}: error against the labels alone"
    yield Figure(title, ours / theirs, "x", at_most=target, detail=detail)


def _without_fresh_labels(name, probs, classes):
    """Adjusted counts and expected accuracy on one half of the data, after a fit to the other."""
    rng, width = np.random.default_rng(0), probs.shape[1]
    then, now = np.array_split(rng.permutation(len(classes)), 2)
    calibration = fit(Items.from_matrix(probs[then]).with_truth(classes[then]))
    adjustment = adjustment_for(calibration.to_json(), None)
    plan, errors, held = Summary(["top", "accuracy"], top=width).plan, [], []
    for _ in range(ADJUSTED_TRIALS):
        rows = now[_draw(rng, classes[now], rng.dirichlet(np.ones(width)), ADJUSTED_ITEMS)]
        table = SummaryTable.of(plan, Items.from_matrix(probs[rows]), Groups.one(len(rows)))
        adjustment.add_to(entries := table.estimate()["top"], table)
        *counts, stddev = _matrices(entries, ("adjusted", "count", "predicted", "stddev"), width)
        errors.append(np.array(counts) - np.bincount(classes[rows], minlength=width))
        held.append(np.abs(errors[-1][1]) <= 2 * stddev)
    adjusted, expected, top_label = map(_rms, np.concatenate(errors, axis=1))
    detail = f"{adjusted:.1f} ÷ {expected:.1f}; the top label's is {top_label:.1f}"
    title = f"{name}: error of adjusted counts against expected ones"
    yield Figure(title, adjusted / expected, "x", at_most=1, detail=detail)
    yield Figure(f"{name}: count ± 2 stddev holds the real count", 100 * np.mean(held), "%")

    items = Items.from_matrix(probs[now]).with_truth(classes[now])
    for title, scored in (("as given", items), ("calibrated", calibration.apply(items))):
        sketch = AccuracySketch()
        sketch.update(scored)
        figures = sketch.estimate()
        detail = f"observed {figures['observed_accuracy']:.3f}"
        yield Figure(f"{name}: expected accuracy, {title}", figures["accuracy"], detail=detail)


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def run():
    figures = []
    for model, (probs, classes) in real_scores().items():
        for name, population in CASES.items():
            figures += _case(f"{model}, {name}", population, probs, classes)
        figures += _without_fresh_labels(model, probs, classes)
    return figures
