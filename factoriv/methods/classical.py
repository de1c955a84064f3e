"""OLS, and IV on the instruments as given."""

from dataclasses import dataclass
from typing import ClassVar

from factoriv.design.arrays import Columns
from factoriv.design.problem import Problem
from factoriv.errors import IdentificationError, listing
from factoriv.methods.base import (
    ALL_ESTIMATORS,
    Choices,
    Held,
    Instrument,
    Method,
    require_enough,
    spans_the_sample,
)


@dataclass(frozen=True)
class LeastSquares(Method):
    """A formula without a bracket."""

    title: ClassVar[str] = "Least squares"
    short_title: ClassVar[str] = "OLS"
    estimators: ClassVar[tuple[str, ...]] = ("ols",)

    def build(self, problem: Problem, held: Held) -> Instrument:
        return Instrument(problem.x_basis, None, "the model has no endogenous term", Choices())


@dataclass(frozen=True)
class Classical(Method):
    """Observed instruments Z, used as they are."""

    title: ClassVar[str] = "Instrumental variables"
    short_title: ClassVar[str] = "IV"
    estimators: ClassVar[tuple[str, ...]] = ALL_ESTIMATORS

    def build(self, problem: Problem, held: Held) -> Instrument:
        return use_directly(problem, problem.design.instruments.columns, Choices())


def use_directly(problem: Problem, columns: Columns, choices: Choices) -> Instrument:
    basis = problem.independent(columns)
    if basis.rank >= problem.free_rows:
        raise IdentificationError(
            f"The {spans_the_sample(problem, len(columns.names))}, so this would be OLS. "
            "Reduce them with factors(...), csa(..., k=...) or lasso(...)."
        )
    require_enough(problem, basis.rank)
    names = listing([columns.names[j] for j in basis.kept], 4)
    choices.facts["Instruments"] = f"{basis.rank:,} ({names})"
    return Instrument(basis, basis, "", choices)
