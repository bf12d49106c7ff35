"""The JSON API gives what `probstream query` gives, however it came by it."""

import csv
import io
import random
from dataclasses import replace
from functools import partialmethod
from pathlib import Path

import pytest

from probstream.dashboard.api import cost_model
from probstream.pipelines.store.querying.snapshot import StoreSnapshot
from probstream.transforms import Windows
from support.cli import call
from support.dashboards import CLOCK_CHANGE, HOSTILE, Shelf, at, get, readings, result_at
from support.sinks import open_output
from support.truth import close

KEYS = ["a", "bb", None]


def query(shelf, answer, *flags):
    bounds = ["--from", answer["from"], "--to", answer["to"]] if answer["from"] else []
    shares = ["--quantiles", "0.1,0.25,0.75,0.9"]
    return call("query", shelf.target, *bounds, *shares, *flags).rows


def assert_same(rows, expected):
    """The samples' probabilities are eighths, so only `avg` and the like can differ by rounding."""
    assert len(rows) == len(expected)
    for row, wanted in zip(rows, expected, strict=True):
        top = [{k: v for k, v in entry.items() if k != "text"} for entry in row.get("top", [])]
        for name, value in wanted.items():
            found = top if name == "top" else row[name]
            assert found == close(value), name


def assert_equals_query(shelf, answer, *flags):
    total = [answer["total"]] if answer["total"] else []
    assert_same(total, query(shelf, answer, "--merge-keys", *flags))
    every = ["--every", answer["every"]]
    assert_same(answer["rows"], query(shelf, answer, "--merge-keys", *every, *flags))


def patched(page, update):
    if update["replaces"] is None:
        return update
    kept = [row for row in page["rows"] if row["from"] not in update["replaces"]]
    return update | {"rows": sorted(kept + update["rows"], key=lambda row: row["from"])}


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_every_view_equals_query(request, shelf, serve, database):
    if database == "postgres":
        shelf = Shelf(request.getfixturevalue("postgres"))
    client = serve(shelf.fill(KEYS, [*range(20), *range(23, 45)]))

    whole = get(client, "api/series")
    assert (whole["from"], whole["to"], whole["every"]) == (at(0), at(45), "1m")
    assert_equals_query(shelf, whole)

    cut = get(client, "api/series", from_=at(2.5), to=at(31), every="10m", key="bb")
    assert [(row["from"], row["to"]) for row in cut["rows"]] == [
        (at(start), at(end)) for start, end in [(3, 10), (10, 20), (20, 30), (30, 31)]
    ]
    assert_equals_query(shelf, cut, "--key", "bb")

    split = get(client, "api/series", last="15m", every="5m", key=["bb", "a"], split=True)
    assert (split["from"], split["to"]) == (at(30), at(45))
    assert_same(split["rows"], query(shelf, split, "--every", "5m", "--key", "a", "--key", "bb"))

    table = get(client, "api/keys", from_=cut["from"], to=cut["to"])
    assert_same(sorted(table["rows"], key=lambda row: row["key"] or ""), query(shelf, cut))
    unkeyed = get(client, "api/series", from_=cut["from"], to=cut["to"], null_key=True)
    assert_same([unkeyed["total"]], query(shelf, cut)[:1])


@pytest.mark.parametrize(
    "windows",
    [Windows(size=60), Windows(size=120, slide=60), Windows(size=180, slide=120), Windows(gap=60)],
    ids=["fixed", "sliding", "sliding with gaps", "sessions"],
)
def test_a_page_patched_after_any_writes_equals_query(tmp_path, serve, windows):
    """New windows, corrections far back, and sessions that swallow earlier ones."""
    rng, shelf = random.Random(7), Shelf(tmp_path / "store.db", windows)
    interval = 2 if windows.slide == 120 else 1
    client = serve(shelf.fill(["a", "bb"], range(0, 12, interval)))
    views = [{"last": "12m", "every": "4m"}, {"last": "all"}, {"from": at(4), "key": "a"}]
    pages = [get(client, "api/series", **view) for view in views]
    newest, patches = 11 // interval, 0
    for turn in range(9):
        newest += rng.choice([0, 0, 1, 3])
        for _ in range(2):
            minute = interval * (newest - rng.choice([0, 0, 1, rng.randrange(newest)]))
            key, pane = rng.choice(["a", "bb", "new"]), rng.choice(["early", "on_time", "late"])
            items = readings(key, minute, 7 + turn)
            if windows.gap and key != "new":
                # The key's newest session grows back over some of those before it.
                minute, minutes = 10 - turn, 2 * turn + 2
                shelf.put(key, minute, readings(key, 0, 99 + 9 * turn), pane, minutes)
            else:
                shelf.put(key, minute, items, pane)
        for view, page in zip(views, pages, strict=True):
            update = get(client, "api/series", **view, since=page["cursor"])
            patches += update["replaces"] is not None
            page.update(patched(page, update))
        view, page = views[turn % 3], pages[turn % 3]
        assert_equals_query(shelf, page, *(["--key", "a"] if "key" in view else []))
        table = get(client, "api/keys", from_=at(0))["rows"]
        assert_same(sorted(table, key=lambda row: row["key"]), query(shelf, pages[1]))
    assert patches > 18


