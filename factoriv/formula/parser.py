"""A recursive-descent parser for ``outcome ~ controls + [endogenous ~ instruments] | effects``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from factoriv.errors import FormulaError, Span
from factoriv.formula.spec import (
    MAX_NESTING,
    MAX_TERMS,
    SHIFTS,
    Call,
    Code,
    Glob,
    Name,
    Node,
    Power,
    Product,
    Rest,
    Run,
    Shift,
    Spec,
    Sum,
    walk,
)
from factoriv.formula.tokens import Token, tokenize, too_deep
from factoriv.options import OptionError, check_options, rules_of

MAX_LAG = 10_000
_CONSTANTS = {"true": True, "false": False, "none": None}
_PRECEDENCE = (("*", "/", "%in%"), (":",))  # loosest first


@dataclass(frozen=True)
class _Bracket(Node):
    endogenous: Sum
    instruments: Sum


@dataclass(frozen=True)
class _Intercept(Node):
    present: bool


def parse(formula: str, calls: Mapping[str, type]) -> Spec:
    """Parse `formula`. `calls` maps each method's name to the dataclass of its options."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string; got {type(formula).__name__}.")
    return _Parser(formula, calls).model()


class _Parser:
    def __init__(self, text: str, calls: Mapping[str, type]) -> None:
        self.text, self.calls = text, calls
        self.stream = tokenize(text, [*calls, *SHIFTS])
        self.next = next(self.stream)
        self.ahead: list[Token] = []
        self.end = self.depth = self.terms = 0

    def fail(self, message: str, span: Span | None = None) -> FormulaError:
        return FormulaError(message, self.text, span or self.next.span)

    def take(self) -> Token:
        token, self.end = self.next, self.next.span[1]
        self.next = self.ahead.pop() if self.ahead else next(self.stream, token)
        return token

    def second(self) -> Token:
        self.ahead = self.ahead or [next(self.stream, self.next)]
        return self.ahead[0]

    def accept(self, *kinds: str) -> Token | None:
        return self.take() if self.next.kind in kinds else None

    def expect(self, kind: str, what: str) -> Token:
        if self.next.kind != kind:
            found = "the formula ends" if self.next.kind == "end" else f"found {self.next.text!r}"
            raise self.fail(f"Expected {what}, but {found[:60]}.")
        return self.take()

    def model(self) -> Spec:
        outcome = self.sum()
        self.expect("~", "'~' after the outcome, as in y ~ w + [x ~ z]")
        right = self.sum()
        absorbed = self.sum() if self.accept("|") else Sum()
        if self.next.kind == "~":
            raise self.fail("Put the first stage in a bracket, as in y ~ w + [x ~ z].")
        self.expect("end", "'+' or the end of the formula")
        if len(outcome.items) > 1 or not outcome.items[0][0]:
            raise self.fail("The outcome must be one term; write I(a + b) for a sum.", outcome.span)

        intercept, bracket, controls = True, None, []
        for adds, node in right.items:
            if isinstance(node, _Intercept):
                intercept = node.present == adds
            elif isinstance(node, _Bracket) and adds:
                if bracket:
                    message = "Use one bracket for all endogenous terms: [x1 + x2 ~ z1 + z2]."
                    raise self.fail(message, node.span)
                bracket = node
            else:
                controls.append((adds, node))
        endogenous = bracket.endogenous if bracket else Sum()
        for side in (outcome, Sum(tuple(controls)), endogenous, absorbed):
            self.check_placement(side, instruments=False)
        method, instruments, options = self.method(bracket) if bracket else ("ols", Sum(), ())
        return Spec(
            self.text,
            outcome.items[0][1],
            Sum(tuple(controls)),
            intercept,
            endogenous,
            instruments,
            method,
            options,
            absorbed,
        )

    def method(self, bracket: _Bracket) -> tuple[str, Node, tuple[tuple[str, Any], ...]]:
        side = bracket.instruments
        adds, first = side.items[0]
        if len(side.items) == 1 and adds and isinstance(first, Call) and first.name != "factors":
            self.check_placement(first.terms, instruments=True)
            return first.name, first.terms, first.options
        self.check_placement(side, instruments=True)
        return "factors" if any(isinstance(n, Call) for n in walk(side)) else "iv", side, ()

    def check_placement(self, side: Node, instruments: bool) -> None:
        for node in walk(side):
            if isinstance(node, _Bracket):
                message = "The bracket must be added to the controls: y ~ w + [x ~ z]."
            elif isinstance(node, _Intercept):
                message = "0 and 1 belong among the controls, where they act on both stages."
            elif isinstance(node, Call) and node.name != "factors":
                message = f"{node.name}() must wrap the whole instrument side: "
                message += f"[x ~ {node.name}(...)]."
            elif isinstance(node, Call) and not instruments:
                message = "factors() belongs among the instruments. To use factors elsewhere, "
                message += "add those of fiv.extract_factors to the data."
            else:
                continue
            raise self.fail(message, node.span)

    def sum(self) -> Sum:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise too_deep(self.text, self.next.span)
        start, items = self.next.span[0], []
        sign = self.accept("+", "-")
        while True:
            items.append((sign is None or sign.kind == "+", self.product(0)))
            if not (sign := self.accept("+", "-")):
                break
        self.depth -= 1
        return Sum(tuple(items), span=(start, self.end))

    def product(self, level: int) -> Node:
        if level == len(_PRECEDENCE):
            return self.power()
        start, depth = self.next.span[0], self.depth
        node = self.product(level + 1)
        while operator := self.accept(*_PRECEDENCE[level]):
            self.depth += 1
            if self.depth > MAX_NESTING:
                raise too_deep(self.text, operator.span)
            kind, operands = operator.kind, (node, self.product(level + 1))
            if kind == "%in%":
                kind, operands = "/", (operands[1], operands[0])
            node = Product(kind, operands, span=(start, self.end))
        self.depth = depth
        return node

    def power(self) -> Node:
        base = self.atom()
        if not self.accept("**", "^"):
            return base
        if self.next.kind != "number":
            raise self.fail("Expected a whole number. Write a:b for an interaction.")
        exponent, span = self.integer(), (base.span[0], self.end)
        if exponent < 1:
            raise self.fail("The order of interactions must be at least 1.", span)
        return Power(base, exponent, span=span)

    def atom(self) -> Node:
        self.terms += 1
        if self.terms > MAX_TERMS:
            raise self.fail(f"The formula has more terms than the limit of {MAX_TERMS:,}.")
        token = self.take()
        span, start = token.span, token.span[0]
        match token.kind:
            case "name" | "quoted" if self.accept(".."):
                last = self.accept("quoted") or self.expect("name", "a column name after '..'")
                return Run(token.text, last.text, span=(start, self.end))
            case "name" | "quoted":
                return Name(token.text, span=span)
            case "string":
                return Glob(token.text, span=span)
            case ".":
                return Rest(span=span)
            case "code":
                return Code(token.text, span=span)
            case "number" if token.text in ("0", "1"):
                return _Intercept(token.text == "1", span=span)
            case "number":
                raise self.fail("A number is not a term. Put arithmetic in I(...).", span)
            case "call":
                return self.shift(token) if token.text in SHIFTS else self.call(token)
            case "(":
                inner = self.sum()
                self.expect(")", "')'")
                return inner
            case "[":
                endogenous = self.sum()
                self.expect("~", "'~' between the endogenous terms and the instruments")
                instruments = self.sum()
                self.expect("]", "']' to close the bracket")
                return _Bracket(endogenous, instruments, span=(start, self.end))
        found = "the formula ends" if token.kind == "end" else f"found {token.text!r}"
        raise self.fail(f"Expected a term, but {found}.", span)

    def integer(self) -> int:
        sign = -1 if self.accept("-") else 1
        token = self.expect("number", "a whole number")
        if not token.text.isdigit() or float(token.text) > MAX_LAG:
            raise self.fail(f"Expected a whole number up to the limit of {MAX_LAG:,}.", token.span)
        return sign * int(float(token.text))

    def shift(self, opening: Token) -> Shift:
        terms, periods = self.sum(), range(0)
        if self.accept(","):
            start, first = self.next.span[0], self.integer()
            periods = range(first, (self.integer() if self.accept(":") else first) + 1)
            self.terms += len(periods)
            if not periods:
                raise self.fail("A range of periods must rise, as in 1:4.", (start, self.end))
        self.expect(")", f"')' to close {opening.text}(")
        return Shift(opening.text, terms, tuple(periods), span=(opening.span[0], self.end))

    def call(self, opening: Token) -> Call:
        name, options = opening.text, self.calls[opening.text]
        bare = self.next.kind == ")" or self.second().kind == "="
        terms = Sum() if bare else self.sum()
        given: dict[str, Any] = {}
        places: dict[str, Span] = {}
        while self.next.kind != ")":
            if given or not bare:
                self.expect(",", f"',' or ')' to close {name}(")
            key = self.expect("name", "an option such as r=3; join terms with '+'")
            self.expect("=", f"'=' after the option {key.text}; join terms with '+'")
            if key.text in given:
                raise self.fail(f"The option {key.text} is given twice.", key.span)
            rule = rules_of(options).get(key.text)
            given[key.text] = self.sum() if rule and rule.terms else self.value()
            places[key.text] = (key.span[0], self.end)
            if rule and rule.terms:
                self.check_placement(given[key.text], instruments=True)
        span = (opening.span[0], self.take().span[1])
        try:
            checked = check_options(name, options, given)
            options(**checked).check_call(name, has_terms=not bare)
        except OptionError as error:
            raise self.fail(str(error), places.get(error.name, span)) from None
        return Call(name, terms, tuple(checked.items()), span=span)

    def value(self) -> Any:
        if word := self.accept("name", "string"):
            return _CONSTANTS.get(word.text.lower(), word.text)
        sign = -1 if self.accept("-") else 1
        text = self.expect("number", "a value").text
        return sign * (int(text) if text.isdigit() and len(text) < 19 else float(text))
