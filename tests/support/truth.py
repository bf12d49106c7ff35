"""Right answers, worked out with no sketch. An item is a dict of value → probability."""

import itertools
import math
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
import pytest


def worlds(items):
    """Every possible world, as (probability, the values present)."""
    options = [[*item.items(), (None, 1 - math.fsum(item.values()))] for item in items]
    for picks in itertools.product(*options):
        yield math.prod(p for _, p in picks), [v for v, _ in picks if v is not None]


def by_enumeration(items):
    """The definitions themselves. For a handful of numeric items."""
    possible = list(worlds(items))

    def mean(measure):
        return math.fsum(chance * measure(present) for chance, present in possible)

    def spread(measure):
        centre = mean(measure)
        return math.sqrt(max(0, mean(lambda present: (measure(present) - centre) ** 2)))

    anything = mean(bool)
    return {
        "items": len(items),
        "count": mean(len),
        "count_stddev": spread(len),
        "sum": mean(sum),
        "sum_stddev": spread(sum),
        "avg": mean(lambda vs: sum(vs) / len(vs) if vs else 0) / anything if anything else None,
        "p_empty": mean(lambda vs: not vs),
        "distinct_count": mean(lambda vs: len(set(vs))),
        "repeat_rate": mean(lambda vs: sum(n * n for n in Counter(vs).values())),
    }


def expected_counts(items):
    counts = defaultdict(float)
    for item in items:
        for value, p in item.items():
            counts[value] += p
    return {value: count for value, count in counts.items() if count}


def quantile_of(items, share):
    """In rational arithmetic, with each number read as the decimal that it prints as."""
    counts = defaultdict(Fraction)
    for item in items:
        for value, p in item.items():
            counts[value] += Fraction(repr(p))
    values = sorted(value for value in counts if counts[value])
    target = Fraction(repr(share)) * sum(counts.values())
    running = itertools.accumulate(counts[value] for value in values)
    return next((v for v, total in zip(values, running, strict=True) if total >= target), None)


def count_masses(items, value=None):
    """Pr[count = 0], Pr[count = 1], ... of one value, or of all present items."""
    masses = np.ones(1)
    for item in items:
        p = min(1, math.fsum(item.values())) if value is None else item.get(value, 0)
        masses = np.convolve(masses, [1 - p, p])
    return masses


def expected_extreme(items, sign=1):
    """E[max | any is present], from Pr[max ≤ v]; with a sign of -1, the minimum."""
    values = np.array(sorted(sign * value for value in expected_counts(items)), float)
    at_most = np.ones(len(values) + 1)
    for item in items:
        above = np.zeros(len(values) + 1)
        for value, p in item.items():
            above[: values.searchsorted(sign * value) + 1] += p
        at_most *= (1 - above).clip(min=0)
    return sign * float(values @ np.diff(at_most) / (1 - at_most[0])) if len(values) else None


def by_value(items):
    """The entries of `top`, for every value."""
    chances = defaultdict(list)
    for item in items:
        for value, p in item.items():
            chances[value] += [p] if p else []
    entries = [
        {"value": value, **dict.fromkeys(("count", "low", "high"), math.fsum(ps))}
        | {"stddev": math.sqrt(math.fsum(p * (1 - p) for p in ps))}
        | {"p_seen": 1.0 - math.prod(1 - p for p in ps), "share": math.fsum(ps) / len(items)}
        for value, ps in chances.items()
        if ps
    ]
    return sorted(entries, key=lambda e: (-e["count"], isinstance(e["value"], str), e["value"]))


