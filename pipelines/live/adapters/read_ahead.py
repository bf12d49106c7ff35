"""Reading that overlaps the pipeline's work. Parsing and waiting both release the GIL."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor

from ...reading.items.batch import Batch
from ..watermarks.reader import Reader


class ReadAhead:
    """Exactly one poll ahead. `watermark` and `finished` are those of the last poll given out."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._thread = ThreadPoolExecutor(1, "read-ahead")
        self._next: Future[list[Batch]] | None = None
        self.watermark, self.finished = reader.watermark, reader.finished

    @property
    def at_rest(self) -> bool:
        """Whether the reader's position is that of the last poll given out."""
        return self._next is None

    def poll(self, *, ahead: bool = True) -> list[Batch]:
        reader = self.reader
        batches = reader.poll() if self._next is None else self._next.result()
        self.watermark, self.finished = reader.watermark, reader.finished
        ahead = ahead and bool(batches) and not self.finished
        self._next = self._thread.submit(reader.poll) if ahead else None
        return batches

    def close(self) -> None:
        self._thread.shutdown()
        self.reader.close()
