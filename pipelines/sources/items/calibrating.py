"""`--calibration`: apply it to whole items, and only to items like those it was fitted to."""

from __future__ import annotations

import numpy as np

from ....sketches import Items
from ....sketches.items.values import DictionaryEncoded
from ....sketches.kernels.arrays import Ints
from ...calibration.mapping import Calibration
from ...errors import UsageError
from ...text import counted
from ..records.file_format import FileFormat
from ..records.table import Faults

_REFIT = "run `probstream calibrate` with the flags of this job"


def check_flags(calibration: Calibration, fmt: FileFormat) -> list[str]:
    """Refuse flags that give items of another shape than the fit saw.

    A file of version 1 does not record that shape. Its jobs must go on, so they get warnings.
    """
    independent, classes = fmt.options.independent, len(fmt.layout.outcomes)
    if calibration.alternatives is None:
        if independent or 0 < classes < len(calibration.biases):
            flag = "--independent" if independent else "--outcomes"
            return [
                "warning: the calibration does not record the shape of its items, and gives wrong "
                f"counts unless it was fitted with the same {flag}; if in doubt, {_REFIT}"
            ]
        return []
    most = calibration.alternatives[1]
    if independent and most > 1:
        given = "--independent makes each alternative an item"
    elif not independent and classes not in (0, most):
        given = f"--outcomes names {counted(classes, 'class', 'classes')}"
    else:
        return []
    raise UsageError(
        f"{_fitted_to(calibration)}, but {given}; {_REFIT}, or give this job the flags of the fit"
    )


def unseen_shapes(calibration: Calibration, fmt: FileFormat, widths: Ints, valued: Ints) -> Faults:
    """A reason for each item whose number of alternatives the fit cannot speak for.

    `widths` counts each item's alternatives, and `valued` those of them that have a value. Where
    the fitted items differed in width, any item but a lone probability is taken to be like them.
    """
    if calibration.alternatives is None or fmt.layout.outcomes:
        return {}
    fewest, most = calibration.alternatives
    unseen = (widths != most) & (valued != most) if fewest == most else (widths == 1) & (fewest > 1)
    return {
        item: f"{_fitted_to(calibration)}, and this one has {widths[item]:,}; {_REFIT}"
        for item in np.flatnonzero(unseen & (valued > 0)).tolist()
    }


def apply_before_filter(calibration: Calibration, whole: Items, filtered: Items) -> Items:
    """The `filtered` items, with the probabilities that calibrating the `whole` ones gives them.

    An item may list a value twice, and the filter keep only one of the two. That one then takes
    its share of the value's calibrated probability.
    """
    # Number each pair of an item and a value, alike in both batches.
    entries = DictionaryEncoded.concat([whole.values, filtered.values]).entries
    values, value_ids = np.unique(entries, return_inverse=True)
    item_ids = np.concatenate([whole.rows.row_ids, filtered.rows.row_ids])
    pairs = np.unique(item_ids * len(values) + value_ids, return_inverse=True)[1]
    whole_pairs, kept_pairs = pairs[: whole.tuples], pairs[whole.tuples :]
    # For each kept alternative: its pair's probability before and after, and the part kept.
    before = np.bincount(whole_pairs, np.maximum(whole.probs, calibration.floor))[kept_pairs]
    after = np.bincount(whole_pairs, calibration.apply(whole).probs)[kept_pairs]
    kept = filtered.rows.sum_duplicates(kept_pairs, np.maximum(filtered.probs, calibration.floor))
    return filtered.with_probs(after * (kept / np.where(before > 0, before, 1)))


def _fitted_to(calibration: Calibration) -> str:
    fewest, most = calibration.alternatives or (0, 0)
    span = f"{fewest:,} to " * (fewest < most) + counted(most, "alternative")
    return f"the calibration was fitted to items of {span}"
