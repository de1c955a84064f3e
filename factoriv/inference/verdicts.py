"""What the diagnostics imply for the estimates and their intervals, in words."""

from collections.abc import Callable

import numpy as np

from factoriv.inference.diagnostics import effective_f_threshold
from factoriv.inference.fitting import Fit
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.inference.many_instruments import F_TILDE_THRESHOLD, MANY, has_many_instruments
from factoriv.notes import Kind, Note

Diagnostics = Callable[[str], HypothesisTest]  # one equation's, by row

_RULE_OF_THUMB = 10  # Staiger and Stock (1997)
_LARGE_BIAS = 0.4  # standard errors, at which a 95% interval covers 93%
_WEIGHTS_SHARE = 0.03  # moments to an independent unit, from which GMM's errors are too small
_CONSEQUENCE = "The estimates may be biased and their intervals too short."


def strength_row(terms: int) -> str:
    """The diagnostic that measures the instruments' strength for so many endogenous terms."""
    return "kleibergen_paap_f" if terms > 1 else "effective_f"


def verdicts(fit: Fit, diagnostics: Diagnostics) -> list[Note]:
    """Reasons to doubt the intervals of a fit of one equation."""
    estimator = fit.procedure.estimator
    terms = fit.problems[0].terms
    if estimator.allows_many_instruments and has_many_instruments(fit):
        pretest = diagnostics("f_tilde")
        if not pretest.reason:
            return _weak_for_the_jackknife(pretest)
    weak = strength_remarks(diagnostics, terms)
    return weak or _many_instrument_bias(fit) + _estimated_weights(fit)


def strength_remarks(diagnostics: Diagnostics, terms: int) -> list[Note]:
    """Say plainly when the first stage is weak."""
    test = diagnostics(strength_row(terms))
    if test.reason or terms > 1:
        # Inverting the covariance of many moments inflates a robust F. Cragg-Donald's needs none.
        classical = diagnostics("cragg_donald_f")
        if classical.statistic < _RULE_OF_THUMB and not test.statistic < _RULE_OF_THUMB:
            return [_weak(f"the {classical.name}", classical.statistic)]
    if test.reason:
        return []
    name = "the effective F" if terms == 1 else f"the {test.name}"
    if test.statistic < _RULE_OF_THUMB:
        return [_weak(name, test.statistic)]
    if terms == 1 and test.statistic < effective_f_threshold(test.df):
        text = (
            f"The instruments may be weak: {name} is {test.statistic:.1f}, below the "
            f"{effective_f_threshold(test.df):.1f} that rules out a 10% bias."
        )
        return [Note(Kind.WEAK, text, {"f": test.statistic})]
    return []


def _weak(name: str, statistic: float) -> Note:
    text = f"Weak instruments: {name} is {statistic:.1f}, below {_RULE_OF_THUMB}. {_CONSEQUENCE}"
    return Note(Kind.WEAK, text, {"f": statistic})


def _weak_for_the_jackknife(pretest: HypothesisTest) -> list[Note]:
    if pretest.statistic > F_TILDE_THRESHOLD:
        return []
    text = (
        f"Weak instruments, even for the jackknife: F-tilde is {pretest.statistic:.1f}, below "
        f"{F_TILDE_THRESHOLD}. {_CONSEQUENCE}"
    )
    return [Note(Kind.WEAK, text, {"f_tilde": pretest.statistic})]


def _many_instrument_bias(fit: Fit) -> list[Note]:
    """Nagar's (1959) bias of 2SLS: ``x'Pe`` has the mean ``(K - p - 1) cov(u, e)``, for p terms.

    That mean is set against the statistic's own deviation. Under dependence, cov(u, e) is summed
    as the covariance sums it.
    """
    problem = fit.problems[0]
    basis = fit.equations[0].instrument.basis
    excess = basis.rank - problem.terms - 1
    if not fit.procedure.estimator.leans_toward_ols or basis.rank <= MANY or not fit.has_errors:
        return []
    x = problem.x_basis.carrier
    noise = basis.residual(x)
    errors = fit.estimate.residuals[0]
    scores = (x - noise) * errors[:, None]
    spread = np.sqrt(problem.dependence.sum_squares(scores))
    design_effect = spread**2 / np.sum(problem.dependence.per_observation(scores) ** 2, axis=0)
    mean = excess * design_effect * (noise.T @ errors) / (problem.free_rows - basis.rank)
    bias = float(np.max(np.abs(mean) / spread))
    if not bias > _LARGE_BIAS:
        return []
    text = (
        f"With {basis.rank:,} instruments, {fit.procedure.estimator.title} leans toward OLS by "
        f"about {bias:.1f} standard errors."
    )
    dependence = problem.dependence
    can_leave_out = not dependence.multiway and dependence.frequency is None
    if can_leave_out and not problem.has_nested_instruments(dependence.groups()):
        text += " estimator='hful' does not."
    return [Note(Kind.BIAS, text, {"bias": bias})]


def _estimated_weights(fit: Fit) -> list[Note]:
    """Efficient GMM's errors ignore that its weight matrix was fitted to the same moments."""
    dependence = fit.covariance.dependence
    if not fit.procedure.estimator.estimates_weights or fit.covariance.homoskedastic:
        return []
    problem = fit.problems[0]
    extra = fit.equations[0].instrument.basis.rank - problem.terms
    units = (dependence.cluster_count or problem.free_rows) / (dependence.maxlags + 1)
    if extra <= max(MANY / 2, _WEIGHTS_SHARE * units):
        return []
    text = (
        f"The weight matrix has {extra:,} overidentifying moments to fit, which makes these errors "
        "too small. Those of 2SLS, LIML and HFUL need no such weights."
    )
    return [Note(Kind.ERRORS, text, {"moments": extra})]
