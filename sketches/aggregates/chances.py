"""The probability that a count, of one value or of all present items, passes a threshold.

A count is a sum of independent 0/1 variables. While its variance is small, its mass function is
kept, merged by convolution and trimmed at both ends. From `_SERIES_FROM` on, four cumulants give
an Edgeworth series with the lattice correction, whose error is measured, not proved: about 1e-5.
The switch goes by the variance and not by the count, since 65 items at 0.99 are far from normal.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..items.spelling import ids_spelt
from ..kernels import convolution
from ..kernels.arrays import Floats, Mask
from ..kernels.grouping import Groups
from ..kernels.rows import Rows
from ..sketch import Sketch
from ..table.aggregate import Aggregate, EstimateInput, GroupedItems, in_range
from ..table.block import Block, Layout, State
from ..table.columns import Columns
from ..table.settings import Settings

_SERIES_FROM = 101
_MAX_CHANCES = 1000
_EXPRESSION = re.compile(r"\s*count\s*(?:\((.+)\))?\s*(>=|<=|>|<|=)\s*([0-9]{1,15})\s*", re.DOTALL)
_ERFC = np.vectorize(math.erfc, otypes=[np.float64])


class Event(NamedTuple):
    """A count is from `least` to `most`. Its `subject` is a value as spelt, or "" for all items."""

    subject: str
    least: float
    most: float

    @property
    def counted(self) -> str:
        return _spoken(self.subject)

    @staticmethod
    def parse(expression: str) -> Event:
        if not (match := _EXPRESSION.fullmatch(expression)):
            raise ValueError(
                f"{expression!r} is not a chance; write count or count(VALUE), one of "
                ">= > <= < =, and a whole number, as in 'count(car)>=20'"
            )
        subject, test, n = match[1] or "", match[2], int(match[3])
        least = {">=": n, ">": n + 1, "=": n}.get(test, 0)
        return Event(subject, least, {"<=": n, "<": n - 1, "=": n}.get(test, math.inf))


class Chances(Aggregate):
    """For each subject: four cumulants and the lowest count; and the masses from that count on."""

    name, selectable = "chances", False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if not 1 <= len(settings.chances) <= _MAX_CHANCES:
            raise ValueError(f"expected 1 to {_MAX_CHANCES} chances, found {len(settings.chances)}")
        self.subjects = sorted({Event.parse(text).subject for text in settings.chances})
        self.layout = (Layout.single(5), Layout(1, most=1000)) * len(self.subjects)

    def merge_key(self) -> dict[str, Any]:
        return {"counts": tuple(map(_spoken, self.subjects))}

    def update(self, batch: GroupedItems) -> State:
        blocks: list[Block] = []
        for subject in self.subjects:
            groups, p = _trials(batch, subject)
            v = p * (1 - p)
            cumulants = [groups.sums(x) for x in (p, v, v * (1 - 2 * p), v * (1 - 6 * v))]
            small = cumulants[1] < _SERIES_FROM
            if not small.all():
                groups, p = groups.among(kept := small[groups.ids]), p[kept]
            blocks += _state(cumulants, small, convolution.of_items(groups.rows, p[groups.order]))
        return tuple(blocks)

    def merge(self, state: State, groups: Groups) -> State:
        blocks: list[Block] = []
        for sums, masses in zip(state[::2], state[1::2], strict=True):
            cumulants = [groups.sums(column) for column in sums.columns[:4]]
            small = cumulants[1] < _SERIES_FROM
            members, chosen = groups.members(small)
            parts, lowest = masses.take(chosen), sums.columns[4][chosen].astype(np.int64)
            tables = convolution.of_tables(members, parts.rows, np.array(parts.columns), lowest)
            blocks += _state(cumulants, small, tables)
        return tuple(blocks)

    def is_valid(self, state: State) -> bool:
        return all(
            in_range(sums.columns[1], sums.columns[4], limit=2**62)
            and in_range(*masses.columns, limit=1.001)
            and bool(((sums.columns[1] < _SERIES_FROM) == (masses.rows.lengths > 0)).all())
            for sums, masses in zip(state[::2], state[1::2], strict=True)
        )

    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        return {"chances": {text: self.chance(held, text) for text in asked.chances}}

    def chance(self, held: EstimateInput, expression: str) -> Floats:
        subject, least, most = Event.parse(expression)
        if subject not in self.subjects:
            tracked = ", ".join(map(_spoken, self.subjects))
            raise ValueError(f"{_spoken(subject)} was not tracked, only {tracked}")
        at = 2 * self.subjects.index(subject)
        *cumulants, lowest = held.state[at].columns
        rows, (masses,) = held.state[at + 1].rows, held.state[at + 1].columns
        counts = np.arange(len(masses)) + rows.repeat(lowest - rows.offsets[:-1])
        chances = rows.sums(masses * ((least <= counts) & (counts <= most)))
        if (wide := rows.lengths == 0).any():
            cumulants = [column[wide] for column in cumulants]
            # The series has tails without end, but no count exceeds the number of items.
            tails = [_at_least(n, *cumulants) * (n <= held.items[wide]) for n in (least, most + 1)]
            chances[wide] = tails[0] - tails[1]
        return chances.clip(0, 1)


def _spoken(subject: str) -> str:
    return f"count({subject})" if subject else "count"


def _trials(batch: GroupedItems, subject: str) -> tuple[Groups, Floats]:
    items = batch.items
    if not subject:
        return batch.by_item, items.presence
    found = items.values.among(ids_spelt(subject)).nonzero()[0]
    return batch.by_tuple.among(found), items.probs[found]


def _state(
    cumulants: list[Floats], small: Mask, tables: Iterator[convolution.CountDistributions]
) -> State:
    lowest, parts = np.zeros(len(small)), []
    for part in tables:
        lowest[part.chosen] = part.lowest
        parts.append((part.chosen, Block(part.rows, tuple(part.columns))))
    surely_none = Block(Rows.of_lengths(small), [np.ones(np.count_nonzero(small))])
    return Block.single(*cumulants, lowest), surely_none.scatter(parts)


def _at_least(n: float, mean: Floats, k2: Floats, k3: Floats, k4: Floats) -> Floats:
    if n <= 0 or n == math.inf:
        return np.full(len(mean), float(n <= 0))
    x = ((n - 0.5 - mean) / np.sqrt(k2)).clip(-40, 40)
    skew, excess = k3 / k2**1.5, k4 / k2**2
    h2, h3, h5 = x**2 - 1, x**3 - 3 * x, x**5 - 10 * x**3 + 15 * x
    terms = skew * h2 / 6 + excess * h3 / 24 + skew**2 * h5 / 72 - x / (24 * k2)
    return _ERFC(x / math.sqrt(2)) / 2 + np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi) * terms


class ChanceSketch(Sketch, tag=b"p"):
    """The probability of each of `chances`, and of any other threshold on the same counts.

    >>> from probstream.sketches import Items
    >>> sketch = ChanceSketch(["count(car)>=1"])
    >>> sketch.update(Items.from_dicts([{"car": 0.5}, {"car": 0.5, "bus": 0.5}]))
    >>> sketch.estimate(), sketch.estimate(["count(car)=2"])
    ({'count(car)>=1': 0.75}, {'count(car)=2': 0.25})
    """

    _AGGREGATE, _SETTINGS = Chances, ("chances",)

    def __init__(self, chances: Iterable[str]) -> None:
        super().__init__(chances=chances)

    def estimate(self, chances: Sequence[str] | None = None) -> dict[str, float]:
        """The probability of each expression: the sketch's own, or others on the same counts."""
        return self.estimate_from(self._fields(chances=chances))

    def estimate_from(self, fields: dict[str, Any]) -> dict[str, float]:
        return fields["chances"]
