"""Write records in each input format, read them back, and count each (key, value).

Every function of `FORMATS` takes the records, the flags, a path to write to and a random generator,
which picks the format's variant and the batch size. It gives None if the format cannot hold them.
"""

import csv
import gzip
import io
import json
import re
import shlex
from collections import Counter

import fastavro
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq

from probstream.pipelines import summarize
from support.reading import decode, follow, lines, read_files


def _counts(reading):
    counts = Counter()
    for _, key, item in reading.events:
        for value, p in item.items():
            counts[key, value] += p
    return counts


def _step(size, rng):
    """A size that gives one, a few or a dozen batches."""
    return size // rng.choice([1, 1, 3, 12]) + 1


def _finite(path, flags, rng, size=None):
    size = size or path.stat().st_size
    sizes = {"block_bytes": _step(size, rng), "split_bytes": size // rng.choice([1, 1, 3]) + 1}
    return _counts(read_files(path, flags=flags, **sizes))


def _text(text, flags, path, rng):
    path.write_bytes(gzip.compress(text.encode()) if rng.random() < 0.2 else text.encode())
    return _finite(path, flags, rng, len(text))


def _followed(text, flags, rng):
    data = text.encode()
    return _counts(follow(data, flags, step=_step(len(data), rng), restart=rng.random() < 0.3))


def _cells(records, flags, rng):
    """A header and rows, with lists and maps as JSON or Python prints them."""
    if "top." in flags or "--records" in flags:
        return None  # A path does not reach into a cell.
    spell = rng.choice([repr, json.dumps])
    rows = ([spell(c) if isinstance(c, list | dict) else c for c in r.values()] for r in records)
    return [list(records[0]), *(["true" if c is True else c for c in row] for row in rows)]


def _csv(rows, rng):
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=rng.choice(",,;\t"), quoting=quoting).writerows(rows)
    return text.getvalue()


def _arrow(records, rng):
    """A table in one of the types that Arrow has for such records; None if it has none."""
    columns = {}
    for name in records[0]:
        cells = [record[name] for record in records]
        if "True" in repr(cells).replace("'True'", ""):
            return None  # Arrow would make a 1 of a boolean among numbers.
        try:
            kind = pa.array(cells).type
        except (pa.ArrowException, OverflowError):
            return None
        if pa.types.is_struct(kind) and rng.random() < 0.5:
            kind = pa.map_(pa.string(), pa.float64())
        columns[name] = pa.array(cells, _without_nulls(kind))
    return pa.table(columns)


