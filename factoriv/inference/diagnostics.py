"""Overidentification, instrument strength and endogeneity, under the fit's covariance.

The definitions are ivreg2's (Baum, Schaffer and Stillman 2007).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from factoriv.errors import FactorIVError
from factoriv.estimation.solver import (
    SingularMoments,
    efficient_step,
    stacked_moments,
    whitener,
)
from factoriv.inference.fitting import Fit, absorbed, moment_count
from factoriv.inference.hypothesis import HypothesisTest, chi_squared
from factoriv.numerics.arrays import Floats
from factoriv.numerics.basis import TOLERANCE, Basis, orthonormalize

_VALID = "the instruments are valid"
_WEAK = "the instruments are weak"


def hansen_j(fit: Fit) -> HypothesisTest:
    """The minimised GMM criterion, jointly over the equations."""
    covariance = fit.covariance
    name = "Sargan J" if covariance.homoskedastic else "Hansen J"
    equations = [e for e in fit.equations if e.problem.x.shape[1]] or fit.equations
    problems, instruments = [e.problem for e in equations], [e.instrument for e in equations]
    bases = [instrument.underlying for instrument in instruments if instrument.underlying]
    if len(bases) < len(instruments):
        return HypothesisTest(
            name, _VALID, reason=next(i.about for i in instruments if not i.underlying)
        )
    cross, moment = stacked_moments(problems, bases)
    df = cross.shape[0] - cross.shape[1]
    reason = covariance.too_few_groups(moment_count(problems, bases))
    if not df or reason:
        return HypothesisTest(
            name, _VALID, reason=reason if df else "the model is exactly identified"
        )

    k_class = fit.options.estimator in ("liml", "fuller") and instruments[0].basis is bases[0]
    if k_class:
        residuals = fit.estimate.residuals
    else:
        slopes = [
            np.linalg.lstsq(*stacked_moments([p], [b]), rcond=None)[0]
            for p, b in zip(problems, bases, strict=True)
        ]
        residuals = [p.y - p.x @ slope for p, slope in zip(problems, slopes, strict=True)]
    try:
        meat = covariance.meat(list(zip(bases, residuals, strict=True)))
        statistic = efficient_step(cross, moment, meat)[2]
        if k_class and covariance.homoskedastic:  # ivreg2 takes Sargan's at the k-class estimate
            statistic = float(np.sum((whitener(meat) @ bases[0].coordinates(residuals[0])) ** 2))
    except SingularMoments as error:
        return HypothesisTest(name, _VALID, reason=str(error))
    note = "; ".join(dict.fromkeys(filter(None, (instrument.about for instrument in instruments))))
    return chi_squared(name, _VALID, statistic, df, note)


class ReducedForm:
    """One equation's regressions on the instruments that were not fitted to its regressors."""

    def __init__(self, fit: Fit, at: int = 0) -> None:
        self.problem, instrument = fit.equations[at].problem, fit.equations[at].instrument
        if instrument.underlying is None:
            raise FactorIVError(instrument.about)
        self.basis: Basis = instrument.underlying
        self.covariance, self.note = fit.covariance, instrument.about
        self.size, self.terms = self.basis.rank, self.problem.x.shape[1]
        self.parameters = (
            self.size + self.problem.controls.rank + absorbed(self.problem, fit.covariance)
        )
        self.x = self.problem.x_basis.carrier
        self.slopes = self.basis.coordinates(self.x)

    def meat(self, *residuals: Floats) -> Floats:
        if reason := self.covariance.too_few_groups(moment_count([self.problem], [self.basis])):
            raise SingularMoments(reason)
        return self.covariance.meat([(self.basis, errors) for errors in residuals])

    def wald(self, values: Floats, score: bool = False, along: Floats | None = None) -> float:
        """Chi-squared for "no instrument explains `values`", optionally `along` some directions."""
        moments = self.basis.coordinates(values)
        meat = self.meat(values if score else self.basis.residual(values))
        if along is not None:
            moments, meat = along.T @ moments, along.T @ meat @ along
        return float(np.sum((whitener(meat) @ moments) ** 2))

    def f_scale(self, statistic: float, df: int) -> float:
        return statistic / df / self.covariance.small_sample_factor(self.parameters)

    @cached_property
    def _weakest(self) -> tuple[Floats, Floats, float]:
        """The combination of regressors that the instruments explain least."""
        left, correlations, right = np.linalg.svd(self.slopes)
        return self.x @ right[-1], left[:, self.terms - 1 :], float(correlations[-1] ** 2)

    def kleibergen_paap_lm(self, name: str) -> HypothesisTest:
        values, along, _ = self._weakest
        statistic, df = self.wald(values, True, along), self.size - self.terms + 1
        return chi_squared(name, "the model is not identified", statistic, df, self.note)

    def kleibergen_paap_f(self, name: str) -> HypothesisTest:
        values, along, _ = self._weakest
        statistic = self.f_scale(self.wald(values, False, along), self.size)
        return HypothesisTest(name, _WEAK, statistic, self.size, note=self.note)

    def cragg_donald_f(self, name: str) -> HypothesisTest:
        share, free = self._weakest[2], self.problem.free_rows - self.size
        note = "; ".join(filter(None, [self.note, "assumes homoskedasticity"]))
        return HypothesisTest(
            name, _WEAK, share / (1 - share) * free / self.size, self.size, note=note
        )

    def effective_f(self, name: str) -> HypothesisTest:
        """Montiel Olea and Pflueger (2013). `df` is their effective degrees of freedom."""
        if self.terms > 1:
            return HypothesisTest(name, _WEAK, reason="it is defined for one endogenous term")
        meat = self.meat(self.basis.residual(self.x[:, 0]))
        trace, largest = np.trace(meat), np.linalg.eigvalsh(meat)[-1]
        df = float(21 * trace**2 / (np.sum(meat**2) + 20 * trace * largest))
        statistic = self.f_scale(float(np.sum(self.slopes**2) / trace), 1)
        critical = f"5% critical value for 10% bias {effective_f_threshold(df):.1f}"
        return HypothesisTest(
            name, _WEAK, statistic, df, note="; ".join(filter(None, [self.note, critical]))
        )

    @cached_property
    def noise(self) -> Basis:
        return orthonormalize(self.basis.residual(self.x), floor=np.full(self.terms, TOLERANCE))

    def endogeneity(self, name: str) -> HypothesisTest:
        """The rise in J when the endogenous terms join the instruments, both on the OLS S."""
        y, bases = self.problem.y, [self.basis, self.noise]
        moments = moment_count([self.problem], [self.basis]) + self.noise.rank
        if reason := self.covariance.too_few_groups(moments):
            raise SingularMoments(reason)
        errors = y - self.x @ (self.x.T @ y)
        meat = self.covariance.meat([(basis, errors) for basis in bases])
        cross = np.vstack([basis.coordinates(self.x) for basis in bases])
        moment, size = np.concatenate([basis.coordinates(y) for basis in bases]), self.size
        rise = efficient_step(cross, moment, meat)[2]
        rise -= efficient_step(cross[:size], moment[:size], meat[:size, :size])[2]
        null = "the endogenous terms are exogenous"
        return chi_squared(name, null, max(rise, 0.0), self.noise.rank, self.note)

    def first_stage(self, term: int) -> tuple[float, float, float, str]:
        """Partial R-squared, F, Sanderson and Windmeijer's (2016) conditional F, and a note."""
        x, others = self.problem.x[:, term], np.delete(self.problem.x, term, axis=1)
        share = float(np.sum(self.basis.coordinates(x) ** 2) / np.sum(x**2))
        if share > 1 - TOLERANCE**2:
            return 1.0, np.inf, np.nan, "the instruments reproduce this term exactly"
        others = others / np.linalg.norm(others, axis=0)
        fitted = np.linalg.lstsq(
            self.basis.coordinates(others), self.basis.coordinates(x), rcond=None
        )
        try:
            plain = self.wald(x)
            conditional = self.wald(x - others @ fitted[0]) if self.terms > 1 else plain
        except SingularMoments as error:
            return share, np.nan, np.nan, str(error)
        df = self.size - self.terms + 1
        return share, self.f_scale(plain, self.size), self.f_scale(conditional, df), self.note


