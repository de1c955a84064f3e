"""The parsed form of a formula."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from factoriv.errors import FormulaError, Span

MAX_TERMS = 100_000
MAX_NESTING = 50
SHIFTS = ("lag", "lead", "diff")


@dataclass(frozen=True)
class Node:
    span: Span = field(default=(0, 0), compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Name(Node):
    """A column or a block."""

    name: str


@dataclass(frozen=True)
class Glob(Node):
    pattern: str


@dataclass(frozen=True)
class Run(Node):
    first: str
    last: str


@dataclass(frozen=True)
class Rest(Node):
    """The dot: every numeric column not used elsewhere."""


@dataclass(frozen=True)
class Code(Node):
    """A Python expression, such as ``log(x)``."""

    source: str


@dataclass(frozen=True)
class Sum(Node):
    """Terms added (True) or removed (False), from left to right."""

    items: tuple[tuple[bool, Node], ...] = ()


@dataclass(frozen=True)
class Product(Node):
    """Operands joined by ``:``, ``*`` or ``/``."""

    operator: str
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Power(Node):
    base: Node
    exponent: int


@dataclass(frozen=True)
class Shift(Node):
    """``lag``, ``lead`` or ``diff``. No `periods` means one period, written without a number."""

    kind: str
    terms: Node
    periods: tuple[int, ...] = ()


@dataclass(frozen=True)
class Call(Node):
    """``factors(...)``, or a method that wraps the instrument side."""

    name: str
    terms: Node
    options: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True)
class Spec:
    """A parsed formula. `method` is a key of the method table and `options` are as given."""

    text: str = field(compare=False)
    outcome: Node
    controls: Sum
    intercept: bool = True
    endogenous: Sum = Sum()
    instruments: Node = Sum()
    method: str = "ols"
    options: tuple[tuple[str, Any], ...] = ()
    absorbed: Sum = Sum()

    def error(self, message: str, span: Span) -> FormulaError:
        return FormulaError(message, self.text, span)

    def nodes(self) -> Iterator[Node]:
        lists = [value for _, value in self.options if isinstance(value, Node)]
        sides = (self.outcome, self.controls, self.endogenous, self.instruments, self.absorbed)
        for side in (*sides, *lists):
            yield from walk(side)


def added(*nodes: Node) -> Sum:
    return Sum(tuple((True, node) for node in nodes))


def walk(node: Node) -> Iterator[Node]:
    yield node
    match node:
        case Sum(items):
            for _, item in items:
                yield from walk(item)
        case Product(_, operands):
            for operand in operands:
                yield from walk(operand)
        case Power(inner, _) | Shift(_, inner, _) | Call(_, inner, _):
            yield from walk(inner)
