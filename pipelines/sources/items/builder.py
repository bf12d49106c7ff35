"""Build items from a table's rows: group, validate and calibrate them, and attach the truth.

Every record ends up used, filtered or rejected. Rows and items are tied together by a group number,
which is the index of the group's first row, and a group is kept or rejected whole.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....sketches import Items
from ....sketches.items.validation import MAX_ALTERNATIVES
from ....sketches.kernels.arrays import Floats, Ints, Mask
from ....windowing.events import Events
from ...calibration.mapping import parse
from ...errors import ProbstreamError
from ...results.record_counts import RecordCounts, Reject
from ..fields.ragged import Ragged, nulls_of
from ..fields.text import join_cells, pc, to_mask
from ..records.file_format import FileFormat
from ..records.origins import Origin, Origins
from ..records.table import Faults, RecordTable
from . import calibrating, truths
from .column_mapper import ColumnMapper, ParsedRecords, read_ids
from .filters import deferred_fields
from .frames import FrameAssembler, FrameRows
from .read_result import Lineage, ReadResult
from .scores import ValidatedItems, scale_hint, to_probabilities, validate_items

_Rejection = tuple[Origin, str]


class ItemBuilder:
    """Turns the tables of one input into batches of events.

    The last `--item` of a table may go on in the next, so its rows are held back until another
    item begins or `finish` is called. A record counts as read in the batch that uses or rejects it.
    The same goes for the last frames. `growing` says that the input is a followed file or a pipe.
    """

    def __init__(self, fmt: FileFormat, growing: bool = False) -> None:
        self._fmt = fmt
        self._mapper = ColumnMapper(fmt)
        self._frames = FrameAssembler(fmt, self._mapper.notes, growing)
        self._held: list[ParsedRecords] = []
        self._held_rows = 0
        self._held_identity: str | None = None
        self._reported: set[str] = set()
        self._filters_late = bool(deferred_fields(fmt))
        self._calibration = parse(text) if (text := fmt.options.calibration) else None
        if self._calibration:
            self._mapper.notes += calibrating.check_flags(self._calibration, fmt)

    @property
    def held(self) -> Origins:
        """The records of the `--item`, or of the frames, that are not yet complete."""
        return Origins.concat([self._frames.held, *(rows.origins for rows in self._held)])

    @property
    def awaits_context(self) -> bool:
        """Whether a frame of this range may go on in the rows after it."""
        return self._frames.awaits_rows

    def add(self, table: RecordTable) -> ReadResult:
        """The batch of the items that this table completes."""
        batch = self._add_frame_rows(table) if self._fmt.layout.frame else self._add_rows(table)
        batch.size = table.size
        batch.notes = self._new_notes([*table.notes, *self._mapper.notes])
        self._mapper.notes.clear()
        return batch

    def add_context(self, table: RecordTable) -> ReadResult:
        """Take rows of a neighbouring range. They count only in frames that began in this one."""
        self._hold_frame_rows(table, foreign=True)
        return self._frames.release(final=False)

    def restore(self, table: RecordTable) -> None:
        """Hold again the records that were `held` when a position was saved."""
        if self._fmt.layout.frame:
            self._hold_frame_rows(table)
        else:
            self._add_rows(table)

    def _add_rows(self, table: RecordTable) -> ReadResult:
        kept = self._mapper.select(table)
        broken = _locate(table.source.describe, table.broken)
        held_before = self._held_rows
        if not len(kept):
            batch = self._build(None, None, broken)
        elif self._fmt.layout.item:
            batch = self._build(*self._group(kept), broken)
        else:
            batch = self._build(self._mapper.shape(kept), None, broken)
        batch.counts.read = len(table) + len(broken) + held_before - self._held_rows
        batch.counts.filtered += len(table) - len(kept)
        return batch

    def _add_frame_rows(self, table: RecordTable) -> ReadResult:
        counts, rejections = self._hold_frame_rows(table)
        batch = self._frames.release(final=False)
        batch.counts.add(counts)
        return replace(batch, rejects=_as_rejects(rejections))

    def _hold_frame_rows(
        self, table: RecordTable, foreign: bool = False
    ) -> tuple[RecordCounts, list[_Rejection]]:
        """Give the rows to their frames, and account for the records that belong to none.

        An empty or filtered row adds nothing to its frame, but shows that the frame exists.
        """
        counts, rejections = RecordCounts(), _locate(table.source.describe, table.broken)
        if len(table):
            mapper, faults = self._mapper, {}
            table, outcome = mapper.extend(table)
            times, keys = mapper.times_and_keys(table, faults)
            ids = join_cells(read_ids(table, self._fmt.layout.frame, "--frame", faults))
            faults |= {row: why for row, why in table.row_faults().items() if row in faults}
            empty = mapper.empty_rows(table)
            expected = self._expected_counts(table, outcome.kept & ~empty, counts, faults)

            parts = [*([] if keys is None else [keys]), *mapper.containers(table)]
            streams = join_cells(parts) if parts else pa.nulls(len(table), pa.string())
            origins, lines = Origins((table.source, table.records)), table.source.numbers
            used, foreigns = outcome.kept | empty, np.full(len(table), foreign)
            rows = FrameRows(
                origins, lines[table.records], streams, ids, keys, times, expected, used, foreigns
            )
            sound = np.ones(len(table), bool)
            sound[list(faults)] = False
            self._frames.hold(rows.filter(sound))
            rejected = {row: why for row, why in faults.items() if outcome.kept[row]}
            rejections += _locate(origins.take, rejected)
            counts.filtered = len(faults) - len(rejected)
        counts.read, counts.rejected = counts.filtered + len(rejections), len(rejections)
        return counts, rejections

    def _expected_counts(
        self, table: RecordTable, counted: Mask, counts: RecordCounts, faults: Faults
    ) -> Floats:
        """Each row's expected number of items. It is 0 outside the `counted` rows."""
        if not len(rows := np.flatnonzero(counted)):
            return np.zeros(len(table))
        parsed = self._mapper.shape(table.filter(counted))
        events, lineage, invalid = self._assemble(parsed, None, counts)
        faults |= {int(rows[row]): reason for row, reason in invalid.items()}
        expected = np.bincount(rows[lineage.event_groups], events.items.presence, len(table))
        return expected.astype(np.float64)

    def finish(self) -> ReadResult:
        """The batch of the held rows, as at the end of the input."""
        if self._fmt.layout.frame:
            batch = self._frames.release(final=True)
            return replace(batch, notes=self._new_notes(self._mapper.notes))
        rows = ParsedRecords.concat(self._held) if self._held else None
        batch = self._build(rows, np.zeros(1, np.int64), [])
        batch.counts.read, batch.notes = self._held_rows, self._new_notes(self._mapper.notes)
        self._held, self._held_rows, self._held_identity = [], 0, None
        return batch

    def _new_notes(self, notes: Iterable[str]) -> list[str]:
        """The notes that no earlier batch has carried."""
        new = [note for note in dict.fromkeys(notes) if note not in self._reported]
        self._reported.update(new)
        return new

    def _group(self, table: RecordTable) -> tuple[ParsedRecords | None, Ints | None]:
        """The rows of the items that are now complete, and where each item starts."""
        rows = self._mapper.shape(table)
        identities = self._mapper.identities(table, rows.faults)
        # An item starts at each row whose identity differs from that of the row before.
        changes = to_mask(pc.not_equal(identities[1:], identities[:-1]))
        starts = np.flatnonzero(np.append(identities[0].as_py() != self._held_identity, changes))
        if len(identities.take(starts).unique()) < len(starts):
            self._mapper.notes.append(
                "rows with the same --item lie apart, and only neighbours make one item; "
                "if they belong together, sort the file, and if they are sightings of one thing, "
                "give --entity instead"
            )
        self._held_identity = identities[-1].as_py()
        complete, item_starts = None, None
        if len(starts):  # All that lies before the last start is complete, held rows included.
            last = int(starts[-1])
            if last or self._held:
                complete = ParsedRecords.concat([*self._held, rows.slice(0, last)])
                item_starts = np.union1d(starts[:-1] + self._held_rows, [0])
            self._held, self._held_rows, rows = [], 0, rows.slice(last, len(rows))
        self._held.append(rows)
        self._held_rows += len(rows)
        if self._held_rows > MAX_ALTERNATIVES:
            (first,) = self._held[0].origins.take(np.zeros(1, np.int64))
            raise ProbstreamError(
                f"{first.place}: an item goes on for more than the limit of {MAX_ALTERNATIVES:,} "
                "rows; give --item the columns that tell items apart"
            )
        return complete, item_starts

    def _build(
        self, rows: ParsedRecords | None, starts: Ints | None, broken: list[_Rejection]
    ) -> ReadResult:
        """The batch of the rows, and of the `broken` records, which could not be parsed.

        `starts` has the first row of each `--item`, or is None without that flag.
        """
        counts, rejections, empty = RecordCounts(), broken, ReadResult.empty(self._fmt.need_time)
        events, lineage = empty.events, empty.lineage
        if rows is not None:
            events, lineage, faults = self._assemble(rows, starts, counts)
            rejections = broken + _locate(rows.origins.take, faults)
        rejects = _as_rejects(rejections)
        counts.used, counts.rejected = len(lineage.record_groups), len(rejects)
        return ReadResult(events, counts, rejects, lineage=lineage)

    def _assemble(
        self, rows: ParsedRecords, starts: Ints | None, counts: RecordCounts
    ) -> tuple[Events, Lineage, Faults]:
        """The events of the usable rows, and a reason for each row that is rejected."""
        options, calibration = self._fmt.options, self._calibration
        offsets, row_groups, groups = _item_bounds(rows, starts)
        probs = to_probabilities(rows.probs.flat, offsets, options.scale)
        # `kept` has the alternatives that `--where` left. A calibration needs the `whole` items.
        kept = whole = validate_items(rows.values.flat, probs, offsets, rows.named, options.labels)
        if calibration and rows.unfiltered:
            whole = validate_items(rows.unfiltered.flat, probs, offsets, rows.named, options.labels)
        unfit = self._unfit(whole, rows, offsets)

        # `used` are the rows that count, and `good` their items.
        faults, used, good = {}, np.arange(len(rows)), np.arange(len(groups))
        if unfit or rows.faults or self._filters_late:
            faults = _rejected_rows(rows.faults, unfit, row_groups, groups, starts is not None)
            if self._filters_late:  # The filter has only made its rows' values null so far.
                used = np.flatnonzero(rows.values.any(~nulls_of(rows.values.flat)))
                faults = {row: faults[row] for row in faults.keys() & set(used.tolist())}
                counts.filtered = len(rows) - len(used)
            used = np.setdiff1d(used, list(faults), assume_unique=True)
            good = np.flatnonzero(np.isin(groups, row_groups[used]))

        items, counts.dropped = _take(kept, good)
        self._note_probabilities(items, rows, probs, offsets, good, counts)
        if calibration and rows.unfiltered:
            items = calibrating.apply_before_filter(calibration, _take(whole, good)[0], items)
        elif calibration:
            items = calibration.apply(items)
        if rows.truths:
            if options.occurred:
                cells = rows.truths.flat, (rows.unfiltered or rows.values).flat
                answers, values = (_cells_of(flat, offsets, good) for flat in cells)
                known = truths.from_answers(answers, values.flat, counts, self._mapper.notes)
            else:
                firsts = groups if starts is None else truths.first_given(rows.truths, starts)
                every_row = groups is row_groups and len(good) == len(rows)
                known = rows.truths if every_row else rows.truths.take(firsts[good])
            shared = groups[good] if starts is None and groups is not row_groups else None
            wanted, notes = truths.wanted_values(self._fmt), self._mapper.notes
            items = truths.attach(items, known, options, counts, notes, shared, wanted)
        if len(used) == len(rows):
            events = _events(items, rows, None if groups is row_groups else groups)
            lineage = Lineage(rows.origins, row_groups, groups)
        else:
            events = _events(items, rows, groups[good])
            lineage = Lineage(rows.origins.take(used), row_groups[used], groups[good])
        if rows.entities is not None and groups is not row_groups:
            events = replace(events, records=lineage.records_per_event())
        return events, lineage, faults

    def _unfit(self, screened: ValidatedItems, rows: ParsedRecords, offsets: Ints) -> Faults:
        """A reason, with its likely cause, for each item that is invalid or of an unseen shape."""
        unfit: Faults = {}
        if screened.unfit:
            scores = rows.probs.flat.to_numpy(zero_copy_only=False)
            for item, reason in screened.unfit.items():
                own = scores[offsets[item] : offsets[item + 1]]
                unfit[item] = reason + scale_hint(reason, own, self._fmt.options)
        if self._calibration:
            valued = np.zeros(len(offsets) - 1, np.int64)
            valued[np.delete(np.arange(len(valued)), list(unfit))] = screened.items.rows.lengths
            widths = np.diff(offsets)
            unfit |= calibrating.unseen_shapes(self._calibration, self._fmt, widths, valued)
        return unfit

    def _note_probabilities(
        self,
        items: Items,
        rows: ParsedRecords,
        probs: pa.Array,
        offsets: Ints,
        good: Ints,
        counts: RecordCounts,
    ) -> None:
        """Count in `counts` the alternatives of the `good` items, and what became of the others."""
        counts.alternatives, counts.nonzero = items.tuples, int(np.count_nonzero(items.probs))
        if items.tuples == len(probs):
            return
        values = (rows.unfiltered or rows.values).flat
        counts.excluded = rows.values.flat.null_count - values.null_count
        if len(blank := np.flatnonzero(truths.is_blank(values))):
            blank = blank[np.isin(offsets.searchsorted(blank, "right") - 1, good)]
            chances = probs.to_numpy(zero_copy_only=False)[blank]
            # In data without probabilities, a blank only says that there is no value.
            counts.valueless = float(np.nansum(chances[(chances < 1) | self._fmt.layout.has_prob]))


