"""Sketches of values: an exact table while it is small, an approximation after."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

from .items.batch import Items
from .items.frequencies import NO_FREQUENCIES, Frequencies
from .kernels.wire import Reader, Writer
from .sketch import Sketch

EXACT_VALUES = 4096
"""Up to this many different values, every result is exact."""


class TieredSketch(Sketch):
    """The tier depends on the number of different values alone, never on order or splitting.

    Subclasses hold the approximation, which is empty for as long as `_exact` is set.
    """

    _exact: Frequencies | None = NO_FREQUENCIES

    def _update(self, items: Items) -> None:
        self._add(items._frequencies)

    def _add(self, table: Frequencies) -> None:
        if self._exact is not None:
            if self._exact is not NO_FREQUENCIES:
                table = Frequencies.merged([self._exact, table])
            self._exact = table if len(table) <= EXACT_VALUES else None
        if self._exact is None:
            self._absorb(table)

    def _merge(self, other: Self) -> None:
        if other._exact is not None:
            self._add(other._exact)
            return
        if self._exact is not None:
            self._absorb(self._exact)
            self._exact = None
        self._merge_approximate(other)

    def _write(self, out: Writer) -> None:
        out.fields("?", self._exact is not None)
        if self._exact is None:
            self._write_approximate(out)
        else:
            self._exact.write(out)

    def _read(self, source: Reader) -> None:
        (exact,) = source.fields("?")
        self._exact = Frequencies.read(source) if exact else None
        if not exact:
            self._read_approximate(source)

    @abstractmethod
    def _absorb(self, table: Frequencies) -> None:
        """Add a table, which may be empty, to the approximation."""

    @abstractmethod
    def _merge_approximate(self, other: Any) -> None: ...

    @abstractmethod
    def _write_approximate(self, out: Writer) -> None: ...

    @abstractmethod
    def _read_approximate(self, source: Reader) -> None: ...
