"""What the matrix C offers, whether its zero diagonal is of rows or of clusters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from factoriv.errors import DataError
from factoriv.numerics.arrays import Floats, check_size
from factoriv.numerics.basis import Basis
from factoriv.numerics.dummies import Span

STEPS = 20  # of conjugate gradients, typically
_MOST_STEPS = 2_000


class ZeroDiagonal(ABC):
    """``C = P - N T N``. Below, g and h are rows or clusters."""

    def __init__(self, instruments: Span, exogenous: Sequence[Basis]) -> None:
        self.instruments = instruments
        self.exogenous = list(exogenous)

    def __matmul__(self, values: Floats) -> Floats:
        """``C v``, for columns v that are net of the controls and effects."""
        own_part = self._times_t(values)
        for basis in self.exogenous:
            own_part = basis.residual(own_part)
        return self.instruments.expand(self.instruments.coordinates(values)) - own_part

    @abstractmethod
    def _times_t(self, values: Floats) -> Floats:
        """``T v``."""

    @abstractmethod
    def group_sums(self, values: Floats) -> Floats:
        """The sum of each group's rows."""

    @abstractmethod
    def pair_sums(self, columns: Floats) -> Floats:
        """Entry (a, b, c, d) is ``sum_gh (a_g' C_gh b_h) (c_g' C_gh d_h)``, for four `columns`."""

    @property
    @abstractmethod
    def removed(self) -> float:
        """``tr(P T)``: by how much the sum of squares of C falls short of that of P."""

    @property
    @abstractmethod
    def operations(self) -> float:
        """A rough count of the arithmetic that finding T and one `pair_sums` take."""


def check_room(rows: int, columns: int) -> None:
    """Refuse factors of C that would not fit in memory."""
    advice = (
        "It holds a column for each control and each level of the effects, but for the largest "
        "effect if any clusters contain its levels. estimator='jive' needs no such matrix."
    )
    check_size(rows, columns, "The jackknife's matrix", advice)


def solve_consistent(
    operator: Callable[[Floats], Floats],
    preconditioner: Callable[[Floats], Floats],
    target: Floats,
) -> Floats:
    """Conjugate gradients on a semi-definite system that is known to have a solution."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape = (len(target), len(target))
    solution, _ = cg(
        LinearOperator(shape, operator, dtype=float),
        target,
        M=LinearOperator(shape, preconditioner, dtype=float),
        rtol=1e-11,
        maxiter=_MOST_STEPS,
    )
    if not np.linalg.norm(operator(solution) - target) <= 1e-6 * np.linalg.norm(target):
        raise DataError("The controls leave too few rows or clusters for the jackknife's matrix.")
    return solution
