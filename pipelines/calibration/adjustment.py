"""Adjusted counts: the real counts, if only the classes' shares have moved since the labelling.

The expected counts are the reference matrix times the real ones, so this solves for those. It is
the probabilistic adjusted classify and count of Bella et al., "Quantification via probability
estimators" (ICDM 2010). It needs no state beyond the counts, and has no guarantee: if the items of
a class have changed too, it can be far worse than the expected count.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...sketches.kernels.arrays import Floats, Ints, Mask
from ...sketches.table.columns import ListColumn
from ...sketches.table.table import SummaryTable
from ..errors import UsageError
from .mapping import parse
from .value_index import ValueIndex

_MAX_GAIN = 100.0
"""A reference is useless if one item can move a solution by more than this many."""
_LEAST_SLACK, _MOST_SLACK = 0.02, 0.25
"""How far below 0 a solution may lie, as a share of the items. Chance decides between the two."""


class Adjustment:
    """Solves for the real counts of `values`, given a matrix of `Reference`."""

    def __init__(self, values: Sequence[str], matrix: Floats) -> None:
        self._index, self._size = ValueIndex(values), len(values)
        with_rest = np.vstack([matrix, 1 - matrix.sum(axis=0)])
        if np.linalg.svd(with_rest, compute_uv=False).min() < 1 / _MAX_GAIN:
            raise UsageError(
                "the model gives some classes of the --adjust file almost the same probabilities, "
                "so their counts cannot be told apart; check a random few items with --truth"
            )
        self._inverse = np.linalg.pinv(with_rest)
        self._gains = np.ptp(self._inverse, axis=1)

    def add_to(self, entries: ListColumn, table: SummaryTable) -> Mask:
        """Give the table's `entries` the field `adjusted`, and tell which rows had no solution.

        It is null in those rows, past the exact tier, and for a value that the reference lacks.
        """
        real, impossible = self._solve(table)
        real[impossible] = real[list(table.approximate)] = np.nan
        by_value = np.column_stack([real[:, : self._size], np.full(len(table), np.nan)])
        columns = self._index.positions(entries.values)
        entries.fields["adjusted"] = by_value[entries.rows.row_ids, columns]
        impossible[list(table.approximate)] = False
        return impossible

    def _solve(self, table: SummaryTable) -> tuple[Floats, Mask]:
        """Each row's real count of each class, and which rows lie far outside what is possible."""
        block, width, items = table.frequencies, self._size + 1, table.items[:, None]
        cells = block.rows.row_ids * width + self._index.positions(block.value_column)
        expected = np.zeros((len(table), width))
        np.add.at(expected.reshape(-1), cells, block.columns[0])
        expected[:, -1] = table.items - expected[:, :-1].sum(axis=1)
        real = expected @ self._inverse.T
        # One item moves a count by at most its gain, so gain · √items is two deviations or more.
        slack = np.minimum(_LEAST_SLACK * items + self._gains * np.sqrt(items), _MOST_SLACK * items)
        return _nearest_possible(real, items), np.min(real + slack, axis=1) < 0


@lru_cache(maxsize=8)
def adjustment_for(text: str, applied: str | None) -> Adjustment:
    """The adjustment in a calibration's `text`, for counts under the `applied` one, if any."""
    calibration = parse(text)
    if (reference := calibration.reference) is None:
        raise UsageError(
            "the --adjust file has no reference to adjust by; write it again with "
            "`probstream calibrate`, from at least 5 labelled items of each of two classes"
        )
    if applied is None:
        return Adjustment(reference.values, reference.matrix)
    if parse(applied).digest != calibration.digest:
        raise UsageError(
            f"these counts are under the calibration {parse(applied).digest}, and --adjust names "
            f"another, {calibration.digest}; give it the same file as --calibration"
        )
    return Adjustment(reference.values, reference.calibrated)


def _nearest_possible(counts: Floats, totals: Ints) -> Floats:
    """For each row, the nearest counts that are not negative and add up to its total.

    This projection onto a simplex lowers all counts by one amount, and stops each at 0.
    """
    sums_of_largest = np.sort(counts, axis=1)[:, ::-1].cumsum(axis=1)
    lowering = ((sums_of_largest - totals) / np.arange(1, counts.shape[1] + 1)).max(axis=1)
    return np.maximum(counts - lowering[:, None], 0)
