"""The evidence that one file is a rotated copy of another: a related name, and the same text.

Both are needed. Two cameras may write the same bytes, and `app-2.csv` may share only its header
with `app.csv`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from ....text import say
from .content import FINGERPRINT_BYTES, FileText, Fingerprint, fingerprint_before, holds

_ARCHIVE_SUFFIX = re.compile(r"\.(gz|gzip|zst|zstd)$")
_SEPARATOR = re.compile(r"[-._](?=.)")
_NUMBERED_STEM = re.compile(r"[-._][-\d._]+(\.[^.]+)")


class ReadPrefix(NamedTuple):
    """Fingerprints of the part of a text that has been read. Both are empty before any record.

    `first` ends where the first read that gave records did, so it covers more than a header.
    `last` ends where reading stopped.
    """

    first: Fingerprint = Fingerprint()
    last: Fingerprint = Fingerprint()

    @classmethod
    def of(cls, saved: Iterable[Iterable[int]]) -> ReadPrefix:
        """The prefix from its form in a stored position."""
        return cls(*(Fingerprint(*fields) for fields in saved))

    def is_in(self, text: FileText) -> bool:
        """Whether the text begins with all that was read."""
        if not self.last.length or (self.first.length and not holds(text, self.first)):
            return False
        return holds(text, self.last)

    def outlasts(self, text: FileText) -> bool:
        """Whether the text has the same first records, and ends before reading stopped.

        A copy is like that if the log was written to again before it was truncated.
        """
        return holds(text, self.first) and text.length() < self.last.end


class Overlap(NamedTuple):
    """The end of the prefix that a text shares with another, and whether it is the whole text."""

    fingerprint: Fingerprint = Fingerprint()
    is_whole_text: bool = False


def uncompressed_name(path: str) -> str:
    return _ARCHIVE_SUFFIX.sub("", path)


def original_names(path: str) -> list[str]:
    """The uncompressed names of which this file may be a copy, beginning with its own.

    `app.log.1`, `app.log-20260105.gz`, `app.1.log` and `old/app.log.1` all have `app.log`.
    """
    folder, name = os.path.split(path := uncompressed_name(path))
    names = []
    for separator in _SEPARATOR.finditer(name):
        names.append(stem := name[: separator.start()])
        if numbered := _NUMBERED_STEM.fullmatch(name, separator.start()):
            names.append(stem + numbered[1])
    folders = dict.fromkeys([folder, os.path.dirname(folder)])  # noqa: PTH120
    return [path, *(os.path.join(each, name) for each in folders for name in names)]  # noqa: PTH118


def overlap_of(text: FileText, other: FileText) -> Overlap:
    """Compare two texts. They overlap if one begins with the whole of the other."""
    head, other_head = text.read(0, FINGERPRINT_BYTES), other.read(0, FINGERPRINT_BYTES)
    if not (head.startswith(other_head) or other_head.startswith(head)):
        return Overlap()
    length = text.length()  # Taken once, and before the other, since both may be growing.
    fingerprint = fingerprint_before(text, min(length, other.length()))
    if not holds(other, fingerprint):
        return Overlap()
    return Overlap(fingerprint, is_whole_text=fingerprint.end == length)


def warn_of_short_copy(path: str, original: str) -> None:
    say(
        f"warning: {path} begins with the same records as {original} did, and is shorter, "
        "so it is taken for a copy; if it is not, give it an unrelated name"
    )
