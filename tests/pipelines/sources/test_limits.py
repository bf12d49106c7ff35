"""Past a limit comes a clear refusal, in bounded memory."""

import gzip
import tracemalloc

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.sources.items import builder as assembly
from probstream.pipelines.sources.limits import MAX_DEPTH, MAX_RECORD_BYTES, MAX_RECORD_LINES
from probstream.pipelines.sources.stream import StreamDecoder
from support.reading import Reading, lines, read_files


@pytest.mark.parametrize(
    ("head", "tail"),
    [(b'{"value": 1}\n{"value": "', b'"}\n{"value": 2}\n'), (b'value\n1\n"', b'"\n2\n')],
)
def test_an_endless_record_is_rejected_alone_without_being_kept(head, tail):
    decoder, block = StreamDecoder("a", ReadOptions(), need_time=False), b"x" * (8 << 20)
    reading = Reading().add(decoder.feed(head))
    tracemalloc.start()
    for _ in range(20):
        reading.add(decoder.feed(block))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    (reject,) = reading.add(decoder.feed(tail)).rejects
    assert reading.items == [{1: 1}, {2: 1}]
    assert "limit of 16 MiB" in reject.reason
    assert len(reject.record) < 2000
    assert peak < 5 * MAX_RECORD_BYTES


def test_a_small_file_that_inflates_to_one_endless_line_is_refused(tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(b"x" * (1 << 20), 1) * 1000)
    with pytest.raises(ProbstreamError, match="16 MiB"):
        read_files(path)


@pytest.mark.parametrize("template", ["{0}\n{1}\n{0}\n", "[{0},\n{1},\n{0}]"])
def test_nesting(read, template):
    def nested(depth):
        return f'{{"value": 1, "x": {"[" * (depth - 1)}{"]" * (depth - 1)}}}'

    reading = read(template.format(nested(MAX_DEPTH), nested(20_000)))
    assert reading.items == [{1: 1}] * 2
    assert "limit of 500 levels" in reading.reasons[2]


def test_nesting_inside_a_cell(read):
    reading = read(f"dist\n{{a: 1}}\n{'[' * 20_000}{']' * 20_000}\n")
    assert (reading.items, list(reading.reasons)) == ([{"a": 1}], [3])


def test_an_open_quote_holds_a_stream_back_only_so_long():
    decoder = StreamDecoder("a", ReadOptions(), need_time=False)
    tally = decoder.feed(b'key,value\na,1\n"b,1\n' + b"a,1\n" * (MAX_RECORD_LINES + 1)).counts
    assert (tally.used, tally.rejected) == (MAX_RECORD_LINES + 2, 1)


def test_stray_quotes_on_every_line_do_not_chain_the_lines_together():
    decoder = StreamDecoder("a", ReadOptions(), need_time=False)
    tally = decoder.feed(b"key,value\na,1\n" + b'a","b\n' * 5000).counts
    assert (tally.used, tally.rejected) == (1, 5000)


@pytest.mark.parametrize("before", [1, 100], ids=["python", "arrow"])
def test_a_long_field_is_not_copied_to_every_element(read, before):
    frames = [{"key": key, "rows": [{"value": 1}] * 2} for key in ("a", "x" * 1001)]
    reading = read(lines(*frames[:1] * before, frames[1]), "--records rows")
    assert (reading.keys, reading.tally.rejected) == (["a"] * 2 * before, 2)
    assert "limit of 1,000 bytes" in reading.reasons[before + 1]
    assert len(reading.rejects[0].record) < 100


def test_an_endless_item_is_refused(read, monkeypatch):
    monkeypatch.setattr(assembly, "MAX_ALTERNATIVES", 100)
    with pytest.raises(ProbstreamError, match=r"input:2: an item goes on.*--item"):
        read("id,value,prob\n" + "1,1,0\n" * 101, "--item id")


def test_a_map_whose_keys_never_repeat_costs_no_column_for_each(read):
    text = "".join(f'{{"dist": {{"label {n}": 0.5}}}}\n' for n in range(20_000))
    assert read(text).items[-1] == {"label 19999": 0.5}
