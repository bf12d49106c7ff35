"""Seeded sightings, and the things that they are of, by the plainest means."""

from collections import Counter, defaultdict
from typing import NamedTuple

from .truth import windows_of


class Sighting(NamedTuple):
    time: float
    key: str | None
    entity: str
    dist: dict
    truth: object = None


def draw_sightings(rng, count, seconds=60, values=("car", "truck", "bus")):
    """In order of time. Few ids, so each is used again, and some silences are exactly a gap."""
    sightings = []
    for half_seconds in sorted(rng.randrange(2 * seconds) for _ in range(count)):
        listed = rng.sample(values, rng.randint(0, 2))
        dist = {value: rng.randint(1, 16) / (16 * len(listed)) for value in listed}
        key, entity = rng.choice([None, "a", "é"]), rng.choice("123")
        truth = rng.choice([None] * 6 + list(values))
        sightings.append(Sighting(half_seconds / 2, key, entity, dist, truth))
    return sightings


def things_of(sightings, entity_gap=None, pool="mean", min_sightings=1):
    """Each thing as one `Sighting`, and how many sightings were filtered."""
    tracks = defaultdict(list)
    for one in sorted(sightings, key=lambda one: one.time):
        runs = tracks[one.key, one.entity]
        if not runs or (entity_gap and one.time - runs[-1][-1].time > entity_gap):
            runs.append([])
        runs[-1].append(one)
    runs = [run for runs in tracks.values() for run in runs]
    things = [_pooled(run, pool) for run in runs if len(run) >= min_sightings]
    return things, sum(len(run) for run in runs if len(run) < min_sightings)


def things_by_window(things, **windows):
    """(key, start, end) → its things."""
    return windows_of([(thing.time, thing.key, thing) for thing in things], **windows)


def _pooled(run, pool):
    probs = {value: [one.dist.get(value, 0) for one in run] for one in run for value in one.dist}
    if pool == "mean":
        dist = {value: sum(each) / len(run) for value, each in probs.items()}
    else:
        total = max(1, sum(map(max, probs.values())))
        dist = {value: max(each) / total for value, each in probs.items()}
    votes = Counter(one.truth for one in run if one.truth is not None)
    truth = min(votes, key=lambda value: (-votes[value], value), default=None)
    return run[-1]._replace(dist=dict(sorted(dist.items())), truth=truth)
