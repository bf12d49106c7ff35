"""Asks the brokers about a topic: its id, its partitions and their end offsets."""

from __future__ import annotations

import difflib
import threading
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec  # pyright: ignore[reportPrivateImportUsage]

from ....addresses.kafka import parse_url
from ....addresses.registry import for_brokers
from ....errors import ProbstreamError, UsageError
from ....text import say

_FIRST_TIMEOUT = 10.0
_TIMEOUT = 5.0
_ASK_EVERY = 0.5
_STALE_AFTER = 1.5
_WARN_AFTER = 5.0
_WARN_EVERY = 60.0

_DEFAULTS = {
    # The client insists on a group. No group is joined, and no offset is committed.
    "group.id": "probstream",
    "isolation.level": "read_committed",
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 32 << 10,
    "reconnect.backoff.max.ms": 2000,
}
_REQUIRED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
}


class Topic:
    """A topic at a `kafka://` URL. It makes consumers, and queries metadata as an admin client."""

    def __init__(self, url: str, config: dict[str, Any]) -> None:
        self.brokers, self.name = parse_url(url)
        self._config = {
            "log_level": 0,
            **for_brokers(config),
            "bootstrap.servers": self.brokers,
            "allow.auto.create.topics": False,
        }
        self._errors: list[KafkaError] = []
        self._admin = _client(AdminClient, {**self._config, "error_cb": self._errors.append})

    def consumer(self, on_missing_offset: str) -> Consumer:
        """A consumer that commits nothing. `on_missing_offset` is its `auto.offset.reset`."""
        reset = {"auto.offset.reset": on_missing_offset}
        return _client(Consumer, {**_DEFAULTS, **self._config, **_REQUIRED, **reset})

    def count_partitions(self, timeout: float | None = None) -> int:
        timeout = timeout or _FIRST_TIMEOUT
        try:
            found = self._admin.list_topics(self.name, timeout=timeout).topics[self.name]
            if found.error and found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise self._unknown(list(self._admin.list_topics(timeout=timeout).topics))
        except KafkaException as error:
            raise self._unreachable(error) from None
        if found.error:
            raise ProbstreamError(f"cannot read the Kafka topic {self.name}: {found.error.str()}")
        return len(found.partitions)

    def ends(self, timeout: float) -> dict[int, int | None]:
        """Each partition's next offset, or None where its leader did not answer.

        Open transactions are included, so that a partition is not idle while it has one.
        """
        return self._offsets(range(self.count_partitions(timeout)), OffsetSpec.latest(), timeout)

    def first_since(self, number: int, millis: int) -> int | None:
        """The offset of a partition's first message from that time on. Negative if it has none."""
        return self._offsets([number], OffsetSpec.for_timestamp(millis), _TIMEOUT)[number]

    def identify(self) -> str | None:
        """The topic's id, which differs if it is created anew. None if the broker gives none."""
        names = TopicCollection([self.name])
        (answer,) = self._admin.describe_topics(names, request_timeout=_TIMEOUT).values()
        if answer.exception():
            return None
        found = answer.result().topic_id
        known = found.get_most_significant_bits() or found.get_least_significant_bits()
        return str(found) if known else None

    def _offsets(self, numbers: Iterable[int], spec: Any, timeout: float) -> dict[int, int | None]:
        answers = self._admin.list_offsets(
            {TopicPartition(self.name, number): spec for number in numbers},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=timeout,
        )
        return {
            place.partition: None if answer.exception() else answer.result().offset
            for place, answer in answers.items()
        }

    def _unknown(self, topics: list[str]) -> UsageError:
        close = difflib.get_close_matches(self.name, topics, n=1, cutoff=0.8)
        fix = f"did you mean {close[0]}?" if close else "create it, or start its producer first"
        return UsageError(f"Kafka at {self.brokers} has no topic {self.name}; {fix}")

    def _unreachable(self, error: KafkaException) -> ProbstreamError:
        self._admin.poll(0)
        causes = [e for e in self._errors if e.code() != KafkaError._ALL_BROKERS_DOWN]
        self._errors.clear()
        cause = (causes[-1] if causes else error.args[0]).str()
        return ProbstreamError(
            f"cannot reach Kafka at {self.brokers} ({cause}); check the address, "
            "and give any TLS or SASL settings with --kafka-config"
        )


def _client(kind: Any, config: dict[str, Any]) -> Any:
    try:
        return kind(config)
    except KafkaException as error:
        raise UsageError(f"cannot use --kafka-config: {error.args[0].str()}") from None


class EndOffset(NamedTuple):
    """A partition's end `offset`, which was unchanged from the monotonic time `since` to `until`.

    The offset is None if the partition's leader did not answer.
    """

    offset: int | None
    since: float
    until: float

    @property
    def idle_seconds(self) -> float:
        """For how long the partition is known to have had no new message."""
        return 0.0 if self.offset is None else max(0.0, self.until - self.since)


class EndOffsetWatcher:
    """Polls the partitions' `ends` in a thread, so that a broker that is down blocks no read.

    To a consumer, an idle partition and a dead broker look the same. So idle time is counted only
    between the broker's answers. `down_since` is when the current outage began, or None.
    """

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._closed = threading.Event()
        self.ends: dict[int, EndOffset] = {}
        self.down_since: float | None = None
        self._record(time.monotonic(), topic.ends(_FIRST_TIMEOUT))
        # When the id was last asked for, and the latest answer.
        self._topic_id = time.monotonic(), topic.identify()
        self._thread = threading.Thread(target=self._watch, name="kafka-watcher", daemon=True)
        self._thread.start()

    def topic_id(self, *, fresh: bool) -> str | None:
        """The topic's id. With `fresh`, a stale answer is first renewed, as after a pause."""
        if fresh and time.monotonic() > self._topic_id[0] + _STALE_AFTER:
            self._identify()
        return self._topic_id[1]

    def _identify(self) -> None:
        asked = time.monotonic()
        self._topic_id = asked, self._topic.identify() or self._topic_id[1]

    def close(self) -> None:
        self._closed.set()
        self._thread.join(timeout=1)

    def _record(self, asked: float, offsets: dict[int, int | None]) -> None:
        """Store the end offsets that were requested at the monotonic time `asked`."""
        ends = {}
        for number, offset in offsets.items():
            known = self.ends.get(number)
            since = known.since if known and known.offset == offset else time.monotonic()
            ends[number] = EndOffset(offset, since, asked)
        self.ends = ends
        self.down_since = (self.down_since or asked) if None in offsets.values() else None

    def _watch(self) -> None:
        """Poll until closed, and warn of an outage that lasts."""
        topic = self._topic
        warn_at, warned = time.monotonic() + _WARN_AFTER, False
        while not self._closed.wait(_ASK_EVERY):
            asked = time.monotonic()
            offsets: dict[int, int | None] = dict.fromkeys(self.ends)
            try:
                offsets |= topic.ends(_TIMEOUT)
                self._identify()
                missing = [number for number, offset in offsets.items() if offset is None]
                problem = missing and f"no broker answers for {topic.name}[{missing[0]}]"
            except ProbstreamError as error:
                problem = str(error).rpartition("; ")[0] or str(error)
            self._record(asked, offsets)
            if self._closed.is_set():
                return
            if not problem:
                if warned:
                    say(f"the Kafka topic {topic.name} is back")
                warn_at, warned = time.monotonic() + _WARN_AFTER, False
            elif time.monotonic() >= warn_at:
                say(f"warning: {problem}; still trying, and windows stay open meanwhile")
                warn_at, warned = time.monotonic() + _WARN_EVERY, True
