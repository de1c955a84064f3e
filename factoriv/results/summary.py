"""Lay out one fit for reading."""

import math
from collections.abc import Sequence

from factoriv.inference.hypothesis import HypothesisTest
from factoriv.notes import Note, texts
from factoriv.report.cells import Cell, Grid, at_most, decimals_for, number, probability
from factoriv.report.document import Summary
from factoriv.results.view import Coefficient, View

_LONGEST_FACT = 400  # characters


def summarize(
    view: View, alpha: float, tests: Sequence[HypothesisTest], remarks: Sequence[Note]
) -> Summary:
    """The facts, the coefficients and `tests`, with `remarks` on them before the fit's notes."""
    grids = [_facts(view), _coefficients(view, alpha)]
    available = [test for test in tests if not test.reason]
    if available:
        header = ["", "statistic", "df", "p-value", "Null hypothesis"]
        grids.append(Grid("lrrrl", [header], [[_test(test) for test in available]]))

    notes = texts(remarks)
    if any(row.is_at_floor for row in view.coefficients(alpha).values()):
        notes.append("A p-value after ≤ is the least that so many replicates can give.")
    other_instruments = [test.computed_on for test in available if test.computed_on]
    if other_instruments:
        notes.append(f"The tests are computed on {other_instruments[0]}.")
    for reason in dict.fromkeys(test.reason for test in tests if test.reason):
        names = ", ".join(test.name for test in tests if test.reason == reason)
        notes.append(f"{names}: not available, because {reason}.")
    return Summary(f"{view.title} estimates for {view.outcome}", grids, notes + texts(view.notes))


def _facts(view: View) -> Grid:
    rows: list[list[Cell]] = []
    for key, fact in view.facts.items():
        text = " ".join(fact.split())
        if len(text) > _LONGEST_FACT:
            text = text[:_LONGEST_FACT] + "..."
        rows.append([key, text])

    rsquared = view.rsquared.get("plain", math.nan)
    if math.isfinite(rsquared):
        text = f"{rsquared:.4f}"
        if "within" in view.rsquared:
            text += f" ({view.rsquared['within']:.4f} within)"
        rows.append(["R-squared", text])
    return Grid("lp", [], [rows])


def _coefficients(view: View, alpha: float) -> Grid:
    ratio = "t" if view.t_tails else "z"
    pvalue = f"P>|{ratio}|" if view.draws is None else "p"
    header = ["", "coef", "std err", ratio, pvalue, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [_coefficient(name, row) for name, row in view.coefficients(alpha).items()]
    return Grid("lrrrrrr", [header], [rows])


def _coefficient(name: str, row: Coefficient) -> list[Cell]:
    fewest = 4 if abs(row.estimate) < 1e4 else 1
    decimals = max(decimals_for([row.estimate], [row.error]) - 1, fewest)
    return [
        name,
        number(row.estimate, decimals),
        number(row.error, decimals),
        number(row.t_ratio, 2),
        at_most(row.pvalue) if row.is_at_floor else probability(row.pvalue),
        number(row.lower, decimals),
        number(row.upper, decimals),
    ]


def _test(test: HypothesisTest) -> list[Cell]:
    df = number(test.df, 0 if float(test.df).is_integer() else 1)
    return [test.name, number(test.statistic, 3), df, probability(test.pvalue), test.null]
