"""The rule `silent`, for single keys and for a whole store. Times are in microseconds.

A key is silent in event time: other keys' windows have gone on without it. A store is silent by the
wall clock, or if its windows show a gap. The time of such a gap is not held against each key.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable

from ...windowing.windows import MIN_TIMESTAMP
from ..store.episodes import Episode
from .events import RuleUpdate
from .timeline import Timeline, TimeSpan

SILENT = "silent"


def judge_keys(
    timeline: Timeline,
    clock: int,
    length: int,
    selected: Callable[[Iterable[str | None]], Container[str | None]],
    stored: list[Episode],
    update: RuleUpdate,
) -> None:
    """Note in `update` the keys that fell silent or came back, up to the event time `clock`.

    The rule's own clock is the latest end of a window whose silence has been looked for.
    `selected` picks the watched keys among stored ones.
    """
    begin, before = update.progress.begin, update.progress.clock
    pauses = list(timeline.store_gaps(begin - length if before is None else before, clock, length))
    cutoff = clock - length
    for pause in reversed(pauses):
        cutoff -= pause.end - pause.start if pause.end > cutoff else 0

    if before is not None:
        cutoff, returns = max(cutoff, before), timeline.returns(update.rule_id, before)
        for episode in (episode for episode in stored if episode.id in returns):
            update.removed.append(episode)
            update.added.append(_resolved(episode, returns[episode.id], update))

    gaps = timeline.key_gaps(MIN_TIMESTAMP if before is None else before, cutoff, length)
    watched = selected({gap.key for gap in gaps})
    for key, start, window in (gap for gap in gaps if gap.key in watched):
        due = start + length
        for pause in pauses:
            due += pause.end - pause.start if start <= pause.start < due else 0
        if window is None or window.start >= max(due, begin):
            episode = _fired(key, start, due, start, update)
            update.added.append(_resolved(episode, window, update) if window else episode)
    update.progress = update.progress._replace(clock=cutoff)


def judge_store_gaps(
    timeline: Timeline, clock: int, length: int, stored: list[Episode], update: RuleUpdate
) -> None:
    """Note in `update` the gaps in the store's windows that no watcher saw as they happened."""
    begin, before = update.progress.begin, update.progress.clock
    seen = {episode.fired for episode in stored}
    for gap in timeline.store_gaps(begin if before is None else before, clock, length):
        if gap.start not in seen:
            episode = _fired(None, gap.start, gap.start + length, gap.start, update)
            window = TimeSpan(gap.end, timeline.end_after(gap.start, 0) or gap.end)
            update.added.append(_resolved(episode, window, update))
    update.progress = update.progress._replace(clock=clock)


def judge_writes(
    idle: TimeSpan, newest_end: int, length: int, stored: list[Episode], update: RuleUpdate
) -> None:
    """Note in `update` whether the store fell silent, or is written again, by the wall clock.

    `idle` is the time from the last write until now. The episode is placed at `newest_end`, the end
    of the newest window, which is where `judge_store_gaps` would find the same silence.
    """
    episode = next((episode for episode in stored if episode.resolved is None), None)
    if episode is None and idle.end - idle.start >= length:
        update.added.append(_fired(None, idle.start, idle.end, newest_end, update))
    elif episode and idle.start > episode.start and idle.end - idle.start < length:
        update.resolve(episode, (idle.start - episode.start) / 1e6, *idle)
        update.removed.append(episode)
        update.added.append(episode._replace(resolved=max(newest_end, episode.fired)))


def _fired(key: str | None, start: int, end: int, position: int, update: RuleUpdate) -> Episode:
    episode = update.new_episode(key, (end - start) / 1e6, start, end, position)
    update.fire(episode)
    return episode


def _resolved(episode: Episode, window: TimeSpan, update: RuleUpdate) -> Episode:
    update.resolve(episode, max(window.start - episode.start, 0) / 1e6, *window)
    return episode._replace(resolved=window.start)
