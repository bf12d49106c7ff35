"""A summary's frequencies are exact while it has few values, and approximations after.

The tier depends on the number of different values alone, never on order or splitting. A large
row gathers exact entries again between overflows, so it pays for its approximations only then.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..kernels.arrays import Ints
from ..kernels.grouping import Groups
from .aggregate import ApproximateRows, Approximation, Frequencies
from .block import Block


def absorb(
    frequencies: Block, large: ApproximateRows, rows: Ints, empty: Mapping[str, Approximation]
) -> tuple[Block, ApproximateRows]:
    """Move the entries of those rows into their approximations."""
    large = dict(large)
    for row in rows.tolist():
        one = frequencies.slice(row, row + 1)
        table = Frequencies(one.value_column.decode(), *one.columns)
        large[row] = {name: held.absorb(table) for name, held in large.get(row, empty).items()}
    kept = np.ones(len(frequencies), bool)
    kept[rows] = False
    rest = frequencies.mask_rows(kept)
    return Block(rest.rows, rest.columns, rest.value_column.trimmed()), large


def merge(large: ApproximateRows, groups: Groups) -> ApproximateRows:
    """An approximation that one member lacks, as those of version 1 may, is lost to its group."""
    merged: dict[int, Mapping[str, Any]] = {}
    for row in sorted(large):
        group, ours = int(groups.ids[row]), large[row]
        if before := merged.get(group):
            ours = {name: before[name].merge(ours[name]) for name in before if name in ours}
        merged[group] = ours
    return merged
