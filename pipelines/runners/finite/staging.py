"""A private folder where workers leave their results, rejects and reports for the driver.

Only the driver can put results in order and make an output appear whole. Going through files
works whether the workers are threads, processes or a cluster on this machine, and keeps the
results out of memory.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints
from ....sketches.kernels.rows import RaggedRows
from ...results.rows import Results, window_order

_BYTES_PER_READ = 8 << 20


@dataclass(frozen=True)
class StagingDir:
    """The folder. A split that a runner retries overwrites its own files, so none counts twice."""

    folder: Path

    def put(self, kind: str, name: str, content: Any) -> None:
        """Leave JSON data, in one step, in place of any of the same kind and name."""
        draft = self.folder / f"{uuid.uuid4()}.part"
        draft.write_text(json.dumps(content))
        draft.replace(self.folder / f"{name}.{kind}")

    def read(self, kind: str) -> Iterator[Any]:
        """All that was left of one kind, in order of name."""
        return (json.loads(path.read_bytes()) for path in sorted(self.folder.glob(f"*.{kind}")))

    def fail(self, message: str) -> None:
        """Leave an error's message. Runners wrap exceptions, or bring back only a traceback."""
        self.put("failure", "job", message)

    @property
    def failure(self) -> str | None:
        path = self.folder / "job.failure"
        return json.loads(path.read_bytes()) if path.exists() else None

    def results(self) -> Iterator[Results]:
        """The rows of all workers, by window and then key. Only those two are held for all rows."""
        paths = list(self.folder.glob("*.results"))
        # Each record batch of each file: its path, its number there, and its rows' keys and bounds.
        batches = [(path, n, places) for path in paths for n, places in enumerate(_places(path))]
        if not batches:
            return
        order = window_order(pa.concat_tables(places for *_, places in batches))
        batch_rows = RaggedRows.of_lengths(np.array([len(places) for *_, places in batches]))
        step = max(1, _BYTES_PER_READ * len(order) // sum(path.stat().st_size for path in paths))
        for start in range(0, len(order), step):
            # Read the next rows in the order in which they are stored, and then put them in theirs.
            wanted = order[start : start + step]
            rows = np.sort(wanted)
            owners = batch_rows.containing(rows)
            tables = [
                _read(batches[n][0], batches[n][1], rows[owners == n] - batch_rows.offsets[n])
                for n in np.unique(owners).tolist()
            ]
            yield Results(pa.concat_tables(tables).take(rows.searchsorted(wanted)))


class ResultFile:
    """The results of one bundle, which the driver does not see until the bundle has finished."""

    def __init__(self, staging: StagingDir) -> None:
        self._staging, self._path = staging, staging.folder / f"{uuid.uuid4()}.part"
        self._file: pa.ipc.RecordBatchFileWriter | None = None

    def write(self, results: Results) -> None:
        self._file = self._file or pa.ipc.new_file(str(self._path), results.table.schema)
        self._file.write_table(results.table)

    def finish(self, report: dict[str, Any]) -> None:
        """Publish the results, with the report of the `Estimator` that made them."""
        if self._file:
            self._file.close()
            self._staging.put("estimator", self._path.stem, report)
            self._path.replace(self._path.with_suffix(".results"))


def _places(path: Path) -> list[pa.Table]:
    """The key and the window's bounds of each row, for each record batch of a file."""
    with pa.OSFile(str(path)) as file:
        batches = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=[0, 1, 2]))
        return [pa.table(batches.get_batch(n)) for n in range(batches.num_record_batches)]


def _read(path: Path, batch: int, rows: Ints) -> pa.Table:
    """Some rows of one record batch. The file is mapped each time, to let its pages go."""
    with pa.memory_map(str(path)) as file:
        whole = pa.ipc.open_file(file).get_batch(batch)
    adjacent = rows[-1] - rows[0] + 1 == len(rows)
    return pa.table(whole.slice(rows[0], len(rows)) if adjacent else whole.take(rows))
