"""The one covariance layer: how the scores of different rows are summed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from factoriv.design.arrays import Design
from factoriv.errors import DataError, FactorIVError, choose, count, suggest
from factoriv.estimation.solver import Moment
from factoriv.inference import hac
from factoriv.numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    combine,
    cross,
    indicators,
    scale_rows,
    side_by_side,
)
from factoriv.options import Rule

_KEYWORDS = {
    "nonrobust": (),
    "robust": (),
    "HC0": (),
    "HC1": (),
    "HAC": ("maxlags", "kernel"),
    "cluster": ("groups",),
    "driscoll-kraay": ("maxlags", "kernel"),
    "bekker": (),
}
_ALIASES = {"qs": "quadratic-spectral"}


@dataclass(frozen=True)
class CovOptions:
    """The covariance as the user asked for it."""

    kind: str = "robust"
    small: bool = False
    kernel: str = "bartlett"
    maxlags: int | str | None = None


def read_cov_options(cov_type: Any, cov_kwds: Any, small: Any) -> CovOptions:
    kind, keywords = choose("cov_type", cov_type, _KEYWORDS), {} if cov_kwds is None else cov_kwds
    if not isinstance(keywords, Mapping):
        raise FactorIVError('cov_kwds must be a mapping, such as {"groups": "firm"}.')
    for key in keywords:
        if key not in _KEYWORDS[kind]:
            takers = " or ".join(repr(name) for name, keys in _KEYWORDS.items() if key in keys)
            advice = (
                f" It belongs to cov_type={takers}." if takers else suggest(key, _KEYWORDS[kind])
            )
            raise FactorIVError(f"cov_kwds[{key!r}] has no effect with cov_type={kind!r}.{advice}")
    spelled = str(keywords.get("kernel", "bartlett")).lower().replace("_", "-").replace(" ", "-")
    return CovOptions(
        "robust" if kind == "HC0" else kind,
        Rule(flag=True).check("small", bool(small) if isinstance(small, np.bool_) else small),
        choose("kernel", _ALIASES.get(spelled, spelled), hac.KERNELS),
        Rule(words=("auto", None), at_least=0).check("maxlags", keywords.get("maxlags")),
    )


@dataclass(frozen=True)
class Covariance:
    """The options, settled for one sample."""

    options: CovOptions
    nobs: int
    clusters: tuple[Ints, ...] = ()
    entity: Ints | None = None
    period: Ints | None = None  # under Driscoll-Kraay, of each cluster
    maxlags: int = 0
    draws: Ints | None = None  # a replicate's rows in drawn order, which the fields above describe

    @property
    def homoskedastic(self) -> bool:
        return self.options.kind in ("nonrobust", "bekker")

    @property
    def groups(self) -> int | None:
        """The number of clusters that limits inference: the smaller, if there are two kinds."""
        return min((int(codes.max()) + 1 for codes in self.clusters), default=None)

    def meat(self, moments: Sequence[Moment]) -> Floats:
        """The covariance of the stacked sums ``Q'e``."""
        if self.homoskedastic:
            return np.block([[self._product(a, b) for b in moments] for a in moments]) / self.nobs
        total = self._sum(side_by_side([scale_rows(basis.carrier, e) for basis, e in moments]))
        cuts = np.cumsum([basis.carrier.shape[1] for basis, _ in moments])[:-1]
        for _ in range(2):
            parts = zip(moments, np.split(total, cuts), strict=True)
            total = np.vstack([basis.rotate(part) for (basis, _), part in parts]).T
        return total

    @staticmethod
    def _product(first: Moment, second: Moment) -> Floats:
        (left, u), (right, v) = first, second
        if left is right:
            return (u @ v) * np.eye(left.rank)
        return (u @ v) * left.rotate(right.coordinates(left.carrier).T)

    def _sum(self, scores: Matrix) -> Floats:
        if self.draws is not None:  # split each weighted row back into its copies
            scores = scale_rows(scores, 1 / np.bincount(self.draws))[self.draws]
        if len(self.clusters) == 2:
            first, second, both = (
                _squared(indicators(codes).T.tocsr() @ scores)
                for codes in (*self.clusters, combine(self.clusters))
            )
            return first + second - both
        if self.clusters:
            scores = indicators(self.clusters[0]).T.tocsr() @ scores
        if self.period is None or not self.maxlags:
            return _squared(scores)
        weights = hac.lag_weights(self.options.kernel, self.maxlags, int(np.ptp(self.period)) + 1)
        places = hac.on_a_line(self.entity, self.period, len(weights) - 1)
        return hac.long_run_sum(scores, places, weights)

    def with_lags_from(self, scores: Floats) -> "Covariance":
        """Settle ``maxlags="auto"``, once, on the first step's scores."""
        if self.options.maxlags != "auto" or self.period is None or self.draws is not None:
            return self
        if self.clusters:
            scores = indicators(self.clusters[0]).T @ scores
        lags = hac.automatic_lags(scores, self.entity, self.period, self.options.kernel)
        return replace(self, maxlags=lags)

    def small_sample_factor(self, parameters: int) -> float:
        """ivreg2's factor under its ``small`` option."""
        if self.groups is None:
            return self.nobs / (self.nobs - parameters)
        return (self.nobs - 1) / (self.nobs - parameters) * self.groups / (self.groups - 1)

    def residual_df(self, parameters: int) -> int:
        return self.nobs - parameters if self.groups is None else self.groups - 1

    def too_few_groups(self, moments: int) -> str:
        """Why the moments' covariance must be singular, if it must."""
        if self.groups is None or self.groups >= moments:
            return ""
        unit = "cluster" if self.options.kind == "cluster" else "period"
        return f"there are fewer {unit}s ({self.groups}) than moments ({moments})"

    def multipliers(self, rng: np.random.Generator) -> Floats:
        """Wild-bootstrap weights of unit variance that are as dependent as the scores may be."""
        if self.period is not None and self.entity is None and self.maxlags:
            # A moving average, so that the correlations are Bartlett's (Shao 2010).
            places, width = hac.on_a_line(None, self.period, self.maxlags), self.maxlags + 1
            running = np.cumsum(np.r_[0, rng.standard_normal(places.max() + width)])
            weights = (running[places + width] - running[places]) / np.sqrt(width)
            return weights[self.clusters[0]] if self.clusters else weights
        units = self.clusters[0] if self.clusters else self.entity
        size = self.nobs if units is None else int(units.max()) + 1
        # Two values give too few distinct samples from a handful of clusters; Webb's six do not.
        values = np.sqrt([1.0] if size > 12 else [0.5, 1.0, 1.5])
        weights = rng.choice(np.r_[-values, values], size)
        return weights if units is None else weights[units]


