"""Many instruments reduced to K dimensions, and the preliminary fit that criteria start from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from factoriv.design.problem import Problem
from factoriv.errors import IdentificationError
from factoriv.methods.base import Held, Instrument, require_enough, spans_the_sample
from factoriv.methods.factors import instrument_columns
from factoriv.numerics.arrays import Floats, Matrix, centre, column_norms, cross
from factoriv.numerics.basis import TOLERANCE, orthonormalize


@dataclass(frozen=True)
class Preliminary:
    """Moments from 2SLS on the nested set that Mallows' criterion picks."""

    size: int
    inverse_h: Floats  # (f'f/n)^-1, with f the fitted first stage
    error_variance: float
    first_stage_variance: Floats
    bias: float  # the squared length of H^-1 cov(u, e)


class Candidates:
    """The partialled instruments as ``Q @ columns``, most correlated with the regressors first.

    Instruments and regressors have unit length, so nothing here depends on units or on the order
    of columns, and nothing after the constructor depends on the number of rows.
    """

    def __init__(self, problem: Problem, held: Held, by_correlation: bool = True) -> None:
        self.problem = problem
        given, self.choices = instrument_columns(problem, held)
        self.basis = problem.independent(given)
        require_enough(problem, self.basis.rank)
        self.spans_sample = self.basis.rank >= problem.free_rows
        triangle, usable = self.basis.triangle, self.basis.kept
        if self.spans_sample:  # rank cannot tell which are redundant, but copies still are
            usable = np.flatnonzero(column_norms(triangle) > problem.floor(given.values))
            unit = triangle[:, usable] / column_norms(triangle[:, usable])
            usable = usable[~np.triu(np.abs(unit.T @ unit) > 1 - 100 * TOLERANCE**2, 1).any(axis=0)]
            problem.report_dropped(given.names, usable, "a copy of a control or an instrument")
        unit = triangle[:, usable] / column_norms(triangle[:, usable])
        self.unit_x = problem.x / column_norms(problem.x)
        self.x = self.basis.coordinates(self.unit_x)
        strength = _squared_correlations(problem, given.pick(usable).values)
        order = np.argsort(-np.round(strength, 12) * by_correlation, kind="stable")
        self.columns, self.names = unit[:, order], [given.names[j] for j in usable[order]]
        self.size, self.fewest = len(order), problem.x.shape[1]

    def require_room(self, what: str, advice: str) -> None:
        if self.spans_sample:
            spanning = spans_the_sample(self.problem, self.size)
            raise IdentificationError(
                f"{what} needs fewer instruments than rows: {spanning}. {advice}"
            )

    @cached_property
    def nested(self) -> Floats:
        """Orthonormal directions whose first k span the first k instruments."""
        return np.linalg.qr(self.columns)[0]

    @cached_property
    def gains(self) -> Floats:
        """The regressors' coordinate on each nested direction."""
        return self.nested.T @ self.x

    @cached_property
    def preliminary(self) -> Preliminary:
        rows, x, y = self.problem.nobs, self.unit_x, self.problem.y
        sizes = np.arange(self.fewest, self.size + 1)
        left = self.fewest - np.cumsum((self.gains**2).sum(axis=1))[sizes - 1]
        size = int(sizes[np.argmin(left + 2 * left[0] / rows * sizes)])
        fitted = self.basis.expand(self.nested[:, :size] @ self.gains[:size])
        if orthonormalize(fitted, floor=np.full(self.fewest, TOLERANCE)).rank < self.fewest:
            raise IdentificationError("The instruments do not move every endogenous term.")
        inverse_h = np.linalg.inv(fitted.T @ fitted / rows)
        errors, noise = y - x @ (inverse_h @ (fitted.T @ y) / rows), x - fitted
        bias = float(np.sum((inverse_h @ (noise.T @ errors) / rows) ** 2))
        return Preliminary(size, inverse_h, errors @ errors / rows, noise.T @ noise / rows, bias)

    def instrument(self, coordinates: Floats) -> Instrument:
        """Wrap a fitted first stage; tests go back to all the candidates."""
        basis = orthonormalize(self.basis.expand(coordinates))
        require_enough(self.problem, basis.rank)
        if self.spans_sample:
            reason = f"the {spans_the_sample(self.problem, self.size)}"
            return Instrument(basis, None, reason, self.choices)
        return Instrument(basis, self.basis, f"on all {self.size} instruments", self.choices)


def _squared_correlations(problem: Problem, values: Matrix) -> Floats:
    """Each instrument's plain correlation with the regressors, squared and summed.

    Lee and Shin's Table 5 needs the controls left in.
    """
    x = problem.design.endogenous.values
    x = problem.weight(centre(x, problem.weights))
    return (
        np.sum(cross(problem.weight(values), x / column_norms(x)) ** 2, 1)
        / problem.spread(values) ** 2
    )
