"""`--by`, `--where`, `--fill`, `--sort`, `--limit` and `--against`, beside plain Python."""

import csv
import io
import math
import random
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from statistics import pvariance
from zoneinfo import ZoneInfo

import pyarrow.parquet as pq
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.store import query
from probstream.pipelines.store.querying import merging
from support.cli import call
from support.results import MINUTES, close_to, result, settings, sql, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

JOB = replace(MINUTES, key=("region", "model"))
KEYS = {
    "eu,v1": ("eu", "v1"),
    "eu,v2": ("eu", "v2"),
    '"us, east",v1': ("us, east", "v1"),
    '"a ""b""\nc",1.0': ('a "b"\nc', "1.0"),
    ",v2": (None, "v2"),
}
HOUR = 3600


def draw(values, seed):
    """(key, minute, items) for most of six minutes."""
    rng = random.Random(seed)

    def item():
        return {value: rng.randint(1, 4) / 8 for value in rng.sample(values, rng.randint(0, 2))}

    places = [(key, minute) for key in KEYS for minute in range(6) if rng.random() < 0.7]
    return [(*place, [item() for _ in range(rng.randint(1, 4))]) for place in places]


LABELS, NUMBERS = draw(["car", "bus", "van", "1", 2**60 + 1], 1), draw([-1, 0.5, 2, 7, 1e300], 2)


def put(store, windows, job=JOB):
    results = [result(key, 60 * minute, items=items, job=job) for key, minute, items in windows]
    write(store, results, job)


def grouped(windows, row_key, minutes):
    groups = defaultdict(list)
    for key, minute, items in windows:
        groups[minute - minute % minutes, row_key(key)] += items
    return groups


def place(row):
    return round(row["window_start"].timestamp() / 60), row["key"]


def count(items, value):
    return sum(p for item in items for one, p in item.items() if str(one) == value)


def values(items):
    return {str(value) for item in items for value in item}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(merging, "_FETCH_ROWS", 7)


def test_by_and_where_equal_plain_python(store, small_chunks):
    put(store, LABELS)
    for by, position in (("region", 0), ("Model", 1), (2, 1)):
        expected = grouped(LABELS, lambda key, at=position: KEYS[key][at], 2)
        rows = query(store, by=by, every="2m").to_pylist()
        assert list(map(place, rows)) == sorted(expected, key=lambda at: (at[0], at[1] or ""))
        for row in rows:
            items = expected[place(row)]
            assert (row["items"], row[JOB.key[position]]) == (len(items), row["key"])
            counts = {entry["value"]: entry["count"] for entry in row["top"]}
            assert counts == {value: count(items, value) for value in values(items)}

    swapped = query(store, by="model,region").select(["key", "region", "model"]).to_pylist()
    assert {(row["region"], row["model"]) for row in swapped} == set(KEYS.values())
    assert {'v1,"us, east"', "v2,"} < {row["key"] for row in swapped}

    def kept(where):
        return query(store, where=where)["key"].to_pylist()

    assert kept({"region": "us, east"}) == ['"us, east",v1']
    assert kept(["model=v1", "model=v2", "region=eu"]) == ["eu,v1", "eu,v2"]
    assert (kept("region="), kept({"model": 1})) == ([",v2"], ['"a ""b""\nc",1.0'])
    total = sum(len(items) for key, _, items in LABELS if key.endswith("v2"))
    assert query(store, where="model=v2", merge_keys=True)["items"].to_pylist() == [total]


def test_a_store_takes_positions_until_one_naming_is_recorded(store):
    put(store, [("eu,v1", 0, 1), ("us,v1", 0, 2)], MINUTES)
    assert query(store, by=2).select(["key_2", "items"]).to_pylist() == [
        {"key_2": "v1", "items": 3}
    ]
    for by, message in {"model": "give a position", "3": "fewer than 3 parts"}.items():
        with pytest.raises(UsageError, match=message):
            query(store, by=by)
    put(store, [("eu,v2", 0, 1), ("odd", 0, 4)])
    with pytest.warns(UserWarning, match="1 key does not fit --key region,model, such as 'odd'"):
        assert query(store, by="model")["items"].to_pylist() == [4, 3, 1]
    with pytest.raises(UsageError, match="no column 'site'; the job ran with --key region,model"):
        query(store, where="site=a")
    put(store, [("v1,eu", 0, 1)], replace(JOB, key=("model", "region")))
    with pytest.raises(UsageError, match="--key region,model and --key model,region"):
        query(store, by="model")


