"""Tables with a column for each class: small batches, and reading in bands of columns."""

import errno
import io
import tempfile
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather, orc

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.formats import wide_tables
from support.reading import options, read_files

ROWS, CLASSES, FLAGS = 50, 40, "--outcomes p_* --key camera"
WRITERS = {
    "parquet": lambda table, path: pq.write_table(table, path, row_group_size=30),
    "orc": orc.write_table,
    "arrow": lambda table, path: feather.write_feather(table, path, chunksize=30),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    scores = np.random.default_rng(0).dirichlet(np.ones(CLASSES), ROWS)
    scores[[3, 41], [0, 39]] = -1
    cameras = pa.array([f"c{row % 3}" for row in range(ROWS)])
    table = pa.table(
        {f"p_{n}": pa.array(scores[:, n], mask=np.arange(ROWS) == n + 1) for n in range(CLASSES)}
        | {"unused": [[row] for row in range(ROWS)]}
        | {"time": [datetime(2026, 1, 5) + timedelta(seconds=row) for row in range(ROWS)]}
        | {"camera": cameras if request.param == "orc" else cameras.dictionary_encode()}
    )
    WRITERS[request.param](table, tmp_path / "wide")
    return tmp_path / "wide"


def use_bands(monkeypatch, open_spill):
    monkeypatch.setattr(wide_tables, "MAX_HELD_BYTES", 0)
    monkeypatch.setattr(wide_tables, "BATCH_VALUES", 7 * CLASSES)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open_spill())


def test_bands_give_the_same_records_as_whole_rows(path, monkeypatch):
    whole, spills = read_files(path, flags=FLAGS, timed=True), []
    assert (whole.tally.used, list(whole.reasons)) == (ROWS - 2, [4, 42])
    use_bands(monkeypatch, lambda: spills.append(io.BytesIO()) or spills[-1])
    assert read_files(path, flags=FLAGS, timed=True, block_bytes=1000).outcome == whole.outcome
    assert spills
    assert all(spill.closed for spill in spills)


def test_a_batch_is_sized_by_all_its_columns(path):
    ((file_range,),) = (split.ranges for split in plan([path], options(FLAGS)).splits)
    sizes = [len(table) for table in file_range.tables(block=1000)]
    assert sum(sizes) == ROWS
    assert max(sizes) <= 8  # Any one column alone would allow 25 rows.


def test_a_sample_needs_no_disk_and_a_full_one_is_named(path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    ((file_range,),) = (split.ranges for split in plan([path], options(FLAGS)).splits)
    use_bands(monkeypatch, Full)
    tables = file_range.tables(block=1000)
    assert len(next(tables))
    with pytest.raises(ProbstreamError, match=r"No space left on device\); point TMPDIR"):
        list(tables)
