"""`--frame`: gathers the rows of each frame into one item, whose value is its expected count.

A frame is a run of one key's rows that have the same id. Other keys' rows may lie between them, up
to `max_gap` lines. Frames are given out in the order of their first rows, so that the frame of a
camera that has gone quiet is not overtaken by later ones, and made late.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches import Items
from ....sketches.items.validation import MAX_ALTERNATIVES
from ....sketches.kernels.arrays import Floats, Ints, Mask
from ....windowing.events import Events
from ...errors import ProbstreamError
from ...results.record_counts import RecordCounts
from ..fields import text
from ..fields.text import join_cells, pc, plain, to_mask
from ..records.file_format import FileFormat
from ..records.origins import Origins
from .read_result import Lineage, ReadResult

_LIVE_WAIT_US = 10_000_000
"""In a growing file, a frame also ends once other keys' times have moved on by this much."""
_DIGITS = 9
"""An expected count is rounded to so many decimals, which makes 0.1 + 0.2 the value 0.3."""
_REMEMBERED = 1000
_APART = (
    "warning: rows with the same --frame lie apart, and count as several frames; sort the file by "
    "frame, or give --key the camera"
)
_APART_IN_MESSAGES = (
    "warning: several messages have the same --frame, and count as several frames; send a frame's "
    "records in one message, or give --key the camera"
)
_SKIPS = (
    "warning: the --frame numbers skip; if frames in which nothing was seen have no row, the mean "
    "and the quantiles are too high: write a row with no value and no probability for each"
)


def max_gap(fmt: FileFormat) -> int:
    """How many lines, or rows of a columnar file, may lie between two rows of one frame."""
    return 1_000 if fmt.layout.records else 10_000


@dataclass
class FrameRows:
    """Rows that belong to frames, with an entry for each in every array.

    Attributes:
        streams: Equal for the rows of one key in one file or message.
        counts: The row's expected number of items, which is 0 if it is empty or filtered.
        used: False for a row that is filtered.
        foreign: True for a row of a neighbouring range. A frame that begins there is left out.
    """

    origins: Origins
    lines: Ints
    streams: pa.Array
    ids: pa.Array
    keys: pa.Array | None
    times: Ints | None
    counts: Floats
    used: Mask
    foreign: Mask

    def __len__(self) -> int:
        return len(self.lines)

    def filter(self, mask: Mask) -> FrameRows:
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        given = {name: one for name, one in vars(self).items() if one is not None}
        return replace(self, **{name: one.take(rows) for name, one in given.items()})

    def followed_by(self, other: FrameRows) -> FrameRows:
        joins = {Origins: Origins.concat, np.ndarray: np.concatenate}
        joined = {
            name: joins.get(type(one), text.concat)([one, getattr(other, name)])
            for name, one in vars(self).items()
            if one is not None
        }
        return replace(self, **joined)


class _Frames(NamedTuple):
    """The frames of some rows, in the order of their first rows.

    `of_row` has each row's frame. `previous` has each frame's predecessor in its stream, or -1.
    """

    of_row: Ints
    first_rows: Ints
    last_rows: Ints
    previous: Ints


