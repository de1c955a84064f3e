"""Complete subset averaging."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

import numpy as np

from factoriv.design.problem import Problem
from factoriv.errors import FactorIVError, IdentificationError, count
from factoriv.methods.base import Detail, Held, Instrument, Method
from factoriv.methods.candidates import Candidates
from factoriv.numerics.arrays import Floats, Ints, assign_folds, tiles
from factoriv.numerics.basis import TOLERANCE, gram_schmidt
from factoriv.options import option

_FOLDS = 10
_MAX_PATH = 60_000_000  # draws times K squared, the numbers held while k is being chosen


@dataclass(frozen=True)
class SubsetAveraging(Method):
    """2SLS whose first stage is the average over subsets of k of the K instruments.

    The instrument is ``h = P^k x``, with ``P^k`` the mean of the subsets' projection matrices.

    References
    ----------
    Lee, S. and Shin, Y. (2021). Complete subset averaging with many instruments. The Econometrics
    Journal 24, sections 2, 3.2 and 3.3.
    """

    title: ClassVar[str] = "Complete subset averaging (Lee and Shin)"
    short_title: ClassVar[str] = "CSA"
    compared: ClassVar[str] = "csa({})"

    k: int | str = option("auto", words=("auto",), at_least=1)
    select: str = option("amse", words=("amse", "cv"), needs=("k", ("auto",)))
    draws: int = option(100, at_least=1)
    seed: int = option(0, at_least=0)

    def build(self, problem: Problem, held: Held) -> Instrument:
        pool = Candidates(problem, held)
        choices, size = pool.choices, pool.size
        if "k" in held:
            k, how = min(held["k"], size), "held"
        elif self.k == "auto":
            pool.require_room("Choosing k", "Fix it, as in csa(Z, k=5), or use csa(factors(Z)).")
            path = self._amse(pool) if self.select == "amse" else self._cross_validate(pool)
            sizes = range(pool.fewest, size + 1)
            choices.details["criterion"] = Detail(path[:, None], [self.select], sizes, "k")
            choices.tuning["select"] = self.select
            k = sizes[int(np.argmin(path))]
            how = "approximate MSE" if self.select == "amse" else f"{_FOLDS}-fold cross-validation"
            how = f"chosen by {how}"
        else:
            k, how = int(self.k), "given"
        most = min(size, problem.free_rows - 1)
        if not pool.fewest <= k <= most:
            raise IdentificationError(
                f"k must lie between {pool.fewest}, the number of endogenous terms, and {most}, "
                f"with {count(size, 'instrument')} and {len(problem.y):,} rows; got {k}."
            )

        subsets = self._subsets(size, k)
        fitted = np.zeros_like(pool.x)
        for batch in tiles(len(subsets), k * len(pool.x)):
            directions = _directions(pool.columns, subsets[batch]).reshape(-1, len(pool.x))
            fitted += directions.T @ (directions @ pool.x) / len(subsets)
        exact = len(subsets) == math.comb(size, k)
        used = f"all {count(len(subsets), 'subset')}" if exact else f"{self.draws:,} random subsets"
        choices.tuning |= {"k": k, "draws": len(subsets), "seed": self.seed}
        choices.facts["Subset size"] = f"k = {k} of {size} ({how}); {used}"
        return pool.instrument(fitted)

    def _orderings(self, size: int) -> Ints:
        rng = np.random.default_rng(self.seed)
        return rng.permuted(np.tile(np.arange(size), (self.draws, 1)), axis=1)

    def _subsets(self, size: int, k: int) -> Ints:
        if math.comb(size, k) <= self.draws:
            return np.array(list(combinations(range(size), k)))
        return self._orderings(size)[:, :k]

    def _projections(self, columns: Floats, fewest: int) -> Iterator[Floats]:
        """P^k for each k. One ordering's prefixes give a subset of every size from one QR."""
        dimension, size = columns.shape
        if self.draws * size**2 > _MAX_PATH:
            raise FactorIVError(
                f"Choosing k among {size:,} instruments is limited to draws = "
                f"{_MAX_PATH // size**2}. Lower draws, fix k, or use csa(factors(Z))."
            )
        orderings, prefixes = self._orderings(size), np.empty((self.draws, size, dimension))
        for batch in tiles(self.draws, size * dimension):
            prefixes[batch] = _directions(columns, orderings[batch])
        sampled = np.zeros((dimension, dimension))
        for k in range(1, size + 1):
            sampled += prefixes[:, k - 1].T @ prefixes[:, k - 1]
            if k >= fewest and math.comb(size, k) > self.draws:
                yield sampled / self.draws
            elif k >= fewest:
                directions = _directions(columns, self._subsets(size, k)).reshape(-1, dimension)
                yield directions.T @ directions / math.comb(size, k)

    def _amse(self, pool: Candidates) -> Floats:
        """The criterion of section 3.2, summed over the standardised endogenous terms."""
        rows, first, x = pool.problem.nobs, pool.preliminary, pool.x
        inverse_h, noise = first.inverse_h, first.first_stage_variance
        total, path = pool.unit_x.T @ pool.unit_x, []
        for k, projection in enumerate(self._projections(pool.columns, pool.fewest), pool.fewest):
            fitted = projection @ x
            once, twice = x.T @ fitted, fitted.T @ fitted
            e = (
                total - 2 * once + twice + noise * (2 * k - np.vdot(projection, projection))
            ) / rows
            xi = (total - once + noise * k) / rows - noise
            variance = np.trace(inverse_h @ (e - xi @ inverse_h @ xi) @ inverse_h)
            path.append(first.bias * k**2 / rows + first.error_variance * variance)
        # Undo the unit length of the regressors, so that one term gives the paper's scale.
        return np.array(path) / np.mean(np.sum(pool.problem.x**2, axis=0))

    def _cross_validate(self, pool: Candidates) -> Floats:
        """The share of the regressors' variation that the first stage misses out of fold."""
        folds = assign_folds(np.arange(len(pool.unit_x)), _FOLDS, self.seed)
        loss = np.zeros(pool.size - pool.fewest + 1)
        for fold in range(folds.max() + 1):
            rows = np.flatnonzero(folds == fold)
            held_out = pool.basis.rows(rows)
            gram, moments = held_out.T @ held_out, held_out.T @ pool.unit_x[rows]
            # Q'Q = I, so the training rows' Gram matrix is what the fold leaves of it.
            values, vectors = np.linalg.eigh(np.eye(pool.size) - gram)
            root, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
            x = vectors.T @ (pool.x - moments) / root[:, None]
            training = root[:, None] * vectors.T @ pool.columns
            for at, projection in enumerate(self._projections(training, pool.fewest)):
                coefficients = vectors / root @ (projection @ x)
                loss[at] += np.vdot(coefficients, gram @ coefficients - 2 * moments)
        return 1 + loss / pool.fewest


def _directions(columns: Floats, subsets: Ints) -> Floats:
    """For each subset, the unit direction that each of its columns adds, or zero if none."""
    chosen = columns.T[subsets].transpose(0, 2, 1)
    directions, collinear = np.zeros(chosen.shape), np.arange(len(subsets))
    if chosen.shape[1] >= chosen.shape[2]:
        directions, triangles = np.linalg.qr(chosen)
        pivots = np.abs(np.diagonal(triangles, axis1=1, axis2=2))
        collinear = np.flatnonzero((pivots <= TOLERANCE).any(axis=1))
    for subset in collinear:
        found, kept = gram_schmidt(chosen[subset], np.full(subsets.shape[1], TOLERANCE))
        directions[subset] = 0.0
        directions[subset][:, kept] = found
    return directions.transpose(0, 2, 1)
