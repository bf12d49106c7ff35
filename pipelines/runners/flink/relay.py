"""A relay through which a live job's workers write to sinks of the submitting process.

A database or a topic takes many writers, so each worker opens it for itself. A terminal or a file
takes only one.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from typing import Any

from ....windowing.pane import Panes
from ...errors import ProbstreamError
from ...labelling.sampler import SampleRow
from ...results.record_counts import Reject
from ...results.sink import Sink
from ...sinks.opening import Sinks


@dataclass(frozen=True)
class RelayedSinks:
    """What a worker gets in place of `Sinks`: the socket of a `Relay`."""

    socket: str

    def open_panes(self) -> Sink[Panes]:
        return _RelayClient(self.socket, "panes")

    def open_rejects(self) -> Sink[Reject]:
        return _RelayClient(self.socket, "rejects")

    def open_sample(self) -> Sink[SampleRow]:
        return _RelayClient(self.socket, "sample")


class Relay:
    """Writes what the workers on this machine send it.

    A worker waits for the write, so a checkpoint never runs ahead of the outputs. Batches cross
    as pickles, which is safe because only this user may enter the socket's folder.
    """

    def __init__(self, sinks: Sinks, folder: Path) -> None:
        self.for_workers = RelayedSinks(str(folder / "relay"))
        self._sinks = sinks
        self._outputs: dict[str, Sink[Any]] = {}
        self._lock = threading.Lock()
        self._failure: Exception | None = None

    @contextmanager
    def serving(self) -> Iterator[None]:
        with ExitStack() as stack:
            self._outputs["panes"] = stack.enter_context(self._sinks.open_panes())
            self._outputs["rejects"] = stack.enter_context(self._sinks.open_rejects())
            self._outputs["sample"] = stack.enter_context(self._sinks.open_sample())
            listener = stack.enter_context(
                Listener(self.for_workers.socket, "AF_UNIX", backlog=128)
            )
            threading.Thread(target=self._accept, args=(listener,), daemon=True).start()
            try:
                yield
            finally:
                with self._lock:
                    self._outputs.clear()

    def check(self) -> None:
        """Raise the error of a write that failed, in the submitting thread."""
        if self._failure is not None:
            raise self._failure

    def _accept(self, listener: Listener) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(listener.accept(),), daemon=True).start()

    def _serve(self, worker: Connection) -> None:
        with worker, suppress(EOFError, OSError):
            while self._write(*worker.recv()):
                worker.send(None)

    def _write(self, kind: str, batch: Sequence[Any]) -> bool:
        with self._lock:
            if self._failure is not None or not self._outputs:
                return False
            try:
                self._outputs[kind].write(batch)
            except Exception as error:
                self._failure = error
            return self._failure is None


class _RelayClient(Sink[Any]):
    """Sends each batch to the relay, and waits until it has been written."""

    def __init__(self, socket: str, kind: str) -> None:
        self._kind = kind
        with self._explained():
            self._connection = Client(socket, "AF_UNIX")

    def write(self, batch: Sequence[Any], /) -> None:
        with self._explained():
            self._connection.send((self._kind, batch))
            self._connection.recv()

    def close(self) -> None:
        self._connection.close()

    def abort(self) -> None:
        self._connection.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError):
            raise ProbstreamError(
                "a worker cannot reach the command that writes this job's local outputs: that has "
                "ended, or belongs to another user or machine; write to postgresql:// or kafka://"
            ) from None
