"""Computes one SQL expression for a batch of records, as it would for each record alone.

Records whose cells are of the same kinds go to DuckDB together. A cell that can be read in several
ways, such as `007`, is read in the likeliest way that the expression's functions accept.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....sketches.kernels.arrays import Ints
from ...expressions.engine import Engine, SqlError
from ...expressions.parsing import ColumnUse, Expression
from ..fields.text import as_plain_text, excerpt, is_number
from ..records.file_format import FileFormat
from ..records.table import Column, Faults
from .cell_types import CellKind, kinds_of, with_fewer_kinds

_MAX_TYPINGS = 300
"""How many ways of reading a record's cells are tried."""
_MAX_BINDINGS = 10_000
"""How many choices of types are remembered. Objects with ever new fields have ever new types."""
_MAX_EXPLAINED = 20
"""For how many failed records of a batch DuckDB is asked the cause, which takes a query each."""
_FEW_COLUMNS = 3
"""So many columns divide the records into few groups, whatever their cells."""
_NULL_TYPES = (pa.null(), pa.int64(), pa.string(), pa.timestamp("us"))
# The results that the readers of columns take as they are. Others are converted.
_KEPT_TYPES = ("BOOLEAN", "DOUBLE", "FLOAT", "VARCHAR", "DATE", "TIMESTAMP", "STRUCT", "MAP")
_INTEGER_TYPES = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT")
_CONVERSIONS = {"DECIMAL": "({})::DOUBLE", "INTERVAL": "epoch({})", "JSON": "({})->>'$'"}

_Signature = tuple[tuple[pa.DataType, ...], ...]
"""For each use of a column, the types in which its cells can be read, likeliest first."""
_bindings: dict[tuple[str, str, _Signature], _Binding | str] = {}


class _Binding(NamedTuple):
    """The SQL to run, and the type in which each use of a column is read."""

    sql: str
    types: tuple[pa.DataType, ...]


class Evaluation(NamedTuple):
    """An expression's `values`, which are null in the rows that have `faults`.

    `mistyped` counts the faults that come of types which the expression cannot take. `numbers` and
    `dates` name the columns whose text was read as such, and so depends on the file's notation.
    """

    values: Column
    faults: Faults
    mistyped: int
    numbers: set[str]
    dates: set[str]


def evaluate(
    expression: Expression,
    columns: Mapping[str, Column],
    count: int,
    fmt: FileFormat,
    is_filter: bool,
) -> Evaluation:
    """Compute the expression over `count` rows of the columns that it names."""
    kinds = {name: kinds_of(column, fmt) for name, column in columns.items()}
    if expression.is_arithmetic and len(kinds) > _FEW_COLUMNS:
        kinds = with_fewer_kinds(kinds)
    batch = _BatchEvaluator(expression, columns, Engine.shared(fmt.options.timezone), is_filter)
    for rows in _alike_rows(list(kinds.values()), count):
        own = {name: next(k for k in some if k.rows[rows[0]]) for name, some in kinds.items()}
        batch.add(rows, own)
    values = _scatter(batch.parts, count)
    return Evaluation(values, batch.faults, batch.mistyped, batch.numbers, batch.dates)


