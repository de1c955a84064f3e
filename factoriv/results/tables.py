"""Several fits side by side."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from factoriv.errors import FactorIVError, choose, suggest
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.options import significance, whole_number
from factoriv.report import plots
from factoriv.report.cells import (
    Cell,
    Grid,
    Hint,
    decimals_for,
    interval,
    number,
    probability,
)
from factoriv.report.document import Printable
from factoriv.results.base import BaseResults, level
from factoriv.results.linear import Results, SystemResults

_STARS = {0.1: "*", 0.05: "**", 0.01: "***"}
_BELOW = {"se": "Standard errors", "t": "t statistics", "ci": "confidence intervals"}
_TUNING = {
    "r": "Factors (r)",
    "k": "Instruments (k)",
    "mean_k": "Mean instruments",
    "L": "Indices (L)",
    "bandwidth": "Bandwidth",
    "at": "Break after",
    "degree": "Sieve degree",
}
_DEFAULT_STATS = ("method", "nobs", "tuning", "absorbed", "covariance", "first_stage", "j")
_STATS = (*_DEFAULT_STATS, "rsquared")


class Table(Printable):
    """What `factoriv.table` returns."""

    def __init__(
        self,
        columns: Mapping[str, BaseResults],
        grid: Grid,
        caption: str,
        notes: list[str],
        label: str,
    ) -> None:
        self._columns, self._parts = columns, (caption, [grid], notes, label)

    def _content(self) -> tuple[str, Sequence[Grid], Sequence[str], str]:
        return self._parts

    def plot(self, term: str | None = None, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """One coefficient and its interval across the models; the first endogenous by default."""
        return plot_across(self._columns, term, ax, alpha)


def plot_across(columns: Mapping[str, BaseResults], term: str | None, ax: Any, alpha: float) -> Any:
    fits = list(columns.values())
    term = term or next((fit for fit in fits if fit._record.endogenous), fits[0])._term(None)
    having = {title: fit for title, fit in columns.items() if term in fit._record.names}
    if not having:
        fits[0]._term(term)
    estimates = np.array([fit.params[term] for fit in having.values()])
    bounds = np.array([fit.conf_int(alpha).loc[term] for fit in having.values()])
    title = f"Coefficient on {term}, with {level(alpha)} interval"
    return plots.whiskers(ax, list(having), estimates, bounds, title)


def table(
    results: BaseResults | Iterable[BaseResults] | Mapping[Any, BaseResults],
    *,
    below: str | None = "se",
    stars: bool | Sequence[float] | Mapping[float, str] | None = True,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stats: Sequence[str] = _DEFAULT_STATS,
    alpha: float = 0.05,
    caption: str = "",
    label: str = "",
    notes: str | Sequence[str] = (),
) -> Table:
    """Set several fits side by side, for a paper.

    Parameters
    ----------
    results : results, list or dict
        One column each; a dict's keys are the columns' titles.
    below : {"se", "t", "ci", None}
        What stands under each estimate.
    stars : bool, sequence or mapping
        Levels such as ``(0.05, 0.01)``, or levels with their marks. False for none.
    keep, drop, order : str or list of str
        Terms by name, where ``*`` matches any text. `order` lists those that come first.
    labels : mapping
        New names for terms, outcomes and absorbed effects.
    digits : int, optional
        Decimals. By default each row gets what its size calls for.
    stats : list of str
        The rows under the coefficients, from ``"method"``, ``"nobs"``, ``"tuning"``,
        ``"absorbed"``, ``"covariance"``, ``"first_stage"``, ``"j"`` and ``"rsquared"``.
    alpha : float
        Intervals have level ``1 - alpha``.
    caption, label, notes
        Plain text, escaped in every format. `label` is LaTeX's.

    Returns
    -------
    Table
        Prints, shows in Jupyter, and has ``as_text``, ``as_latex``, ``as_html``, ``as_markdown``,
        ``as_csv``, ``save`` and ``plot``.
    """
    columns = _columns(results)
    if not isinstance(labels, Mapping | None):
        raise FactorIVError('labels must be a mapping, such as {"educ": "Schooling"}.')
    fits, marks, labels = list(columns.values()), read_stars(stars), dict(labels or {})
    below = None if below is None else choose("below", below, _BELOW)
    if not re.fullmatch(r"[A-Za-z0-9:._/+-]*", label):
        raise FactorIVError(f"A LaTeX label may hold letters, digits and :._/+-; got {label!r}.")
    known = [n for f in fits for n in (*f._record.names, f._record.outcome, *f._record.absorbed)]
    for name in labels:
        if name not in known:
            raise FactorIVError(f"labels names '{name}', which no model has.{suggest(name, known)}")

    def relabel(name: str) -> str:
        return str(labels.get(name, name))

    shown = [_Column(fit, significance(alpha)) for fit in fits]
    body: list[list[Cell]] = []
    for term in _terms(fits, keep, drop, order):
        found = [column.rows[term] for column in shown if term in column.rows]
        decimals = decimals_for(*np.array(found)[:, :2].T)
        decimals = decimals if digits is None else whole_number("digits", digits, 0)
        body.append([relabel(term), *(c.estimate(term, decimals, marks) for c in shown)])
        if below:
            hint = Hint({"se": "std. error", "t": "t", "ci": f"{level(alpha)} interval"}[below])
            body.append([hint, *(column.below(term, decimals, below) for column in shown)])
    footer = [
        row for name in stats for row in _statistics(choose("stats", name, _STATS), fits, relabel)
    ]

    outcomes = [relabel(fit._record.outcome) for fit in fits]
    header, remarks = [["", *columns]], []
    if len(set(outcomes)) > 1:
        header.append(["", *outcomes])
    else:
        remarks.append(f"Outcome: {outcomes[0]}.")
    if below:
        kind = (
            f"{level(alpha)} {_BELOW[below]} in brackets"
            if below == "ci"
            else f"{_BELOW[below]} in parentheses"
        )
        remarks.append(f"{kind}.")
    remarks += [star_legend(marks)] * bool(marks)
    if {"first_stage", "j"} & set(stats):
        remarks += test_legend(fits)
    remarks += map(str, notes if isinstance(notes, list | tuple) else [notes])
    grid = Grid("l" + "c" * len(fits), header, [part for part in (body, footer) if part])
    return Table(columns, grid, str(caption), [remark for remark in remarks if remark], label)


def _columns(results: Any) -> dict[str, BaseResults]:
    if isinstance(results, Mapping):
        columns = {str(title): fit for title, fit in results.items()}
    else:
        listed = results if isinstance(results, Iterable) else [results]
        columns = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    if not columns or not all(isinstance(fit, BaseResults) for fit in columns.values()):
        raise FactorIVError("table() takes one or more fitted results, as from model.fit().")
    return columns


def read_stars(stars: Any) -> dict[float, str]:
    """Levels and their marks, the strictest first."""
    if not isinstance(stars, Mapping | Sequence):
        stars = _STARS if stars else {}
    elif not isinstance(stars, Mapping):
        stars = {cut: "*" * rank for rank, cut in enumerate(sorted(stars, reverse=True), 1)}
    return {significance(cut): str(stars[cut]) for cut in sorted(stars)}


def star_legend(marks: Mapping[float, str]) -> str:
    return ", ".join(f"{mark} p < {cut:g}" for cut, mark in reversed(list(marks.items()))) + "."


class _Column:
    def __init__(self, fit: BaseResults, alpha: float) -> None:
        values = np.column_stack(
            [fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(alpha)]
        )
        self.rows = dict(zip(fit._record.names, values, strict=True))

    def estimate(self, term: str, decimals: int, marks: Mapping[float, str]) -> Cell:
        if (row := self.rows.get(term)) is None:
            return ""
        return number(row[0], decimals, next((m for cut, m in marks.items() if row[3] < cut), ""))

    def below(self, term: str, decimals: int, kind: str) -> Cell:
        if (row := self.rows.get(term)) is None:
            return ""
        if kind == "ci":
            return interval(row[4], row[5], decimals)
        return number(row[2], 2, "", "()") if kind == "t" else number(row[1], decimals, "", "()")


def _terms(fits: Sequence[BaseResults], keep: Any, drop: Any, order: Any) -> list[str]:
    """Endogenous terms first and the intercept last, unless `order` says otherwise."""
    leading = [name for fit in fits if isinstance(fit, Results) for name in fit._record.endogenous]
    names = list(dict.fromkeys(leading + [name for fit in fits for name in fit._record.names]))
    names.sort(key=lambda name: name == "Intercept")

    def matching(what: str, patterns: Any) -> list[str]:
        found: list[str] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
            wild = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
            if not (hits := [pattern] if pattern in names else list(filter(wild.fullmatch, names))):
                raise FactorIVError(
                    f"{what} names '{pattern}', which no model has.{suggest(pattern, names)}"
                )
            found += hits
        return found

    kept, dropped = names if keep is None else matching("keep", keep), matching("drop", drop)
    return [
        n for n in dict.fromkeys(matching("order", order) + kept) if n in kept and n not in dropped
    ]


def headline_tests(fit: BaseResults) -> tuple[HypothesisTest, HypothesisTest]:
    """First-stage strength and J, where they come without a simulation."""
    absent = HypothesisTest("", "", reason="it does not apply")
    if isinstance(fit, Results) and fit._record.endogenous:
        return fit._strength(), fit._free_j()
    return absent, fit.j_test() if isinstance(fit, SystemResults) else absent


def test_legend(fits: Iterable[BaseResults]) -> list[str]:
    fitted = [
        fit._record.short_title
        for fit in fits
        if any(test.note.startswith("on ") for test in headline_tests(fit))
    ]
    text = (
        f"For {', '.join(dict.fromkeys(fitted))}, tests use the underlying instruments or factors."
    )
    return [text] * bool(fitted)


def tuning_text(value: Any) -> str:
    values = value if isinstance(value, tuple) else [value]
    return ", ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in values)


def _statistics(
    name: str, fits: Sequence[BaseResults], relabel: Callable[[str], str]
) -> list[list[Cell]]:
    records = [fit._record for fit in fits]
    rows: list[list[Cell]] = []
    match name:
        case "method":
            rows = [["Method", *(record.short_title for record in records)]]
        case "nobs":
            rows = [["Observations", *(f"{record.nobs:,}" for record in records)]]
        case "rsquared":
            rows = [["R-squared", *(number(fit.rsquared, 3) for fit in fits)]]
        case "covariance":
            rows = [["Covariance", *(record.cov_label for record in records)]]
        case "tuning":
            for key, title in _TUNING.items():
                rows.append(
                    [title, *(tuning_text(record.tuning.get(key, "")) for record in records)]
                )
        case "absorbed":
            for effect in dict.fromkeys(effect for record in records for effect in record.absorbed):
                answers = ("Yes" if effect in record.absorbed else "No" for record in records)
                rows.append([f"{relabel(effect)} effects", *answers])
        case _:
            tests = [headline_tests(fit)[name == "j"] for fit in fits]
            for title in dict.fromkeys(test.name for test in tests if not test.reason):
                own = [test if test.name == title else HypothesisTest("", "") for test in tests]
                rows.append([title, *(number(test.statistic, 2) for test in own)])
                rows.append([f"{title} p-value", *(probability(test.pvalue) for test in own)])
    return [row for row in rows if any(row[1:])]