class FrameAssembler:
    """Holds rows until their frame is complete, and appends its warnings to `notes`."""

    def __init__(self, fmt: FileFormat, notes: list[str], growing: bool) -> None:
        self._fmt, self._notes, self._growing = fmt, notes, growing
        self._max_gap = max_gap(fmt)
        self._held: FrameRows | None = None
        self._recent = pa.array([], pa.string())
        self.awaits_rows = False
        """Whether a frame is held that did not begin in a foreign row."""

    @property
    def held(self) -> Origins:
        return self._held.origins if self._held else Origins()

    def hold(self, rows: FrameRows) -> None:
        self._held = self._held.followed_by(rows) if self._held else rows

    def release(self, final: bool) -> ReadResult:
        """The frames that are complete. With `final`, all of them are."""
        if not (rows := self._held):
            return ReadResult.empty(self._fmt.need_time)
        frames = _find_frames(rows, self._max_gap)
        complete = len(frames.first_rows) if final else self._count_complete(rows, frames)
        own = ~rows.foreign[frames.first_rows]
        self._held = rows.filter(frames.of_row >= complete)
        self.awaits_rows = bool(own[complete:].any())
        if len(self._held) > MAX_ALTERNATIVES:
            (first,) = self._held.origins.take(np.zeros(1, np.int64))
            raise ProbstreamError(
                f"{first.place}: a frame goes on for more than the limit of {MAX_ALTERNATIVES:,} "
                "rows; give --frame the columns that tell frames apart"
            )
        self._warn(rows, frames)
        own[complete:] = False
        return _as_items(rows, frames, own)

    def _count_complete(self, rows: FrameRows, frames: _Frames) -> int:
        """How many frames come before the first that may still get a row."""
        is_open = rows.lines[-1] - rows.lines[frames.last_rows] <= self._max_gap
        is_open[frames.previous[frames.previous >= 0]] = False
        if self._growing and rows.times is not None:
            newest = np.maximum.accumulate(rows.times)
            is_open &= newest[-1] - newest[frames.last_rows] <= _LIVE_WAIT_US
        return int(is_open.argmax())  # The last row's frame is always open.

    def _warn(self, rows: FrameRows, frames: _Frames) -> None:
        """Note the signs that frames are split, or that the empty ones are missing."""
        ids, in_messages = plain(rows.ids.take(frames.first_rows)), self._fmt.columns is None
        owners = rows.keys if in_messages else rows.streams
        names = join_cells([ids] if owners is None else [owners.take(frames.first_rows), ids])
        if in_messages:  # Nothing is held from one batch to the next, so the last are remembered.
            names = text.concat([self._recent, names])
            self._recent = names[-_REMEMBERED:]
        if len(names.unique()) < len(names):
            self._notes.append(_APART_IN_MESSAGES if in_messages else _APART)
        # Frames that are named by their times may well be more than one unit apart.
        layout = self._fmt.layout
        if not layout.records and layout.frame != layout.time:
            with contextlib.suppress(pa.ArrowInvalid):
                ids[:16].cast(pa.int64())  # Failing on every cell is slow.
                numbers = ids.cast(pa.int64()).to_numpy()
                if ((numbers - numbers[frames.previous] > 1) & (frames.previous >= 0)).any():
                    self._notes.append(_SKIPS)


def _find_frames(rows: FrameRows, gap: int) -> _Frames:
    # Step 1: runs, which are neighbouring rows of one frame. They are far fewer than the rows.
    breaks = _changes(rows.streams) | _changes(rows.ids) | (np.diff(rows.lines) > gap)
    starts = np.flatnonzero(np.append(True, breaks))
    lengths = np.diff(starts, append=len(rows))
    ends = starts + lengths - 1

    # Step 2: sort the runs by stream. A run then continues the one before it, or begins a frame.
    streams = plain(rows.streams.take(starts)).dictionary_encode(null_encoding="encode")
    codes = streams.indices.to_numpy()
    order = np.argsort(codes, kind="stable")
    new_stream = np.append(True, np.diff(codes[order]) != 0)
    too_far = rows.lines[starts[order[1:]]] - rows.lines[ends[order[:-1]]] > gap
    begins = new_stream | np.append(True, _changes(rows.ids.take(starts[order])) | too_far)
    first_runs, last_runs = order[begins], order[np.append(begins[1:], True)]

    # Step 3: renumber the frames, from that sorted order to the order of their first rows.
    by_first_row = np.argsort(first_runs)
    numbers = np.empty_like(by_first_row)
    numbers[by_first_row] = np.arange(len(numbers))
    of_run = np.empty_like(order)
    of_run[order] = numbers[begins.cumsum() - 1]
    previous = np.where(new_stream[begins], -1, np.roll(numbers, 1))
    return _Frames(
        of_run.repeat(lengths),
        starts[first_runs[by_first_row]],
        ends[last_runs[by_first_row]],
        previous[by_first_row],
    )


def _changes(cells: pa.Array) -> Mask:
    """For each cell after the first, whether it differs from the one before. Null equals null."""
    if cells.null_count == len(cells):
        return np.zeros(len(cells) - 1, bool)
    cells = plain(cells)
    differs = to_mask(pc.not_equal(cells[1:], cells[:-1]))
    return differs | np.diff(to_mask(cells.is_null())) if cells.null_count else differs


def _as_items(rows: FrameRows, frames: _Frames, chosen: Mask) -> ReadResult:
    """The batch of the chosen frames. Each has the key and the time of its first row."""
    firsts, members = frames.first_rows[chosen], chosen[frames.of_row]
    counts = np.bincount(frames.of_row, rows.counts)[chosen].round(_DIGITS)
    times = None if rows.times is None else rows.times[firsts]
    keys = None if rows.keys is None else rows.keys.take(firsts)
    used, read = np.flatnonzero(members & rows.used), int(members.sum())
    return ReadResult(
        Events(Items.from_arrow(pa.array(counts)), times, keys),
        RecordCounts(read=read, used=len(used), filtered=read - len(used)),
        lineage=Lineage(rows.origins.take(used), frames.of_row[used], np.flatnonzero(chosen)),
    )
