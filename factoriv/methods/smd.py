"""Smooth minimum distance, on observed terms or factors."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from factoriv.design.problem import Problem
from factoriv.design.timeline import Timeline
from factoriv.errors import IdentificationError, listing
from factoriv.formula.spec import Shift, Spec
from factoriv.methods.base import (
    Detail,
    Held,
    Instrument,
    Method,
)
from factoriv.methods.factors import conditioning_columns
from factoriv.methods.smoothers import caution_if_inbred, caution_if_weak, least_correlation
from factoriv.numerics.arrays import Floats, centre, column_norms, dense, scale_rows
from factoriv.numerics.basis import TOLERANCE, orthonormalize
from factoriv.numerics.kernel import kernel_sums
from factoriv.options import option

_MULTIPLES = (0.125, 0.25, 0.5, 1.0, 2.0)
_REASON = "SMD has a continuum of moments, not a finite set of instruments"


@dataclass(frozen=True)
class _Kernel:
    """The matrix kappa, applied to columns that carry the root of the weights."""

    problem: Problem
    points: Floats  # in bandwidths
    gap: int

    def __call__(self, values: Floats) -> Floats:
        values = self.problem.weight(values)
        sums = kernel_sums(self.points, values)
        positions = self.problem.design.timeline.positions(self.gap)
        for offset in range(1, min(self.gap, len(values)) + 1):  # rows are in time order
            distance = ((self.points[offset:] - self.points[:-offset]) ** 2).sum(axis=1)
            near = np.exp(-distance / 2) * (positions[offset:] - positions[:-offset] <= self.gap)
            sums[offset:] -= scale_rows(values[:-offset], near)
            sums[:-offset] -= scale_rows(values[offset:], near)
        return self.problem.weight(sums)

    def instrument(self) -> Floats:
        problem = self.problem
        if not problem.design.has_constant:
            return problem.partial(problem.unweight(self(problem.x)))
        ones = problem.weight(np.ones((len(problem.x), 1)))
        sums = self(np.hstack([problem.x, ones]))
        totals = ones.T @ sums
        fitted = sums[:, :-1] - sums[:, -1:] * totals[:, :-1] / totals[:, -1:]
        return problem.partial(problem.unweight(fitted))


@dataclass(frozen=True)
class SmoothMinimumDistance(Method):
    """Minimises ``e' kappa e`` with ``kappa_ts = exp(-|F_t - F_s|^2 / 2b^2)`` off the diagonal.

    That is IV with ``h = kappa x - kappa 1 (1' kappa x) / (1' kappa 1)``. It uses the whole
    conditional mean ``E[e | F] = 0``, and needs no model of the first stage.

    References
    ----------
    Antoine, B. and Sun, X. (2024). Factor IV estimation in conditional moment models with an
    application to inflation dynamics, equations 15 and 30.
    """

    title: ClassVar[str] = "Smooth minimum distance (Antoine and Sun)"
    short_title: ClassVar[str] = "SMD"
    joint: ClassVar[bool] = False
    compared: ClassVar[str] = "smd(factors({}))"

    bandwidth: float | str = option("auto", words=("auto",), positive=True)
    lags: int = option(0, at_least=0)
    gap: int = option(0, at_least=0)

    def arrange(self, spec: Spec, timeline: Timeline) -> Spec:
        if self.gap:
            timeline.require()
        if not self.lags:
            return spec
        periods = tuple(range(min(self.lags, len(timeline.period)) + 1))
        terms = spec.instruments
        return replace(spec, instruments=Shift("lag", terms, periods, span=terms.span))

    def build(self, problem: Problem, held: Held) -> Instrument:
        columns, choices, score_sizes = conditioning_columns(problem, held)
        values = dense(columns.values)
        centred = centre(values, problem.weights)
        weighted = problem.weight(centred)
        floor = np.maximum(TOLERANCE * column_norms(weighted), 1e-13 * column_norms(values))
        kept = orthonormalize(weighted, floor=floor).kept
        if len(kept) >= len(values) - 1:  # with more terms than rows, only constants are redundant
            kept = np.flatnonzero(column_norms(weighted) > floor)
        problem.report_dropped(columns.names, kept, "redundant given the other conditioning terms")
        if not len(kept):
            raise IdentificationError("smd() needs a conditioning term that varies.")

        auto = self.bandwidth == "auto"
        scale = np.ones(values.shape[1])
        factors = sum(map(len, score_sizes))
        scale[:factors] = [
            size / (sizes[0] if auto else 1) for sizes in score_sizes for size in sizes
        ]
        deviation = column_norms(weighted) / np.sqrt(problem.nobs)
        if auto:
            scale[factors:] /= np.where(deviation > 0, deviation, 1)[factors:]
        points = (centred * scale)[:, kept]
        widths = [held.get("bandwidth", self.bandwidth)]
        if widths == ["auto"]:
            widths = [m * float(np.linalg.norm((deviation * scale)[kept])) for m in _MULTIPLES]

        kernels = [_Kernel(problem, points / width, self.gap) for width in widths]
        fits = [kernel.instrument() for kernel in kernels]
        strengths = np.array([_strength(problem, fitted) for fitted in fits])
        best = int(np.argmax(strengths))
        if strengths[best] < 1e-9 - 1:
            raise IdentificationError(
                f"At a bandwidth of {widths[best]:.3g} the kernel cannot tell rows apart. Rescale "
                "it to the conditioning terms, or use bandwidth=auto."
            )
        caution_if_weak(problem, "SMD", strengths[best])
        caution_if_inbred(problem, "SMD", kernels[best].points)
        how = "chosen by first-stage fit, on standardised terms" if auto else "given"
        choices.tuning |= {"bandwidth": widths[best], "lags": self.lags, "gap": self.gap}
        choices.facts["Conditioning on"] = listing([columns.names[j] for j in kept], 6)
        gap = f"; pairs up to {self.gap} periods apart left out" * bool(self.gap)
        choices.facts["Bandwidth"] = f"{widths[best]:.3g} ({how}){gap}"
        choices.details["criterion"] = Detail(
            strengths[:, None], ["correlation"], widths, "bandwidth"
        )
        return Instrument(orthonormalize(fits[best]), None, _REASON, choices, kernel=kernels[best])


def _strength(problem: Problem, fitted: Floats) -> float:
    """The smallest canonical correlation of h with x; negative if h points the wrong way."""
    basis = orthonormalize(fitted)
    if basis.rank < fitted.shape[1]:
        return -1.0
    smallest = least_correlation(problem, basis)
    return float(smallest if (np.einsum("ij,ij->j", fitted, problem.x) > 0).all() else -smallest)
