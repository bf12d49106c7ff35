"""`query --against` on real scores: false alarms and power, and its time and that of `--by`."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from probstream.pipelines.store.querying.drift import compare
from probstream.sketches import Items
from probstream.sketches.kernels.grouping import Groups
from probstream.sketches.summary import plan_of
from probstream.sketches.table.table import SummaryTable

from . import workload
from .figures import Figure, ratio
from .process import PROBSTREAM, measure, race
from .scores import real_scores

TRIALS, _AT_ONCE = 1000, 250
SIZES = ((50, 50), (500, 500), (2000, 2000), (60, 2000), (2000, 300))
"""The items now, and before."""


def run():
    with tempfile.TemporaryDirectory() as name:
        return [*tests(), *times(Path(name))]


def tests():
    """In each case: how often nothing moved and `drift_p` is under 0.05, and how often it did."""
    rng = np.random.default_rng(0)
    for name, (probs, classes) in real_scores().items():
        doubled = 1.0 + (classes == 0)
        rare = 0.02 ** (classes / classes.max())
        as_labels, as_numbers = _labels(probs), _confidences(probs)
        cases = {
            "labels": (as_labels, None, doubled),
            "skewed labels": (as_labels, rare, rare * doubled),
            "confidences": (as_numbers, None, 1.0 + (probs.max(1) < np.median(probs.max(1)))),
        }
        for case, (items, usual, moved) in cases.items():
            share = partial(_share_flagged, rng, items, len(probs))
            false_alarms = [share(usual, usual, *sizes, TRIALS) for sizes in SIZES]
            power = [share(moved, usual, *sizes, _AT_ONCE) for sizes in SIZES]
            title = f"{name}, {case}: "
            worst, detail = max(false_alarms), _by_size(false_alarms)
            yield Figure(f"{title}flagged with no change", worst, "%", at_most=6, detail=detail)
            yield Figure(f"{title}flagged after a change", power[2], "%", detail=_by_size(power))


def _by_size(shares):
    pairs = zip(SIZES, shares, strict=True)
    return "; ".join(f"{now} against {before}: {share:.1f}%" for (now, before), share in pairs)


def _labels(probs):
    names = [f"class {number}" for number in range(probs.shape[1])]
    return Items.from_dicts([dict(zip(names, row, strict=True)) for row in probs.tolist()])


def _confidences(probs):
    """Numbers: each item's greatest probability to three digits, present with that probability."""
    return Items.from_dicts([{round(p, 3): p} for p in probs.max(axis=1).tolist()])


def _share_flagged(rng, items, population, weights_now, weights_before, now, before, trials):
    """The percentage of trials with a `drift_p` under 0.05. Items are drawn by these weights."""
    plan = plan_of({"aggregates": ["top"]})
    each = SummaryTable.of(plan, items, Groups(np.arange(population), population))

    def draw(weights, size):
        chances = None if weights is None else weights / weights.sum()
        drawn = each.take(rng.choice(population, _AT_ONCE * size, p=chances))
        return drawn.merged(Groups(np.arange(_AT_ONCE).repeat(size), _AT_ONCE))

    batches = range(trials // _AT_ONCE)
    p = [compare(draw(weights_now, now), draw(weights_before, before)).p for _ in batches]
    return 100 * float(np.mean(np.concatenate(p) < 0.05))


def times(folder):
    """On "fleet", whose 10,000 keys get a second column: one of 100 sites."""
    records, store = folder / "fleet.parquet", folder / "fleet.db"
    fleet = pq.read_table(workload.many("fleet"))
    sites = pc.utf8_slice_codeunits(fleet["key"].cast(pa.string()), -2)
    pq.write_table(fleet.append_column("site", sites), records)
    measure([*PROBSTREAM, "run", records, "--key", "site,key", "--window", "1m", "-o", store])

    def asking(*flags):
        return partial(measure, [*PROBSTREAM, "query", store, *flags])

    later_half = "--from", str(pc.min(fleet["time"]).as_py().timestamp() + 300)
    best = race(
        2,
        merged=asking(*later_half, "--merge-keys"),
        by=asking(*later_half, "--by", "site"),
        plain=asking(*later_half),
        against=asking(*later_half, "--against", "5m"),
    )
    yield ratio("10,000 keys: --by ÷ --merge-keys", best.by, best.merged, at_most=1.5)
    yield ratio("10,000 keys: --against ÷ the plain query", best.against, best.plain, at_most=2.5)
