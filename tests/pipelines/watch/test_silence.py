"""`--silent-after`, for keys and for the whole store."""

import pytest

from probstream.pipelines.store import episodes
from probstream.windowing.windows import Windows
from support.dashboards import MINUTE, Shelf, at
from support.watching import brief, open_episodes, watch

SILENT = "--silent-after=3m"
SEEN = {"s,steady": range(20), "s,gap": [0, 1, 2, 8, 11, 12, *range(16, 20)], "t,dead": range(10)}
EXPECTED = [
    (at(6), "s,gap", "firing"),
    (at(9), "s,gap", "resolved"),
    (at(13), "t,dead", "firing"),
    (at(16), "s,gap", "firing"),
    (at(17), "s,gap", "resolved"),
]


def write(shelf, minutes, seen=SEEN):
    shelf.write([shelf.result(k, m, [{1: 1}]) for m in minutes for k in seen if m in seen[k]])


@pytest.mark.parametrize("at_once", [20, pytest.param(2, marks=pytest.mark.slow)])
def test_a_silent_key_fires_and_resolves(store, at_once):
    shelf, events = Shelf(store), []
    for first in range(0, 20, at_once):
        write(shelf, range(first, first + at_once))
        events += watch(store, SILENT)
    assert brief(events) == EXPECTED
    assert [(event["rule"], event["value"]) for event in events[:2]] == [
        ("silent", 180),
        ("silent", 300),
    ]
    assert [(one.rule, one.episode.key) for one in open_episodes(store)] == [("silent", "t,dead")]


def test_only_the_chosen_keys_fire(sqlite_store):
    write(Shelf(sqlite_store), range(20))
    assert brief(watch(sqlite_store, SILENT, "--where=1=t")) == EXPECTED[2:3]


def test_sessions_are_silent_from_their_end(store):
    shelf = Shelf(store, Windows(gap=30))
    shelf.fill(["b"], range(20)).put("a", 0, minutes=7).put("a", 12, minutes=7)
    assert brief(watch(store, SILENT)) == [(at(10), "a", "firing"), (at(19), "a", "resolved")]


def test_a_store_that_nobody_writes_to_is_one_event(store, monkeypatch):
    """The keys that come back after it do not fire. The one that does not come back does."""
    seen = {"a": [0, 1, *range(30, 40)], "b": [0, 1, *range(31, 40)], "c": [0, 1]}
    write(shelf := Shelf(store), range(2), seen)
    assert watch(store, SILENT) == []
    with monkeypatch.context() as later:
        later.setattr(episodes, "now", lambda now=episodes.now: now() + 4 * MINUTE)
        (event,) = watch(store, SILENT)
        assert (event["key"], event["state"], watch(store, SILENT)) == (None, "firing", [])
    write(shelf, [30], seen)
    assert [(e["episode"], e["state"]) for e in watch(store, SILENT)] == [
        (event["episode"], "resolved")
    ]
    write(shelf, range(31, 40), seen)
    assert brief(watch(store, SILENT)) == [(at(33), "c", "firing")]
    assert brief(watch(store, "--silent-after=2m")) == [
        (at(4), None, "firing"),
        (at(31), None, "resolved"),
        (at(32), "c", "firing"),
    ]