@pytest.mark.parametrize("minutes", [15, 65])
def test_an_update_reads_the_same_few_sketches_however_long_the_range(
    shelf, serve, decoded, minutes
):
    client = serve(shelf.fill(["a", "bb", "ccc"], range(minutes)))

    def look(**since):
        decoded.clear()
        answer = get(client, "api/series", last="all", every="10m", **since)
        get(client, "api/keys", from_=answer["from"], to=answer["to"])
        return answer

    first = look()
    assert len(decoded) > 3 * (minutes // 10 + 5)
    assert look(since=first["cursor"])["rows"] == decoded == []
    # The first write shows that the store is live, and the newest windows are set apart.
    shelf.write([shelf.result(key, minutes - 1, readings(key, 0, 7)) for key in ("a", "bb", "ccc")])
    first = look()

    shelf.put("a", minutes - 1, readings("a", 0, 9), "late")
    update = look(since=first["cursor"])
    assert [row["from"] for row in update["rows"]] == update["replaces"] == [at(minutes - 5)]
    # The two newest windows: of three keys for the step and the total, and of one for the table.
    assert len(decoded) == 2 * (3 + 3 + 1)


def test_a_finished_store_is_read_from_its_roll_ups_alone(shelf, serve, decoded):
    with open_output(shelf.target, shelf.settings) as output:
        output.write([shelf.result("a", minute) for minute in range(20)])
    decoded.clear()
    assert get(serve(shelf), "api/series", every="10m")["total"]["items"] == 20 * 6
    assert len(decoded) == 2


def test_a_store_made_anew_is_not_mistaken_for_the_old_one(shelf, serve):
    client = serve(shelf.fill(["a"], range(5)))
    old = get(client, "api/series")
    Path(shelf.target).unlink()
    gone = client.get("api/series")
    assert gone.status_code == 503
    assert "there is no store at" in gone.json()["error"]
    assert not Path(shelf.target).exists()

    shelf.fill(["other"], range(5))
    new = get(client, "api/series", since=old["cursor"])
    assert new["replaces"] is None
    assert_equals_query(shelf, new)


def test_a_cursor_that_makes_no_sense_gets_the_whole_answer(shelf, serve):
    client = serve(shelf.fill(["a"], range(3)))
    page = get(client, "api/series")
    fields, huge = page["cursor"].split("_"), "9" * 30
    spoilt = [
        "_".join([*fields[:place], wrong, *fields[place + 1 :]])
        for place, wrong in [(0, "other"), (1, "x"), (1, huge), (1, f"-{huge}"), (3, f"-{huge}")]
    ]
    for cursor in ("junk", "a_1_2_3_4", *spoilt):
        answer = get(client, "api/series", since=cursor)
        assert (answer["rows"], answer["replaces"]) == (page["rows"], None), cursor


def test_a_store_without_windows_is_one_step(tmp_path, serve):
    shelf = Shelf(tmp_path / "store.db", Windows(), aggregates=["count", "quantiles"])
    client = serve(shelf.write([shelf.result(key, None) for key in ("a", "bb")]))
    status, answer = get(client, "api/status"), get(client, "api/series", last="1h")
    assert (status["empty"], status["first"], answer["from"]) == (False, None, None)
    assert_same(answer["rows"], query(shelf, answer, "--merge-keys"))
    assert_same(get(client, "api/keys")["rows"], query(shelf, answer))


def test_an_empty_store_and_an_empty_range_have_no_rows(shelf, serve):
    client = serve(shelf.write([]))
    assert get(client, "api/status")["empty"]
    assert get(client, "api/series")["total"] is None
    shelf.fill(["a"], range(3))
    for view in ({"from": at(9)}, {"to": at(-9)}, {"key": "nobody"}, {"from": "9998-01-01"}):
        answer = get(client, "api/series", **view)
        assert (answer["total"], answer["rows"]) == (None, [])
    assert get(client, "api/keys", from_=at(9)) == {"rows": [], "more": False}


def test_a_step_that_cannot_be_had_is_coarsened_and_explained(shelf, serve):
    client = serve(shelf.fill(["a"], [0, 1, 3000]))
    assert get(client, "api/series")["from"] == at(2941)
    assert get(client, "api/series", last="all")["every"] == "30m"
    fine = get(client, "api/series", last="all", every="1m")
    assert fine["notes"] == ["a step of 1m is too fine for this range, so this is in steps of 5m"]
    odd = get(client, "api/series", last="1h", every="90s")
    assert odd["notes"] == ["a step of 90s would cut through windows, so this is in steps of 2m"]


def test_too_much_work_gets_roll_ups_a_shorter_range_or_a_refusal(
    shelf, serve, decoded, monkeypatch
):
    client = serve(shelf.fill([f"k{n}" for n in range(8)], range(35)))
    # As if the store were a thousand times the size: 66 sketches are the most that it may merge.
    monkeypatch.setattr(cost_model, "_PER_SKETCH", 0.15)
    assert get(client, "api/series", last="all")["every"] == "10m"
    first = get(client, "api/series")
    assert (first["last"], first["every"]) == ("5m", "1m")
    assert "choose keys" in first["notes"][0]
    table = get(client, "api/keys")
    assert (len(table["rows"]), table["more"]) == (4, True)

    decoded.clear()
    refused = client.get("api/series", params={"from": at(1)})
    assert (refused.status_code, decoded) == (400, [])
    assert "would merge too many sketches" in refused.json()["error"]
    assert get(client, "api/series", from_=at(1), key="k1")["total"]["items"] == 34 * 6

    monkeypatch.setattr(cost_model, "_MAX_WINDOWS", 200)
    for path in ("api/series?last=1h", "api/keys?last=30m"):
        assert "over 200 windows" in client.get(path).json()["error"]


def test_a_write_to_very_many_keys_is_still_an_update(shelf, serve, decoded, monkeypatch):
    monkeypatch.setattr(StoreSnapshot, "changes", partialmethod(StoreSnapshot.changes, limit=2))
    client = serve(shelf.fill(KEYS, range(8)))
    first = get(client, "api/series", key="a")
    shelf.fill(KEYS, [8])
    decoded.clear()
    update = get(client, "api/series", key="a", since=first["cursor"])
    # The two newest steps, and the new window for the total.
    assert (update["replaces"], len(decoded)) == ([at(8)], 3)
    assert_same([update["total"]], query(shelf, update, "--merge-keys", "--key", "a"))


@pytest.mark.parametrize("windows", [Windows(size=60), Windows(gap=60)], ids=["fixed", "sessions"])
def test_a_running_dashboard_follows_retain(tmp_path, serve, windows):
    """A long session holds the store's start where it was, while short ones inside it expire."""
    shelf = Shelf(tmp_path / "store.db", windows)
    shelf.settings = replace(shelf.settings, retain=600)
    shelf.put("long", 0, minutes=9 if windows.gap else 1).fill(["a"], range(1, 9, 2))
    client, view = serve(shelf), {"last": "all", "every": "4m"}
    page = get(client, "api/series", **view)
    for minute in (11, 13, 19, 21):
        get(client, "api/keys")
        shelf.put("long", minute)
        page = patched(page, get(client, "api/series", **view, since=page["cursor"]))
        assert_equals_query(shelf, page)
        table = get(client, "api/keys")["rows"]
        assert_same(sorted(table, key=lambda row: row["key"]), query(shelf, page))
    assert [row["key"] for row in table] == ["long"]


def test_local_days_weeks_and_months_equal_those_of_query(tmp_path, serve):
    shelf, paris = Shelf(tmp_path / "store.db", Windows(size=3600)), {"timezone": "Europe/Paris"}
    hours = range(CLOCK_CHANGE - 26 * 60, CLOCK_CHANGE + 72 * 60, 60)
    client = serve(shelf.write([result_at(shelf, minute) for minute in hours]))
    for every, items in {"1d": [24, 23, 24, 24, 3], "1w": [47, 51], "1mo": [95, 3]}.items():
        answer = get(client, "api/series", last="all", every=every, **paris)
        assert (answer["every"], answer["notes"]) == (every, [])
        assert [row["items"] for row in answer["rows"]] == items
        assert_equals_query(shelf, answer, "--timezone", "Europe/Paris")

    days = get(client, "api/series", last="3d", every="1d", **paris)
    assert days["from"] == "2026-03-28T23:00:00Z"
    assert [row["partial"] for row in days["rows"]] == [False, False, False, True]
    assert get(client, "api/series", from_="2026-03-29", **paris)["from"] == days["from"]
    shelf.write([result_at(shelf, hours[-1] + 24 * 60)])
    update = get(client, "api/series", last="3d", every="1d", since=days["cursor"], **paris)
    assert len(update["replaces"]) == 4
    assert_equals_query(shelf, patched(days, update), "--timezone", "Europe/Paris")

    india = get(client, "api/series", every="1d", timezone="Asia/Kolkata", since=update["cursor"])
    assert (india["calendar"], india["replaces"]) == (False, None)
    assert "do not fit days in Asia/Kolkata" in india["notes"][0]
    assert_equals_query(shelf, india)


def test_the_table_holds_the_busiest_keys_and_search_finds_the_rest(shelf, serve):
    shelf.write([shelf.result(f"k{n}", 0, readings("", 0, 1 + (n >= 5))) for n in range(105)])
    client = serve(shelf.put("100%_", 0, [{1: 1}]))
    table = get(client, "api/keys")
    assert table["more"]
    assert {row["key"] for row in table["rows"]} == {f"k{n}" for n in range(5, 105)}
    assert [row["key"] for row in get(client, "api/keys", search="%")["rows"]] == ["100%_"]
    shelf.put("k0", 0, readings("", 0, 9), "late")
    assert get(client, "api/keys")["rows"][0]["key"] == "k0"


def test_odd_keys_and_values_arrive_intact(shelf, serve):
    keys = [*HOSTILE, "", "nul\0"]
    shelf.write([shelf.result(key, 0, [{2**63 - 1: 0.5}, {2**63 - 2: 0.25}]) for key in keys])
    client = serve(shelf)
    assert {row["key"] for row in get(client, "api/keys")["rows"]} == set(keys)
    for key in keys[:-1]:
        total = get(client, "api/series", key=key)["total"]
        assert [entry["text"] for entry in total["top"]] == [str(2**63 - 1), str(2**63 - 2)]
        assert total["items"] == 2


def test_the_download_has_the_rows_of_query_and_no_formulas(shelf, serve):
    keys = HOSTILE[1:3]
    client = serve(shelf.write([shelf.result(k, m, [{"=A1": 0.5}]) for k in keys for m in (0, 1)]))
    response = client.get("api/series.csv", params={"key": keys, "split": True})
    shares = ["--quantiles", "0.1,0.25,0.75,0.9"]
    expected = call("query", shelf.target, "--every", "1m", "--format", "csv", *shares)
    assert response.text == expected.stdout
    assert [row["key"] for row in csv.DictReader(io.StringIO(response.text))][1] == "'=1+1"


def test_a_download_names_its_one_key_and_only_a_spreadsheet_names_several(shelf, serve):
    client = serve(shelf.fill(KEYS, [0]))

    def key_of(path, **view):
        [row] = csv.DictReader(io.StringIO(client.get(path, params=view).text.lstrip("\ufeff")))
        return row["key"]

    assert key_of("api/series.csv", key="a") == "a"
    assert key_of("api/series.csv", key="a", null_key=True) == ""
    assert key_of("api/spreadsheet.csv", key=["bb", "a"], null_key=True) == "a + bb + no key"


def test_outliers_are_counted_but_left_off_the_histogram(shelf, serve):
    bulk = [{n / 10: 0.5} for n in range(1000)]
    client = serve(shelf.put("a", 0, bulk).put("b", 0, [{1e12: 1}, {-1e9: 1}]))
    plain = get(client, "api/series", key="a")["histogram"]
    assert (plain["edges"][0], plain["edges"][-1], plain["outside"]) == (0, 99.9, 0)
    trimmed = get(client, "api/series")["histogram"]
    assert -30 < trimmed["edges"][0] < 0 < 100 < trimmed["edges"][-1] < 130
    assert trimmed["outside"] == pytest.approx(2, abs=0.5)
    assert sum(trimmed["counts"]) + trimmed["outside"] == pytest.approx(502)


def test_text_among_numbers_is_explained(shelf, serve):
    answer = get(serve(shelf.put("a", 0).put("b", 0, [{"car": 1}])), "api/series")
    assert answer["total"]["sum"] is None
    assert "some values are text" in answer["notes"][0]


def test_a_wrong_request_says_what_to_change(shelf, serve):
    client = serve(shelf.put("a", 0))
    for parameters, words in {
        "from=yesterday": "from: 'yesterday' is not a time",
        "to=0001-01-01T00:00%2B10:00": "is not a time",
        "every=5": "every: '5' is not a duration",
        "every=0": "expected a length from 1ms",
        f"last={'9' * 400}d": "expected a length from 1ms",
        f"from={at(2)}&to={at(1)}": "must end after it starts",
        f"last=1h&to={at(1)}": "not both",
        "split=true": "needs from 1 to 6 keys",
        "split=yes": "expected true or false",
        "timezone=Mars/Olympus": "unknown zone 'Mars/Olympus'",
        "&".join(f"label={n}" for n in range(7)): "at most 6 labels",
        "form=1": "unknown parameter 'form'",
    }.items():
        response = client.get(f"api/series?{parameters}")
        assert response.status_code == 400, parameters
        assert words in response.json()["error"]
