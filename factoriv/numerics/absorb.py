"""Sweep out fixed effects."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from factoriv.errors import DataError
from factoriv.numerics.arrays import (
    Floats,
    Ints,
    centre,
    combine,
    indicators,
    scale_rows,
    side_by_side,
)
from factoriv.numerics.basis import Basis, orthonormalize

MAX_DUMMIES = 5_000  # levels up to which the effects may be held as sparse dummies
_TOLERANCE = 1e-13
_MAX_SWEEPS = 100_000


class Effects:
    """One or more sets of fixed effects, under row weights."""

    def __init__(self, codings: Sequence[Ints], weights: Floats | None = None) -> None:
        self.codings, self.weights = list(codings), weights
        self.levels = sum(int(codes.max()) + 1 for codes in codings)
        self.dummies = [indicators(codes) for codes in codings]

    def sweep(self, values: Floats) -> Floats:
        """Residuals of the columns of `values` on the effects.

        Conjugate gradients on the normal equations, preconditioned by the size of each level. One
        set of effects takes one step; weakly connected sets take far fewer than demeaning in turn,
        which is all that pyhdfe offers under weights, and every bootstrap replicate is weighted.
        """
        design = side_by_side(self.dummies)
        weighted = scale_rows(design, self.weights).T.tocsr()
        sizes = (weighted @ np.ones(len(values)))[:, None]
        left = centre(values, self.weights)
        target = _TOLERANCE**2 * np.einsum("ij,ij->j", left, scale_rows(left, self.weights))
        direction, before = np.zeros((self.levels, values.shape[1])), np.ones(values.shape[1])
        for _ in range(_MAX_SWEEPS):
            sums = weighted @ left
            size = np.einsum("ij,ij->j", sums, sums / sizes)
            moving = size > target
            if not moving.any():
                return left
            direction = (sums / sizes + direction * size / before) * moving
            change = design @ direction
            length = np.einsum("ij,ij->j", change, scale_rows(change, self.weights))
            left -= change * (size / np.where(moving, length, np.inf))
            before = np.where(moving, size, 1.0)
        raise DataError(f"Absorbing the effects did not converge in {_MAX_SWEEPS:,} steps.")

    @cached_property
    def basis(self) -> Basis:
        """The weighted dummies, for what a sweep cannot do: leverage, and keeping data sparse."""
        root = None if self.weights is None else np.sqrt(self.weights)
        return orthonormalize(scale_rows(side_by_side(self.dummies), root))

    def leverage(self) -> Floats:
        if len(self.codings) == 1:
            codes = self.codings[0]
            weights = np.ones(len(codes)) if self.weights is None else self.weights
            return weights / np.bincount(codes, weights)[codes]
        if self.levels > MAX_DUMMIES:
            raise DataError(
                f"JIVE needs each row's leverage, which is limited to {MAX_DUMMIES:,} levels when "
                f"several effects are absorbed; these have {self.levels:,}. Use LIML."
            )
        return self.basis.leverage()

    @cached_property
    def rank(self) -> int:
        """Parameters that the effects use up.

        Exact for two sets, and for more up to `MAX_DUMMIES` levels. Past that it is the pairwise
        bound of Correia's reghdfe, which can only overstate.
        """
        if len(self.codings) > 2 and self.levels <= MAX_DUMMIES:
            return self.basis.rank
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        def groups(first: int, second: int) -> int:
            links = self.dummies[first].T @ self.dummies[second]
            return connected_components(sparse.bmat([[None, links], [links.T, None]]))[0]

        later = range(1, len(self.codings))
        return self.levels - sum(max(groups(i, j) for i in range(j)) for j in later)

    def rank_outside(self, clusters: Sequence[Ints]) -> int:
        """The rank, less effects nested in a cluster, which cost its errors no freedom."""
        nested = [
            codes
            for codes in self.codings
            if any(combine([codes, cluster]).max() == codes.max() for cluster in clusters)
        ]
        return self.rank - Effects(nested).rank + 1 if nested else self.rank

    def values(self, total: Floats) -> list[Floats]:
        """Split each row's summed effects into one value per level."""
        from scipy.sparse.linalg import lsmr

        design = side_by_side(self.dummies)
        scale = 1 / np.sqrt(design.T @ np.ones(len(total)))
        scaled = design.multiply(scale).tocsr()
        found = lsmr(scaled, total, atol=1e-14, btol=1e-14, maxiter=_MAX_SWEEPS)[0] * scale
        return np.split(found, np.cumsum([dummies.shape[1] for dummies in self.dummies])[:-1])

    def singletons(self) -> int:
        alone = [np.bincount(codes)[codes] == 1 for codes in self.codings]
        return int(np.any(alone, axis=0).sum())