def _squared(scores: Matrix) -> Floats:
    return cross(scores, scores)


def covariance_for(design: Design, options: CovOptions) -> Covariance:
    covariance = Covariance(options, design.nobs, tuple(design.clusters.values()))
    for name, codes in design.clusters.items():
        if not codes.any():
            raise DataError(f"Clustering needs at least two clusters, but {name} has one.")
    if options.kind not in ("HAC", "driscoll-kraay"):
        return covariance
    timeline = design.timeline
    if options.kind == "HAC" or not timeline.time_name:  # Driscoll-Kraay pools a period's rows
        timeline.require()
    distinct, codes = np.unique(timeline.period, return_inverse=True)
    if len(distinct) < 2:
        raise DataError(f"{options.kind} errors need at least two periods.")
    if options.kind == "HAC":
        covariance = replace(covariance, entity=timeline.entity, period=timeline.period)
    elif timeline.time_name:
        covariance = replace(covariance, clusters=(codes,), period=distinct)
    else:
        raise DataError("Driscoll-Kraay errors need to know each row's period: pass time.")
    lags = options.maxlags if isinstance(options.maxlags, int) else hac.rule_of_thumb(len(distinct))
    if lags >= len(distinct) and covariance.entity is None:
        raise DataError(f"maxlags = {lags} is too many for {count(len(distinct), 'period')}.")
    return replace(covariance, maxlags=lags)
