"""One list of terms, evaluated on all rows and ready to be cut to a sample."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from factoriv.design import formulaic_bridge as bridge
from factoriv.design.arrays import Block, Columns, Tap, Terms
from factoriv.design.terms import Atom, FactorCall, Term, label_of
from factoriv.design.variables import Category, Evaluator, Numbers, carry_faults, match_levels
from factoriv.errors import DataError, FactorIVError, FormulaError, count
from factoriv.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    check_size,
    combine,
    dense,
    recode,
    representatives,
    side_by_side,
)
from factoriv.numerics.basis import MAX_RANK

_SPARSE_FROM = 500_000  # cells; below this, dense algebra is quicker


@dataclass(frozen=True)
class _Numeric:
    names: list[str]
    values: Floats
    clean: bool  # no hole and no infinity, so no further pass is needed


class Side:
    """Plain numeric terms are read directly; categories and their products go to formulaic."""

    def __init__(self, terms: Sequence[Term], evaluator: Evaluator, fill_holes: bool = False):
        self.evaluator, self.fill_holes = evaluator, fill_holes
        self.terms = sorted((term for term in terms if term[0].kind != "factors"), key=len)
        check_size(len(evaluator.table), len(self.terms), "These terms", "Use fewer terms or lags.")
        self.parts: list[_Numeric | Term] = []
        for shifts, run in groupby(self.terms, key=self._plain_shifts):
            if shifts is None:
                self.parts += map(self._general, run)
                continue
            atoms = [term[0] for term in run]
            values = evaluator.table.matrix([atom.source for atom in atoms])
            self.parts.append(_numeric([a.label for a in atoms], evaluator.shift(values, shifts)))
        readers: dict[FactorCall, list[Atom]] = {}
        for term in terms:
            if term[0].kind == "factors":
                readers.setdefault(term[0].source, []).append(term[0])
        self.blocks = [_FactorSide(call, atoms, evaluator) for call, atoms in readers.items()]

    def _plain_shifts(self, term: Term) -> tuple[tuple[str, int], ...] | None:
        plain = len(term) == 1 and term[0].kind == "column"
        return term[0].shifts if plain and self.evaluator.table.is_numeric(term[0].source) else None

    def _general(self, term: Term) -> _Numeric | Term:
        found = [self.evaluator.value(atom) for atom in term]
        numbers = [value for value in found if isinstance(value, Numbers)]
        label = label_of(term)
        if len(numbers) == len(term) == 1:
            names = [label if key is None else f"{label}[{key}]" for key in numbers[0].fields]
            return _numeric(names, numbers[0].values)
        if len(numbers) < len(term) or any(value.fields != (None,) for value in numbers):
            return term
        columns = [value.values for value in numbers]
        with np.errstate(all="ignore"):
            return _numeric([label], carry_faults(np.prod(columns, axis=0), columns))

    def _coded_atoms(self) -> list[Atom]:
        return list(dict.fromkeys(a for p in self.parts if isinstance(p, tuple) for a in p))

    @property
    def has_holes(self) -> bool:
        return self.fill_holes and any(isinstance(p, _Numeric) and not p.clean for p in self.parts)

    def missing(self) -> Iterator[tuple[str, Mask]]:
        """Each cause of an unusable row, and the rows it affects."""
        numeric = [part for part in self.parts if isinstance(part, _Numeric)]
        if not self.fill_holes:
            for part in numeric:
                if not part.clean:
                    yield from zip(part.names, np.isnan(part.values).T, strict=True)
        elif numeric and not any(part.clean for part in numeric):
            yield "", np.all([np.isnan(part.values).all(axis=1) for part in numeric], axis=0)
        for atom in self._coded_atoms():
            yield atom.label, self.evaluator.value(atom).missing()
        for block in self.blocks:
            yield from block.missing()

    def levels(self, rows: Ints) -> dict[str, list[Any]]:
        """The levels of each category that occur in `rows`."""
        return {
            atom.label: [value.levels[code] for code in np.flatnonzero(seen)]
            for atom in self._coded_atoms()
            if isinstance(value := self.evaluator.value(atom), Category)
            for seen in [np.bincount(value.codes[rows])]
        }

    def columns(
        self,
        rows: Ints,
        intercept: bool = True,
        after: Sequence[Term] = (),
        levels: Mapping[str, list[Any]] | None = None,
    ) -> Columns:
        """Cut to `rows`, coding categories as if an intercept and the terms `after` came first."""
        coded = self._code(rows, intercept, after, levels) if self._coded_atoms() else {}
        everything = len(rows) == len(self.evaluator.table) and (np.diff(rows) > 0).all()
        names: list[str] = []
        dummies: set[str] = set()
        pieces: list[Matrix] = [np.zeros((len(rows), 0))]
        for is_coded, parts in groupby(self.parts, key=lambda part: isinstance(part, tuple)):
            run: list[Any] = list(parts)
            if is_coded:
                labels = [name for term in run for name in coded[term][0]]
                cells = sparse.hstack([coded[term][1] for term in run], format="csr")
                pieces.append(sparse.csr_array(cells)[coded[run[0]][2]])
                names += labels
                dummies.update(labels)
                continue
            for part in run:
                pieces.append(part.values if everything else part.values[rows])
                names += part.names
                if not part.clean:
                    _refuse_infinite(part.names, pieces[-1])
        filled = sum(piece.size for piece in pieces)
        if len(rows) * len(names) < max(_SPARSE_FROM, 4 * filled):
            pieces = [dense(piece) for piece in pieces]
        return Columns(side_by_side(pieces), tuple(names), frozenset(dummies))

    def _code(
        self,
        rows: Ints,
        intercept: bool,
        after: Sequence[Term],
        levels: Mapping[str, list[Any]] | None,
    ) -> dict[Term, tuple[list[str], Matrix, Ints]]:
        """Code each distinct combination of values once; a census has a few thousand."""
        atoms = set(self._coded_atoms())
        # Only a term made of the same atoms can change how a category is coded.
        terms = [term for term in (*after, *self.terms) if atoms.issuperset(term)]
        values, codings = {}, []
        for atom in self._coded_atoms():
            value = self.evaluator.value(atom)
            if isinstance(value, Numbers):
                value = Numbers(value.values[rows], value.fields)
                _refuse_infinite([atom.label] * len(value.fields), value.values)
                codings += [pd.factorize(column)[0] for column in value.values.T]
            else:
                value = Category(value.codes[rows], value.levels, value.call)
                if levels is None:
                    seen = [value.levels[c] for c in np.flatnonzero(np.bincount(value.codes))]
                    value = Category(recode(value.codes), seen, value.call)
                else:
                    value = match_levels(atom.label, value, levels[atom.label])
                codings.append(value.codes)
            values[atom] = value
        _refuse_too_many_dummies(terms, values)
        cell = combine(codings)
        example = representatives(cell)
        try:
            factors = {a.label: self._factor(a, value, example) for a, value in values.items()}
            labels = [tuple(self._label(atom, values) for atom in term) for term in terms]
            pieces = bridge.code_terms(labels, factors, len(example), intercept)
        except FactorIVError:
            raise
        except Exception as error:
            message = f"The categories could not be coded: {error}"
            raise FormulaError(message, self.evaluator.formula, terms[-1][0].span) from error
        return {term: (*piece, cell) for term, piece in zip(terms, pieces, strict=True)}

    @staticmethod
    def _label(atom: Atom, known: Mapping[Atom, Any]) -> str:
        return next(other.label for other in known if other == atom)  # lag(x) is lag(x, 1)

    def _factor(self, atom: Atom, value: Numbers | Category, rows: Ints) -> Any:
        if isinstance(value, Numbers):
            return bridge.numeric_factor(value.values[rows], value.fields)
        labels = pd.Series(pd.Categorical.from_codes(value.codes[rows], value.levels))

        def checked(values: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
            if levels is not None and (unlisted := set(value.levels) - set(levels)):
                raise DataError(f"{atom.label} leaves out the levels {sorted(unlisted)}.")
            return bridge.transforms()["C"](values, *arguments, levels=levels, **options)

        return bridge.evaluate(value.call, self.evaluator.names(_values=labels, C=checked), {})

    def cut(
        self, rows: Ints, weights: Floats | None, intercept: bool = True, after: Sequence[Term] = ()
    ) -> Terms:
        blocks = tuple(block.cut(rows, weights) for block in self.blocks)
        return Terms(self.columns(rows, intercept, after), blocks)


class _FactorSide:
    """One ``factors(...)`` call, and the lags and differences through which it is read."""

    def __init__(self, call: FactorCall, readers: list[Atom], evaluator: Evaluator) -> None:
        self.call, self.readers, self.timeline = call, readers, evaluator.timeline
        self.panel = Side(call.terms, evaluator, dict(call.options).get("missing") != "drop")
        self.causes = [(name or call.label, mask) for name, mask in self.panel.missing()]
        self.observed = ~np.any([np.zeros(len(evaluator.table)), *dict(self.causes).values()], 0)
        self.taps = []
        for atom in readers:
            rows, signs = np.where(self.observed, np.arange(len(self.observed)), -1)[None], [1.0]
            for kind, periods in atom.shifts:
                earlier = evaluator.earlier(periods)
                moved = np.where(earlier < 0, -1, rows[:, earlier])
                rows = moved if kind == "lag" else np.vstack([rows, moved])
                signs = signs if kind == "lag" else signs + [-sign for sign in signs]
            self.taps.append(Tap(atom.label, rows, np.array(signs)))

    def missing(self) -> Iterator[tuple[str, Mask]]:
        for atom, tap in zip(self.readers, self.taps, strict=True):
            if atom.shifts:
                yield tap.label.format(self.call.label), (tap.rows < 0).any(axis=0)
            else:
                yield from self.causes

    def cut(self, rows: Ints, weights: Floats | None) -> Block:
        own = rows
        if any(atom.shifts for atom in self.readers):  # lags come before any row is dropped
            order = np.argsort(self.timeline.positions(), kind="stable")
            own = order[self.observed[order]]
        place = np.zeros(len(self.observed), dtype=int)
        place[own] = np.arange(len(own))
        return Block(
            self.call.label,
            dict(self.call.options),
            self.panel.cut(own, weights),
            tuple(Tap(tap.label, place[tap.rows[:, rows]], tap.signs) for tap in self.taps),
            None if weights is None else np.nan_to_num(weights[own]),
            self.panel.has_holes,
        )


def _numeric(names: list[str], values: Floats) -> _Numeric:
    with np.errstate(all="ignore"):
        return _Numeric(names, values, bool(np.isfinite(np.ones(len(values)) @ values).all()))


def _refuse_infinite(names: Sequence[str], values: Floats) -> None:
    for name, rows in zip(names, np.isinf(values).sum(axis=0), strict=True):
        if rows:
            raise DataError(
                f"{name} is infinite or undefined in {count(rows, 'row')}, as the log of zero or "
                "of a negative number is. Correct those rows, or set them to NaN to drop them."
            )


def _refuse_too_many_dummies(terms: Sequence[Term], values: Mapping[Atom, Any]) -> None:
    for term in terms:
        found = [values[atom] for atom in term]
        width = math.prod(len(v.levels if isinstance(v, Category) else v.fields) for v in found)
        if width > MAX_RANK:
            raise DataError(
                f"{label_of(term)} would make {width:,} dummies, past the limit of {MAX_RANK:,}. "
                "Absorb it instead, as in y ~ x | group."
            )
