"""Reads a sketch's bytes of format version 1, which nothing writes any more.

The body was the settings, the states of COUNT, SUM and AVG, and then either the exact frequencies
or an approximation for each of the other aggregates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..items.values import DictionaryEncoded, Values
from ..kernels.arrays import Floats
from ..kernels.rows import RaggedRows
from ..kernels.wire import ByteReader
from .aggregate import hazard_and_variance
from .block import Block
from .plan import FREQUENCIES, SummaryPlan
from .settings import DEFAULT_AGGREGATES
from .table import SummaryTable
from .table_bytes import checked

_HASH_SETTINGS = {"epsilon": "d", "delta": "d", "seed": "Q"}
_SETTINGS = {
    "CountSketch": {},
    "SumSketch": {},
    "AvgSketch": {},
    "DistinctSketch": _HASH_SETTINGS,
    "RepeatRateSketch": _HASH_SETTINGS,
    "QuantilesSketch": {"rank_error": "d"},
    "TopSketch": {"top": "I"},
    "Summary": {"aggregates": "B", "top": "I", "epsilon": "d", "delta": "d"}
    | {"rank_error": "d", "seed": "Q", "quantiles": "H"},
}
"""The settings that each kind of sketch began with, and their `struct` formats."""
_TERMS = 12


def read(source: ByteReader, planner: Callable[[dict[str, Any]], SummaryPlan]) -> SummaryTable:
    """The table of one row for a frame of version 1."""
    plan = planner(_settings(source))
    names, is_summary = plan.settings.aggregates, source.kind == "Summary"
    items, has_text, has_numbers, exact = source.fields("Q???") if is_summary else (0, 0, 0, False)
    blocks = [block for name in names for block in _own_blocks(name, source)]
    frequencies, named, variance = FREQUENCIES.empty(1), {}, 0.0
    if exact:
        frequencies, variance, _ = _frequencies(source)
    # Unless a summary is exact, each aggregate has a flag, then frequencies or its approximation.
    for name in () if exact else (name for name in names if name in plan.approximations):
        if source.fields("?")[0]:
            source.require(not is_summary, "an approximation for every aggregate")
            frequencies, variance, has_text = _frequencies(source)
            continue
        if name == "repeat-rate":
            variance = float(source.weights(1)[0])
        named[name] = plan.approximations[name].read(source)
    source.finish()
    if "repeat-rate" in names:
        blocks.append(_single(variance))
    header = _single(items, has_text, has_numbers, bool(named) or frequencies.rows.widest > 0)
    table = SummaryTable(plan, [header, frequencies, *blocks], {0: named} if named else {})
    return checked(table, source.kind)


def _settings(source: ByteReader) -> dict[str, Any]:
    source.require(source.kind in _SETTINGS, "a kind that version 1 had")
    layout = _SETTINGS[source.kind]
    settings = dict(zip(layout, source.fields("".join(layout.values())), strict=True))
    if source.kind == "Summary":
        bits = settings["aggregates"]
        source.require(bits < 1 << len(DEFAULT_AGGREGATES), "known aggregates")
        settings["aggregates"] = [n for bit, n in enumerate(DEFAULT_AGGREGATES) if bits >> bit & 1]
        settings["quantiles"] = source.fields(f"{settings['quantiles']}d")
    return settings


def _own_blocks(name: str, source: ByteReader) -> list[Block]:
    """The state of COUNT, SUM or AVG. The other aggregates had none at this place."""
    if name != "avg":
        return [_single(*source.fields("ddd"))] if name in ("count", "sum") else []
    log_empty, numeric, width = source.fields("d?H")
    power_sums = source.array(2 * _TERMS * numeric).reshape(2 * _TERMS, int(numeric))
    table = source.array(2 * width * numeric).reshape(2, width * numeric)
    return [_single(log_empty), _row(power_sums), _row(table)]


def _frequencies(source: ByteReader) -> tuple[Block, float, bool]:
    """The exact frequencies, the sum of their variances, and whether any value was a label.

    Version 1 held no variance by value, and left out the hazard of a value that was seen once.
    """
    values = Values.read(source)
    variance, has_text = source.fields("d?")
    weights = source.weights(len(values))
    hazards = hazard_and_variance(np.minimum(weights, 1))[0]
    repeated = source.mask(len(values))
    hazards[repeated] = source.array(int(np.count_nonzero(repeated)))
    columns = np.array([weights, hazards, np.zeros(len(values))])
    return _row(columns, DictionaryEncoded.of(values)), variance, has_text


def _single(*numbers: float) -> Block:
    """A block of one row with one entry."""
    return _row(np.array(numbers, np.float64)[:, None])


def _row(columns: Floats, values: DictionaryEncoded | None = None) -> Block:
    """A block of one row, from a matrix of columns."""
    return Block(RaggedRows(np.array([0, columns.shape[1]])), tuple(columns.copy()), values)
