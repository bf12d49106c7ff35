"""The aggregates that some settings ask for, shared by all tables that have those settings."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from ..errors import SketchMismatch, with_article
from ..limits import counters_for
from .aggregate import Aggregate, Approximation, hazard_and_variance
from .block import Layout
from .settings import Settings

HEADER = Layout.single(4)
"""Items, and how many parts had text, had numbers, and were read from bytes of version 1."""
FREQUENCIES = Layout(3, valued=True, implied=hazard_and_variance)


class Plan:
    """A table's blocks are `HEADER`, `FREQUENCIES`, and then those of each aggregate in turn."""

    def __init__(self, kinds: tuple[type[Aggregate], ...], settings: Settings) -> None:
        self.settings = settings
        self.aggregates = [kind(settings) for kind in kinds]
        self.approximations: dict[str, Approximation] = {}
        self.layout = [HEADER, FREQUENCIES]
        self.places: list[slice] = []
        self.merge_key: dict[str, Any] = {
            name: getattr(settings, name)
            for name in ("aggregates", "epsilon", "delta", "rank_error", "seed", "truth")
        } | {"counters": counters_for(settings.top)}
        for aggregate in self.aggregates:
            self.approximations |= aggregate.approximations()
            self.places.append(slice(len(self.layout), len(self.layout) + len(aggregate.layout)))
            self.layout += aggregate.layout
            self.merge_key |= aggregate.merge_key()

    def check_mergeable(self, other: Plan, kind: str = "Summary") -> None:
        if other is self or other.merge_key == self.merge_key:
            return
        both = self.merge_key, other.merge_key
        differ = [
            key for key in self.merge_key | other.merge_key if len({s.get(key) for s in both}) > 1
        ]
        expected, found = (", ".join(f"{key}={s.get(key)}" for key in differ) for s in both)
        raise SketchMismatch(
            f"cannot merge: expected {with_article(kind)} with {expected}, found {found}"
        )


plan_for = lru_cache(maxsize=64)(Plan)
