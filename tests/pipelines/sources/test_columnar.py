"""Parquet, Arrow and workbooks."""

import gzip
from datetime import date, datetime, time
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.finite.splits import read_split
from support.reading import read_files


@pytest.fixture
def parquet(tmp_path):
    def write(name="a.parquet", row_group_size=None, **columns):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), path, row_group_size=row_group_size)
        return path

    return write


def lists(cells, kind):
    return pa.array([cells], kind)


_TEXT, _HALVES = pa.array(["a", "2"]), pa.array(np.array([0.25, 0.5], np.float16))
_ENTRIES = [{"label": "a", "score": 0.25}, {"label": "2", "score": 0.5}]
_DECIMALS = [Decimal("0.25"), Decimal("0.50")]
COLUMNS = {
    "dictionary and float16": {
        "values": pa.ListArray.from_arrays([0, 2], _TEXT.dictionary_encode()),
        "probs": pa.ListArray.from_arrays([0, 2], _HALVES),
    },
    "large and fixed-size lists": {
        "values": lists(["a", "2"], pa.large_list(pa.large_string())),
        "probs": lists([0.25, 0.5], pa.list_(pa.float32(), 2)),
    },
    "bytes and decimals": {"values": [[b"a", b"2"]], "probs": [_DECIMALS]},
    "lists as text": {"values": ["['a', 2]"], "probs": ["[0.25, 0.5]"]},
    "map": {
        "dist": lists([("a", 0.25), ("2", 0.5), ("b", None)], pa.map_(pa.string(), pa.float32()))
    },
    "struct": {"dist": [{"a": 0.25, "2": 0.5}]},
    "struct of decimals": {"dist": [dict(zip("a2", _DECIMALS, strict=True))]},
    "list of structs": {"dist": [_ENTRIES]},
}


@pytest.mark.parametrize("columns", COLUMNS)
def test_column_types(parquet, columns):
    assert read_files(parquet(**COLUMNS[columns])).items == [{"a": 0.25, 2: 0.5}]


def test_nested_fields_and_typed_keys(parquet):
    path = parquet(meta=[{"site": 7, "day": date(2026, 1, 5)}], found=[_ENTRIES], on=[True])
    flags = "--key meta.site,meta.day --value found.label --prob found.score --where on=True"
    assert read_files(path, flags=flags).events == [(None, "7,2026-01-05", {"a": 0.25, 2: 0.5})]


@pytest.mark.parametrize("kind", [pa.int32(), pa.uint64(), pa.float32(), pa.decimal128(22, 2)])
def test_a_number_is_the_same_in_any_type(parquet, kind):
    assert read_files(parquet(value=pa.array([1, None]).cast(kind))).items == [{1: 1}, {}]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize(("zone", "seconds"), [(None, 3600), ("UTC", 7200), ("Asia/Tokyo", 7200)])
def test_timestamps(parquet, unit, zone, seconds):
    times = pa.array([7200, None], pa.timestamp("s", zone)).cast(pa.timestamp(unit, zone))
    reading = read_files(parquet(time=times, value=[1, 1]), flags="--timezone +01", timed=True)
    assert (reading.times, list(reading.reasons)) == ([seconds], [2])


def test_dates_and_times_of_day(parquet):
    path = parquet(d=[date(1970, 1, 2)], t=[time(0, 1)], ms=[1769349900000], value=[1])
    for flags, seconds in {"d": 86_400, "d,t": 86_460, "ms": 1769349900}.items():
        assert read_files(path, flags=f"--time {flags}", timed=True).times == [seconds]


@pytest.mark.parametrize("classes", [3, 1000])
def test_softmax_in_float32_is_not_rejected(parquet, classes):
    scores = np.exp(np.random.default_rng(0).normal(0, 5, (100, classes)).astype(np.float32))
    probs = list(scores / scores.sum(axis=1, keepdims=True))
    assert read_files(parquet(values=[list(range(classes))] * 100, probs=probs)).tally.used == 100


def test_softmax_rounded_to_two_places_is_not_rejected(parquet):
    probs = list(np.random.default_rng(0).dirichlet([1] * 5, 500).round(2).astype(np.float32))
    assert read_files(parquet(values=[list(range(5))] * 500, probs=probs)).tally.used == 500


def test_a_reject_names_its_row_in_the_whole_file(parquet):
    path = parquet(row_group_size=2, value=range(7), prob=[0.5] * 5 + [-1, 0.5])
    (reject,) = read_files(path, split_bytes=1).rejects
    assert (reject.place, reject.record) == (f"{path}:6", '{"value": 5, "prob": -1.0}')


