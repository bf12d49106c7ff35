"""The interface that an aggregate implements, and the inputs that its methods are given.

An aggregate declares its state and how to update, merge and estimate it. Its bytes, its columns in
outputs and in the store, and its chart on the dashboard all follow from that.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..items.batch import Items
from ..items.values import DictionaryEncoded, Values
from ..kernels.arrays import Floats, Mask
from ..kernels.grouping import Groups
from ..kernels.lazy import lazy
from ..kernels.rows import RaggedRows
from ..kernels.wire import ByteReader, ByteWriter
from .block import Block, BlockLayout, State
from .columns import Columns
from .settings import Settings


class GroupedItems:
    """The input of `Aggregate.update`: a batch of items, and the summary that each belongs to.

    `by_item` groups the items into `count` summaries. The other attributes are computed on first
    use, and all aggregates share them.
    """

    def __init__(self, items: Items, groups: Groups) -> None:
        self.items, self.by_item, self.count = items, groups, groups.count

    @lazy
    def by_tuple(self) -> Groups:
        """The summary that each (value, probability) tuple belongs to."""
        return self.by_item.repeat(self.items.rows)

    @lazy
    def has_text(self) -> Mask:
        """Which summaries get a label."""
        return self._has(text=True)

    @lazy
    def has_numbers(self) -> Mask:
        """Which summaries get a number."""
        return self._has(text=False)

    @lazy
    def frequencies(self) -> Block:
        """Each summary's different values, with the columns of `Frequencies`."""
        items, probs = self.items, self.items.probs
        if not items.is_certain:
            return Block.by_value(self.by_tuple, items.values, (probs, *hazard_and_variance(probs)))
        block = Block.by_value(self.by_tuple, items.values, [probs])
        (weights,) = block.columns
        columns = weights, np.full(len(weights), np.inf), np.zeros(len(weights))
        return Block(block.rows, columns, block.values)

    def _has(self, text: bool) -> Mask:
        items = self.items
        found = items.label_count if text else items.tuples - items.label_count
        if not found or self.count == 1:
            return np.full(self.count, found > 0)
        if found == items.tuples:
            return self.by_item.any(items.rows.lengths > 0)
        return self.by_tuple.any(np.isnan(items.numbers) == text)


class Frequencies(NamedTuple):
    """One summary's different values, in no promised order. Each column merges by addition.

    With sums over the probabilities p that the items give a value: its weight is Σ p, its expected
    count. Its variance is Σ p(1 - p), that of its count. Its hazard is Σ -log(1 - p), so that the
    value never occurs with probability exp(-hazard).
    """

    values: Values
    weights: Floats
    hazards: Floats
    variances: Floats


def hazard_and_variance(probs: Floats) -> tuple[Floats, Floats]:
    """The hazard -log(1 - p) and the variance p(1 - p) of each probability."""
    hazards, variances = np.negative(probs), 1 - probs
    with np.errstate(all="ignore"):  # A certain value has an infinite hazard.
        np.log1p(hazards, out=hazards)
        variances *= probs
    return np.negative(hazards, out=hazards), variances


class Approximation(ABC):
    """A synopsis of bounded size that replaces one summary's frequencies once they are too many.

    It is immutable: each method returns a new one.
    """

    @abstractmethod
    def absorb(self, exact: Frequencies) -> Self:
        """This approximation with some exact frequencies added."""

    @abstractmethod
    def merge(self, other: Any) -> Self:
        """The approximation of both inputs. `other` has the same class and settings."""

    @abstractmethod
    def write(self, out: ByteWriter) -> None:
        """Write the state, without the settings."""

    @abstractmethod
    def read(self, source: ByteReader) -> Self:
        """Read what `write` wrote. Called on an empty instance, which supplies the settings."""

    def _with(self, **changes: Any) -> Self:
        """A copy with those attributes replaced."""
        changed = copy(self)
        vars(changed).update(changes)
        return changed


class NoApproximation(Approximation):
    """Keeps nothing. An aggregate names it to have the frequencies while they are exact."""

    def absorb(self, exact: Frequencies) -> Self:
        return self

    def merge(self, other: Any) -> Self:
        return self

    def write(self, out: ByteWriter) -> None:
        pass

    def read(self, source: ByteReader) -> Self:
        return self


ApproximateRows = Mapping[int, Mapping[str, Any]]
"""For each row with too many values to list exactly, its `Approximation`s by name."""


