"""What an aggregate declares. Its bytes, output columns, store columns and chart follow from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..items.batch import Items
from ..items.values import Coded, Values
from ..kernels.arrays import Floats, Mask
from ..kernels.grouping import Groups
from ..kernels.lazy import lazy
from ..kernels.rows import Rows
from ..kernels.wire import Reader, Writer
from .block import Block, Layout, State
from .columns import Columns
from .settings import Settings


class GroupedItems:
    """A batch of items, and the summary that each goes to."""

    def __init__(self, items: Items, groups: Groups) -> None:
        self.items, self.by_item, self.count = items, groups, groups.count

    @lazy
    def by_tuple(self) -> Groups:
        return self.by_item.repeat(self.items.rows)

    @lazy
    def has_text(self) -> Mask:
        return self._has(text=True)

    @lazy
    def has_numbers(self) -> Mask:
        return self._has(text=False)

    @lazy
    def frequencies(self) -> Block:
        """With the columns of `Frequencies`."""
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
    """One summary's different values, in no promised order. Each column merges by adding.

    `weights` are expected counts, and `variances` are Σ p(1 - p). `hazards` are Σ -log(1 - p), so
    that a value never occurs with probability exp(-hazard).
    """

    values: Values
    weights: Floats
    hazards: Floats
    variances: Floats


def hazard_and_variance(probs: Floats) -> tuple[Floats, Floats]:
    """The hazard and the variance that one probability gives."""
    hazards, variances = np.negative(probs), 1 - probs
    with np.errstate(all="ignore"):  # A certain value has an infinite hazard.
        np.log1p(hazards, out=hazards)
        variances *= probs
    return np.negative(hazards, out=hazards), variances


class Approximation(ABC):
    """Stands in for one summary's frequencies once they are too many. Immutable."""

    @abstractmethod
    def absorb(self, table: Frequencies) -> Self: ...

    @abstractmethod
    def merge(self, other: Any) -> Self: ...

    @abstractmethod
    def write(self, out: Writer) -> None: ...

    @abstractmethod
    def read(self, source: Reader) -> Self:
        """Called on an empty one, which has the settings."""

    def _with(self, **changes: Any) -> Self:
        twin = copy(self)
        vars(twin).update(changes)
        return twin


ApproximateRows = Mapping[int, Mapping[str, Any]]
"""The approximations, by name, of each row that has outgrown the exact tier."""


@dataclass(frozen=True)
class EstimateInput:
    """What an aggregate estimates from: its own `state`, and what all aggregates share.

    `frequencies` has the columns of `Frequencies`, and no entry for a `large` row. A row is
    `from_version_1` if any part of it was read from such bytes.
    """

    state: State
    frequencies: Block
    approximate: ApproximateRows
    items: Floats
    has_text: Mask
    from_version_1: Mask


class Chart(NamedTuple):
    """A result field that the dashboard draws, with its `_stddev` or its `_low` and `_high`.

    A `level` is on the scale of the values, and no total: its axis need not start at zero.
    `if_any` is a figure over the worlds that hold an item. `bands` are pairs of quantiles to shade.
    """

    field: str
    title: str
    meaning: str
    level: bool = False
    if_any: bool = False
    bands: tuple[tuple[float, float], ...] = ()


class Aggregate(ABC):
    """Each method works on many summaries at once, with numpy's warnings off."""

    name: ClassVar[str]
    selectable: ClassVar = True
    """Whether `aggregates` names it. Otherwise the setting of that name switches it on."""
    charts: ClassVar[tuple[Chart, ...]] = ()
    layout: tuple[Layout, ...] = ()
    """The blocks of its own state."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def approximations(self) -> dict[str, Approximation]:
        """An aggregate that has any is given the frequencies. Those of one name are shared."""
        return {}

    def merge_key(self) -> dict[str, Any]:
        """What else must agree for a merge, beyond the settings of accuracy."""
        return {}

    def update(self, batch: GroupedItems) -> State:
        return ()

    def merge(self, state: State, groups: Groups) -> State:
        """Every group has a member."""
        return tuple(block.sum_by_group(groups) for block in state)

    def is_valid(self, state: State) -> bool:
        """Whether a state from foreign bytes is safe to merge and estimate."""
        return True

    @abstractmethod
    def estimate(self, held: EstimateInput, asked: Settings) -> Columns:
        """Its result fields. Whatever is not finite becomes null."""

    def per_value_fields(self, held: EstimateInput, rows: Rows, values: Coded) -> Columns:
        """More fields for some values of each summary, such as its top ones."""
        return {}


def in_range(*columns: Floats, limit: float = 1e30) -> bool:
    """Whether these are weights, which no real stream takes anywhere near overflow."""
    return all(c.min(initial=0) >= 0 and c.max(initial=0) <= limit for c in columns)


def bounded(field: str, value: Floats, low: Floats, high: Floats) -> Columns:
    return {field: value, f"{field}_low": low, f"{field}_high": high}
