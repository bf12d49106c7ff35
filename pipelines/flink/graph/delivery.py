"""How workers reach a job's outputs: each for itself, or through the submitting process."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from typing import Any

from ....windowing.pane import Panes
from ...errors import ProbstreamError
from ...outputs.opening import open_rejects
from ...outputs.panes import PaneWriter
from ...results.output import Output
from ...results.settings import JobSettings
from ...results.tally import Reject


@dataclass(frozen=True)
class Direct:
    """Outputs that take many writers. Addresses may hold passwords: no repr."""

    outputs: Sequence[str] = field(repr=False)
    rejects: str | None = field(repr=False)
    settings: JobSettings
    format: str | None
    kafka_config: dict[str, str] = field(repr=False)
    alerts: str | None = field(default=None, repr=False)

    def open_panes(self, *, live: bool = True) -> Output[Panes]:
        return PaneWriter(
            self.outputs,
            self.settings,
            self.format,
            self.kafka_config,
            alerts=self.alerts,
            live=live,
        )

    def open_rejects(self) -> Output[Reject] | None:
        if self.rejects is None:
            return None
        return open_rejects(self.rejects, live=True, kafka_config=self.kafka_config)


@dataclass(frozen=True)
class Relayed:
    """Outputs that take one writer, such as a terminal, behind the socket of a `Relay`."""

    socket: str
    keeps_rejects: bool

    def open_panes(self) -> Output[Panes]:
        return _Line(self.socket, "panes")

    def open_rejects(self) -> Output[Reject] | None:
        return _Line(self.socket, "rejects") if self.keeps_rejects else None


Delivery = Direct | Relayed


class Relay:
    """Writes what the workers on this machine send it.

    A worker waits for the write, so a checkpoint never runs ahead of the outputs. Batches cross
    as pickles, which is safe because only this user may enter the socket's folder.
    """

    def __init__(self, direct: Direct, folder: Path) -> None:
        self.delivery = Relayed(str(folder / "relay"), direct.rejects is not None)
        self._direct = direct
        self._outputs: dict[str, Output[Any]] = {}
        self._lock = threading.Lock()
        self._failure: Exception | None = None

    @contextmanager
    def serving(self) -> Iterator[None]:
        with ExitStack() as stack:
            self._outputs["panes"] = stack.enter_context(self._direct.open_panes())
            if (rejects := self._direct.open_rejects()) is not None:
                self._outputs["rejects"] = stack.enter_context(rejects)
            listener = stack.enter_context(Listener(self.delivery.socket, "AF_UNIX", backlog=128))
            threading.Thread(target=self._accept, args=(listener,), daemon=True).start()
            try:
                yield
            finally:
                with self._lock:
                    self._outputs.clear()

    def check(self) -> None:
        """Raise what a write raised."""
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


class _Line(Output[Any]):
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
