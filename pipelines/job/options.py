"""Every option of a job but those of its input: windows, results, outputs and live running."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InvalidOption
from .declaration import Declared, Section
from .kinds import (
    Choice,
    Duration,
    DurationOr,
    Fractions,
    Integer,
    KafkaProperties,
    ListenAddress,
    Names,
    Number,
    NumberOrShare,
    ReferenceFile,
    Switch,
    Text,
    Texts,
)
from .read_options import ReadOptions

DELAY = 5.0
MAX_AHEAD = 3600.0
CHECKPOINT_EVERY = 10.0
START_TIMEOUT = 600.0


@dataclass(frozen=True, kw_only=True, repr=False)
class OutputOptions(Declared):
    """Where rows are written, which `run` and `query` share."""

    output: Texts = Texts(
        Section.OUTPUT,
        "TARGET",
        "x.jsonl, x.csv, x.parquet, kafka://... or - (the default); for `run` also x.db or "
        "postgresql://...; repeatable",
    )
    format: Choice = Choice(
        Section.OUTPUT,
        "table|jsonl|json|csv",
        "of standard output (default: a table on a terminal, otherwise jsonl)",
    )
    kafka_config: KafkaProperties = KafkaProperties(
        Section.KAFKA, "FILE", "Kafka client properties, such as TLS and SASL"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format and not self.output:
            object.__setattr__(self, "output", ("-",))
        if self.format and "-" not in self.output:
            raise InvalidOption(
                "--format is for standard output; an --output file goes by its suffix"
            )


@dataclass(frozen=True, kw_only=True, repr=False)
class Options(OutputOptions, ReadOptions):
    """All the options of `probstream run`. Lengths of time are in seconds."""

    entity_gap: Duration = Duration(
        Section.THINGS,
        "1m",
        "a longer silence ends the thing, and windows close this much later (default 1m)",
    )
    pool: Choice = Choice(
        Section.THINGS,
        "mean|max",
        "each value's mean probability over the sightings (the default), or its greatest",
    )
    min_sightings: Integer = Integer(
        Section.THINGS, "N", "filter a thing that is seen fewer times (default 1)"
    )
    window: Duration = Duration(Section.WINDOWS, "1m", "the length of a window")
    slide: Duration = Duration(Section.WINDOWS, "10s", "start a window this often")
    session: Duration = Duration(Section.WINDOWS, "5m", "end a key's window after this long a gap")
    lateness: DurationOr = DurationOr(
        Section.WINDOWS, "1m", "live: take corrections for this long", 0.0
    )
    early: Duration = Duration(Section.WINDOWS, "5s", "live: emit running results this often")
    aggregates: Names = Names(
        Section.RESULTS,
        "NAME,...",
        "of count, sum, avg, distinct, repeat-rate, quantiles, top, min, max, accuracy; or all "
        "(default: the first seven)",
    )
    quantiles: Fractions = Fractions(
        Section.RESULTS, "Q,...", "besides the median (default 0.25,0.75,0.9)"
    )
    top: Integer = Integer(Section.RESULTS, "N", "how many top values (default 10)")
    per_value: Switch = Switch(Section.RESULTS, "a row for each key, window and value")
    adjust: ReferenceFile = ReferenceFile(
        Section.RESULTS, "FILE", "give counts adjusted for shifted shares, by `calibrate`'s file"
    )
    chance: Texts = Texts(
        Section.RESULTS,
        "EXPR",
        "the probability that a count passes a test, as in 'count(car)>=20'; repeatable",
    )
    alert: Texts = Texts(
        Section.RESULTS,
        "EXPR",
        "a chance that reports each window in which it reaches --alert-at; repeatable",
    )
    alert_at: Number = Number(Section.RESULTS, "P", "the chance that alerts (default 0.95)")
    epsilon: Number = Number(
        Section.RESULTS, "SHARE", "relative error of distinct and repeat-rate (default 0.03)"
    )
    delta: Number = Number(Section.RESULTS, "P", "the chance of a larger error (default 0.05)")
    rank_error: Number = Number(Section.RESULTS, "SHARE", "the error of quantiles (default 0.005)")
    seed: Integer = Integer(Section.RESULTS, "N", "of the hash (default 0)")
    rejects: Text = Text(Section.OUTPUT, "TARGET", "save the records that could not be used")
    sample: NumberOrShare = NumberOrShare(
        Section.TRUTH, "300|0.1%", "draw a uniform sample of the items to label; live, a share"
    )
    sample_to: Text = Text(
        Section.TRUTH, "FILE", "x.csv or x.jsonl, for that sample; `add-truth` takes it back"
    )
    strict: Switch = Switch(Section.OUTPUT, "fail at the first record that cannot be used")
    alerts: Text = Text(Section.OUTPUT, "TARGET", "where alerts go (default: standard error)")
    retain: Duration = Duration(
        Section.OUTPUT, "30d", "stores drop windows this long before their newest"
    )
    slim: Switch = Switch(Section.OUTPUT, "a new store leaves its JSON columns null, to save space")
    verbose: Switch = Switch(Section.OUTPUT, "show Beam's own log")
    follow: Switch = Switch(Section.LIVE, "keep reading files, folders or - as they grow")
    delay: DurationOr = DurationOr(
        Section.LIVE,
        "5s",
        "how far an input's watermark trails its newest event time (default 5s)",
        DELAY,
    )
    idle: Duration = Duration(
        Section.LIVE,
        "1m",
        "after this long with no record, an input's watermark moves on with the clock "
        "(default: other inputs stop waiting for it after 10s, and the clock takes over after 1m)",
    )
    max_ahead: DurationOr = DurationOr(
        Section.LIVE,
        "1h",
        "reject records dated more than this far in the future (default 1h)",
        MAX_AHEAD,
    )
    start: Choice = Choice(
        Section.LIVE, "earliest|latest", "where to begin (default earliest)", "earliest"
    )
    checkpoint: Text = Text(
        Section.LIVE, "DIR", "save the job's state in this folder, and resume from it"
    )
    checkpoint_every: Duration = Duration(Section.LIVE, "10s", "save it this often (default 10s)")
    metrics: ListenAddress = ListenAddress(
        Section.LIVE,
        "[HOST:]PORT",
        "serve /metrics for Prometheus, and /healthz (default host 127.0.0.1)",
    )
    detach: Switch = Switch(Section.FLINK, "leave a live job running once it has started")
    start_timeout: DurationOr = DurationOr(
        Section.FLINK,
        "10m",
        "how long Flink may take to accept the job, and again to start it (default 10m)",
        START_TIMEOUT,
    )
    config: Text = Text(
        Section.JOB,
        "FILE",
        "a TOML file of these options, with _ for -, and `inputs`; flags override it",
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
        if (self.sample is None) != (self.sample_to is None):
            raise InvalidOption(
                "--sample and --sample-to go together, as in --sample 300 --sample-to sample.csv"
            )
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InvalidOption("--checkpoint-every needs --checkpoint DIR")
        if self.changed("alerts", "alert_at") and not self.alert:
            raise InvalidOption("--alerts and --alert-at need an --alert, such as 'count(car)>=20'")
        if self.window is not None and self.session is not None:
            raise InvalidOption("--window and --session exclude each other; keep one")
        if self.checkpoint == "":
            raise InvalidOption("--checkpoint needs the name of a folder")
