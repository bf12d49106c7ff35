"""`--derive`, `--filter` and `@file`."""

import json
import random
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.expressions.engine import Engine, SqlError
from support.cli import call
from support.reading import decode, follow, lines, options, read_files


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, flags, name="in.txt", **keywords):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    return read_files(name, flags=flags, **keywords)


def values(reading):
    return [next(iter(item), None) for item in reading.items]


def seconds(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
)
def test_any_format_and_batching_agree_with_plain_python(seed):
    rng = random.Random(seed)
    rows = [
        {
            "site": rng.choice(["a", "007", "12", "1.50", "b"]),
            "price": rng.choice([2, 2.5, 1250.75, 0.125, 3, None, "oops"]),
            "n": rng.choice([1, 7, 0, 4, None]),
            "conf": rng.choice([0.25, 0.75, 1, 1]),
        }
        for _ in range(30)
    ]
    flags = (
        "--derive 'total=price * coalesce(n, 1) + 14 // n'"
        " --derive \"key=site || '/' || (conf * 4)::int\""
        " --filter \"conf > 0.5 and site <> 'b'\" --value total --prob conf"
    )
    events, rejected = [], []
    for number, row in enumerate(rows):
        site, price, n, conf = row.values()
        if conf <= 0.5 or site == "b":
            continue
        if price == "oops" or (n == 0 and price is not None):  # A sum with NULL is not computed.
            rejected.append(number)
        else:
            total = {} if None in (price, n) else {price * n + 14 // n: conf}
            events.append((None, f"{site}/{conf * 4:.0f}", total))

    def cell(value):
        return (
            "" if value is None else value if type(value) is str else str(value).replace(".", ",")
        )

    table = "site;price;n;conf\n" + "".join(";".join(map(cell, r.values())) + "\n" for r in rows)
    text = lines(*({name: x for name, x in row.items() if x is not None} for row in rows))
    step = rng.randint(200, 600)
    for first_line, reading in [
        (2, read(table, flags)),
        (2, follow(table.encode(), f"{flags} --decimal ,", step=step // 3, restart=True)),
        (1, read(text, flags, block_bytes=step, split_bytes=2 * step)),
        (0, decode(text.encode().splitlines(), flags, step=rng.choice([3, 30]))),
    ]:
        assert reading.events == events
        assert sorted(reading.reasons) == [first_line + number for number in rejected]
        assert reading.tally.read == len(rows)


@pytest.mark.parametrize(
    ("sql", "cells", "expected"),
    [
        ("x", ["007", "1.50", "NA"], ["007", "1.50", "NA"]),
        ("x + 1", ["007", "25%", '"1,234.5"', "NA"], ["8", "1.25", "1235.5", None]),
        ("x + 1", ["9007199254740993", "0.5"], ["9007199254740994", "1.5"]),
        ("x // 2", ["7", "7.0"], ["3", "3"]),
        ("coalesce(x, 0)", ["NA", "", "2"], ["0", "0", "2"]),
        ("coalesce(x, 'none')", ["007", "", "a"], ["007", "none", "a"]),
        ("lower(x)", ["NA", "1E5"], ["na", "1e5"]),
        ("x in ('a', '12')", ["12", "a", "7"], ["true", "true", "false"]),
        ("x = y", ["5", "5.0", "a"], ["true", "true", "false"]),
        ("x > y", ["10", "4"], ["true", "false"]),
        ("month(x)", ["01/02/2026", "25/03/2026", "2026-04-01T10:00:00Z"], ["2", "3", "4"]),
        ("x >= '2026-02-01'", ["25/01/2026", "02/03/2026"], ["false", "true"]),
        ("day(strptime(x, '%m/%d/%Y'))", ["01/02/2026"], ["2"]),
        ("x = '1.2.26'", ["1.2.26", "1.3.26"], ["true", "false"]),
        ("x::timestamp - timestamp '2026-01-01'", ["2026-01-02"], ["86400"]),
        ("x->'a'->'b'", ['"{""a"": {""b"": ""c""}}"'], ["c"]),
        ("list_sum([n * y for n in x::int[]])", ['"[1, 2]"'], ["15"]),
        ("list_filter(x::int[], n -> n > y)[1]", ['"[1, 9]"'], ["9"]),
        ("'a@file' || x", ["1"], ["a@file1"]),
    ],
)
def test_a_cell_of_a_table_means_what_it_does_without_sql(sql, cells, expected):
    text = "x,y,value\n" + "".join(f"{cell},5,1\n" for cell in cells)
    reading = read(text, f'--derive "key={sql}"')
    assert (reading.keys, reading.reasons) == (expected, {})


@pytest.mark.parametrize("decimal", ".,")
def test_a_cell_has_one_type_whether_or_not_arrow_can_cast_its_neighbours(decimal):
    cells = ["+1", "1.", ".5", "-0", "1e3", "1E-2", "007", "0x10", "1_0", "inf", "nan", "1e400"]
    cells += ["0,5", "1,234", "1.234", "-1,5", ",5", "5,", "07,5", "1,5e2"]
    cells += ["2026-01-05", "2026-01-05 10", "2026-01-05T10:00+01", "2026-01-05T10:00:00.5Z"]
    flags = f"--separator ; --decimal {decimal} --derive 'key=typeof(x) || [x]::varchar'"
    together = read("x;value\n" + "".join(f"{c};1\n" for c in [*cells, "5 Jan 2026"]), flags)
    alone = [read(f"x;value\n{cell};1\n", flags).keys for cell in cells]
    assert together.keys[:-1] == [key for keys in alone for key in keys]
    assert together.keys[0] == "BIGINT[1]"


def test_a_sum_of_many_columns_takes_few_queries_and_keeps_long_integers(monkeypatch):
    rng, compute, queries = random.Random(0), Engine.compute, []
    monkeypatch.setattr(Engine, "compute", lambda *args: queries.append(1) or compute(*args))
    rows = [[rng.choice([0, 2, 0.5]) for _ in range(6)] for _ in range(200)] + [[2**53 - 1] * 6]
    text = "a,b,c,d,e,f,value\n" + "".join(",".join(map(str, row)) + ",1\n" for row in rows)
    keys = read(text, "--derive key=a+b+c+d+e+f").keys
    assert keys == [str(sum(row)).removesuffix(".0") for row in rows]
    assert len(queries) < 10


def test_a_derived_number_is_not_read_again_in_the_notation_of_the_file():
    text = "a;b\n1,5;1\n1.234,5;1\n1,234;1\n"
    assert values(read(text, "--derive 'v=a * b' --derive value=v")) == [1.5, 1234.5, 1.234]


@pytest.mark.parametrize(
    ("text", "sql", "flag"),
    [('x\n"1,234"\n', "x * 2", "--decimal"), ("x\n01/02/2026\n", "month(x)", "--date-order")],
)
def test_a_notation_that_the_file_cannot_settle_stops_the_job(text, sql, flag):
    with pytest.raises(UsageError, match=flag):
        read(text, f"--derive 'value={sql}' --separator ,")


def test_times_are_in_the_zone_of_the_job():
    text = "t\n2026-01-05T10:00:00Z\n2026-01-05 10:00:00\n"
    flags = "--derive 'value=hour(t) + minute(t) / 60' --derive 'time=t + to_minutes(1)' "
    for zone in ("Asia/Kolkata", "+05:30"):
        reading = read(text, f"{flags} --timezone {zone}", timed=True)
        assert values(reading) == [15.5, 10]
        assert reading.times == [seconds(2026, 1, 5, 10, 1), seconds(2026, 1, 5, 4, 31)]


def test_parquet_and_workbooks():
    columns = {"day": [datetime(2026, 2, 1), datetime(2026, 3, 1)], "price": [1.5, 2.25]}
    small = pa.array([100, 100], pa.int8())
    pyarrow.parquet.write_table(pa.table(columns | {"n": small}), "in.parquet")
    book = openpyxl.Workbook()
    for row in [("day", "price", "n"), *zip(*columns.values(), [100, 100], strict=True)]:
        book.active.append(row)
    book.save("in.xlsx")
    flags = "--derive 'value=n * n * price' --filter 'month(day) = 3' --key @file"
    assert read_files("in.parquet", "in.xlsx", flags=flags).events == [
        (None, "in.parquet", {22500: 1}),
        (None, "in.xlsx", {22500: 1}),
    ]


def test_a_time_and_a_site_come_from_the_path():
    reading = read(
        "Start (s),value\n3,owl\n",
        """--derive "key=split_part(@file, '/', 1)" --derive "time=strptime("""
        """parse_filename(@file, true), '%Y%m%d_%H%M') + to_seconds(\\"Start (s)\\")" """,
        name="marsh/20260105_0630.csv",
        timed=True,
    )
    assert reading.events == [(seconds(2026, 1, 5, 6, 30, 3), "marsh", {"owl": 1})]


def test_label_and_score_from_json_inside_a_string():
    answers = [{"label": "fox", "score": 0.7}, {"label": "owl", "score": 0.8}]
    text = lines(*({"reply": {"body": json.dumps(answer)}} for answer in answers))
    text += lines({"reply": {"body": "{cut"}})
    flags = """--derive "value=reply.body->>'label'" --derive "prob=reply.body->>'score'" """
    for reading in (read(text, flags), decode(text.encode().splitlines(), flags)):
        assert reading.items == [{"fox": 0.7}, {"owl": 0.8}]
        (reason,) = reading.reasons.values()
        assert reason.startswith("--derive value fails where reply.body is '{cut': Malformed JSON")


def test_a_class_that_the_writer_left_out_gets_a_default():
    frames = [{"hits": [{"p": 0.7}]}, {"hits": [{"p": 0.6}, {"cls": 3, "p": 0.9}]}]
    flags = "--records hits --value cls --prob p"
    filled = f"{flags} --derive 'cls=coalesce(cls, 0)'"
    text = lines(*frames)
    for reading in (read(text, filled), follow(text.encode(), filled, step=30)):
        assert reading.items == [{0: 0.7}, {0: 0.6}, {3: 0.9}]
    assert "found no column 'cls' (--derive cls)" in read(lines(frames[0]), filled).said
    Path("in.jsonl").write_text(text)
    assert re.search(
        "1.3 in all had no value.*--derive", call("run", "in.jsonl", *flags.split()).stderr
    )


@pytest.mark.parametrize("step", [1, 100])
def test_a_nested_cell_has_its_own_type_whatever_lies_beside_it(step):
    records = [{"xs": [7, 2]}, {"xs": [0.5]}, {"xs": []}, {"xs": ["a"]}] * 20
    payloads = lines(*records[: 4 if step == 1 else None]).encode().splitlines()
    reading = decode(payloads, "--derive 'value=coalesce(xs[1] // 2, -1)'", step=step)
    assert values(reading)[:3] == [3, 0.25, -1]
    assert all(number % 4 == 3 for number in reading.reasons)


def test_a_derived_column_serves_any_flag():
    text = "n,label,logp\n1,a,-0.6931472\n1,b,-1.3862944\n2,a,0\n3,a,0\n"
    flags = "--derive 'logp=exp(logp)' --derive 'g=n + 1' --derive 'odd=n % 2 = 1' --item g"
    reading = read(text, f"{flags} --where odd=true --value label --prob logp")
    assert (reading.items, reading.tally.filtered) == ([{"a": 0.5, "b": 0.25}, {"a": 1}], 1)


def test_a_failure_is_a_reject_unless_a_sound_filter_drops_the_record():
    text = "x,keep\n0,1\n0,0\n2,1\n-1,1\n"
    derive = """--derive "value=if(x < 0, error('below zero'), 4 // x)" """
    reading = read(text, derive + "--filter keep --filter 'value > 0' --where value=2")
    assert (values(reading), reading.tally.filtered) == ([2], 1)
    assert list(reading.reasons) == [2, 5]
    assert reading.reasons[5] == "--derive value fails where x is '-1': below zero"


def test_many_failures_spare_the_other_records():
    reading = read("x\n" + "0\n1\n" * 50, "--derive 'value=1 // x'")
    assert (values(reading), list(reading.reasons)) == ([1] * 50, list(range(2, 102, 2)))


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("x +", "syntax error"),
        ("lowr(x)", 'Did you mean "lower"'),
        ("sqrt(x, x)", "No function matches"),
        ("x, y", "one expression"),
        ("x from t", "one expression"),
        ("1; select 2", "one expression"),
        ("x.lower()", "write lower"),
        ("random()", "replay"),
        ("now()", "replay"),
        ("current_date", "replay"),
        ("age(x)", "replay"),
        ("ago(x)", "replay"),
        ("current_setting('threads')", "replay"),
        ("sum(x)", "other rows"),
        ("geomean(x)", "other rows"),
        ("lag(x) over ()", "other rows"),
        ("(select 1 from read_text('in.txt'))", "other rows"),
        ("unnest(x)", "--records"),
        ("columns('x')", "name each column"),
    ],
)
def test_a_wrong_expression_is_refused_with_the_options(sql, cause):
    with pytest.raises(UsageError, match=f"--derive v: .*{cause}"):
        options(f'--derive "v={sql}"')


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--filter 'cnf > 0.5'", "no column 'cnf' .*did you mean 'conf'.* value, conf"),
        ("--derive 'a=b' --derive b=1", r"no column 'b' \(--derive a\)"),
        ("--derive 'a=value * 2'", "where value is 'car'.* value, conf"),
        ("--filter 'conf * 2'", "not true or false"),
    ],
)
def test_an_expression_that_does_not_fit_the_file_is_refused_with_its_columns(flags, cause):
    with pytest.raises(UsageError, match=cause):
        read("value,conf\ncar,0.5\nbus,0.25\n", flags)


def test_messages_warn_of_a_column_that_a_filter_misses():
    reading = decode([b'{"value": 1, "conf": 0.5}'], "--filter 'cnf > 0'")
    assert "warning: no column 'cnf'" in reading.said
    with pytest.raises(UsageError, match="no @file"):
        decode([b"{}"], "--key @file")


@pytest.mark.parametrize("query", ["FROM read_text('in.txt')", "SET enable_external_access = true"])
def test_the_engine_is_sealed(query):
    Path("in.txt").write_text("text")
    with pytest.raises(SqlError, match=r"disabled|locked"):
        Engine.shared().rows(query)


@pytest.mark.slow
def test_without_duckdb_only_sql_is_refused():
    Path("in.csv").write_text("value\n1\n")
    script = """
import sys; sys.modules["duckdb"] = None
from probstream.pipelines.cli import main
assert main("run in.csv --key=@file --truth-from=in.csv --id=value --truth=value".split()) == 0
assert main(["run", "in.csv", "--filter=true"]) == 2"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, "probstream[sql]" in done.stderr) == (0, True), done.stderr