def _without_nulls(kind):
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _without_nulls(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(_without_nulls(kind.value_type))
    return pa.float64() if pa.types.is_null(kind) else kind


def _with_other_types(table, flags, rng):
    """Some columns as dictionaries, large text, large lists or single precision."""
    others = {
        pa.string(): rng.choice([pa.dictionary(pa.int32(), pa.string()), pa.large_string()]),
        pa.list_(pa.string()): pa.large_list(pa.large_string()),
    }
    if "--scores log" not in flags:
        others |= {pa.float64(): pa.float32(), pa.list_(pa.float64()): pa.list_(pa.float32())}
    changed = (others.get(f.type, f.type) if rng.random() < 0.5 else f.type for f in table.schema)
    return table.cast(pa.schema(zip(table.schema.names, changed, strict=True)), safe=False)


def _avro_type(kind, name):
    if pa.types.is_map(kind):
        return {"type": "map", "values": "double"}
    if pa.types.is_list(kind):
        return {"type": "array", "items": ["null", _avro_type(kind.value_type, name)]}
    if pa.types.is_struct(kind):
        fields = [
            {"name": field.name, "type": ["null", _avro_type(field.type, f"{name}_{n}")]}
            for n, field in enumerate(kind)
        ]
        return {"type": "record", "name": name, "fields": fields}
    return {pa.string(): "string", pa.int64(): "long", pa.float64(): "double"}[kind]


def csv_file(records, flags, path, rng):
    return (rows := _cells(records, flags, rng)) and _text(_csv(rows, rng), flags, path, rng)


def csv_followed(records, flags, path, rng):
    return (rows := _cells(records, flags, rng)) and _followed(_csv(rows, rng), flags, rng)


def excel(records, flags, path, rng):
    if not (rows := _cells(records, flags, rng)):
        return None
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([str(c) if type(c) is int and c >= 2**53 else c for c in row])
    for cell in (cell for row in book.active.iter_rows() for cell in row if cell.data_type == "e"):
        cell.data_type = "s"  # The text #N/A, and not the error.
    book.save(path)
    return _finite(path, flags, rng, len(str(rows)))


def json_lines(records, flags, path, rng):
    if rng.random() < 0.5:  # Many writers leave nulls out.
        optional = "--outcomes" in flags or "v0,v1" in flags
        records = [records[0]] + [
            {name: c for name, c in record.items() if c is not None or not optional}
            for record in records[1:]
        ]
    return _text(lines(*records), flags, path, rng)


def json_lines_followed(records, flags, path, rng):
    return _followed(lines(*records), flags, rng)


def _document(records, rng):
    return json.dumps(records, indent=rng.choice([None, 1]), ensure_ascii=rng.random() < 0.5)


def json_array(records, flags, path, rng):
    return _text(_document(records, rng), flags, path, rng)


def json_array_followed(records, flags, path, rng):
    return _followed(_document(records, rng), flags, rng)


def pandas_json(records, flags, path, rng):
    if "--records" in flags:
        return None
    split = {"columns": list(records[0]), "data": [list(record.values()) for record in records]}
    return _text(json.dumps(split), flags, path, rng)


def messages(records, flags, path, rng):
    if "--item" in flags:
        return None  # An item cannot span messages.
    payloads, size = [], rng.choice([1, 1, 4])
    for some in (records[start : start + size] for start in range(0, len(records), size)):
        payloads.append((json.dumps(some) if rng.random() < 0.1 else lines(*some).strip()).encode())
    return _counts(decode(payloads, flags, step=_step(len(payloads), rng)))


def parquet(records, flags, path, rng):
    if (table := _arrow(records, rng)) is None:
        return None
    table = _with_other_types(table, flags, rng)
    pq.write_table(table, path, row_group_size=len(table) // rng.choice([1, 3]) + 1)
    return _finite(path, flags, rng, 100 * len(table))


def arrow(records, flags, path, rng):
    if (table := _arrow(records, rng)) is None:
        return None
    table = _with_other_types(table, flags, rng)
    with rng.choice([pa.ipc.new_file, pa.ipc.new_stream])(path, table.schema) as writer:
        writer.write_table(table, len(table) // rng.choice([1, 3]) + 1)
    return _finite(path, flags, rng, 100 * len(table))


def orc(records, flags, path, rng):
    if (table := _arrow(records, rng)) is None:
        return None
    pyarrow.orc.write_table(table, path)
    return _finite(path, flags, rng, 100 * len(table))


def avro(records, flags, path, rng):
    if (table := _arrow(records, rng)) is None:
        return None
    with path.open("wb") as file:
        fastavro.writer(file, _avro_type(pa.struct(table.schema), "item"), records)
    return _finite(path, flags, rng, len(lines(*records)))


def npy(records, flags, path, rng):
    """A structured array, which holds text, numbers and vectors, and no nulls."""
    cells = [[record[name] for record in records] for name in records[0]]
    if _arrow(records, rng) is None or not "".join(records[0]).isascii():
        return None
    if any(len({np.shape(cell) for cell in column}) > 1 for column in cells):
        return None
    columns = dict(zip(records[0], map(np.array, cells), strict=True))
    if any(column.dtype == object for column in columns.values()):
        return None
    array = np.empty(len(records), [(n, c.dtype, c.shape[1:]) for n, c in columns.items()])
    for name, column in columns.items():
        array[name] = column
    with path.open("wb") as file:
        np.save(file, array)
    return _finite(path, flags, rng, 100 * len(records))


def frame(records, flags, path, rng):
    """A pandas frame, through `summarize` and so through the sketches too."""
    if _arrow(records, rng) is None:
        return None
    keywords, words = {}, shlex.split(flags)
    while words:
        name, equals, given = words.pop(0).removeprefix("--").partition("=")
        keywords[name] = given if equals else name in ("labels", "independent") or words.pop(0)
    table = summarize(pd.DataFrame(records, dtype=object), per_value=True, **keywords)
    counts = Counter()
    for row in table.to_pylist():  # The table spells numbers as text.
        number = "labels" not in keywords and re.fullmatch(r"0|-?[1-9][0-9.]*", row["value"])
        counts[row["key"], json.loads(row["value"]) if number else row["value"]] = row["count"]
    return counts


FORMATS = (
    *(csv_file, csv_followed, excel, json_lines, json_lines_followed, json_array),
    *(json_array_followed, pandas_json, messages, parquet, arrow, orc, avro, npy, frame),
)