def _rejected_rows(
    row_faults: Faults, unfit: Faults, row_groups: Ints, groups: Ints, grouped: bool
) -> Faults:
    """A reason for each row that is faulty, or shares its group with a faulty row or item."""
    reasons: Faults = {}
    for row in sorted(row_faults):
        reasons.setdefault(int(row_groups[row]), row_faults[row])
    for item, reason in unfit.items():
        reasons.setdefault(int(groups[item]), reason)
    shared = "in this row's --item, " * grouped
    return {
        row: row_faults.get(row) or shared + reasons[int(row_groups[row])]
        for row in np.flatnonzero(np.isin(row_groups, list(reasons))).tolist()
    }


def _take(screened: ValidatedItems, good: Ints) -> tuple[Items, float]:
    """The `good` items, numbered as before validation, and the probability dropped from them."""
    items, dropped = screened.items, screened.dropped
    if len(good) < len(items):
        chosen = good - np.searchsorted(sorted(screened.unfit), good)
        items, dropped = items.take(chosen), None if dropped is None else dropped[chosen]
    return items, 0.0 if dropped is None else float(dropped.sum())


def _cells_of(flat: pa.Array, offsets: Ints, good: Ints) -> Ragged:
    """The cells of the `good` items, from a cell for each alternative."""
    cells = Ragged(np.diff(offsets), flat)
    return cells if len(good) == len(cells.lengths) else cells.take(good)