def test_a_key_of_one_column_is_whole_and_its_name_takes_no_other_column(sqlite_store):
    put(sqlite_store, [("a,b", 0, 1)], replace(JOB, key=("count",)))
    (row,) = query(sqlite_store, by="count").to_pylist()
    assert (row["key"], row["key_count"], row["count"]) == ("a,b", "a,b", 0.5)


def test_a_part_is_not_taken_for_a_field_that_the_rows_lack(sqlite_store):
    names = ("value", "max", "z", "chances", "drift")
    put(sqlite_store, [("a,b,c,d,e", 0, 1)], replace(JOB, key=names))
    for more in ([], ["--per-value"]):
        outcome = call("query", sqlite_store, "--by", ",".join(names), "--format=table", *more)
        assert (outcome.code, "a,b,c,d,e" in outcome.stdout) == (0, True)


def test_fill_gives_every_step_key_and_value(store, small_chunks):
    put(store, LABELS)
    expected = grouped(LABELS, str, 1)
    rows = query(store, every="1m", end=7 * 60, fill=True).to_pylist()
    assert list(map(place, rows)) == [(minute, key) for minute in range(7) for key in sorted(KEYS)]
    assert [row["items"] for row in rows] == [len(expected[place(row)]) for row in rows]
    assert [rows[-1][name] for name in ("count", "avg", "top")] == [0, None, []]

    every_value = values([item for *_, items in LABELS for item in items])
    rows = query(store, every="1m", fill=True, per_value=True).to_pylist()
    assert sorted((*place(row), row["value"], row["count"]) for row in rows) == sorted(
        (minute, key, value, count(expected[minute, key], value))
        for minute in range(6)
        for key in KEYS
        for value in every_value
    )
    assert query(store, keys="new", fill=True)["items"].to_pylist() == [0]


def test_sort_and_limit(sqlite_store, small_chunks):
    put(sqlite_store, NUMBERS)
    rows = query(sqlite_store, every="1m", fill=True).to_pylist()
    by_avg = sorted(rows, key=lambda row: math.inf if row["avg"] is None else -row["avg"])
    assert query(sqlite_store, every="1m", fill=True, sort="avg").to_pylist() == by_avg
    assert query(sqlite_store, every="1m", sort="avg", limit=3).to_pylist() == by_avg[:3]
    assert query(sqlite_store, every="1m", fill=True, limit=9).to_pylist() == rows[:9]


def change_z(now, before, value):
    variance = pvariance([count([item], value) for item in now + before])
    gap = count(now, value) / len(now) - count(before, value) / len(before)
    return gap / math.sqrt(variance * (1 / len(now) + 1 / len(before))) if variance else None


def total_variation(now, before):
    gaps = [count(now, v) / len(now) - count(before, v) / len(before) for v in values(now + before)]
    return (sum(map(abs, gaps)) + abs(sum(gaps))) / 2


def kolmogorov_smirnov(now, before):
    def share_up_to(items, bound):
        pairs = [pair for item in items for pair in item.items()]
        return sum(p for value, p in pairs if value <= bound) / sum(p for _, p in pairs)

    if not (values(now) and values(before)):
        return None
    bounds = {value for item in now + before for value in item}
    return max(abs(share_up_to(now, at) - share_up_to(before, at)) for at in bounds)


@pytest.mark.parametrize("windows", [LABELS, NUMBERS], ids=["labels", "numbers"])
def test_against_equals_plain_python(store, small_chunks, windows):
    put(store, windows)
    current = grouped(windows, str, 2)
    earlier = grouped([(key, minute + 3, items) for key, minute, items in windows], str, 2)
    rows = query(store, every="2m", against="3m").to_pylist()
    assert {place(row) for row in rows} == set(current)
    for row in rows:
        now, before = current[place(row)], earlier[place(row)]
        found = {entry["value"]: [entry["share_before"], entry["change_z"]] for entry in row["top"]}
        if not before:
            assert (row["drift"], row["drift_p"]) == (None, None)
            assert found == {value: [None, None] for value in values(now)}
            continue
        has_text = any(isinstance(value, str) for item in now + before for value in item)
        distance = (total_variation if has_text else kolmogorov_smirnov)(now, before)
        assert row["drift"] == close_to(distance)
        assert len(found) == len(row["top"])
        assert found == {
            value: close_to([count(before, value) / len(before), change_z(now, before, value)])
            for value in values(now + before)
        }


