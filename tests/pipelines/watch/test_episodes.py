"""Events against plain Python on the raw records, for each kind of window and of rule."""

import json
import math
import random
from collections import defaultdict
from dataclasses import replace

import pytest

from probstream.pipelines.watch import watcher
from support.cli import call
from support.dashboards import TEN_O_CLOCK, Shelf, at
from support.results import write
from support.watching import brief, open_episodes, people, plain_events, watch

MINUTES = 24
CROWD = "--rule", "count(person)>=2"


def records(seed=0):
    """(minute, site, camera, distribution), with crowded spells and empty minutes."""
    rng, made = random.Random(seed), []
    for site, camera in [("eu", "a"), ("eu", "b"), ("us", "a")]:
        crowded = False
        for minute in range(MINUTES):
            crowded ^= rng.random() < 0.3
            for _ in range(rng.randint(3, 7) if crowded else rng.randint(0, 3)):
                p = rng.randint(2, 7) / 8
                made.append(
                    (minute + rng.randrange(60) / 60, site, camera, {"person": p, "car": 0.125})
                )
    return made


def run(folder, store, *flags):
    lines = (
        json.dumps({"time": at(minute), "site": site, "camera": camera, "dist": dist})
        for minute, site, camera, dist in records()
    )
    (folder / "seen.jsonl").write_text("\n".join(lines))
    done = call("run", folder / "seen.jsonl", "--key", "site,camera", *flags, "-o", store)
    assert done.code == 0, done.stderr


def whole(site, camera):
    return f"{site},{camera}"


def count(dists):
    return sum(dist["person"] for dist in dists)


def chance_of_two(dists):
    none = math.prod(1 - dist["person"] for dist in dists)
    return 1 - none - sum(none / (1 - dist["person"]) * dist["person"] for dist in dists)


def figures(figure, key_of=whole, over=1, ends=range(1, MINUTES + 1)):
    by_key = defaultdict(list)
    for minute, site, camera, dist in records():
        if (key := key_of(site, camera)) is not False:
            by_key[key].append((minute, dist))
    return {
        key: {end: figure([dist for t, dist in seen if end - over <= t < end]) for end in ends}
        for key, seen in by_key.items()
    }


def check(events, expected, over=1):
    assert len(expected) >= 2
    assert brief(events) == [(at(end), key, state) for end, key, state, _ in expected]
    assert [event["window_start"] for event in events] == [at(end - over) for end, *_ in expected]
    assert [event["value"] for event in events] == pytest.approx([one[3] for one in expected])
    assert len({event["id"] for event in events}) == len(events)


def test_fixed_windows(store, tmp_path):
    run(tmp_path, store, "--window=1m", "--chance=count(person)>=1")
    for flags, figure, key_of, over, threshold, needed in [
        ([], count, whole, 1, 2, 1),
        (["--for=2m"], count, whole, 1, 2, 2),
        (["--over=3m", "--for=150s"], count, whole, 3, 5, 3),
        (["--merge-keys"], count, lambda *_: None, 1, 6, 1),
        (["--by=site", "--over=2m"], count, lambda site, _: site, 2, 6, 1),
        (["--where=site=eu"], count, lambda s, c: s == "eu" and whole(s, c), 1, 2, 1),
        (["--key=us,a"], count, lambda s, c: s == "us" and whole(s, c), 1, 2, 1),
        ([], len, whole, 1, 4, 1),
        ([], chance_of_two, whole, 1, 0.77, 1),
    ]:
        name = {count: "count(person)", len: "items"}.get(figure, "chance(count(person)>=2)")
        expected = plain_events(figures(figure, key_of, over), float(threshold).__le__, needed)
        check(watch(store, "--rule", f"{name}>={threshold}", *flags), expected, over)
    assert watch(store, *CROWD) == []


def test_sliding_windows(store, tmp_path):
    run(tmp_path, store, "--window=3m", "--slide=1m")
    for flags, over in [([], 3), (["--over=6m"], 6)]:
        series = figures(count, over=over, ends=range(1, MINUTES + 3))
        events = watch(store, "--rule", f"count(person)>{2 * over}", *flags)
        check(events, plain_events(series, float(2 * over).__lt__), over)


