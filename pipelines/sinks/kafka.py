"""Results, alerts and rejects to a Kafka topic, as one JSON message for each row."""

from __future__ import annotations

import json
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from ..addresses.kafka import Producer, TooLarge
from ..errors import ProbstreamError
from ..results.escaping import json_text
from ..results.record_counts import Reject
from ..results.rendering import json_rows
from ..results.rows import Results
from ..results.sink import Sink, T


class _Topic(Sink[T]):
    """A topic. `write` returns once the broker has the batch, so a later checkpoint is safe."""

    def __init__(self, producer: Producer) -> None:
        self._producer = producer

    def close(self) -> None:
        pass

    def abort(self) -> None:
        self._producer.discard()

    def _send(self, value: str, key: str | None = None) -> None:
        if key:
            self._producer.send(value.encode(), key.encode())
        else:  # With no key, the client would spread the messages and lose their order.
            self._producer.send(value.encode(), None if key is None else b"", partition=0)


class ResultsTopic(_Topic[Results]):
    """Keys each message by its row's key, which keeps a key's panes in one partition, in order."""

    def __init__(self, producer: Producer, rows: Callable[[Results], pa.Table | None]) -> None:
        super().__init__(producer)
        self._rows = rows

    def write(self, batch: Sequence[Results], /) -> None:
        try:
            for rows in filter(None, map(self._rows, batch)):
                keys = rows["key"].to_pylist()
                for value, key in zip(json_rows(rows).to_pylist(), keys, strict=True):
                    self._send(value, key)
            self._producer.flush()
        except TooLarge as error:
            row = json.loads(max(error.values, key=len))
            when = f" at {start}" if (start := row.get("window_start")) else ""
            raise ProbstreamError(
                f"{error}. It is the row of key {reprlib.repr(row.get('key'))}{when}; "
                "a lower --top makes rows smaller"
            ) from None


class RejectsTopic(_Topic[Reject]):
    """Truncates a reject that is too large for the broker, so that no record can fail the job."""

    def write(self, batch: Sequence[Reject], /) -> None:
        refused: list[bytes] = []
        for reject in batch:
            try:
                self._send(json_text(vars(reject)))
            except TooLarge as error:
                refused += error.values
        try:
            self._producer.flush()
        except TooLarge as error:
            refused += error.values
        for value in refused:
            self._write_what_fits(json.loads(value))

    def _write_what_fits(self, row: dict[str, Any]) -> None:
        """Halve the row's texts until it fits. It is first tried whole, but alone."""
        while True:
            try:
                self._send(json_text(row))
                self._producer.flush()
                return
            except TooLarge:
                texts = {name: text for name, text in row.items() if isinstance(text, str)}
                if not (room := max(map(len, texts.values())) // 2):
                    raise
                row |= {name: text[:room] for name, text in texts.items()} | {"truncated": True}
