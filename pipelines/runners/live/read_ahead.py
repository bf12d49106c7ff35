"""Poll a reader on a thread, while the pipeline works. Parsing and waiting both release the GIL."""

from concurrent.futures import Future, ThreadPoolExecutor

from ...sources.items.read_result import ReadResult
from ...sources.live.watermarks.reader import WatermarkedReader


class ReadAhead:
    """Wraps a reader, and keeps it at most one poll ahead of the caller.

    `watermark` and `finished` are those after the last poll that was returned, not the one under
    way.
    """

    def __init__(self, reader: WatermarkedReader) -> None:
        self.reader = reader
        self._thread = ThreadPoolExecutor(1, "read-ahead")
        self._next: Future[list[ReadResult]] | None = None
        self.watermark, self.finished = reader.watermark, reader.finished

    @property
    def is_quiescent(self) -> bool:
        """Whether no poll is under way or waiting, so the reader's position can be saved."""
        return self._next is None

    def poll(self, *, ahead: bool = True) -> list[ReadResult]:
        """Return the next batches. If there were any and `ahead` is set, start the next poll."""
        reader = self.reader
        batches = reader.poll() if self._next is None else self._next.result()
        self.watermark, self.finished = reader.watermark, reader.finished
        ahead = ahead and bool(batches) and not self.finished
        self._next = self._thread.submit(reader.poll) if ahead else None
        return batches

    def close(self) -> None:
        self._thread.shutdown()
        self.reader.close()
