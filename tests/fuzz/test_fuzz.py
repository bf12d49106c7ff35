"""Mutated input may raise only our own errors, and never unbalances a tally.

The suite tries a few hundred seeded cases. For a long run, which saves what fails to a folder:

    PYTHONPATH=tests python tests/fuzz/test_fuzz.py SECONDS FOLDER
"""

import contextlib
import functools
import gzip
import io
import itertools
import json
import random
import sys
import time
import traceback
import warnings
import zlib
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from probstream import sketches
from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.sources.messages import MessageDecoder
from support.reading import decode, follow, lines, options, read_files

RECORDS = [
    {"time": "2026-01-05T10:00:03Z", "key": "eu", "id": 1, "values": ["a", 2], "probs": [0.2, 0.7]},
    {"time": 1767607203.5, "id": 1, "dist": {"car": 0.2, "animal": 0.7}},
    {"time": 1767607204000, "id": 2, "dist": [{"label": "car", "score": 0.2}]},
    {"time": "5 Jan 2026 1:05 PM", "key": 7, "id": 3, "value": 21.5, "prob": 0.9, "x": {"y": [1]}},
]
FRAME = {"time": 5, "key": "a", "rows": [{"id": 1, "value": "None", "prob": 0.5, "c": [1]}] * 2}
TEXTS = [
    lines(FRAME, FRAME | {"rows": []}) * 40,
    json.dumps({"key": "a", "all": [FRAME] * 3, "time": 5}, indent=1),
    json.dumps(dict(zip("abcd", RECORDS, strict=True))),
    json.dumps([[{"label": "a", "score": 0.5}, {"label": "b", "score": 0.25}]] * 3),
    json.dumps({"columns": ["time", "value", "prob"], "index": [0], "data": [[1, "a", 0.5]]}),
    json.dumps({"time": {"0": 1, "1": 2}, "prob": {"0": 0.5, "1": 0.25}}),
    lines({"time": 1, "prob": {"type": 0, "size": 2, "indices": [1], "values": [0.5]}}) * 70,
    "[[0.5, 0.25], [-1.5, 0]]",
    'time,id,value,prob\n1,1,"a \\"b\\", \\\\",0.5\n' * 3,
    'time\tid\tvalue\tprob\n1\t1\t"a\t0.5\n2\t1\tb"\t0.5\n',
    "time  id value prob\n1 1  a 0.5\n2 1 b 0.25 \n",
    lines(*RECORDS),
    lines(RECORDS[0] | {"values": [1, 2]}) * 70,
    lines(RECORDS[1]) * 70,
    lines(RECORDS[2]) * 70,
    json.dumps({"rows": RECORDS}, indent=1),
    json.dumps(RECORDS),
    'time,key,id,value,prob\n2026-10-25 02:30,"a\nb",1,1.5,0.5\n2026-01-05T10:00Z,,1,NA,25%\n' * 3,
    "Title\n\ntime;id;value;prob\n13/01/2026 10:00;1;1.234,5;0,5\n1767607203;2;x;1\n",
    "time\tid\tvalues\tprobs\tdist\n1\t1\t['a' 'b']\t[0.2, 0.7]\t\n"
    "2\t1\t\t\t{'a': np.float32(1)}\n",
]
FLAGS = [
    *["", "--item id", "--independent"] * 2,
    *("--labels --percent", "--key key,id --where id=1", "--timezone Europe/Paris", "--dist dist"),
    *("--time-unit excel", "--time-unit ns", "--time-format %Y%m%d", "--outcomes id,prob=a"),
    *("--no-header --time 1 --value 3", "--value x.y", "--records rows", "--encoding cp932"),
    *("--records rows --item id", "--records all.rows --where c=1", "--records * --key @name"),
    *("--value rows.value --prob rows.prob --independent", "--value value,id --prob prob,prob"),
    *("--scores log", "--scores logit", "--classes a,None", "--outcomes p*", "--where values=a"),
    *("--quote none", "--quote backslash", "--value label --prob score"),
]
TOKENS = [
    *(bytes([letter]) for letter in b'"\n\r,;:{}[]\\\0\xff %#.-09'),
    *(
        b"null",
        b"true",
        b"NaN",
        b"-Inf",
        b"1e999",
        b"9" * 20,
        b"9" * 400,
        b"9" * 5000,
        b"[]",
        b"{}",
    ),
    *(b"\\ud800", b"\xef\xbb\xbf", b"//", b"/*", b'""', b"[" * 600, "²٣".encode(), b"9999-12-31"),
]
NUMBERS = [np.array(x).tobytes() for x in (np.nan, np.inf, -1.0, 0.0, 1e308, 5e-324, -1, 2**62)]


def mutate(data, rng, tokens, keep_length=False):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, other = (rng.randint(0, len(data)) for _ in range(2))
        new = rng.choice([rng.choice(tokens), rng.randbytes(1), data[other : other + 20], b""])
        length = len(new) if keep_length else rng.choice([0, 0, 1, 1, 3, 10, 30, len(data)])
        data[at : at + length] = new
    return bytes(data)


@functools.cache
def binary_files():
    table = pa.Table.from_pylist([RECORDS[0] | {"time": 1, "values": ["a", "b"]}] * 9)
    parquet, arrow = io.BytesIO(), io.BytesIO()
    pq.write_table(table, parquet, row_group_size=4, compression="none")
    with pa.ipc.new_file(arrow, table.schema) as file:
        file.write_table(table)
    stripes, avro, matrix = io.BytesIO(), io.BytesIO(), io.BytesIO()
    orc.write_table(table, stripes)
    fields = [{"name": "time", "type": "long"}, {"name": "value", "type": ["null", "string"]}]
    schema = {"type": "record", "name": "r", "fields": fields}
    fastavro.writer(avro, schema, [{"time": 1, "value": "a"}] * 9, sync_marker=b"x" * 16)
    np.save(matrix, np.full((9, 2), 0.5))
    files = (parquet, arrow, stripes, avro, matrix)
    return [*(file.getvalue() for file in files), gzip.compress(lines(*RECORDS).encode(), mtime=0)]


