"""A time that Arrow's ORC reader cannot hold costs no more than it does in Parquet."""

import sys
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from probstream.pipelines.errors import ProbstreamError
from support.reading import read_files

TIMES = [datetime(2026, 1, 5, 0, 0, 1, 250_000), datetime(9999, 12, 31), datetime(1, 1, 1), None]


def table(zone=None):
    times = pa.array(TIMES, pa.timestamp("us", zone))
    guesses = [{"value": "owl", "prob": 0.5, "until": [time]} for time in TIMES]
    return pa.table({"time": times, "guess": guesses, "camera": list("abcd")})


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_far_time_matters_only_to_its_record(tmp_path, zone):
    orc.write_table(table(zone), tmp_path / "a.orc")
    pq.write_table(table(zone), tmp_path / "a.parquet")
    flags = "--value guess.value --prob guess.prob --key camera"
    ours, theirs = (
        read_files(tmp_path / name, flags=flags, timed=True) for name in ("a.orc", "a.parquet")
    )
    assert ours.events[0] == (TIMES[0].replace(tzinfo=UTC).timestamp(), "a", {"owl": 0.5})
    assert ours.outcome == theirs.outcome
    assert 2 in ours.reasons


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyorc", None)
    orc.write_table(table(), path := tmp_path / "a.orc")
    with pytest.raises(ProbstreamError, match=r"2262, .* 'probstream\[orc\]'"):
        read_files(path, flags="--value guess.value --prob guess.prob", timed=True)
