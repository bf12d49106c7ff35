"""The algorithms of McGregor and Muthukrishnan, as the paper gives them.

A stream is two arrays: item i is `values[i]`, a whole number from 1 to n, with probability
`probs[i]`. Each function returns its answer and the bytes of state that it needed.
"""

import bisect
import math

import numpy as np


def long_stream_count(n, m, epsilon):
    """The COUNT from which Lemma 1 holds."""
    return 12 / epsilon**2 * math.log(10 * n * m / epsilon)


def sum_over_count(values, probs):
    """Theorem 1."""
    return (values * probs).sum() / probs.sum(), 16


def banded_average(values, probs, n, epsilon):
    """Lemma 2 and Theorem 2: the DP, for the counts within w of their expectation."""
    w = epsilon * long_stream_count(n, len(values), epsilon)
    a, b, first, expected, widest = np.ones(1), np.zeros(1), 0, 0.0, 1
    for value, p in zip(values, probs, strict=True):
        b = np.append(b * (1 - p), 0) + np.append(0, p * (value * a + b))
        a = np.append(a * (1 - p), 0) + np.append(0, p * a)
        expected += p
        inside = (abs(first + np.arange(len(a)) - expected) <= w).nonzero()[0]
        a, b, first, widest = a[inside], b[inside], first + inside[0], max(widest, len(inside))
    return (b / np.maximum(1, first + np.arange(len(b)))).sum(), 16 * widest


def sampled_distinct(values, probs, n, epsilon, delta, rng):
    """Theorem 3: the mean of many sampled streams' distinct counts, each from a KMV."""
    streams = math.ceil(54 / epsilon**3 * math.log(4 / delta))
    k = math.ceil(2 * math.log(4 * streams / delta) / (epsilon / 3) ** 2)
    total = held = 0
    for _ in range(streams):
        seen = np.zeros(n + 1, bool)
        seen[values[rng.random(len(values)) < probs]] = True
        hashes = rng.random(seen.sum())  # A fresh random hash of the different values.
        total += len(hashes) if len(hashes) < k else (k - 1) / np.partition(hashes, k - 1)[k - 1]
        held += min(k, len(hashes))
    return total / streams, 8 * held


def median_of_copies(values, probs, epsilon):
    """Theorem 5: Greenwald-Khanna over ⌊2mp/ε⌋ copies of each value."""
    error = epsilon / 2
    entries, seen, largest = [], 0, 0  # Each is [value, g, delta].
    for value in np.repeat(values, (2 * len(values) * probs / epsilon).astype(int)).tolist():
        at = bisect.bisect_right(entries, value, key=lambda entry: entry[0])
        slack = entries[at][1] + entries[at][2] - 1 if 0 < at < len(entries) else 0
        entries.insert(at, [value, 1, slack])
        seen += 1
        largest = max(largest, len(entries))
        if seen % int(1 / error) == 0:
            for i in range(len(entries) - 2, 0, -1):
                if entries[i][1] + entries[i + 1][1] + entries[i + 1][2] <= 2 * error * seen:
                    entries[i + 1][1] += entries[i][1]
                    del entries[i]
    _, g, delta = np.array(entries).T
    misses = np.maximum(seen / 2 - g.cumsum(), g.cumsum() + delta - seen / 2)
    return entries[misses.argmin()][0], 24 * largest
