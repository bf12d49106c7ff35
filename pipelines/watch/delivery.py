"""Delivery of the events in a store's outbox: at least once, and in order for each receiver.

An event leaves the outbox only after its receiver has accepted it. Each receiver has a thread of
its own, so one that hangs holds up no other. A lease in the store keeps a second watcher from
sending the same events, and runs out if its holder dies.
"""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate
from typing import TypeVar

import sqlalchemy as sa

from ..errors import ProbstreamError
from ..store import episodes
from ..store.database import Database
from ..text import counted, say
from . import receivers
from .receivers import DeliveryFailed, Receiver

T = TypeVar("T")

LEASE = 5.0
"""The seconds for which a lease lasts. It is renewed while a message is on its way."""
FIRST_RETRY, _LONGEST_RETRY = 0.5, 30.0
_POLL = 1.0
_MAX_EVENTS, _MAX_BYTES = 5000, 900_000
"""The limits of one message. Many servers refuse a body of over a megabyte."""


class Courier:
    """Sends one receiver's events from a thread, between `start` and `stop`."""

    def __init__(self, database: Database, receiver: Receiver) -> None:
        self._database, self.receiver = database, receiver
        self._holder = secrets.token_hex(8)
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._task: Future[None] | None = None
        self._failing = False
        self.undelivered = self.delivered = self.failures = 0

    def start(self, give_up_after: float | None = None) -> None:
        """With `give_up_after`, it ends on an empty outbox, or after so many seconds in vain."""
        self._task = _in_thread(partial(self._run, give_up_after))

    def wake(self) -> None:
        """Look at the outbox now, and raise the error that ended the thread, if one did."""
        self._wake.set()
        if self._task and self._task.done():
            self._task.result()

    def join(self) -> None:
        if self._task:
            self._task.result()

    def stop(self) -> None:
        """End the thread, after a moment for a message that is on its way."""
        self._stopping.set()
        self._wake.set()
        if self._task:
            wait([self._task], LEASE / 2)

    def _run(self, give_up_after: float | None) -> None:
        delay, progressed = FIRST_RETRY, time.monotonic()
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                if self._deliver_one_message():
                    delay, progressed = FIRST_RETRY, time.monotonic()
                    continue
                pause = partial(self._wake.wait, _POLL)
            except DeliveryFailed as error:
                self._note_failure(error)
                pause, delay = partial(self._stopping.wait, delay), min(2 * delay, _LONGEST_RETRY)
            except _StoreFailed as error:
                if give_up_after is not None:
                    raise ProbstreamError(str(error)) from error
                pause = partial(self._stopping.wait, _POLL)  # The watcher's own loop reports it.
            if give_up_after is not None and (
                not self.undelivered or time.monotonic() - progressed >= give_up_after
            ):
                break
            pause()
        if self._failing:
            with suppress(_StoreFailed):
                self._lease(0)

    def _deliver_one_message(self) -> bool:
        """Send the oldest events. False if there are none, or another watcher is sending them."""
        to = self.receiver.id
        self.undelivered = self._read(lambda connection: episodes.count_undelivered(connection, to))
        if not self.undelivered or not self._lease(LEASE):
            return False
        oldest = self._read(lambda connection: episodes.undelivered(connection, to, _MAX_EVENTS))
        if not oldest:
            return False
        sizes = accumulate(len(event.encode()) for _, event in oldest)
        numbers, events = zip(*oldest[: max(1, sum(n <= _MAX_BYTES for n in sizes))], strict=True)
        self._await(_in_thread(partial(self.receiver.send, events)))
        self._write(lambda connection: episodes.acknowledge(connection, to, numbers[-1]))
        self.delivered += len(events)
        if self._failing:
            say(f"{self.receiver.name} accepts events again")
        self._failing = False
        return True

    def _await(self, sending: Future[None]) -> None:
        """Wait for a message to be accepted, and renew the lease meanwhile.

        A socket's time-out is not enough, since a receiver may answer a byte at a time.
        """
        deadline = time.monotonic() + receivers.TIMEOUT
        while not wait([sending], LEASE / 4).done:
            if self.receiver.may_time_out and time.monotonic() >= deadline:
                raise DeliveryFailed(f"no answer in {receivers.TIMEOUT:g} s")
            with suppress(_StoreFailed):
                self._lease(LEASE)
        sending.result()

    def _note_failure(self, error: DeliveryFailed) -> None:
        self.failures += 1
        if not self._failing:
            waiting = counted(self.undelivered, "event waits", "events wait")
            say(f"warning: cannot deliver to {self.receiver.name}: {error}; {waiting} in the store")
        self._failing = True

    def _lease(self, seconds: float) -> bool:
        to, holder = self.receiver.id, self._holder
        return self._write(lambda connection: episodes.lease(connection, to, holder, seconds))

    def _read(self, work: Callable[[sa.Connection], T]) -> T:
        with _store_errors(), self._database.reading() as connection:
            return work(connection)

    def _write(self, work: Callable[[sa.Connection], T]) -> T:
        with _store_errors():
            return self._database.write(work)


class _StoreFailed(Exception):
    """The outbox is out of reach. Unlike a failure of standard output, this may pass."""


@contextmanager
def _store_errors() -> Iterator[None]:
    try:
        yield
    except ProbstreamError as error:
        raise _StoreFailed(str(error)) from error


def _in_thread(work: Callable[[], None]) -> Future[None]:
    """Run work in a daemon thread. Unlike an executor's, one that hangs cannot block the exit."""
    future: Future[None] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
