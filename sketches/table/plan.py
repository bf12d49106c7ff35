"""`SummaryPlan`: the aggregates that some settings ask for, and their blocks in a table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from ..errors import SketchMismatch, with_article
from ..limits import counters_for
from .aggregate import Aggregate, Approximation, hazard_and_variance
from .block import Block, BlockLayout, State
from .settings import DEFAULT_AGGREGATES, Settings

HEADER = BlockLayout.single(4)
"""Four counts for each summary: its items, and how many of the summaries merged into it had a
label, had a number, and were read from bytes of version 1."""
FREQUENCIES = BlockLayout(3, valued=True, implied=hazard_and_variance)
"""An entry for each different value, with the columns of `Frequencies`. Aggregates share it."""

_MUST_AGREE = ("aggregates", "epsilon", "delta", "rank_error", "seed", "truth")
_FIRST_ALL = (*DEFAULT_AGGREGATES, "min", "max")


def covers_first_all(aggregates: Iterable[str]) -> bool:
    """Whether these aggregates may be what "all" stood for in some release.

    Any two such lists merge, so that saved state outlives an upgrade. An aggregate that only one
    side has is null in the merge.
    """
    return set(aggregates) >= set(_FIRST_ALL)


class SummaryPlan:
    """What a table computes. All tables with the same settings share one plan; see `plan_for`.

    Attributes:
        layout: The table's blocks: `HEADER`, `FREQUENCIES`, then those of each aggregate in turn.
        approximations: By name, an empty one of each kind that an approximate row keeps.
        merge_key: The settings that must agree for two tables to merge. The others only choose
            what the results show.
    """

    def __init__(self, kinds: tuple[type[Aggregate], ...], settings: Settings) -> None:
        self.settings = settings
        self.aggregates = [kind(settings) for kind in kinds]
        self.approximations: dict[str, Approximation] = {}
        self.layout = [HEADER, FREQUENCIES]
        self._spans: list[slice] = []
        self.merge_key: dict[str, Any] = {name: getattr(settings, name) for name in _MUST_AGREE}
        if covers_first_all(settings.aggregates):
            self.merge_key["aggregates"] = _FIRST_ALL
        self.merge_key["counters"] = counters_for(settings.top)
        for aggregate in self.aggregates:
            self.approximations |= aggregate.approximations()
            self._spans.append(slice(len(self.layout), len(self.layout) + len(aggregate.layout)))
            self.layout += aggregate.layout
            self.merge_key |= aggregate.merge_key()

    def states(self, blocks: Sequence[Block]) -> Iterator[tuple[Aggregate, State]]:
        """Each aggregate, with its own blocks from among those of a table."""
        return zip(self.aggregates, (tuple(blocks[span]) for span in self._spans), strict=True)

    def check_mergeable(
        self, other: SummaryPlan, kind: str = "Summary", *, any_truth: bool = False
    ) -> None:
        """Raise a `SketchMismatch` that names the settings which differ, if any do.

        With `any_truth`, one plan may track the truth and the other not.
        """
        ours, theirs = self.merge_key, other.merge_key
        if any_truth:
            theirs = theirs | {"truth": ours["truth"]}
        if other is self or ours == theirs:
            return
        differ = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        wanted, found = (", ".join(f"{k}={side.get(k)}" for k in differ) for side in (ours, theirs))
        kind = with_article(kind)
        raise SketchMismatch(f"cannot merge: expected {kind} with {wanted}, found {found}")


plan_for = lru_cache(maxsize=64)(SummaryPlan)
