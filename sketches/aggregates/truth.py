"""Calibration checks: the probabilities against what really occurred, where that is known.

With y = 1 for the tuple that occurred and 0 for the others, every figure is a ratio of sums of p
and y, so all of them merge by addition.

Guarantee: the Brier score, the calibration error and the reliability curve are exact. So are the
figures by value, up to 4,096 different values.

Invariant: a summary keeps at most the 4,096 values of greatest expected count. Past that, a value's
figures cover only the items that arrived while it was kept.

The paper has no such aggregate.
"""

from typing import Any

import numpy as np

from ..items.batch import UNKNOWN
from ..items.values import DictionaryEncoded
from ..kernels.arrays import Floats, Ints
from ..kernels.grouping import Groups
from ..kernels.rows import RaggedRows
from ..limits import EXACT_VALUES
from ..sketch import Sketch
from ..table.aggregate import Aggregate, Chart, EstimateInput, GroupedItems, in_range
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns, to_python
from ..table.plan import FREQUENCIES
from ..table.settings import Settings
from ..table.table import SummaryTable

_BINS = 10


class Truth(Aggregate):
    """The checks against the truth. Its three blocks are:

    - the number of checked items, and the sum of their squared errors;
    - n, Σp and Σy of the items' likeliest tuples, in ten bins of p;
    - Σ(p + y), Σp, Σp(1 - p) and Σy for each value.
    """

    name, selectable = "truth", False
    layout = (
        BlockLayout.single(2),
        BlockLayout(3, valued=True, most=_BINS),
        BlockLayout(4, valued=True),
    )
    charts = (
        Chart("brier", "Brier score", "mean squared error"),
        Chart("calibration_error", "Calibration error", "0 if well calibrated"),
    )

    def update(self, batch: GroupedItems) -> State:
        if batch.items.outcomes is None:
            return tuple(layout.empty(batch.count) for layout in self.layout)
        known = (batch.items.outcomes != UNKNOWN).nonzero()[0]
        outcomes = batch.items.outcomes[known]
        if len(known) < len(batch.items):
            batch = GroupedItems(batch.items.take(known), batch.by_item.among(known))
        items, rows, p = batch.items, batch.items.rows, batch.items.probs
        y = np.zeros(len(p))  # For each tuple, 1 if it occurred.
        y[(rows.offsets[:-1] + outcomes)[outcomes >= 0]] = 1
        errors = batch.by_tuple.dots(p - y, p - y)
        best = _likeliest(rows, p)
        bins = np.ceil(np.round(p[best] * _BINS, 9)).clip(1, _BINS).astype(np.int64) - 1
        by_bin = np.ones(len(best)), p[best], y[best]
        # A block drops a value whose first column is 0, and p + y keeps one that was unexpected.
        by_value = p + y, p, p * (1 - p), y
        return (
            Block.single(batch.by_item.rows.lengths.astype(np.float64), errors),
            Block.by_value(batch.by_tuple.among(best), DictionaryEncoded(bins), by_bin),
            _most_expected(Block.by_value(batch.by_tuple, items.values, by_value)),
        )

    def merge(self, state: State, groups: Groups) -> State:
        sums, bins, values = super().merge(state, groups)
        return sums, bins, _most_expected(values)

    def is_valid(self, state: State) -> bool:
        weights = all(in_range(*block.columns, limit=2**62) for block in state)
        return weights and in_range(state[1].columns[0] - 1)

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        (checked, errors), bins = data.state[0].columns, data.state[1]
        gaps = bins.rows.sums(np.abs(bins.columns[1] - bins.columns[2]))
        return {
            "checked": checked.astype(np.int64),
            "brier": errors / checked,
            "calibration_error": gaps / checked,
        }

    def per_value_fields(
        self, data: EstimateInput, rows: RaggedRows, values: DictionaryEncoded
    ) -> Columns:
        _, expected, variances, observed = data.state[2].look_up(rows, values)
        z = (observed - expected) / np.sqrt(variances)
        return {"checked_count": expected, "observed": observed.astype(np.int64), "z": z}

    def reliability(self, data: EstimateInput) -> list[dict[str, float]]:
        """For a table of one row: each bin's items, mean probability and share that occurred."""
        columns = (column.tolist() for column in data.state[1].columns)
        return [
            {"items": int(n), "probability": p / n, "observed": y / n}
            for n, p, y in zip(*columns, strict=True)
        ]


def _likeliest(rows: RaggedRows, probs: Floats) -> Ints:
    """The position of each item's likeliest tuple, the first of any tie. Empty items have none."""
    best = np.full(len(rows), -1)
    for matrix in rows.padded():
        best[matrix.chosen] = matrix.positions[:, 0] + matrix.of(probs, -1).argmax(axis=1)
    return best[best >= 0]


def _most_expected(block: Block) -> Block:
    """The block of sums by value, with each row cut to the values of greatest expected count."""
    if block.rows.widest <= EXACT_VALUES:
        return block
    block = block.entries(*block.rows.largest(block.columns[1], EXACT_VALUES))
    block = block.entries(block.rows, block.rows.argsort(-block.columns[1]))
    return block.entries(*block.rows.first(EXACT_VALUES))


class TruthSketch(Sketch, tag=b"y"):
    """How well the probabilities fit the outcomes that `Items.with_truth` attached.

    Items whose truth is unknown are ignored. All figures are exact, except that only the 4,096
    values of greatest expected count are kept. `estimate` gives a dict of:

    - `checked`: how many items have a known truth.
    - `brier`: the Brier score, the mean over those items of Σ (probability - outcome)².
    - `calibration_error`: the mean gap between the likeliest value's probability and how often it
      occurred, over ten bins.
    - `reliability`: those bins, each with its `items`, mean `probability` and `observed` share.
    - `values`: for each `value` its expected `checked_count`, its `observed` count, and their
      difference in standard deviations, `z`.

    >>> from probstream.sketches import Items
    >>> sketch = TruthSketch()
    >>> sketch.update(Items.from_dicts([{"car": 0.5}] * 4).with_truth(["car"] * 4))
    >>> sketch.estimate()["values"]
    [{'value': 'car', 'checked_count': 2.0, 'observed': 4, 'z': 2.0}]
    """

    _AGGREGATE = Truth

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> dict[str, Any]:
        """The figures that the class describes. `values` are in order of expected count."""
        truth, data = self._estimate_input()
        block = data.state[2]
        block = block.entries(block.rows, block.descending(block.columns[1]))
        with np.errstate(all="ignore"):
            described = truth.per_value_fields(data, block.rows, block.value_column)
        values = to_python({"value": block.value_column} | described, len(block.value_column))
        fields = self._fields()
        del fields["items"]
        return fields | {"reliability": truth.reliability(data), "values": values}

    # For the other layers of probstream; not part of the public API.

    def merge_summaries(self, table: SummaryTable, rows: Ints) -> None:
        """Add the truth that those rows of a table of summaries hold, if they track it."""
        if len(rows) and table.plan.settings.truth and (found := table.estimate_input("truth")):
            blocks = [table.header, FREQUENCIES.empty(len(table)), *found[1].state]
            truths = SummaryTable(self.plan, blocks, {})
            truths = truths if len(rows) == len(truths) else truths.take(rows)
            self.add_tables([truths.merged(Groups.one(len(rows)))])

    def by_value(self) -> tuple[DictionaryEncoded, Floats, Floats, Floats]:
        """The values, and for each its expected count, that count's variance and its true count."""
        block = self._estimate_input()[1].state[2]
        _, expected, variances, observed = block.columns
        return block.value_column, expected, variances, observed
