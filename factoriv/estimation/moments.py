"""Linear moment conditions ``g(b) = Q'y - Q'x b``, and the criterion ``g' S^-1 g``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from factoriv.design.problem import Problem
from factoriv.errors import IdentificationError
from factoriv.numerics.arrays import Floats, block_diagonal
from factoriv.numerics.basis import Basis
from factoriv.numerics.dummies import Span


class SingularMoments(IdentificationError):
    """The moments' covariance cannot be inverted."""


def whitener(covariance: Floats) -> Floats:
    """A matrix M with ``M covariance M' = I``."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    try:
        # The moments of orthonormal instruments are of one order of size, equation by equation.
        if (scale > 0).all():
            root = np.linalg.cholesky(covariance / scale / scale[:, None])
            if (np.diag(root) > 1e-6).all():
                return np.linalg.inv(root) / scale
    except np.linalg.LinAlgError:
        pass
    raise SingularMoments("the covariance of the moments is singular or not positive definite")


def quadratic_form(moments: Floats, covariance: Floats) -> float:
    """``g' S^-1 g``."""
    return float(np.sum((whitener(covariance) @ moments) ** 2))


@dataclass(frozen=True)
class EfficientStep:
    """The minimum of the GMM criterion under a given covariance S."""

    to_slopes: Floats  # the map from Q'y to the estimate
    weight: Floats  # S^-1
    j: float  # the minimum, which is Hansen's J


def efficient_step(qx: Floats, qy: Floats, covariance: Floats) -> EfficientStep:
    """Minimise ``g' S^-1 g`` over b, with ``g = qy - qx b``: least squares on whitened moments."""
    white = whitener(covariance)
    directions, triangle = np.linalg.qr(white @ qx)
    to_slopes = np.linalg.solve(triangle, directions.T @ white)
    left = white @ (qy - qx @ (to_slopes @ qy))
    return EfficientStep(to_slopes, weight=white.T @ white, j=float(left @ left))


def stacked_moments(problems: Sequence[Problem], bases: Sequence[Basis]) -> tuple[Floats, Floats]:
    """``Q'x`` and ``Q'y``, equation after equation."""
    pairs = list(zip(problems, bases, strict=True))
    qx = block_diagonal([basis.coordinates(problem.x) for problem, basis in pairs])
    qy = np.concatenate([basis.coordinates(problem.y) for problem, basis in pairs])
    return qx, qy


def moment_count(problems: Sequence[Problem], bases: Sequence[Span]) -> int:
    """Instruments and controls. Dummies count as one, like effects that were absorbed."""
    total = 0
    for problem, basis in zip(problems, bases, strict=True):
        other_controls = set(problem.control_names) - problem.design.controls.dummies
        total += basis.rank + max(1, len(other_controls))
    return total
