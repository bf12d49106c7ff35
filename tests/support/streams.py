"""Seeded streams of the shapes that trouble sketches."""

import numpy as np
import pyarrow as pa

from probstream.sketches import Items

SHAPES = ("skewed", "uniform", "sorted", "long-tailed", "tiny")


def matrices(shape, count, seed=0):
    """Values and probabilities for `count` items of two different alternatives each."""
    rng = np.random.default_rng(seed)
    probs = rng.dirichlet([1, 1, 1], count)[:, :2]
    if shape == "skewed":
        first = rng.zipf(1.2, count) % 10**6
    elif shape == "uniform":
        first = rng.uniform(-1000, 1000, count)
    elif shape == "sorted":
        first = 2 * np.arange(count)
    elif shape == "long-tailed":  # A few values are certain, and very many are not.
        first = 2 * rng.permutation(count)
        probs = np.where(first[:, None] < 200, [1, 0], 3e-6 * probs)
    else:
        first, probs = rng.lognormal(0, 3, count), 1e-9 * probs
    return np.column_stack([first, first + 1]), probs


def to_items(values, probs):
    lists = pa.FixedSizeListArray.from_arrays
    width = values.shape[1]
    return Items.from_arrow(lists(values.ravel(), width), lists(probs.ravel(), width))


def small_items(rng, count, values=range(-3, 6)):
    """Dicts with few values, so that they repeat; some empty, some certain, some with zeros."""
    items = []
    for _ in range(count):
        chosen = rng.choice(len(values), rng.integers(0, 4), replace=False)
        # Sixteenths add up without rounding.
        cuts = np.sort(rng.integers(0, 19, len(chosen)).clip(max=16))
        probs = np.diff(cuts, prepend=0) / 16
        items.append({values[i]: p for i, p in zip(chosen, probs.tolist(), strict=True)})
    return items


def split(items, parts, rng):
    """The batch cut at random places. Some pieces may be empty."""
    cuts = [0, *np.sort(rng.integers(0, len(items) + 1, parts - 1)), len(items)]
    return [items.slice(cuts[i], cuts[i + 1]) for i in range(parts)]


def fed(sketch, *batches):
    for batch in batches:
        sketch.update(batch if isinstance(batch, Items) else Items.from_dicts(batch))
    return sketch


def merge_at_random(sketches, rng, through_bytes=False):
    """Merge random pairs until one is left."""
    sketches = list(sketches)
    while len(sketches) > 1:
        left, right = (sketches.pop(rng.integers(len(sketches))) for _ in range(2))
        if through_bytes:
            left, right = (type(s).from_bytes(s.to_bytes()) for s in (left, right))
        left.merge(right)
        sketches.append(left)
    return sketches[0]