class _BatchEvaluator:
    """Gathers the results for the groups of one batch: `parts` has rows, with their values."""

    def __init__(
        self, expression: Expression, columns: Mapping[str, Column], engine: Engine, is_filter: bool
    ) -> None:
        self._expression, self._columns = expression, columns
        self._engine, self._is_filter = engine, is_filter
        self._explained = 0
        self.parts: list[tuple[Ints, pa.Array]] = []
        self.faults: Faults = {}
        self.mistyped = 0
        self.numbers: set[str] = set()
        self.dates: set[str] = set()

    def add(self, rows: Ints, kinds: Mapping[str, CellKind]) -> None:
        """Compute the rows in which each column's cells are of the given kind."""
        uses = self._expression.uses
        binding = self._bind(tuple(_readings(use, kinds) for use in uses.values()))
        if isinstance(binding, str):
            self.mistyped += len(rows)
            self._fail(rows, binding)
            return
        typed = {
            use.name: kinds[use.name]
            for use, kind in zip(uses.values(), binding.types, strict=True)
            if kinds[use.name].written is not None and kind != pa.string()
        }
        for name, kind in typed.items():
            if kind.values is not None:
                (self.numbers if is_number(kind.values.type) else self.dates).add(name)
            if kind.faults:
                unread = np.isin(rows, list(kind.faults))
                label = self._expression.label
                self.faults |= {r: f"{label}: {kind.faults[r]}" for r in rows[unread].tolist()}
                rows = rows[~unread]
        cells = (
            _cells(use, kinds[use.name], kind, rows)
            for use, kind in zip(uses.values(), binding.types, strict=True)
        )
        if len(rows):
            table = pa.table(dict(zip(uses, cells, strict=True)) or {"row": rows})
            self._compute(binding.sql, table, rows)

    def _bind(self, signature: _Signature) -> _Binding | str:
        """The likeliest types that DuckDB accepts, or else its objection to the likeliest."""
        key = self._expression.label, self._expression.sql, signature
        if (binding := _bindings.get(key)) is None:
            if len(_bindings) > _MAX_BINDINGS:
                _bindings.clear()
            binding = _bindings[key] = self._try_typings(signature)
        return binding

    def _try_typings(self, signature: _Signature) -> _Binding | str:
        objections = []
        for types in islice(_typings(signature), _MAX_TYPINGS):
            fields = list(zip(self._expression.uses, types, strict=True))
            empty = pa.schema(fields or [("row", pa.int64())]).empty_table()
            try:
                result_type = self._engine.type_of(self._expression.sql, empty)
                return _Binding(self._converted(result_type), types)
            except SqlError as error:
                objections.append(str(error))
        return objections[0]

    def _converted(self, result_type: str) -> str:
        """The expression, converted to a type that the readers of columns take."""
        sql, name = self._expression.sql, result_type.partition("(")[0]
        if self._is_filter:
            if name not in ("BOOLEAN", "VARCHAR", "JSON", '"NULL"', *_INTEGER_TYPES):
                raise SqlError(f"it gives {result_type}, not true or false")
            return f"({sql})::BOOLEAN"
        if result_type.endswith("]") or name.startswith((*_KEPT_TYPES, *_INTEGER_TYPES)):
            return sql
        return _CONVERSIONS.get(name, "({})::VARCHAR").format(sql)

    def _compute(self, sql: str, table: pa.Table, rows: Ints) -> None:
        """Compute the table's rows. If DuckDB fails, find the rows that are to blame."""
        try:
            self.parts.append((rows, self._engine.compute(sql, table)))
            return
        except SqlError as error:
            if len(rows) == 1:
                self._fail(rows, str(error))
                return
        failing = np.zeros(len(rows), bool)
        with contextlib.suppress(SqlError):  # TRY does not take `error()`, nor catch every error.
            tried = self._engine.compute(f"TRY([{sql}]) IS NULL", table)
            failing = tried.to_numpy(zero_copy_only=False)
        if not failing.any():
            half = len(rows) // 2
            self._compute(sql, table[:half], rows[:half])
            self._compute(sql, table[half:], rows[half:])
            return
        explained = np.flatnonzero(failing)[: max(0, _MAX_EXPLAINED - self._explained)]
        self._explained += len(explained)
        for at in explained.tolist():
            self._compute(sql, table[at : at + 1], rows[at : at + 1])
        self._fail(rows[failing][len(explained) :], None)
        if not failing.all():
            self._compute(sql, table.filter(~failing), rows[~failing])

    def _fail(self, rows: Ints, cause: str | None) -> None:
        """Give each row a reason that shows its cells."""
        shown = {
            name: [column[row] for row in rows.tolist()]
            if isinstance(column, list)
            else as_plain_text(column.take(rows), "", {}).to_pylist()
            for name, column in islice(self._columns.items(), 4)
        }
        for at, row in enumerate(rows.tolist()):
            cells = ", ".join(
                f"{name} is {'null' if own[at] is None else excerpt(own[at])}"
                for name, own in shown.items()
            )
            reason = f"{self._expression.label} fails" + f" where {cells}" * bool(cells)
            self.faults[row] = f"{reason}: {cause}" if cause else reason


