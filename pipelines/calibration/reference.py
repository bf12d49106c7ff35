"""The reference of a calibration: how the model scored the labelled items of each true class."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sketches import Items
from ...sketches.kernels.arrays import Floats, Ints
from ...sketches.kernels.grouping import Groups
from ...sketches.table.block import Block
from .value_index import ValueIndex

_MAX_VALUES = 256
_MIN_ITEMS = 5
"""A class needs this many labelled items for its mean probabilities to say anything."""


@dataclass(frozen=True, eq=False)
class Reference:
    """Mean probabilities by true class, from which `Adjustment` undoes a shift in the shares.

    Attributes:
        values: The text of each class. Absence and all other values are one more class, the *rest*.
        matrix: At [i, j], the mean probability of value i over the items of true class j. It has a
            last column for the rest if enough items were of that class.
        calibrated: The same after the calibration, for the counts of a job that applied it.
    """

    values: tuple[str, ...]
    matrix: Floats
    calibrated: Floats

    @staticmethod
    def of(items: Items, calibrated: Items) -> Reference | None:
        """The reference of items whose outcomes are all known; None if they lack two classes."""
        true, values = items.true_values(), _common_values(items)
        index, rest = ValueIndex(values), len(values)
        classes = np.full(len(items), rest)
        np.minimum.at(classes, true.rows.row_ids, index.positions(true.values))
        sizes = np.bincount(classes, minlength=rest + 1)
        if np.count_nonzero(kept := sizes >= _MIN_ITEMS) < 2 or not kept[:rest].all():
            return None
        # Each alternative's place in the flattened matrix: row by value, column by true class.
        cells = index.positions(items.values) * len(sizes) + items.rows.repeat(classes)
        before, after = (_means(cells, x.probs, sizes)[:rest, kept] for x in (items, calibrated))
        return Reference(values, before, after)

    @staticmethod
    def from_fields(fields: dict[str, Any]) -> Reference:
        """The inverse of `fields`. Anything else raises `ValueError`, `KeyError` or `TypeError`."""
        values = tuple(fields["values"])
        "".join(values).encode()  # Fails on what is not text, and on half a surrogate pair.
        matrices = np.array([fields["matrix"], fields["calibrated"]], np.float64)
        shapes = [(2, len(values), len(values) + rest) for rest in (0, 1)]
        if matrices.shape not in shapes or not ((matrices >= 0) & (matrices <= 1)).all():
            raise ValueError("the reference is no matrix of probabilities")
        return Reference(values, *matrices)

    def fields(self) -> dict[str, Any]:
        """The reference as JSON data."""
        matrices = {"matrix": self.matrix.tolist(), "calibrated": self.calibrated.tolist()}
        return {"values": list(self.values)} | matrices


def _common_values(items: Items) -> tuple[str, ...]:
    """The values that occurred most often, of those that some item gives a probability."""
    true = items.true_values()
    occurred = Block.by_value(Groups.one(true.tuples), true.values, [np.ones(true.tuples)])
    listed = Block.by_value(Groups.one(items.tuples), items.values, [items.probs])
    (counts,), (weights,) = occurred.columns, listed.look_up(occurred.rows, occurred.value_column)
    order = occurred.descending(counts)
    order = order[((counts >= _MIN_ITEMS) & (weights > 0))[order]][:_MAX_VALUES]
    return tuple(map(str, occurred.value_column.take(order).decode().to_list()))


def _means(cells: Ints, probs: Floats, sizes: Ints) -> Floats:
    """The square matrix of mean probabilities, from alternatives' cells and classes' sizes."""
    sums = np.bincount(cells, probs, len(sizes) ** 2).reshape(len(sizes), -1)
    return (sums / np.maximum(sizes, 1)).round(9)
