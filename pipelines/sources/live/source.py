"""A description of unbounded input, small enough to send to any worker."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from typing import Any

from ...errors import InvalidOption
from ...job.job import Job
from ...job.read_options import ReadOptions
from ..finite.truth_file import with_truth_table
from .files.pipe import PipeReader
from .files.tailer import FileTailer, check_files, is_pipe
from .kafka.reader import KafkaReader
from .kafka.registry import open_registry
from .kafka.topic import Topic
from .source_reader import SourceReader
from .watermarks.position import parse_position
from .watermarks.reader import WatermarkedReader
from .watermarks.strategy import WatermarkStrategy

Shard = tuple[int, int]
"""`(index, count)`: the partitions whose number is `index` modulo `count`, now or in future."""

WHOLE: Shard = (0, 1)


@dataclass(frozen=True)
class Source:
    """A job's live input. `inputs` are kafka:// URLs, files, folders, globs, named pipes or `-`."""

    inputs: tuple[str, ...]
    options: ReadOptions
    rules: WatermarkStrategy
    start: str = "earliest"
    kafka_config: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, job: Job) -> Source:
        if not job.follow and (finite := [name for name in job.inputs if not _is_kafka(name)]):
            raise InvalidOption(f"{finite[0]} would end and Kafka does not; add --follow")
        if not job.settings.windows.timed:
            raise InvalidOption(
                "live input never ends, so it needs windows: add --window or --session"
            )
        try:
            rules = WatermarkStrategy(job.settings.windows, job.delay, job.idle, job.max_ahead)
        except ValueError as error:
            raise InvalidOption(str(error)) from None
        return cls(job.inputs, with_truth_table(job.read), rules, job.start, job.kafka_config or {})

    def shards(self) -> list[Shard]:
        """The splits of the input that can be read side by side. Raises if an input is missing.

        The list never needs to grow, since each split takes its share of new partitions.
        Files are one split: rotation can be followed only by a reader that sees them all.
        """
        topics, pipes, files = self._kinds()
        check_files(files)
        if topics and (registry := open_registry(self.options.schema_registry, self.kafka_config)):
            registry.close()
        counts = [Topic(url, self.kafka_config).count_partitions() for url in topics]
        count = 1 if pipes or files else max(counts)
        return [(index, count) for index in range(count)]

    def open(self, shard: Shard = WHOLE, position: bytes = b"") -> WatermarkedReader:
        """A reader that goes on from `position`, or else begins where `start` says."""
        saved = parse_position(position)
        states = saved.get("inputs", {})
        latest = self.start == "latest"
        topics, pipes, files = self._kinds()
        taps: dict[str, SourceReader] = {}
        with contextlib.ExitStack() as opened:

            def add(name: str, tap: SourceReader) -> None:
                taps[name] = opened.enter_context(contextlib.closing(tap))

            for url in topics:
                # Not the URL: a job must be able to resume after its brokers have moved.
                topic = Topic(url, self.kafka_config)
                name = f"kafka:{topic.name}"
                name += f":{len(taps)}" if name in taps else ""
                registry = open_registry(self.options.schema_registry, self.kafka_config)
                add(
                    name,
                    KafkaReader(topic, self.options, shard, latest, states.get(name), registry),
                )
            for path in pipes:
                add(f"pipe:{path}", PipeReader(path, self.options))
            if files:
                add("files", FileTailer(files, self.options, latest, states.get("files")))
            reader = WatermarkedReader(taps, self.rules, saved)
            opened.pop_all()
        return reader

    def _kinds(self) -> tuple[list[str], list[str], list[str]]:
        topics, pipes, files = [], [], []
        for name in dict.fromkeys(self.inputs):
            (topics if _is_kafka(name) else pipes if is_pipe(name) else files).append(name)
        return topics, pipes, files


def _is_kafka(name: str) -> bool:
    return name.startswith("kafka://")
