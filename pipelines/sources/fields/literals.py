"""Parses a list, dict or scalar in a cell, as JSON, Python, numpy, R or PostgreSQL prints it."""

from __future__ import annotations

import ast
import json
import re
import warnings
from typing import Any

from ..limits import MAX_DEPTH
from .text import cell_text

OPENS = r"^\s*([\[({]|(array|tensor|c)\()"
"""Matches the start of a cell that may spell a list or dict."""
WRAPS_SCALAR = r"^((np|numpy)\.|(array|tensor)\()"
"""Matches the start of a cell that `unwrap_scalar` may change."""

_STRING = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
# Of the groups, the one that matches holds the scalar: `np.int64(3)`, `np.True_`, `tensor(0.5)`.
_WRAPPED = (
    rf"(?:np|numpy)\.(?:\w+\(({_STRING}|[^()'\"]+)\)|(True|False)_)"
    r"|(?:array|tensor)\(([-+.\w]++)(?:, \w+=[^()]*)?\)"
)
_LONE_SCALAR = re.compile(_WRAPPED, re.DOTALL)
_SCALAR = re.compile(rf"({_STRING})|\b(?:{_WRAPPED})", re.DOTALL)
_ARRAY = re.compile(r"\s*(?:array|tensor)\((\[.*\])[^\]]*\)\s*|\s*c(\(.*\))\s*", re.DOTALL)
_TOKEN = re.compile(rf"{_STRING}|[^\s,:\[\](){{}}'\"]+|[^\s,]", re.DOTALL)
_CLOSERS = {"[": "]", "(": ")", "{": "}"}
_WORDS = {"None": None, "nan": None, "NULL": None, "null": None, "True": True, "False": False}
_COLON = object()


def parse_literal(cell: str) -> Any:
    """The list or dict that the cell spells, or else the cell itself. Nothing is evaluated.

    >>> parse_literal("[np.str_('car') 'bus']"), parse_literal("[0, 5)")
    (['car', 'bus'], '[0, 5)')
    """
    if cell.count("[") + cell.count("{") < MAX_DEPTH:
        try:
            parsed = json.loads(cell)
            return parsed if isinstance(parsed, list | dict) else cell
        except ValueError:
            pass
    text = _SCALAR.sub(lambda match: match[match.lastindex or 0], cell)
    if wrapped := _ARRAY.fullmatch(text):
        text = wrapped[1] or wrapped[2]
    try:
        (parsed,) = _parse(_TOKEN.findall(text))
    except (ValueError, SyntaxError, TypeError):
        return cell
    return parsed if isinstance(parsed, list | dict) else cell


def unwrap_scalar(cell: str) -> str:
    """The scalar inside a cell such as `np.int64(3)` or `tensor(0.5)`, or else the cell itself."""
    if not (match := _LONE_SCALAR.fullmatch(cell)):
        return cell
    try:
        (scalar,) = _parse([match[match.lastindex or 0]])
    except (ValueError, SyntaxError):
        return cell
    return cell_text(scalar) or ""


def _parse(tokens: list[str]) -> list[Any]:
    """The outermost values that the tokens spell. Numbers stay text.

    Commas are optional, since numpy prints none.
    """
    stack: list[tuple[str, list[Any]]] = [("", [])]
    for token in tokens:
        if token in _CLOSERS and len(stack) <= MAX_DEPTH:
            stack.append((_CLOSERS[token], []))
        elif token == stack[-1][0]:
            parts = stack.pop()[1]
            stack[-1][1].append(_close(token, parts))
        elif token == ":" and stack[-1][0] == "}":
            stack[-1][1].append(_COLON)
        elif token in "[](){}:'\"" or token == "...":
            raise ValueError(token)
        else:
            stack[-1][1].append(_unquote(token) if token[0] in "'\"" else _WORDS.get(token, token))
    ((_, parsed),) = stack
    return parsed


def _close(closer: str, parts: list[Any]) -> Any:
    """The container that a bracket closes. Braces without colons are a PostgreSQL array."""
    if closer != "}" or (parts and _COLON not in parts):
        return parts
    if parts[1::3] != [_COLON] * parts.count(_COLON):
        raise ValueError("misplaced colon")
    return dict(zip(parts[::3], parts[2::3], strict=True))


def _unquote(token: str) -> str:
    if "\\" not in token:
        return token[1:-1]
    with warnings.catch_warnings(action="ignore"):  # of escapes that Python does not know
        return ast.literal_eval(token)
