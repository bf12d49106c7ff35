"""From rows to items, with every record accounted for."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ....sketches import Items
from ....sketches.items.screening import MAX_ALTERNATIVES
from ....sketches.kernels.arrays import Ints
from ....windowing.events import Events
from ...calibration.mapping import parse
from ...errors import ProbstreamError
from ...results.tally import Reject, Tally
from ..cells.text import flags, pc
from ..records.form import Form
from ..records.origins import Origin, Origins
from ..records.table import Faults, Table
from . import truths
from .batch import Batch, Lineage
from .from_columns import Rows, Shaper
from .scores import as_chances, hint, screen

_Refusal = tuple[Origin, str]


class Assembler:
    """Turns the tables of one input into batches.

    The last `--item` of a table may go on in the next, so its rows are held back. A record is
    counted as read in the batch that settles it.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self._shaper = Shaper(form)
        self._held: list[Rows] = []
        self._held_rows = 0
        self._held_identity: str | None = None
        self._told: set[str] = set()

    @property
    def held(self) -> Origins:
        return Origins.concat(rows.origins for rows in self._held)

    def add(self, table: Table) -> Batch:
        kept = self._shaper.select(table)
        broken = _describe(table.source.describe, table.broken)
        held_before = self._held_rows
        if not len(kept):
            batch = self._build(None, None, broken)
        elif self._form.layout.item:
            batch = self._build(*self._group(kept), broken)
        else:
            batch = self._build(self._shaper.shape(kept), None, broken)
        batch.tally.read = len(table) + len(broken) + held_before - self._held_rows
        batch.tally.filtered = len(table) - len(kept)
        batch.size = table.size
        batch.notes = self._fresh([*table.notes, *self._shaper.notes])
        self._shaper.notes.clear()
        return batch

    def finish(self) -> Batch:
        rows = Rows.concat(self._held) if self._held else None
        batch = self._build(rows, np.zeros(1, np.int64), [])
        batch.tally.read, batch.notes = self._held_rows, self._fresh(self._shaper.notes)
        self._held, self._held_rows, self._held_identity = [], 0, None
        return batch

    def _fresh(self, notes: Iterable[str]) -> list[str]:
        fresh = [note for note in dict.fromkeys(notes) if note not in self._told]
        self._told.update(fresh)
        return fresh

    def _group(self, table: Table) -> tuple[Rows | None, Ints | None]:
        """The rows of the items that are now complete, and where each item starts."""
        rows = self._shaper.shape(table)
        identities = self._shaper.identities(table, rows.faults)
        changes = flags(pc.not_equal(identities[1:], identities[:-1]))
        starts = np.flatnonzero(np.append(identities[0].as_py() != self._held_identity, changes))
        if len(identities.take(starts).unique()) < len(starts):
            self._shaper.notes.append(
                "rows with the same --item lie apart, and only neighbours make one item; "
                "if they belong together, sort the file"
            )
        self._held_identity = identities[-1].as_py()
        complete, item_starts = None, None
        if len(starts):
            last = int(starts[-1])
            if last or self._held:
                complete = Rows.concat([*self._held, rows.slice(0, last)])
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

    def _build(self, rows: Rows | None, starts: Ints | None, broken: list[_Refusal]) -> Batch:
        if rows is None:
            batch, refusals, dropped = Batch.empty(self._form.need_time), broken, 0.0
        else:
            events, lineage, faults, dropped = self._screen(rows, starts)
            batch = Batch(events, lineage=lineage)
            refusals = broken + _describe(rows.origins.take, faults)
        refusals.sort(key=lambda refusal: refusal[0].number)
        rejects = [Reject(reason, origin.place, origin.text) for origin, reason in refusals]
        tally = Tally(used=len(batch.lineage.record_marks), rejected=len(rejects), dropped=dropped)
        return Batch(batch.events, tally, rejects, lineage=batch.lineage)

    def _screen(self, rows: Rows, starts: Ints | None) -> tuple[Events, Lineage, Faults, float]:
        options = self._form.options
        offsets, row_marks, marks = _items_of(rows, starts)
        probs = as_chances(rows.probs.flat, offsets, options.scale)
        by_value = hasattr(rows, "unfiltered")
        named = rows.named if by_value or marks is row_marks else rows.named[marks]
        items, unfit, dropped = screen(rows.values.flat, probs, offsets, named, options.labels)
        if options.calibration:
            items = parse(options.calibration).apply(items)
        if rows.truths:
            notes = self._shaper.notes
            if options.occurred:
                known = truths.by_answer(rows.truths.flat, rows.values.flat, offsets, notes)
            else:
                known = truths.by_value(rows.truths, None if marks is row_marks else marks, starts)
            known = known.take(np.delete(np.arange(len(marks)), list(unfit))) if unfit else known
            items = truths.attach(items, known, options.labels, notes)
        if not unfit and not rows.faults:
            events = _events(items, rows, None if marks is row_marks else marks)
            lost = 0.0 if dropped is None else float(dropped.sum())
            return events, Lineage(rows.origins, row_marks, marks), {}, lost

        # The first reason for each mark, which takes all its rows and items with it.
        reasons: Faults = {}
        for row in sorted(rows.faults):
            reasons.setdefault(int(row_marks[row]), rows.faults[row])
        chances = rows.probs.flat.to_numpy(zero_copy_only=False)
        for item, reason in unfit.items():
            cause = hint(reason, chances[offsets[item] : offsets[item + 1]], options)
            reasons.setdefault(int(marks[item]), reason + cause)
        refused = np.isin(row_marks, list(reasons))
        shared = "" if starts is None else "in this row's --item, "
        faults = {
            row: rows.faults.get(row) or shared + reasons[int(row_marks[row])]
            for row in np.flatnonzero(refused).tolist()
        }
        marks = np.delete(marks, list(unfit))
        good, used = np.flatnonzero(~np.isin(marks, list(reasons))), np.flatnonzero(~refused)
        lineage = Lineage(rows.origins.take(used), row_marks[used], marks[good])
        lost = 0.0 if dropped is None else float(dropped[good].sum())
        return _events(items.take(good), rows, marks[good]), lineage, faults, lost


def _items_of(rows: Rows, starts: Ints | None) -> tuple[Ints, Ints, Ints]:
    """Where each item's alternatives begin, each row's mark, and each item's.

    An item is marked with its first row, and so are all the rows that it is made of.
    """
    offsets, each = rows.values.offsets, np.arange(len(rows))
    if starts is not None:
        row_marks = starts.repeat(np.diff(starts, append=len(rows)))
        return np.append(offsets[starts], offsets[-1]), row_marks, starts
    if not rows.separate.any():
        return offsets, each, each
    lengths = rows.values.lengths
    marks = each.repeat(np.where(rows.separate, lengths, 1))
    return np.append(0, np.where(rows.separate, 1, lengths)[marks].cumsum()), each, marks


def _events(items: Items, rows: Rows, firsts: Ints | None) -> Events:
    """Each item has the time and key of its first row. With no `firsts`, the items are the rows."""
    keys = None if rows.keys is None or rows.keys.null_count == len(rows) else rows.keys
    if firsts is None:
        return Events(items, rows.times, keys)
    times = None if rows.times is None else rows.times[firsts]
    return Events(items, times, None if keys is None else keys.take(firsts))


def _describe(look_up: Callable[[Ints], Iterable[Origin]], faults: Faults) -> list[_Refusal]:
    if not faults:
        return []
    rows = sorted(faults)
    return list(zip(look_up(np.array(rows)), map(faults.__getitem__, rows), strict=True))
