"""Finite files on Flink give what they give on one machine."""

import json
from pathlib import Path

import psycopg
import pytest

from support.cli import call
from support.flink import ON_FLINK
from support.ledger import ORIGIN, WINDOWS, Ledger, assert_exact, assert_same, stored

pytestmark = [pytest.mark.flink, pytest.mark.timeout(600)]


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    """Two files, one with a broken line, in a folder that is current here but not for workers."""
    ledger = Ledger()
    (tmp_path / "in").mkdir()
    for name, span in (("a", (20, 40)), ("b", (90, 200))):
        lines = [json.dumps(record) for record in ledger.draw(*span)]
        (tmp_path / "in" / f"{name}.jsonl").write_text(
            "\n".join([*lines, "{broken" * (name == "b")])
        )
    monkeypatch.chdir(tmp_path)
    return ledger


def test_results_come_back_in_order_from_the_cluster(cluster, ledger):
    words = "run", "in/*.jsonl", *WINDOWS["session"]
    found, wanted = call(*words, *ON_FLINK), call(*words)
    assert len(found.rows) == len(ledger.answer("session"))
    assert_same(found.rows, wanted.rows)
    assert found.tally == wanted.tally


def test_workers_write_to_a_database_themselves(cluster, ledger, postgres):
    mixed = [{"time": ORIGIN, "key": "mixed", "value": value} for value in (1, "one")]
    Path("in/c.jsonl").write_text("\n".join(map(json.dumps, mixed)))
    Path("in/d.jsonl").write_text(
        json.dumps({"time": ORIGIN, "key": "mixed", "values": [1, "None"], "probs": [0.5, 0.25]})
    )
    outputs = "--output", postgres, "--rejects", postgres
    outcome = call("run", "in", *WINDOWS["sliding"], *outputs, *ON_FLINK)
    assert outcome.code == 0, outcome.stderr
    rows = {window: row for window, row in stored(postgres).items() if window[0] != "mixed"}
    assert_exact(rows, ledger.answer("sliding"))
    assert "2 of them hold both numbers and text" in outcome.stderr
    assert "a probability of 0.25 in all was dropped" in outcome.stderr
    assert (outcome.tally["used"], outcome.tally["rejected"]) == (len(ledger.records) + 3, 1)
    with psycopg.connect(postgres) as database:
        rejects = database.execute("SELECT record FROM probstream_rejects").fetchall()
    assert rejects == [("{broken",)]
