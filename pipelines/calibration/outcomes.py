"""What occurred in a batch of items whose truth was given."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ...sketches import Items
from ...sketches.items.batch import ABSENT
from ...sketches.items.values import DictionaryEncoded
from ...sketches.kernels.arrays import Mask

_MAX_CHARACTERS = 100


def occurred(items: Items) -> Mask:
    """For each alternative, whether it is the one that occurred."""
    found = np.zeros(items.tuples, bool)
    if (outcomes := items.outcomes) is not None:
        found[(items.rows.offsets[:-1] + outcomes)[outcomes >= 0]] = True
    return found


def truth_classes(items: Items) -> list[str]:
    """The different known outcomes, in words. Two values are named at most.

    An item with one alternative asks yes or no, so its outcome is the same whatever its value.
    """
    if (outcomes := items.outcomes) is None:
        return []
    classes = ["that no listed value occurred"] * bool((outcomes == ABSENT).any())
    lone = (items.rows.lengths == 1) & (outcomes >= 0)
    classes += ["that the one listed value occurred"] * bool(lone.any())
    positions = (items.rows.offsets[:-1] + outcomes)[(outcomes >= 0) & ~lone]
    return classes + [f"that {v!r} occurred" for v in value_texts(items.values.take(positions), 2)]


def value_texts(values: DictionaryEncoded, most: int) -> list[str]:
    """The texts of at most so many different values, cut to a length that suits a message."""
    values = values.trimmed()
    different = (
        values.dictionary
        or DictionaryEncoded(pa.array(values.entries).unique().to_numpy()).decode()
    )
    first = different.take(np.arange(min(most, len(different))))
    return [str(value)[:_MAX_CHARACTERS] for value in first.to_list()]
