"""From a spec and a table to a design: one row mask for every variable, weight and key."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from factoriv.design.arrays import Columns, Design
from factoriv.design.dtypes import as_floats, categorize, holds_numbers, refuse_numbers_as_text
from factoriv.design.expansion import Expander
from factoriv.design.sides import Side
from factoriv.design.syntax import base_level, columns_in
from factoriv.design.table import Table
from factoriv.design.terms import FactorCall, Term, label_of
from factoriv.design.timeline import Timeline, read_timeline
from factoriv.design.values import missing_in_any
from factoriv.design.variables import Evaluator
from factoriv.errors import DataError, FactorIVError, IdentificationError, count, listing
from factoriv.formula.spec import Node, Spec
from factoriv.formula.tokens import parse_python
from factoriv.numerics.arrays import Floats, Ints, Mask, combine, dense, side_by_side

_MOST_SHOWN = 30  # instruments that an error writes out


class Source:
    """The data with its keys, weights and blocks: what several formulas can share."""

    def __init__(
        self,
        data: object,
        entity: object,
        time: object,
        weights: object,
        blocks: Mapping[str, object] | None,
        scope: Mapping[str, object],
        calls: Collection[str],
    ) -> None:
        if not isinstance(blocks, Mapping | None):
            raise FactorIVError('blocks must be a mapping, such as {"Z": ["z1", "z2"]}.')
        self.table = Table(data)
        self.scope = scope
        self.calls = calls
        self.table.load(key for key in (entity, time, weights) if isinstance(key, str))
        self.timeline = read_timeline(self.table, entity, time)
        self.expander = Expander(self.table, blocks or {}, scope)
        self._entity_given = entity is not None
        self._time_given = time is not None
        self.weights_name = ""
        self.weights: Floats | None = None
        if weights is not None:
            column = self.table.key(weights, "weights")
            self.weights_name = column.name
            self.weights = _read_weights(column.name, column.values)

    def missing(self) -> Iterator[tuple[str, Mask]]:
        """Each key or weight that makes rows unusable, and those rows."""
        for name, mask in self.timeline.missing().items():
            given = self._time_given if name == self.timeline.time_name else self._entity_given
            # An index that nobody named as a key, and that cannot serve as one, costs no rows.
            if given or not self.timeline.fault:
                yield name, mask
        if self.weights is not None:
            yield self.weights_name, np.isnan(self.weights)
            yield "a weight of zero", self.weights == 0

    def determined_by(self, spec: Spec) -> set[str]:
        """The columns behind a formula's outcome and endogenous terms."""
        self.expander.expand(spec, [spec.outcome, spec.endogenous], reserved=())
        return self.expander.used

    def clusters(self, groups: object) -> dict[str, Ints]:
        """Read one or two cluster variables, given by name or as arrays."""
        variables = _cluster_variables(groups, rows=len(self.table))
        if len(variables) not in (1, 2):
            raise FactorIVError(f"groups takes one or two cluster variables; got {len(variables)}.")
        clusters: dict[str, Ints] = {}
        for variable in variables:
            name, values = self.table.key(variable, "groups")
            if name in clusters:
                name = f"{name} (2)"
            clusters[name], _ = categorize(name, values)
        return clusters


def _cluster_variables(groups: object, rows: int) -> Sequence[object]:
    """Split `groups` into variables, each a column's name or one value per row."""
    if isinstance(groups, pd.DataFrame):
        return [groups.iloc[:, position] for position in range(groups.shape[1])]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T if len(groups) == rows else groups)
    if not isinstance(groups, list | tuple):
        return [groups]
    is_one_value_per_row = len(groups) == rows and rows > 2
    return [groups] if is_one_value_per_row else groups


def _read_weights(name: str, values: pd.Series) -> Floats:
    if not holds_numbers(values):
        refuse_numbers_as_text(name, values)
        raise DataError(f"The weights in {name} are not numbers.")
    weights = as_floats(values)
    for fault, rows in {"negative": weights < 0, "infinite": np.isinf(weights)}.items():
        if rows.any():
            raise DataError(f"The weights in {name} are {fault} in {count(rows.sum(), 'row')}.")
    return weights


@dataclass(frozen=True)
class Sample:
    """The rows that a fit uses, and why it lost the others."""

    rows: Ints  # positions in the data, sorted by entity and time
    available: int
    dropped: dict[str, int]  # rows lost to each cause, most first; causes can overlap


