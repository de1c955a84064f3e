"""Continuously updated GMM."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from factoriv.covariances.base import Covariance
from factoriv.errors import IdentificationError
from factoriv.estimation.criterion import Criterion, minimise_over_directions
from factoriv.estimation.error_space import ErrorSpace
from factoriv.estimation.moments import SingularMoments, moment_count
from factoriv.estimation.solver import Equation, Estimate, Moment, first_stage, solve
from factoriv.estimators.base import LinearEstimator


@dataclass(frozen=True)
class ContinuouslyUpdated(LinearEstimator):
    """Minimises ``g(b)' S(b)^-1 g(b)``, with the controls partialled out first.

    Its errors are GMM's, with S at the estimate. They do not allow for many instruments.

    References
    ----------
    Hansen, L. P., Heaton, J. and Yaron, A. (1996). Finite-sample properties of some alternative
    GMM estimators. Journal of Business and Economic Statistics 14.
    """

    title: ClassVar[str] = "CUE"
    j_at_own_estimate: ClassVar[bool] = True
    minimises_j: ClassVar[bool] = True
    leans_toward_ols: ClassVar[bool] = False
    estimates_weights: ClassVar[bool] = True

    def estimate(self, equation: Equation) -> Estimate:
        """2SLS, whose scores settle an automatic lag."""
        return solve(equation, first_stage(equation))

    def second_step(
        self, equations: Sequence[Equation], first: Estimate, covariance: Covariance
    ) -> Estimate:
        """Search over every direction of the error, so that no finite start is assumed."""
        try:
            return _minimise(equations[0], covariance)
        except SingularMoments as error:
            raise IdentificationError(
                f"CUE has no weight matrix, because {error}. Use estimator='hful' or 'liml'."
            ) from None


def _minimise(equation: Equation, covariance: Covariance) -> Estimate:
    problem = equation.problem
    reason = covariance.too_few_groups(moment_count([problem], [equation.instrument.basis]))
    if reason:
        raise SingularMoments(reason)

    basis = equation.instrument.basis.orthonormal()
    space = ErrorSpace(problem)
    moments = basis.coordinates(space.columns)
    meat = covariance.meat([Moment(basis, column) for column in space.columns.T])
    criterion = Criterion.from_meat(moments, meat)
    everywhere = np.eye(problem.terms + 1)
    _, direction = minimise_over_directions(
        criterion, everywhere, moments.T @ moments, problem.nobs
    )

    s = criterion.covariance(direction[None], direction[None])[0]
    h = basis.expand(np.linalg.solve(s, moments[:, 1:]))
    return solve(equation, h, slopes=space.slopes(direction))
