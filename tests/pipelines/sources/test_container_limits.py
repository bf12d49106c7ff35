"""Containers lose no row in silence, and a row that is past a limit is rejected alone."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather, orc

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.sources.finite import inspection
from probstream.pipelines.sources.formats import columnar, elements, row_sizes
from support.reading import lines, read_files

WRITERS = {"parquet": pq.write_table, "orc": orc.write_table, "arrow": feather.write_feather}


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(row_sizes, "MAX_RECORD_BYTES", 1000)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "long",
    [{"value": ["x" * 1001], "prob": [0.5]}, {"value": ["x"] * 200, "prob": [0.0] * 200}],
    ids=["label", "alternatives"],
)
def test_a_long_row_is_rejected_alone_and_not_shown(tmp_path, small_limit, kind, long):
    good = {"value": ["owl"], "prob": [0.5]}
    WRITERS[kind](pa.Table.from_pylist([long, good, long, long, good]), path := tmp_path / "a")
    reading = read_files(path)
    assert reading.items == [{"owl": 0.5}] * 2
    assert list(reading.reasons) == [1, 3, 4]
    assert all("longer than" in r.reason and len(r.record) < 10 for r in reading.rejects)
    with path.open("rb") as file:
        assert columnar.first_rows(kind, file, 10) == [good]


_TEXTS = ["a", None, "x" * 1001, "b"]
_LISTS = [[1], None, [0] * 300, []]


@pytest.mark.parametrize(
    "column",
    [
        pa.array(_TEXTS).dictionary_encode(),
        pa.array(_TEXTS, pa.string_view()),
        pa.array(_TEXTS, pa.json_()),
        pa.array([{"inner": [text]} for text in _TEXTS]),
        pa.array([{"k": text} for text in _TEXTS], pa.map_(pa.string(), pa.string())),
        pa.array([[text] for text in _TEXTS], pa.list_(pa.string(), 1)),
        pa.array(_LISTS, pa.large_list(pa.int8())),
        pa.array([row and [None] * len(row) for row in _LISTS], pa.list_(pa.null())),
    ],
    ids=lambda column: str(column.type),
)
def test_a_long_row_is_found_in_every_layout(small_limit, column):
    parts = row_sizes.split_at_long_rows(pa.record_batch({"x": column})[1:])
    assert [part and len(part) for part in parts] == [1, None, 1]


def test_parquet_is_refused_by_its_metadata_before_a_huge_row_is_decoded(tmp_path, monkeypatch):
    monkeypatch.setattr(columnar, "MAX_LOADED_BYTES", 1000)
    pq.write_table(pa.table({"prob": [[0.0] * 200]}), path := tmp_path / "a")
    with pytest.raises(ProbstreamError, match="too large to load"):
        read_files(path)


@pytest.mark.parametrize("before", [1, 100], ids=["python", "arrow"])
def test_a_record_with_too_many_elements_is_one_reject(read, monkeypatch, before):
    monkeypatch.setattr(elements, "MAX_ELEMENTS", 50)
    good, crowded = {"a": [{"b": [{"value": 1}]}]}, {"a": [{"b": [{}] * 30}] * 2}
    reading = read(lines(*[good] * before, crowded, good), "--records a.b")
    assert (reading.tally.used, reading.tally.rejected) == (before + 1, 1)
    assert "elements" in reading.reasons[before + 1]


def test_a_long_document_of_empty_objects_is_refused_from_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "_SAMPLES", (100, 1000, 100_000))
    monkeypatch.setattr(inspection, "MAX_ELEMENTS", 500)
    (path := tmp_path / "a").write_text(json.dumps({"rows": [{}] * 400, "prob": 0.5}))
    assert read_files(path, flags="--records rows --prob prob").tally.used == 400
    path.write_text(json.dumps({"rows": [{}] * 600, "prob": 0.5}))
    with pytest.raises(UsageError, match="no column"):
        read_files(path, flags="--records rows --prob prob")


def save_all(path, *arrays):
    with path.open("wb") as file:
        for array in arrays:
            np.save(file, array)
    return path


def test_arrays_saved_into_one_file_are_all_read(tmp_path):
    matrix = np.array([[0.75, 0.25], [0.5, 0.5], [0.125, 0.875]])
    path = save_all(tmp_path / "a", matrix[:1], matrix[:0], np.asfortranarray(matrix[1:]))
    reading = read_files(path, flags="--classes a,b")
    assert reading.items == [{"a": a, "b": b} for a, b in matrix.tolist()]
    assert "3 arrays" in reading.said and "warning" not in reading.said
    assert "warning: it holds 3 arrays" in read_files(save_all(path, *matrix)).said
    with pytest.raises(UsageError, match="unlike arrays"):
        read_files(save_all(path, matrix, np.arange(3)))
    path.write_bytes(save_all(path, matrix).read_bytes() + b"more")
    with pytest.raises(UsageError, match="damaged"):
        read_files(path)


def test_arrow_streams_written_into_one_file_are_all_read(tmp_path):
    def stream(**columns):
        with pa.ipc.new_stream(file := io.BytesIO(), pa.table(columns).schema) as writer:
            writer.write(pa.table(columns))
        return file.getvalue()

    (path := tmp_path / "a").write_bytes(stream(value=[1]) + stream(value=[2]))
    assert read_files(path).items == [{1: 1}, {2: 1}]
    path.write_bytes(stream(value=[1]) + stream(other=[2]))
    with pytest.raises(ProbstreamError, match="other columns"):
        read_files(path)


@pytest.fixture
def sink(tmp_path):
    """A Spark sink of four files, whose values are their numbers, and a writer of its log."""
    (tmp_path / "day=1").mkdir()
    (tmp_path / "_spark_metadata").mkdir()
    for number in range(4):
        (tmp_path / "day=1" / f"part {number}.json").write_text(lines({"value": number}))

    def log(name, *numbers, action="add"):
        paths = (f"hdfs://elsewhere/out/day=1/part%20{number}.json" for number in numbers)
        entries = (json.dumps({"path": path, "action": action}) for path in paths)
        (tmp_path / "_spark_metadata" / name).write_text("\n".join(["v1", *entries]))

    return log


def test_only_the_files_in_the_log_of_a_spark_sink_are_read(tmp_path, sink):
    with pytest.raises(UsageError, match=r"no file .* in Spark's log"):
        read_files(tmp_path)
    sink("0", 0)
    sink("1", 2)
    sink(".2.tmp", 3)
    for given in (tmp_path, tmp_path / "day=1", tmp_path / "*" / "*.json"):
        reading = read_files(given)
        assert reading.items == [{0: 1}, {2: 1}]
        assert "part 1.json and 1 more: warning: not read" in reading.said
    named = read_files(tmp_path / "day=1" / "part 1.json")
    assert named.items == [{1: 1}] and "Spark's log" in named.said


def test_a_compacted_spark_log_replaces_the_batches_before_it(tmp_path, sink):
    sink("8", 0)
    sink("9.compact", 1, 2)
    sink("10", 3)
    sink("11", 2, action="delete")
    assert read_files(tmp_path).items == [{1: 1}, {3: 1}]
    sink("13", 0)
    with pytest.raises(UsageError, match="batch 12 is missing"):
        read_files(tmp_path)
