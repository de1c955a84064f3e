"""Least squares, in one stage or two."""

from dataclasses import dataclass
from typing import ClassVar

from factoriv.estimation.solver import Equation, Estimate, first_stage, solve
from factoriv.estimators.base import LinearEstimator


@dataclass(frozen=True)
class TwoStageLeastSquares(LinearEstimator):
    """``b = (x'Px)^-1 x'Py``, with P the projection on the instruments."""

    title: ClassVar[str] = "2SLS"
    joins_system: ClassVar[bool] = True
    is_k_class: ClassVar[bool] = True
    is_least_squares: ClassVar[bool] = True
    compared: ClassVar[bool] = True

    def estimate(self, equation: Equation) -> Estimate:
        """IV with the instrument ``Px``."""
        return solve(equation, first_stage(equation))


@dataclass(frozen=True)
class OLS(TwoStageLeastSquares):
    """``c = (W'W)^-1 W'y``: what is left of 2SLS when every regressor is a control."""

    title: ClassVar[str] = "OLS"
    general: ClassVar[bool] = False
    compared: ClassVar[bool] = False

    def describe(self, estimate: Estimate) -> str:
        """Nothing: the method's title says it."""
        return ""
