"""Expand a spec's blocks and products into a flat list of terms."""

import ast
import builtins
import copy
import fnmatch
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from factoriv.design.dtypes import refuse_numbers_as_text
from factoriv.design.formulaic_bridge import transforms
from factoriv.design.syntax import columns_in, variables_in
from factoriv.design.table import Table
from factoriv.design.terms import Atom, FactorCall, Term, label_of, time_shift
from factoriv.errors import DataError, Span, suggest, warn
from factoriv.formula import spec as nodes
from factoriv.formula.spec import MAX_TERMS, Node, Spec
from factoriv.formula.tokens import parse_python

_LONGEST_LABEL = 40  # characters of a factors() call's terms that its label shows


class Expander:
    """Resolves names against the data, the given blocks and the caller's variables."""

    spec: Spec  # the formula being expanded

    def __init__(
        self, table: Table, blocks: Mapping[str, object], scope: Mapping[str, object]
    ) -> None:
        self.table = table
        self.scope = scope
        self.blocks = {str(name): self._members(str(name), blocks[name]) for name in blocks}
        self.used: set[str] = set()  # the columns that the last expansion named or reserved
        self._blocks_from_scope: dict[str, list[str]] = {}
        self._dot_columns: list[str] | None = None  # None while they are still being found

    def _members(self, name: str, value: object) -> list[str]:
        """The columns of a block. One that holds values, not names, is added to the table."""
        members = _as_names(value)
        if members is None:
            return self.table.attach(name, value)
        for member in members:
            if member not in self.table:
                hint = suggest(member, self.table.names)
                raise DataError(f"The block {name} lists '{member}', which is no column.{hint}")
        return members

    def block(self, name: str) -> list[str] | None:
        """The columns that `name` stands for, short of looking at the caller's variables."""
        if name in self.blocks:
            return self.blocks[name]
        if name in self.table.blocks:
            return self.table.blocks[name]
        if name in self.table:
            return [name]
        return self._numbered(name) or self._numbered(name + "_") or None

    def _numbered(self, stem: str) -> list[str]:
        """The columns named `stem` and a number, in the order of the numbers."""
        family = [
            name
            for name in self.table.names
            if name.startswith(stem) and _is_digits(name.removeprefix(stem))
        ]
        return sorted(family, key=lambda name: int(name.removeprefix(stem)))

    def expand(
        self, spec: Spec, sides: Collection[Node], reserved: Collection[str]
    ) -> list[list[Term]]:
        """The terms of each side. `reserved` columns are used outside the formula."""
        self.spec = spec
        self.used = set(reserved)
        self._dot_columns = []
        if any(isinstance(node, nodes.Rest) for node in spec.nodes()):
            # A first pass, in which the dot stands for nothing, shows what is left for it.
            self._dot_columns = None
            for side in sides:
                self.terms(side)
            self._dot_columns = self._unused_numeric_columns()
        return [self.terms(side) for side in sides]

    def _unused_numeric_columns(self) -> list[str]:
        numeric = []
        for name in self.table.names:
            if name in self.used:
                continue
            if self.table.is_numeric(name):
                numeric.append(name)
            else:
                refuse_numbers_as_text(name, self.table.column(name))
        return numeric

    def terms(self, node: Node) -> list[Term]:
        """The terms that one node stands for."""
        match node:
            case nodes.Sum():
                return self._sum(node)
            case nodes.Product():
                return self._product(node)
            case nodes.Power():
                return self._power(node)
            case nodes.Shift():
                return self._shift(node)
            case nodes.Slopes():
                self.terms(node.terms)  # so that their columns count as used
                return self.terms(node.groups)
            case nodes.Call():
                return [(self._factors(node),)]
            case nodes.Code():
                return self._code(node)
        names = self._columns(node)
        self.used.update(names)
        if len(names) > 1:
            self._check_numeric(names, node)
        if isinstance(node, nodes.Name) and [name.casefold() for name in names] == [
            node.name.casefold()
        ]:
            return [(Atom("column", names[0], label=node.name, span=node.span),)]  # as written
        return [(Atom("column", name, label=name, span=node.span),) for name in names]

    def _sum(self, node: nodes.Sum) -> list[Term]:
        kept: dict[frozenset[Atom], Term] = {}
        for item in node.items:
            terms = self.terms(item.node)
            if item.adds:
                for term in terms:
                    kept.setdefault(frozenset(term), term)
                self._check_count(len(kept), item.node)
            else:
                for term in terms:
                    kept.pop(frozenset(term), None)
        return list(kept.values())

    def _product(self, node: nodes.Product) -> list[Term]:
        left, right = map(self.terms, node.operands)
        if node.operator == "/":  # (a + b) / c is a + b + a:b:c
            all_of_left = tuple(atom for term in left for atom in term)
            return left + self._interactions([all_of_left], right, node)
        interactions = self._interactions(left, right, node)
        if node.operator == "*":
            return left + right + interactions
        return interactions

    def _power(self, node: nodes.Power) -> list[Term]:
        base = self.terms(node.base)
        if len(base) == 1 and node.exponent > 1:
            name = label_of(base[0])
            warn(f"In a formula, a power of {name} is {name}. Write I({name}**{node.exponent}).")
        terms = base
        for _ in range(min(node.exponent, len(base)) - 1):
            terms = _distinct(terms + self._interactions(terms, base, node))
        return terms

    def _interactions(self, left: list[Term], right: list[Term], node: Node) -> list[Term]:
        """Each term on the left times each on the right."""
        self._check_count(len(left) * len(right), node)
        if any(atom.kind == "factors" for term in left + right for atom in term):
            message = "factors() cannot be interacted. Use the columns of fiv.extract_factors."
            raise self.spec.error(message, node.span)
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)  # a:a is a

    def _shift(self, node: nodes.Shift) -> list[Term]:
        terms = self.terms(node.terms)
        self._check_count(len(terms) * len(node.periods), node)
        if node.kind == "diff" and (0 in node.periods or any(len(term) > 1 for term in terms)):
            message = "diff needs a non-zero period and single terms; write a:b as I(a * b)."
            raise self.spec.error(message, node.span)
        return [
            tuple(_shifted(atom, node, periods) for atom in term)
            for periods in node.periods or (1,)
            for term in terms
        ]

    def _factors(self, node: nodes.Call) -> Atom:
        text = self._text_of(node.terms)
        if len(text) > _LONGEST_LABEL:
            text = text[: _LONGEST_LABEL - 3] + "..."
        call = FactorCall(tuple(self.terms(node.terms)), node.options, label=f"factors({text})")
        if not call.terms and self._dot_columns is not None:
            raise self.spec.error("No columns are left in this block.", node.span)
        return Atom("factors", call, label="{}", span=node.span)  # each factor's name fills the {}

    def _code(self, node: nodes.Code) -> list[Term]:
        """One term, or one for each column of a block that the code names, as in ``log(Z)``."""
        tree = parse_python(node.source)
        blocks = {}
        for variable in variables_in(tree):
            members = self._block_in_code(variable.id)
            if members:
                blocks[variable.id] = members
        if len(blocks) > 1:
            message = f"A term can use one block; found {', '.join(blocks)}."
            raise self.spec.error(message, node.span)

        trees = [tree]
        if blocks:
            block, members = blocks.popitem()
            trees = [_with_column(tree, block, member) for member in members]
        terms: list[Term] = []
        for tree in trees:
            label = ast.unparse(tree)
            tree = self._with_columns_respelled(tree)
            self.used.update(columns_in(tree, self.table))
            terms.append((Atom("code", ast.unparse(tree), label=label, span=node.span),))
        return terms

    def _with_columns_respelled(self, tree: ast.expr) -> ast.expr:
        """Where a name in the code is nothing else, the column that differs from it in case."""
        for name in {variable.id for variable in variables_in(tree)}:
            if name in self.table or name in self.scope or hasattr(builtins, name):
                continue
            column = None if name in transforms() else self.table.spelling(name.strip("`"))
            if column:
                tree = _with_column(tree, name, column)
        return tree

    def _block_in_code(self, name: str) -> list[str] | None:
        # A caller's scalar, such as k in I(x**k), must not be mistaken for the columns k1, k2.
        if name not in self.blocks and (name in self.table or np.isscalar(self.scope.get(name))):
            return None
        return self.block(name)

    def _columns(self, node: Node) -> list[str]:
        """The columns behind a name, a pattern, a run or the dot."""
        match node:
            case nodes.Name():
                return self._named(node.name, node.span)
            case nodes.Glob():
                return self._matching(node.pattern, node.span)
            case nodes.Run():
                return self._between(node.first, node.last, node.span)
        if self._dot_columns is None:
            return []
        if not self._dot_columns:
            raise self.spec.error("No numeric column is left for '.' to stand for.", node.span)
        return self._dot_columns

    def _named(self, name: str, span: Span) -> list[str]:
        columns = self._blocks_from_scope.get(name) or self.block(name)
        if columns:
            return columns
        value = self.scope.get(name)
        is_data = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
        if is_data:
            columns = self._blocks_from_scope.setdefault(name, self._members(name, value))
            if columns:
                return columns
        other_case = self.table.spelling(name)
        if other_case:
            return [other_case]
        stems = [column.rstrip("0123456789_") for column in self.table.names]
        hint = suggest(name, [*stems, *self.table.names, *self.blocks, *self.table.blocks])
        raise self.spec.error(f"There is no column or block '{name}'.{hint}", span)

    def _matching(self, pattern: str, span: Span) -> list[str]:
        names = self.table.names
        matcher = re.compile(fnmatch.translate(pattern))
        columns = [name for name in names if name == pattern or matcher.match(name)]
        if not columns:
            raise self.spec.error(f"No column matches this pattern.{suggest(pattern, names)}", span)
        return columns

    def _between(self, first: str, last: str, span: Span) -> list[str]:
        names = self.table.names
        for name in (first, last):
            if name not in names:
                raise self.spec.error(f"There is no column '{name}'.{suggest(name, names)}", span)
        columns = names[names.index(first) : names.index(last) + 1]
        if not columns:
            raise self.spec.error(f"'{last}' comes before '{first}' in the data.", span)
        return columns

    def _check_numeric(self, names: list[str], node: Node) -> None:
        """A named block may hold categories, but a pattern or a run takes them in by accident."""
        for name in names:
            if self.table.is_numeric(name):
                continue
            refuse_numbers_as_text(name, self.table.column(name))
            if not isinstance(node, nodes.Name):
                raise DataError(
                    f"{self._text_of(node)} takes in '{name}', which is not "
                    f"numeric. Narrow the block, and add C({name}) if you want its dummies."
                )

    def _check_count(self, terms: int, node: Node) -> None:
        if terms > MAX_TERMS:
            message = f"This expands to {terms:,} terms, past the limit of {MAX_TERMS:,}."
            raise self.spec.error(message, node.span)

    def _text_of(self, node: Node) -> str:
        start, end = node.span
        return self.spec.text[start:end]


def _as_names(block: object) -> list[str] | None:
    """The column names that a block lists, or None if it holds something else."""
    if isinstance(block, str):
        return [block]
    if not isinstance(block, list | tuple | range) and np.ndim(cast(ArrayLike, block)) != 1:
        return None
    members = cast(Iterable[str], block)
    return list(members) if all(isinstance(member, str) for member in members) else None


def _shifted(atom: Atom, node: nodes.Shift, periods: int) -> Atom:
    """`atom`, moved by one of the periods of `node`."""
    if periods == 0:
        return atom
    arguments = f"{atom.label}, {periods}" if node.periods else atom.label
    shifts = (*atom.shifts, time_shift(node.kind, periods))
    return replace(atom, shifts=shifts, label=f"{node.kind}({arguments})")


def _with_column(tree: ast.expr, block: str, column: str) -> ast.expr:
    """A copy of the code with `column` in place of `block`."""
    tree = copy.deepcopy(tree)
    for variable in variables_in(tree):
        if variable.id == block:
            variable.id = column if column.isidentifier() else f"`{column}`"
    return tree


def _is_digits(text: str) -> bool:
    return text.isascii() and text.isdigit()


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """`terms` without repeats, where a:b repeats b:a."""
    kept: dict[frozenset[Atom], Term] = {}
    for term in terms:
        kept.setdefault(frozenset(term), term)
    return list(kept.values())
