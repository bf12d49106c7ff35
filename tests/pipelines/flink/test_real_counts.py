"""Corrected counts and accuracy on Flink equal their definitions."""

import json

import numpy as np
import pytest

from support.cli import call
from support.flink import ON_FLINK
from support.real_counts import CORRECTED, accuracy_of, corrected_of, labelled_stream
from support.truth import close, pick

pytestmark = [pytest.mark.flink, pytest.mark.timeout(600)]


def test_a_finite_job_gives_the_definitions(cluster, tmp_path):
    dicts, truths = labelled_stream(np.random.default_rng(0), 400, 0.3)
    records = ({"dist": item, "answer": truth} for item, truth in zip(dicts, truths, strict=True))
    (path := tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    (row,) = call("run", path, "--truth=answer", "--aggregates=all", *ON_FLINK).rows
    found = {entry["value"]: [entry[field] for field in CORRECTED] for entry in row["top"]}
    assert found == close(corrected_of(dicts, truths))
    expected, _ = accuracy_of(dicts, truths)
    assert pick(row, expected) == close(expected)
