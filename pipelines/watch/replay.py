"""From a rule's figures to its episodes and events.

Episodes are a function of the stored windows. So new and corrected windows are treated alike: the
keys that they may affect are replayed from the first changed position, and the episodes that this
gives are compared with the stored ones. Array operations pick those keys, which are usually few.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...sketches.items.values import pc
from ...sketches.kernels.arrays import Mask
from ..store.episodes import Episode
from .events import RuleUpdate
from .rules import Rule
from .schedule import Schedule


class Judgement(NamedTuple):
    """A rule's outcome for one key and stretch. `holds` is None if it cannot be told."""

    position: int
    start: int
    end: int
    value: float | None
    holds: bool | None


@dataclass(frozen=True)
class Replay:
    """One judging of a rule. Instants and lengths are in microseconds."""

    rule: Rule
    schedule: Schedule
    hold: int
    """The duration of `--for`."""
    judged: int
    """The last position that was finished when the rule was judged before."""
    finished: int
    """The last position that is finished now."""
    update: RuleUpdate
    """It collects the changed episodes and their events."""

    def keys_that_may_change(self, fresh: pa.Table, stored: list[Episode]) -> set[str | None]:
        """The keys whose episodes may be changed by the `fresh` rows, which follow `judged`."""
        holds, fails = self._outcomes(fresh)
        keys = fresh["key"]
        steady = {one.key for one in stored if one.resolved is None and one.fired <= self.judged}
        if self._absence_fails:
            positions = (self.finished - self.judged) // self.schedule.step
            in_finished = fresh["position"].to_numpy() <= self.finished
            times_held = Counter(keys.filter(holds & in_finished).to_pylist())
            steady = {key for key in steady if times_held[key] == positions}
        elif steady:
            failed = keys.filter(fails & _among(keys, steady))
            steady.difference_update(failed.to_pylist())
        return {*keys.filter(holds).unique().to_pylist(), *(one.key for one in stored)} - steady

    def lookback(self, longest: int) -> int:
        """How far before a position lie the judgements that `--for` may count towards it."""
        step = self.schedule.step
        if self.hold <= step:
            return 0
        return 2 * math.ceil(self.hold / step) * step + longest * self.schedule.per_session

    def run(
        self, rows: pa.Table, keys: set[str | None], stored: list[Episode], since: int, first: int
    ) -> None:
        """Replay the keys from position `first`, and note in `update` what that changes.

        `rows` has their figures from position `since`, which is earlier by the lookback.
        """
        judgements, episodes = defaultdict(list), defaultdict(list)
        for key, judgement in self._judgements(rows.filter(_among(rows["key"], keys))):
            judgements[key].append(judgement)
        for episode in stored:
            episodes[episode.key].append(episode)
        for key in keys:
            series = {one.position: one for one in self._filled(judgements[key], since, first)}
            replayed = self._episodes(key, series.values(), episodes[key], first)
            self._reconcile(episodes[key], replayed, series)

    @property
    def _absence_fails(self) -> bool:
        """Whether the rule fails in a stretch without windows. It never starts to hold in one."""
        figure = self.rule.figure_without_items
        if self.schedule.per_session or math.isnan(figure):
            return False
        return not self.rule.holds(np.array(figure))

    def _outcomes(self, rows: pa.Table) -> tuple[Mask, Mask]:
        """The rows in which the rule is known to hold, and those in which it is known to fail."""
        figures = rows[self.rule.canonical].to_numpy()
        final = ~rows["early"].to_numpy() & (rows["position"].to_numpy() <= self.finished)
        holds = self.rule.holds(figures)
        return holds & (final | self.rule.is_irreversible), ~holds & final & ~np.isnan(figures)

    def _judgements(self, rows: pa.Table) -> Iterator[tuple[str | None, Judgement]]:
        """Each row's key and judgement, in order of position."""
        rows = rows.sort_by("position")
        holds, fails = self._outcomes(rows)
        figures = rows[self.rule.canonical].to_numpy()
        columns = (
            *(rows[name].to_numpy() for name in ("position", "start", "end")),
            np.where(np.isnan(figures), np.array(None), figures),
            np.where(holds | fails, holds, np.array(None)),
        )
        judgements = map(Judgement, *(column.tolist() for column in columns))
        return zip(rows["key"].to_pylist(), judgements, strict=True)

    def _filled(self, series: list[Judgement], since: int, first: int) -> Iterator[Judgement]:
        """A key's judgements, with as many of those of stretches without windows as can matter."""
        if not self._absence_fails:
            yield from series
            return
        step, figure, expected = self.schedule.step, self.rule.figure_without_items, since
        for judgement in [*series, None]:
            stop = min(self.finished + 1, max(expected, first) + self.hold + 1)
            for at in range(expected, min(stop, judgement.position) if judgement else stop, step):
                yield Judgement(at, *self.schedule.stretch(at), figure, False)
            if judgement:
                yield judgement
                expected = judgement.position + step

    def _episodes(
        self, key: str | None, series: Iterable[Judgement], stored: list[Episode], first: int
    ) -> list[Episode]:
        """A key's episodes from `first` on, beginning with the stored one that was open then.

        A run is a series of equal outcomes, with no pause between two that is longer than `--for`.
        The state follows a run once that has lasted for `--for`.
        """
        episodes = [one._replace(resolved=None) for one in stored if one.fired < first]
        previous, run_start = None, 0
        for one in (one for one in series if one.holds is not None):
            start = one.start if self.schedule.per_session else one.end - self.schedule.step
            if not previous or previous.holds != one.holds or start - previous.end > self.hold:
                run_start = start
            previous = one
            is_open = bool(episodes) and episodes[-1].resolved is None
            if one.holds == is_open or one.position < first or one.end - run_start < self.hold:
                continue
            if is_open:
                episodes[-1] = episodes[-1]._replace(resolved=one.position)
            else:
                episodes.append(
                    self.update.new_episode(key, one.value, one.start, one.end, one.position)
                )
        return episodes

    def _reconcile(
        self, stored: list[Episode], replayed: list[Episode], series: dict[int, Judgement]
    ) -> None:
        """Replace a key's stored episodes with the replayed ones, and send what is news.

        An episode that a correction only moves, splits or joins is not announced again.
        """

        def at(position: int) -> tuple[float | None, int, int]:
            """The value and the stretch of the judgement at a position."""
            if one := series.get(position):
                return one.value, one.start, one.end
            return None, *self.schedule.stretch(position)

        # Receivers know of at most one open episode. The last that overlaps it carries it on.
        announced = next((one for one in stored if one.resolved is None), None)
        heirs = [one for one in replayed if announced and self._overlap(announced, one)]
        if announced and not heirs:
            self.update.resolve(announced, *at(announced.fired))
        kept = []
        for episode in replayed:
            known = [one for one in stored if self._overlap(one, episode)]
            if announced and heirs and episode is heirs[-1]:
                episode, is_news = episode._replace(id=announced.id), True
            else:
                is_news = not known or episode.resolved is None or episode.resolved > self.judged
                if known and (is_news or announced in known):
                    # Its stored id has been resolved already, or has gone to the heir.
                    episode = episode._replace(id=self.update.new_episode(*episode[1:6]).id)
                if is_news:
                    self.update.fire(episode)
            if is_news and episode.resolved is not None:
                self.update.resolve(episode, *at(episode.resolved))
            kept.append(episode)
        self.update.removed += [episode for episode in stored if episode not in kept]
        self.update.added += [episode for episode in kept if episode not in stored]

    def _overlap(self, stored: Episode, replayed: Episode) -> bool:
        """Whether two episodes share a position. An open stored one reaches to `judged`."""
        end = max(self.judged, stored.fired) + 1 if stored.resolved is None else stored.resolved
        return replayed.fired < end and (
            replayed.resolved is None or stored.fired < replayed.resolved
        )


def _among(keys: pa.ChunkedArray, wanted: set[str | None]) -> Mask:
    return pc.is_in(keys, pa.array(list(wanted), pa.string())).to_numpy()
