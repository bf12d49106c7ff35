"""The process of `probstream watch`: its loop, its couriers and its metrics."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..addresses.retry import retry_timeout
from ..errors import ProbstreamError, UsageError
from ..monitoring import serving
from ..store import episodes
from ..store.database import Database
from ..text import counted, printable, say, timestamps
from .delivery import Courier
from .events import digest
from .options import WatchOptions
from .receivers import ConsoleReceiver, receivers_of
from .watcher import Watcher

POLL = 0.5
SETTLE = 1.5
"""The seconds that a job's workers get to write the other keys of a window that has just closed."""
_GIVE_UP_AFTER = 15.0
"""The seconds for which `--once` retries a receiver."""
_STUCK_AFTER = 60.0


def watch(options: WatchOptions) -> None:
    """Watch a store until interrupted or, with `once`, until what it holds has been judged."""
    with closing(Database(options.store)) as database, ExitStack() as stack:
        service = WatchService(database, options)
        if options.metrics:
            stack.enter_context(serving(service, *options.metrics))
        for courier in service.couriers:
            stack.callback(courier.stop)
        if options.once:
            service.run_once()
        else:
            stack.enter_context(timestamps())
            service.run_forever()


class WatchService(Collector):
    """A watcher with a courier for each receiver, and the metrics of both."""

    def __init__(self, database: Database, options: WatchOptions) -> None:
        self._database, self._watcher = database, Watcher(database, options)
        output = ConsoleReceiver(digest(sorted(rule.id for rule in self._watcher.watched)))
        self.couriers = [Courier(database, to) for to in (output, *receivers_of(options.notify))]
        self._events: Counter[str] = Counter(firing=0, resolved=0)
        self._open: Counter[str] = Counter()
        self._judged_at = time.monotonic()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def run_once(self) -> None:
        if not self._watcher.register():
            raise UsageError(
                f"there is no store at {self._database.name}; `probstream run --output` makes one"
            )
        self._judge(self._watcher.event_time())
        for courier in self.couriers:
            courier.start(give_up_after=min(_GIVE_UP_AFTER, retry_timeout()))
        for courier in self.couriers:
            courier.join()
        say(
            f"{self._events['firing']:,} fired and {self._events['resolved']:,} resolved; "
            f"{counted(self._open.total(), 'episode is', 'episodes are')} open"
        )
        if late := [courier for courier in self.couriers if courier.undelivered]:
            waiting = (f"{counted(c.undelivered, 'event')} for {c.receiver.name}" for c in late)
            raise ProbstreamError(f"not delivered: {', '.join(waiting)}; the next run tries again")

    def run_forever(self) -> None:
        """A store that cannot be read at first is an error. One that goes away is waited for."""
        if not self._watcher.register():
            say(f"waiting for a job to write to {self._database.name}")
            while not self._watcher.register():
                self._judged_at = time.monotonic()
                time.sleep(POLL)
        for courier in self.couriers:
            courier.start()
        say(f"watching {self._database.name} (Ctrl-C stops it)")
        settled, failure = None, None
        while True:
            try:
                if self._watcher.register():
                    if (clock := self._watcher.event_time()) != settled:
                        time.sleep(SETTLE)
                    self._judge(settled := clock)
                if failure:
                    say(f"watching {self._database.name} again")
                failure = None
            except ProbstreamError as error:
                if str(error) != failure:
                    say(f"warning: {error}; trying again")
                failure = str(error)
            for courier in self.couriers:
                courier.wake()
            time.sleep(POLL)

    def _judge(self, clock: int | None) -> None:
        """Judge up to the event time `clock`, in as many passes as that takes."""
        receivers, changed = [courier.receiver.id for courier in self.couriers], True
        while changed:
            events = self._watcher.judge(clock, receivers)
            self._events.update(event.state for event in events)
            self._judged_at, changed = time.monotonic(), self._watcher.is_behind
        still_open: Counter[str] = Counter()
        with self._database.reading() as connection:
            for rule in self._watcher.watched:
                still_open[rule.text] += episodes.count_open(connection, rule.id)
        self._open = still_open

    def trouble(self) -> str | None:
        """Why the watcher is stuck. A receiver that is down is no cause: no restart helps."""
        seconds = time.monotonic() - self._judged_at
        return f"the store was last judged {seconds:.0f} s ago" if seconds > _STUCK_AFTER else None

    def collect(self) -> Iterator[Metric]:
        def per_receiver(figure: str) -> dict[str, int]:
            return {courier.receiver.name: getattr(courier, figure) for courier in self.couriers}

        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        for kind, name, help, label, figures in (
            (gauge, "open_episodes", "Open episodes.", "rule", self._open),
            (counter, "events", "Events made by this watcher.", "state", self._events),
            (counter, "delivered", "Events delivered.", "receiver", per_receiver("delivered")),
            (gauge, "undelivered", "Events that wait.", "receiver", per_receiver("undelivered")),
            (counter, "failures", "Messages not accepted.", "receiver", per_receiver("failures")),
        ):
            family = kind(f"probstream_watch_{name}", help, labels=[label])
            for labelled, figure in figures.items():
                family.add_metric([printable(labelled)], figure)
            yield family
        yield gauge("probstream_watch_healthy", "1 unless it is stuck.", self.trouble() is None)
