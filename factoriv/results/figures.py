"""Feed a fit's details to the plots."""

from collections.abc import Callable
from typing import Any

import numpy as np

from factoriv.errors import FactorIVError
from factoriv.inference.anderson_rubin import ConfidenceSet, Curve
from factoriv.numerics.components import best_counts
from factoriv.report import plots
from factoriv.results.base import BaseResults

_AXIS_TITLES = {
    "amse": "Approximate MSE",
    "cv": "Cross-validated first-stage error (share of variance)",
    "rss": "First-stage residual share of variance",
    "correlation": "Correlation of instrument and regressor",
    "k": "Number of instruments, k",
    "at": "Last period of the first regime",
    "bandwidth": "Bandwidth",
}


def of_details(results: BaseResults) -> dict[str, Callable[[Any, str | None, float], Any]]:
    """The plots that these results have the details for."""
    known = results._record.details

    def scree(ax: Any, term: str | None, alpha: float) -> Any:
        shares, used = known["eigenvalues"].values[:, 1], len(known["loadings"].columns)
        return plots.scree(plots.axes(ax), shares, best_counts(known["criteria"].values), used)

    def loadings(ax: Any, term: str | None, alpha: float) -> Any:
        detail = known["loadings"]
        return plots.loadings(
            plots.axes(ax), detail.values, list(detail.index or ()), detail.columns
        )

    def criterion(ax: Any, term: str | None, alpha: float) -> Any:
        path = results.details["criterion"].iloc[:, 0]
        best = int(path.argmax() if path.name == "correlation" else path.argmin())
        at = path.index.to_timestamp() if hasattr(path.index, "to_timestamp") else path.index
        titles = _AXIS_TITLES[path.index.name], _AXIS_TITLES[path.name]
        return plots.criterion(plots.axes(ax), at, path.to_numpy(), best, *titles)

    def first_stage(ax: Any, term: str | None, alpha: float) -> Any:
        name, details = results._term(term), results.details
        if name not in details["first_stage"]:
            raise FactorIVError(f"{name} is not endogenous, so it has no first stage.")
        index = details["indices"][f"{name}: index 1"]
        actual, fitted = details["partialled"][name], details["first_stage"][name]
        return plots.first_stage(plots.axes(ax), index, actual, fitted, name)

    needs = {
        scree: "eigenvalues",
        loadings: "loadings",
        criterion: "criterion",
        first_stage: "first_stage",
    }
    return {plot.__name__: plot for plot, detail in needs.items() if detail in known}


def anderson_rubin(
    results: BaseResults, ax: Any, term: str, curve: Curve, found: ConfidenceSet
) -> Any:
    if term != found.term:
        raise FactorIVError(f"The Anderson-Rubin test is about {found.term}, not {term}.")
    estimate, error = results.params[term], np.nan_to_num(results.bse[term], nan=curve.unit / 10)
    marks = [end for interval in found.intervals for end in interval if np.isfinite(end)]
    marks += [estimate - 3 * error, estimate + 3 * error]
    margin = np.ptp(marks) / 4
    values = np.linspace(min(marks) - margin, max(marks) + margin, 400)
    pvalues = curve.test.pvalue(np.array([curve(value) for value in values]))
    return plots.pvalue_curve(
        plots.axes(ax), values, pvalues, found.intervals, found.alpha, estimate, term
    )
