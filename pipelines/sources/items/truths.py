"""What really occurred: `--truth` names the value, and `--occurred` says yes or no to each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ....sketches import Items
from ....sketches.items.batch import ABSENT, UNKNOWN, unlisted_values
from ....sketches.items.canonical import NO_VALUE, ParsedValues, ids_for_text, read_column
from ....sketches.items.values import DictionaryEncoded
from ....sketches.kernels.arrays import Ints, Mask, run_starts
from ....sketches.kernels.rows import RaggedRows
from ...calibration.outcomes import truth_classes, value_texts
from ...job.read_options import ReadOptions
from ...results.record_counts import SET_LIMIT, RecordCounts
from ..fields.numbers import normalize_values
from ..fields.ragged import Ragged, as_lists, open_literals
from ..fields.text import add_fault, as_plain_text, distinct, is_text, pc, plain, to_mask
from ..fields.vectors import name_classes
from ..records.file_format import FileFormat
from ..records.names import matches
from ..records.table import Faults, RecordTable

_YES, _NO, _BLANK, _ODD = range(4)
_ANSWERS: dict[str, int] = dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y"), _YES)
_ANSWERS |= dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n"), _NO) | {"": _BLANK}
_NO_DATA = set(NO_VALUE) - {"None"}
"""As a truth these mean unknown, whereas `None` says that nothing occurred."""

_UNREADABLE = {
    "truth": "warning: some --truth cells are not a value, and count as unknown",
    "occurred": "warning: some --occurred cells are not one yes or no (1, 0, true, false) for each "
    "probability, and count as unknown",
}
_SEVERAL = (
    "warning: in some items several alternatives occurred, so they count as unknown; "
    "if the scores do not exclude each other, give --independent"
)
_FILTERED = (
    "--where keeps only the records that list a value, so its corrected count leaves out the ones "
    "that the model missed; to count those, drop the filter and give --per-value"
)


def read_truths(
    table: RecordTable, fmt: FileFormat, values: Ragged, notes: list[str]
) -> Ragged | None:
    """Each row's cells of truth, with nulls for unknown; None if no flag names such a column.

    Under `--truth` they are the values that occurred. Under `--occurred` they are the text of an
    answer for each of the row's `values`.
    """
    layout, options = fmt.layout, fmt.options
    faults: Faults = {}
    if layout.truth:
        column = table.column(layout.truth)
        if fmt.format == "csv" and not options.labels:
            column = normalize_values(column, options.decimal, faults)
        lists = as_lists(open_literals(column, options.independent), "truth", faults)
        truths, unknown = lists.cells, lists.null.copy()
        if options.classes:
            truths = name_classes(truths, options.classes, faults)[0]
        lengths = np.ones(len(table), np.int64)
    elif layout.occurred:
        columns = (open_literals(table.column(field)) for field in layout.occurred)
        truths = Ragged.beside([as_lists(column, "outcome", faults).cells for column in columns])
        truths = Ragged(truths.lengths, as_plain_text(truths.flat, "outcome", {}))
        unknown, lengths = truths.lengths != values.lengths, values.lengths
        if unknown.any():
            add_fault(unknown & truths.any(~is_blank(truths.flat)), "", faults)
    else:
        return None
    if faults:
        notes.append(_UNREADABLE["truth" if layout.truth else "occurred"])
        unknown[list(faults)] = True
    return truths.fill(unknown, None, lengths)


def first_given(truths: Ragged, starts: Ints) -> Ints:
    """For each `--item`, whose rows begin at `starts`, its first row that has a truth, if any."""
    count = len(truths.lengths)
    given = np.append(truths.any(~is_blank(truths.flat)).nonzero()[0], count)
    firsts = given[given.searchsorted(starts)]
    return np.where(firsts < np.append(starts[1:], count), firsts, starts)


def from_answers(
    answers: Ragged, values: pa.Array, counts: RecordCounts, notes: list[str]
) -> Ragged:
    """Each item's true value, from an `--occurred` answer for each of the items' flat `values`."""
    texts, codes = distinct(answers.flat)
    words = [(text or "").strip() for text in texts]
    meanings = [_ANSWERS.get(word.lower(), _ODD) for word in words]
    if odd := {word for word, meaning in zip(words, meanings, strict=True) if meaning == _ODD}:
        notes.append(_UNREADABLE["occurred"])
        counts.odd_answers = sorted({word[:100] for word in odd.difference(NO_VALUE)})[:SET_LIMIT]
    cells, rows = np.array(meanings, np.int8)[codes], RaggedRows(answers.offsets)
    yeses = rows.sums((cells == _YES).astype(np.float64))
    if (yeses > 1).any():
        notes.append(_SEVERAL)
    unknown = (yeses > 1) | ((yeses == 0) & answers.any(cells == _BLANK))
    if odd:
        unknown |= answers.any(cells == _ODD)
    chosen = values.filter((cells == _YES) & rows.repeat(yeses == 1))
    truths = Ragged((yeses == 1).astype(np.int64), chosen)
    return truths.fill(unknown, None, np.ones(len(rows), np.int64))


def attach(
    items: Items,
    truths: Ragged,
    options: ReadOptions,
    counts: RecordCounts,
    notes: list[str],
    records: Ints | None = None,
    wanted: Sequence[str] = (),
) -> Items:
    """The items with their outcomes, given each one's true values, which `counts` takes note of.

    An item with no true value is known to be absent, and one with only blanks is unknown. `records`
    numbers the record of each item, where several items may share one, and so share its truth.
    `wanted` are the values that `--where` keeps, if it picks among them.
    """
    rows, flat, labels = RaggedRows(truths.offsets), truths.flat, options.labels
    asked = items if rows.uniform and rows.widest == 1 else items.take(rows.row_ids)
    # For each true value, its position among its item's alternatives, ABSENT or UNKNOWN.
    positions = np.where(is_blank(flat), UNKNOWN, asked.positions_of(flat, labels))
    listed = value_texts(items.values, SET_LIMIT) if options.truth else []
    if is_text(flat.type) and len(missed := np.flatnonzero(positions == ABSENT)):
        texts, codes = distinct(flat.take(missed))
        # An unmatched truth may be a yes or no, or a name such as `None` from a header or a map.
        names = set(listed) if options.truth and len(listed) < SET_LIMIT else set(texts)
        as_names = [text if text in names and not labels else None for text in texts]
        for spellings, as_labels in (_binary_classes(texts, options), labels), (as_names, True):
            again = np.array([text is not None for text in spellings])[codes]
            if (again := again & (positions[missed] == ABSENT)).any():
                cells = pa.array(spellings, pa.string()).take(codes[again])
                positions[missed[again]] = asked.take(missed[again]).positions_of(cells, as_labels)
        no_data = np.array([text in _NO_DATA and not labels for text in texts])[codes]
        if len(unreadable := missed[no_data & (positions[missed] == ABSENT)]):
            notes.append(_UNREADABLE["truth"])
            positions[unreadable] = UNKNOWN
    outcomes = np.where(rows.lengths > 0, rows.maxima(positions.astype(np.float64)), ABSENT)
    unlisted = None
    if len(missed := np.flatnonzero(positions == ABSENT)):
        if records is not None:
            missed = _once_in_each_record(missed, rows, records, positions)
        true = _as_values(flat.take(missed), listed, options, wanted)
        unlisted = unlisted_values(len(items), rows.containing(missed), true)
    items = items.with_outcomes(outcomes.astype(np.int64), unlisted)
    if wanted and options.truth:
        notes.append(_FILTERED)

    counts.checked = int(np.count_nonzero(outcomes != UNKNOWN))
    counts.truth_classes = truth_classes(items)
    if options.truth:
        others = Items.screen(plain(flat.filter(positions == ABSENT)).unique(), labels=labels)[0]
        never = set(value_texts(others.values, 2 * SET_LIMIT)).difference(listed)
        counts.listed_values, counts.unlisted_truths = listed, sorted(never)[:SET_LIMIT]
    return items


def wanted_values(fmt: FileFormat) -> list[str]:
    """The values that `--where` keeps; none if it has no condition on the value's column."""
    layout = fmt.layout
    return [cell for field, cell in layout.where if matches(layout.value, field)]


