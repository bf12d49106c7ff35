"""Kafka addresses, client properties, and a producer that reports every failed delivery."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import ProbstreamError, UsageError
from ..text import redact
from .registry import for_brokers
from .retry import retry_timeout

_URL = re.compile(r"(?i:kafka)://(?P<servers>[^/@\s]+)/(?P<topic>[\w.-]{1,249})/?", re.ASCII)
_PROBE_SECONDS = 15
_TOO_LARGE = ("MSG_SIZE_TOO_LARGE", "RECORD_LIST_TOO_LARGE")
_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())
_LOG.propagate = False  # The client logs a fatal error too, which is raised here in plainer words.


def parse_url(url: str) -> tuple[str, str]:
    """The bootstrap servers and the topic of `kafka://host:port/topic`."""
    if not (match := _URL.fullmatch(url)):
        raise UsageError(
            f"{redact(url)} is not a Kafka address; write kafka://host:port/topic, "
            "and give any credentials in --kafka-config"
        )
    return match["servers"], match["topic"]


def load_config(path: str | Path | None) -> dict[str, str]:
    """Read a file of librdkafka properties, one `name=value` a line."""
    if path is None:
        return {}
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise UsageError(f"cannot read --kafka-config {path}: {cause}") from None
    config = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if line and line[0] not in "#!":
            name, equals, value = line.partition("=")
            if not equals:  # The line is not shown: it may hold a password.
                raise UsageError(f"{path}:{number}: expected a line of the form name=value")
            config[name.strip()] = value.strip()
    return config


class TooLarge(ProbstreamError):
    """The messages in `values` were refused for their size. All others are sent or queued."""

    def __init__(self, message: str, values: list[bytes]) -> None:
        super().__init__(message)
        self.values = values


class Producer:
    """Sends to one topic, in order and without duplicates. `flush` raises unless all arrived."""

    def __init__(self, url: str, config: Mapping[str, Any] | None = None) -> None:
        import confluent_kafka

        servers, self.topic = parse_url(url)
        self._url = url
        self._kafka_exception = confluent_kafka.KafkaException
        self._failure: Any = None
        self._too_large: list[bytes] = []
        self._client_error = ""
        config = {k: v for k, v in for_brokers(config or {}).items() if not k.startswith("group.")}
        defaults = {
            # Idempotence requires acks=all, which the user may have overridden.
            "enable.idempotence": str(config.get("acks", "all")) in ("all", "-1"),
            "message.timeout.ms": max(1000, round(retry_timeout() * 1000)),
            "reconnect.backoff.max.ms": 2000,
        }
        fixed = {"bootstrap.servers": servers, "error_cb": self._on_client_error, "logger": _LOG}
        try:
            self._client = confluent_kafka.Producer(defaults | config | fixed)
        except self._kafka_exception as error:
            raise UsageError(f"--kafka-config: {error.args[0].str()}") from None

    def probe(self) -> None:
        """Fail now, and not after the job's work, if the broker or the topic cannot be reached."""
        seconds = min(_PROBE_SECONDS, max(1.0, retry_timeout()))
        try:
            error = self._client.list_topics(self.topic, seconds).topics[self.topic].error
        except self._kafka_exception as refusal:
            error = refusal.args[0]
        # A topic that the broker is creating for us has no leader yet.
        if error is not None and error.name() != "LEADER_NOT_AVAILABLE":
            self._client.poll(0)
            raise self._error(error)

    def send(self, value: bytes, key: bytes | None = None, partition: int = -1) -> None:
        """Queue a message, waiting for room. By default its key picks the partition."""
        while True:
            try:
                self._client.produce(
                    self.topic, value, key, partition, on_delivery=self._on_delivery
                )
                return
            except BufferError:
                self._client.poll(0.1)
                self._raise_failure()
            except self._kafka_exception as error:
                if error.args[0].name() in _TOO_LARGE:
                    raise TooLarge(
                        f"cannot write to {self._url}: a message of {len(value):,} bytes is too "
                        "large for the client; raise message.max.bytes in --kafka-config, and the "
                        "topic's max.message.bytes",
                        [value],
                    ) from None
                raise self._error(error.args[0]) from None

    def flush(self) -> None:
        """Wait until every queued message is delivered, and raise if any was not."""
        try:
            while self._client.flush(0.2) and self._failure is None:  # Short waits let Ctrl-C in.
                pass
        except self._kafka_exception as error:
            raise self._error(error.args[0]) from None
        self._raise_failure()
        self._client_error = ""
        if values := self._too_large:
            self._too_large = []
            # The topic's limit is on a batch, and the client does not split one that is refused.
            what, fix = f"a message of {max(map(len, values)):,} bytes", ""
            if len(values) > 1:
                what = f"a batch with {what}"
                fix = ", or set batch.size below that in --kafka-config"
            raise TooLarge(
                f"cannot write to {self._url}: {what} is too large for the topic; "
                f"raise its max.message.bytes{fix}",
                values,
            )

    def discard(self) -> None:
        """Give up the messages that have not been sent."""
        self._client.purge(blocking=False)
        self._client.poll(0)

    def _on_delivery(self, error: Any, message: Any) -> None:
        if error is not None and error.name() in _TOO_LARGE:
            self._too_large.append(message.value())
        elif self._failure is None:
            self._failure = error

    def _on_client_error(self, error: Any) -> None:
        if error.name() != "_ALL_BROKERS_DOWN":  # It follows the error that says why.
            self._client_error = error.str()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._error(self._failure)

    def _error(self, error: Any) -> ProbstreamError:
        if "UNKNOWN_TOPIC" in error.name():
            return ProbstreamError(f"cannot write to {self._url}: no such topic; create it first")
        # The broker blames the cluster's rights if an idempotent client may write to no topic.
        if re.search("(Topic|Cluster) authorization failed", f"{error.str()} {self._client_error}"):
            return ProbstreamError(
                f"cannot write to {self._url}: the broker does not allow it; give this client's "
                f"user the right Write on the topic {self.topic}"
            )
        cause = f" ({self._client_error})" if self._client_error else ""
        return ProbstreamError(f"cannot write to {self._url}: {error.str()}{cause}")


def producer(url: str, config: Mapping[str, Any] | None = None) -> Producer:
    """A producer for the topic, after checking that its broker answers."""
    client = Producer(url, config)
    client.probe()
    return client