def by_definition(items):
    """The exact fields of one window of any length, with every value in `top`."""
    top, masses = by_value(items), count_masses(items)
    present = [min(1, math.fsum(item.values())) for item in items]
    row = {
        "items": len(items),
        "count": math.fsum(present),
        "count_stddev": math.sqrt(math.fsum(p * (1 - p) for p in present)),
        "p_empty": float(masses[0]),
        "distinct_count": math.fsum(entry["p_seen"] for entry in top),
        "repeat_rate": math.fsum(entry["count"] ** 2 + entry["stddev"] ** 2 for entry in top),
        "top": top,
    } | dict.fromkeys(("sum", "sum_stddev", "avg", "median", "min", "max"))
    if any(isinstance(value, str) for item in items for value in item):
        return row
    means = [math.fsum(v * p for v, p in item.items()) for item in items]
    squares = [math.fsum(v * v * p for v, p in item.items()) for item in items]
    a, b = np.ones(1), np.zeros(1)
    for p, mean in zip(present, means, strict=True):
        a, b = np.convolve(a, [1 - p, p]), np.convolve(b, [1 - p, p]) + np.convolve(a, [0, mean])
    return row | {
        "sum": math.fsum(means),
        "sum_stddev": math.sqrt(math.fsum(s - m * m for s, m in zip(squares, means, strict=True))),
        "avg": float((b[1:] / np.arange(1, len(b))).sum() / a[1:].sum()) if top else None,
        "median": quantile_of(items, 0.5),
        "min": expected_extreme(items, -1),
        "max": expected_extreme(items),
    }


class Columns:
    """Closed forms for long streams, given as matrices with no value twice in a row."""

    def __init__(self, values, probs):
        self.values, self.probs = values, probs
        self.different, codes = np.unique(values, return_inverse=True)
        self.weights = np.bincount(codes.ravel(), probs.ravel())
        self.count = math.fsum(probs.ravel())
        self.sum = math.fsum((values * probs).ravel())
        with np.errstate(divide="ignore"):
            log_unseen = np.bincount(codes.ravel(), np.log1p(-probs.ravel()))
        self.distinct = math.fsum(-np.expm1(log_unseen))
        self.repeat_rate = math.fsum(self.weights**2) + math.fsum((probs * (1 - probs)).ravel())

    def avg(self):
        """E[Y/Z; Z > 0] = ∫₀¹ Σ s_i Π_{j≠i} (1 - p_j t) dt, with no series and no trimming."""
        p = self.probs.sum(axis=1).clip(max=1)
        s = (self.values * self.probs).sum(axis=1)
        end = min(1, 60 / self.count)
        nodes, weights = np.polynomial.legendre.leggauss(100)
        heights = [
            np.exp(np.log1p(-p * t).sum()) * (s / (1 - p * t)).sum() for t in (nodes + 1) * end / 2
        ]
        with np.errstate(divide="ignore"):
            return float(weights @ heights) * end / 2 / -np.expm1(np.log1p(-p).sum())

    def quantile(self, q):
        running = np.cumsum(self.weights.astype(np.longdouble))
        return self.different[running.searchsorted(q * running[-1])]

    def rank_error(self, q, answer):
        below = self.weights[self.different < answer].sum() / self.count
        up_to = self.weights[self.different <= answer].sum() / self.count
        return max(0, below - q, q - up_to)


def close(expected, rel=1e-9):
    """`pytest.approx`, all the way down through dicts and lists."""
    if isinstance(expected, dict):
        return {key: close(value, rel) for key, value in expected.items()}
    if isinstance(expected, list | tuple):
        return type(expected)(close(value, rel) for value in expected)
    return pytest.approx(expected, rel=rel, abs=1e-12) if isinstance(expected, float) else expected


def pick(row, names):
    return {name: row[name] for name in names}


def windows_of(records, size=None, slide=None, gap=None):
    """(key, start, end) → items, for (time, key, item) records, by the plainest means."""
    found = defaultdict(list)
    if gap:
        for key in {key for _, key, _ in records}:
            runs = []
            for record in sorted((r for r in records if r[1] == key), key=lambda r: r[0]):
                if not runs or record[0] - runs[-1][-1][0] >= gap:
                    runs.append([])
                runs[-1].append(record)
            found.update({(key, r[0][0], r[-1][0] + gap): [x[2] for x in r] for r in runs})
        return dict(found)
    for time, key, item in records:
        if not size:
            found[key, None, None].append(item)
            continue
        start = time - time % (slide or size)
        while start + size > time:
            found[key, start, start + size].append(item)
            start -= slide or size
    return dict(found)
