"""Which pane a store keeps."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest

from probstream.pipelines.results.record_counts import Reject
from probstream.pipelines.store import query
from probstream.pipelines.store.writing import rollups
from support.results import MINUTES, SESSIONS, result, settings, snapshot, sql, stored, write
from support.sinks import open_output, open_rejects


def test_the_newest_pane_stays_in_any_order_and_batching(store):
    panes = [(1, "early"), (2, "early"), (2, "on_time"), (3, "late")]
    for length in (3, 4):
        orders = list(itertools.permutations(panes[:length]))
        with open_output(store, MINUTES, live=True) as output:
            for step in zip(*orders, strict=True):
                output.write([result(n, length * 60, None, *p) for n, p in _named(step, "apart")])
            output.write(
                [
                    result(name, length * 60, None, *pane)
                    for name, order in _named(orders, "together")
                    for pane in order
                ]
            )
    rows = stored(store)
    assert len(rows) == 2 * (6 + 24)
    assert {row[1:] for row in rows} == {(180, 240, 2, "on_time"), (240, 300, 3, "late")}


def _named(things, prefix):
    return [(f"{prefix} {number}", thing) for number, thing in enumerate(things)]


def test_a_replay_never_leaves_less_and_says_so(store, capsys):
    write(store, [result(items=5, pane="early")], live=True)
    write(store, [result(items=4, pane="on_time"), result("empty", items=0)], live=True)
    assert stored(store) == [("k", 0, 60, 5, "early")]
    assert "in place of 1 older pane" in capsys.readouterr().err


def test_a_session_supersedes_those_within_it_in_any_order(store):
    panes = [(0, 10, 1, "on_time"), (15, 25, 1, "early"), (15, 27, 2, "early"), (0, 27, 4, "late")]
    orders = list(itertools.permutations(panes))
    with open_output(store, SESSIONS, live=True) as output:
        output.write([result("other", 5, 15)])
        for step in zip(*orders, strict=True):
            output.write([result(name, *pane) for name, pane in _named(step, "apart")])
        output.write([result(n, *pane) for n, order in _named(orders, "one") for pane in order])
    *merged, other = stored(store)
    assert [row[1:] for row in merged] == [(0, 27, 4, "late")] * 48
    assert other == ("other", 5, 15, 1, "on_time")


def test_a_fragment_is_ignored_far_into_a_long_session(store):
    write(store, [result("k", 0, 10**6, 50)], SESSIONS, live=True)
    write(store, [result("k", 999_000, 999_010)], SESSIONS, live=True)
    assert stored(store) == [("k", 0, 10**6, 50, "on_time")]


def test_a_wider_session_with_fewer_items_replaces_nothing(store):
    write(store, [result("k", 0, 10, 2), result("k", 15, 25, 2)], SESSIONS, live=True)
    write(store, [result("k", 0, 25, 3)], SESSIONS, live=True)
    assert stored(store) == [("k", 0, 10, 2, "on_time"), ("k", 15, 25, 2, "on_time")]


def test_a_session_that_overlaps_a_closed_one_is_kept_beside_it(store):
    write(store, [result("k", 0, 10, 2), result("k", 8, 18)], SESSIONS, live=True)
    assert query(store)["items"].to_pylist() == [3]


def test_a_finite_run_replaces_what_it_covers_and_counts_it(store, capsys):
    write(store, [result(key, start, items=9) for key in "ab" for start in (0, 60)])
    assert "replaced" not in capsys.readouterr().err
    write(store, [result("a", start) for start in (0, 60, 120)])
    assert "; replaced 2 windows" in capsys.readouterr().err
    assert [(row[0], row[3]) for row in stored(store)] == [
        *[("a", 1), ("b", 9)] * 2,
        ("a", 1),
    ]


def test_a_finite_run_replaces_the_sessions_that_it_overlaps(store, capsys):
    write(store, [result("k", at, at + 15, 5) for at in (0, 20, 40)], SESSIONS)
    with snapshot(store) as before:
        pass
    write(store, [result("k", 10, 40)], SESSIONS)
    assert "replaced 2 windows" in capsys.readouterr().err
    assert stored(store) == [("k", 10, 40, 1, "on_time"), ("k", 40, 55, 5, "on_time")]
    with snapshot(store) as after:
        assert after.identity != before.identity  # No row reports the change in [0, 10).


def test_a_finite_run_is_one_transaction(store, monkeypatch):
    write(store, [result(items=7)])
    calls = itertools.count()
    monkeypatch.setattr("probstream.pipelines.store.writing.upsert._BATCH", 500)
    monkeypatch.setattr(rollups, "invalidate", lambda *_: 1 / (1 - next(calls)))
    with pytest.raises(ZeroDivisionError):
        write(store, [result(start=60 * minute) for minute in range(501)])
    assert stored(store) == [("k", 0, 60, 7, "on_time")]


def test_a_failed_run_makes_no_store(sqlite_store):
    with pytest.raises(KeyError), open_output(sqlite_store, MINUTES) as output:
        output.write([result()])
        raise KeyError
    assert list(Path(sqlite_store).parent.iterdir()) == []


@pytest.mark.parametrize("live", [False, True])
def test_odd_keys_and_labels_stay_apart_and_exact(store, live):
    noise = random.Random(0).randbytes(20_000).hex()
    keys = [None, "", " ", "a\0", "a\ufffd", "'; --", "%(key)s :x ?", "é🙂", noise, noise + "\0"]
    job = settings()
    for _ in range(2):
        panes = [result(key, None, items=[{f"<{key}": 0.5}], job=job) for key in keys]
        write(store, panes, job, live=live)
    rows = query(store).to_pylist()
    assert len(rows) == len(keys)
    assert {row["key"]: row["top"][0]["value"] for row in rows} == {k: f"<{k}" for k in keys}
    assert {(row["window_start"], row["window_end"]) for row in rows} == {(None, None)}
    for key in keys:
        assert query(store, keys=[key])["key"].to_pylist() == [key]


def test_plain_columns_hold_the_results_fields(store):
    pane = result(start=-60, items=[{1.5: 0.25, 2**62 + 1: 0.5}, {3: 1.0}])
    write(store, [pane])
    numbers = {name: x for name, x in pane.figures.items() if name not in ("quantiles", "top")}
    assert sql(store, f"SELECT {', '.join(numbers)} FROM probstream_windows") == [
        tuple(numbers.values())
    ]
    where = "window_start = '1969-12-31T23:59:00Z' AND window_end = '1970-01-01T00:00:00Z'"
    assert sql(store, f"SELECT key FROM probstream_windows WHERE {where} AND disjoint") == [("k",)]
    quantile = """quantiles ->> '0.9'""" if "://" in store else """quantiles ->> '$."0.9"'"""
    [(value, share)] = sql(
        store, f"SELECT top -> 1 ->> 'value', {quantile} FROM probstream_windows"
    )
    assert (int(value), float(share)) == (2**62 + 1, pane.figures["quantiles"]["0.9"])


def test_writers_at_once_agree_and_a_reader_misses_no_change(store):
    shared = [result(k, 60 * m, items=n) for k in "ab" for m in range(12) for n in (1, 2, 3)]
    own = [[result(f"only {seed}", 60 * m) for m in range(4)] for seed in range(4)]

    def work(seed):
        mine = random.Random(seed).sample(shared, len(shared))
        with open_output(store, MINUTES, live=True) as output:
            opened.set()
            for turn, pane in enumerate(own[seed]):
                output.write([pane, *mine[turn::4]])

    revision, seen, opened = 0, set(), threading.Event()
    with ThreadPoolExecutor(4) as pool:
        running = writers = [pool.submit(work, seed) for seed in range(4)]
        assert opened.wait(120)
        while running:
            running = wait(writers, timeout=0.02).not_done
            with snapshot(store) as view:
                seen |= set(view.changes(revision))
                revision = view.revision
    assert [writer.exception() for writer in writers] == [None] * 4
    assert seen == {(p.key, p.start, p.end) for p in itertools.chain(shared, *own)}
    assert query(store)["items"].to_pylist() == [36, 36, 4, 4, 4, 4]


def test_rejects_go_to_a_table_once(store):
    rejects = [Reject("bad", "a.csv:1", "\0\udcff"), Reject("too late", "a.csv:2", "x", late=True)]
    for _ in range(2):
        with open_rejects(store, live=True) as output:
            output.write(rejects)
    write(store, [result()])
    assert sql(store, "SELECT reason, place, record, late FROM probstream_rejects ORDER BY id") == [
        ("bad", "a.csv:1", "\ufffd\ufffd", False),
        ("too late", "a.csv:2", "x", True),
    ]
