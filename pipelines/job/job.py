"""One job: its inputs and options, checked against each other and ready for a runner."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC
from typing import TYPE_CHECKING

from ..addresses.targets import wants_sketches
from ..errors import InvalidOption
from ..times import find_zone, format_duration
from .options import Options
from .read_options import ReadOptions

if TYPE_CHECKING:
    from ...windowing.windows import Windows
    from .settings import JobSettings

_POOLING = ("entity_gap", "pool", "min_sightings")
_SUMMARY = ("aggregates", "quantiles", "top", "epsilon", "delta", "rank_error", "seed")
_FRAME_AGGREGATES = ("avg", "max", "quantiles")
_LIVE_ONLY = (
    *("lateness", "early", "delay", "idle", "max_ahead", "start"),
    *("checkpoint", "checkpoint_every", "metrics"),
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Job(Options):
    """A job's options, and its `inputs`: files, folders, globs, `-` or URLs.

    Two parts of the options travel without the rest: `read` goes to the readers, and `settings`
    to whatever computes or stores results.
    """

    inputs: tuple[str, ...]
    runner: str = "DirectRunner"
    read: ReadOptions = field(init=False)
    settings: JobSettings = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.inputs:
            raise InvalidOption(
                "name an INPUT: a file, a folder, kafka://... or - for standard input"
            )
        if self.schema_registry is not None and not self._reads_kafka:
            raise InvalidOption("--schema-registry is for kafka:// input; leave it out for files")
        object.__setattr__(self, "read", ReadOptions.picked_from(vars(self)))
        try:
            object.__setattr__(self, "settings", self._settings())
        except ValueError as error:  # The windows and the sketches check their own settings.
            raise InvalidOption(str(error)) from None
        if self.per_value and "top" not in self.settings.summary["aggregates"]:
            raise InvalidOption("--per-value lists the top values; add top to --aggregates")
        if self.sample:
            self._check_sample()
        self.settings.adjustment()  # Refuses a file that does not fit, before any work.
        if self.slim and not wants_sketches(self.output):
            raise InvalidOption(
                "--slim is for a store; add --output results.db or postgresql://..."
            )
        if self.retain is not None:
            if not (0.001 <= self.retain < 1e11 and self.settings.windows.timed):
                raise InvalidOption(
                    "--retain takes a length such as 30d, and needs --window or --session"
                )
            if not wants_sketches(self.output):
                raise InvalidOption(
                    "--retain is for a store; add --output results.db or postgresql://..."
                )

    @property
    def live(self) -> bool:
        """Whether the input is unbounded."""
        return self.follow or self._reads_kafka

    def notes(self) -> Iterator[str]:
        """Lines for the user about options that will not do what they may seem to."""
        if find_zone(self.timezone) != UTC and self.window and self.window % 86_400 == 0:
            yield (
                f"note: these windows are UTC's days; for those of {self.timezone}, store short "
                "ones (--window 15m -o x.db) and use "
                f"`query x.db --every 1d --timezone {self.timezone}`"
            )
        if self.entity_gap is not None and not self.settings.windows.timed:
            yield "note: without windows nothing ends a thing, so --entity-gap had no effect"
        if self.live and self.entity and self.lateness:
            yield "note: with --entity a window waits for --lateness, and has no late panes"
        if self.adjust and (self.where or self.filter):
            yield "note: --adjust needs the count of every value, so a filter must not pick values"
        if self.detach and self.runner != "FlinkRunner":
            yield "note: only a job on Flink can outlive this command, so --detach had no effect"
        if not self.live and (unused := self.changed(*_LIVE_ONLY)):
            yield f"note: finite input is never late or early, so {', '.join(unused)} had no effect"

    @property
    def _reads_kafka(self) -> bool:
        return any(name.startswith("kafka://") for name in self.inputs)

    def _check_sample(self) -> None:
        if self.live and isinstance(self.sample, int):
            raise InvalidOption("live input has no end, so --sample takes a share, such as 0.1%")
        if self.frame:
            raise InvalidOption("a frame's count has no truth to label; leave out --sample")
        name = str(self.sample_to).lower()
        if "://" in name or not name.endswith((".csv", ".jsonl", ".ndjson")):
            raise InvalidOption("--sample-to takes a local file that ends in .csv or .jsonl")

    def _settings(self) -> JobSettings:
        from ...sketches import Summary
        from ...windowing.alerts import DEFAULT_LEVEL, Alerts
        from ...windowing.windows import Pooling, Windows
        from .settings import JobSettings

        pooling = {name: value for name in _POOLING if (value := getattr(self, name)) is not None}
        windows = Windows(
            size=self.window,
            slide=self.slide,
            gap=self.session,
            lateness=self.lateness,
            early=self.early,
            pooling=Pooling(**pooling) if self.entity else None,
        )
        given = {name: value for name in _SUMMARY if (value := getattr(self, name)) is not None}
        if self.frame:
            given.setdefault("aggregates", _FRAME_AGGREGATES)
        summary = Summary(
            **given,
            chances=[*self.chance, *self.alert],
            truth=bool(self.truth or self.occurred),
        )
        alerts = Alerts(
            tuple(dict.fromkeys(self.alert)),
            DEFAULT_LEVEL if self.alert_at is None else self.alert_at,
        )
        per_value = ("all" if self.top is None else "top") if self.per_value else None
        only_slim = self.slim and all(wants_sketches([target]) for target in self.output)
        return JobSettings(
            windows,
            summary.settings,
            self.labels,
            alerts,
            per_value,
            self.retain,
            self.calibration,
            adjust=self.adjust,
            key=self.key,
            slim=self.slim,
            with_nested=not only_slim or self.per_value or bool(self.adjust),
            pooling="--frame" if self.frame else _entity_flags(windows),
        )


def _entity_flags(windows: Windows) -> str:
    """How things are pooled, as a store records it. The names of the columns do not matter."""
    if (pooling := windows.pooling) is None:
        return ""
    gap = f"--entity-gap {format_duration(pooling.entity_gap)} " * windows.timed
    return f"--entity ({gap}--pool {pooling.pool} --min-sightings {pooling.min_sightings})"
