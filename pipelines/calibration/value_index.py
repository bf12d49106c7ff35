"""Find the values of items among those that a calibration's file names by their text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...sketches.items.canonical import read_column
from ...sketches.items.values import DictionaryEncoded
from ...sketches.kernels.arrays import Ints


class ValueIndex:
    """The positions of some texts, by the values that they stand for.

    A text that spells a number stands for two values, since `--labels` may or may not be given.
    """

    def __init__(self, texts: Sequence[str]) -> None:
        column, ids, positions = pa.array(texts, pa.large_string()), [], []
        for labels in (False, True):
            parsed = read_column(column, labels)
            ids.append(parsed.values.decode().ids[parsed.usable])
            positions.append(parsed.usable.nonzero()[0])
        ids, positions = np.concatenate(ids), np.concatenate(positions)
        order = np.lexsort((positions, ids))
        # A sentinel ends both, so that every search lands on an element.
        self._ids = np.append(ids[order], np.uint64(0))
        self._positions = np.append(positions[order], len(texts))

    def positions(self, values: DictionaryEncoded) -> Ints:
        """Each value's position among the texts, or their number if it is not among them."""
        wanted = (values.dictionary or values.decode()).ids
        at = self._ids[:-1].searchsorted(wanted)
        found = np.where(self._ids[at] == wanted, self._positions[at], self._positions[-1])
        return found.take(values.entries) if values.dictionary else found
