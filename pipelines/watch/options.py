"""The options of `probstream watch`, which are also the keys of its `--config` file."""

from __future__ import annotations

import keyword
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InvalidOption
from ..job.config_file import with_config_file
from ..job.declaration import Declared, Section, flag_of, unknown_argument
from ..job.kinds import (
    ColumnNames,
    Conditions,
    Duration,
    DurationOr,
    ListenAddress,
    Switch,
    Text,
    Texts,
)
from ..times import format_duration

_RULES, _SCOPE, _WATCHER = Section.RULES, Section.SCOPE, Section.WATCHER
_LONGEST = 100 * 365 * 86_400


@dataclass(frozen=True, kw_only=True, repr=False)
class WatchOptions(Declared):
    """What to watch, and whom to tell. Durations are in seconds."""

    store: str
    rule: Texts = Texts(
        _RULES,
        "EXPR",
        "a figure, one of >= > <= <, and a number, as in 'avg>30', 'count(person)>=20' or "
        "'chance(count(person)>=20)>0.95'; repeatable",
    )
    for_: DurationOr = DurationOr(
        _RULES,
        "2m",
        "how long a rule must hold before it fires, and fail before it resolves (default: at once)",
        default=0.0,
    )
    silent_after: Duration = Duration(
        _RULES,
        "5m",
        "fire the rule `silent` for a key, or a whole store, that has had no window for this long",
    )
    from_: Text = Text(
        _RULES,
        "T",
        "where a new rule begins: 2026-01-05T10:00Z, 2026-01-05 or '2h ago' (default: now)",
    )
    over: Duration = Duration(
        _SCOPE, "10m", "the stretch that is merged for each judgement (default: one window)"
    )
    key: Texts = Texts(_SCOPE, "K", "only this key; repeatable")
    where: Conditions = Conditions(_SCOPE, "COL=VALUE", "only keys with this part; repeatable")
    by: ColumnNames = ColumnNames(_SCOPE, "COL,...", "merge the keys that agree on these parts")
    merge_keys: Switch = Switch(_SCOPE, "merge all keys into one")
    against: Duration = Duration(
        _SCOPE, "7d", "compare with the same stretch this long before, for drift and change_z"
    )
    notify: Texts = Texts(
        _WATCHER,
        "TARGET",
        "post events to this http(s):// address, or send them to this Apprise URL; repeatable",
    )
    once: Switch = Switch(_WATCHER, "judge what is stored, and exit")
    metrics: ListenAddress = ListenAddress(
        _WATCHER,
        "[HOST:]PORT",
        "serve /metrics for Prometheus, and /healthz (default host 127.0.0.1)",
    )
    config: Text = Text(
        _WATCHER,
        "FILE",
        "a TOML file of these options, with _ for -, and `store`; flags override it",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.rule and self.silent_after is None:
            raise InvalidOption("there is nothing to watch for; give --rule or --silent-after")
        for name in ("for_", "silent_after", "over", "against"):
            seconds, least = getattr(self, name), 0 if name == "for_" else 0.001
            if seconds is not None and not least <= seconds <= _LONGEST:
                raise InvalidOption(
                    f"{flag_of(name)} takes a duration from {format_duration(least)} to 100 years, "
                    f"not {seconds:g} s"
                )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> WatchOptions:
        """The given options, over those of the file that `config` names."""
        values = with_config_file({name.rstrip("_"): value for name, value in given.items()})
        known = ["store", *(name.rstrip("_") for name in cls.options())]
        if unknown := [name for name in values if name not in known]:
            raise InvalidOption(
                f"--config {values['config']}: {unknown_argument(unknown[0], known)}"
            )
        if not isinstance(values.get("store"), str):
            raise InvalidOption("name the store to watch, as in `probstream watch results.db`")
        return cls(**{name + "_" * keyword.iskeyword(name): x for name, x in values.items()})
