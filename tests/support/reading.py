"""Read input as the jobs do, and gather what comes out."""

import json
import re
import shlex
from dataclasses import dataclass, field

from probstream.pipelines.cli.arguments import Parser, add_options, given_options
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.results.record_counts import RecordCounts
from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.finite.splits import read_split
from probstream.pipelines.sources.messages import MessageDecoder
from probstream.pipelines.sources.stream import StreamDecoder

_PARSER = Parser()
add_options(_PARSER, ReadOptions)


def options(words=""):
    return ReadOptions(**given_options(_PARSER.parse_command(shlex.split(words)), ReadOptions))


@dataclass
class Reading:
    """Each event is (seconds since 1970, key, {value: probability})."""

    events: list = field(default_factory=list)
    rejects: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    tally: RecordCounts = field(default_factory=RecordCounts)

    def add(self, batch):
        if batch is None:
            return self
        count, tally = len(batch.events), batch.counts
        assert tally.read == tally.used + tally.filtered + tally.rejected + tally.late
        assert len(batch.rejects) == tally.rejected + tally.late
        times, keys = batch.events.times, batch.events.keys
        self.events += zip(
            [None] * count if times is None else [time / 10**6 for time in times.tolist()],
            [None] * count if keys is None else keys.to_pylist(),
            [{v: round(p, 6) for v, p in item.items()} for item in batch.events.items.to_dicts()],
            strict=True,
        )
        self.rejects += batch.rejects
        self.notes += batch.notes
        self.tally.add(tally)
        return self

    @property
    def times(self):
        return [time for time, _, _ in self.events]

    @property
    def keys(self):
        return [key for _, key, _ in self.events]

    @property
    def items(self):
        return [item for _, _, item in self.events]

    @property
    def reasons(self):
        """By line or row."""
        return {int(re.findall(r":(\d+)", r.place)[-1]): r.reason for r in self.rejects}

    @property
    def said(self):
        return "\n".join(self.notes)

    @property
    def outcome(self):
        """All that must not depend on how the input was cut."""
        return self.events, self.reasons, str(self.tally)


def read_files(*inputs, flags="", timed=False, **sizes):
    planned = plan(list(map(str, inputs)), options(flags), need_time=timed, **sizes)
    reading = Reading(notes=list(planned.notes))
    for split in planned.splits:
        batches = list(read_split(split))
        assert sum(batch.size for batch in batches) == split.size
        for batch in batches:
            reading.add(batch)
    return reading


def follow(data, flags="", timed=False, step=None, restart=False):
    """Feed `step` bytes at a time; with `restart`, each time to a newly resumed decoder."""
    given, reading = options(flags), Reading()
    decoder, position = StreamDecoder("input", given, timed), 0
    for stop in range(step or len(data), len(data) + (step or 1), step or len(data) or 1):
        reading.add(decoder.feed(data[position:stop]))
        position = stop
        if restart:
            decoder = StreamDecoder.resume("input", given, json.loads(json.dumps(decoder.state())))
            position = decoder.offset
    return reading.add(decoder.feed(data[position:])).add(decoder.finish())


def decode(payloads, flags="", timed=False, step=None):
    decoder, reading = MessageDecoder(options(flags), timed), Reading()
    step = step or len(payloads)
    for start in range(0, len(payloads), step):
        place = lambda index, start=start: f"topic:{start + index}"  # noqa: E731
        reading.add(decoder.decode(payloads[start : start + step], place))
    return reading


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)
