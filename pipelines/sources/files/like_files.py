"""Many small text files that are alike, as a detector writes one for each frame.

Inferring a format and building a batch each cost as much as reading a thousand records. So a format
is inferred once for each outline, and neighbouring files of one format are decoded as one table.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints, run_starts
from ...errors import ProbstreamError
from ...job.read_options import ReadOptions
from ..fields.text import as_plain_text
from ..formats.text.chunk import Chunk
from ..formats.text.reader import TextReader
from ..items.builder import ItemBuilder
from ..items.column_mapper import ColumnMapper
from ..items.read_result import ReadResult
from ..records.file_format import BY_NAME, FileFormat
from ..records.names import FILE, Field, MissingColumn
from ..records.origins import Origin, Origins, RecordSource
from ..records.table import RecordTable
from .listing import partition_of
from .outlines import DATE, OTHER, Outliner, kind_of

INFERRED_SINGLY = 10
"""How many files are inferred on their own at first. Checks of their scores speak for the rest."""
_MAX_OUTLINES = 1000
_FEWEST_JOINED = 4
# Times with these many digits may be compact dates, days of a spreadsheet or times of day.
_TELLING_DIGITS = {5, 6, 8, 12, 14}
_DIGITS_OF_SECONDS = 10


class Inferred(NamedTuple):
    """A file's format, if it has records. Files of one `family` can be decoded as one table.

    With a family comes the format's `report`, which is worked out once for all like files.
    """

    fmt: FileFormat | None
    family: str | None = None
    report: Sequence[str] = ()


class FormatCache:
    """Infers the formats of small files, once for each outline where that gives the same."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self._outliner = Outliner(options)
        self._examples: dict[Hashable, _Example] = {}
        self._files = 0

    def infer(
        self, name: str, data: bytes, singly: Callable[[], FileFormat | None], final: bool = True
    ) -> Inferred:
        """The format of the file that holds `data`. `singly` infers it from that file alone.

        `final` says that the file will not grow.
        """
        self._files += 1
        if self._files <= INFERRED_SINGLY or (key := self._key(name, data, final)) is None:
            return Inferred(singly())
        if (example := self._examples.get(key)) and example.speaks_for_others:
            return example.for_file(name)
        if len(self._examples) == _MAX_OUTLINES:
            self._examples.clear()
        try:
            fmt = singly()
        except MissingColumn as error:
            self._examples[key] = _Example(data, None, error)
            raise
        self._examples.setdefault(key, _Example(data, fmt))
        return Inferred(fmt)

    def recall(self, name: str, data: bytes, final: bool) -> Inferred | None:
        """What `infer` would give, if a like file has told it."""
        example = self._examples.get(self._key(name, data, final))
        return example.for_file(name) if example and example.speaks_for_others else None

    def _key(self, name: str, data: bytes, final: bool) -> Hashable | None:
        outline = self._outliner.outline(data)
        return outline and (outline, final, *partition_of(name).items())


@dataclass(frozen=True)
class _Example:
    """A file, with the format that was inferred from it or the `error` that was raised."""

    data: bytes
    fmt: FileFormat | None
    error: MissingColumn | None = None

    def for_file(self, name: str) -> Inferred:
        if self.error:
            raise copy.copy(self.error)
        if self.fmt is None:
            return Inferred(None)
        fmt = copy.copy(self.fmt)  # Unlike `replace`, this keeps the cached layout.
        object.__setattr__(fmt, "name", name)
        return Inferred(fmt, self._family, self._report)

    @cached_property
    def _report(self) -> list[str]:
        return self.fmt.report() if self.fmt else []

    @cached_property
    def speaks_for_others(self) -> bool:
        """Whether the outline alone decides the format."""
        if (fmt := self.fmt) is None:
            return True
        given, layout = fmt.given, fmt.layout
        may_be_logarithms = any("log" in f[0].lower() for f in [*layout.scores, layout.dist] if f)
        if BY_NAME in (fmt.cut or "") or (may_be_logarithms and given.scores is None):
            return False
        if fmt.format == "csv" and fmt.first_line != 2 - given.no_header:
            return False
        if "date_order" in fmt.guesses:
            return False
        parsed = TextReader(fmt).feed(self.data, final=True)
        tables = [table for table, _ in map(ColumnMapper(fmt).extend, parsed)]
        inputs = [field for step in layout.steps for field in step.inputs.values()]
        if OTHER in _kinds(tables, [field for field in inputs if field != (FILE,)]):
            return False  # An expression may read such cells as numbers or dates.
        return _has_plain_times(fmt, tables) and _has_plain_numbers(fmt, tables)

    @cached_property
    def _family(self) -> str | None:
        """All that decoding depends on. The check of `--percent` needs each file on its own."""
        if (fmt := self.fmt) is None or fmt.given.percent:
            return None
        columns = fmt.columns if fmt.format == "csv" else None
        return repr((fmt.format, fmt.guesses, fmt.cut, fmt.layout, fmt.partition, columns))


