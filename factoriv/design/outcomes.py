"""A left side that is a block, taken apart into outcomes that each stand alone."""

import re
from dataclasses import dataclass

import numpy as np

from factoriv.design.source import Source
from factoriv.design.terms import Atom, label_of
from factoriv.design.values import Numbers, carry_faults
from factoriv.design.variables import Evaluator
from factoriv.errors import DataError, FactorIVError
from factoriv.formula.spec import Spec
from factoriv.numerics.arrays import Floats


@dataclass(frozen=True)
class Outcome:
    """A `variable`, so many periods ahead."""

    name: str
    text: str  # as a formula has it
    variable: str
    horizon: int


def outcomes_of(spec: Spec, source: Source, cumulative: bool) -> tuple[list[Outcome], set[str]]:
    """Each outcome, and the columns behind them all. Cumulative ones are added to the table."""
    (terms,) = source.expander.expand(spec, [spec.outcome], reserved=source.keys)
    used = set(source.expander.used)
    source.table.load(used)
    if not terms:
        raise spec.error("No outcome is left.", spec.outcome.span)
    evaluator = Evaluator(spec.text, source.table, source.timeline, source.scope, source.calls)
    outcomes = []
    for term in terms:
        if len(term) > 1:
            message = f"The outcome {label_of(term)} must be one column; write I(a * b)."
            raise spec.error(message, spec.outcome.span)
        variable, horizon = _at_horizon_zero(term[0])
        outcome = Outcome(_text(term[0]).strip("`"), _text(term[0]), _text(variable), horizon)
        if cumulative and horizon < 0:
            raise FactorIVError(f"cumulative=True sums leads, but {outcome.name} is a lag.")
        if cumulative and horizon:
            name = f"sum(lead({outcome.variable.replace('`', '')}, 0:{horizon}))"
            source.table.attach(name, _sum_of_leads(variable, horizon, evaluator))
            outcome = Outcome(name, f"`{name}`", outcome.variable, horizon)
        outcomes.append(outcome)
    if cumulative and not any(outcome.horizon for outcome in outcomes):
        raise FactorIVError("cumulative=True needs leads on the left, as in lead(y, 0:12).")
    return outcomes, used


def _at_horizon_zero(atom: Atom) -> tuple[Atom, int]:
    """The atom without its outermost lead, and the periods of that. A lag's are negative."""
    if not atom.shifts or atom.shifts[-1][0] != "lag":
        return atom, 0
    return Atom(atom.kind, atom.source, atom.shifts[:-1], atom.label, atom.span), -atom.shifts[-1][
        1
    ]


def _text(atom: Atom) -> str:
    """The formula that gives just this atom."""
    text = atom.text
    if atom.kind == "column" and not re.fullmatch(r"[^\W\d]\w*", text):
        text = f"`{text}`"
    elif atom.kind == "code" and not re.fullmatch(r"[\w.]+\([^()]*(\([^()]*\)[^()]*)*\)", text):
        text = f"I({text})"
    for kind, periods in atom.shifts:
        if kind == "lag" and periods < 0:
            text = f"lead({text}, {-periods})"
        elif kind == "diff" and periods == 1:
            text = f"diff({text})"
        else:
            text = f"{kind}({text}, {periods})"
    return text


def _sum_of_leads(variable: Atom, horizon: int, evaluator: Evaluator) -> Floats:
    value = evaluator.value(variable)
    if not isinstance(value, Numbers) or value.values.shape[1] > 1:
        raise DataError(f"The outcome {_text(variable)} must be one numeric column.")
    leads = [evaluator.shift(value.values, [("lag", -ahead)]) for ahead in range(horizon + 1)]
    with np.errstate(all="ignore"):
        return carry_faults(np.sum(leads, axis=0), leads)[:, 0]
