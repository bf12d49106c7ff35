"""Single values, chances, alerts and the truth, through the JSON API."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from probstream.dashboard.api import chances, cost_model
from probstream.transforms import Windows
from support.cli import call
from support.dashboards import HOSTILE, Shelf, at, get
from support.truth import close

FORMAT_1 = Path(__file__).parents[1] / "pipelines/store/stored/format-1.sql"
ODD = 'count(a "b".c)>=2'


def seen(*probs):
    return [{'a "b".c': p} for p in probs]


def test_a_value_outside_the_top_has_the_figures_of_query(tmp_path, serve):
    shelf = Shelf(tmp_path / "store.db", top=1, truth=True)
    items = [{7: 0.5, 1.5: 0.25}] * 3 + [{7: 0.5, 2**63 - 1: 0.125}]
    shelf.put("a", 0, items, truth=[7, 1.5, 1.5, None]).put("a", 1, items[:2]).put("a", 2, [{7: 1}])
    client = serve(shelf)
    get(client, "api/series")  # What it keeps of this lacks them.
    answer = get(client, "api/series", label=["1.50", 2**63 - 1])
    assert [entry["text"] for entry in answer["total"]["labels"]] == ["1.5", str(2**63 - 1)]
    for rows, flags in ((answer["rows"], ["--every", "1m"]), ([answer["total"]], [])):
        wanted = call("query", shelf.target, "--top", 9, *flags).rows
        for row, full in zip(rows, wanted, strict=True):
            known = {str(entry["value"]): entry for entry in full["top"]}
            for entry in row["labels"]:
                none = {"count": 0, "high": 0, "stddev": 0, "p_seen": 0, "observed": 0}
                expected = known.get(entry["text"], none)
                assert {name: entry[name] for name in expected} == close(expected)
    assert answer["reliability"] == [{"items": 3, "probability": 0.5, "observed": close(1 / 3)}]


def test_a_rare_value_that_occurs_once_is_no_cause_for_a_warning(tmp_path, serve):
    shelf = Shelf(tmp_path / "store.db", truth=True)
    shelf.put("luck", 0, [{"fox": 0.01}], truth=["fox"])
    client = serve(shelf.put("fault", 0, [{"fox": 0.01}] * 9, truth=["fox"] * 9))
    lucky = get(client, "api/series", key="luck")
    assert (lucky["total"]["top"][0]["z"] > 4, lucky["warning"]) == (True, None)
    assert "'fox' occurred 9 times" in get(client, "api/series", key="fault")["warning"]


def test_a_value_that_the_sketch_dropped_has_only_a_bound(shelf, serve):
    shelf.put("a", 0, [{n: 0.5} for n in range(5000)] + [{-1: 0.25}])
    [entry] = get(serve(shelf), "api/series", label=-1)["total"]["labels"]
    assert (entry["count"], entry["stddev"], entry["p_seen"]) == (0, None, None)
    assert entry["high"] >= 0.25


def test_picking_among_a_few_labels_reads_nothing_again(shelf, serve, decoded):
    client = serve(shelf.put("a", 0, [{"car": 0.5, "bus": 0.25}]).put("a", 1, [{"car": 1}]))
    get(client, "api/series")
    decoded.clear()
    rows = get(client, "api/series", label="bus")["rows"]
    assert ([row["labels"][0]["count"] for row in rows], decoded) == ([0.25, 0], [])


@pytest.mark.parametrize("minute", [0, None], ids=["windows", "one window"])
def test_search_finds_any_value_and_an_exact_match_first(tmp_path, serve, minute):
    shelf = Shelf(tmp_path / "store.db", Windows() if minute is None else None)
    items = [{f"Car {n}": 1 - n / 64} for n in range(30)] + [{"car": 0.125}, {HOSTILE[1]: 0.125}]
    client = serve(shelf.put("a", minute, items).put("b", minute, [{"car": 0.5}]))
    found = get(client, "api/values", search="CAR", key="a")
    assert [(row["text"], row["count"]) for row in found["rows"][:2]] == [
        ("car", 0.125),
        ("Car 0", 1),
    ]
    assert (len(found["rows"]), found["more"]) == (20, True)
    assert [row["text"] for row in get(client, "api/values", search="'")["rows"]] == HOSTILE[1:2]
    assert get(client, "api/values", search="tram") == {"rows": [], "more": False}


def test_a_store_without_top_says_so(tmp_path, serve):
    client = serve(Shelf(tmp_path / "store.db", aggregates=["count"]).put("a", 0))
    for path in ("api/values", "api/series?label=car"):
        assert "the store has no top" in client.get(path).json()["error"]


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_step_has_its_highest_chance_and_its_alerts(request, tmp_path, serve, database):
    target = tmp_path / "store.db" if database == "sqlite" else request.getfixturevalue("postgres")
    shelf = Shelf(target, alert=ODD)
    shelf.put("a", 0, seen(0.5, 0.5)).put("b", 1, seen(0.5, 1)).put("a", 2, seen(0.5), "early")
    client = serve(shelf.put(None, 3, seen(1, 1)))

    def look(**view):
        answer = get(client, "api/series", every="2m", **view)
        peaks = [(peak["key"], peak["from"], peak["chances"][ODD]) for peak in answer["peaks"]]
        steps = [(step["key"], step["from"], step["count"]) for step in answer["alerts"]["steps"]]
        return peaks, steps, answer["alerts"]["newest"]

    peaks, steps, [alert] = look()
    assert (peaks, steps) == ([(None, at(0), 0.5), (None, at(2), 1)], [(None, at(2), 1)])
    window = {"key": None, "window_start": at(3), "window_end": at(4), "pane": "on_time"}
    assert alert == window | {"alert": ODD, "chance": 1, "now": None}
    assert look(key="a") == ([(None, at(0), 0.25), (None, at(2), 0)], [], [])

    shelf.put("a", 2, seen(0.5, 1, 1))
    assert look(key="a")[0][1] == (None, at(2), 1)
    peaks, steps, _ = look(key=["a", "b"], split=True)
    assert peaks == [("a", at(0), 0.25), ("a", at(2), 1), ("b", at(0), 0.5)]
    assert steps == [("a", at(2), 1)]


def test_every_sliding_window_alerts_and_too_many_are_cut_short(tmp_path, serve, monkeypatch):
    shelf = Shelf(tmp_path / "store.db", Windows(size=120, slide=60), alert=ODD)
    client = serve(shelf.write([shelf.result("a", minute, seen(1, 1)) for minute in range(1, 6)]))
    alerts = get(client, "api/series")["alerts"]
    assert [(step["from"], step["count"]) for step in alerts["steps"]] == [(at(2), 3), (at(4), 2)]

    monkeypatch.setattr(chances, "_COUNTED", 2)
    monkeypatch.setattr(cost_model, "_PER_CHANCE", 1)
    answer = get(client, "api/series", last="1h")
    assert (answer["peaks"], answer["alerts"]["more"]) == (None, True)
    assert [step["from"] for step in answer["alerts"]["steps"]] == [at(4)]


def test_a_store_of_format_1_is_shown_and_left_as_it_is(shelf, serve):
    with closing(sqlite3.connect(shelf.target)) as connection:
        connection.executescript(FORMAT_1.read_text(encoding="utf-8"))
    before, client = Path(shelf.target).read_bytes(), serve(shelf)
    answer = get(client, "api/series", label="car")
    assert (answer["total"]["count"], answer["alerts"], answer["reliability"]) == (2.5, None, None)
    assert [(entry["count"], entry["stddev"]) for entry in answer["total"]["labels"]] == [
        (0.5, None)
    ]
    assert len(get(client, "api/keys")["rows"]) == 3
    assert Path(shelf.target).read_bytes() == before
