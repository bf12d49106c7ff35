"""One JSON message for each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..addresses.kafka import Producer
from ..results.formats import json_text
from ..results.output import Output, T


class KafkaTopic(Output[T]):
    """A message has its row's key, which keeps the panes of a key in one partition, in order.

    `write` returns once the broker has the batch, so a checkpoint taken after it is safe.
    """

    def __init__(self, producer: Producer, row: Callable[[T], dict[str, Any]]) -> None:
        self._producer, self._row = producer, row

    def write(self, batch: Sequence[T], /) -> None:
        for row in map(self._row, batch):
            key = row.get("key")
            self._producer.send(json_text(row).encode(), None if key is None else key.encode())
        self._producer.flush()

    def close(self) -> None:
        pass

    def abort(self) -> None:
        self._producer.discard()