def test_sessions(store, tmp_path):
    run(tmp_path, store, "--session=30s")
    sessions = defaultdict(list)
    for minute, site, camera, dist in sorted(records(), key=lambda record: record[0]):
        mine = sessions[whole(site, camera)]
        if not mine or round(60 * (minute - mine[-1][-1][0])) >= 30:
            mine.append([])
        mine[-1].append((minute, dist))
    series = {
        key: {round(60 * one[-1][0] + 30) / 60: count(d for _, d in one) for one in mine}
        for key, mine in sessions.items()
    }
    expected = plain_events(series, lambda figure: figure >= 3)
    events = watch(store, "--rule=count(person)>=3")
    assert brief(events) == [(at(end), key, state) for end, key, state, _ in expected] != []

    newest = max(end for ends in series.values() for end in ends)
    starting = {
        key: {
            end / 2: count(d for one in mine if end / 2 - 4 <= one[0][0] < end / 2 for _, d in one)
            for end in range(1, int(2 * newest) + 1)
        }
        for key, mine in sessions.items()
    }
    events = watch(store, "--rule=count(person)>=8", "--over=4m")
    check(events, plain_events(starting, lambda figure: figure >= 8), over=4)


@pytest.mark.slow
def test_a_long_stretch_and_a_backlog_of_many_passes(sqlite_store, monkeypatch):
    monkeypatch.setattr(watcher, "_WINDOWS_PER_PASS", 7)
    shelf, counts = Shelf(sqlite_store), {0: 3, 20: 3, 33: 0, 34: 0, 5000: 6, 5001: 0}
    shelf.write([shelf.result("a", minute, people(n)) for minute, n in counts.items()])
    shelf.fill(["b"], range(10, 30))
    events = watch(sqlite_store, "--rule=count(person)>=5", "--over=32m")
    assert brief(events) == [
        (at(21), "a", "firing"),
        (at(33), "a", "resolved"),
        (at(5001), "a", "firing"),
    ]


def test_drift_against_an_earlier_stretch(sqlite_store):
    shelf = Shelf(sqlite_store)
    shares = [0.25] * 4 + [0.75] * 6
    shelf.write([shelf.result("a", m, [{"x": p, "y": 1 - p}] * 3) for m, p in enumerate(shares)])
    events = watch(sqlite_store, "--rule=drift>0.3", "--against=3m")
    check(events, [(5, "a", "firing", 0.5), (8, "a", "resolved", 0)])
    events = watch(sqlite_store, "--rule=share_before(y)<0.5", "--against=2m", "--over=2m")
    assert brief(events) == [(at(8), "a", "firing")]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
)
def test_windows_in_any_order_end_in_the_same_episodes(sqlite_store, seed):
    """Windows come late, unfinished and corrected, with a restart after each write."""
    rng, shelf, counts = random.Random(seed), Shelf(sqlite_store), defaultdict(float)
    over, needed = 1 + seed % 2, 1 + (seed + 1) % 3
    flags = "--rule", f"count(person)>={2 * over}", f"--over={over}m", f"--for={needed}m"
    told = set()
    for now in range(14 if seed else 8):
        places = [(key, now) for key in "abc" if key == "a" or rng.random() < 0.8]
        places += [(rng.choice("abc"), rng.randint(0, now)) for _ in range(2)]
        for place in places:
            counts[place] += rng.choice([0, 0.5, 2, 3])
        early = [shelf.result("a", now + 1, people(0), "early")]
        shelf.write([shelf.result(*place, people(counts[place])) for place in places] + early)
        for event in watch(sqlite_store, *flags):
            name = event["episode"], event["key"]
            assert (name in told) == (event["state"] == "resolved")
            told ^= {name}

        ends = range(1, now + 2)
        series = {
            k: {e: sum(counts[k, e - n - 1] for n in range(over)) for e in ends} for k in "abc"
        }
        for key in series:  # The stretch that ends with the unfinished window can fire already.
            if over > 1 and counts[key, now] >= 2 * over:
                series[key][now + 2] = counts[key, now]
        expected = plain_events(series, lambda figure: figure >= 2 * over, needed)
        last = {key: (state, TEN_O_CLOCK + end * 60_000_000) for end, key, state, _ in expected}
        stored = [one.episode for one in open_episodes(sqlite_store)]
        assert {one.key: ("firing", one.end) for one in stored} == {
            key: event for key, event in last.items() if event[0] == "firing"
        }
        assert told == {(one.id, one.key) for one in stored}


