"""The verbs that all sketches share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

from .errors import SketchMismatch, with_article
from .items.batch import Items
from .kernels.grouping import Groups
from .kernels.wire import KINDS
from .table import row_bytes
from .table.aggregate import Aggregate, Held
from .table.columns import to_python
from .table.plan import Plan, plan_for
from .table.settings import Settings
from .table.table import SummaryTable

_WAITING_PARTS = 32
_WAITING_BYTES = 2 << 20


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


class Sketch(ABC):
    """A small state that takes items, merges in any order, and goes to bytes and back.

    It is a few immutable tables of one row, which are merged when they have grown. Copies can
    therefore share them, and a merge cannot disturb its argument.
    """

    _AGGREGATE: ClassVar[type[Aggregate]]
    _SETTINGS: ClassVar[tuple[str, ...]] = ()
    """The constructor's arguments. Each is also an attribute."""
    _known: dict[str, Any] | None = None

    def __init_subclass__(cls, tag: bytes = b"") -> None:
        if tag:
            assert tag not in KINDS.values()
            KINDS[cls.__name__] = tag

    def __init__(self, **settings: Any) -> None:
        self._plan = self._planned(settings)
        self._parts: tuple[SummaryTable, ...] = ()

    def __getattr__(self, name: str) -> Any:
        if name not in self._SETTINGS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._plan.settings, name)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that build an empty sketch like this one."""
        chosen = {name: getattr(self._plan.settings, name) for name in self._SETTINGS}
        return {name: list(x) if isinstance(x, tuple) else x for name, x in chosen.items()}

    def update(self, items: Items) -> None:
        """Add a batch of items."""
        if not isinstance(items, Items):
            raise TypeError(
                f"expected Items, found {type(items).__name__}; build them with Items.from_dicts"
            )
        for piece in filter(len, items._pieces()):
            self._add([SummaryTable.of(self._plan, piece, Groups.one(len(piece)))])

    def merge(self, other: Self) -> None:
        """Add all that `other` has seen. Only this sketch changes."""
        name = type(self).__name__
        if type(other) is not type(self):
            found = with_article(type(other).__name__)
            raise SketchMismatch(f"cannot merge: expected {with_article(name)}, found {found}")
        self._plan.check_mergeable(other._plan, name)
        self._add(map(self._adopted, other._parts))

    @abstractmethod
    def estimate(self) -> Any:
        """The result so far. Asking changes nothing."""

    def copy(self) -> Self:
        return self._of(self._plan, self._parts)

    def to_bytes(self) -> bytes:
        """Versioned bytes, which every later release can read."""
        return row_bytes.encode(self._table(), type(self).__name__)[0]

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        table = cls._decode([bytes(data)])
        return cls._of(table.plan, (table,))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"<{type(self).__name__}({settings}): {self._shown()}>"

    def _shown(self) -> str:
        return repr(self.estimate())

    @classmethod
    def _planned(cls, settings: dict[str, Any]) -> Plan:
        kind = cls._AGGREGATE
        named: dict[str, Any] = {"aggregates": (kind.name,) if kind.on_request else ()}
        return plan_for((kind,), Settings(**settings | named))

    @classmethod
    def _decode(cls, rows: Sequence[bytes]) -> SummaryTable:
        return row_bytes.decode(rows, cls.__name__, cls._planned)

    @classmethod
    def _of(cls, plan: Plan, parts: tuple[SummaryTable, ...]) -> Self:
        sketch = object.__new__(cls)
        sketch._plan, sketch._parts = plan, parts
        return sketch

    def _adopted(self, table: SummaryTable) -> SummaryTable:
        """With this sketch's settings, which may differ in what they show."""
        self._plan.check_mergeable(table.plan, type(self).__name__)
        return SummaryTable(self._plan, table.blocks, table.large)

    def _merge_rows(self, rows: Sequence[bytes]) -> None:
        """As a merge of each, for the cost of one."""
        self._add([self._adopted(self._decode(rows)).merged(Groups.one(len(rows)))])

    def _add(self, parts: Iterable[SummaryTable]) -> None:
        self._parts += tuple(parts)
        large = sum(len(part.large) for part in self._parts)
        waiting = sum(part.blocks[1].nbytes for part in self._parts)
        if len(self._parts) > _WAITING_PARTS or waiting > _WAITING_BYTES or large > 1:
            self._parts = (self._table(),)

    def _table(self) -> SummaryTable:
        if not self._parts:
            return _nothing(self._plan)
        return SummaryTable.concat(self._parts).merged(Groups.one(len(self._parts)))

    def _fields(self, **asked: Any) -> dict[str, Any]:
        return self._known or to_python(self._table().estimate(**asked), 1)[0]

    def _estimate_from(self, fields: dict[str, Any]) -> Any:
        """What `estimate` makes of result fields that were worked out for many rows at once."""
        twin = self.copy()
        twin._known = fields
        return twin.estimate()

    def _bounded(self, field: str) -> Estimate:
        found = self._fields()
        value = found[field]
        low, high = (found.get(f"{field}_{end}", value) for end in ("low", "high"))
        return Estimate(value, low, high, found.get(f"{field}_stddev"))

    def _part(self) -> tuple[Any, Held]:
        return next(self._table().parts())


@lru_cache(maxsize=64)
def _nothing(plan: Plan) -> SummaryTable:
    return SummaryTable.empty(plan, 1)
