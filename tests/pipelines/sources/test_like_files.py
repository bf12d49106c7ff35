"""Small files that are inferred once and decoded together give what each gives on its own."""

import json
import random

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.sources.files import like_files
from probstream.pipelines.sources.files.outlines import Outliner
from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.finite.splits import read_split
from probstream.pipelines.sources.live.source import Source
from probstream.pipelines.sources.live.watermarks.strategy import WatermarkStrategy
from probstream.transforms import Windows
from support.reading import Reading, options

START = 1_767_607_200
TIMES = {
    "iso": lambda second: f"2026-01-05T10:{second // 60:02}:{second % 60:02}Z",
    "millis": lambda second: (START + second) * 1000,
    "early": lambda second: second + 0.5,
}
ODD_CELLS = [
    *[("prob", cell) for cell in (1.5, "0,5", None, "high", "25%", 1)],
    *[("value", cell) for cell in ("None", "1,5", "5 kg", 7, "é", "time", "")],
    *[("time", cell) for cell in ("13/01/2026", "01/13/2026", 20260105, START, None, "soon")],
    ("key", "Total"),
    ("extra", 1),
]


def _csv(rows, separator=","):
    def line(cells):
        texts = ("" if cell is None else str(cell) for cell in cells)
        return separator.join(f'"{text}"' if separator in text else text for text in texts)

    return "".join(f"{line(row)}\n" for row in [_row(0, "iso", random), *map(dict.values, rows)])


def _document(rows, **layout):
    outer = {name: rows[0][name] if rows else TIMES["iso"](0) for name in ("time", "key")}
    boxes = [{name: row[name] for name in row if name not in outer} for row in rows]
    return json.dumps(outer | {"boxes": boxes}, **layout) + "\n"


WRITERS = {
    "jsonl": lambda rows: "".join(f"{json.dumps(row)}\n" for row in rows),
    "csv": _csv,
    "tsv": lambda rows: _csv(rows, "\t").replace("\n", "\r\n"),
    "array": lambda rows: json.dumps(rows, indent=1),
    "pretty": lambda rows: _document(rows, indent=2),
    "compact": _document,
}
CASES = [
    ("jsonl", "iso", ""),
    ("jsonl", "millis", "--where value=car"),
    ("jsonl", "early", "--item id --independent"),
    ("csv", "iso", ""),
    ("csv", "millis", "--item id"),
    ("tsv", "early", "--where key=a --time-unit s"),
    ("array", "iso", "--key @file --filter prob>0.1"),
    ("csv", "iso", "--frame id --independent"),
    ("pretty", "iso", ""),
    ("compact", "millis", "--records boxes"),
]


def _row(second, times, rng):
    return {
        "time": TIMES[times](second),
        "key": rng.choice("ab"),
        "id": 1,
        "value": rng.choice(["car", "bus"]),
        "prob": rng.randrange(1, 33) / 100,
    }


def _write(folder, form, times, seed, files=50):
    """Mostly like files, some with an odd cell, some empty and some out of order."""
    rng = random.Random(seed)
    for number in range(files):
        seconds = [5 * number + 40 - 40 * (rng.random() < 0.1) for _ in range(rng.randrange(2, 4))]
        rows = [_row(second, times, rng) for second in seconds]
        if number > 20 and rng.random() < 0.15:
            rng.choice(rows).update([rng.choice(ODD_CELLS)])
        elif number > 20 and rng.random() < 0.08:
            rows = []
        (folder / f"{number:03}.txt").write_bytes(WRITERS[form](rows).encode())


def _finite(folder, flags):
    planned = plan([str(folder)], options(flags), need_time=True)
    return planned.notes, [batch for split in planned.splits for batch in read_split(split)]


def _followed(folder, flags):
    source = Source((str(folder),), options(flags), WatermarkStrategy(Windows(size=10), 0, 600))
    reader, batches, watermarks = source.open(), [], []
    while any(backlog.size for backlog in reader.backlogs().values()):
        batches += reader.poll(0)
        watermarks.append(reader.watermark)
    position = json.loads(reader.position())
    reader.close()
    for file in position["inputs"]["files"]["files"].values():
        if file["decoder"].get("guesses", {}).get("decimal") == ".":
            del file["decoder"]["guesses"]["decimal"]  # The default, which need not be guessed.
    return (watermarks, position), batches


def _outcome(read, folder, flags):
    try:
        more, batches = read(folder, flags)
    except ProbstreamError as error:
        return str(error)
    reading = Reading()
    for batch in batches:
        reading.add(batch)
    runs = [run for batch in batches for run in batch.lineage.origins.runs]
    origins = [(s.numbers[r].tolist(), list(s.describe(r))) for s, r in runs]
    lines = [pair for run in origins for pair in zip(*run, strict=True)]
    return more, reading.events, reading.rejects, reading.notes, str(reading.tally), lines


def _compare(folder, monkeypatch, read, flags):
    """Returns how many files were decoded together."""
    decode, joined = like_files._decode, set()

    def spy(files):
        if (result := decode(files)) is not None:
            joined.update(file.fmt.name for file in files)
        return result

    monkeypatch.setattr(like_files, "_decode", spy)
    fast = _outcome(read, folder, flags)
    monkeypatch.setattr(Outliner, "outline", lambda *_: None)
    assert fast == _outcome(read, folder, flags)
    return len(joined)


@pytest.fixture(autouse=True)
def _no_flush(monkeypatch):
    """A slow machine must not take a held record in one run and not in the other."""
    monkeypatch.setattr("probstream.pipelines.sources.live.files.tailer.FLUSH_AFTER", 1e9)
    monkeypatch.setattr(
        "probstream.pipelines.sources.live.watermarks.reader._ACCEPT_LAST_AFTER", 1e9
    )


@pytest.mark.parametrize("read", [_finite, _followed])
@pytest.mark.parametrize(("form", "times", "flags"), [CASES[0], CASES[3], CASES[7]])
def test_like_files_are_joined_and_read_as_each_is_alone(
    tmp_path, monkeypatch, read, form, times, flags
):
    _write(tmp_path, form, times, seed=1, files=36)
    joined = _compare(tmp_path, monkeypatch, read, flags)
    if read is _followed and "--frame" in flags:  # A file that may grow holds its last frame back.
        assert joined == 0
    else:
        assert joined >= 10


@pytest.mark.slow
@pytest.mark.parametrize("read", [_finite, _followed])
@pytest.mark.parametrize(("form", "times", "flags"), CASES)
def test_odd_files_among_like_ones(tmp_path, monkeypatch, read, form, times, flags):
    _write(tmp_path, form, times, seed=2)
    _compare(tmp_path, monkeypatch, read, flags)


@pytest.mark.parametrize(
    "rows",
    [
        ("13/01/2026,1", "01/13/2026,1"),
        ("20260105,1", "99999999,1"),
        ('5,"1,5"', '5,"1,000.5"'),
        ("5,5 kg", "5,6 kg"),
    ],
)
def test_a_notation_that_values_decide_is_inferred_for_each_file(tmp_path, monkeypatch, rows):
    for number in range(18):
        (tmp_path / f"{number:02}.csv").write_text(f"time,value\n{rows[number > 12]}\n")
    assert _compare(tmp_path, monkeypatch, _finite, "") == 0
