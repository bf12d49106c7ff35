"""The base class of the public sketches, and the `Estimate` that most of them return."""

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
from .table.aggregate import Aggregate, EstimateInput
from .table.columns import to_python
from .table.plan import SummaryPlan, plan_for
from .table.settings import Settings
from .table.table import SummaryTable

# A sketch merges its partials once there are more of them than this, or they are larger.
_MAX_PARTIALS = 32
_MAX_PARTIAL_BYTES = 2 << 20


@dataclass(frozen=True, slots=True)
class Estimate:
    """An expected value, with bounds on the sketch's error. All fields are None if it is undefined.

    Attributes:
        value: The expectation over possible worlds, or the sketch's estimate of it.
        low: A lower bound on that expectation. It equals `value` when the sketch is exact.
        high: An upper bound, likewise.
        stddev: For counts and sums, the standard deviation over possible worlds. It is a property
            of the data and no error of the sketch, so more memory does not shrink it.

    >>> from probstream.sketches import CountSketch, Items
    >>> sketch = CountSketch()
    >>> sketch.update(Items.from_dicts([{"car": 0.5}]))
    >>> sketch.estimate()
    Estimate(value=0.5, low=0.5, high=0.5, stddev=0.5)
    """

    value: float | None
    low: float | None
    high: float | None
    stddev: float | None = None