def select_sample(
    timeline: Timeline, causes: Iterable[tuple[str, Mask]], within: Mask | None = None
) -> Sample:
    """Keep the rows, of all or of those `within`, that none of the named `causes` rules out."""
    keep = np.ones(len(timeline.period), dtype=bool) if within is None else within.copy()
    available = int(keep.sum())
    dropped: dict[str, int] = {}
    for name, mask in causes:
        lost = int(np.count_nonzero(mask if within is None else mask & within))
        if lost:
            dropped[name] = max(lost, dropped.get(name, 0))
            keep &= ~mask
    dropped = {name: dropped[name] for name in sorted(dropped, key=lambda name: -dropped[name])}
    if not keep.any():
        shown = listing(f"{name} ({rows:,})" for name, rows in dropped.items())
        message = f"No row is left once missing values are dropped: {shown}."
        if timeline.time_name:
            message += f" Lags count {timeline.time_name} in {timeline.unit}."
        raise DataError(message)
    rows = np.flatnonzero(keep)
    if not follows_row_order(timeline):
        rows = rows[np.argsort(timeline.positions()[rows], kind="stable")]
    return Sample(rows=rows, available=available, dropped=dropped)


def follows_row_order(timeline: Timeline) -> bool:
    """Whether there is neither an entity nor a time."""
    return timeline.entity is None and not timeline.time_name


