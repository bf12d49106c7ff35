"""The values of greatest expected count, by weighted Misra-Gries.

With more values than counters, every counter is lowered by the largest one that does not fit, and
`_error` adds up what was taken. Invariant: counter ≤ seen ≤ true count ≤ counter + error, where
`seen` is the weight met while the value had a counter, and error ≤ COUNT / (counters + 1). It
survives any order of merges (Agarwal et al., "Mergeable summaries", PODS 2012).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..items.frequencies import Frequencies
from ..items.values import NO_VALUES, Value, Values
from ..kernels.arrays import NO_FLOATS, Floats, group_positions
from ..kernels.wire import Reader, Writer
from ..limits import TOP, check_top
from ..tiered import TieredSketch


@dataclass(frozen=True, slots=True)
class TopValue:
    """A value's expected count, which is certain to lie between `low` and `high`."""

    value: Value
    count: float
    low: float
    high: float


def counters_for(top: int) -> int:
    return max(1000, 10 * top)


class _Counters(NamedTuple):
    values: Values
    counters: Floats
    seen: Floats
    error: float

    def reduce(self, size: int) -> _Counters:
        spare = len(self.values) - size
        if spare <= 0:
            return self
        # Sorting beats `partition`, which is slow where many counters tie.
        taken = float(np.sort(self.counters)[spare - 1])
        larger, tied = (self.counters > taken).nonzero()[0], (self.counters == taken).nonzero()[0]
        kept = np.concatenate((larger, tied))[:size]
        counters = self.counters[kept] - taken
        return _Counters(self.values.take(kept), counters, self.seen[kept], self.error + taken)

    def merge(self, other: _Counters) -> _Counters:
        values = Values.concat([self.values, other.values])
        positions, (counters, seen) = group_positions(
            values.keys,
            np.concatenate([self.counters, other.counters]),
            np.concatenate([self.seen, other.seen]),
        )
        return _Counters(values.take(positions), counters, seen, self.error + other.error)


class TopSketch(TieredSketch):
    """The `top` likeliest values. It keeps 1,000 counters, or ten for each value asked for.

    >>> from probstream.sketches import Items
    >>> sketch = TopSketch(top=1)
    >>> sketch.update(Items.from_dicts([{"car": 0.25, "bus": 0.5}, {"car": 0.5}]))
    >>> sketch.estimate()
    [TopValue(value='car', count=0.75, low=0.75, high=0.75)]
    """

    _SETTINGS: ClassVar = {"top": "I"}

    def __init__(self, top: int = TOP) -> None:
        check_top(top)
        self.top = top
        self._held = _Counters(NO_VALUES, NO_FLOATS, NO_FLOATS, 0.0)

    def estimate(self, top: int | None = None) -> list[TopValue]:
        """Largest first; ties in order of value, numbers before labels."""
        return [TopValue(**entry) for entry in self._entries(top)]

    def _entries(self, top: int | None) -> list[dict[str, Any]]:
        if top is None:
            top = self.top
        else:
            check_top(top)
        values, counters, seen, error = (
            self._held if self._exact is None else _counters_of(self._exact)
        )
        # All that tie with the last, so that the order of merges does not choose among them.
        least = np.partition(seen, -top)[-top] if len(seen) > top else 0
        chosen = (seen >= least).nonzero()[0]
        columns = values.take(chosen).to_list(), seen[chosen].tolist(), counters[chosen].tolist()
        found = sorted(zip(*columns, strict=True), key=lambda e: (-e[1], type(e[0]) is str, e[0]))
        return [
            {"value": value, "count": low, "low": low, "high": max(low, counter + error)}
            for value, low, counter in found[:top]
        ]

    def _shape(self) -> dict[str, int]:
        return {"counters": counters_for(self.top)}

    def _absorb(self, table: Frequencies) -> None:
        size = counters_for(self.top)
        self._held = self._held.merge(_counters_of(table).reduce(size)).reduce(size)

    def _merge_approximate(self, other: Self) -> None:
        self._held = self._held.merge(other._held).reduce(counters_for(self.top))

    def _write_approximate(self, out: Writer) -> None:
        self._held.values.write(out)
        for column in (self._held.counters, self._held.seen, np.array([self._held.error])):
            out.array(column)

    def _read_approximate(self, source: Reader) -> None:
        values = Values.read(source)
        counters, seen = source.weights(len(values)), source.weights(len(values))
        self._held = _Counters(values, counters, seen, float(source.weights(1)[0]))


def _counters_of(table: Frequencies) -> _Counters:
    return _Counters(table.values, table.weights, table.weights, 0.0)
