"""`Settings`: what a summary computes, and how accurately."""

import json
from dataclasses import dataclass, fields
from typing import Any

from .. import limits

DEFAULT_AGGREGATES = ("count", "sum", "avg", "distinct", "repeat-rate", "quantiles", "top")
"""The aggregates that a `Summary` computes by default; public as `AGGREGATES`."""


@dataclass(frozen=True)
class Settings:
    """The checked and normalised arguments of a sketch. `Summary` describes each.

    A sketch's bytes hold only the settings that differ from these defaults, so no default may ever
    change.
    """

    aggregates: tuple[str, ...] = DEFAULT_AGGREGATES
    quantiles: tuple[float, ...] = limits.QUANTILES
    top: int = limits.TOP
    epsilon: float = limits.EPSILON
    delta: float = limits.DELTA
    rank_error: float = limits.RANK_ERROR
    seed: int = 0
    chances: tuple[str, ...] = ()
    truth: bool = False

    def __post_init__(self) -> None:
        for name in ("aggregates", "quantiles", "chances"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        limits.check_quantiles(self.quantiles)
        limits.check_accuracy(self.epsilon, self.delta, self.seed)
        limits.check_rank_error(self.rank_error)
        limits.check_top(self.top)
        # Give each setting one type and form, so that equal settings have equal bytes.
        object.__setattr__(self, "quantiles", tuple(map(float, self.quantiles)))
        object.__setattr__(self, "chances", tuple(dict.fromkeys(map(str, self.chances))))
        for field in fields(self):
            kind = type(field.default)
            object.__setattr__(self, field.name, kind(getattr(self, field.name)))

    def to_json(self) -> bytes:
        """The settings that differ from the defaults, as a sketch's bytes hold them."""
        defaults = {field.name: field.default for field in fields(self)}
        chosen: dict[str, Any] = {k: v for k, v in vars(self).items() if v != defaults[k]}
        return json.dumps(chosen, separators=(",", ":")).encode()
