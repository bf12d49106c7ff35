"""Each panel's SQL, on real PostgreSQL. Grafana itself is not run: its macros are expanded here."""

import json

import psycopg
import pytest
import yaml
from psycopg.rows import dict_row

from probstream.pipelines.times import iso, to_micros
from probstream.transforms import Windows
from support.cli import call
from support.dashboards import HOSTILE, Shelf, at
from support.services import DEPLOY, fresh_database

GRAFANA = DEPLOY / "grafana"
BOARD = json.loads((GRAFANA / "dashboards/probstream.json").read_text())
[KEY] = BOARD["templating"]["list"]
KEYS = [None, *HOSTILE[:2]]


def panels(kind):
    return [panel for panel in BOARD["panels"] if panel["type"] == kind]


@pytest.fixture(scope="module")
def shelf(postgres_port):
    """Sliding windows, which a careless total would count twice."""
    with fresh_database(postgres_port) as url:
        yield Shelf(url, Windows(size=120, slide=60), top=50).fill(KEYS, range(8))


def select(shelf, sql, keys):
    in_range = f"window_start BETWEEN '{at(2)}' AND '{at(5.5)}'"
    sql = sql.replace("$__timeFilter(window_start)", in_range).replace("${key:sqlstring}", keys)
    assert "$" not in sql
    with psycopg.connect(shelf.target, row_factory=dict_row) as connection:
        connection.read_only = True
        return connection.execute(sql).fetchall()


@pytest.fixture(params=[KEYS, HOSTILE[1:2]], ids=["all keys", "one key"])
def chosen(request):
    return request.param


@pytest.fixture
def rows_of(shelf, chosen):
    ids = {row["__text"]: row["__value"] for row in select(shelf, KEY["query"], "")}
    assert set(ids) == {key or "(no key)" for key in KEYS}
    keys = KEY["allValue"] if chosen == KEYS else ",".join(f"'{ids[key]}'" for key in chosen)
    return lambda panel: select(shelf, panel["targets"][0]["rawSql"], keys)


@pytest.fixture
def total(shelf, chosen):
    keys = [] if chosen == KEYS else ["--key", *chosen]
    return call("query", shelf.target, "--from", at(2), "--to", at(6), "--merge-keys", *keys).rows[
        0
    ]


def stored(shelf, key, minute):
    return shelf.result(key, minute).row() | {"key": key or "(no key)"}


def test_the_totals_equal_those_of_query(rows_of, total):
    found = {name: x for panel in panels("stat") for name, x in rows_of(panel)[0].items()}
    assert found.pop("age") is not None
    names = ["items", "count", "count_stddev", "sum"]
    assert found == pytest.approx({name: total[name] for name in names})


def test_each_time_series_has_every_window_in_order(shelf, chosen, rows_of):
    windows = [stored(shelf, key, minute) for minute in range(2, 6) for key in chosen]
    fields = []
    for rows in map(rows_of, panels("timeseries")[:-1]):
        *_, field = rows[0]
        fields.append(field)
        points = [(iso(to_micros(row["time"])), row["metric"], row[field]) for row in rows]
        assert [time for time, *_ in points] == [row["window_start"] for row in windows]
        assert set(points) == {(row["window_start"], row["key"], row[field]) for row in windows}
    assert fields == ["count", "sum", "avg", "median", "distinct_count", "repeat_rate"]


def test_the_chart_of_top_values_has_the_counts_and_spreads_of_query(shelf, chosen, rows_of):
    rows = rows_of(panels("timeseries")[-1])
    assert [row["time"] for row in rows] == sorted(row["time"] for row in rows)
    values = {row["metric"] for row in rows}
    assert len(values) == 10
    keys, expected = [] if chosen == KEYS else ["--key", *chosen], {}
    for minute in range(2, 6):
        flags = ["--from", at(minute), "--to", at(minute + 1), "--merge-keys", "--per-value", *keys]
        for row in call("query", shelf.target, *flags).rows:
            if str(row["value"]) in values:
                figures = [row["count"] + sign * row["count_stddev"] for sign in (-1, 1, 0)]
                expected[at(minute), str(row["value"])] = pytest.approx(figures)
    found = {(iso(to_micros(r["time"])), r["metric"]): list(r.values())[2:] for r in rows}
    assert found == expected


def test_the_tables_have_the_newest_windows_and_the_top_values(shelf, chosen, rows_of, total):
    newest, top = map(rows_of, panels("table"))
    expected = {row["key"]: row for row in (stored(shelf, key, 5) for key in chosen)}
    assert sorted(row["key"] for row in newest) == sorted(expected)
    for row in newest:
        row["window_start"] = iso(to_micros(row["window_start"]))
        assert row.items() <= expected[row["key"]].items()
    counts = {str(entry["value"]): entry["count"] for entry in total["top"]}
    assert [row["at_least"] for row in top] == list(counts.values())[:10]
    assert all(row["at_least"] == counts[row["value"]] for row in top)


def test_every_panel_is_tested_and_uses_the_provisioned_source():
    assert {panel["type"] for panel in BOARD["panels"]} == {"stat", "timeseries", "table"}
    assert all(len(panel["targets"]) == 1 for panel in BOARD["panels"])
    provisioned = yaml.safe_load((GRAFANA / "provisioning/datasources/probstream.yaml").read_text())
    [source] = provisioned["datasources"]
    for user in (KEY, *BOARD["panels"]):
        assert user["datasource"] == {"type": source["type"], "uid": source["uid"]}
