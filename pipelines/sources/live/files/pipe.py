"""Records from standard input or a named pipe."""

from __future__ import annotations

import contextlib
import os
import queue
import select
import sys
import threading
import time
from collections.abc import Iterator, Sequence

from ....errors import ProbstreamError
from ....job.read_options import ReadOptions
from ...files.listing import local_path
from ...items.read_result import ReadResult
from ...stream import StreamDecoder
from ..source_reader import BATCH_BYTES, SourceReader
from .record_ends import FLUSH_AFTER, ends_with_whole_record

_CHUNK_BYTES = 1 << 16


class PipeReader(SourceReader):
    """Reads a pipe as one partition, whose name is empty.

    A thread reads ahead by at most one batch. After that, the pipe blocks its producer.
    """

    def __init__(self, path: str, options: ReadOptions) -> None:
        self._path = path
        self._name = "stdin" if path == "-" else path
        self._decoder = StreamDecoder(self._name, options)
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(BATCH_BYTES // _CHUNK_BYTES)
        self._closed = False
        self._tail = b""
        self._last_data_at = time.monotonic()
        threading.Thread(target=self._read_ahead, name="pipe-reader", daemon=True).start()

    def silences(self) -> dict[str, float]:
        if self.finished:
            return {}
        busy = not self._chunks.empty() or self._may_flush()
        return {"": 0.0 if busy else time.monotonic() - self._last_data_at}

    def read(
        self, partitions: Sequence[str], timeout: float, limit: int
    ) -> Iterator[tuple[str, ReadResult]]:
        if not partitions:
            time.sleep(timeout)
            return
        if data := self._take_chunks(timeout, limit):
            self._tail = (self._tail + data[-_CHUNK_BYTES:])[-_CHUNK_BYTES:]
            if (batch := self._decoder.feed(data)) is not None:
                yield "", batch
        silent = not data and time.monotonic() > self._last_data_at + FLUSH_AFTER
        if self.finished or (silent and self._may_flush()):
            self._tail = b""
            if (batch := self._decoder.finish()) is not None:
                yield "", batch

    def label(self, partition: str) -> str:
        return self._name

    def state(self) -> None:
        """What was read from a pipe is gone, so there is nothing to resume."""

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(queue.Empty):
            self._chunks.get_nowait()

    def _may_flush(self) -> bool:
        """Whether the decoder holds back a record or `--item` that looks whole."""
        return self._decoder.holds_back and ends_with_whole_record(self._tail)

    def _take_chunks(self, timeout: float, limit: int) -> bytes:
        """The bytes that come within `timeout`, up to about `limit`. An empty chunk is the end."""
        data = bytearray()
        deadline = time.monotonic() + timeout
        with contextlib.suppress(queue.Empty):
            while len(data) < limit and not self.finished:
                chunk = self._chunks.get(timeout=max(0.0, deadline - time.monotonic()))
                if isinstance(chunk, OSError):
                    raise ProbstreamError(f"cannot read {self._name}: {chunk.strerror or chunk}")
                data += chunk
                self.finished = not chunk
                self._last_data_at = time.monotonic()
        return bytes(data)

    def _read_ahead(self) -> None:
        """Move the pipe's bytes, or the error that ends them, into the queue."""
        # Unbuffered: a thread blocked inside `sys.stdin` would abort the interpreter's exit.
        try:
            is_named = self._path != "-"
            descriptor = (
                os.open(local_path(self._path), os.O_RDONLY) if is_named else sys.stdin.fileno()
            )
            with open(descriptor, "rb", buffering=0, closefd=is_named) as stream:
                while not self._closed:
                    if (chunk := stream.read(_CHUNK_BYTES)) is None:  # It was set not to block.
                        select.select([stream], [], [])
                        continue
                    self._chunks.put(chunk)
                    if not chunk:
                        return
        except OSError as error:
            self._chunks.put(error)
