"""Accuracy, precision and recall as the probabilities imply them, which takes no labels.

An item's *prediction* is its likeliest outcome, absence included. Of outcomes that tie, it is the
first one listed. The expected accuracy is the mean probability of the predictions. For one value,
with T the sum of the probabilities of its predictions, precision is T over their number, and recall
is T over the value's expected count.

Guarantee: all are exact for the probabilities, and only as true as those are. The figures by value
are null past 4,096 different predicted values, and recall also past the exact tier.

The paper has no such aggregate.
"""

from typing import Any

import numpy as np

from ..items.batch import ABSENT, UNKNOWN
from ..items.values import DictionaryEncoded
from ..kernels.grouping import Groups
from ..kernels.rows import RaggedRows
from ..limits import EXACT_VALUES
from ..sketch import Sketch
from ..table.aggregate import (
    Aggregate,
    Approximation,
    Chart,
    EstimateInput,
    GroupedItems,
    NoApproximation,
    in_range,
)
from ..table.block import Block, BlockLayout, State
from ..table.columns import Columns, to_python
from ..table.settings import Settings

_ROUNDING = 1e-12
"""Absence must be likelier than a value by more than this, since it is found by subtraction."""


class Accuracy(Aggregate):
    """The figures of the predictions. Its three blocks are:

    - the items that this state has seen, the Σp of their predictions, and how many predict a value;
    - the number and the Σp of the predictions of each value;
    - the checked items, and how many of their predictions were right.

    It has seen fewer items than its summary if that was merged with one from before this aggregate.
    """

    name = "accuracy"
    layout = (BlockLayout.single(3), BlockLayout(2, valued=True), BlockLayout.single(2))
    charts = (
        Chart("accuracy", "Accuracy", "of the likeliest outcomes, if calibrated", level=True),
    )

    def approximations(self) -> dict[str, Approximation]:
        # Recall needs the frequencies. In a summary that has entries, `top` keeps them.
        return {self.name: NoApproximation()} if self.settings.aggregates == (self.name,) else {}

    def update(self, batch: GroupedItems) -> State:
        items, by_item = batch.items, batch.by_item
        absence, listing = 1 - items.presence, (items.rows.lengths > 0).nonzero()[0]
        # `predicting` are the items that predict a value, and `best` that value's tuple.
        best = items.rows.argmax(items.probs)
        beats_absence = items.probs[best] >= absence[listing] - _ROUNDING
        predicting, best = listing[beats_absence], best[beats_absence]
        confidence, predictions = absence, np.full(len(items), ABSENT)
        confidence[predicting] = items.probs[best]
        predictions[predicting] = best - items.rows.offsets[predicting]

        outcomes = np.full(len(items), UNKNOWN) if items.outcomes is None else items.outcomes
        totals = by_item.rows.lengths.astype(np.float64), by_item.sums(confidence)
        sums = np.ones(len(best)), items.probs[best]
        by_value = Block.by_value(by_item.among(predicting), items.values.take(best), sums)
        return (
            Block.single(*totals, by_item.sums(predictions >= 0)),
            by_value.mask_rows(by_value.rows.lengths <= EXACT_VALUES),
            Block.single(by_item.sums(outcomes != UNKNOWN), by_item.sums(outcomes == predictions)),
        )

    def merge(self, state: State, groups: Groups) -> State:
        totals, by_value, checked = super().merge(state, groups)
        return totals, by_value.mask_rows(by_value.rows.lengths <= EXACT_VALUES), checked

    def truth_only(self, state: State, empty: State) -> State:
        return *empty[:2], state[2]

    def is_valid(self, state: State) -> bool:
        return all(in_range(*block.columns, limit=2**62) for block in state)

    def estimate(self, data: EstimateInput, shown: Settings) -> Columns:
        (seen, confidence, _), (checked, right) = data.state[0].columns, data.state[2].columns
        whole = np.where(seen == data.items, 1, np.nan)
        fields: Columns = {"accuracy": whole * confidence / seen}
        if self.settings.truth:
            fields["observed_accuracy"] = whole * right / checked
        return fields

    def per_value_fields(
        self, data: EstimateInput, rows: RaggedRows, values: DictionaryEncoded
    ) -> Columns:
        (seen, _, predicting), by_value = data.state[0].columns, data.state[1]
        # A row that had too many values was emptied, and has fallen short ever since.
        whole = (seen == data.items) & (by_value.rows.sums(by_value.columns[0]) == predicting)
        unknown = rows.repeat(~whole)
        predicted, right = by_value.look_up(rows, values)
        right[unknown] = np.nan
        return {
            "predicted": np.ma.masked_array(predicted.astype(np.int64), unknown),
            "precision": right / predicted,
            "recall": right / data.frequencies.look_up(rows, values)[0],
        }


class AccuracySketch(Sketch, tag=b"A"):
    """How often each item's likeliest outcome is right, if the probabilities are.

    All figures are exact. `estimate` gives a dict of:

    - `accuracy`: the mean probability of the likeliest outcomes, absence included.
    - `observed_accuracy`: the share of them that were right, among the items to which
      `Items.with_truth` gave a truth; None if there are none.
    - `values`: for each `value` its expected `count`, how often it was `predicted`, and the
      `precision` and `recall` of those predictions. It is empty past 4,096 different values.

    >>> from probstream.sketches import Items
    >>> sketch = AccuracySketch()
    >>> sketch.update(Items.from_dicts([{"car": 0.75}, {"car": 0.25}]))
    >>> sketch.estimate()["accuracy"], sketch.estimate()["values"]
    (0.75, [{'value': 'car', 'count': 1.0, 'predicted': 1, 'precision': 0.75, 'recall': 0.75}])
    """

    _AGGREGATE = Accuracy

    def __init__(self) -> None:
        super().__init__(truth=True)

    def estimate(self) -> dict[str, Any]:
        """The figures that the class describes. `values` are in order of expected count."""
        accuracy, data = self._estimate_input()
        block = data.frequencies
        block = block.entries(block.rows, block.descending(block.columns[0]))
        with np.errstate(all="ignore"):
            described = accuracy.per_value_fields(data, block.rows, block.value_column)
        entries = {"value": block.value_column, "count": block.columns[0]} | described
        fields = self._fields()
        del fields["items"]
        return fields | {"values": to_python(entries, len(block.value_column))}
