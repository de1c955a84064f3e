"""The projection on the instruments with its diagonal removed, never formed n by n.

Let N remove the controls and effects, and P project on the instruments net of them. Then

    C = P - N T N,

where T is diagonal and makes the diagonal of C zero (Chao, Swanson and Woutersen 2023). C is
symmetric and annihilates the controls, so ``x'Ce`` has no term in which a row meets its own error.
With clusters T is block diagonal, and makes each cluster's block of C zero.
"""

from collections.abc import Sequence

from factoriv.numerics.arrays import Ints
from factoriv.numerics.basis import Basis
from factoriv.numerics.dummies import Span
from factoriv.numerics.zero_diagonal.base import ZeroDiagonal
from factoriv.numerics.zero_diagonal.clusters import ByCluster
from factoriv.numerics.zero_diagonal.rows import ByRow

__all__ = ["ByRow", "ZeroDiagonal", "zero_diagonal"]


def zero_diagonal(
    instruments: Span, exogenous: Sequence[Basis], groups: Ints | None
) -> ZeroDiagonal:
    """C for ``P = QQ'``, with Q the `instruments`. Nothing heavy is done until it is used."""
    if groups is None:
        return ByRow(instruments, exogenous)
    return ByCluster(instruments, exogenous, groups)
