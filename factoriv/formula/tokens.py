"""Split a formula into tokens that remember where they stood."""

import ast
import re
import warnings
from collections.abc import Collection, Iterator
from typing import NamedTuple

from factoriv.errors import FormulaError, Span, suggest
from factoriv.formula.spec import MAX_NESTING

MAX_LENGTH = 2_000_000
_MAX_CODE_DEPTH = 200

_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!\w))
    |(?P<name>\w[\w\u0300-\u036f]*(?:\.[\w\u0300-\u036f]+)*)
    |(?P<quoted>`[^`]+`)
    |(?P<string>{_STRING})
    |(?P<symbol>\.\.|\*\*|%in%|[-+*/:^~|,=.()\[\]{{])""",
    re.VERBOSE,
)
_OPENING = re.compile(r"\s*\(")
_INSIDE_CODE = re.compile(rf"{_STRING}|`[^`]+`|[()\[\]{{}}\"'`]")
_BACKTICKS = re.compile(rf"({_STRING})|`([^`]+)`")


class Token(NamedTuple):
    kind: str  # number, name, quoted, string, call, code, end, or the symbol itself
    text: str
    span: Span


def tokenize(formula: str, calls: Collection[str]) -> Iterator[Token]:
    """Yield tokens. A call that is not one of `calls` is Python, and comes as one token."""
    if len(formula) > MAX_LENGTH:
        raise FormulaError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    start = 0
    while start < len(formula):
        found = _TOKEN.match(formula, start)
        if found is None:
            char = formula[start]
            fault = f"This {char} is never closed" if char in "`'\"" else f"Unexpected {char!r}"
            advice = "Put a column name with unusual characters between backticks."
            raise FormulaError(f"{fault}. {advice}", formula, (start, start + 1))
        kind, text, end = str(found.lastgroup), found.group(), found.end()
        opening = _OPENING.match(formula, end) if kind == "name" else None
        if opening and text in calls:
            kind, end = "call", opening.end()
        elif opening or text == "{":
            hint = suggest(text, calls) if opening else ""
            end = _closing(formula, opening.end() - 1 if opening else start)
            kind, text = "code", formula[start:end] if opening else formula[start + 1 : end - 1]
            _check_python(text, formula, (start, end), hint)
        elif kind in ("quoted", "string"):
            text = text[1:-1]
        elif kind == "symbol":
            kind = text
        if kind != "space":
            yield Token(kind, text, (start, end))
        start = end
    yield Token("end", "", (start, start + 1))


def _closing(formula: str, opening: int) -> int:
    depth = 0
    for found in _INSIDE_CODE.finditer(formula, opening):
        if found.group() in "`'\"":
            raise FormulaError(f"This {found.group()} is never closed.", formula, found.span())
        depth += (found.group() in "([{") - (found.group() in ")]}")
        if depth > MAX_NESTING:
            raise too_deep(formula, found.span())
        if depth == 0:
            return found.end()
    raise FormulaError(f"This {formula[opening]} is never closed.", formula, (opening, opening + 1))


def too_deep(formula: str, span: Span) -> FormulaError:
    return FormulaError(f"Terms nest deeper than the limit of {MAX_NESTING}.", formula, span)


def _check_python(source: str, formula: str, span: Span, hint: str) -> None:
    try:
        level: list[ast.AST] = [parse_python(source)]
    except (SyntaxError, ValueError):
        raise FormulaError(f"This term is not valid Python.{hint}", formula, span) from None
    except (RecursionError, MemoryError):
        pass
    else:
        for _ in range(_MAX_CODE_DEPTH):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
            if not level:
                return
    message = f"This term chains more operations than the limit of {_MAX_CODE_DEPTH}."
    raise FormulaError(message, formula, span)


def parse_python(source: str) -> ast.expr:
    """Parse a Python term. A backticked name becomes a `Name` whose id keeps the backticks."""
    names: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if found.group(1):
            return found.group(1)
        key = f"_quoted_{len(names)}_"
        names[key] = found.group()
        return f" {key} "

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(_BACKTICKS.sub(stand_in, source).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree
