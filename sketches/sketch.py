"""The verbs that all sketches share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .errors import SketchFormatError, SketchMismatch
from .items.batch import Items
from .kernels.wire import Reader, Writer


@dataclass(frozen=True, slots=True)
class Estimate:
    """An expected value. All fields are None where it is undefined.

    `low` and `high` bound the sketch's error, and equal `value` when it is exact. `stddev` is
    something else: the spread over possible worlds, which belongs to the data.
    """

    value: float | None
    low: float | None
    high: float | None
    stddev: float | None = None

    @classmethod
    def exact(cls, value: float, stddev: float | None = None) -> Estimate:
        known = finite(value)
        return cls(known, known, known, finite(stddev))


UNDEFINED = Estimate(None, None, None)


def finite(number: float | None) -> float | None:
    """None in place of NaN, which labels give, and of overflow."""
    return number if number is not None and math.isfinite(number) else None


class Sketch(ABC):
    """A small state that takes items, merges in any order, and goes to bytes and back.

    Sketches replace their arrays and never write into them. Copies can therefore share them, and
    a merge cannot disturb its argument.
    """

    _SETTINGS: ClassVar[dict[str, str]] = {}
    """The constructor's arguments, each an attribute, and its `struct` code."""

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that build an empty sketch like this one."""
        return {name: getattr(self, name) for name in self._SETTINGS}

    def update(self, items: Items) -> None:
        """Add a batch of items."""
        if not isinstance(items, Items):
            raise TypeError(
                f"expected Items, found {type(items).__name__}; build them with Items.from_dicts"
            )
        if len(items):
            self._update(items)

    def merge(self, other: Self) -> None:
        """Add all that `other` has seen. Only this sketch changes."""
        self._check_mergeable(other)
        self._merge(other)

    @abstractmethod
    def estimate(self) -> Any:
        """The result so far. Asking changes nothing."""

    def copy(self) -> Self:
        twin: Any = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def to_bytes(self) -> bytes:
        """Versioned bytes, which every later release can read."""
        out = Writer(type(self).__name__)
        self._write_settings(out)
        self._write(out)
        return out.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        source = Reader(data, cls.__name__)
        settings = cls._read_settings(source)
        try:
            sketch = cls(**settings)
        except ValueError as error:
            raise SketchFormatError(f"the {cls.__name__} is damaged: {error}") from None
        sketch._read(source)
        source.finish()
        return sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"{type(self).__name__}({settings})"

    def _shape(self) -> dict[str, Any]:
        """What must agree for a merge."""
        return self.settings

    def _check_mergeable(self, other: Self) -> None:
        name = type(self).__name__
        if type(other) is not type(self):
            raise SketchMismatch(f"cannot merge: expected a {name}, found {type(other).__name__}")
        ours, theirs = self._shape(), other._shape()
        if ours != theirs:
            differ = [key for key in ours if ours[key] != theirs[key]]
            expected, found = (", ".join(f"{k}={s[k]}" for k in differ) for s in (ours, theirs))
            raise SketchMismatch(f"cannot merge: expected a {name} with {expected}, found {found}")

    def _write_settings(self, out: Writer) -> None:
        out.fields("".join(self._SETTINGS.values()), *self.settings.values())

    @classmethod
    def _read_settings(cls, source: Reader) -> dict[str, Any]:
        return dict(zip(cls._SETTINGS, source.fields("".join(cls._SETTINGS.values())), strict=True))

    @abstractmethod
    def _update(self, items: Items) -> None: ...

    @abstractmethod
    def _merge(self, other: Any) -> None:
        """`other` is of this class, with these settings."""

    @abstractmethod
    def _write(self, out: Writer) -> None: ...

    @abstractmethod
    def _read(self, source: Reader) -> None: ...
