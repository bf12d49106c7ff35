"""A merge of stored windows against a run over the records themselves."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.cli import call
from support.results import close_to

EXACT = ["key", "window_start", "window_end", "pane", "items", "p_empty"]
EXACT += ["count", "count_stddev", "sum", "sum_stddev", "avg"]


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Two hours. Key `few` stays within the sketches' exact range, and `many` leaves it."""
    rng, size = np.random.default_rng(0), 60_000
    many = rng.random(size) < 0.98
    table = pa.table(
        {
            "time": 1767607200 + rng.uniform(0, 7200, size),
            "key": np.where(many, "many", "few"),
            "value": np.where(many, rng.integers(0, 50_000, size), rng.integers(0, 30, size)),
            "prob": rng.random(size),
        }
    )
    path = tmp_path_factory.mktemp("records") / "records.parquet"
    pq.write_table(table, path)
    return path


def truth(records, row):
    table = pq.read_table(records).to_pydict()
    time, key, values, probs = map(np.array, table.values())
    start = np.datetime64(row["window_start"].removesuffix("Z"), "s").astype(int)
    mine = (key == row["key"]) & (start <= time) & (time < start + 3600)
    values, probs = values[mine], probs[mine]
    weights = np.bincount(values, probs)
    return {
        "distinct_count": -np.expm1(np.bincount(values, np.log1p(-probs))).sum(),
        "repeat_rate": (weights**2).sum() + (probs * (1 - probs)).sum(),
        "median": np.searchsorted(weights.cumsum(), weights.sum() / 2),
    }, weights


def test_an_hour_of_stored_minutes_equals_a_run_by_the_hour(store, records):
    assert call("run", records, "--key", "key", "--window", "1m", "--output", store).code == 0
    direct = call("run", records, "--key", "key", "--window", "1h").rows
    merged = call("query", store, "--every", "1h").rows
    assert len(merged) == 4
    for ours, theirs in zip(merged, direct, strict=True):
        assert list(ours) == list(theirs)
        if ours["key"] == "few":
            assert ours == close_to(theirs)
            continue
        assert [ours[name] for name in EXACT] == close_to([theirs[name] for name in EXACT])
        figures, weights = truth(records, ours)
        for name, value in figures.items():
            assert ours[f"{name}_low"] <= value <= ours[f"{name}_high"]
            assert ours[f"{name}_low"] < ours[f"{name}_high"]
            assert ours[name] == pytest.approx(theirs[name], rel=0.03)
        for entry in ours["top"]:
            assert entry["low"] - 1e-9 <= weights[entry["value"]] <= entry["high"] + 1e-9


@pytest.mark.parametrize("windows", [["--window", "10m", "--slide", "5m"], ["--session", "20s"]])
def test_a_whole_store_equals_a_run_without_windows(sqlite_store, records, windows):
    run = ["run", records, "--where", "key=few"]
    assert call(*run, *windows, "--output", sqlite_store).code == 0
    [merged], [direct] = call("query", sqlite_store).rows, call(*run).rows
    assert merged | {"window_start": None, "window_end": None} == close_to(direct)
