"""The probabilities against what really occurred: calibration checks, and corrected counts.

With y = 1 for the tuple that occurred and 0 for the others, every figure is a ratio of sums of p
and y, so all of them merge by addition.

Guarantee: the Brier score, the calibration error and the reliability curve are exact. So are the
figures by value, up to 4,096 different values.

Invariant: a summary keeps at most the 4,096 values of greatest expected count. Past that, a value's
figures cover only the items that arrived while it was kept. The checks look only at the values that
an item lists. Corrected counts, which `corrected.py` derives, also count those that it does not.

The paper has no such aggregate.
"""

from typing import Any, NamedTuple

import numpy as np

from ..items.batch import UNKNOWN
from ..items.values import DictionaryEncoded
from ..kernels.arrays import Floats, Ints, Mask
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
from ..table.table import SummaryTable
from .corrected import SampleSums, corrected_counts

_BINS = 10


class Truth(Aggregate):
    """The checks against the truth. Its five blocks are:

    - the number of checked items, and the sum of their squared errors;
    - n, Σp and Σy of the items' likeliest tuples, in ten bins of p;
    - Σ(p + y), Σp, Σp(1 - p) and Σy for each value;
    - the items, and the checked items, that the next block accounts for. These fall short of the
      summary's if it includes bytes from before version 3, or had too many true values;
    - for each true value Σy, listed or not, and Σpy.
    """

    name, selectable = "truth", False
    layout = (
        BlockLayout.single(2),
        BlockLayout(3, valued=True, most=_BINS),
        BlockLayout(4, valued=True),
        BlockLayout.single(2, since=3),
        BlockLayout(2, valued=True, since=3),
    )
    charts = (
        Chart("brier", "Brier score", "mean squared error"),
        Chart("calibration_error", "Calibration error", "0 if well calibrated"),
    )

    def approximations(self) -> dict[str, Approximation]:
        # Corrected counts need the frequencies. In a summary that has entries, `top` keeps them.
        return {} if self.settings.aggregates else {self.name: NoApproximation()}

    def update(self, batch: GroupedItems) -> State:
        seen = batch.by_item.rows.lengths.astype(np.float64)
        if batch.items.outcomes is None:
            return self.unseen(seen)
        known = (batch.items.outcomes != UNKNOWN).nonzero()[0]
        outcomes = batch.items.outcomes[known]
        if len(known) < len(batch.items):
            batch = GroupedItems(batch.items.take(known), batch.by_item.among(known))
        items, rows, p = batch.items, batch.items.rows, batch.items.probs
        y = np.zeros(len(p))  # For each tuple, 1 if it occurred.
        y[(rows.offsets[:-1] + outcomes)[outcomes >= 0]] = 1
        errors = batch.by_tuple.dots(p - y, p - y)
        best = rows.argmax(p)
        bins = np.ceil(np.round(p[best] * _BINS, 9)).clip(1, _BINS).astype(np.int64) - 1
        by_bin = np.ones(len(best)), p[best], y[best]
        # A block drops a value whose first column is 0, and p + y keeps one that was unexpected.
        by_value = p + y, p, p * (1 - p), y
        checked = batch.by_item.rows.lengths.astype(np.float64)
        true = items.true_values()
        by_truth = np.ones(true.tuples), true.probs
        true_values = Block.by_value(batch.by_item.repeat(true.rows), true.values, by_truth)
        return (
            Block.single(checked, errors),
            Block.by_value(batch.by_tuple.among(best), DictionaryEncoded(bins), by_bin),
            _most_expected(Block.by_value(batch.by_tuple, items.values, by_value)),
            *_within_limit(Block.single(seen, checked), true_values),
        )

    def merge(self, state: State, groups: Groups) -> State:
        sums, bins, values, accounted, true_values = super().merge(state, groups)
        return sums, bins, _most_expected(values), *_within_limit(accounted, true_values)

    def unseen(self, items: Floats) -> State:
        """The state for that many unchecked items."""
        *checks, _, true_values = super().unseen(items)
        return *checks, Block.single(items, np.zeros(len(items))), true_values

    def truth_only(self, state: State, empty: State) -> State:
        *checks, accounted, true_values = state
        return *checks, Block.single(empty[3].columns[0], accounted.columns[1]), true_values

    def true_values(self, data: EstimateInput) -> Block:
        return data.state[4].mask_rows(_is_whole(data))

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
        occurred, products = data.state[4].look_up(rows, values)
        unknown = rows.repeat(~(_is_whole(data) & data.exact))
        checked = np.where(unknown, np.nan, rows.repeat(data.state[0].columns[0]))
        sample = SampleSums(checked, expected, expected - variances, occurred, products)
        counts, _, count_variances = data.frequencies.look_up(rows, values)
        items, squares = rows.repeat(data.items), counts - count_variances
        corrected, low, high = corrected_counts(items, counts, squares, sample)
        return {
            "checked_count": expected,
            "observed": observed.astype(np.int64),
            "z": z,
            "missed": np.ma.masked_array((occurred - observed).astype(np.int64), unknown),
            "corrected": corrected,
            "corrected_ci_low": low,
            "corrected_ci_high": high,
        }

    def reliability(self, data: EstimateInput) -> list[dict[str, float]]:
        """For a table of one row: each bin's items, mean probability and share that occurred."""
        columns = (column.tolist() for column in data.state[1].columns)
        return [
            {"items": int(n), "probability": p / n, "observed": y / n}
            for n, p, y in zip(*columns, strict=True)
        ]


