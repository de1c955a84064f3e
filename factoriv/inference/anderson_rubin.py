"""The Anderson-Rubin test, and its exact inverse."""

import math
from dataclasses import dataclass

import numpy as np

from factoriv.errors import FactorIVError
from factoriv.estimation.solver import whitener
from factoriv.inference.diagnostics import ReducedForm
from factoriv.inference.fitting import Fit
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.numerics.arrays import Floats

FORMS = ("auto", "wald", "score")


@dataclass(frozen=True)
class ConfidenceSet:
    """The values that the Anderson-Rubin test does not reject. ``value in the_set`` works.

    Attributes
    ----------
    intervals : list of (float, float)
        Disjoint and in order. There may be none, and an end may be infinite.
    term : str
    alpha : float
    note : str
    """

    intervals: list[tuple[float, float]]
    term: str
    alpha: float
    note: str = ""

    @property
    def is_empty(self) -> bool:
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = " or ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.intervals)
        remarks = ["disjoint"] * (len(self.intervals) > 1) + [self.note] * bool(self.note)
        remarks += ["unbounded: the instruments are too weak to confine it"] * (not self.is_bounded)
        text = pieces or "empty; every value is rejected, which casts doubt on the instruments"
        heading = f"{100 * (1 - self.alpha):g}% Anderson-Rubin set for {self.term}"
        return f"{heading}: {text}" + (f" ({'; '.join(remarks)})" if remarks else "")


class AndersonRubin:
    """``g(b)' S(b)^-1 g(b)`` with ``g(b) = Z'(y - x b)``, valid however weak the instruments.

    The Wald form takes S from the residuals on the instruments, as ivreg2 does. The score form
    takes it from ``y - x b`` itself, as Stock and Wright (2000) do. Unless errors are homoskedastic
    the Wald form rejects too often, so "auto" reports it but decides by the score form.
    """

    def __init__(self, fit: Fit, form: str) -> None:
        self.reduced, self.form, covariance = ReducedForm(fit), form, fit.covariance
        self.score = form == "score" or (form == "auto" and not covariance.homoskedastic)
        self.size, small = self.reduced.size, covariance.options.small
        self.to_f = self.reduced.f_scale(1.0, self.size) if small else 1.0
        uses_f = small and not self.score
        self.denominator = covariance.residual_df(self.reduced.parameters) if uses_f else None

    def pvalue(self, statistic: Floats | float) -> Floats:
        from scipy.special import chdtrc, fdtrc

        if self.denominator is None:
            return chdtrc(self.size, statistic)
        return fdtrc(self.size, self.denominator, statistic * self.to_f)

    def critical_value(self, alpha: float) -> float:
        from scipy.special import chdtri, fdtri

        if self.denominator is None:
            return float(chdtri(self.size, alpha))
        return float(fdtri(self.size, self.denominator, 1 - alpha) / self.to_f)

    def test(self, values: Floats, null: str) -> HypothesisTest:
        errors = self.reduced.problem.y - self.reduced.problem.x @ values
        shown = deciding = self.reduced.wald(errors, self.score)
        law = f"F({self.size}, {self.denominator})" if self.denominator else f"chi2({self.size})"
        if self.form != "score":
            shown = self.reduced.wald(errors) * self.to_f
            law += f" on the score form, {deciding:.4f}" * self.score
        pvalue, note = float(self.pvalue(deciding)), self.reduced.note
        return HypothesisTest("Anderson-Rubin", null, shown, self.size, pvalue, law, note=note)


class Curve:
    """The statistic as a function of one coefficient, after a single pass over the data."""

    def __init__(self, test: AndersonRubin) -> None:
        reduced, problem = test.reduced, test.reduced.problem
        if reduced.terms > 1:
            raise FactorIVError(
                "there are several endogenous terms; test them jointly with anderson_rubin(values)"
            )
        # In t = (b - centre) / unit both columns have unit length, whatever the data's units.
        x = problem.x[:, 0]
        self.test, self.centre = test, float(x @ problem.y / (x @ x))
        errors = problem.y - x * self.centre
        self.unit = float(np.linalg.norm(errors) / np.linalg.norm(x)) or 1.0
        columns = np.column_stack([errors, -x * self.unit]) / (self.unit * np.linalg.norm(x))
        self.moments = reduced.basis.coordinates(columns)
        meat = reduced.meat(*(columns if test.score else reduced.basis.residual(columns)).T)
        blocks = meat.reshape(2, test.size, 2, test.size)
        self.meats = blocks[0, :, 0], blocks[0, :, 1] + blocks[1, :, 0], blocks[1, :, 1]

    def __call__(self, value: float) -> float:
        t = (value - self.centre) / self.unit
        meat = self.meats[0] + t * self.meats[1] + t * t * self.meats[2]
        return float(np.sum((whitener(meat) @ (self.moments @ [1, t])) ** 2))

    def invert(self, alpha: float) -> list[tuple[float, float]]:
        """Every end solves ``det(c S(t) - g g') = 0``, a quadratic eigenvalue problem.

        So no piece can slip between the points of a grid.
        """
        from scipy.optimize import brentq

        critical, (g0, g1) = self.test.critical_value(alpha), self.moments.T
        squares = np.outer(g0, g0), np.outer(g0, g1) + np.outer(g1, g0), np.outer(g1, g1)
        a0, a1, a2 = (critical * meat - gg for meat, gg in zip(self.meats, squares, strict=True))
        companion = np.eye(2 * len(a0), k=len(a0))
        companion[len(a0) :] = -np.linalg.lstsq(a2, np.hstack([a0, a1]), rcond=None)[0]
        roots = np.linalg.eigvals(companion)
        real = np.unique(roots.real[np.abs(roots.imag) <= 1e-6 * (1 + np.abs(roots))])
        far = 2 * np.abs(real).max(initial=0) + 1
        probes = self.centre + self.unit * np.r_[-far, (real[1:] + real[:-1]) / 2, far]
        inside = np.array([self(probe) <= critical for probe in probes])
        ends = [
            brentq(lambda b: self(b) - critical, probes[at], probes[at + 1], xtol=1e-14 * self.unit)
            for at in np.flatnonzero(np.diff(inside))
        ]
        ends = [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])
        return list(zip(ends[::2], ends[1::2], strict=True))
