"""What each format holds, and that users' text stays text in it."""

import csv
import io
import json
import sys
from datetime import UTC, datetime

import pyarrow.parquet as pq
import pytest
from rich.cells import cell_len

from probstream.pipelines.results.record_counts import Reject
from support.results import MINUTES, result, settings, write
from support.sinks import open_output, open_rejects

CONTROLS = "\x1b[2J\x9b1m\x07\r\n\u202e\x7f\0"


@pytest.fixture
def terminal(monkeypatch):
    """Call it with a width to make standard output a terminal."""

    def resize(columns):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        monkeypatch.setenv("COLUMNS", str(columns))

    return resize


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_file_format_holds_every_field(tmp_path):
    pane = result('é,"\n\r', 1.5, items=[{0.1: 0.25, 2**62 + 1: 0.5}])
    for suffix in ("jsonl", "CSV", "parquet"):
        write(tmp_path / f"x.{suffix}", [pane])
    row = pane.row()
    assert json.loads((tmp_path / "x.jsonl").read_bytes()) == row
    [cells] = read_csv(tmp_path / "x.CSV")
    assert list(cells) == list(row)
    assert {n: c if isinstance(row[n], str) else json.loads(c) for n, c in cells.items()} == row
    [record] = pq.read_table(tmp_path / "x.parquet").to_pylist()
    assert record["window_start"] == datetime(1970, 1, 1, 0, 0, 1, 500_000, UTC)
    assert [entry["value"] for entry in record["top"]] == [str(2**62 + 1), "0.1"]
    same = set(row) - {"window_start", "window_end", "top"}
    assert {name: record[name] for name in same} == {name: row[name] for name in same}


@pytest.mark.parametrize("summary", [{"aggregates": ["count"]}, {"quantiles": []}])
def test_a_run_with_no_rows_still_has_its_columns(tmp_path, summary):
    job = settings(summary)
    for name in ("x.csv", "x.parquet"):
        write(tmp_path / name, [], job)
    fields = list(result(job=job).row())
    assert (tmp_path / "x.csv").read_text() == ",".join(fields) + "\n"
    assert pq.read_table(tmp_path / "x.parquet").column_names == fields


def test_no_key_or_label_becomes_a_formula(tmp_path):
    formulas = [
        "=1+1",
        "+cmd",
        "-2+3",
        "-1e3x",
        "@SUM(A1)",
        "\t=1",
        "\r=1",
        "  =1",
        "\uff1d1",
        "-1\n",
    ]
    harmless = ["-5", "-2.5e-3", "a=b", "007", "x;=1+1"]
    panes = [result(key, items=[{f"{key};=": 1}]) for key in formulas + harmless]
    write(tmp_path / "x.csv", [*panes, result(items=[{-3: 1}])])
    *rows, negative = read_csv(tmp_path / "x.csv")
    assert [row["key"] for row in rows] == ["'" + key for key in formulas] + harmless
    assert [json.loads(row["top"]) for row in rows] == [pane.figures["top"] for pane in panes]
    assert negative["sum"] == "-3.0"
    by_semicolon = csv.reader(io.StringIO((tmp_path / "x.csv").read_text()), delimiter=";")
    assert not any(cell.startswith("=") for line in by_semicolon for cell in line)


def test_csv_tells_the_null_key_from_the_empty_one(capsys):
    write("-", [result(None), result("")], format="csv")
    assert [line.split(",")[0] for line in capsys.readouterr().out.splitlines()] == [
        "key",
        "",
        '""',
    ]


@pytest.mark.parametrize("form", ["table", "jsonl", "csv"])
def test_no_control_code_reaches_a_terminal(capsys, terminal, form):
    terminal(300)
    write("-", [result(CONTROLS, items=[{CONTROLS: 1}])], format=form)
    lines = capsys.readouterr().out.removesuffix("\n").split("\n")
    assert len(lines) == (1 if form == "jsonl" else 2)
    assert all(line.isprintable() for line in lines)
    if form == "jsonl":
        assert json.loads(lines[0])["key"] == CONTROLS


def test_rejects_keep_bytes_that_are_not_text(tmp_path):
    with open_rejects(str(tmp_path / "bad")) as output:
        output.write([Reject("why", "a.csv:3", "\udcff\0", late=True)])
    expected = {"reason": "why", "place": "a.csv:3", "record": "\udcff\0", "late": True}
    assert json.loads((tmp_path / "bad").read_bytes()) == expected


def test_a_terminal_gets_a_table_and_a_pipe_json(capsys, terminal):
    panes = [result(key, items=[{"car": 0.25, "bus": 0.5}]) for key in ("東京", "eu")]
    write("-", panes)
    assert [json.loads(line)["key"] for line in capsys.readouterr().out.splitlines()] == [
        "東京",
        "eu",
    ]
    terminal(120)
    write("-", panes)
    rest = "    1   0.75      0.75         0.75  bus (0.5 ± 0.5), car (0.25 ± 0.433)"
    assert capsys.readouterr().out.splitlines() == [
        "start (UTC)          end       key   items  count  distinct  repeat rate  top",
        f"1970-01-01 00:00:00  00:01:00  東京  {rest}",
        f"1970-01-01 00:00:00  00:01:00  eu    {rest}",
    ]


def test_a_table_fits_its_terminal_and_marks_estimates(capsys, terminal):
    terminal(80)
    write("-", [result(items=5000)])
    out, err = capsys.readouterr()
    assert max(map(cell_len, out.splitlines())) <= 80
    cells = dict(zip(*(line.split()[2:] for line in out.splitlines()), strict=True))
    assert (cells["count"], cells["distinct"][0]) == ("2,500", "~")
    assert "no room for end, sum, repeat rate, p25" in err


def test_a_quantile_that_was_asked_for_keeps_its_room(capsys, terminal):
    terminal(60)
    write("-", [result(items=50, job=settings({"quantiles": [0.999]}))])
    assert capsys.readouterr().out.splitlines()[0].endswith("p99.9")


def test_a_live_table_repeats_its_header_only_when_columns_move(capsys):
    with open_output("-", MINUTES, live=True, format="table") as output:
        for key, headers in [("a", 1), ("b", 0), ("a longer key", 1), ("a", 0)]:
            output.write([result(key, pane="early")])
            out = capsys.readouterr().out
            assert (out.count("start (UTC)"), out.count("early")) == (headers, 1)