@functools.cache
def stored_sketches():
    rng = np.random.default_rng(0)
    few = sketches.Items.from_dicts([{1: 0.5, 2**60 + 1: 0.25}, {2.5: 1}])
    labels = sketches.Items.from_dicts([{"a": 0.5, 1: 0.5}])
    # Past the exact tier, with tiny probabilities so that the extremes are pooled too.
    values = [rng.normal(size=4200), [f"v{n}" for n in range(4200)]]
    many = [
        sketches.Items.from_arrow(pa.array(v), pa.array(rng.random(4200) / 100)) for v in values
    ]
    coarse, chances = {"epsilon": 0.3, "delta": 0.3}, {"chances": ["count>1", "count(1)>0"]}
    settings = {
        "ChanceSketch": chances,
        "DistinctSketch": coarse,
        "RepeatRateSketch": coarse,
        "Summary": {"aggregates": "all", "truth": True} | coarse | chances,
    }
    stored = []
    for name, items in itertools.product(sketches.__all__, (few, labels, *many)):
        if hasattr(kind := getattr(sketches, name), "from_bytes"):
            sketch = kind(**settings.get(name, {}))
            sketch.update(items.with_truth([1] * len(items)))
            stored.append((kind, sketch.to_bytes()))
    released = (Path(__file__).parents[1] / "sketches/stored/v1").glob("*.bin")
    return stored + [
        (getattr(sketches, p.name.split(".")[0]), p.read_bytes()) for p in sorted(released)
    ]


def fuzz_records(seed, folder):
    rng = random.Random(seed)
    flags, timed = rng.choice(FLAGS), rng.random() < 0.7
    if rng.random() < 0.2:
        data = mutate(rng.choice(binary_files()), rng, NUMBERS, keep_length=True)
    else:
        data = mutate(rng.choice(TEXTS).encode(), rng, TOKENS)
    (path := folder / "input").write_bytes(data)
    with contextlib.suppress(ProbstreamError):
        whole = read_files(path, flags=flags, timed=timed, staging_dir=folder)
        sizes = {"split_bytes": len(data) // 3 + 1, "block_bytes": len(data) // 5 + 1}
        cut = read_files(path, flags=flags, timed=timed, staging_dir=folder, **sizes)
        assert (set(cut.rejects), str(cut.tally)) == (set(whole.rejects), str(whole.tally))
        assert sorted(map(canonical, cut.events)) == sorted(map(canonical, whole.events))
    with contextlib.suppress(ProbstreamError):
        follow(data, flags, timed, step=len(data) // 3 + 1, restart=True)
    with contextlib.suppress(UsageError):
        MessageDecoder(options(flags))
        fuzz_messages(data, flags, timed)


def fuzz_messages(data, flags, timed):
    """No error at all may come out, and no message go unaccounted for."""
    payloads = [*data.split(b"\n"), data]
    try:
        together, apart = (decode(payloads, flags, timed, step) for step in (None, 7))
    except ProbstreamError as error:
        raise AssertionError("a message stopped the job") from error
    assert str(together.tally) == str(apart.tally)
    if "--records" not in flags and "--prob" not in flags:
        assert together.tally.read >= sum(b"[" not in payload for payload in payloads)


def canonical(event):
    time, key, item = event
    return repr((time, key, sorted(map(repr, item.items()))))


def fuzz_sketches(seed, folder):
    rng = random.Random(seed)
    kind, stored = rng.choice(stored_sketches())
    # With the checksum mended, the damage reaches the code behind it.
    body = mutate(stored[:-4], rng, NUMBERS, keep_length=rng.random() < 0.7)
    (folder / "input").write_bytes(data := body + zlib.crc32(body).to_bytes(4, "little"))
    with contextlib.suppress(sketches.SketchFormatError, sketches.SketchMismatch):
        sketch = kind.from_bytes(data)
        sketch.estimate()
        sketch.merge(kind.from_bytes(stored))
        kind.from_bytes(sketch.to_bytes())


@pytest.mark.parametrize(("fuzz", "cases"), [(fuzz_records, 60), (fuzz_sketches, 300)])
def test_only_our_own_errors_come_out(fuzz, cases, tmp_path):
    for seed in range(cases):
        fuzz(seed, tmp_path)


def run(seconds, folder):
    warnings.simplefilter("error")
    folder.mkdir(parents=True, exist_ok=True)
    deadline, seen, seed = time.monotonic() + seconds, set(), time.time_ns() // 1000
    first = seed
    while time.monotonic() < deadline:
        seed += 1
        for fuzz in (fuzz_records, fuzz_sketches):
            (folder / "latest").write_text(f"{fuzz.__name__} {seed}\n")  # in case of a crash
            try:
                fuzz(seed, folder)
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                where = (type(error), *((frame.filename, frame.lineno) for frame in frames[-2:]))
                if where not in seen:
                    seen.add(where)
                    (folder / "input").rename(name := folder / f"{fuzz.__name__}-{seed}")
                    name.with_suffix(".txt").write_text(traceback.format_exc())
    print(f"{seed - first:,} cases of each kind, {len(seen)} different failures")
    return bool(seen)


if __name__ == "__main__":
    sys.exit(run(float(sys.argv[1]), Path(sys.argv[2])))