class Plan:
    """A spec's terms, evaluated on every row.

    With `joint`, the instruments are coded as a continuation of the controls. Without it they
    are conditioning variables, which may well repeat a control.
    """

    def __init__(
        self, spec: Spec, source: Source, joint: bool, reserved: Iterable[str] = ()
    ) -> None:
        self.spec = spec
        self.source = source
        self.joint = joint
        timeline = source.timeline

        term_options = {name: value for name, value in spec.options if isinstance(value, Node)}
        sides = [spec.outcome, spec.endogenous, spec.controls, spec.instruments, spec.absorbed]
        keys = {timeline.entity_name, timeline.time_name, source.weights_name, *reserved}
        expanded = source.expander.expand(spec, [*sides, *term_options.values()], reserved=keys)
        outcome, endogenous, controls, instruments, absorbed, *extra = expanded
        source.table.load(source.expander.used)

        if len(outcome) != 1 or len(outcome[0]) != 1:
            raise spec.error("The outcome must be one numeric column.", spec.outcome.span)
        if spec.method != "ols" and not endogenous:
            raise spec.error("The bracket has no endogenous term.", spec.endogenous.span)
        self._refuse_control_in_bracket(endogenous, instruments)
        self._refuse_two_roles(outcome, endogenous, controls)
        extra_terms = [term for terms in extra for term in terms]
        self._refuse_as_instrument(outcome, instruments + extra_terms, why="is the outcome")
        self._refuse_as_instrument(endogenous, instruments, why="is endogenous")
        if joint:
            exogenous = set(map(frozenset, controls))
            instruments = [term for term in instruments if frozenset(term) not in exogenous]

        self.evaluator = Evaluator(
            spec.text, source.table, timeline, scope=source.scope, calls=source.calls
        )
        self.outcome = Side(outcome, self.evaluator)
        self.endogenous = Side(endogenous, self.evaluator)
        self.controls = Side(controls, self.evaluator)
        self.instruments = Side(instruments, self.evaluator, are_instruments=joint)
        self.extra = {
            name: Side(terms, self.evaluator)
            for name, terms in zip(term_options, extra, strict=True)
        }
        self.absorbed = absorbed
        self.effects = {
            label_of(term): [self.evaluator.category(atom) for atom in term] for term in absorbed
        }

    def _refuse_control_in_bracket(self, endogenous: list[Term], instruments: list[Term]) -> None:
        """``[price*air ~ z*air]`` is R's way to say that air is a control."""
        shared = set(map(frozenset, endogenous)) & set(map(frozenset, instruments))
        sides = [
            " + ".join(label_of(term) for term in terms if frozenset(term) not in shared)
            for terms in (endogenous, instruments)
        ]
        if shared and all(sides) and len(instruments) <= _MOST_SHOWN and self.spec.method == "iv":
            controls = " + ".join(label_of(t) for t in endogenous if frozenset(t) in shared)
            raise IdentificationError(
                f"{controls} is endogenous, so it cannot be an instrument. If it is exogenous, it "
                f"belongs among the controls: {controls} + [{sides[0]} ~ {sides[1]}]."
            )

    def _refuse_two_roles(
        self, outcome: list[Term], endogenous: list[Term], controls: list[Term]
    ) -> None:
        role_of = {frozenset(term): "the outcome" for term in outcome}
        for role, terms in {"endogenous": endogenous, "a control": controls}.items():
            for term in terms:
                other_role = role_of.get(frozenset(term))
                if other_role is not None:
                    message = f"{label_of(term)} cannot be both {other_role} and {role}."
                    raise self.spec.error(message, term[0].span)
            role_of |= {frozenset(term): role for term in terms}

    def _refuse_as_instrument(self, banned: list[Term], terms: Sequence[Term], why: str) -> None:
        """Neither a banned term, nor another function of the one column that it transforms."""
        banned_columns = self.sole_inputs(banned)
        banned_terms = set(map(frozenset, banned))
        for term in terms:
            atom = term[0]
            if isinstance(atom.source, FactorCall):
                if not atom.shifts:
                    self._refuse_as_instrument(banned, atom.source.terms, why)
                continue
            shared = banned_columns & self.inputs(term)
            if shared or frozenset(term) in banned_terms:
                name = min(shared, default=label_of(term))
                raise IdentificationError(
                    f"{name} {why}, so {label_of(term)} cannot be an instrument; with itself as "
                    f"the instrument a term is fitted by OLS. Its lags are fine. Take it out of "
                    f"a block with Z - {name}, or reduce other instruments with factors(), csa() "
                    "or lasso()."
                )

    def inputs(self, term: Term) -> set[str]:
        """The columns that a term reads in the current period."""
        columns: set[str] = set()
        for atom in term:
            if atom.shifts:
                continue
            if atom.kind == "column":
                columns.add(atom.text)
            elif atom.kind == "code":
                columns |= columns_in(parse_python(atom.text), self.source.table, shifted=False)
        return columns

    def sole_inputs(self, terms: Sequence[Term]) -> set[str]:
        """The columns behind those terms that read just one, such as x for ``log(x)``."""
        inputs = [self.inputs(term) for term in terms]
        return {name for columns in inputs if len(columns) == 1 for name in columns}

    def base_levels(self) -> list[str]:
        """How the columns are named of each endogenous category's base, if the user chose it."""
        bases = []
        for atom in {atom for term in self.endogenous.terms for atom in term}:
            chosen = base_level(parse_python(atom.text)) if atom.kind == "code" else None
            if chosen is not None:
                bases.append(f"{atom.label}[{chosen}]")
        return bases

    def missing(self) -> Iterator[tuple[str, Mask]]:
        """Each term that makes rows unusable, and those rows."""
        for side in (self.outcome, self.endogenous, self.controls, self.instruments):
            yield from side.missing()
        for side in self.extra.values():
            yield from side.missing()
        for name, categories in self.effects.items():
            yield name, missing_in_any(categories)

    def design(self, rows: Ints, clusters: Mapping[str, Ints]) -> Design:
        """Every array of the model, on the sample `rows`."""
        weights = self.source.weights
        has_constant = self.spec.intercept or bool(self.effects)
        has_intercept = self.spec.intercept and not self.effects  # effects absorb it

        outcome = self.outcome.columns(rows)
        if outcome.dummies or len(outcome.names) != 1:
            name = label_of(self.outcome.terms[0])
            raise DataError(f"The outcome {name} must be one numeric column.")
        controls = self.controls.columns(rows, intercept=has_constant)
        if has_intercept:
            controls = with_intercept(controls)
        endogenous = self.endogenous.columns(
            rows, intercept=has_constant, after=self.controls.terms
        )
        _refuse_clashing_names(controls.names + endogenous.names, has_intercept)
        endogenous = replace(endogenous, values=dense(endogenous.values))
        if self.joint:
            instruments = self.instruments.cut(
                rows, weights, intercept=has_constant, after=self.controls.terms
            )
        else:
            instruments = self.instruments.cut(rows, weights)

        return Design(
            outcome=outcome,
            endogenous=endogenous,
            controls=controls,
            instruments=instruments,
            timeline=self.source.timeline.take(rows),
            rows=rows,
            weights=None if weights is None else weights[rows],
            effects={
                name: combine([category.codes[rows] for category in categories])
                for name, categories in self.effects.items()
            },
            clusters={name: pd.factorize(codes[rows])[0] for name, codes in clusters.items()},
            extra={name: side.columns(rows) for name, side in self.extra.items()},
            categories=self.controls.categories(rows),
        )


def _refuse_clashing_names(regressors: Sequence[str], has_intercept: bool) -> None:
    """Names must be distinct, and only the intercept may be called Intercept."""
    names = pd.Index(regressors)
    if names.has_duplicates:
        name = names[names.duplicated()][0]
    elif not has_intercept and "Intercept" in regressors:
        name = "Intercept"
    else:
        return
    raise DataError(f"Two terms would be named '{name}'. Rename that column.")


def with_intercept(controls: Columns) -> Columns:
    """`controls`, after a column of ones."""
    values = side_by_side([np.ones((controls.values.shape[0], 1)), controls.values])
    return Columns(values, names=("Intercept", *controls.names), dummies=controls.dummies)
