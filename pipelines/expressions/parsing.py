"""Parses one SQL expression with DuckDB, finds the columns that it reads, and refuses unsafe ones.

An expression must give the same value for a record on every replay, whatever records lie beside it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from ..errors import InvalidOption
from .engine import Engine, SqlError

_Node = dict[str, Any]
"""A node of DuckDB's parse tree."""

# Finds `@file` and the like, which must be quoted or DuckDB reads `@` as an operator. The first
# group matches strings and quoted names, so that nothing inside them is changed.
_OWN_COLUMN = re.compile(r"""('[^']*'|"[^"]*")|(@(?:file|name|key|timestamp))\b""", re.IGNORECASE)
_OTHER_ROWS = "looks at other rows, and an expression sees one record"
_NOT_REPLAYABLE = "would differ on a replay"
_NAME_COLUMNS = "is not allowed; name each column"
_REFUSED_NODES = {
    "SUBQUERY": f"a subquery {_OTHER_ROWS}",
    "WINDOW": f"a window function {_OTHER_ROWS}",
    "STAR": f"a wildcard {_NAME_COLUMNS}",
    "POSITIONAL_REFERENCE": f"a column's position {_NAME_COLUMNS}",
    "PARAMETER": f"a parameter {_NAME_COLUMNS}",
}
# Functions that read the clock or the session. They are listed here because DuckDB's catalog marks
# them no differently from `year` or `+`, which depend only on the time zone.
_CLOCK_OR_SESSION = re.compile(
    r"(get_)?current_\w+|now|today|localtime(stamp)?|transaction_timestamp|txid_current|version"
    r"|getenv|getvariable|in_search_path|json_serialize_plan"
)
_CLOCK_WORDS = re.compile(r"current_(date|time|timestamp)|localtime(stamp)?", re.IGNORECASE)
_TAKES_LAMBDA = re.compile(r"(list|array)_\w+|apply|filter|reduce")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MISTYPED = ("No function matches", "Cannot compare", "Cannot mix", "does not exist", "catalog")
"""Phrases in those of DuckDB's errors that no types of the columns could avoid."""

# Operations, by how they treat their operands.
_DEFAULTING = {"operator_coalesce", "ifnull"}
_CHOOSING = {*_DEFAULTING, "case_expr", "if", "nullif"}
_MATCHING = {
    *("compare_equal", "compare_notequal", "compare_in", "compare_not_in"),
    *("compare_distinct_from", "compare_not_distinct_from"),
}
_JOINING = {"||", "concat", "concat_ws"}
_ARITHMETIC = re.compile(
    r"[-+*/]|abs|exp|ln|sqrt|greatest|least|ifnull|case_expr|column_ref|value_constant"
    r"|operator_(coalesce|not)|(compare|conjunction)_\w+"
)


@dataclass(frozen=True)
class ColumnUse:
    """A place where an expression reads the column `name`, and what it suggests of the type.

    Attributes:
        operation: The function or operator that takes the column.
        as_written: The cell passes into the result, or into text, so it should keep its spelling.
        as_text: The cell is joined to text or matched with text, even if it is a number.
        matched_with: The other columns that it is tested against for equality.
    """

    name: str
    operation: str = ""
    as_written: bool = True
    as_text: bool = False
    matched_with: tuple[str, ...] = ()

    @property
    def has_default(self) -> bool:
        return self.operation in _DEFAULTING


@dataclass(frozen=True)
class Expression:
    """An expression that has been parsed and found safe.

    Attributes:
        label: Its name in messages.
        sql: Its text, in which each different use of a column has an alias of its own, so that one
            column can be read as text in one place and as a number in another.
        uses: The use that each alias stands for.
        is_arithmetic: A whole number gives the same result whether it is a BIGINT or a DOUBLE.
    """

    label: str
    sql: str
    uses: dict[str, ColumnUse]
    is_arithmetic: bool

    @property
    def columns(self) -> list[str]:
        """The names of the record's columns that are read, with dots for nested fields."""
        return list(dict.fromkeys(use.name for use in self.uses.values()))

    def may_lack(self, column: str) -> bool:
        """Whether the expression has a default wherever it reads the column."""
        return all(use.has_default for use in self.uses.values() if use.name == column)


