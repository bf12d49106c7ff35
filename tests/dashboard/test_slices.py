"""`where`, `/api/parts` and `/api/slices`, against `store.query`."""

from dataclasses import replace

import pytest

from probstream.dashboard.api import stored_keys
from probstream.pipelines.store import query
from support.dashboards import HOSTILE, Shelf, at, get
from support.streets import street_store

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    return street_store(tmp_path_factory.mktemp("streets") / "streets.db")


@pytest.fixture
def models(shelf):
    shelf.settings = replace(shelf.settings, key=("region", "model"))
    return shelf.fill(["eu,v1", "eu,v2", "us,v1"], range(4))


def figures(rows, *names):
    return {(row["key"], name): row[name] for row in rows for name in names}


def test_the_store_tells_its_items_and_the_parts_of_its_key(streets, serve):
    client = serve(streets)
    status = get(client, "api/status")
    assert (status["item"], status["key"]) == ("thing", ["district", "camera"])
    district, camera = get(client, "api/parts")["parts"]
    assert district == {"name": "district", "values": ["harbour", "uptown"], "more": False}
    assert camera["values"] == ["centre", "coast", "east", "north", "south", "west"]


@pytest.mark.parametrize(
    "where", [["district=uptown"], ["camera=east", "camera=west"], ["1=uptown", "camera=west"]]
)
def test_where_narrows_every_route_as_it_does_a_query(streets, serve, where):
    client, asked = serve(streets), {"where": where, "last": "all"}
    (total,) = query(streets.target, where=where, merge_keys=True).to_pylist()
    assert get(client, "api/series", **asked)["total"]["count"] == pytest.approx(total["count"])
    first = get(client, "api/values", **asked)["rows"][0]
    assert first["corrected"] == pytest.approx(total["top"][0]["corrected"])
    wanted = figures(query(streets.target, where=where).to_pylist(), "count")
    for path in ("api/keys", "api/slices"):
        assert figures(get(client, path, **asked)["rows"], "count") == pytest.approx(wanted)


def test_a_filter_that_matches_nothing_gives_nothing(streets, serve):
    client = serve(streets)
    for keys in ({}, {"key": ["uptown,west", "uptown,south"], "split": "true"}):
        answer = get(client, "api/series", where="district=nowhere", **keys)
        assert (answer["total"], answer["rows"]) == (None, [])
    assert get(client, "api/keys", where="district=nowhere")["rows"] == []


def test_a_new_key_joins_its_filter(models, serve):
    client = serve(models)
    assert get(client, "api/series", where="model=v2")["total"]["items"] == 4 * 6
    models.put("us,v2", 1)
    assert get(client, "api/series", where="model=v2")["total"]["items"] == 5 * 6


def test_a_group_has_the_filter_that_selects_it(shelf, serve):
    shelf.settings = replace(shelf.settings, key=("region", "model"))
    quoted = ['"{}"'.format(text.replace('"', '""')) for text in [*HOSTILE, " a=b "]]
    for number, region in enumerate([*quoted, ""]):
        shelf.fill([f"{region},v1"], range(number + 1))
    client = serve(shelf)
    for by in ("region", "model,region"):
        rows = get(client, "api/slices", by=by)["rows"]
        assert [row["items"] for row in rows] == [6 * n for n in range(7, 0, -1)]
        for row in rows:
            assert get(client, "api/series", where=row["where"])["total"]["items"] == row["items"]


@pytest.mark.parametrize("against", ["previous", "3m"])
def test_the_keys_and_values_that_moved_most_come_first(streets, serve, against):
    answer = get(
        serve(streets), "api/slices", from_=at(14), to=at(17), by="camera", against=against
    )
    asked = {"start": at(14), "end": at(17), "against": "3m"}
    rows = query(streets.target, by="camera", fill=True, **asked).to_pylist()
    names = "items", "drift", "drift_p"
    assert figures(answer["rows"], *names) == pytest.approx(figures(rows, *names))
    south, coast, *others = answer["rows"]
    assert (south["key"], south["significant"]) == ("south", True)
    assert (coast["key"], coast["items"], coast["drift"]) == ("coast", 0, None)
    assert not any(row["significant"] for row in others)
    before = query(streets.target, by="camera", start=at(11), end=at(14)).to_pylist()
    assert {r["key"]: r["before"]["items"] for r in answer["rows"]} == {
        row["key"]: row["items"] for row in before
    }
    entries = query(streets.target, merge_keys=True, per_value=True, **asked).to_pylist()
    moved = {entry["value"]: abs(entry["share"] - entry["share_before"]) for entry in entries}
    wanted = sorted(filter(moved.get, moved), key=moved.get, reverse=True)
    assert [entry["text"] for entry in answer["comparison"]["values"]] == wanted


def test_numbers_come_with_their_earlier_average_and_median(models, serve):
    rows = get(serve(models), "api/slices", last="2m", by="model", against="previous")["rows"]
    before = query(models.target, by="model", end=at(2)).to_pylist()
    names = "items", "avg", "median"
    found = figures([row | row["before"] for row in rows], *names)
    assert found == pytest.approx(figures(before, *names))


def test_a_download_names_its_filter_and_not_each_key(models, serve):
    response = serve(models).get("api/spreadsheet.csv?where=region=eu")
    assert response.text.splitlines()[1].startswith("region=eu,")
    assert "region-eu.csv" in response.headers["content-disposition"]


def test_a_stretch_before_the_store_has_no_items(models, serve):
    comparison = get(serve(models), "api/slices", against="1d")["comparison"]
    assert (comparison["items_before"], comparison["values"]) == (0, [])


def test_a_store_without_windows_is_grouped_but_not_compared(tmp_path, serve):
    client = serve(store := street_store(tmp_path / "all.db", window=None, entity_gap=None))
    wanted = figures(query(store.target, by="district").to_pylist(), "count")
    rows = get(client, "api/slices", by="district")["rows"]
    assert figures(rows, "count") == pytest.approx(wanted)
    assert client.get("api/slices?against=previous").status_code == 400


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("series?where=region", "COLUMN=VALUE"),
        ("series?where=town=a", "no column 'town'"),
        ("series?where=region=eu", "matches 2 keys"),
        ("slices?by=town", "no column 'town'"),
        ("slices?against=90s", "would cut through"),
        ("slices?against=soon", "against: "),
    ],
)
def test_a_wrong_request_is_refused(models, serve, monkeypatch, path, words):
    monkeypatch.setattr(stored_keys, "MAX_KEYS", 1)
    response = serve(models).get(f"api/{path}")
    assert (response.status_code, words in response.json()["error"]) == (400, True)


def test_a_store_of_counts_alone_offers_no_comparison(tmp_path, serve):
    client = serve(Shelf(tmp_path / "counts.db", aggregates=["count"]).fill(["a"], range(4)))
    assert get(client, "api/status")["comparable"] is False
    assert client.get("api/slices?against=1m").status_code == 400
