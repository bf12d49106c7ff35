"""Chances: the probability that a count, of one value or of all present items, passes a threshold.

A count is a sum of independent 0/1 trials, one for each item, so it is Poisson binomial.

Guarantee: exact while the count's variance is below 101, and within 1e-4 from there. That error is
measured and not proved; it is usually about 1e-5.

Invariant: a summary always has the count's first four cumulants, which merge by addition and give
an Edgeworth series. It has the count's mass function, which merges by convolution, exactly while
the variance is below 101. The variance decides and not the mean, because 65 items at 0.99 are far
from normal.

The paper has no such aggregate.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..items.canonical import ids_for_text
from ..kernels import convolution
from ..kernels.arrays import Floats, Mask
from ..kernels.grouping import Groups
from ..kernels.rows import RaggedRows
from ..sketch import Sketch
from ..table.aggregate import Aggregate, EstimateInput, GroupedItems, in_range
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns
from ..table.settings import Settings

_SERIES_FROM = 101
"""The variance from which the mass function is dropped and the series takes over."""
_MAX_CHANCES = 1000
_EXPRESSION = re.compile(r"\s*count\s*(?:\((.+)\))?\s*(>=|<=|>|<|=)\s*([0-9]{1,15})\s*", re.DOTALL)
_ERFC = np.vectorize(math.erfc, otypes=[np.float64])


class CountPredicate(NamedTuple):
    """The condition that a count lies from `least` to `most`, both included.

    `subject` is the text of the value that is counted, or "" to count all present items.
    """

    subject: str
    least: float
    most: float

    @property
    def counted(self) -> str:
        """The count as an expression writes it, such as "count(car)"."""
        return _count_name(self.subject)

    @staticmethod
    def parse(expression: str) -> CountPredicate:
        """The condition that an expression states. A malformed one raises `ValueError`.

        >>> tuple(CountPredicate.parse("count(car)<3"))
        ('car', 0, 2)
        """
        if not (match := _EXPRESSION.fullmatch(expression)):
            raise ValueError(
                f"{expression!r} is not a chance; write count or count(VALUE), one of "
                ">= > <= < =, and a whole number, as in 'count(car)>=20'"
            )
        subject, test, n = match[1] or "", match[2], int(match[3])
        least = {">=": n, ">": n + 1, "=": n}.get(test, 0)
        return CountPredicate(subject, least, {"<=": n, "<": n - 1, "=": n}.get(test, math.inf))


class Chances(Aggregate):
    """The chances of the settings' expressions. Each subject that they count has two blocks.

    The first has the four cumulants, and the lowest count whose probability is not negligible.
    The second has the mass function from that count on, or nothing once the series has taken over.
    """

    name, selectable = "chances", False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if not 1 <= len(settings.chances) <= _MAX_CHANCES:
            raise ValueError(f"expected 1 to {_MAX_CHANCES} chances, found {len(settings.chances)}")
        self.subjects = sorted({CountPredicate.parse(text).subject for text in settings.chances})
        self.layout = (BlockLayout.single(5), BlockLayout(1, most=1000)) * len(self.subjects)

    def merge_key(self) -> dict[str, Any]:
        return {"counts": tuple(map(_count_name, self.subjects))}

    def update(self, batch: GroupedItems) -> State:
        blocks: list[Block] = []
        for subject in self.subjects:
            groups, p = _trials(batch, subject)
            v = p * (1 - p)  # A trial's first four cumulants are p, v, v(1 - 2p) and v(1 - 6v).
            cumulants = [groups.sums(x) for x in (p, v, v * (1 - 2 * p), v * (1 - 6 * v))]
            narrow = cumulants[1] < _SERIES_FROM
            if not narrow.all():
                groups, p = groups.among(kept := narrow[groups.ids]), p[kept]
            blocks += _state(cumulants, narrow, convolution.of_items(groups.rows, p[groups.order]))
        return tuple(blocks)

    def merge(self, state: State, groups: Groups) -> State:
        blocks: list[Block] = []
        for sums, pmf in zip(state[::2], state[1::2], strict=True):
            cumulants = [groups.sums(column) for column in sums.columns[:4]]
            narrow = cumulants[1] < _SERIES_FROM
            members, chosen = groups.members(narrow)
            parts, lowest = pmf.take(chosen), sums.columns[4][chosen].astype(np.int64)
            tables = convolution.of_tables(members, parts.rows, np.array(parts.columns), lowest)
            blocks += _state(cumulants, narrow, tables)
        return tuple(blocks)

    def is_valid(self, state: State) -> bool:
        return all(
            in_range(sums.columns[1], sums.columns[4], limit=2**62)
            and in_range(*pmf.columns, limit=1.001)
            and bool(((sums.columns[1] < _SERIES_FROM) == (pmf.rows.lengths > 0)).all())
            for sums, pmf in zip(state[::2], state[1::2], strict=True)
        )

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        return {"chances": {text: self.chance(data, text) for text in shown.chances}}

    def chance(self, data: EstimateInput, expression: str) -> Floats:
        """The probability of one expression, for each summary."""
        subject, least, most = CountPredicate.parse(expression)
        if subject not in self.subjects:
            tracked = ", ".join(map(_count_name, self.subjects))
            raise ValueError(f"{_count_name(subject)} was not tracked, only {tracked}")
        at = 2 * self.subjects.index(subject)
        *cumulants, lowest = data.state[at].columns
        rows, (pmf,) = data.state[at + 1].rows, data.state[at + 1].columns
        counts = np.arange(len(pmf)) + rows.repeat(lowest - rows.offsets[:-1])
        chances = rows.sums(pmf * ((least <= counts) & (counts <= most)))
        if (by_series := rows.lengths == 0).any():
            cumulants = [column[by_series] for column in cumulants]
            # The series has unbounded tails, but no count exceeds the number of items.
            items = data.items[by_series]
            tails = [_at_least(n, *cumulants) * (n <= items) for n in (least, most + 1)]
            chances[by_series] = tails[0] - tails[1]
        return chances.clip(0, 1)


def _count_name(subject: str) -> str:
    return f"count({subject})" if subject else "count"


def _trials(batch: GroupedItems, subject: str) -> tuple[Groups, Floats]:
    """The trials of a subject's count: the summary of each, and its probability of success."""
    items = batch.items
    if not subject:
        return batch.by_item, items.presence
    found = items.values.among(ids_for_text(subject)).nonzero()[0]
    return batch.by_tuple.among(found), items.probs[found]