@cache
def parse(sql: str, name: str = "") -> Expression:
    """The expression of the derived column `name`, or of a filter. Raises `InvalidOption`."""
    label = f"--derive {name}" if name else f"--filter {sql!r}"
    try:
        quoted = _OWN_COLUMN.sub(lambda found: found[1] or f' "{found[2]}"', sql)
        tree = _parse_select(quoted)
        root = _only_expression(tree)
        _check_replayable(root, quoted)
        uses: dict[str, ColumnUse] = {}
        for node, use in list(_column_uses(root, ColumnUse(""), frozenset())):
            node["column_names"] = [_alias(use, uses)]
        ((select,),) = Engine.shared().rows("SELECT json_deserialize_sql(?)", json.dumps(tree))
        expression = Expression(label, select.removeprefix("SELECT "), uses, _is_arithmetic(root))
        _check_functions(expression)
    except SqlError as error:
        raise InvalidOption(f"{label}: {error}") from None
    except RecursionError:
        raise InvalidOption(f"{label}: it is nested too deeply; derive it in steps") from None
    return expression


def _parse_select(sql: str) -> _Node:
    ((text,),) = Engine.shared().rows("SELECT json_serialize_sql(?::VARCHAR)", f"SELECT {sql}")
    if (tree := json.loads(text))["error"]:
        raise SqlError(tree["error_message"].partition("\n")[0])
    return tree


def _only_expression(tree: _Node) -> _Node:
    """The one expression of a parsed SELECT, which must have no other clause."""
    (plain,), (first, *others) = _parse_select("1")["statements"], tree["statements"]
    # Apart from its list of expressions, the statement must equal `SELECT 1`.
    select, no_list = first["node"], {"select_list": None}
    is_plain = not others and select | no_list == plain["node"] | no_list
    if not is_plain or len(select["select_list"]) != 1 or select["select_list"][0].get("alias"):
        raise SqlError(
            "expected one expression, with no FROM, AS or other clause; a column whose name has "
            'spaces goes in double quotes, as in "Start (s)"'
        )
    return select["select_list"][0]


def _operands(part: Any) -> Iterator[_Node]:
    """The expressions directly below a node."""
    for inner in part.values() if isinstance(part, dict) else part:
        if isinstance(inner, dict) and "class" in inner:
            yield inner
        elif isinstance(inner, dict | list):
            yield from _operands(inner)


def _operation(node: _Node) -> str:
    return node.get("function_name", node["type"]).lower()


def _is_arithmetic(node: _Node) -> bool:
    is_text = node.get("literal", {}).get("kind") == "STRING"
    node_qualifies = bool(_ARITHMETIC.fullmatch(_operation(node))) and not is_text
    return node_qualifies and all(map(_is_arithmetic, _operands(node)))


def _check_replayable(node: _Node, sql: str) -> None:
    """Raise if anything in the tree reads more than its record. `sql` is the tree's text."""
    operands, name = list(_operands(node)), _operation(node)
    if node["class"] in _REFUSED_NODES:
        raise SqlError(_REFUSED_NODES[node["class"]])
    if node["class"] == "COLUMN_REF":
        word = ".".join(node["column_names"])
        if _CLOCK_WORDS.fullmatch(word) and f'"{word}"' not in sql:
            raise SqlError(f"{word} {_NOT_REPLAYABLE}")
    elif node["class"] == "FUNCTION":
        if (owner := node.get("schema")) and owner != "main":
            raise SqlError(f"write {name}({owner}), not {owner}.{name}()")
        is_age_today = name == "age" and len(operands) == 1
        if reason := _NOT_REPLAYABLE if is_age_today else _objection(name):
            raise SqlError(f"{name}() {reason}")
    for operand in operands:
        _check_replayable(operand, sql)


@cache
def _objection(function: str) -> str | None:
    """Why the function may not be used, if it may not. A macro is judged by its definition."""
    if _CLOCK_OR_SESSION.fullmatch(function):
        return _NOT_REPLAYABLE
    if function in ("unnest", "unlist"):
        return "makes several rows of one; --records does that"
    for kind, stability, definition in _catalog().get(function, ()):
        if kind == "aggregate":
            return f"{_OTHER_ROWS}; for a list there are list_sum, list_max and so on"
        if stability == "VOLATILE" and function != "error":
            return _NOT_REPLAYABLE
        if kind == "macro":
            try:
                _check_replayable(_only_expression(_parse_select(definition)), definition)
            except SqlError as error:
                return f"is not allowed, since {error}"
    return None


