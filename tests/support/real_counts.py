"""Corrected counts and accuracy in plain Python, and streams with a truth to try them on."""

import math
import statistics

CORRECTED = ("corrected", "corrected_ci_low", "corrected_ci_high")


def labelled_stream(rng, count, checked, numbers=False):
    """Top-k items, and the truth of a share of them: often unlisted, and at times never listed."""
    values = [3, 1.5, 7, 20, 99] if numbers else ["car", "bus", "van", "cab", "fox"]
    dicts, truths = [], []
    for _ in range(count):
        probs = rng.dirichlet([0.6] * 5)
        listed = rng.permutation(4)[: rng.integers(4)]
        dicts.append({values[n]: float(probs[n]) for n in listed})
        truths.append(values[rng.choice(5, p=probs)] if rng.random() < checked else None)
    return dicts, truths


def corrected_of(dicts, truths):
    """For each listed or true value, its corrected count and the ends of its interval."""
    values = {value for item in dicts for value in item} | set(truths) - {None}
    return {value: _corrected(dicts, truths, value) for value in values}


def _corrected(dicts, truths, value):
    pairs = zip(dicts, truths, strict=True)
    sample = [(item.get(value, 0), truth == value) for item, truth in pairs if truth is not None]
    total, n, z = len(dicts), len(sample), 1.96
    if n < min(30, total):
        return [None] * 3
    mean_p, mean_y = (sum(column) / n for column in zip(*sample, strict=True))
    covariance = sum((p - mean_p) * (y - mean_y) for p, y in sample)
    slope = min(max((covariance + 1) / (sum((p - mean_p) ** 2 for p, _ in sample) + 1), 0), 1)
    if variance := statistics.pvariance([float(item.get(value, 0)) for item in dicts]):
        slope = min(slope, (1.5 * mean_y + 0.5 / n) / variance)
    residual = sum((y - mean_y - slope * (p - mean_p)) ** 2 for p, y in sample)
    middle = total * (mean_y - slope * mean_p) + slope * sum(d.get(value, 0) for d in dicts)
    s, f, k = math.sqrt(total * (total - n)) / n, math.sqrt(1 - n / total), z * z / 2
    low = middle - s * (k * slope * f + z * math.sqrt(residual + k * slope**2 / 2))
    high = middle + s * (k * f + z * math.sqrt(residual + k / 2))
    seen = sum(y for _, y in sample)
    return [min(max(x, seen), seen + total - n) for x in (middle, low, high)]


def accuracy_of(dicts, truths):
    """The accuracy, expected and observed, and each listed value's predicted, precision, recall."""
    outcomes = [item | {None: 1 - sum(item.values())} for item in dicts]
    best = [max(item.items(), key=lambda pair: pair[1]) for item in outcomes]
    right = [
        value == (truth if truth in item else None)
        for (value, _), item, truth in zip(best, dicts, truths, strict=True)
        if truth is not None
    ]
    entries = {}
    for value in {value for item in dicts for value in item}:
        own = [p for predicted, p in best if predicted == value]
        count = sum(item.get(value, 0) for item in dicts)
        entries[value] = [len(own), sum(own) / len(own) if own else None, sum(own) / count]
    accuracy = sum(p for _, p in best) / len(dicts)
    return {"accuracy": accuracy, "observed_accuracy": sum(right) / len(right)}, entries