def test_hive_folders_give_columns_and_markers_are_passed_over(parquet, tmp_path):
    parquet("key=a%2Fb/day=2026-01-05/part-0.parquet", value=[1])
    parquet("key=007/day=2026-01-06/part-0.parquet", value=[2])
    parquet("key=__HIVE_DEFAULT_PARTITION__/day=2026-01-05/part-0.parquet", value=[3])
    parquet("_temporary/part-0.parquet", value=[4])
    for marker in ("_SUCCESS", ".part-0.parquet.crc"):
        (tmp_path / marker).write_text("x")
    assert read_files(tmp_path).keys == ["007", None, "a/b"]
    assert read_files(tmp_path, flags="--where day=2026-01-06 --time day", timed=True).items == [
        {2: 1}
    ]


def test_batches_are_bounded_and_repeated_text_stays_encoded(parquet):
    count = 100_000
    path = parquet(key=pa.array(["a", "b"]).take(np.arange(count) % 2), value=np.arange(count))
    (split,) = plan([str(path)], ReadOptions(), block_bytes=1 << 19).splits
    batches = list(read_split(split))
    assert sum(len(batch.events) for batch in batches) == count
    assert max(len(batch.events) for batch in batches) < 25_000
    assert pa.types.is_dictionary(batches[0].events.keys.type)


@pytest.mark.parametrize("writer", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow_files(tmp_path, writer):
    table = pa.table({"value": [1, 2], "prob": [0.5, 1]})
    with writer(tmp_path / "a", table.schema) as file:
        file.write_table(table, max_chunksize=1)
    assert read_files(tmp_path / "a").items == [{1: 0.5}, {2: 1}]


def test_gzipped_parquet(parquet, tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(parquet(value=[1]).read_bytes()))
    assert read_files(path, staging_dir=tmp_path).items == [{1: 1}]


def test_damaged_parquet_is_named(parquet):
    path = parquet(value=[1])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(UsageError, match=r"a\.parquet.*cut short"):
        read_files(path)


def test_a_workbook_is_read_from_the_first_sheet_that_has_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for name, value in (("first", 1234.5), ("second", 2)):
        sheet = book.create_sheet(name)
        for row in (["A title"], [], [None, "Time", "Key", "Value", "Prob"]):
            sheet.append(row)
        sheet.append([None, datetime(1970, 1, 2, 0, 1), "007", value, 0.25])
        sheet.append([None, date(1970, 1, 2), 7, value, 25])
    book.save(path := tmp_path / "a.xlsx")

    reading = read_files(path, timed=True)
    assert (reading.events, list(reading.reasons)) == ([(86_460, "007", {1234.5: 0.25})], [5])
    assert "sheet 'first' (--sheet), and not 'second'" in reading.said
    assert read_files(path, flags="--sheet second").items == [{2: 0.25}]
    with pytest.raises(UsageError, match="the sheets are: Sheet, first, second"):
        read_files(path, flags="--sheet third")


def test_an_error_in_a_sheet_is_pointed_out(tmp_path):
    book = openpyxl.Workbook()
    for row in (["value", "prob"], ["#DIV/0!", 1]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert "#DIV/0!, are read as empty" in read_files(tmp_path / "a.xlsx").said


def test_a_sheet_with_a_cell_in_its_far_corner_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD99999"] = "value", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(UsageError, match="reaches to XFD99999"):
        read_files(tmp_path / "a.xlsx")


_CLASSES = [f"c{number}" for number in range(100)]


@pytest.mark.parametrize(
    "columns",
    [
        {"values": [_CLASSES] * 200, "probs": [[0.01] * 100] * 200},
        {"dist": [[{"label": name, "score": 0.01} for name in _CLASSES]] * 200},
        {
            "dist": pa.array(
                [dict.fromkeys(_CLASSES, 0.01)] * 200, pa.map_(pa.string(), pa.float64())
            )
        },
    ],
)
def test_long_rows_of_an_arrow_file_come_few_at_a_time(tmp_path, columns):
    table = pa.table(columns)
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema) as file:
        file.write_table(table)
    (split,) = plan([str(tmp_path / "a.arrow")], ReadOptions(), False, tmp_path).splits
    assert [len(table) for table in split.ranges[0].tables(40 * 5000)] == [50] * 4
