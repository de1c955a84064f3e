"""The few strong eigenvalues of a large matrix that is never formed, and a bound on the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from factoriv.numerics.arrays import Floats, column_norms

BLOCK = 16  # vectors in each product
_MOST_PRODUCTS = 7
_TOLERANCE = 1e-11  # of an eigenvector's residual, relative to its eigenvalue
_FAILURE = 1e-12  # the chance that a random start defeats the bound


@dataclass(frozen=True)
class Approximation:
    """Ritz pairs, the largest first. No value is above the eigenvalue of its rank."""

    values: Floats
    vectors: Floats
    exact: int  # how many of the first have converged
    degree: int  # of the polynomials in the matrix that the search has covered

    def ceiling(self, position: int) -> float:
        """A bound from above on the eigenvalue at `position`.

        Suppose it were f times its Ritz value. Chebyshev's polynomial would have magnified its
        vector ``T(2f - 1)`` times as much as any below that value, and so would have found it,
        unless the random start held less of it than ``sqrt(f - 1) T(2f - 1)`` can make up. The
        bound on the start is Proposition 10.4 of Halko, Martinsson and Tropp (2011).
        """
        spare = BLOCK - position
        rest = np.sqrt(len(self.vectors)) + np.sqrt(BLOCK) + np.sqrt(-2 * np.log(_FAILURE))
        handicap = rest * np.e * np.sqrt(BLOCK) / spare * _FAILURE ** (-1 / spare)
        factors = np.geomspace(1.05, 1e3, 200)
        gain = np.sqrt(factors - 1) * np.cosh(self.degree * np.arccosh(2 * factors - 1))
        return float(self.values[position] * factors[gain >= handicap].min(initial=np.inf))


def block_lanczos(product: Callable[[Floats], Floats], size: int) -> Iterator[Approximation]:
    """Ever better approximations to a positive semi-definite matrix, one for each `product`."""
    rng = np.random.default_rng(0)
    block = rng.standard_normal((size, BLOCK))
    basis = np.zeros((size, 0))
    images = np.zeros((size, 0))
    for degree in range(_MOST_PRODUCTS):
        # A matrix with few distinct eigenvalues soon has nothing new to give. The noise stands in.
        block = block + 1e-14 * np.abs(block).max() * rng.standard_normal(block.shape)
        for _ in range(2):  # the second pass removes the rounding error of the first
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
        block = product(block)
        images = np.hstack([images, block])

        values, rotation = np.linalg.eigh(basis.T @ images)
        values = values[::-1][:BLOCK]
        rotation = rotation[:, ::-1][:, :BLOCK]
        vectors = basis @ rotation
        converged = column_norms(images @ rotation - vectors * values) < _TOLERANCE * values
        yield Approximation(values, vectors, int(np.cumprod(converged).sum()), degree)