def test_drift_p_of_equal_ranges_is_the_least_p_times_the_values_tested(sqlite_store):
    before = [{"a": 0.9, "b": 0.1}] * 30 + [{"b": 0.6, "c": 0.4}] * 30
    now = [{"a": 0.9, "b": 0.1}] * 42 + [{"b": 0.6, "c": 0.4}] * 18
    put(sqlite_store, [("k", 0, before), ("k", 1, now)])
    with pytest.warns(UserWarning, match="takes the range from 1970-01-01T00:01:00Z"):
        (p,) = query(sqlite_store, against="1m")["drift_p"].to_pylist()
    assert p == pytest.approx(3 * math.erfc(abs(change_z(now, before, "a")) / math.sqrt(2)))


def test_one_rare_item_in_a_small_range_is_no_drift_and_many_are(sqlite_store):
    usual = [{"a": 1.0}]
    new = [{f"new {number}": 1.0} for number in range(15)]
    windows = [(key, 0, usual * 2000) for key in ("few", "many")]
    put(sqlite_store, [*windows, ("few", 1, usual * 59 + new[:1]), ("many", 1, usual * 45 + new)])
    few, many = query(sqlite_store, against="1m")["drift_p"].to_pylist()
    assert few > 0.05 and many < 1e-6


def test_values_and_keys_that_vanished(sqlite_store):
    before = [{"a": 0.5, "b": 0.25}, {"c": 0.5}]
    put(sqlite_store, [("k", 0, before), ("gone", 0, before), ("k", 1, [{"a": 1.0}])])
    with pytest.warns(UserWarning, match="has 1 row with no window now"):
        rows = query(sqlite_store, start=60, against="1m", per_value=True, top=2).to_pylist()
    assert [(r["value"], r["count"], r["share_before"]) for r in rows] == [
        ("a", 1, 0.25),
        ("c", 0, 0.25),
    ]
    rows = query(sqlite_store, start=60, against="1m", per_value=True, fill=True).to_pylist()
    assert [(r["key"], r["value"], r["share_before"]) for r in rows] == [
        (key, *entry)
        for key in ("gone", "k")
        for entry in {"a": 0.25, "b": 0.125, "c": 0.25}.items()
    ]


def test_past_the_exact_tier_only_a_certain_change_counts(sqlite_store):
    def numbers(shift):
        return [{number + shift: 1.0} for number in range(5000)]

    def labels(heavy):
        return [{f"v{number}": 1.0} for number in range(4500)] + [{heavy: 1.0}] * 500

    pairs = {
        "labels, moved": (labels("a"), labels("b")),
        "labels, same": (labels("a"), labels("a")[::-1]),
        "numbers, moved": (numbers(0), numbers(500)),
        "numbers, same": (numbers(0), numbers(0.5)),
    }
    put(sqlite_store, [(key, at, pair[at]) for key, pair in pairs.items() for at in (0, 1)])
    with pytest.warns(UserWarning, match="4 rows compare more than 4,096 different values"):
        table = query(sqlite_store, start=60, against="1m")
    assert table["drift"].to_pylist() == pytest.approx([0.1, 0, 0.1, 0], abs=0.01)
    assert table["drift_p"].to_pylist() == pytest.approx([0, 1, 0, 1], abs=1e-9)


def test_calendar_steps_are_compared_by_the_calendar(sqlite_store):
    job, zone = settings(size=HOUR), "Europe/Berlin"  # Its clocks went forward on 29 March.
    days = {(2, 28): "feb", (3, 23): "a", (3, 30): "b"}
    starts = {v: datetime(2026, *day, tzinfo=ZoneInfo(zone)).timestamp() for day, v in days.items()}
    panes = [result("k", at, at + HOUR, [{v: 1.0}], job=job) for v, at in starts.items()]
    write(sqlite_store, panes, job)
    days = query(sqlite_store, every="1d", against="1w", timezone=zone)
    months = query(sqlite_store, every="1mo", against="1mo", timezone=zone)
    assert (days["drift"].to_pylist(), months["drift"].to_pylist()) == ([None, None, 1], [None, 1])
    filled = query(
        sqlite_store, start="2026-03-28", end="2026-04-02", every="1d", timezone=zone, fill=True
    )
    assert filled["items"].to_pylist() == [0, 0, 1, 0, 0]


