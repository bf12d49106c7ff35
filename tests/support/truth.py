"""Right answers, worked out with no sketch. An item is a dict of value → probability."""

import itertools
import math
from collections import Counter, defaultdict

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
        return self.different[np.cumsum(self.weights).searchsorted(q * self.count * (1 - 1e-12))]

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
