"""A private folder where workers leave their results, rejects and progress for the driver.

Only the driver can put results in order and make an output appear whole. Going through files
works whether the workers are threads, processes or a cluster on this machine, and keeps the
results out of memory.
"""

from __future__ import annotations

import json
import marshal
import struct
import uuid
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import BinaryIO

from ..results.rows import Result
from ..results.tally import Reject, Tally

_RESULT = struct.Struct("<III")  # Lengths of: key and bounds, figures, sketch.


@dataclass
class Report:
    """How far one split has come."""

    tally: Tally = field(default_factory=Tally)
    size: int = 0
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Spool:
    """A split that a runner retries overwrites its own files, so nothing counts twice."""

    folder: Path

    def report(self, split: int, report: Report) -> None:
        self._replace(f"{split:09}.report", asdict(report))

    def reports(self) -> Iterator[Report]:
        """In the order of the input."""
        for path in sorted(self.folder.glob("*.report")):
            found = json.loads(path.read_bytes())
            examples = [Reject(**example) for example in found["tally"].pop("examples")]
            yield Report(Tally(**found["tally"], examples=examples), found["size"], found["notes"])

    def reject(self, split: int, batch: int, rejects: list[Reject]) -> None:
        self._replace(f"{split:09}-{batch:09}.rejects", [vars(reject) for reject in rejects])

    def rejects(self) -> Iterator[list[Reject]]:
        for path in sorted(self.folder.glob("*.rejects")):
            yield [Reject(**fields) for fields in json.loads(path.read_bytes())]

    def note(self, name: str, message: str) -> None:
        """Leave a message, in place of any other of that name."""
        self._replace(f"{name}.note", message)

    def noted(self, name: str) -> str | None:
        path = self.folder / f"{name}.note"
        return json.loads(path.read_bytes()) if path.exists() else None

    def open_results(self) -> ResultFile:
        return ResultFile(self.folder / f"{uuid.uuid4()}.part")

    def results(self) -> Generator[Result]:
        """By window and then key, the null key first."""
        with ExitStack() as stack:
            files = [stack.enter_context(p.open("rb")) for p in self.folder.glob("*.results")]
            found = {window: place for file in files for window, place in _index(file)}
            for window in sorted(found, key=lambda w: (w[1], w[2], w[0] is not None, w[0])):
                file, offset, figures, sketch = found[window]
                file.seek(offset)
                yield Result(
                    *window, "on_time", marshal.loads(file.read(figures)), file.read(sketch) or None
                )

    def _replace(self, name: str, content: object) -> None:
        draft = self.folder / f"{uuid.uuid4()}.part"
        draft.write_text(json.dumps(content))
        draft.replace(self.folder / name)


class ResultFile:
    """The results of one bundle, unseen until it has finished."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("wb")

    def write(self, result: Result) -> None:
        # Printing and parsing a row's floats takes as long as working them out. These bytes never
        # outlive the run.
        window = marshal.dumps((result.key, result.start, result.end))
        parts = window, marshal.dumps(result.figures), result.sketch or b""
        self._file.write(b"".join((_RESULT.pack(*map(len, parts)), *parts)))

    def finish(self) -> None:
        self._file.close()
        self._path.replace(self._path.with_suffix(".results"))


_Window = tuple[str | None, int | None, int | None]


def _index(file: BinaryIO) -> Iterable[tuple[_Window, tuple[BinaryIO, int, int, int]]]:
    while header := file.read(_RESULT.size):
        window, figures, sketch = _RESULT.unpack(header)
        yield marshal.loads(file.read(window)), (file, file.tell(), figures, sketch)
        file.seek(figures + sketch, 1)