def test_sliding_windows_are_compared_without_overlap(sqlite_store):
    job = settings(size=120, slide=60)
    panes = [result("k", 60 * at, 60 * at + 120, [{f"v{at}": 1.0}], job=job) for at in range(8)]
    write(sqlite_store, panes, job)
    rows = query(sqlite_store, start=300, end=480, against="5m", per_value=True).to_pylist()
    assert {r["value"]: r["share_before"] for r in rows} == {"v5": 0, "v7": 0, "v0": 0.5, "v2": 0.5}


def test_the_command_writes_the_new_columns_to_every_output(sqlite_store, tmp_path):
    put(sqlite_store, LABELS)
    flags = "query", sqlite_store, "--by", "model", "--where", "region=eu", "--against", "3m"
    expected = query(sqlite_store, by="model", where="region=eu", against="3m", sort="drift")
    outcome = call(
        *flags, "--sort", "drift", "-o", tmp_path / "x.parquet", "-o", "-", "--format", "csv"
    )
    assert pq.read_table(tmp_path / "x.parquet") == expected
    rows = list(csv.DictReader(io.StringIO(outcome.stdout)))
    assert list(rows[0])[-3:] == ["drift", "drift_p", "model"]
    assert [float(row["drift"]) for row in rows] == expected["drift"].to_pylist()
    assert "change z" in call(*flags, "--per-value", "--format", "table").stdout


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"by": "model", "merge_keys": True}, "exclude each other"),
        ({"by": "model,2"}, "twice"),
        ({"where": "model"}, "not COL=VALUE"),
        ({"against": "90s"}, "use a multiple of 1m"),
        ({"against": "1mo"}, "needs steps of months"),
        ({"against": "0"}, "--against must be a positive"),
        ({"sort": "drift"}, "needs --against"),
        ({"sort": "top"}, "choose among"),
        ({"limit": 0}, "from 1 up"),
        ({"fill": True, "per_value": True, "top": 1}, "that --top hides"),
        ({"fill": True, "every": "1m", "end": "3000-01-01"}, "narrow --from and --to"),
    ],
)
def test_a_wrong_call_is_named(sqlite_store, asked, message):
    put(sqlite_store, [("eu,v1", 0, 1)])
    with pytest.raises(UsageError, match=message):
        query(sqlite_store, **asked)


def test_a_store_with_no_windows_gives_no_rows(sqlite_store):
    put(sqlite_store, [("eu,v1", 0, 1)])
    sql(sqlite_store, "DELETE FROM probstream_windows")
    table = query(sqlite_store, by="model", against="1m", every="1m", fill=True, sort="drift")
    assert (table.num_rows, table.column_names[-1]) == (0, "model")


def test_adjust_undoes_a_shift_in_the_shares(sqlite_store, tmp_path):
    cats, dogs = "0.75,0.25,cat\n", "0.25,0.75,dog\n"
    (then := tmp_path / "then.csv").write_text("cat,dog,answer\n" + (cats + dogs) * 100)
    fitted = tmp_path / "c.json"
    assert call("calibrate", then, "--outcomes=cat,dog", "--truth=answer", "-o", fitted).code == 0
    shifted = [{"cat": 0.75, "dog": 0.25}] * 80 + [{"cat": 0.25, "dog": 0.75}] * 20
    put(sqlite_store, [("odd", 0, [{"cat": 1.0}] * 100), ("shifted", 0, shifted)])
    with pytest.warns(UserWarning, match="can explain the counts of key 'odd'"):
        table = query(sqlite_store, adjust=fitted, per_value=True)
    assert table["adjusted"].to_pylist() == pytest.approx([None, 80, 20], abs=0.01)
    rows = call("query", sqlite_store, "--adjust", fitted, "--per-value").rows
    assert [row["adjusted"] for row in rows] == table["adjusted"].to_pylist()


@pytest.mark.parametrize("asked", [{"against": "1m"}, {"fill": True}])
def test_a_larger_top_than_the_jobs_also_fits_the_rows_that_are_missing(tmp_path, asked):
    path, store = tmp_path / "in.csv", str(tmp_path / "x.db")
    path.write_text("time,key,value\n0,a,cat\n60,a,dog\n60,b,cat\n")
    assert call("run", path, "--window=1m", "--time-unit=s", "-o", store).code == 0
    found = query(store, every="1m", top=500, **asked)
    assert found.to_pylist() == query(store, every="1m", **asked).to_pylist()
    assert sum(found["items"].to_pylist()) == 3
