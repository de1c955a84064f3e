"""Sweep out fixed effects."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from factoriv.numerics.arrays import (
    MAX_CELLS,
    Floats,
    Ints,
    Mask,
    Matrix,
    centre,
    indicators,
    representatives,
    scale_rows,
    side_by_side,
)
from factoriv.numerics.basis import Basis
from factoriv.numerics.dummies import bases_of_dummies
from factoriv.numerics.schur import SchurSystem

MAX_DUMMIES = 5_000  # levels up to which exact algebra on the effects is always quick
_TOLERANCE = 1e-13
_PASSES = 2  # the second removes what the rounding of the normal equations left


class Effects:
    """One or more sets of fixed effects, under row weights."""

    def __init__(self, codings: Sequence[Ints], weights: Floats | None = None) -> None:
        self.codings = list(codings)
        self.weights = weights
        self.sizes = [int(codes.max()) + 1 for codes in codings]
        self.levels = sum(self.sizes)
        self._first = int(np.argmax(self.sizes))

    @property
    def largest(self) -> Ints:
        """The set with the most levels."""
        return self.codings[self._first]

    @property
    def other_levels(self) -> int:
        """The levels of all the other sets."""
        return self.levels - max(self.sizes)

    @property
    def has_quick_leverage(self) -> bool:
        """Whether `bases` are cheap enough for a test that could do without them."""
        return self.other_levels <= MAX_DUMMIES and self.levels * self.other_levels <= MAX_CELLS

    @cached_property
    def _lengths(self) -> list[Floats]:
        """Those of each set's weighted dummies."""
        return [np.sqrt(np.bincount(codes, self.weights)) for codes in self.codings]

    @cached_property
    def _unit_dummies(self) -> list[Matrix]:
        """Each set's dummies D, scaled so that ``D'WD = I``."""
        pairs = zip(self.codings, self._lengths, strict=True)
        return [indicators(codes, (1 / lengths)[codes]) for codes, lengths in pairs]

    @property
    def _others(self) -> list[Matrix]:
        return self._unit_dummies[: self._first] + self._unit_dummies[self._first + 1 :]

    @cached_property
    def _other_dummies(self) -> Matrix:
        return side_by_side(self._others)

    @cached_property
    def _system(self) -> SchurSystem:
        weighted = scale_rows(self._other_dummies, self.weights)
        return SchurSystem(
            gram=self._other_dummies.T.tocsr() @ weighted,
            overlap=self._unit_dummies[self._first].T.tocsr() @ weighted,
        )

    def sweep(self, values: Floats) -> Floats:
        """Residuals of the columns of `values` on the effects.

        Let M take out the means of the largest set, and D be the dummies of the others. The
        residual of v is ``M (v - D a)``, where ``D'WM D a = D'WM v``.
        """
        return self._regress(values)[0]

    def _regress(self, values: Floats) -> tuple[Floats, Floats]:
        """The residuals, and the coefficients a."""
        residuals = centre(values, self.weights)
        coefficients = np.zeros((self.other_levels, values.shape[1]))
        if not coefficients.size:
            return self._demean(residuals), coefficients

        squares = np.einsum("ij,ij->j", residuals, scale_rows(residuals, self.weights))
        negligible = _TOLERANCE**2 * squares
        self._demean(residuals)
        for _ in range(_PASSES):
            sums = self._other_dummies.T @ scale_rows(residuals, self.weights)
            if (np.einsum("ij,ij->j", sums, sums) <= 4 * negligible).all():
                break
            step = self._system.solve(sums, negligible)
            residuals -= self._demean(self._other_dummies @ step)
            coefficients += step
        return residuals, coefficients

    def _demean(self, values: Floats) -> Floats:
        """Apply M, in place."""
        dummies = self._unit_dummies[self._first]
        values -= dummies @ (dummies.T @ scale_rows(values, self.weights))
        return values

    @property
    def weighted_dummies(self) -> Matrix:
        """All the dummies, times the root of the weights."""
        root = None if self.weights is None else np.sqrt(self.weights)
        return scale_rows(side_by_side(self._unit_dummies), root)

    @cached_property
    def bases(self) -> list[Basis]:
        """Orthonormal dummies for the largest set, and then for what any others add to it."""
        start = sum(self.sizes[: self._first])
        return bases_of_dummies(self.weighted_dummies, start + np.arange(max(self.sizes)))

    @cached_property
    def rank(self) -> int:
        """Parameters that the effects use up.

        Exact for two sets, and for more up to `MAX_DUMMIES` levels. Past that it is the pairwise
        bound of Correia's reghdfe, which can only overstate.
        """
        if len(self.codings) > 2 and self.levels <= MAX_DUMMIES:
            return sum(basis.rank for basis in self.bases)
        # Each later set repeats one parameter per group that it forms with an earlier set.
        redundant = sum(
            max(_connected_groups(earlier, codes) for earlier in self.codings[:later])
            for later, codes in enumerate(self.codings[1:], 1)
        )
        return self.levels - redundant

    def rank_outside(self, clusters: Sequence[Ints]) -> int:
        """The rank, less effects nested in a cluster, which cost its errors no freedom."""
        nested = [
            codes
            for codes in self.codings
            if any(is_nested(codes, cluster) for cluster in clusters)
        ]
        if not nested:
            return self.rank
        return self.rank - Effects(nested).rank + 1  # the constant still counts

    def values(self, total: Floats) -> list[Floats]:
        """Split each row's summed effects into one value per level.

        Only the sums are determined. Each set but the largest gets a mean of zero over the rows.
        """
        left = total.copy()
        values = []
        if self.other_levels:
            solution = self._regress(total[:, None])[1][:, 0]
            others = [at for at in range(len(self.sizes)) if at != self._first]
            cuts = np.cumsum([self.sizes[at] for at in others])[:-1]
            for at, part in zip(others, np.split(solution, cuts), strict=True):
                effect = part / self._lengths[at]
                effect -= np.average(effect, weights=self._lengths[at] ** 2)
                left -= effect[self.codings[at]]
                values.append(effect)
        sums = np.bincount(self.largest, scale_rows(left, self.weights))
        values.insert(self._first, sums / self._lengths[self._first] ** 2)
        return values

    def singletons(self) -> int:
        """The number of rows that are alone in a level of some set."""
        alone = [np.bincount(codes)[codes] == 1 for codes in self.codings]
        return int(np.any(alone, axis=0).sum())