def _within_limit(accounted: Block, true_values: Block) -> State:
    """The last two blocks, emptied in the rows that have too many true values to keep."""
    kept = true_values.rows.lengths <= EXACT_VALUES
    return Block.single(*(x * kept for x in accounted.columns)), true_values.mask_rows(kept)


def _is_whole(data: EstimateInput) -> Mask:
    """The rows whose block of true values accounts for all their items."""
    items, checked = data.state[3].columns
    return (items == data.items) & (checked == data.state[0].columns[0])


def _most_expected(block: Block) -> Block:
    """The block of sums by value, with each row cut to the values of greatest expected count."""
    if block.rows.widest <= EXACT_VALUES:
        return block
    block = block.entries(*block.rows.largest(block.columns[1], EXACT_VALUES))
    block = block.entries(block.rows, block.rows.argsort(-block.columns[1]))
    return block.entries(*block.rows.first(EXACT_VALUES))


class Sampling(NamedTuple):
    """Each value's Σp and Σp(1 - p), over all the items and over the checked ones."""

    items: float
    checked: float
    values: DictionaryEncoded
    counts: Floats
    variances: Floats
    checked_counts: Floats
    checked_variances: Floats


class TruthSketch(Sketch, tag=b"y"):
    """How well the probabilities fit the outcomes that `Items.with_truth` attached.

    Only corrected counts use the items whose truth is unknown. All figures are exact, except that
    only the 4,096 values of greatest expected count are kept. `estimate` gives a dict of:

    - `checked`: how many items have a known truth.
    - `brier`: the Brier score, the mean over those items of Σ (probability - outcome)².
    - `calibration_error`: the mean gap between the likeliest value's probability and how often it
      occurred, over ten bins.
    - `reliability`: those bins, each with its `items`, mean `probability` and `observed` share.
    - `values`: for each `value` its expected `checked_count`, its `observed` count, and their
      difference in standard deviations, `z`. `missed` counts the checked items in which it occurred
      without being listed. `corrected` estimates its real count among all the items, and
      `corrected_ci_low` and `corrected_ci_high` are a 95% interval, if the checked items are a
      uniform random sample. These three are None under 30 checked items, unless all are checked,
      and past 4,096 different values.

    >>> from probstream.sketches import Items
    >>> sketch = TruthSketch()
    >>> sketch.update(Items.from_dicts([{"car": 0.5}] * 4).with_truth(["car"] * 4))
    >>> (car,) = sketch.estimate()["values"]
    >>> car["checked_count"], car["observed"], car["z"], car["corrected"]
    (2.0, 4, 2.0, 4.0)
    """

    _AGGREGATE = Truth

    def __init__(self) -> None:
        super().__init__()

    def estimate(self) -> dict[str, Any]:
        """The figures that the class describes. `values` are in order of expected count."""
        truth, data = self._estimate_input()
        block = data.state[2]
        if data.exact[0] and _is_whole(data)[0]:
            block = block.with_values_of(data.frequencies).with_values_of(data.state[4])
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
            data = found[1]
            # Without frequencies, a row is as good as past the exact tier.
            inexact = data.approximate if table.plan.approximations else range(len(table))
            approximate = dict.fromkeys(inexact, self.plan.approximations)
            blocks = [table.header, data.frequencies, *data.state]
            truths = SummaryTable(self.plan, blocks, approximate)
            truths = truths if len(rows) == len(truths) else truths.take(rows)
            self.add_tables([truths.merged(Groups.one(len(rows)))])

    def by_value(self) -> tuple[DictionaryEncoded, Floats, Floats, Floats]:
        """The values, and for each its expected count, that count's variance and its true count."""
        block = self._estimate_input()[1].state[2]
        _, expected, variances, observed = block.columns
        return block.value_column, expected, variances, observed

    def sampling(self) -> Sampling | None:
        """The checked items beside all the items; None where there are no corrected counts."""
        data = self._estimate_input()[1]
        if not (data.exact[0] and _is_whole(data)[0]):
            return None
        everything, (checked,) = data.frequencies, data.state[0].columns[0]
        values, (counts, _, variances) = everything.value_column, everything.columns
        _, *in_sample, _ = data.state[2].look_up(everything.rows, values)
        return Sampling(data.items[0], checked, values, counts, variances, *in_sample)
