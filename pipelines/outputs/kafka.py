"""One JSON message for each row."""

from __future__ import annotations

import json
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

from ..addresses.kafka import Producer, TooLarge
from ..errors import ProbstreamError
from ..results.formats import json_text
from ..results.output import Output, T
from ..results.tally import Reject

Row = dict[str, Any]


class KafkaTopic(Output[T]):
    """A message has its row's key, which keeps the panes of a key in one partition, in order.

    `write` returns once the broker has the batch, so a checkpoint taken after it is safe.
    """

    def __init__(self, producer: Producer, row: Callable[[T], Row]) -> None:
        self._producer, self._row = producer, row

    def write(self, batch: Sequence[T], /) -> None:
        rows = [self._row(each) for each in batch]
        if batch and isinstance(batch[0], Reject):
            self._write_rejects(rows)
            return
        try:
            for row in rows:
                self._send(row)
            self._producer.flush()
        except TooLarge as error:
            row = json.loads(max(error.values, key=len))
            when = f" at {start}" if (start := row.get("window_start")) else ""
            raise ProbstreamError(
                f"{error}. It is the row of key {reprlib.repr(row.get('key'))}{when}; "
                "a lower --top makes rows smaller"
            ) from None

    def close(self) -> None:
        pass

    def abort(self) -> None:
        self._producer.discard()

    def _send(self, row: Row) -> None:
        key, value = row.get("key"), json_text(row).encode()
        if key:
            self._producer.send(value, key.encode())
        else:  # The client would scatter these.
            self._producer.send(value, None if key is None else b"", partition=0)

    def _write_rejects(self, rows: list[Row]) -> None:
        """Their size is up to whoever wrote the input, so it must not be able to fail the job."""
        refused: list[bytes] = []
        for row in rows:
            try:
                self._send(row)
            except TooLarge as error:
                refused += error.values
        try:
            self._producer.flush()
        except TooLarge as error:
            refused += error.values
        for value in refused:
            self._write_what_fits(json.loads(value))

    def _write_what_fits(self, row: Row) -> None:
        """Whole at first: it may have been refused only for the batch that it was in."""
        while True:
            try:
                self._send(row)
                self._producer.flush()
                return
            except TooLarge:
                texts = {name: text for name, text in row.items() if isinstance(text, str)}
                if not (room := max(map(len, texts.values())) // 2):
                    raise
                row |= {name: text[:room] for name, text in texts.items()} | {"truncated": True}
