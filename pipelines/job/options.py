"""Every option of a job but those of its input: windows, results, outputs and live running."""

from __future__ import annotations

from typing import Any

from ..errors import InvalidOption
from . import converters as to
from .declaration import Declared, Section, option, options_class
from .read_options import ReadOptions

DELAY = 5.0
MAX_AHEAD = 3600.0
CHECKPOINT_EVERY = 10.0

_WINDOWS, _RESULTS, _OUTPUT, _LIVE = Section.WINDOWS, Section.RESULTS, Section.OUTPUT, Section.LIVE


@options_class
class OutputOptions(Declared):
    """Where rows are written, which `run` and `query` share."""

    output: tuple[str, ...] = option(
        _OUTPUT,
        "TARGET",
        "x.jsonl, x.csv, x.parquet, kafka://... or - (the default); for `run` also x.db or "
        "postgresql://...; repeatable",
        converter=to.texts,
        default=(),
        repeatable=True,
        secret=True,
    )
    format: str | None = option(
        _OUTPUT,
        "table|jsonl|csv",
        "of standard output (default: a table on a terminal, otherwise jsonl)",
        converter=to.one_of("table", "jsonl", "json", "csv"),
        default=None,
    )
    kafka_config: dict[str, Any] | None = option(
        Section.KAFKA,
        "FILE",
        "Kafka client properties, such as TLS and SASL",
        converter=to.kafka_properties,
        default=None,
        secret=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format and not self.output:
            object.__setattr__(self, "output", ("-",))
        if self.format and "-" not in self.output:
            raise InvalidOption(
                "--format is for standard output; an --output file goes by its suffix"
            )


@options_class
class Options(OutputOptions, ReadOptions):
    """All the options of `probstream run`. Lengths of time are in seconds."""

    entity_gap: float | None = option(
        Section.THINGS,
        "1m",
        "a longer silence ends the thing, and windows close this much later (default 1m)",
        converter=to.duration,
        default=None,
    )
    pool: str | None = option(
        Section.THINGS,
        "mean|max",
        "each value's mean probability over the sightings (the default), or its greatest",
        converter=to.one_of("mean", "max"),
        default=None,
    )
    min_sightings: int | None = option(
        Section.THINGS,
        "N",
        "filter a thing that is seen fewer times (default 1)",
        converter=to.integer,
        default=None,
    )
    window: float | None = option(
        _WINDOWS, "1m", "the length of a window", converter=to.duration, default=None
    )
    slide: float | None = option(
        _WINDOWS, "10s", "start a window this often", converter=to.duration, default=None
    )
    session: float | None = option(
        _WINDOWS,
        "5m",
        "end a key's window after this long a gap",
        converter=to.duration,
        default=None,
    )
    lateness: float = option(
        _WINDOWS, "1m", "live: take corrections for this long", converter=to.duration, default=0.0
    )
    early: float | None = option(
        _WINDOWS, "5s", "live: emit running results this often", converter=to.duration, default=None
    )
    aggregates: tuple[str, ...] | None = option(
        _RESULTS,
        "NAME,...",
        "of count, sum, avg, distinct, repeat-rate, quantiles, top, min, max; or all "
        "(default: the first seven)",
        converter=to.names,
        default=None,
    )
    quantiles: tuple[float, ...] | None = option(
        _RESULTS,
        "Q,...",
        "besides the median (default 0.25,0.75,0.9)",
        converter=to.fractions,
        default=None,
    )
    top: int | None = option(
        _RESULTS, "N", "how many top values (default 10)", converter=to.integer, default=None
    )
    per_value: bool = option(
        _RESULTS, None, "a row for each key, window and value", converter=to.switch, default=False
    )
    chance: tuple[str, ...] = option(
        _RESULTS,
        "EXPR",
        "the probability that a count passes a test, as in 'count(car)>=20'; repeatable",
        converter=to.texts,
        default=(),
        repeatable=True,
    )
    alert: tuple[str, ...] = option(
        _RESULTS,
        "EXPR",
        "a chance that reports each window in which it reaches --alert-at; repeatable",
        converter=to.texts,
        default=(),
        repeatable=True,
    )
    alert_at: float | None = option(
        _RESULTS, "P", "the chance that alerts (default 0.95)", converter=to.number, default=None
    )
    epsilon: float | None = option(
        _RESULTS,
        "SHARE",
        "relative error of distinct and repeat-rate (default 0.03)",
        converter=to.number,
        default=None,
    )
    delta: float | None = option(
        _RESULTS,
        "P",
        "the chance of a larger error (default 0.05)",
        converter=to.number,
        default=None,
    )
    rank_error: float | None = option(
        _RESULTS,
        "SHARE",
        "the error of quantiles (default 0.005)",
        converter=to.number,
        default=None,
    )
    seed: int | None = option(
        _RESULTS, "N", "of the hash (default 0)", converter=to.integer, default=None
    )
    rejects: str | None = option(
        _OUTPUT,
        "TARGET",
        "save the records that could not be used",
        converter=to.text,
        default=None,
        secret=True,
    )
    strict: bool = option(
        _OUTPUT,
        None,
        "fail at the first record that cannot be used",
        converter=to.switch,
        default=False,
    )
    alerts: str | None = option(
        _OUTPUT,
        "TARGET",
        "where alerts go (default: standard error)",
        converter=to.text,
        default=None,
        secret=True,
    )
    retain: float | None = option(
        _OUTPUT,
        "30d",
        "stores drop windows this long before their newest",
        converter=to.duration,
        default=None,
    )
    verbose: bool = option(_OUTPUT, None, "show Beam's own log", converter=to.switch, default=False)
    follow: bool = option(
        _LIVE,
        None,
        "keep reading files, folders or - as they grow",
        converter=to.switch,
        default=False,
    )
    delay: float = option(
        _LIVE,
        "5s",
        "how far an input's watermark trails its newest event time (default 5s)",
        converter=to.duration,
        default=DELAY,
    )
    idle: float | None = option(
        _LIVE,
        "1m",
        "after this long with no record, an input's watermark moves on with the clock "
        "(default: other inputs stop waiting for it after 10s, and the clock takes over after 1m)",
        converter=to.duration,
        default=None,
    )
    max_ahead: float = option(
        _LIVE,
        "1h",
        "reject records dated more than this far in the future (default 1h)",
        converter=to.duration,
        default=MAX_AHEAD,
    )
    start: str = option(
        _LIVE,
        "earliest|latest",
        "where to begin (default earliest)",
        converter=to.one_of("earliest", "latest"),
        default="earliest",
    )
    checkpoint: str | None = option(
        _LIVE,
        "DIR",
        "save the job's state in this folder, and resume from it",
        converter=to.text,
        default=None,
    )
    checkpoint_every: float | None = option(
        _LIVE, "10s", "save it this often (default 10s)", converter=to.duration, default=None
    )
    metrics: tuple[str, int] | None = option(
        _LIVE,
        "[HOST:]PORT",
        "serve /metrics for Prometheus, and /healthz (default host 127.0.0.1)",
        converter=to.address,
        default=None,
    )
    detach: bool = option(
        Section.FLINK,
        None,
        "leave a live job running once it has started",
        converter=to.switch,
        default=False,
    )
    config: str | None = option(
        Section.JOB,
        "FILE",
        "a TOML file of these options, with _ for -, and `inputs`; flags override it",
        converter=to.text,
        default=None,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slide is not None and self.window is None:
            raise InvalidOption("--slide needs --window, as in --window 10m --slide 1m")
        if not self.entity and (given := self.changed("entity_gap", "pool", "min_sightings")):
            raise InvalidOption(f"{given[0]} needs --entity COL, the column with each thing's id")
        if self.min_sightings is not None and self.min_sightings < 1:
            raise InvalidOption(
                f"--min-sightings takes a number from 1 up, not {self.min_sightings}"
            )
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InvalidOption("--checkpoint-every needs --checkpoint DIR")
        if self.changed("alerts", "alert_at") and not self.alert:
            raise InvalidOption("--alerts and --alert-at need an --alert, such as 'count(car)>=20'")
        if self.window is not None and self.session is not None:
            raise InvalidOption("--window and --session exclude each other; keep one")
        if self.checkpoint == "":
            raise InvalidOption("--checkpoint needs the name of a folder")
