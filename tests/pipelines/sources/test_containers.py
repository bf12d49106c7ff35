"""Avro, ORC, `.npy`, pandas' JSON orients, and the folders of table formats."""

import gzip
import io
import json
import zlib
from datetime import UTC, datetime

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.sources.formats import avro, pandas_json
from support.reading import follow, read_files

TIME = datetime(1970, 1, 1, 0, 1, tzinfo=UTC)
RECORDS = [{"time": TIME, "top": [{"c": "owl", "p": 0.5}, {"c": None, "p": 7.0}]}] * 300
FLAGS = "--records top --value c --prob p"
_BOX = [{"name": "c", "type": ["null", "string"]}, {"name": "p", "type": "double"}]
_TOP = {"type": "array", "items": {"type": "record", "name": "box", "fields": _BOX}}
_TIME = {"type": "long", "logicalType": "timestamp-millis"}
_FIELDS = [{"name": "time", "type": _TIME}, {"name": "top", "type": _TOP}]


def as_avro(codec):
    file = io.BytesIO()
    schema = {"type": "record", "name": "frame", "fields": _FIELDS}
    fastavro.writer(file, schema, RECORDS, codec, sync_interval=1000)
    return file.getvalue()


def as_orc():
    orc.write_table(pa.Table.from_pylist(RECORDS), file := io.BytesIO())
    return file.getvalue()


def as_npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (path := tmp_path / "input").write_bytes(data)
        return path

    return save


@pytest.mark.parametrize("kind", ["null", "deflate", "bzip2", "xz", "orc"])
def test_avro_and_orc(saved, kind):
    path = saved(data := as_orc() if kind == "orc" else as_avro(kind))
    whole = read_files(path, flags=FLAGS, timed=True)
    assert whole.events == [(60, None, {"owl": 0.5})] * 300
    assert list(whole.reasons) == list(range(1, 301))
    cut = read_files(path, flags=FLAGS, timed=True, split_bytes=500, block_bytes=3000)
    assert cut.outcome == whole.outcome
    with pytest.raises(ProbstreamError, match="cut short"):
        read_files(saved(data[:-20]), flags=FLAGS)
    with pytest.raises(UsageError, match="cannot be followed"):
        follow(data, FLAGS)


def test_avros_other_codecs_need_no_other_library():
    data = b"owl" * 100
    snappy = pa.compress(data, "snappy", asbytes=True) + zlib.crc32(data).to_bytes(4)
    assert avro._unpacked("snappy", snappy) == data
    assert avro._unpacked("zstandard", pa.compress(data, "zstd", asbytes=True)) == data


def test_what_is_loaded_in_one_piece_has_a_limit(saved, monkeypatch):
    for module in (avro, pandas_json):
        monkeypatch.setattr(module, "MAX_LOADED_BYTES", 500)
    for data in (
        as_avro("deflate"),
        json.dumps({"columns": ["value"], "data": [[1]] * 500}).encode(),
    ):
        with pytest.raises(UsageError, match="limit"):
            read_files(saved(data))


@pytest.mark.parametrize("name", ["ORCID", "PAR1", "ARROW1"])
def test_a_table_whose_header_begins_like_a_binary_format(read, name):
    assert read(text := f"{name},value\nx,1\n").items == [{1: 1}]
    assert follow(text.encode(), step=1).items == [{1: 1}]


def test_an_arrow_stream_cannot_be_followed():
    pa.ipc.new_stream(file := io.BytesIO(), pa.schema({"value": pa.int64()})).close()
    with pytest.raises(UsageError, match="cannot be followed"):
        follow(file.getvalue())


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["<f8", ">f4", "<f2"])
def test_a_saved_matrix(saved, kind, order):
    matrix = np.array([[0.75, 0.25], [0.5, 0.5], [0.25, 0.75]], kind, order=order)
    reading = read_files(saved(as_npy(matrix)), flags="--classes a,b", block_bytes=80)
    assert reading.items == [{"a": a, "b": b} for a, b in matrix.tolist()]


def test_other_arrays(saved):
    assert read_files(saved(as_npy(np.array([0.5, 0.25])))).items == [{1: 0.5}, {1: 0.25}]
    named = np.array([("owl", 0.5)], [("value", "U5"), ("prob", "f4")])
    assert read_files(saved(as_npy(named))).items == [{"owl": 0.5}]
    for data, cause in (
        (as_npy(np.array([{}], object)), "pickled"),
        (as_npy(np.zeros((2, 2, 2))), "reshape"),
        (as_npy(np.zeros((9, 2)))[:-1], "cut short"),
    ):
        with pytest.raises(UsageError, match=cause):
            read_files(saved(data))


_ROWS = [{"value": "owl", "prob": 0.5}, {"value": "bat", "prob": 0.25}]
_CELLS = [["owl", 0.5], ["bat", 0.25]]
ORIENTS = {
    "split": {"columns": ["value", "prob"], "index": [0, 1], "data": _CELLS},
    "columns": {"value": {"0": "owl", "1": "bat"}, "prob": {"0": 0.5, "1": 0.25}},
    "columns, named rows": {"value": {"x": "owl", "y": "bat"}, "prob": {"x": 0.5, "y": 0.25}},
    "index": dict(enumerate(_ROWS)),
    "table": {"schema": {"fields": [{"name": "value", "type": "string"}]}, "data": _ROWS},
    "values": _CELLS,
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("orient", ORIENTS)
def test_the_json_orients_of_pandas(saved, orient, pack):
    path = saved(pack(json.dumps(ORIENTS[orient]).encode()))
    flags = "--value 1 --prob 2" * (orient == "values")
    assert read_files(path, flags=flags).items == [{"owl": 0.5}, {"bat": 0.25}]


@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_that_keeps_old_rows_is_not_read_as_plain_parquet(tmp_path, mark, kind):
    file = tmp_path / "t" / "data" / "day=1" / "a.parquet"
    file.parent.mkdir(parents=True)
    pq.write_table(pa.table({"value": [1]}), file)
    (tmp_path / "t" / mark).parent.mkdir()
    assert kind != "Iceberg" or read_files(tmp_path).items  # Any folder may be called metadata.
    (tmp_path / "t" / mark).write_text("{}")
    for given in (tmp_path, tmp_path / "t", file.parent, tmp_path / "**" / "*.parquet"):
        with pytest.raises(UsageError, match=f"the {kind} table .*overwritten"):
            read_files(given)
    assert f"belongs to the {kind} table" in read_files(file).said