def _item_bounds(rows: ParsedRecords, starts: Ints | None) -> tuple[Ints, Ints, Ints]:
    """The offsets of each item's alternatives, each row's group number, and each item's.

    Where each row is one item, the last two are the same array, which callers test with `is`.
    """
    offsets, each = rows.values.offsets, np.arange(len(rows))
    if starts is not None:
        row_groups = starts.repeat(np.diff(starts, append=len(rows)))
        return np.append(offsets[starts], offsets[-1]), row_groups, starts
    if not rows.separate.any():
        return offsets, each, each
    lengths = rows.values.lengths
    groups = each.repeat(np.where(rows.separate, lengths, 1))
    return np.append(0, np.where(rows.separate, 1, lengths)[groups].cumsum()), each, groups


def _events(items: Items, rows: ParsedRecords, firsts: Ints | None) -> Events:
    """Give each item the time, key and entity of its row in `firsts`, or with None its own."""
    keys = None if rows.keys is None or rows.keys.null_count == len(rows) else rows.keys
    columns = rows.times, keys, rows.entities
    times, keys, entities = (c if c is None or firsts is None else c.take(firsts) for c in columns)
    return Events(items, times, keys, entities=entities)


def _as_rejects(rejections: list[_Rejection]) -> list[Reject]:
    """The rejects, in the order of the input."""
    ordered = sorted(rejections, key=lambda rejection: rejection[0].number)
    return [Reject(reason, origin.place, origin.text) for origin, reason in ordered]


def _locate(look_up: Callable[[Ints], Iterable[Origin]], faults: Faults) -> list[_Rejection]:
    """Pair each fault's reason with the record that `look_up` finds for it."""
    if not faults:
        return []
    rows = sorted(faults)
    return list(zip(look_up(np.array(rows)), map(faults.__getitem__, rows), strict=True))
