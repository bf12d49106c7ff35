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

from ...errors import ProbstreamError
from ...reading.files.listing import local
from ...reading.items.batch import Batch
from ...reading.options import ReadOptions
from ...reading.stream import StreamDecoder
from ..tap import BATCH_BYTES, Tap
from .record_ends import FLUSH_AFTER, ends_with_whole_record

_CHUNK = 1 << 16


class PipeTap(Tap):
    """A thread reads ahead by at most one batch. After that, the pipe blocks its producer."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self._path = path
        self._name = "stdin" if path == "-" else path
        self._decoder = StreamDecoder(self._name, options)
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(BATCH_BYTES // _CHUNK)
        self._closed = False
        self._tail = b""
        self._heard_at = time.monotonic()
        threading.Thread(target=self._pump, name="pipe-reader", daemon=True).start()

    def parts(self) -> dict[str, float]:
        if self.finished:
            return {}
        busy = not self._chunks.empty() or self._unsettled()
        return {"": 0.0 if busy else time.monotonic() - self._heard_at}

    def read(self, parts: Sequence[str], timeout: float, limit: int) -> Iterator[tuple[str, Batch]]:
        if not parts:
            time.sleep(timeout)
            return
        if data := self._gather(timeout, limit):
            self._tail = (self._tail + data[-_CHUNK:])[-_CHUNK:]
            if (batch := self._decoder.feed(data)) is not None:
                yield "", batch
        silent = not data and time.monotonic() > self._heard_at + FLUSH_AFTER
        if self.finished or (silent and self._unsettled()):
            self._tail = b""
            if (batch := self._decoder.finish()) is not None:
                yield "", batch

    def label(self, part: str) -> str:
        return self._name

    def state(self) -> None:
        """What was read from a pipe is gone, so there is nothing to resume."""

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(queue.Empty):
            self._chunks.get_nowait()

    def _unsettled(self) -> bool:
        return self._decoder.holding and ends_with_whole_record(self._tail)

    def _gather(self, timeout: float, limit: int) -> bytes:
        data = bytearray()
        deadline = time.monotonic() + timeout
        with contextlib.suppress(queue.Empty):
            while len(data) < limit and not self.finished:
                chunk = self._chunks.get(timeout=max(0.0, deadline - time.monotonic()))
                if isinstance(chunk, OSError):
                    raise ProbstreamError(f"cannot read {self._name}: {chunk.strerror or chunk}")
                data += chunk
                self.finished = not chunk
                self._heard_at = time.monotonic()
        return bytes(data)

    def _pump(self) -> None:
        # Unbuffered: a thread blocked inside `sys.stdin` would abort the interpreter's exit.
        try:
            own = self._path != "-"
            descriptor = os.open(local(self._path), os.O_RDONLY) if own else sys.stdin.fileno()
            with open(descriptor, "rb", buffering=0, closefd=own) as stream:
                while not self._closed:
                    if (chunk := stream.read(_CHUNK)) is None:  # It was set not to block.
                        select.select([stream], [], [])
                        continue
                    self._chunks.put(chunk)
                    if not chunk:
                        return
        except OSError as error:
            self._chunks.put(error)
