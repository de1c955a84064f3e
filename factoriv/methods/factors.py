"""Factor IV, and the factors that other methods build on."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import compress
from typing import ClassVar

import numpy as np

from factoriv.design.arrays import Block, Columns, Terms
from factoriv.design.problem import Problem
from factoriv.errors import DataError, listing
from factoriv.methods.base import Choices, Detail, Instrument, Tuning, fixed_at, one_or_all
from factoriv.methods.classical import use_directly
from factoriv.methods.factor_count import Count, FactorCount, FactorFit, Spectrum
from factoriv.notes import Caution, Kind, Note
from factoriv.numerics.arrays import Floats, Mask, dense, side_by_side
from factoriv.numerics.components import Components, principal_components, strong_components
from factoriv.numerics.criteria import factor_criteria
from factoriv.numerics.holes import EM_STEPS, SPARE_VECTORS, fill_holes
from factoriv.numerics.krylov import Approximation
from factoriv.options import option


@dataclass(frozen=True)
class FactorOptions(FactorCount):
    """The options that turn a block of series into factors."""

    standardize: bool = option(True, flag=True)
    missing: str = option("em", words=("em", "drop"))

    def extract(
        self,
        block: Columns,
        label: str,
        weights: Floats | None = None,
        has_holes: bool = False,
        at_least: int = 1,
        fixed: int | None = None,
        start: Floats | None = None,
    ) -> FactorFit:
        """The block's principal components, with its holes filled by EM from any `start`."""
        panel = dense(block.values)
        holes = np.isnan(panel) if has_holes else None
        needed = self.eigenvalues_needed(fixed, at_least)
        if holes is None:
            quick = self._if_strong(block, panel, label, weights, at_least, fixed)
            if quick is not None:
                return quick
        else:
            panel = _filled_with_means(panel, holes, weights)
        spare = 0 if start is None else SPARE_VECTORS
        components = principal_components(panel, needed + spare, weights, self.standardize)
        used = components.used
        notes = _dropped_series(components, block.names, label)
        if not used.any():
            raise DataError(f"Every column of {label} is constant or empty in the sample.")

        def count_in(found: Components) -> Count:
            criteria = self._spectrum(found, len(panel)).criteria
            return self.settle(criteria, len(found.variances), fixed, at_least, label)

        count = count_in(components)
        filled = 0 if holes is None else int(holes[:, used].sum())
        whole = None
        if holes is not None and filled:
            rows, columns = np.nonzero(holes[:, used])
            whole = panel
            panel = whole[:, used]
            components = components.of_used()
            tried = []
            settled = True
            while count.r not in tried:  # filling the holes can move the criterion's choice
                tried.append(count.r)
                settled = fill_holes(
                    panel,
                    (rows, columns),
                    count.r,
                    components,
                    weights=weights,
                    standardize=self.standardize,
                    start=None if start is None else start[rows, np.flatnonzero(used)[columns]],
                )
                components = principal_components(panel, needed, weights, self.standardize)
                count = count_in(components)
            whole[:, used] = panel
            if not settled:
                text = (
                    f"EM on {label} had not settled in {EM_STEPS} steps. Drop its shortest series, "
                    "lower r, or use missing=drop."
                )
                notes.append(Caution(Kind.TUNING, text))

        return FactorFit(
            factors=components.factors(panel, count.r),
            loadings=components.loadings(count.r)[components.used],
            series=list(compress(block.names, used)),
            variances=components.variances[: count.r],
            total=components.total,
            spectrum=self._spectrum(components, len(panel)),
            count=count,
            notes=notes + count.notes,
            filled=filled,
            panel=whole,
        )

    def _spectrum(self, found: Components, rows: int) -> Spectrum:
        series = int(found.used.sum())
        criteria = factor_criteria(found.variances, found.total, rows, series, self.rmax)
        return Spectrum(found.variances, criteria)

    def _if_strong(
        self,
        block: Columns,
        panel: Floats,
        label: str,
        weights: Floats | None,
        at_least: int,
        fixed: int | None,
    ) -> FactorFit | None:
        """The factors of a large block, if they stand so clear that the noise need not be known."""
        counts = []

        def how_many(approximation: Approximation, found: Components) -> int | None:
            counts.append(self.from_bounds(approximation, found, len(panel), fixed, at_least))
            return None if counts[-1] is None else counts[-1].r

        def spectrum() -> Spectrum:
            needed = self.eigenvalues_needed(fixed, at_least)
            found = principal_components(panel, needed, weights, self.standardize)
            return self._spectrum(found, len(panel))

        components = strong_components(panel, how_many, weights, self.standardize)
        if components is None or counts[-1] is None:
            return None
        count = counts[-1]
        return FactorFit(
            factors=components.factors(panel, count.r),
            loadings=components.loadings(count.r)[components.used],
            series=list(compress(block.names, components.used)),
            variances=components.variances,
            total=components.total,
            spectrum=cache(spectrum),
            count=count,
            notes=_dropped_series(components, block.names, label),
        )


