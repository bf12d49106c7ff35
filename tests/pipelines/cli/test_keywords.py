"""`summarize` against the command line."""

import json
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from probstream.pipelines import summarize
from probstream.pipelines.errors import ProbstreamError, UsageError
from support.cli import call
from support.truth import close


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    cat, dog = rng.integers(0, 64, (2, 300)) / 128
    cat[[7, 200]] = 1.5
    columns = {
        "time": np.datetime64("2026-01-05T10:00", "us") + rng.integers(0, 300 * 10**6, 300),
        "camera": rng.choice(["gate", "Yard", "é", None], 300).tolist(),
        "seen": rng.choice(["cat", "dog"], 300).tolist(),
    }
    return pa.table(columns | {"cat": cat, "dog": dog})


def counts(table):
    return {top["value"]: top["count"] for top in table["top"][0].as_py()}


@pytest.mark.parametrize(
    ("keywords", "flags"),
    [
        ({"window": "1m", "key": "camera"}, "--window 1m --key camera"),
        (
            {"window": timedelta(minutes=2), "slide": 30, "per_value": True, "strict": False},
            "--window 2m --slide 30s --per-value",
        ),
        (
            {"session": "4s", "key": ["camera"], "quantiles": [0.1, 0.9], "top": 1, "early": 5},
            "--session 4s --key camera --quantiles 0.1,0.9 --top 1 --early 5s",
        ),
        (
            {"aggregates": "all", "alert": ["count>=3"], "truth": "seen", "where": {"camera": "é"}},
            "--aggregates all --alert count>=3 --truth seen --where camera=é",
        ),
        ({"where": "camera=none"}, "--where camera=none"),
    ],
)
def test_results_and_messages_are_the_command_lines(
    table, keywords, flags, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    pq.write_table(table, "frame")
    said = call("run", "frame", "--outcomes=cat,dog", *flags.split(), "-o", "out.parquet").stderr
    expected = pq.read_table("out.parquet")
    for data in (table, table.to_pandas(), pl.from_arrow(table), "frame"):
        found = summarize(data, outcomes=["cat", "dog"], **keywords)
        assert found.schema == expected.schema
        assert found.to_pylist() == close(expected.to_pylist())
        printed = capsys.readouterr()
        assert (printed.out, printed.err) == ("", said)


def test_outputs_and_rejects_are_written_too(table, tmp_path):
    store, rejects = tmp_path / "out.db", tmp_path / "rejects.jsonl"
    found = summarize(table, outcomes="cat,dog", window="1h", output=store, rejects=rejects)
    assert call("query", store).rows[0]["count"] == found["count"][0].as_py()
    places = [json.loads(line)["place"] for line in rejects.read_text().splitlines()]
    assert places == ["frame:8", "frame:201"]


@pytest.mark.parametrize(
    ("frame", "keywords", "expected"),
    [
        ({"dist": [{"a": 0.5}, {"b": 0.25, "a": 0.5}]}, {}, {"a": 1, "b": 0.25}),
        ({"dist": [{1: 0.5}, {np.int64(2): np.float32(0.25)}]}, {}, {"1": 0.5, "2": 0.25}),
        ({"dist": [{f"w{n}": n / 512} for n in range(300)]}, {"top": 1}, {"w299": 299 / 512}),
        ({"value": ["a", 1, None], "notes": [object(), 1, {}]}, {}, {"a": 1, "1": 1}),
        ({"value": pd.Categorical(["a", "a"]), "prob": [0.5, 0.25]}, {}, {"a": 0.75}),
        ({0: [0.5], "a, b": [0.25]}, {"outcomes": [0, "a, b"]}, {"0": 0.5, "a, b": 0.25}),
        ({"p=1": [0.5]}, {"outcomes": {"p=1": "cat"}}, {"cat": 0.5}),
        (
            {"prob": [np.array([0.5, 0.25])]},
            {"classes": np.array(["x, y", "z"])},
            {"x, y": 0.5, "z": 0.25},
        ),
    ],
)
def test_whatever_a_pandas_frame_holds(frame, keywords, expected):
    assert counts(summarize(pd.DataFrame(frame), **keywords)) == expected


def test_a_named_index_and_a_matrix_are_read():
    times = pd.DatetimeIndex(["2026-01-05 10:00:30+01:00"], name="time")
    found = summarize(pd.DataFrame({"value": [3]}, times), window="1m")
    assert found["window_start"][0].as_py().isoformat() == "2026-01-05T09:00:00+00:00"
    assert counts(summarize(np.array([[0.5, 0.25]]), classes=["a", "b"])) == {"a": 0.5, "b": 0.25}


def test_the_remedy_is_a_call_that_works():
    frame = pd.DataFrame({"category_id": [1, 2, 2], "score": [0.5, 0.25, 0.5]})
    with pytest.raises(UsageError, match=r"^frame: ") as raised:
        summarize(frame, top=1)
    assert raised.value.__notes__ == [f"try: {raised.value.remedy}"]
    assert counts(eval(raised.value.remedy)) == {"2": 0.75}


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        ({"value": [1]}, {"windw": "1m"}, "unknown argument windw; did you mean window"),
        ({"value": [1]}, {"window": "soon"}, "'soon' is not a duration"),
        ({"value": [1]}, {"labels": "no"}, "labels takes True or False"),
        ({"value": [1]}, {"key": {"a": 1}}, "key takes no dict"),
        ({"value": [1]}, {"follow": True}, "live input never ends"),
        ({"value": [1], "prob": [-1.0]}, {"strict": True}, "^frame:1: .*stopped by --strict"),
        ({"value": [float("inf")]}, {}, "every record was rejected"),
        ("-missing.csv", {}, "no such file: -missing.csv"),
        (pd.Series([1]), {}, "Series"),
        (7, {}, "expected a pandas or polars frame"),
    ],
)
def test_a_wrong_call_is_named(data, keywords, message):
    with pytest.raises(ProbstreamError, match=message):
        summarize(data, **keywords)


def test_beam_is_not_imported():
    script = (
        "import sys; from probstream.pipelines import summarize; summarize({'value': [1]});"
        "assert 'apache_beam' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
