"""A store that took a sample's labels answers as if its job had read them with `--truth`."""

import csv
import io
import json
import random
from pathlib import Path

import httpx
import openpyxl
import pytest

from probstream.pipelines import summarize
from probstream.pipelines.labelling.ids import SampledItem
from probstream.pipelines.labelling.labelled_file import FileRow, read_rows
from probstream.pipelines.labelling.labels import labels_of
from probstream.pipelines.store import add_truth, query
from support.cli import call
from support.dashboards import dashboard, get
from support.live import Running, append
from support.results import sql
from support.services import wait_for

KEYS = "007", "Zürich", None
READ = {"key": "key", "time_unit": "s"}
HEADER = ["id", "time", "key", "dist", "record", "truth"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def store(request):
    return request.getfixturevalue(f"{request.param}_store")


def stream(count=240, seconds=720):
    """In order of time, with a silence in every two minutes. No item lists a `real` tram."""
    rng, records = random.Random(5), []
    for n in range(count):
        time, p = n * seconds // count, rng.random()
        dist = {"car": p * 0.9, rng.choice(["bus", "vélo"]): (1 - p) * 0.9}
        real = rng.choice([*dist, "car", "tram", "None"])
        time -= time % 120 // 2
        records.append({"n": n, "time": time, "key": rng.choice(KEYS), "dist": dist, "real": real})
    return records


def write(name, records):
    Path(name).write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return name


def filled(name="sample.csv", truth=lambda record: record["real"]):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return [row | {"truth": truth(json.loads(row["record"]))} for row in csv.DictReader(file)]


def as_text(rows, columns=HEADER, **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", **dialect)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def save(rows):
    Path("labelled.csv").write_text(as_text(rows), "utf-8")
    return "labelled.csv"


def reference(records, rows, **options):
    """A store of the same records, whose job read those labels itself."""
    truths = {json.loads(row["record"])["n"]: row["truth"] for row in rows}
    name = write("checked.jsonl", ({"known": truths.get(r["n"])} | r for r in records))
    Path("reference.db").unlink(missing_ok=True)
    summarize(name, output="reference.db", truth="known", **READ | options)
    return "reference.db"


def rounded(data):
    return json.loads(json.dumps(data, default=str), parse_float=lambda x: round(float(x), 7))


def assert_same(store, expected, **question):
    for more in ({}, {"merge_keys": True}):
        found, wanted = (query(one, **question | more).to_pylist() for one in (store, expected))
        assert rounded(found) == rounded(wanted) != []
    columns = "SELECT key, start_us, items, checked, brier FROM probstream_windows"
    labelled = f"{columns} WHERE checked > 0 ORDER BY start_us, key_id"
    assert rounded(sql(store, labelled)) == rounded(sql(expected, labelled))


def quietly_add(store, rows):
    outcome = call("add-truth", store, save(rows))
    assert outcome.code == 0, outcome.stderr
    return outcome.stderr


@pytest.mark.parametrize("windows", [{}, {"window": 120, "slide": 40}, {"session": 30}], ids=str)
def test_labels_count_once_are_replaced_and_outlive_a_rerun(store, windows):
    name = write("in.jsonl", records := stream())
    summarize(name, output=store, sample=120, sample_to="sample.csv", **READ | windows)
    rows = filled()
    wrong = [row | {"truth": "bus"} for row in rows[:80]]
    assert "80 added" in quietly_add(store, wrong)
    changed = sum(row["truth"] != "bus" for row in rows[:80])
    said = quietly_add(store, rows + rows[:3])
    assert f"40 added, {changed} changed, {83 - changed} repeated" in said
    assert "updated 0 windows" in quietly_add(store, rows)
    expected = reference(records, rows, **windows)
    assert_same(store, expected)
    assert query(store, merge_keys=True)["top"][0][0]["corrected"].is_valid
    counts = "SELECT count(*) FROM probstream_rollups"
    assert sql(store, counts) == sql(expected, counts)

    summarize(name, output=store, **READ | windows)
    assert_same(store, expected)


@pytest.mark.parametrize("windows", [{"window": 60}, {"session": 70}], ids=str)
def test_labels_wait_for_windows_that_are_written_later(sqlite_store, windows):
    records = stream()
    summarize(write("all.jsonl", records), sample="30%", sample_to="sample.csv", **READ | windows)
    summarize(write("first.jsonl", records[:120]), output=sqlite_store, **READ | windows)
    later = sum(json.loads(row["record"])["n"] >= 120 for row in filled())
    assert f"holds the items of {later} labels yet" in quietly_add(sqlite_store, filled())
    summarize("all.jsonl", output=sqlite_store, **READ | windows)
    assert_same(sqlite_store, reference(records, filled(), **windows))


def test_a_thing_takes_one_label_for_all_its_sightings(sqlite_store):
    records = [r | {"n": r["n"] // 3, "key": "k", "real": "car"} for r in stream(120)]
    name, options = (
        write("in.jsonl", records),
        READ | {"window": 60, "entity": "n", "entity_gap": 120},
    )
    summarize(name, sample=9, sample_to="sightings.csv", window=60, **READ)
    summarize(name, output=sqlite_store, sample=25, sample_to="sample.csv", **options)
    outcome = call("add-truth", sqlite_store, save(filled("sightings.csv")))
    assert (outcome.code, "--entity" in outcome.stderr) == (1, True)
    rows = filled(truth=lambda n: ["car", "bus"][n % 2])
    assert "25 added" in quietly_add(sqlite_store, rows)
    by_id = [row | {"record": f'{{"n": {row["record"]}}}'} for row in rows]
    assert_same(sqlite_store, reference(records, by_id, **options))


def test_a_truth_that_the_job_knew_is_not_counted_again(sqlite_store):
    records = [r | {"known": r["real"]} if r["n"] % 2 else r for r in stream()]
    name, options = write("in.jsonl", records), READ | {"sample": 60, "sample_to": "sample.csv"}
    summarize(name, **options)
    summarize(name, output=sqlite_store, truth="known", **READ)
    outcome = call("add-truth", sqlite_store, save(filled()))
    assert (outcome.code, "may be counted already" in outcome.stderr) == (1, True)

    summarize(name, truth="known", **options)
    known = sum("known" in row["record"] for row in filled())
    assert f"{known} known to the job" in quietly_add(sqlite_store, filled())
    assert_same(sqlite_store, reference(records, filled()))


@pytest.mark.parametrize(
    "options", [{"independent": True}, {"where": {"value": "car"}}, {"labels": True}], ids=str
)
def test_a_truth_means_what_it_does_to_the_job(sqlite_store, options):
    rng = random.Random(1)
    cells = ("07", "1") if "labels" in options else ("car", "bus")
    records = [
        {"n": n, "key": "k", "value": cells, "prob": [0.5, 0.25], "real": rng.choice(cells)}
        for n in range(40)
    ]
    if "where" in options:
        records = [record | {"value": rng.choice(cells), "prob": 0.5} for record in records]
    name = write("in.jsonl", records)
    summarize(name, output=sqlite_store, sample="100%", sample_to="sample.csv", **READ | options)
    assert add_truth(sqlite_store, save(filled())).added == len(filled())
    assert_same(sqlite_store, reference(records, filled(), **options))


@pytest.mark.parametrize("windows", [{"window": 120, "slide": 40}, {"session": 30}], ids=str)
@pytest.mark.slow
def test_labels_expire_with_their_last_window(store, windows):
    name = write("in.jsonl", records := stream())
    summarize(name, output=store, sample="50%", sample_to="sample.csv", **READ | windows)
    quietly_add(store, rows := filled())
    summarize(name, output=store, retain=120, **READ | windows)
    assert_same(store, reference(records, rows, retain=120, **windows))
    held = (
        "SELECT count(DISTINCT serial) FROM probstream_labels AS l JOIN probstream_windows AS w "
        "ON l.key_id = w.key_id AND time_us >= start_us AND time_us < end_us"
    )
    ((kept,),) = sql(store, held)
    assert 0 < kept < len(rows)
    assert sql(store, "SELECT count(*) FROM probstream_labels") == [(kept,)]
    assert f"{kept} repeated, 0 blank, 0 rejected, {len(rows) - kept} past" in quietly_add(
        store, rows
    )


@pytest.mark.parametrize(("dist", "usable"), [({}, 6), ({"1": 0.5}, 8), ({"None": 1}, 8)], ids=str)
def test_no_truth_spoils_a_window(sqlite_store, dist, usable):
    truths = ["inf", "1e999", "none", "a\0b", "a\ud800", 10**30, 1, True, "2"]
    name = write("in.jsonl", [{"dist": dist}] * len(truths))
    summarize(name, dist="dist", output=sqlite_store, sample="100%", sample_to="sample.jsonl")
    before = query(sqlite_store).select(["items", "count", "sum"])
    rows = map(json.loads, Path("sample.jsonl").read_text().splitlines())
    write("labelled.jsonl", [row | {"truth": t} for row, t in zip(rows, truths, strict=True)])
    said = call("add-truth", sqlite_store, "labelled.jsonl").stderr
    assert f"{usable} added, 0 changed, 0 repeated, 0 blank" in said
    assert query(sqlite_store)["checked"].to_pylist() == [usable]
    assert query(sqlite_store).select(["items", "count", "sum"]) == before


def test_a_window_takes_no_more_labels_than_it_has_items(sqlite_store):
    summarize(write("other.jsonl", stream()), sample=50, sample_to="sample.csv", **READ)
    summarize(write("in.jsonl", stream(9)), output=sqlite_store, **READ)
    with pytest.warns(UserWarning, match="more labels than unchecked items"):
        add_truth(sqlite_store, save(filled(truth=lambda _: "car")))
    assert query(sqlite_store, merge_keys=True)["checked"].to_pylist() == [9]


@pytest.mark.slow
def test_the_dashboard_reads_windows_with_and_without_labels(sqlite_store):
    name, options = write("in.jsonl", records := stream()), READ | {"window": 60}
    summarize(name, output=sqlite_store, sample=3, sample_to="sample.csv", **options)
    with dashboard(sqlite_store) as address, httpx.Client(trust_env=False) as client:
        get(client, f"{address}api/series", label="car")
        quietly_add(sqlite_store, filled())
        found = get(client, f"{address}api/series", label="car")
    with dashboard(reference(records, filled(), window=60)) as address:
        wanted = httpx.get(f"{address}api/series?label=car", trust_env=False).json()
    assert rounded(found["rows"]) == rounded(wanted["rows"])
    assert sum(row["checked"] for row in found["rows"]) == 3


def as_workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["How to label"])
    sheet = book.create_sheet("sample")
    for cells in (HEADER, *(row.values() for row in rows)):
        sheet.append(list(cells))
    book.save(data := io.BytesIO())
    return data.getvalue()


SAVED = {
    "semicolons": lambda rows: as_text(rows, delimiter=";").encode("cp1252"),
    "unicode text": lambda rows: as_text(rows, delimiter="\t").encode("utf-16"),
    "old Mac": lambda rows: as_text(rows, lineterminator="\r").encode("utf-8-sig"),
    "two columns": lambda rows: as_text(rows, ["truth", "id"]).encode(),
    "a title": lambda rows: b"The truth, at last,,\n,,\n" + as_text(rows).encode(),
    "joined": lambda rows: (as_text(rows[:2]) + as_text(rows[2:])).encode(),
    "notes": lambda rows: as_text(
        [row | {"notes": 'see "x",\nor ask'} for row in rows], ["notes", *HEADER]
    ).encode(),
    "workbook": as_workbook,
    "json array": lambda rows: json.dumps(rows, indent=1).encode(),
    "json lines": lambda rows: "\n".join(map(json.dumps, rows)).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_is_read_as_a_spreadsheet_saved_it(form):
    summarize(write("in.jsonl", stream(30)), sample=30, sample_to="sample.csv", window=60, **READ)
    rows = [row | {"time": "01.01.70 00:00", "key": 7} for row in filled()]
    (path := Path("saved")).write_bytes(SAVED[form](rows))
    assert [row[1:] for row in read_rows(path)] == [(r["id"], r["truth"], None) for r in rows]


def test_a_bad_row_is_named_and_spares_the_others(sqlite_store):
    name = write("in.jsonl", stream(30))
    summarize(name, output=sqlite_store, sample=8, sample_to="sample.csv", **READ)
    lines = as_text(filled(truth=lambda _: "car")).splitlines()
    lines[1] = lines[1].replace(",car", ',"car')
    lines[3] = lines[3][:30] + lines[3][31:]
    lines[4] += ",or bus"
    lines[6] = lines[6].replace(",car", ",v?lo")
    lines[7] = lines[7].replace(",car", ",")
    Path("bad.csv").write_text("\n".join(lines), "utf-8")
    outcome = call("add-truth", sqlite_store, "bad.csv")
    assert outcome.code == 0
    assert "read 8 rows: 3 added, 0 changed, 0 repeated, 1 blank, 4 rejected" in outcome.stderr
    for named in ("2: a quote", "4: the id was changed", "5: the row has more", "7: the truth"):
        assert f"bad.csv:{named}" in outcome.stderr


@pytest.mark.parametrize(
    ("listed", "typed", "meant"),
    [
        ("car bus", "Car", "car"),
        ("car bus", "tram", "tram"),
        ("car bus", "NONE", None),
        ("None some", "none", "None"),
        ("car", "Yes", "car"),
        ("car", "0", None),
        ("no", "yes", "yes"),
        ("0 1", "TRUE", "1"),
        ("007 012", "7", "007"),
        ("1.5 2", "1,50", "1.5"),
        ("1.5 2", "2,25", "2.25"),
        ("1200 2", "1.200", "1200"),
        ("vélo bus", "ve\u0301lo", "vélo"),
        ("1200 1.2", "1,200", ValueError),
        ("=x y", "'=x", "=x"),
        ("1-2 3-4", "'5-6", "5-6"),
        ("car bus", "yes", ValueError),
        ("007 07", "7", ValueError),
        ("1-2 3-4", "02-Jan", ValueError),
        ("1-2 3-4", "2026-01-02 00:00:00", ValueError),
        ("12345678901234567", "1,23457E+16", ValueError),
        ("1 2", "1,234", ValueError),
        ("=x y", "#NAME?", ValueError),
    ],
)
def test_what_a_typed_truth_means(listed, typed, meant):
    item = SampledItem("0" * 16, 0, None, dict.fromkeys(listed.split(), 0.25), None, None, None)
    found = labels_of([FileRow("x.csv:2", item.to_id(), typed)])
    truths = [label.truth for label in found.labels.values()]
    assert (truths, len(found.rejects)) == (([], 1) if meant is ValueError else ([meant], 0))


def test_an_id_of_version_1_stays_readable():
    stored = (
        "s1aerukz4jvpg67czwgoaaahjfambxgjm5nks3fgcsaobvjs44pqsswaz5ep"
        "jvvhnuysooeve5nasiswa5uxccjjkyac5fvvjk"
    )
    item = SampledItem("0123456789abcdef", 60_000_000, "007", {"vélo": 0.25}, False, ["vélo"], "ab")
    assert SampledItem.from_id(stored) == SampledItem.from_id(stored.upper()) == item


def test_a_wrong_call_creates_nothing():
    summarize(name := write("in.jsonl", stream(3)), output="x.db", **READ)
    Path("other.csv").write_text("a,b\n1,2\n")
    for store, file, error in [
        ("missing.db", name, "there are no results in missing.db"),
        ("x.db", "missing.csv", "cannot read missing.csv"),
        ("x.db", "other.csv", "no header with the columns id and truth"),
    ]:
        outcome = call("add-truth", store, file)
        assert (outcome.code, error in outcome.stderr) == (2, True), outcome.stderr
    assert not Path("missing.db").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unfinished windows")
def test_a_live_job_through_sample_labels_a_kill_and_query(store):
    """No checkpoint follows the first, so the restart writes every labelled window again."""
    records = stream(600, 1200)
    closing = [{"n": -n, "time": 1500, "key": "end", "dist": {}} for n in (1, 2)]
    feed = Path(write("feed.jsonl", records[:400]))
    flags = "--follow --key key --time-unit s --window 1m --early 0.2s --checkpoint state"
    flags += " --checkpoint-every 1h --sample 25% --sample-to sample.csv"
    words = feed, *flags.split(), "--output", store

    def stored(column):
        return query(store, end=1200, merge_keys=True)[column].to_pylist()

    job = Running(*words)
    try:
        job.until_said("reading feed.jsonl")
        job.until(lambda: stored("items") == [400])
        quietly_add(store, first := filled())
        assert stored("checked") == [len(first)]
        append(feed, "".join(f"{json.dumps(record)}\n" for record in records[400:500]))
        job.until(lambda: stored("items") == [500])
        assert stored("checked") == [len(first)]
    finally:
        job.kill()
    ((revision,),) = sql(store, "SELECT revision FROM probstream_store")
    append(feed, "".join(f"{json.dumps(record)}\n" for record in records[500:] + closing))
    job = Running(*words)
    try:
        wait_for(lambda: stored("items") == [600] and stored("pane") == ["on_time"], "all windows")
        assert sql(store, "SELECT min(revision) FROM probstream_windows")[0][0] > revision
        assert stored("checked") == [len(first)]
        rows = [row for row in filled(truth=lambda r: r.get("real")) if row["truth"]]
        assert f"{len(rows) - len(first)} added, 0 changed" in quietly_add(store, rows)
        assert job.stop().code == 0
    finally:
        job.kill()

    summarize(feed, window=60, sample="25%", sample_to="replay.csv", **READ)
    ids = [sorted(row["id"] for row in filled(name, str)) for name in ("sample.csv", "replay.csv")]
    assert ids[0] == ids[1]
    assert_same(store, reference(records, rows, window=60), end=1200, every="10m")