@dataclass(frozen=True)
class Factors(FactorOptions):
    """Factor IV: GMM with the principal components F of a block as instruments.

    The moments are ``E[(F_t, W_t) (y_t - X_t b)] = 0`` with ``F'F/n = I``. Estimating F leaves the
    limiting distribution unchanged.

    References
    ----------
    Bai, J. and Ng, S. (2010). Instrumental variable estimation in a data rich environment.
    Econometric Theory 26, section 2.
    """

    title: ClassVar[str] = "Factor IV (Bai and Ng)"
    short_title: ClassVar[str] = "Factor IV"
    takes_any_estimator: ClassVar[bool] = True
    compared: ClassVar[str] = "factors({})"

    def estimators(self) -> tuple[str, ...]:
        """GMM by default, as in the paper."""
        return ("gmm",)

    def build(self, problem: Problem, fixed: Tuning) -> Instrument:
        """The factors of each block, beside any observed instruments."""
        side = InstrumentSide(problem, fixed, needed=problem.terms)
        return use_directly(problem, side.columns, side.choices)


def _filled_with_means(panel: Floats, holes: Mask, weights: Floats | None) -> Floats:
    observed = np.where(holes, 0.0, 1.0 if weights is None else weights[:, None])
    panel = np.where(holes, 0.0, panel)
    means = (observed * panel).sum(axis=0) / np.maximum(observed.sum(axis=0), 1e-300)
    return np.where(holes, means, panel)


def _dropped_series(components: Components, names: tuple[str, ...], label: str) -> list[Note]:
    notes: list[Note] = []
    copies = ~components.used & ~components.constant
    for why, lost in (("constant", components.constant), ("a copy", copies)):
        if lost.any():
            dropped = tuple(np.array(names)[lost].tolist())
            text = f"Dropped from {label} as {why}: {listing(dropped, 20)}."
            notes.append(Caution(Kind.DROPPED, text, {"names": dropped}))
    return notes


class InstrumentSide:
    """The instrument side as `columns`, factors first, with at least `needed` of them.

    Attributes
    ----------
    choices : Choices
        What was chosen for each block.
    score_deviations : list of arrays
        For each lag of each block, the standard deviations of its principal components.
    """

    def __init__(self, problem: Problem, fixed: Tuning, needed: int) -> None:
        self._problem = problem
        self._fixed = fixed
        self._counts: list[int] = []
        self.choices = Choices()
        self.score_deviations: list[Floats] = []
        self.columns = self._columns(problem.design.instruments, needed)

    def _columns(self, terms: Terms, needed: int) -> Columns:
        observed = terms.columns
        values = []
        names: list[str] = []
        deviations = []
        for position, block in enumerate(terms.blocks, 1):
            later_blocks = len(terms.blocks) - position  # each gives at least one column
            missing = needed - len(observed.names) - len(names) - later_blocks
            fit, labels = self._extract(block, max(1, math.ceil(missing / len(block.lags))))
            for lag in block.lags:
                values.append(np.einsum("s,sir->ir", lag.signs, fit.factors[lag.rows]))
                names += [lag.label.format(label) for label in labels]
                deviations.append(np.sqrt(fit.variances))

        self.score_deviations = deviations  # the outermost call comes last
        if values:
            self.choices.details["factors"] = Detail(np.hstack(values), names)
        joined = side_by_side([*values, observed.values])
        return Columns(joined, (*names, *observed.names), observed.dummies)

    def _extract(self, block: Block, at_least: int) -> tuple[FactorFit, list[str]]:
        """One block's factors and their names: F1, F2, ..., then F1_2, ... for the second."""
        panel = self._columns(block.panel, 1)  # a block may hold the factors of another
        earlier = len(self._counts)
        options = FactorOptions(**block.options)
        fixed = fixed_at(self._fixed, "r", earlier)
        fit = options.extract(
            panel, block.label, block.weights, block.has_holes, at_least, fixed, block.start
        )
        self._problem.notes += fit.notes
        if fit.panel is not None:
            self.choices.fills[block.label] = fit.panel
        self._counts.append(fit.r)

        suffix = f"_{earlier + 1}" if earlier else ""
        labels = [f"F{number}{suffix}" for number in range(1, fit.r + 1)]
        self.choices.tuning["r"] = one_or_all(self._counts)
        if options.r == "auto" and not earlier:
            self.choices.tuning["criterion"] = options.criterion
            self.choices.tuning["rmax"] = fit.count.rmax
        self.choices.facts["Factors" + suffix.replace("_", " ")] = fit.describe()
        for key, detail in fit.details(labels).items():
            self.choices.details[key + suffix] = detail
        return fit, labels
