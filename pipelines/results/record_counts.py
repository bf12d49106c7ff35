"""The account of a job's records, and the warnings that follow from it."""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass, field
from typing import Any

from ..errors import ProbstreamError
from ..job.read_options import ReadOptions
from ..text import counted, nearest

COUNTS = ("read", "used", "filtered", "rejected", "late")
"""The fields that count records."""
_TOTALS = ("dropped", "valueless", "alternatives", "nonzero", "excluded", "checked")
"""The other fields that add up."""
_SETS = ("truth_classes", "odd_answers", "listed_values", "unlisted_truths")
SET_LIMIT = 4097
"""A set of texts that reaches this size is incomplete."""
MAX_EXAMPLES = 5
ABSENT_WORDS = "values such as None or NA are read as absent; give --labels if they are classes"

_ABSENT = re.compile(
    r"(0|-1|false|no|none|nothing|absent|other|background)$|(no|non|not)[\W_]", re.IGNORECASE
)
"""True values that plainly say that no listed value occurred."""


@dataclass(frozen=True)
class Reject:
    """A record that counts in no result. `place` says where it came from: `day1.csv:17`."""

    reason: str
    place: str
    record: str
    late: bool = False

    def as_error(self) -> ProbstreamError:
        """The failure that `--strict` makes of this reject."""
        return ProbstreamError(f"{self.place}: {self.reason} (stopped by --strict)")


