"""Which field of a sample names the class that a score is the probability of."""

from __future__ import annotations

from ...job.read_options import ReadOptions
from ..records.names import matches, parent
from .column_names import NAMED_BY_USER, is_meant, is_position, label_rank
from .evidence import NEGATIVE_CLASS, is_thresholded, number
from .field_samples import FieldSample

_MANY = 10
"""So many cells show a pattern, such as being sorted or all different, by more than chance."""


def best_labels(
    score: FieldSample, peers: list[FieldSample], given: ReadOptions
) -> list[FieldSample | None]:
    """The peers that are most likely the score's label: several if they tie, [None] if none is."""
    taken = matches((given.truth or "", *given.occurred), [peer.name for peer in peers])
    ranked = [
        ((_rank(peer, score, given), parent(peer.path) == parent(score.path), peer.is_text), peer)
        for peer in peers
        if peer.cells.keys() & score.cells and peer.name not in taken
    ]
    best = max((rank for rank, _ in ranked), default=(0,))
    tied = [peer for rank, peer in ranked if rank == best]
    # A field whose name does not tell is taken only if it is the only one.
    return [*tied] if best[0] >= 1 or (best[0] > 0 and len(tied) == 1) else [None]


def may_be_binary(
    score: FieldSample, label: FieldSample, peers: list[FieldSample]
) -> tuple[bool, bool]:
    """Whether the score may be, and whether it surely is, that of a classifier's positive class.

    Such a score is not the probability of the label beside it, and must be read without one.
    """
    if any(is_position(peer.name) for peer in peers):  # A detector scores each box's own class.
        return False, False
    decisions = [
        peer
        for peer in peers
        if is_thresholded((peer.cells.get(row), cell) for row, cell in score.cells.items())
    ]
    classes = set(map(str, label.entries))
    # The likelier of two classes never has less than 0.5, so this label may be the true class.
    unlikely = len(classes) <= 2 and min(score.numbers) < 0.5 and len({*score.numbers}) >= _MANY
    surely = any(peer is label or label_rank(peer.name) >= 4 for peer in decisions) or (
        unlikely and len(classes) == 2 and any(map(NEGATIVE_CLASS.fullmatch, classes))
    )
    return bool(decisions) or unlikely, surely


def _rank(field: FieldSample, score: FieldSample, given: ReadOptions) -> float:
    """How likely the field is the score's label. A rank of 0 or less rules it out."""
    if is_meant(field.path, given.value):
        return NAMED_BY_USER
    if not _could_be_classes(field) or (bool(field.lists) != bool(score.lists)):
        return 0
    if len(field.name) > 1 and score.name.startswith(field.name):
        return 7  # As `top1` is for `top1_conf`.
    rank = label_rank(field.name)
    if rank == 0:
        return 0.5 * ((field.is_text or field.name.isdigit()) and not _is_identifier(field))
    return 0 if rank < 4 and _is_free_text(field) else rank


def _could_be_classes(field: FieldSample) -> bool:
    """Whether the field holds plain text or whole numbers."""
    if any(isinstance(cell, list | dict | bool) for cell in field.entries):
        return False
    return field.is_text or all((number(cell) or 0) % 1 == 0 for cell in field.entries)


def _is_identifier(field: FieldSample) -> bool:
    """Whether a field looks like a row's id, a frame counter, or the filler -1."""
    distinct, numbers = len(set(field.entries)), field.numbers
    is_counter = distinct >= _MANY and numbers == sorted(numbers) and not field.is_text
    is_unique = distinct == len(field.entries) >= _MANY / 2
    return is_counter or is_unique or set(numbers) == {-1} or _is_free_text(field)


def _is_free_text(field: FieldSample) -> bool:
    """Whether the field holds the model's input: phrases that hardly ever repeat."""
    phrases = {cell for cell in field.entries if " " in str(cell).strip()}
    return len(phrases) > 0.7 * len(field.entries) and not field.name.lower().endswith("name")
