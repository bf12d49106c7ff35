"""Events, and the changes to the store that one judging of a rule calls for."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from ..results.escaping import json_text
from ..store.episodes import Episode, RuleProgress
from ..times import iso


class Event(NamedTuple):
    """The start or the end of an episode. `start` and `end` bound the stretch that was judged."""

    episode: str
    state: Literal["firing", "resolved"]
    key: str | None
    value: float | None
    start: int
    end: int

    def to_json(self, rule: str) -> str:
        """The event as users get it."""
        return json_text(
            {
                "id": f"{self.episode}-{self.state}",
                "state": self.state,
                "rule": rule,
                "key": self.key,
                "value": self.value,
                "window_start": iso(self.start),
                "window_end": iso(self.end),
                "episode": self.episode,
            }
        )


@dataclass
class RuleUpdate:
    """A rule's saved and new progress, the episodes to remove and add, and the events to send."""

    rule_id: str
    before: RuleProgress
    progress: RuleProgress
    removed: list[Episode] = field(default_factory=list)
    added: list[Episode] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def new_episode(
        self, key: str | None, value: float | None, start: int, end: int, fired: int
    ) -> Episode:
        """An open episode, with an id that no other judging of any rule gives."""
        id = digest([self.rule_id, self.progress.version, key, fired])
        return Episode(id, key, value, start, end, fired)

    def fire(self, episode: Episode) -> None:
        place = episode.key, episode.value, episode.start, episode.end
        self.events.append(Event(episode.id, "firing", *place))

    def resolve(self, episode: Episode, value: float | None, start: int, end: int) -> None:
        self.events.append(Event(episode.id, "resolved", episode.key, value, start, end))


def digest(data: Any) -> str:
    """A short id of JSON data. Stores hold such ids, so it must stay as it is."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:20]
