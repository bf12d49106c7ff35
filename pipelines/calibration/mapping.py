"""A calibration: the map that it applies to probabilities, and its file format.

The map is q(v) ∝ exp(slope · log p(v) + bias(v)), with absence as one more class, of no bias. This
is the bias-corrected temperature scaling of Alexandari, Kundaje and Shrikumar (ICML 2020). For a
lone probability it is Platt scaling.

The file is a JSON object. Version 2 added `absence_floor` and `alternatives`. Keys that a release
does not know are ignored, so an optional key, such as `reference`, needs no new version.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...sketches import Items
from ...sketches.items.values import DictionaryEncoded
from ...sketches.kernels.arrays import Floats, Ints
from ...sketches.kernels.rows import RaggedRows
from ..errors import UsageError
from .reference import Reference
from .value_index import ValueIndex

VERSION = 2

_KIND = "probstream calibration"
_MAX_PARAMETER = 1000.0


@dataclass(frozen=True)
class Calibration:
    """A correction for probabilities that are off. `fit` makes one, and `load` reads one.

    Attributes:
        slope: The factor on each log-probability. Below 1, it makes a model less confident.
        intercept: The bias of every value against absence.
        floor: A listed probability below this counts as this, so that a rounded 0 can be corrected.
        biases: A further bias for some values, by their text.
        absence_floor: The same floor for an item's chance of absence, which corrects a rounded 1.
            Without it, an item whose probabilities add up to 1 stays present.
        alternatives: The fewest and the most alternatives of the fitted items, if that is known.
        reference: What `--adjust` needs to know of the fitted items. `apply` does not use it.

    >>> items = Items.from_dicts([{"car": 0.9}])
    >>> round(Calibration(slope=0.5).apply(items).to_dicts()[0]["car"], 6)
    0.75
    """

    slope: float = 1.0
    intercept: float = 0.0
    floor: float = 0.0
    biases: Mapping[str, float] = field(default_factory=dict)
    absence_floor: float = 0.0
    alternatives: tuple[int, int] | None = None
    reference: Reference | None = field(default=None, compare=False, repr=False)

    def apply(self, items: Items) -> Items:
        """The items with corrected probabilities. Each must list all that the model gave it."""
        biases = self._bias_table[self.bias_indices(items.values)]
        return items.with_probs(LogScores(items, self).softmax(self.slope, biases)[0])

    def bias_indices(self, values: DictionaryEncoded) -> Ints:
        """Each value's index in `biases`, or `len(biases)` if it has no bias of its own."""
        return self._index.positions(values)

    def to_json(self) -> str:
        """The text of a file that `load`, `--calibration` and `--adjust` read."""
        header = {"kind": _KIND, "version": 2 if "alternatives" in self._parameters else 1}
        reference = {"reference": self.reference.fields()} if self.reference else {}
        return (
            json.dumps(header | self._parameters | reference, indent=1, ensure_ascii=False) + "\n"
        )

    @property
    def digest(self) -> str:
        """A short hash of the parameters, by which messages tell calibrations apart."""
        text = json.dumps(self._parameters, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        # Checkpoints and stores compare the text of a calibration, so one that version 1 can hold
        # must still be written exactly as version 1 was.
        names = ["slope", "intercept", "floor"]
        if self.absence_floor or self.alternatives:
            names += ["absence_floor", "alternatives"]
        return {name: getattr(self, name) for name in names} | {"biases": dict(self.biases)}

    @cached_property
    def _bias_table(self) -> Floats:
        return np.append(list(self.biases.values()), 0) + self.intercept

    @cached_property
    def _index(self) -> ValueIndex:
        return ValueIndex(list(self.biases))


class LogScores:
    """The log-probabilities of a batch's alternatives and absences, after a calibration's floors.

    What still has probability 0 gets a logarithm of 0 here, and stays impossible.
    """

    def __init__(self, items: Items, calibration: Calibration) -> None:
        self.rows: RaggedRows = items.rows
        floor, probs = calibration.floor, items.probs
        if floor and probs.min(initial=1) < floor:
            probs = self.rows.sum_duplicates(items.values.entries, np.maximum(probs, floor))
        absent = np.maximum(1 - items.presence, calibration.absence_floor)
        self._possible, self._may_be_absent = probs > 0, absent > 0
        self.logs = np.log(np.where(self._possible, probs, 1))
        self.absent_logs = np.log(np.where(self._may_be_absent, np.maximum(absent, floor), 1))

    def softmax(self, slope: float, biases: Floats) -> tuple[Floats, Floats]:
        """The calibrated probability of each alternative, and of each item's absence."""
        present = np.where(self._possible, slope * self.logs + biases, -np.inf)
        absent = np.where(self._may_be_absent, slope * self.absent_logs, -np.inf)
        largest = np.maximum(self.rows.maxima(present), absent)
        present, absent = np.exp(present - self.rows.repeat(largest)), np.exp(absent - largest)
        totals = self.rows.sums(present) + absent
        return present / self.rows.repeat(totals), absent / totals


def load(path: str | Path) -> Calibration:
    """Read the file that `probstream calibrate` or `Calibration.to_json` wrote."""
    try:
        return parse(Path(path).expanduser().read_text("utf-8-sig"), str(path))
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
        raise UsageError(f"cannot read the calibration {path}: {cause}") from None


@lru_cache(maxsize=8)
def parse(text: str, name: str = "it") -> Calibration:
    """The calibration in a file's text. Errors call the file `name`."""
    try:
        fields = json.loads(text)
        if fields["kind"] == _KIND:
            if fields["version"] not in range(1, VERSION + 1):
                raise UsageError(
                    f"{name} is a calibration of version {fields['version']}, and this release "
                    f"reads up to version {VERSION}; upgrade probstream"
                )
            return _from_fields(fields)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        pass
    raise UsageError(f"{name} is not a calibration; `probstream calibrate` writes one")


def _from_fields(fields: dict[str, Any]) -> Calibration:
    slope, intercept, floor = (float(fields[name]) for name in ("slope", "intercept", "floor"))
    biases = {value: float(bias) for value, bias in fields["biases"].items()}
    "".join(biases).encode()  # Fails on half a surrogate pair, which JSON can spell.
    absence_floor = float(fields.get("absence_floor", 0))
    if (alternatives := fields.get("alternatives")) is not None:
        fewest, most = map(int, alternatives)
        alternatives = fewest, most
    bounded = all(abs(x) <= _MAX_PARAMETER for x in (slope, intercept, *biases.values()))
    if not (bounded and 0 <= floor < 1 and 0 <= absence_floor < 1):
        raise ValueError("a parameter is out of range")
    reference = Reference.from_fields(fields["reference"]) if "reference" in fields else None
    return Calibration(slope, intercept, floor, biases, absence_floor, alternatives, reference)
