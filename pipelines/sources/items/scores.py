"""Converts the scores of items to probabilities, and validates them as `Items`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches import Items
from ....sketches.items.canonical import NO_VALUE, read_column
from ....sketches.items.values import DictionaryEncoded, Values
from ....sketches.kernels.arrays import Ints, Mask
from ...job.read_options import ReadOptions
from ..fields.text import is_text, pc, to_mask
from ..records.table import Faults

_ABSENT_WORDS = pa.array(NO_VALUE)


class ValidatedItems(NamedTuple):
    """The good items, and in `unfit` the reason for each of the others, under its input index.

    `dropped` has, for each good item, the probability that went to a word such as `None`. It is
    None if there was no such word.
    """

    items: Items
    unfit: Faults
    dropped: np.ndarray | None = None


def to_probabilities(scores: pa.Array, offsets: Ints, scale: str) -> pa.Array:
    """Convert log-probabilities or logits to probabilities. `offsets` delimit the items.

    A logit goes through softmax with the rest of its item or, alone, through the sigmoid.
    """
    if scale not in ("log", "logit"):
        return scores
    numbers = scores.to_numpy(zero_copy_only=False).astype(np.float64)
    with np.errstate(all="ignore"):  # What is no number stays so, and is rejected.
        if scale == "log" or not len(numbers):
            return pa.array(np.exp(numbers))
        lengths = np.diff(offsets)
        starts, lengths = offsets[:-1][lengths > 0], lengths[lengths > 0]
        # Each item's largest logit is subtracted first, so that no exponential overflows.
        shares = np.exp(numbers - np.fmax.reduceat(numbers, starts).repeat(lengths))
        shares /= np.add.reduceat(np.nan_to_num(shares), starts).repeat(lengths)
        lone = starts[lengths == 1]
        shares[lone] = 1 / (1 + np.exp(-numbers[lone]))
    return pa.array(shares)


def validate_items(
    values: pa.Array, probs: pa.Array, offsets: Ints, named: Mask, labels: bool
) -> ValidatedItems:
    """Validate the items that `offsets` delimit in the flat `values` and `probs`.

    `named` marks each value that is a name, such as a map's key. A name that spells absence or
    infinity (`None`, `inf`) is a label. With `labels`, every value is.
    """

    def validated(flat: pa.Array) -> tuple[Items, Faults]:
        own, chances = (pa.LargeListArray.from_arrays(offsets, cells) for cells in (flat, probs))
        return Items.screen(own, chances, labels)

    items, unfit = validated(values)
    if labels or items.tuples == len(values) or not is_text(values.type):
        return ValidatedItems(items, unfit)
    misread = words = _spell_absence(values)
    if unfit and (infinite := read_column(values, labels=False).infinite) is not None:
        misread = words | infinite
    if len(names := np.flatnonzero(misread & named)):
        # `Items` reads all values as labels or none, so it is given their codes in a dictionary.
        codes, dictionary = _dictionary_codes(values, names)
        items, unfit = validated(codes)
        entries = items.numbers.astype(np.int64)
        items = Items(items.rows, DictionaryEncoded(entries, dictionary), items.probs)
    if not len(absent := np.flatnonzero(words & ~named)):
        return ValidatedItems(items, unfit)
    owners = offsets.searchsorted(absent, "right") - 1
    chances = np.nan_to_num(probs.to_numpy(zero_copy_only=False)[absent])
    dropped = np.bincount(owners, chances, len(offsets) - 1)
    return ValidatedItems(items, unfit, np.delete(dropped, list(unfit)))


def scale_hint(reason: str, scores: np.ndarray, options: ReadOptions) -> str:
    """Advice to append to the reason for a reject, if the item's scores suggest another flag."""
    if "add up" in reason:
        if options.item:
            return (
                "; does --item name enough columns to tell items apart? "
                "If the rows are sightings of one thing, give --entity instead"
            )
        return "; if the scores do not exclude each other, give --independent"
    if "outside" not in reason:
        return ""
    if options.scale == "log":
        return " after --scores log; for logits give --scores logit"
    if np.nanmin(scores) < -1:
        return "; for log-probabilities give --scores log, and for logits --scores logit"
    if np.nanmin(scores) < 0:  # Trackers mark a missing score with -1 or -0.1.
        return ""
    if options.percent:
        return " after --percent"
    return "; for percentages give --percent" if np.nanmax(scores) <= 100 else ""


def _dictionary_codes(values: pa.Array, names: Ints) -> tuple[pa.Array, Values | None]:
    """Each value's index in a dictionary, and that dictionary. The values at `names` are labels.

    The indices are floats, so that an absent value can stay NaN, and an infinite one infinite.
    """
    usual, spelt = read_column(values, labels=False), read_column(values.take(names), labels=True)
    both = DictionaryEncoded.concat(
        [DictionaryEncoded(column.entries, column.dictionary) for column in (usual, spelt)]
    )
    codes = both.entries[: len(values)].astype(np.float64)
    for unusable, mark in ((usual.absent, np.nan), (usual.infinite, np.inf)):
        if unusable is not None:
            codes[unusable] = mark
    codes[names] = both.entries[len(values) :]
    return pa.array(codes), both.dictionary


def _spell_absence(values: pa.Array) -> Mask:
    """A mask of the values that are a word such as `None` or `NA`."""
    if pa.types.is_dictionary(values.type):
        return to_mask(pa.array(_spell_absence(values.dictionary)).take(values.indices))
    return to_mask(pc.is_in(values, _ABSENT_WORDS))
