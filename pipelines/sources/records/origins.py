"""Where records came from. A record's place and text are worked out only if it is rejected."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ....sketches.kernels.arrays import Ints


class Origin(NamedTuple):
    """One record's line or row, its place for the user (`day1.csv:17`), and its text."""

    number: int
    place: str
    text: str


class RecordSource(Protocol):
    """A run of consecutive records of one input, which can give the `Origin` of any of them."""

    @property
    def numbers(self) -> Ints:
        """Each record's line, row or count in the whole input."""
        ...

    def describe(self, records: Ints) -> Iterable[Origin]: ...


class Origins:
    """A lazy sequence of `Origin`s, held as runs that each pick records from one source."""

    def __init__(self, *runs: tuple[RecordSource, Ints]) -> None:
        self.runs = [run for run in runs if len(run[1])]

    @classmethod
    def concat(cls, parts: Iterable[Origins]) -> Origins:
        return cls(*(run for part in parts for run in part.runs))

    def __len__(self) -> int:
        return sum(len(records) for _, records in self.runs)

    def __iter__(self) -> Iterator[Origin]:
        for source, records in self.runs:
            yield from source.describe(records)

    def take(self, ascending: Ints) -> Origins:
        """The origins at those positions, which must be in ascending order."""
        starts = np.cumsum([0, *(len(records) for _, records in self.runs)])
        cuts = ascending.searchsorted(starts)
        shares = zip(self.runs, starts, np.split(ascending, cuts[1:]), strict=False)
        return Origins(
            *((source, records[own - start]) for (source, records), start, own in shares)
        )
