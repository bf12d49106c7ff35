"""No result depends on where batches, splits and feeds fall."""

import csv
import io
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.formats.text import json_records
from support.reading import decode, follow, lines, options, read_files

FLAGS = "--item id --where keep=y"
TEXTS = ["a", "NA", "007", "é", 'say "x"', "two\nlines", '\n"9",y,a,1,0.1\n', "a,b", "{\\"]


def alternatives(rng):
    """Rows, and the events that they must give."""
    rows, events = [], []
    for number in range(40):
        key, item = rng.choice(TEXTS).strip(), {}
        bad = rng.random() < 0.1
        for value in range(rng.choice([1, 1, 2, 3, 15])):
            value = rng.choice([value, f"{value}{rng.choice(TEXTS[3:])}x"])
            item[value] = 0.0625
            row = {"id": number, "keep": "y", "key": key, "value": str(value), "prob": 0.0625}
            rows += [{**row, "id": -1, "keep": "n"}] * rng.choice([0] * 20 + [1, 25]) + [row]
        if bad:
            rows[-1]["prob"] = 7.0
        else:
            events.append((None, key, item))
    return rows, events


def as_csv(rows, rng):
    text = io.StringIO()
    quoting, ending = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), rng.choice(["\n", "\r\n"])
    writer = csv.DictWriter(text, list(rows[0]), quoting=quoting, lineterminator=ending)
    writer.writeheader()
    for row in rows:
        text.write(rng.choice([""] * 40 + ["\n", "short\n", '1,y,"a"b,1,1\n']))
        writer.writerow(row)
    return text.getvalue()


def as_backslash_csv(rows, rng):
    def cell(value):
        return '"{}"'.format(str(value).replace("\\", "\\\\").replace('"', '\\"'))

    return "".join(",".join(map(cell, row)) + "\n" for row in [rows[0], *map(dict.values, rows)])


def as_keyed(rows, rng):
    return json.dumps({f'"{n}': row for n, row in enumerate(rows)}, indent=rng.choice([None, 1]))


def as_lines(rows, rng):
    return "".join(rng.choice([""] * 40 + ["\n", '{"id": \n']) + lines(row) for row in rows)


def as_array(rows, rng):
    return json.dumps(rows, indent=rng.choice([None, 1]), ensure_ascii=False)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("write", [as_csv, as_backslash_csv, as_lines, as_array, as_keyed])
def test_items_and_quoted_line_breaks_across_cuts(tmp_path, write, seed):
    rng = random.Random(seed)
    rows, events = alternatives(rng)
    (path := tmp_path / "input").write_bytes(data := write(rows, rng).encode())
    flags = FLAGS + " --quote backslash" * (write is as_backslash_csv)
    whole = read_files(path, flags=flags)
    assert whole.events == events

    sizes = {"split_bytes": rng.randint(200, 900), "block_bytes": rng.randint(150, 1500)}
    splits = plan([str(path)], options(flags), **sizes).splits
    assert write in (as_array, as_keyed) or len(splits) > 3
    assert read_files(path, flags=flags, **sizes).outcome == whole.outcome
    followed = follow(data, flags, step=rng.randint(100, 900), restart=seed % 2)
    assert followed.outcome == whole.outcome


@pytest.mark.parametrize("seed", range(3))
def test_items_across_row_groups(tmp_path, seed):
    rng = random.Random(seed)
    rows, events = alternatives(rng)
    pq.write_table(pa.Table.from_pylist(rows), path := tmp_path / "a", rng.randint(5, 20))
    whole = read_files(path, flags=FLAGS)
    assert whole.events == events
    assert read_files(path, flags=FLAGS, split_bytes=1, block_bytes=300).outcome == whole.outcome


SCALARS = [None, 0, 1, 1.0, -0.0, 0.5, 2**53 + 1, 2**64, 1e300, "1", "007", "NA", "", "a", True]
CELLS = {
    "time": [1, 1.5, 1769349900000, "2026-01-05", "2026-01-05T10:00:00.5Z", "5", None, [1]],
    "key": [*SCALARS, "2026-01-05", {"a": 1}],
    "value": [*SCALARS, [1, 2], [1.5, None], ["a", "1"], [], [[1]], "[1, 2]", {}],
    "prob": [0.5, 1, 0, None, "0.5", "50%", [0.5, 0.5], [0.5, None], [], "[0.5, 0.5]", 2, True],
    "dist": [
        *(None, {}, [], {"a": 0.5}, {"1": 1, "b": None}, {"a": "0.5"}, {"a": 0.75, "b": 0.75}),
        *([{"label": 1, "score": 1}], [{"label": None, "name": "a", "score": 0.5}], [None]),
        *([{"label": "a", "score": None}], [["a", 0.5]], [[1, 0.5]], [0.5], "{'a': 1}", 1),
    ],
}


@pytest.mark.parametrize("seed", range(3))
def test_a_record_means_the_same_beside_any_neighbours_and_by_either_parser(seed, monkeypatch):
    rng = random.Random(seed)
    flags = ["", "--labels", "--independent"][seed % 3]
    records = [
        {name: rng.choice(cells) for name, cells in CELLS.items() if rng.random() < share}
        for share in [0.5, 0.9] * 50
    ]
    # The second copy meets the types that the first has taught.
    payloads = [json.dumps({"time": 1} | r).encode() for r in records for _ in range(2)]
    alone, in_fours = (decode(payloads, flags, timed=True, step=step) for step in (1, 4))
    monkeypatch.setattr(json_records, "infer_schema", lambda *_: None)
    together = decode(payloads, flags, timed=True)
    for reading in (alone, in_fours, together):
        reading.events.sort(key=lambda event: sorted(map(repr, event[2].items())))
    assert alone.outcome == in_fours.outcome == together.outcome
    assert together.events
    assert together.rejects