def _connected_groups(first: Ints, second: Ints) -> int:
    """Count the groups of levels of two sets, where levels that share a row are linked."""
    from scipy.sparse.csgraph import connected_components

    # Each row links its level of the smaller set to one that its level of the larger has met.
    smaller, larger = sorted([first, second], key=np.max)
    partners = smaller[representatives(larger)][larger]
    moves = np.flatnonzero(partners != smaller)
    size = int(smaller.max()) + 1
    for rows in (moves[:: max(1, len(moves) // (20 * size))], moves):  # a few links often suffice
        ends = (smaller[rows], partners[rows])
        graph = sparse.csr_array((np.ones(len(rows), dtype=bool), ends), shape=(size, size))
        groups, _ = connected_components(graph, directed=False)
        if groups == 1:
            break
    return groups


def singleton_rows(codings: Sequence[Ints], rows: int) -> Mask:
    """The rows that are alone in a level of some set, or become so once those are set aside."""
    alone = np.zeros(rows, dtype=bool)
    while True:
        before = np.count_nonzero(alone)
        for codes in codings:
            alone |= np.bincount(codes, ~alone)[codes] == 1
        if np.count_nonzero(alone) == before:
            return alone


def is_nested(codes: Ints, cluster: Ints) -> bool:
    """Whether each level lies in one cluster."""
    return np.array_equal(cluster[representatives(codes)][codes], cluster)
