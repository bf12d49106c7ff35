"""The search for keys and values. It ignores case in any alphabet, and spaces around the text."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

from ...pipelines.store.querying.snapshot import StoreSnapshot
from ...pipelines.store.selection import Selection
from ...pipelines.times import iso
from .params import Json
from .steps import Step

_ELSEWHERE = 5


def matches(texts: Iterable[str | None], search: str) -> list[int]:
    """The positions of the texts that contain `search`: exact matches first, the rest in order.

    >>> matches(["ÉCOLE-2", None, "lycée", "École"], "école ")
    [3, 0]
    """
    wanted = _folded(search)
    ranked = [
        (folded != wanted, text != search, place)
        for place, text in enumerate(texts)
        if text is not None and wanted in (folded := _folded(text))
    ]
    return [place for *_, place in sorted(ranked)]


def keys_elsewhere(
    snapshot: StoreSnapshot, span: Step, search: str, listed: Iterable[str | None]
) -> list[Json]:
    """A few matching keys that have no window in the range, each with its newest window's bounds.

    `listed` are keys that are known to have one.
    """
    others = sorted(snapshot.all_keys() - set(listed), key=str)
    best = [others[place] for place in matches(others, search)[:_ELSEWHERE]]
    idle = [key for key in best if not snapshot.count_windows(Selection(*span, [key]), 1)]
    return [
        {"key": key, "window_start": iso(window.start), "window_end": iso(window.end)}
        for key in idle
        if (window := snapshot.newest_window(key))
    ]


def _folded(text: str) -> str:
    """The text in one case and one Unicode form, so that an accent matches however it was typed."""
    return unicodedata.normalize("NFKC", text).casefold().strip()