@dataclass(frozen=True)
class EstimateInput:
    """The input of `Aggregate.estimate`. Every attribute covers all rows of a table.

    Attributes:
        state: The aggregate's own blocks. The other attributes are shared by all aggregates.
        frequencies: The columns of `Frequencies` for exact rows; no entries for approximate ones.
        approximate: The approximations of the approximate rows.
        items: How many items each row has seen.
        has_text: Which rows have seen a label.
        from_version_1: Which rows include bytes of version 1, which held no variance by value.
        true_values: The values that really occurred, which have an entry even if no item lists
            them; None without the truth.
    """

    state: State
    frequencies: Block
    approximate: ApproximateRows
    items: Floats
    has_text: Mask
    from_version_1: Mask
    true_values: Block | None = None

    @property
    def exact(self) -> Mask:
        """Which rows list all their values in `frequencies`."""
        exact = np.ones(len(self.items), bool)
        exact[list(self.approximate)] = False
        return exact


class Chart(NamedTuple):
    """A result field that the dashboard draws, with its `_stddev` or its `_low` and `_high`.

    The attributes' names are keys in the dashboard's API.

    Attributes:
        meaning: A few words that explain the `title`.
        level: Whether the field is on the scale of the values, as an average is and a total is
            not. Its axis then need not start at zero.
        if_any: Whether the field is conditional on at least one item being present.
        bands: Pairs of quantiles to shade between.
    """

    field: str
    title: str
    meaning: str
    level: bool = False
    if_any: bool = False
    bands: tuple[tuple[float, float], ...] = ()


class Aggregate(ABC):
    """One aggregate's algorithm. Its methods work on whole tables, with numpy's warnings off.

    An aggregate keeps blocks of its own, which `layout` declares, or reads the frequencies that all
    aggregates share, or both. One that reads the frequencies names the `approximations` that stand
    in for them in approximate rows. `aggregates/extremes.py` is a short example.
    """

    name: ClassVar[str]
    """What users call it, in `aggregates` or as a setting."""
    selectable: ClassVar = True
    """Whether the `aggregates` setting selects it. If not, a setting of its own name does."""
    charts: ClassVar[tuple[Chart, ...]] = ()
    layout: tuple[BlockLayout, ...] = ()
    """The blocks of the aggregate's own state."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def approximations(self) -> dict[str, Approximation]:
        """By name, an empty instance of each approximation that this aggregate needs.

        Aggregates that give the same name share one. Frequencies are kept only if some aggregate
        needs an approximation.
        """
        return {}

    def merge_key(self) -> dict[str, Any]:
        """What must agree for two states to merge, beyond the settings of accuracy."""
        return {}

    def update(self, batch: GroupedItems) -> State:
        """The state of new summaries, one for each group of the batch."""
        return ()

    def merge(self, state: State, groups: Groups) -> State:
        """The merged state of each group of rows, none of them empty. By default, the sums."""
        return tuple(block.sum_by_group(groups) for block in state)

    def unseen(self, items: Floats) -> State:
        """The state for summaries of that many items, which were made without this aggregate."""
        return tuple(layout.empty(len(items)) for layout in self.layout)

    def truth_only(self, state: State, empty: State) -> State:
        """The part of `state` that the items' truth gave. The rest is as in the `empty` state."""
        return empty

    def true_values(self, data: EstimateInput) -> Block | None:
        """The values that really occurred in each row, if this aggregate keeps them."""
        return None

    def is_valid(self, state: State) -> bool:
        """Whether a state that was read from bytes is safe to merge and estimate."""
        return True

    @abstractmethod
    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        """The result fields, by name. A number that is not finite becomes null.

        `shown` has the quantiles, top and chances that are asked for.
        """

    def per_value_fields(
        self, data: EstimateInput, rows: RaggedRows, values: DictionaryEncoded
    ) -> Columns:
        """Fields to add to another aggregate's list of values, such as the top values."""
        return {}


def in_range(*columns: Floats, limit: float = 1e30) -> bool:
    """Whether all elements lie in [0, `limit`]. No real stream's weights near the default limit."""
    return all(c.min(initial=0) >= 0 and c.max(initial=0) <= limit for c in columns)


def bounded(field: str, value: Floats, low: Floats, high: Floats) -> Columns:
    """The three result fields of an estimate that has bounds."""
    return {field: value, f"{field}_low": low, f"{field}_high": high}