def _state(
    cumulants: list[Floats], narrow: Mask, tables: Iterator[convolution.CountTables]
) -> State:
    """A subject's two blocks. A `narrow` summary keeps a mass function, even without trials."""
    lowest, parts = np.zeros(len(narrow)), []
    for part in tables:
        lowest[part.chosen] = part.lowest
        parts.append((part.chosen, Block(part.rows, tuple(part.columns))))
    always_zero = Block(RaggedRows.of_lengths(narrow), [np.ones(np.count_nonzero(narrow))])
    return Block.single(*cumulants, lowest), always_zero.scatter(parts)


def _at_least(n: float, mean: Floats, k2: Floats, k3: Floats, k4: Floats) -> Floats:
    """Pr[count ≥ n] by the Edgeworth series, from the count's mean and next three cumulants."""
    if n <= 0 or n == math.inf:
        return np.full(len(mean), float(n <= 0))
    x = ((n - 0.5 - mean) / np.sqrt(k2)).clip(-40, 40)
    skew, excess = k3 / k2**1.5, k4 / k2**2
    # Hermite polynomials. The last term below corrects for the count being a whole number.
    h2, h3, h5 = x**2 - 1, x**3 - 3 * x, x**5 - 10 * x**3 + 15 * x
    terms = skew * h2 / 6 + excess * h3 / 24 + skew**2 * h5 / 72 - x / (24 * k2)
    return _ERFC(x / math.sqrt(2)) / 2 + np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi) * terms


class ChanceSketch(Sketch, tag=b"p"):
    """The probability that a count passes a threshold, such as that of at least 3 cars.

    It is exact while the count's variance is below 101, and within 1e-4 from there.

    Args:
        chances: Expressions such as "count>=100" or "count(car)<3". Each is `count` or
            `count(VALUE)`, one of >= > <= < =, and a whole number. Other thresholds on the same
            counts can be asked for later.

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