def effective_f_threshold(df: float) -> float:
    """Montiel Olea and Pflueger's simplified critical value, for a worst-case bias of 10%."""
    from scipy.special import chndtrix

    return float(chndtrix(0.95, df, 10 * df) / df)


DIAGNOSTICS: dict[str, tuple[str, Callable[[ReducedForm, str], HypothesisTest]]] = {
    "kleibergen_paap_lm": ("Kleibergen-Paap LM", ReducedForm.kleibergen_paap_lm),
    "kleibergen_paap_f": ("Kleibergen-Paap F", ReducedForm.kleibergen_paap_f),
    "cragg_donald_f": ("Cragg-Donald F", ReducedForm.cragg_donald_f),
    "effective_f": ("Effective F", ReducedForm.effective_f),
    "endogeneity": ("Endogeneity test", ReducedForm.endogeneity),
}

ROWS = ("hansen_j", *DIAGNOSTICS)


def diagnose(fit: Fit, key: str, at: int = 0) -> HypothesisTest:
    if key == "hansen_j":
        return hansen_j(fit)
    name, compute = DIAGNOSTICS[key]
    try:
        return compute(ReducedForm(fit, at), name)
    except FactorIVError as error:
        return HypothesisTest(name, "", reason=str(error))


def first_stages(fit: Fit) -> list[tuple[float, float, float, str]]:
    terms = range(fit.equations[0].problem.x.shape[1])
    try:
        reduced = ReducedForm(fit)
    except FactorIVError as error:
        return [(np.nan, np.nan, np.nan, str(error)) for _ in terms]
    return [reduced.first_stage(term) for term in terms]