def _has_plain_times(fmt: FileFormat, tables: list[RecordTable]) -> bool:
    """Whether all times of the same kinds would be inferred to have the same notation."""
    if fmt.given.time_format or not fmt.layout.time:
        return True
    if (kinds := _kinds(tables, fmt.layout.time[:1])) == {DATE}:
        return True
    if fmt.layout.time[0] in [(FILE,), *(step.field for step in fmt.layout.steps)]:
        return bool(kinds and fmt.given.time_unit)  # The outline says nothing of these cells.
    if not kinds:
        return True
    are_numbers = len(fmt.layout.time) == 1 and all(isinstance(kind, int) for kind in kinds)
    has_one_unit = len(kinds) == 1 and kinds.isdisjoint(_TELLING_DIGITS)
    if fmt.given.where or fmt.given.filter:  # A unit is noted only if some row is kept.
        has_one_unit = kinds == {_DIGITS_OF_SECONDS}
    return are_numbers and (has_one_unit or fmt.given.time_unit is not None)


def _has_plain_numbers(fmt: FileFormat, tables: list[RecordTable]) -> bool:
    """Whether no values and scores of the same kinds could have a decimal comma or a unit."""
    if fmt.format != "csv" or fmt.given.decimal:
        return True
    fields = [*filter(None, [() if fmt.given.labels else fmt.layout.value, *fmt.layout.scores])]
    return fmt.options.separator != ";" and OTHER not in _kinds(tables, fields)


def _kinds(tables: list[RecordTable], fields: Sequence[Field]) -> set[str | int]:
    """The kinds of the filled cells in those columns."""
    columns = (as_plain_text(table.column(field), "", {}) for table in tables for field in fields)
    return {kind_of(cell) for column in columns for cell in column.to_pylist() if cell}


class FramedFile(NamedTuple):
    """A whole small file, cut into records. One without a `family` must be decoded on its own."""

    fmt: FileFormat
    family: str | None
    chunk: Chunk | None


class JoinedFiles(NamedTuple):
    """The `batch` of some files, with each file's count of parsed records and its used ones."""

    batch: ReadResult
    parsed: list[int]
    used: list[Origins]


def decode_together(
    files: Sequence[FramedFile], accept: Callable[[ReadResult], bool] = lambda _: True
) -> Iterator[tuple[range, JoinedFiles | None]]:
    """Divide the files into runs, and give each run's batch, or None to have it decoded singly.

    A note or an error must name its file. So a run that gives one, or whose batch the caller does
    not `accept`, is halved until the cause is left in a short run.
    """

    def halving(run: range) -> Iterator[tuple[range, JoinedFiles | None]]:
        if len(run) < _FEWEST_JOINED:
            yield run, None
        elif (joined := _decode(files[run.start : run.stop])) and accept(joined.batch):
            yield run, joined
        else:
            yield from halving(run[: len(run) // 2])
            yield from halving(run[len(run) // 2 :])

    stop = 0
    for family, members in groupby(file.family for file in files):
        run = range(stop, stop := stop + len(list(members)))
        yield from halving(run) if family else [(run, None)]


def _decode(files: Sequence[FramedFile]) -> JoinedFiles | None:
    """Decode files of one family as one table. None if that gives a note or an error."""
    fmt, chunks = files[0].fmt, [file.chunk for file in files]
    if any(chunk is not None and (chunk.broken or chunk.notes) for chunk in chunks):
        return None
    joined, owners, own_numbers = Chunk.joined(chunks, first := fmt.first_line)
    names = pa.array([file.fmt.name for file in files], pa.string())
    builder, batches, parsed = ItemBuilder(fmt), [], np.zeros(len(files), np.int64)
    try:
        for table in TextReader(fmt).parse(joined) if len(joined) else ():
            table.files = lambda numbers: names.take(owners[numbers - first])
            np.add.at(parsed, owners[table.source.numbers[table.records] - first], 1)
            batches.append(builder.add(table))
        batch = ReadResult.concat([*batches, builder.finish()])
    except ProbstreamError:
        return None
    if batch.notes:
        return None
    # The lineage becomes what it would have been: runs that each lie in one file, by its lines.
    runs: list[list[tuple[RecordSource, Ints]]] = [[] for _ in files]
    for source, records in batch.lineage.origins.runs:
        renumbered = _Renumbered(source, own_numbers[source.numbers - first])
        files_of_records = owners[source.numbers[records] - first]
        for start, stop in pairwise([*run_starts(files_of_records).tolist(), len(records)]):
            runs[files_of_records[start]].append((renumbered, records[start:stop]))
    used = [Origins(*own) for own in runs]
    batch.lineage = batch.lineage._replace(origins=Origins.concat(used))
    return JoinedFiles(batch, parsed.tolist(), used)


@dataclass(frozen=True)
class _Renumbered:
    """The records of joined files, each with the number that it has in its own file."""

    source: RecordSource
    numbers: Ints

    def describe(self, records: Ints) -> Iterator[Origin]:
        found = zip(self.source.describe(records), self.numbers[records].tolist(), strict=True)
        return (origin._replace(number=number) for origin, number in found)