def _alike_rows(columns: Sequence[list[CellKind]], count: int) -> list[Ints]:
    """The groups of rows that have the same kind of cell in every column."""
    groups = [np.arange(count)] if count else []
    for kinds in (kinds for kinds in columns if len(kinds) > 1):
        divided = (rows[kind.rows[rows]] for rows in groups for kind in kinds)
        groups = [rows for rows in divided if len(rows)]
    return groups


def _readings(use: ColumnUse, kinds: Mapping[str, CellKind]) -> tuple[pa.DataType, ...]:
    """The types in which the cells of one use of a column can be read, likeliest first."""
    kind = kinds[use.name]
    if kind.values is None and (kind.written is None or use.has_default):
        return _NULL_TYPES
    if kind.is_plain_text:
        return (pa.string(),)
    wants_text = use.as_text and (kind.values is None or is_number(kind.values.type))
    wants_text |= use.as_written and kind.written is not None
    wants_text |= any(kinds[other].is_plain_text for other in use.matched_with if other in kinds)
    if kind.values is None:  # A word such as NA is a missing number or time, but also a name.
        typed = pa.int64(), pa.timestamp("us")
        return (pa.string(), *typed) if wants_text else (typed[0], pa.string(), typed[1])
    if kind.written is None and not is_number(kind.values.type):
        return (kind.values.type,)
    return (pa.string(), kind.values.type) if wants_text else (kind.values.type, pa.string())


def _typings(signature: _Signature) -> Iterator[tuple[pa.DataType, ...]]:
    """Every choice of a type for each use, those with the fewest unlikely choices first."""
    open_uses = [use for use, types in enumerate(signature) if len(types) > 1]
    for count in range(len(open_uses) + 1):
        for unlikely in combinations(open_uses, count):
            choices = (t[1:] if use in unlikely else t[:1] for use, t in enumerate(signature))
            yield from product(*choices)


def _cells(use: ColumnUse, kind: CellKind, wanted: pa.DataType, rows: Ints) -> pa.Array:
    """The cells of those rows, in one of the types that `_readings` offered."""
    as_text = wanted == pa.string()
    if kind.values is None and (kind.written is None or use.has_default or not as_text):
        return pa.nulls(len(rows), wanted)
    cells = kind.written if as_text and kind.written is not None else kind.values
    assert cells is not None
    cells = cells if len(rows) == len(cells) else cells.take(rows)
    return as_plain_text(cells, "", {}) if as_text else cells


def _in_utc(values: pa.Array) -> pa.Array:
    """The values, with any times that have a zone in UTC. Arrow does not know every zone's name."""
    is_zoned = pa.types.is_timestamp(values.type) and values.type.tz
    return values.view(pa.timestamp(values.type.unit, "UTC")) if is_zoned else values


def _scatter(parts: list[tuple[Ints, pa.Array]], count: int) -> Column:
    """One column from the values of some groups of rows, with nulls in the other rows."""
    parts = [(rows, values) for rows, values in parts if values.null_count < len(values)]
    if not parts:
        return pa.nulls(count, pa.string())
    arrays = [_in_utc(values) for _, values in parts]
    if len(arrays[0]) == count:
        return arrays[0]
    if len({array.type for array in arrays}) > 1 and all(is_number(a.type) for a in arrays):
        with contextlib.suppress(pa.ArrowInvalid):  # A long integer would lose digits.
            arrays = [array.cast(pa.float64()) for array in arrays]
    # For each row, where its value lies among those of all the parts; -1 if nowhere.
    positions = np.full(count, -1)
    filled = np.concatenate([rows for rows, _ in parts])
    positions[filled] = np.arange(len(filled))
    if len({array.type for array in arrays}) == 1:
        return pa.concat_arrays(arrays).take(pa.array(positions, mask=positions < 0))
    spelled = (a.cast(pa.string()) if pa.types.is_temporal(a.type) else a for a in arrays)
    cells = [*(cell for a in spelled for cell in a.to_pylist(maps_as_pydicts="lossy")), None]
    return [cells[position] for position in positions.tolist()]
