"""Local-linear regression from Gaussian kernel sums."""

import numpy as np

from factoriv.numerics.arrays import Floats, tiles
from factoriv.numerics.kernel import kernel_sums

_LEVEL_RIDGE = 1e-3  # in observations: a point with no neighbour at all is fitted by zero
_SLOPE_RIDGE = 0.1  # a point with few neighbours gets their mean, not a wild extrapolation


def local_linear(points: Floats, target: Floats, weights: Floats, leave_out: bool) -> Floats:
    """Fit the centred `target` at each of `points`, which are in bandwidths."""
    rows, size = len(points), points.shape[1] + 1
    regressors = np.column_stack([np.ones(rows), points])
    first, second = np.triu_indices(size)
    products = np.hstack(
        [regressors[:, first] * regressors[:, second], regressors * target[:, None]]
    )
    products *= weights[:, None]
    sums = kernel_sums(points, products) + (0 if leave_out else products)
    ridge, fitted = np.diag([_LEVEL_RIDGE] + [_SLOPE_RIDGE] * (size - 1)), np.empty(rows)
    for tile in tiles(rows, 8 * size**2):
        system = np.empty((len(sums[tile]), size, size + 1))
        system[:, first, second] = system[:, second, first] = sums[tile, : len(first)]
        system[:, :, size] = sums[tile, len(first) :]
        # Move the origin to the point being fitted, so that the intercept is the fit.
        system[:, 1:] -= points[tile, :, None] * system[:, :1]
        system[:, :, 1:size] -= system[:, :, :1] * points[tile, None]
        fitted[tile] = np.linalg.solve(system[:, :, :size] + ridge, system[:, :, size:])[:, 0, 0]
    return fitted
