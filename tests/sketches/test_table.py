"""A table's rows equal the definitions, whatever their neighbours are and wherever input is cut."""

import numpy as np
import pytest

from probstream.pipelines.job.options import Options
from probstream.sketches import Items, Summary
from probstream.sketches.aggregates import NAMES
from probstream.sketches.kernels import convolution
from probstream.sketches.kernels.grouping import Groups
from probstream.sketches.kernels.wire import ByteReader, ByteWriter
from probstream.sketches.summary import decode_rows, encode_rows, plan_of, summary_at
from probstream.sketches.table.columns import to_python
from probstream.sketches.table.table import SummaryTable
from probstream.sketches.table.table_bytes import read_table, write_table
from support.streams import fed, small_items
from support.truth import by_definition, close, count_masses, pick

SETTINGS = {"aggregates": "all", "top": 100, "chances": ["count>=2", "count(1)=1", "count(a)<2"]}
WINDOWS = {
    "empty": lambda rng: [],
    "absent": lambda rng: [{}, {5: 0.0}],
    "tiny": lambda rng: small_items(rng, rng.integers(1, 5)),
    "certain": lambda rng: [{int(n): 1.0} for n in rng.integers(0, 9, rng.integers(1, 80))],
    "numeric": lambda rng: small_items(rng, rng.integers(5, 60), (-2.5, 0.125, 1, 7, 1e3)),
    "past the average's table": lambda rng: small_items(rng, 250),
    "labelled": lambda rng: small_items(rng, 30, ["a", "bb", "é" * 9]),
    "mixed": lambda rng: [{"a": 0.5}, {2**60 + 1: 0.25}, *small_items(rng, 9, ["a", 1, 2.5])],
    "overflowing": lambda rng: [
        {int(n): 0.5} | {n + k / 32: 1 / 64 for k in range(1, 21)} for n in rng.permutation(220)
    ],
}


def through_bytes(table, rng):
    if rng.random() < 0.5:
        return decode_rows(encode_rows(table))
    write_table(table, out := ByteWriter("Summary"))
    return read_table(table.plan, ByteReader(out.finish(), "Summary"))


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_windows_cut_anywhere(seed):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(list(WINDOWS)[: None if seed % 3 == 0 else -1], rng.integers(1, 14)).tolist()
    kinds += list(WINDOWS) if seed == 0 else []
    windows = [WINDOWS[kind](rng) for kind in kinds]
    records = [(number, item) for number, items in enumerate(windows) for item in items]
    records = [records[at] for at in rng.permutation(len(records))]
    cuts = [0, *np.sort(rng.integers(0, len(records) + 1, seed % 5)), len(records)]

    parts = []
    for some in map(records.__getitem__, map(slice, cuts, cuts[1:])):
        groups = Groups(np.array([number for number, _ in some], np.int64), len(windows))
        items = Items.from_dicts(item for _, item in some)
        parts.append(through_bytes(SummaryTable.of(plan_of(SETTINGS), items, groups), rng))
    owners = np.tile(np.arange(len(windows)), len(parts))
    table = SummaryTable.concat(parts).merged(Groups(owners, len(windows)))

    rows = to_python(through_bytes(table, rng).estimate(), len(windows))
    for kind, items, row in zip(kinds, windows, rows, strict=True):
        exact = by_definition(items)
        everything, ones, letters = (count_masses(items, value) for value in (None, 1, "a"))
        chances = everything[2:].sum(), ones[1:2].sum(), letters[:2].sum()
        assert list(row["chances"].values()) == close(list(chances)), kind
        if kind == "overflowing":
            for field in ("distinct_count", "repeat_rate", "median"):
                assert row[f"{field}_low"] <= exact.pop(field) <= row[f"{field}_high"]
            counts = {entry["value"]: entry["count"] for entry in exact.pop("top")}
            assert all(e["low"] <= counts[e["value"]] <= e["high"] for e in row["top"])
        for entry in row["top"]:  # test_real_counts.py checks these.
            del entry["predicted"], entry["precision"], entry["recall"]
        assert pick(row, exact) == close(exact), kind


def test_many_groups_of_uneven_size_merge(monkeypatch):
    monkeypatch.setattr(convolution, "_TABLES", 20)
    owners = np.arange(12).repeat([8, 8, 11, 8, 9, 8, 8, 8, 1, 2, 30, 23])
    items = Items.from_dicts([{1: 0.5}] * len(owners))
    each = SummaryTable.of(plan_of(SETTINGS), items, Groups(np.arange(len(items)), len(items)))
    found = each.merged(Groups(owners, 12)).estimate()
    sizes = np.bincount(owners)
    assert found["chances"]["count(1)=1"] == pytest.approx(sizes / 2.0**sizes)
    assert found["avg"] == pytest.approx(np.ones(12))


def test_a_summarys_bytes_do_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    summaries = [fed(Summary(**SETTINGS), make(rng)) for make in WINDOWS.values()]
    alone = [summary.to_bytes() for summary in summaries]
    table = decode_rows(alone)
    assert encode_rows(table) == alone
    assert [summary_at(table, row).to_bytes() for row in range(len(table))] == alone


def test_the_help_names_every_aggregate():
    assert Options.options()["aggregates"].help.startswith(f"of {', '.join(NAMES)};")
