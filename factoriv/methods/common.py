"""Panel factor IV: the regressors' own common components as instruments."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from factoriv.design.arrays import Columns
from factoriv.design.problem import Problem
from factoriv.design.timeline import Timeline
from factoriv.errors import DataError, IdentificationError, count, listing
from factoriv.formula.spec import Spec
from factoriv.methods.base import Choices, Detail, Instrument, Tuning, require_enough
from factoriv.methods.classical import use_directly
from factoriv.methods.factor_count import FactorCount, FactorFit, Spectrum
from factoriv.notes import Caution, Kind, Note
from factoriv.numerics.arrays import Floats, centre
from factoriv.numerics.components import fix_signs, leading_eigenpairs
from factoriv.numerics.criteria import factor_criteria
from factoriv.options import option

_NO_TESTS = "the instrument is estimated from the endogenous terms themselves"
_LARGE_BIAS = 6.0  # (N + T) r / sqrt(NT): tests hold their size at 4, and reject 12% at 8
_BIAS_LEFT = 0.4  # standard errors
_PERSISTENT = 0.2


@dataclass(frozen=True)
class CommonComponents(FactorCount):
    """Pooled IV with the rank-r common component ``C_it = lambda_i' F_t`` of the regressors.

    The estimate is ``(sum C_it x_it')^-1 sum C_it y_it`` less the bias ``D1/N + D2/T`` of
    Corollary 1. ``instrument=factors`` uses F_t itself (PTFIV, Remark 6).

    References
    ----------
    Bai, J. and Ng, S. (2010). Instrumental variable estimation in a data rich environment.
    Econometric Theory 26, section 3.
    """

    title: ClassVar[str] = "Panel factor IV (Bai and Ng)"
    short_title: ClassVar[str] = "Panel factor IV"
    takes_terms: ClassVar[bool] = False
    whole_entities: ClassVar[bool] = True

    instrument: str = option("common", words=("common", "factors"))
    correct: bool = option(True, flag=True, needs=("instrument", ("common",)))

    def estimators(self) -> tuple[str, ...]:
        """The common component identifies exactly; the factors leave moments for GMM to weigh."""
        if self.instrument == "factors":
            return ("gmm", "2sls")
        return ("2sls",)

    def arrange(self, spec: Spec, timeline: Timeline) -> Spec:
        """Nothing to add, but the data must be a panel."""
        if timeline.require().entity is None or not timeline.time_name:
            raise DataError("common() needs a panel: pass entity and time.")
        return spec

    def build(self, problem: Problem, fixed: Tuning) -> Instrument:
        """Extract the regressors' factors, then form their common component and its bias."""
        design = problem.design
        if design.slopes:
            raise IdentificationError(
                "common() takes no absorbed slopes: its bias correction does not allow for them."
            )
        entities, periods = _balanced_shape(design.timeline)
        weights = _entity_weights(problem, periods)
        x = _demeaned(problem)
        scale = np.sqrt(np.average(x**2, 0, problem.weights))
        panel = (x / scale).reshape(entities, periods, -1)

        fit = self._factors(problem, panel, weights, fixed.get("r"))
        names = tuple(f"F{number}" for number in range(1, fit.r + 1))
        times = design.timeline.labels(design.timeline.period[:periods])
        choices = Choices(
            tuning={"r": fit.r, "instrument": self.instrument},
            facts={"Factors": fit.describe()},
            details=fit.details(names) | {"factors": Detail(fit.factors, names, times)},
        )
        if self.instrument == "factors":
            repeated = Columns(np.tile(fit.factors, (entities, 1)), names)
            instrument = use_directly(problem, repeated, choices)
            return replace(instrument, underlying=None, why_no_tests=_NO_TESTS)

        loadings = fit.loadings.reshape(entities, -1, fit.r)
        common = np.einsum("tr,ikr->itk", fit.factors, loadings)
        h = common.reshape(x.shape)
        basis = problem.span(h)
        require_enough(problem, basis.rank)
        choices.details["common"] = Detail(h * scale, design.endogenous.names)
        choices.tuning["correct"] = self.correct
        if not self.correct:
            choices.facts["Bias correction"] = "none"
            return Instrument(basis, choices, why_no_tests=_NO_TESTS)

        uncorrected = np.linalg.solve(basis.coordinates(problem.x), basis.coordinates(problem.y))
        errors = problem.unweight(problem.y - problem.x @ uncorrected).reshape(entities, periods)
        expected = _expected_moment(fit.factors, loadings, panel - common, errors, weights)
        bias = np.linalg.solve(problem.partial(h).T @ problem.x, expected)
        if not fixed:
            _note_limits_of_correction(problem, fit, h, errors, expected)
        choices.facts["Bias correction"] = "Corollary 1; assumes serially uncorrelated errors"
        return Instrument(basis, choices, why_no_tests=_NO_TESTS, bias=bias)

    def _factors(
        self, problem: Problem, panel: Floats, weights: Floats, fixed: int | None
    ) -> FactorFit:
        """Principal components of the matrix with a row per period, a column per entity's term."""
        entities, periods, terms = panel.shape
        series = panel.transpose(1, 0, 2).reshape(periods, -1)
        weighted = series * np.repeat(np.sqrt(weights / periods), terms)
        wide = periods <= entities * terms
        gram = weighted @ weighted.T if wide else weighted.T @ weighted
        total = float(np.trace(gram))
        variances, vectors = leading_eigenpairs(gram, self.eigenvalues_needed(fixed, terms))

        # Near the full rank the criteria fall without limit, and the common component becomes x.
        rmax = min(self.rmax, min(entities, periods) // 2)
        criteria = factor_criteria(variances, total, periods, entities * terms, rmax)
        found = self.settle(criteria, len(variances), fixed, terms, "the panel of endogenous terms")
        problem.notes += found.notes
        self._check_size(problem, entities, periods, found.r)

        directions = vectors[:, : found.r]
        if not wide:
            directions = weighted @ directions / np.sqrt(variances[: found.r])
        unsigned = series.T @ directions
        loadings = fix_signs(unsigned) / np.sqrt(periods)
        signs = np.sign(np.sum(unsigned * loadings, axis=0))
        return FactorFit(
            factors=directions * signs * np.sqrt(periods),
            loadings=loadings,
            series=_series_names(problem, periods),
            variances=variances[: found.r],
            spectrum=Spectrum(variances, criteria),
            total=total,
            count=found,
            notes=found.notes,
        )

    def _check_size(self, problem: Problem, entities: int, periods: int, r: int) -> None:
        """Factors and loadings use up (N + T) r of the panel's NT numbers."""
        estimated = (entities + periods) * r
        if entities * periods <= estimated:
            raise IdentificationError(
                f"{count(entities, 'entity', 'entities')} over {count(periods, 'period')} are too "
                f"few for r = {r}: common() needs NT > (N + T) r, and is meant for large N and T."
            )
        if self.instrument == "common" and estimated / np.sqrt(entities * periods) > _LARGE_BIAS:
            text = (
                f"With r = {r}, {entities} entities and {periods} periods, some bias outlasts "
                "the correction and tests reject too often. Compare a smaller r."
            )
            problem.notes.append(Caution(Kind.BIAS, text, {"r": r}))


def _note_limits_of_correction(
    problem: Problem, fit: FactorFit, h: Floats, errors: Floats, expected: Floats
) -> None:
    """The correction is of first order, and assumes serially uncorrelated errors.

    What it leaves is about the correction times the ratio of the first eigenvalue left out to the
    last one used. That rule is ours, from simulations of Example 3 and of weaker factors.
    """
    scores = problem.partial(h) * problem.weight(errors.reshape(-1, 1))
    correction = np.max(np.abs(expected) / np.sqrt(problem.dependence.sum_squares(scores)))
    assert isinstance(fit.spectrum, Spectrum)
    variances = fit.spectrum.variances
    noise_ratio = variances[fit.r] / variances[fit.r - 1] if len(variances) > fit.r else 0
    left = float(correction * noise_ratio)
    if left > _BIAS_LEFT:
        text = (
            "The factors barely stand out from the regressors' own noise, so a bias of about "
            f"{left:.1f} standard errors may outlast the correction."
        )
        problem.notes.append(Note(Kind.BIAS, text, {"bias": left}))

    autocorrelation = float(np.sum(errors[:, 1:] * errors[:, :-1]) / (np.sum(errors**2) or 1.0))
    if autocorrelation > max(_PERSISTENT, 3 / np.sqrt(errors.size)):
        text = (
            f"The residuals have an autocorrelation of {autocorrelation:.2f}, and the bias "
            "correction assumes none, so some bias may remain."
        )
        problem.notes.append(Note(Kind.BIAS, text, {"autocorrelation": autocorrelation}))


def _demeaned(problem: Problem) -> Floats:
    """The regressors net of the constant and the effects, however those are spelled."""
    design = problem.design
    x = design.endogenous.values
    if design.all_effects:
        return design.as_effects(design.all_effects, problem.weights).sweep(x)
    if design.has_constant or (problem.revision > 1 and problem.has_constant):
        return centre(x, problem.weights)
    return x


def _series_names(problem: Problem, periods: int) -> list[str]:
    timeline = problem.design.timeline
    entities = [timeline.entity_labels[code] for code in np.asarray(timeline.entity)[::periods]]
    return [f"{term}[{entity}]" for entity in entities for term in problem.design.endogenous.names]


def _entity_weights(problem: Problem, periods: int) -> Floats:
    weights = problem.row_weights.reshape(-1, periods)
    if np.ptp(weights, axis=1).max() > 1e-9 * weights.max():
        raise DataError("common() needs weights that are constant within each entity.")
    return weights[:, 0]


def _balanced_shape(timeline: Timeline) -> tuple[int, int]:
    """The numbers of entities and periods, or an error that names missing cells."""
    entity = np.asarray(timeline.entity)
    entities = np.unique(entity)
    periods = np.unique(timeline.period)
    absent = len(entities) * len(periods) - len(entity)
    if not absent:
        return len(entities), len(periods)

    incomplete = np.flatnonzero(np.bincount(entity) % len(periods))[:3]
    cells = [
        f"({timeline.entity_labels[code]}, {timeline.label(period)})"
        for code in incomplete
        for period in np.setdiff1d(periods, timeline.period[entity == code])[:3]
    ]
    raise DataError(
        f"common() needs a balanced panel, but {count(absent, 'cell')} of "
        f"({timeline.entity_name}, {timeline.time_name}) {'are' if absent > 1 else 'is'} "
        f"missing or incomplete: {listing(cells, 9)}. Drop those entities or periods."
    )


def _expected_moment(
    factors: Floats, loadings: Floats, idiosyncratic: Floats, errors: Floats, weights: Floats
) -> Floats:
    """The expected value of ``sum C_it e_it``: ``NT (delta_1/N + delta_2/T)`` in Corollary 1.

    With u the idiosyncratic parts of x and ``V = sum_i L_i'L_i / N`` for the loadings L_i,
    ``NT delta_1 = sum_it L_i V^-1 L_i' u_it e_it`` and ``NT delta_2 = sum_it F_t'F_t u_it e_it``.
    Below, i is the entity, t the period, k the term, and r and s are factors.
    """
    periods, r = factors.shape
    entities = weights.sum()
    ue = idiosyncratic * errors[:, :, None] * weights[:, None, None]
    v = np.einsum("i,ikr,iks->rs", weights, loadings, loadings) / entities
    through_factors = np.einsum("i,ikr,ik->ir", weights, loadings, ue.sum(axis=1))
    delta_1 = np.einsum("ikr,ir->k", loadings, through_factors @ np.linalg.inv(v))
    delta_2 = np.einsum("itk,t->k", ue, (factors**2).sum(axis=1))

    cells = entities * periods
    shrinkage = (cells - (entities + periods) * r) / cells  # of u, by fitting the components
    return (delta_1 / entities + delta_2 / periods) / shrinkage
