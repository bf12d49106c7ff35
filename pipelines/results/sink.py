"""The interface of every sink: a file, a topic, a store or a terminal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

T = TypeVar("T")


class Sink(ABC, Generic[T]):
    """Takes batches until it is closed. A `with` block closes it, or after an error aborts it."""

    @abstractmethod
    def write(self, batch: Sequence[T], /) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Deliver all that was written."""

    @abstractmethod
    def abort(self) -> None:
        """Discard what has not been delivered. Harmless after `close`, even a failed one."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self.close()
        finally:
            self.abort()
