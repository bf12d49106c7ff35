"""Seeded synthetic streams, in which one key drifts, one has bursts, and one is miscalibrated.

A stream is a function of its settings and of time, so that history and live items fit together
however they are asked for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ...sketches.kernels.arrays import Floats, Ints

_KEYS = ("north", "south", "east", "west", "centre", "coast")
_DISTRICTS = pa.array(["harbour", "uptown"])
_LABELS = pa.array(["car", "person", "bicycle", "bus", "truck", "animal", "scooter", "tram"])
_DRIFTING, _BURSTING, _FAULTY = 1, 2, 3
_BURST = (0.7, 0.8)
"""The part of each period in which the bursting key has four times its usual traffic."""
_FAULT = (0.15, 0.65)
"""The part of each period in which the faulty key's top value is mostly wrong, yet as probable."""
_SIGHTINGS, _FRAME_US = (2, 6), 200_000
"""The fewest and the most sightings of a tracked thing, and the time between two of them."""


@dataclass(frozen=True)
class SyntheticStream:
    """Items from street sensors: speeds (`readings`) or what a camera saw (`labels`).

    `tracks` are the items of `labels` as a tracker reports them: several sightings of each.
    `rate` is items a second over all keys, bursts aside. Drift, bursts and faults repeat every
    `period` seconds. Each item is dated up to `disorder` seconds before its arrival.
    A share `truth` of the items say what really occurred; that changes no other column.
    """

    kind: str = "readings"
    rate: float = 100
    keys: int = 4
    seed: int = 0
    period: float = 600
    disorder: float = 0
    truth: float = 0

    def between(self, start: int, stop: int) -> pa.Table:
        """The items that arrive from `start` to before `stop`, in microseconds since 1970.

        The columns are time, key, values, probs and, if any item has one, truth. Tracks have
        district, camera, track, label and score in place of key, values and probs.
        """
        length = self.block_length
        parts = []
        for number in range(start // length, max(start, stop - 1) // length + 1):
            arrivals, table = _block(self, number)
            first, last = arrivals.searchsorted([start, stop])
            parts.append(table.slice(first, max(0, last - first)))
        return pa.concat_tables(parts)

    @property
    def block_length(self) -> int:
        """The microseconds in a block: a few thousand items that are drawn from one seed."""
        return math.ceil(4000 / self.rate * 1000) * 1000


@lru_cache(maxsize=2)
def _block(stream: SyntheticStream, number: int) -> tuple[Ints, pa.Table]:
    """The sorted arrival times and the items of the block with that number."""
    rng = np.random.default_rng([stream.seed, number % 2**64])
    length = stream.block_length
    # Arrivals: the usual ones of all keys, then extra ones of the bursting key, kept in a burst.
    usual = rng.poisson(stream.rate * length / 1e6)
    extra = rng.poisson(3 * usual / stream.keys)
    arrivals = number * length + rng.integers(0, length // 1000, usual + extra) * 1000
    bursting = _BURSTING % stream.keys
    keys = np.append(rng.integers(0, stream.keys, usual), np.full(extra, bursting))
    phases = arrivals / 1e6 / stream.period % 1
    burst = (keys == bursting) & (phases >= _BURST[0]) & (phases < _BURST[1])
    kept = (burst | (np.arange(len(keys)) < usual)).nonzero()[0]
    kept = kept[arrivals[kept].argsort(kind="stable")]
    arrivals, keys, burst, phases = arrivals[kept], keys[kept], burst[kept], phases[kept]

    # Three alternatives for each item. `phases` is each item's position in its period, from 0 to 1.
    drift = (keys == _DRIFTING) * (1 - np.cos(2 * np.pi * phases)) / 2
    values = (_speeds if stream.kind == "readings" else _labels)(rng, keys, drift, burst)
    # The share left over is the chance that nothing was there. Rounding down keeps totals legal.
    probs = np.floor(rng.dirichlet([6, 2, 1, 1.2], len(keys))[:, :3] * 1000) / 1000
    lags = rng.integers(0, round(stream.disorder * 1000) + 1, len(keys)) * 1000
    names = [_KEYS[key] if key < len(_KEYS) else f"site-{key + 1}" for key in keys.tolist()]
    offsets = np.arange(0, probs.size + 1, 3, dtype=np.int32)
    table = pa.table(
        {
            "time": pa.array(arrivals - lags, pa.timestamp("us", "UTC")),
            "key": pa.array(names, pa.string()),
            "values": pa.ListArray.from_arrays(offsets, values),
            "probs": pa.ListArray.from_arrays(offsets, probs.ravel()),
        }
    )
    faulty = (keys == _FAULTY) & (phases >= _FAULT[0]) & (phases < _FAULT[1])
    if stream.kind != "tracks":
        if stream.truth:
            table = table.append_column("truth", _truths(rng, values, probs, faulty, stream.truth))
        return arrivals, table

    # From here on a row is a sighting, and `things` has the item that it belongs to.
    things, frames, choices, scores = _sightings(rng, probs)
    seen = np.minimum(arrivals[things] + frames * _FRAME_US, (number + 1) * length - 1000)
    table = pa.table(
        {
            "time": pa.array(seen - lags[things], pa.timestamp("us", "UTC")),
            "district": _DISTRICTS.take(keys[things] % len(_DISTRICTS)),
            "camera": table["key"].take(things),
            "track": number % 10_000 * 100_000 + things,
            "label": values.take(choices),
            "score": scores,
        }
    )
    if stream.truth:
        # The truth follows the mean scores, so that the things of `--entity` are calibrated.
        totals = np.bincount(choices, scores, probs.size).reshape(probs.shape)
        means = totals / np.bincount(things, minlength=len(probs))[:, None]
        truths = _truths(rng, values, means, faulty, stream.truth)
        table = table.append_column("truth", truths.take(things))
    order = seen.argsort(kind="stable")
    return seen[order], table.take(order)


def _sightings(rng: np.random.Generator, probs: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """Each sighting's item, its frame from 0, its label's place in the flat `probs`, and its score.

    A sighting names one of its item's alternatives, mostly the likeliest.
    """
    count, width = probs.shape
    things = np.repeat(np.arange(count), rng.integers(*_SIGHTINGS, count, endpoint=True))
    frames = np.arange(len(things)) - things.searchsorted(things)
    totals = probs.cumsum(axis=1)[things]
    choices = (rng.random((len(things), 1)) * totals[:, -1:] > totals).sum(axis=1)
    scores = np.clip(totals[:, -1] + rng.normal(0, 0.04, len(things)), 0.05, 0.99).round(2)
    return things, frames, things * width + choices, scores


def _truths(
    rng: np.random.Generator, values: pa.Array, probs: Floats, faulty: np.ndarray, share: float
) -> pa.Array:
    """Draw each item's true value from its probabilities, or from skewed ones if it is `faulty`.

    An item that did not occur gets a value that no item lists. Only a `share` of items get a truth.
    """
    count, width = probs.shape
    real = probs * np.where(faulty[:, None], [0.1, 1, 1], 1)
    choices = (rng.random((count, 1)) >= real.cumsum(axis=1)).sum(axis=1)
    places = np.where(choices < width, np.arange(count) * width + choices, len(values))
    absent = pa.array(["nothing" if pa.types.is_string(values.type) else 0.0])
    unknown = rng.random(count) >= share
    return pa.concat_arrays([values, absent]).take(pa.array(places, mask=unknown))


def _speeds(rng: np.random.Generator, keys: Ints, drift: Floats, jam: np.ndarray) -> pa.Array:
    """Three candidate speeds for each item, flattened. Drift raises them, and a jam lowers them."""
    typical = (38 + 6 * (keys % 4) + 25 * drift) * np.where(jam, 0.4, 1)
    speeds = typical * rng.lognormal(0, 0.2, len(keys))
    return pa.array(np.round(speeds[:, None] * [1, 0.9, 1.15], 1).ravel())


def _labels(rng: np.random.Generator, keys: Ints, drift: Floats, crowd: np.ndarray) -> pa.Array:
    """The three top labels of each item, flattened. Drift favours bicycles, and a crowd people."""
    scores = rng.gumbel(size=(len(keys), len(_LABELS))) - 0.6 * np.arange(len(_LABELS))
    scores[:, 2] += 2.5 * drift
    scores[:, 1] += 2.5 * crowd
    return _LABELS.take((-scores).argsort(axis=1)[:, :3].ravel())
