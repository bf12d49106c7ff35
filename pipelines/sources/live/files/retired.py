"""Logs whose file is gone, remembered in case a copy or an archive of one turns up later."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from .content import FileText
from .rotation import ReadPrefix, original_names, warn_of_short_copy

REMEMBERED = 1000


class RetiredLog(NamedTuple):
    """A log's uncompressed names, and what was read of it.

    Positions before version 3 kept only the first kilobyte of such a log, and no name.
    """

    names: list[str]
    compressed: bool
    read_prefix: ReadPrefix


class RetiredLogs:
    """The last `REMEMBERED` logs to have gone."""

    def __init__(self, state: Iterable[Any]) -> None:
        logs = (RetiredLog(names, packed, ReadPrefix.of(read)) for names, packed, read in state)
        self._logs = deque(logs, REMEMBERED)

    def add(self, log: RetiredLog) -> None:
        self._logs.append(log)

    def forget_nameless(self) -> None:
        """Drop the logs from old positions. One scan gives their archives cursors of their own."""
        while self._logs and not self._logs[0].names:
            self._logs.popleft()

    def bytes_read_of(self, text: FileText) -> int:
        """How many bytes were read of the retired log that this text is a copy of, or else 0."""
        names, read = set(original_names(text.path)), 0
        for log in self._logs:
            may_be_archive = text.compression and not log.compressed
            if names.isdisjoint(log.names) and not may_be_archive:
                continue
            if log.read_prefix.is_in(text):
                read = max(read, log.read_prefix.last.end)
            elif log.read_prefix.outlasts(text):
                warn_of_short_copy(text.path, log.names[0] if log.names else "an earlier file")
                return log.read_prefix.last.end if log.names else text.length()
        return read

    def state(self) -> list[RetiredLog]:
        return list(self._logs)