def _once_in_each_record(missed: Ints, rows: RaggedRows, records: Ints, positions: Ints) -> Ints:
    """Of the `missed` true values, those of each record's first item that none of its items lists.

    Every item of a record has the same row of true values.
    """
    starts = run_starts(records)
    first_items = starts.repeat(np.diff(starts, append=len(records)))
    # For each true value, the position of its copy in the row of the record's first item.
    copies = np.arange(len(positions)) + rows.repeat(rows.offsets[first_items] - rows.offsets[:-1])
    found = np.zeros(len(positions), bool)
    found[copies[positions >= 0]] = True
    return missed[(copies[missed] == missed) & ~found[missed]]


def _as_values(
    truths: pa.Array, listed: list[str], options: ReadOptions, wanted: Sequence[str]
) -> ParsedValues:
    """True values that their items do not list, spelt as the items that do list them spell them.

    Those that are not `wanted` are marked absent.
    """
    true = read_column(truths, options.labels)
    if is_text(truths.type):
        texts, codes = distinct(truths)
        names, classes = set(listed), _binary_classes(texts, options)
        if not (options.classes or names & {"0", "1"}):
            classes = [None] * len(texts)
        spelt = [t if t in names else name or t for t, name in zip(texts, classes, strict=True)]
        true = read_column(pa.array(spelt, pa.string()).take(codes), options.labels)
        # A word for absent, such as `None`, is a class where the items list it.
        if (named := np.array([text in names and text in NO_VALUE for text in texts])[codes]).any():
            both = DictionaryEncoded.concat([true.values, read_column(truths, True).values])
            both = both.take(np.arange(len(named)) + len(named) * named)
            absent = None if true.absent is None else true.absent & ~named
            true = ParsedValues(both.entries, both.dictionary, absent, true.infinite)
    if wanted:
        others = ~true.values.among(np.concatenate([ids_for_text(text) for text in wanted]))
        true = true._replace(absent=others if true.absent is None else others | true.absent)
    return true


def is_blank(cells: pa.Array) -> Mask:
    """The cells that are null, NaN or empty text."""
    if is_text(cells.type):
        return ~to_mask(pc.not_equal(plain(cells), ""))
    return to_mask(cells.is_null(nan_is_null=True))


def _binary_classes(truths: list[str | None], options: ReadOptions) -> list[str | None]:
    """Class 1 for each truth that says true, class 0 for each that says false, and else None."""
    numbers, classes = {"false": 0, "no": 0, "true": 1, "yes": 1}, options.classes or ("0", "1")
    # With `--classes Yes,No`, class 1 is "No", so "yes" must not stand for it.
    in_order = all(numbers.get(name.lower(), n) == n for n, name in enumerate(classes))
    names = {word: classes[n] for word, n in numbers.items() if in_order and len(classes) == 2}
    return [names.get((text or "").lower()) for text in truths]
