"""A sketch with a buffer in front, so that small inputs still reach it in batches."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from ..sketches import Items
from ..sketches.sketch import Sketch

S = TypeVar("S", bound=Sketch)

_FLUSH_DICTS = 2048
"""Few enough to be still in the processor's cache when they become a batch."""
_FLUSH_TUPLES = 65_536


class Accumulator(Generic[S]):
    __slots__ = ("_batches", "_dicts", "_labels", "_sketch", "_tuples")

    def __init__(self, sketch: S, labels: bool = False) -> None:
        self._sketch, self._labels = sketch, labels
        self._dicts: list[Mapping[Any, float]] = []
        self._batches: list[Items] = []
        self._tuples = 0

    def add(self, element: Mapping[Any, float] | Items) -> None:
        if type(element) is dict or isinstance(element, Mapping):
            self._dicts.append(element)
            if len(self._dicts) >= _FLUSH_DICTS:
                self._batch_dicts()
        elif not isinstance(element, Items):
            raise TypeError(
                "expected a dict of value → probability or an Items batch, "
                f"found {type(element).__name__}"
            )
        elif element.tuples >= _FLUSH_TUPLES:
            self._sketch.update(element)
        else:
            self._batches.append(element)
            self._tuples += element.tuples + len(element)
            if self._tuples >= _FLUSH_TUPLES:
                self.settle()

    def merge(self, other: "Accumulator[S]") -> None:
        self._sketch.merge(other.settle())

    def settle(self) -> S:
        """The sketch, with everything that was added."""
        if self._dicts:
            self._batch_dicts()
        if self._batches:
            self._sketch.update(Items.concat(self._batches))
            self._batches, self._tuples = [], 0
        return self._sketch

    def _batch_dicts(self) -> None:
        dicts, self._dicts = self._dicts, []
        self.add(Items.from_dicts(dicts, self._labels))