def test_a_correction_fires_in_the_past_and_withdraws(store):
    shelf = Shelf(store)

    def rewrite(**counts):
        write(
            store,
            [shelf.result("a", int(m[1:]), people(n)) for m, n in counts.items()],
            shelf.settings,
        )
        return [
            (event["window_end"], event["state"], event["value"]) for event in watch(store, *CROWD)
        ]

    assert rewrite(m0=0, m1=0, m2=0, m3=0, m4=3) == [(at(5), "firing", 3)]
    assert rewrite(m1=2) == [(at(2), "firing", 2), (at(3), "resolved", 0)]
    assert rewrite(m1=4, m3=2) == []
    assert rewrite(m3=1, m4=1) == [(at(4), "resolved", 1)]
    assert open_episodes(store) == []


def test_an_unfinished_window_fires_only_what_more_items_cannot_undo(sqlite_store):
    shelf = Shelf(sqlite_store, chances=["count(5)>=2"]).put("a", 0, [{5: 0.5}] * 8, "early")
    sure = [
        "count(5.0)>=2",
        "items>3",
        "p_empty<0.1",
        "chance(count(5)>=2)>0.9",
        "chance(count(5)<2)<0.1",
    ]
    unsure = [
        "count<9",
        "avg>1",
        "share(5)>0.1",
        "chance(count(5)=4)>0.1",
        "sum>1",
        "quantile(0.1)>4",
    ]
    flags = [f"--rule={rule}" for rule in sure + unsure]
    assert [event["rule"] for event in watch(sqlite_store, *flags)] == sure
    shelf.put("a", 0, [{5: 0.5}] * 8)
    assert [event["rule"] for event in watch(sqlite_store, *flags)] == unsure


def test_without_a_window_a_count_is_zero_and_an_average_is_unknown(sqlite_store):
    Shelf(sqlite_store).fill(["other"], range(9)).put("a", 0, [{99.5: 1}]).put("a", 2, [{99.5: 1}])
    flags = "--key=a", "--rule=count>0"
    assert [event["state"] for event in watch(sqlite_store, *flags)] == ["firing", "resolved"] * 2
    assert brief(watch(sqlite_store, "--key=a", "--rule=avg>99", "--for=3m")) == [
        (at(3), "a", "firing")
    ]


def test_a_new_rule_begins_now_and_rounding_does_not_decide(sqlite_store):
    shelf = Shelf(sqlite_store).put("a", 0, people(9))
    first = call("watch", sqlite_store, "--once", *CROWD)
    assert (first.rows, "is new, and begins after" in first.stderr) == ([], True)
    shelf.put("a", 1, [{"person": 0.1}] * 20).put("b", 1, [{"person": 0.2}] * 10)
    events = call("watch", sqlite_store, "--once", "--rule=count(person) >= 2.0").rows
    assert brief(events) == [(at(2), "a", "firing"), (at(2), "b", "firing")]


@pytest.mark.slow
def test_a_label_that_is_added_later_is_judged(sqlite_store, tmp_path):
    sample = tmp_path / "sample.jsonl"
    run(tmp_path, sqlite_store, "--window=1m", "--sample=2", "--sample-to", sample)
    first, second = (json.loads(line) | {"truth": "person"} for line in sample.open())
    for row in (first, second):
        sample.write_text(json.dumps(row))
        assert call("add-truth", sqlite_store, sample).code == 0
        fired = [e for e in watch(sqlite_store, "--rule=observed(person)>=1") if e["value"]]
        assert [(e["key"], e["window_start"][:16]) for e in fired] == [
            (row["key"], row["time"][:16])
        ]


@pytest.mark.slow
def test_a_slim_store_gives_the_same_events(sqlite_store, tmp_path):
    run(tmp_path, sqlite_store, "--window=1m", "--slim")
    check(watch(sqlite_store, *CROWD), plain_events(figures(count), lambda figure: figure >= 2))


def test_windows_that_retention_drops_resolve_nothing(sqlite_store):
    shelf = Shelf(sqlite_store)
    shelf.settings = replace(shelf.settings, retain=300)
    flags = "--rule=count(person)>=8", "--over=4m"
    shelf.write([shelf.result("a", minute, people(2)) for minute in range(5)])
    assert brief(watch(sqlite_store, *flags)) == [(at(4), "a", "firing")]
    for minutes in ([5], [6], [7, 3]):
        shelf.write([shelf.result("a", minute, people(2)) for minute in minutes])
        assert watch(sqlite_store, *flags) == []
