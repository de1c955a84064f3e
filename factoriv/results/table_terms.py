"""The upper part of a table: which coefficients it shows, and how."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

from factoriv.errors import FactorIVError, choose, suggest
from factoriv.options import significance
from factoriv.report.cells import Cell, Hint, decimals_for, interval, number
from factoriv.results.view import Coefficient, View, level

Below = Literal["se", "t", "ci"]
Stars = bool | Sequence[float] | Mapping[float, str] | None
Patterns = str | Sequence[str] | None

_STARS = {0.1: "*", 0.05: "**", 0.01: "***"}


def read_stars(stars: Stars) -> dict[float, str]:
    """Levels and their marks, the strictest first."""
    if isinstance(stars, Mapping):
        marks = dict(stars)
    elif isinstance(stars, Sequence):
        marks = {cut: "*" * rank for rank, cut in enumerate(sorted(stars, reverse=True), 1)}
    else:
        marks = _STARS if stars else {}
    return {significance(cut): str(marks[cut]) for cut in sorted(marks)}


def decimals_of(row: Sequence[Coefficient | None]) -> int:
    """What one term needs across the columns."""
    present = [coefficient for coefficient in row if coefficient]
    return decimals_for([c.estimate for c in present], [c.error for c in present])


def starred(coefficient: Coefficient | None, decimals: int, marks: Mapping[float, str]) -> Cell:
    """The cell of an estimate; empty if the model lacks the term."""
    if coefficient is None:
        return ""
    earned = [mark for cut, mark in marks.items() if coefficient.pvalue < cut]
    return number(coefficient.estimate, decimals, stars=earned[0] if earned else "")


class SecondLine:
    """What stands under each estimate, with its row label and its legend."""

    def __init__(self, below: Below, alpha: float) -> None:
        self.kind = choose("below", below, ("se", "t", "ci"))
        if self.kind == "se":
            self.hint = Hint("std. error")
            self.legend = "Standard errors in parentheses."
        elif self.kind == "t":
            self.hint = Hint("t")
            self.legend = "t statistics in parentheses."
        else:
            self.hint = Hint(f"{level(alpha)} interval")
            self.legend = f"{level(alpha)} confidence intervals in brackets."

    def cell(self, coefficient: Coefficient | None, decimals: int) -> Cell:
        """The cell for one model; empty if it lacks the term."""
        if coefficient is None:
            return ""
        if self.kind == "se":
            return number(coefficient.error, decimals, brackets="()")
        if self.kind == "t":
            return number(coefficient.t_ratio, 2, brackets="()")
        return interval(coefficient.lower, coefficient.upper, decimals)


def terms_to_show(
    views: Sequence[View], keep: Patterns, drop: Patterns, order: Patterns
) -> list[str]:
    """Endogenous terms first and the intercept last, unless `order` says otherwise."""
    leading = [name for view in views if not view.is_system for name in view.endogenous]
    names = list(dict.fromkeys(leading + [name for view in views for name in view.names]))
    names.sort(key=lambda name: name == "Intercept")

    kept = names if keep is None else _matching("keep", keep, names)
    dropped = _matching("drop", drop, names)
    in_order = dict.fromkeys(_matching("order", order, names) + kept)
    return [name for name in in_order if name in kept and name not in dropped]


def _matching(argument: str, patterns: Patterns, names: list[str]) -> list[str]:
    """The names that some patterns match, where ``*`` is any text."""
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
        if pattern in names:
            found.append(pattern)
            continue
        expression = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
        matches = [name for name in names if expression.fullmatch(name)]
        if not matches:
            raise FactorIVError(
                f"{argument} names '{pattern}', which no model has.{suggest(pattern, names)}"
            )
        found += matches
    return found