class Sketch(ABC):
    """A small state that takes items, merges in any order, and converts to bytes and back.

    The state is `partials`: immutable `SummaryTable`s of one row each, whose merge is put off until
    there are many. Copies therefore share their state, and a merge cannot disturb its argument.
    `plan` holds the settings and the aggregates.

    A subclass names its `_AGGREGATE` and `_SETTINGS`, and passes the `tag` that marks its bytes.
    """

    _AGGREGATE: ClassVar[type[Aggregate]]
    _SETTINGS: ClassVar[tuple[str, ...]] = ()
    """The names of the constructor's arguments. Each can also be read as an attribute."""

    def __init_subclass__(cls, tag: bytes = b"") -> None:
        if tag:
            assert tag not in KINDS.values()
            KINDS[cls.__name__] = tag

    def __init__(self, **settings: Any) -> None:
        self.plan = self._make_plan(settings)
        self.partials: tuple[SummaryTable, ...] = ()

    def __getattr__(self, name: str) -> Any:
        if name not in self._SETTINGS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.plan.settings, name)

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments that build an empty sketch like this one."""
        chosen = {name: getattr(self.plan.settings, name) for name in self._SETTINGS}
        return {name: list(x) if isinstance(x, tuple) else x for name, x in chosen.items()}

    def update(self, items: Items) -> None:
        """Add a batch of items. Batches of 100,000 or so are the fastest."""
        if not isinstance(items, Items):
            raise TypeError(
                f"expected Items, found {type(items).__name__}; build them with Items.from_dicts"
            )
        for chunk in filter(len, items.chunks()):
            self.add_tables([SummaryTable.of(self.plan, chunk, Groups.one(len(chunk)))])

    def merge(self, other: Self) -> None:
        """Add all that `other` has seen. Only this sketch changes.

        Raises `SketchMismatch` if `other` is of another class, seed or accuracy.

        >>> from probstream.sketches import CountSketch, Items
        >>> monday, tuesday = CountSketch(), CountSketch()
        >>> monday.update(Items.from_dicts([{"car": 0.5}]))
        >>> tuesday.update(Items.from_dicts([{"bus": 0.25}]))
        >>> monday.merge(CountSketch.from_bytes(tuesday.to_bytes()))
        >>> monday.estimate().value, tuesday.estimate().value
        (0.75, 0.25)
        """
        name = type(self).__name__
        if type(other) is not type(self):
            found = with_article(type(other).__name__)
            raise SketchMismatch(f"cannot merge: expected {with_article(name)}, found {found}")
        self.plan.check_mergeable(other.plan, name)
        self.add_tables(map(self.adopt, other.partials))

    @abstractmethod
    def estimate(self) -> Any:
        """The result for the items so far. The sketch does not change."""

    def copy(self) -> Self:
        """An independent sketch of the same items. No array is copied."""
        return self.from_tables(self.plan, self.partials)

    def to_bytes(self) -> bytes:
        """The sketch and its settings as versioned bytes, which every later release can read."""
        return row_bytes.encode(self.table(), type(self).__name__)[0]

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The sketch that `to_bytes` wrote. Any other bytes raise `SketchFormatError`."""
        table = cls.decode_rows([bytes(data)])
        return cls.from_tables(table.plan, (table,))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"<{type(self).__name__}({settings}): {self.estimate()!r}>"

    # Between a lone sketch and the tables of many rows that jobs work on. These methods, `plan` and
    # `partials` serve the other layers of probstream, and are not part of the public API.

    @classmethod
    def from_tables(cls, plan: SummaryPlan, partials: tuple[SummaryTable, ...]) -> Self:
        """The sketch whose state is these tables, which have one row each and that plan."""
        sketch = object.__new__(cls)
        sketch.plan, sketch.partials = plan, partials
        return sketch

    @classmethod
    def decode_rows(cls, rows: Sequence[bytes]) -> SummaryTable:
        """A table with a row for each result of `to_bytes`."""
        return row_bytes.decode(rows, cls.__name__, cls._make_plan)

    def table(self) -> SummaryTable:
        """The whole state, as a table of one row."""
        if not self.partials:
            return _empty_row(self.plan)
        return SummaryTable.concat(self.partials).merged(Groups.one(len(self.partials)))

    def adopt(self, table: SummaryTable) -> SummaryTable:
        """The table under this sketch's plan, which may show other quantiles, top or chances."""
        self.plan.check_mergeable(table.plan, type(self).__name__)
        return table.under(self.plan)

    def add_tables(self, partials: Iterable[SummaryTable]) -> None:
        """Add tables that have one row each and this sketch's plan."""
        self.partials += tuple(partials)
        approximate = sum(len(partial.approximate) for partial in self.partials)
        size = sum(partial.frequencies.nbytes for partial in self.partials)
        if len(self.partials) > _MAX_PARTIALS or size > _MAX_PARTIAL_BYTES or approximate > 1:
            self.partials = (self.table(),)

    def merge_rows(self, rows: Sequence[bytes]) -> None:
        """Merge many results of `to_bytes`, at about the cost of merging one."""
        self.add_tables([self.adopt(self.decode_rows(rows)).merged(Groups.one(len(rows)))])

    def estimate_from(self, fields: dict[str, Any]) -> Any:
        """What `estimate()` returns, made from one row of a table's result fields.

        By default that is the `Estimate` of the field that the aggregate charts.
        """
        field = self._AGGREGATE.charts[0].field
        low, high = (fields.get(f"{field}_{end}", fields[field]) for end in ("low", "high"))
        return Estimate(fields[field], low, high, fields.get(f"{field}_stddev"))

    # For subclasses.

    @classmethod
    def _make_plan(cls, settings: dict[str, Any]) -> SummaryPlan:
        kind = cls._AGGREGATE
        named: dict[str, Any] = {"aggregates": (kind.name,) if kind.selectable else ()}
        return plan_for((kind,), Settings(**settings | named))

    def _fields(self, **shown: Any) -> dict[str, Any]:
        """The result fields. `shown` overrides the settings of that name, unless it is None."""
        overrides = {name: x for name, x in shown.items() if x is not None}
        return to_python(self.table().estimate(**overrides), 1)[0]

    def _estimate_input(self) -> tuple[Any, EstimateInput]:
        """The sketch's one aggregate, and the state that it estimates from."""
        return next(self.table().estimate_inputs())


@lru_cache(maxsize=64)
def _empty_row(plan: SummaryPlan) -> SummaryTable:
    return SummaryTable.empty(plan, 1)