@cache
def _catalog() -> dict[str, list[tuple[str, str, str]]]:
    """For each function's name: the kind, stability and definition of each of its forms."""
    query = """SELECT lower(function_name), list(DISTINCT (function_type, stability,
        macro_definition)) FROM duckdb_functions() GROUP BY 1"""
    return dict(Engine.shared().rows(query))


def _check_functions(expression: Expression) -> None:
    """Raise for an unknown function, or for a call that no types of the columns could fit."""
    nulls = ", ".join(f"NULL AS {_quoted(alias)}" for alias in expression.uses) or "1"
    try:
        Engine.shared().rows(f"DESCRIBE SELECT {expression.sql} FROM (SELECT {nulls})")
    except SqlError as error:
        if not expression.uses or any(sign in str(error) for sign in _MISTYPED):
            raise


def _column_uses(
    node: _Node, place: ColumnUse, parameters: frozenset[str]
) -> Iterator[tuple[_Node, ColumnUse]]:
    """Each reference to a column at or below a node, with its use.

    `place` is how a column would be used where the node stands. `parameters` are those of the
    lambdas around it, which hide columns of the same name.
    """
    if node["class"] == "COLUMN_REF":
        if node["column_names"][0].lower() not in parameters:
            yield node, replace(place, name=".".join(node["column_names"]))
    elif node["class"] == "LAMBDA" and _is_lambda(node, place.operation):
        node["syntax_type"] = "LAMBDA_KEYWORD"  # DuckDB no longer runs the arrow's form.
        declared = (one["column_names"][0].lower() for one in _references(node["lhs"]))
        inside = ColumnUse("", "lambda", as_written=False)
        yield from _column_uses(node["expr"], inside, parameters.union(declared))
    else:
        operands = list(_operands(node))
        inner = _place_of_operands(node, operands, place)
        for operand in operands:
            yield from _column_uses(operand, inner, parameters)


def _is_lambda(node: _Node, function: str) -> bool:
    """Whether an arrow makes a lambda. DuckDB parses JSON's operator `->` as one too."""
    if node.get("syntax_type") != "SINGLE_ARROW":
        return True
    return bool(_TAKES_LAMBDA.fullmatch(function)) and node["expr"]["class"] != "CONSTANT"


def _references(node: _Node) -> list[_Node]:
    nodes = [node, *_operands(node)]
    return [one for one in nodes if one["class"] == "COLUMN_REF"]


def _place_of_operands(node: _Node, operands: list[_Node], place: ColumnUse) -> ColumnUse:
    """How a node, which stands at `place`, uses the columns among its operands."""
    operation = _operation(node)
    to_text = node["class"] == "CAST" and node["type_expr"].get("type_name") == "VARCHAR"
    if operation in _JOINING or to_text:
        return ColumnUse("", operation, as_written=True, as_text=True)
    if operation not in _CHOOSING | _MATCHING:
        return ColumnUse("", operation, as_written=False)
    literals = [one["literal"] for one in operands if one["class"] == "CONSTANT"]
    texts = [literal["text"] for literal in literals if literal["kind"] == "STRING"]
    as_written = not all(map(_ISO_DATE.match, texts))
    if operation in _CHOOSING:
        return ColumnUse(
            "", operation, as_written or place.as_written, bool(texts) or place.as_text
        )
    columns = tuple(".".join(one["column_names"]) for one in _references(node))
    return ColumnUse("", operation, as_written, bool(texts), columns)


def _alias(use: ColumnUse, uses: dict[str, ColumnUse]) -> str:
    """The name of a use's own column, which is added to `uses` if it is new.

    It is the column's name with spaces after it, so that DuckDB's messages still make sense.
    """
    for alias, known in uses.items():
        if known == use:
            return alias
    alias = use.name + " " * len(uses)
    uses[alias] = use
    return alias


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