@dataclass
class RecordCounts:
    """What became of the records: read = used + filtered + rejected + late.

    Each count is kept on its own, so that a lost record shows as a sum that is off. The other
    fields describe the records that were used. All of them merge, so the warnings do not depend on
    how the input was cut into batches. Checkpoints store the fields by name, as JSON.

    Attributes:
        examples: The first few rejects.
        dropped: The probability of words that mean absent, such as `None`.
        valueless: The probability of values that are missing or empty.
        alternatives: How many (value, probability) pairs there were.
        nonzero: How many of those had a probability above 0.
        excluded: How many alternatives `--where` took out of their items.
        checked: How many items had a known outcome.
        truth_classes: Some of the different outcomes, in words; all of them if there is only one.
        odd_answers: The `--occurred` cells that are neither yes nor no.
        listed_values: The values that items listed, if `--truth` is given.
        unlisted_truths: The `--truth` values that are not among those.
    """

    read: int = 0
    used: int = 0
    filtered: int = 0
    rejected: int = 0
    late: int = 0
    examples: list[Reject] = field(default_factory=list)
    dropped: float = 0.0
    valueless: float = 0.0
    alternatives: int = 0
    nonzero: int = 0
    excluded: int = 0
    checked: int = 0
    truth_classes: list[str] = field(default_factory=list)
    odd_answers: list[str] = field(default_factory=list)
    listed_values: list[str] = field(default_factory=list)
    unlisted_truths: list[str] = field(default_factory=list)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> RecordCounts:
        """The inverse of `dataclasses.asdict`."""
        examples: Any = [Reject(**example) for example in fields["examples"]]
        return cls(**{**fields, "examples": examples})

    def add(self, other: RecordCounts) -> None:
        """Merge another batch's or worker's account into this one."""
        for name in (*COUNTS, *_TOTALS):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.examples += other.examples[: max(0, MAX_EXAMPLES - len(self.examples))]
        for name in _SETS:
            if texts := getattr(other, name):
                setattr(self, name, sorted({*getattr(self, name), *texts})[:SET_LIMIT])
        if self.unlisted_truths:
            listed = set(self.listed_values)
            self.unlisted_truths = [text for text in self.unlisted_truths if text not in listed]

    @property
    def all_rejected(self) -> bool:
        """Whether records were wanted and none could be used."""
        return self.rejected > 0 and not self.used and not self._all_seen_too_seldom

    @property
    def _all_seen_too_seldom(self) -> bool:
        """Whether there were items, and `--min-sightings` has since filtered every one."""
        return self.alternatives > 0 and self.filtered > 0 and not self.used

    def check(self) -> None:
        """Refuse a finite input whose `--occurred` codes, such as 1 and 2, were only half read."""
        if self.odd_answers and len(self.truth_classes) == 1:
            raise ProbstreamError(self._describe_codes())

    def warnings(self, options: ReadOptions) -> dict[str, str]:
        """A line for each sign that the results do not mean what the user meant, by its kind."""
        found = self._input_warnings(options) | self._truth_warnings(options)
        return {kind: f"warning: {warning}" for kind, warning in found.items()}

    def __str__(self) -> str:
        return (
            f"read {counted(self.read, 'record')}: {self.used:,} used, "
            f"{self.filtered:,} filtered, {self.rejected:,} rejected, {self.late:,} late"
        )

    def _input_warnings(self, options: ReadOptions) -> dict[str, str]:
        found = {}
        if self.dropped:
            found["dropped"] = (
                f"a probability of {self.dropped:,.6g} in all was dropped: {ABSENT_WORDS}"
            )
        if self.valueless:
            found["valueless"] = (
                f"a probability of {self.valueless:,.6g} in all had no value, and counts as "
                "absent; if the writer leaves out a class of 0, as Protobuf's JSON does, fill it "
                "in with --derive 'COL=coalesce(COL, 0)'"
            )
        if self.alternatives and not self.nonzero:
            found["all zero"] = (
                "every probability is 0, and so is every count; check that the right column is "
                "read, and that the scores were not cut to whole numbers"
            )
        tests = [f"--where {column}={cell}" for column, cell in options.where]
        tests += [f"--filter {shlex.quote(sql)}" for sql in options.filter]
        if options.entity and self._all_seen_too_seldom:
            found["all filtered"] = (
                "no thing has as many sightings as --min-sightings; check that --entity names "
                "an id that stays the same from frame to frame"
            )
        elif tests and self.read == self.filtered > 0:
            found["all filtered"] = (
                f"{' '.join(tests)} matched nothing; check the spelling and the case"
            )
        return found

    def _truth_warnings(self, options: ReadOptions) -> dict[str, str]:
        found = {}
        if unlisted := self._describe_unlisted(filtered=bool(options.where)):
            found["unlisted"] = unlisted
        if options.truth_from and self.used and not self.checked:
            found["unmatched"] = (
                f"no record's {options.id} (--id) matches a labelled row of {options.truth_from}, "
                "so nothing is checked; ids match as text, so 007 is not 7"
            )
        if self.odd_answers and len(self.truth_classes) <= 1:
            found["codes"] = self._describe_codes()
        elif len(self.truth_classes) == 1 and self.checked > 1:
            found["one class"] = (
                f"the truth has one class: all {self.checked:,} known outcomes say "
                f"{self.truth_classes[0]}; check the column, and label items of each kind"
            )
        return found

    def _describe_unlisted(self, filtered: bool) -> str | None:
        """The warning for true values that no record lists, unless they only say "absent"."""
        listed, unlisted = self.listed_values, self.unlisted_truths
        if not unlisted or len(listed) >= SET_LIMIT:
            return None
        # Another case is a mistake for certain. The rest may be what `--where` took away.
        folded = {text.lower() for text in listed}
        odd = [text for text in unlisted if text.lower() in folded]
        odd += [text for text in unlisted if not (filtered or _ABSENT.match(text) or text in odd)]
        if not odd:
            return None
        if like := nearest(odd[0], listed):
            remedy = f"The listed value nearest to {odd[0]!r} is {like!r}; spell the two alike"
        elif len(listed) == len(unlisted) == 1 and listed != ["1"]:
            return None  # A binary model lists one class by name, and the truth names the other.
        else:
            remedy = f"The records list {_some(listed)}; spell the truth alike, or None for absent"
        cause = f"--truth holds {_some(odd)}, which no record lists, so those items count as absent"
        return f"{cause}. {remedy}. If the model lacks that class, `corrected` still counts it"

    def _describe_codes(self) -> str:
        return (
            f"--occurred holds {_some(self.odd_answers)}, which cannot be read as yes or no, so "
            f"the truth has {'one class' if self.truth_classes else 'no known outcome'}; write 1 "
            "where the value occurred and 0 where it did not"
        )


def _some(texts: list[str]) -> str:
    """The first few texts, quoted, and how many more there are."""
    more = f" and {len(texts) - 3:,} more" * (len(texts) > 3)
    return ", ".join(map(repr, texts[:3])) + more or "no value"
