"""Merges through roll-ups, against sums over the windows themselves."""

import random
from collections import defaultdict

import pytest

from probstream.pipelines.store import query
from probstream.pipelines.store.querying import merging
from probstream.pipelines.store.querying.merging import merge
from probstream.pipelines.store.selection import Selection
from probstream.pipelines.store.writing import rollups
from support.results import MINUTES, SECOND, merged_rows, result, settings, snapshot, sql, write
from support.sinks import open_output

MINUTE, HOUR = 60 * SECOND, 3600 * SECOND
JOBS = {
    "fixed": MINUTES,
    "odd": settings(size=140),
    "sliding": settings(size=120, slide=60),
    "gaps": settings(size=100, slide=60),
    "sessions": settings(gap=10),
}


def by_definition(panes, selection, period):
    totals = defaultdict(lambda: [0, 0, False])
    for pane in panes:
        if (
            (selection.start is None or selection.start <= pane.start)
            and (selection.end is None or pane.start < selection.end)
            and (selection.keys is None or pane.key in selection.keys)
            and (not period or (pane.start - selection.phase) % period == 0)
        ):
            step = pane.start // selection.every if selection.every else 0
            total = totals[step, None if selection.merge_keys else pane.key]
            total[0] += pane.summary.items
            total[1] += 1
            total[2] |= pane.pane == "early"
    order = sorted(totals, key=lambda group: (group[0], group[1] is not None, group[1]))
    return [(group[1], *totals[group]) for group in order]


@pytest.mark.parametrize("kind", JOBS)
def test_any_selection_equals_its_definition_as_windows_come_and_change(store, kind, monkeypatch):
    monkeypatch.setattr(merging, "_FETCH_ROWS", 37)
    monkeypatch.setattr(rollups, "_SAVE_ROWS", 3)
    rng, job, panes = random.Random(kind), JOBS[kind], {}
    slide = job.windows.slide or job.windows.size or 60
    starts = [slide * number for number in range(-4000 // slide, 4000 // slide)]

    def grown(key, start):
        items = panes[key, start].summary.items + 1 if (key, start) in panes else 1
        timing = "early" if rng.random() < 0.02 else "on_time"
        panes[key, start] = result(key, start, start + (job.windows.size or 30), items, timing)
        return panes[key, start]

    with open_output(store, job, live=True) as output:
        for at in range(0, len(starts), 30):
            batch = [grown(key, start) for start in starts[at : at + 30] for key in (None, "b")]
            output.write(batch + [grown(*window) for window in rng.sample(list(panes), 3)])
        output.write([grown("b", start) for start in starts[:2]])
    assert sql(store, "SELECT count(*) FROM probstream_rollups")[0][0] > 10

    bounds = [None, None, -HOUR, 0, HOUR, -17 * MINUTE - 1, 10 * MINUTE, 43 * MINUTE + SECOND]
    with snapshot(store) as view:
        for _ in range(10):
            selection = Selection(
                rng.choice(bounds[:6]),
                rng.choice(bounds),
                rng.choice([None, [None], ["b", "absent"]]),
                rng.choice([None, None, 14 * MINUTE, 30 * MINUTE, HOUR]),
                rng.random() < 0.3,
                rng.choice([0, MINUTE]) if view.grid.sliding else 0,
            )
            expected = by_definition(panes.values(), selection, view.grid.period)
            found = view.merge(selection)
            assert [(*row, pane == "early") for *row, pane in merged_rows(found)] == expected
            assert view.cost(selection).rows == len(expected)
            assert sum(n for _, n in view.keys(selection)) == sum(row[1] for row in expected)


@pytest.mark.parametrize("live", [False, True])
def test_a_long_range_reads_few_sketches(store, live):
    with open_output(store, MINUTES, live=live) as output:
        for tens in range(13):
            output.write([result(start=600 * tens + 60 * minute) for minute in range(10)])
    with snapshot(store) as view:
        # A live writer leaves the ten minutes that it is in.
        assert view.cost(Selection()).sketches == (2 + 10 if live else 2 + 1)
        assert view.cost(Selection(7 * MINUTE, 2 * HOUR)).sketches == 3 + 5 + 1
        assert view.cost(Selection(0, 2 * HOUR, every=20 * MINUTE)).sketches == 12


def test_a_correction_reaches_the_roll_ups_which_are_only_a_cache(store):
    write(store, [result(start=60 * minute, items=2) for minute in range(60)])
    write(store, [result(start=300, items=1)])
    with snapshot(store) as view:
        assert view.cost(Selection()).sketches == 1
    rolled = query(store).to_pylist()
    sql(store, "DELETE FROM probstream_rollups")
    assert rolled[0]["items"] == 119
    assert query(store)["top"].to_pylist() == [rolled[0]["top"]]


@pytest.mark.parametrize("job", [MINUTES, JOBS["sessions"]], ids=["fixed", "sessions"])
def test_a_roll_up_is_dropped_if_a_window_changes_while_it_is_merged(store, job, monkeypatch):
    # The session starts in the ten minutes before those of the windows that it supersedes.
    intruders = [result("k", 600 if job is MINUTES else 590, 660, items=5, pane="early")]

    def merge_and_intrude(*arguments):
        merged = list(merge(*arguments))
        if intruders:
            write(store, [intruders.pop()], job, live=True)
        yield from merged

    monkeypatch.setattr(rollups, "merge", merge_and_intrude)
    write(store, [result(start=60 * minute) for minute in range(10, 20)], job)
    with snapshot(store) as view:
        assert [row[1] for row in merged_rows(view.merge(Selection(0, 20 * MINUTE)))] == [14]


def test_changes_are_the_rows_written_since(store):
    write(store, [result("a"), result("b", items=2)])
    with snapshot(store) as view:
        revision = view.revision
        assert view.changes(revision) == []
    write(store, [result("a", items=2), result("b"), result(None, 60)], live=True)
    with snapshot(store) as view:
        assert set(view.changes(revision)) == {("a", 0, MINUTE), (None, MINUTE, 2 * MINUTE)}
        assert view.changes(0, limit=2) is None


def test_keys_come_busiest_first(store):
    write(store, [result(key, items=n) for n, key in enumerate([None, "a_b", "A%b", "axb"], 1)])
    with snapshot(store) as view:
        assert view.keys(Selection()) == [("axb", 4), ("A%b", 3), ("a_b", 2), (None, 1)]
        assert view.keys(Selection(), limit=1) == [("axb", 4)]
        assert view.all_keys() == {"axb", "A%b", "a_b", None}
