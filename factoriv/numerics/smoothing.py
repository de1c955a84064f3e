"""Local-linear regression from Gaussian kernel sums."""

from collections.abc import Sequence

import numpy as np

from factoriv.numerics.arrays import Floats, Ints, tiles
from factoriv.numerics.kernel import kernel_sums, kernel_sums_between

_LEVEL_RIDGE = 1e-3  # in observations: a point with no neighbour at all is fitted by zero
_SLOPE_RIDGE = 0.1  # a point with few neighbours gets their mean, not a wild extrapolation


def local_linear(
    points: Floats,
    target: Floats,
    weights: Floats,
    leave_out: bool,
    partitions: Sequence[Ints] = (),
) -> Floats:
    """Fit the centred `target` at each of `points`, which are in bandwidths.

    The fit at p is the intercept of weighted least squares of y on ``x = (1, p_j - p)``:
    ``(sum_j k_j x_j x_j' + ridge)^-1 sum_j k_j x_j y_j``, where k_j is row j's weight times the
    kernel. With `leave_out`, the sums omit the point's own row, and its groups in `partitions`.
    """
    rows = len(points)
    size = points.shape[1] + 1
    regressors = np.column_stack([np.ones(rows), points])
    # Each row's terms of X'X (the upper triangle) and of X'y, about a common origin.
    first, second = np.triu_indices(size)
    pairs = len(first)
    products = np.hstack(
        [regressors[:, first] * regressors[:, second], regressors * target[:, None]]
    )
    products *= weights[:, None]
    if leave_out:
        sums = kernel_sums_between(points, products, partitions)[0]
    else:
        sums = kernel_sums(points, products) + products  # a point's weight on itself is 1

    ridge = np.diag([_LEVEL_RIDGE] + [_SLOPE_RIDGE] * (size - 1))
    fitted = np.empty(rows)
    for tile in tiles(rows, 8 * size**2):
        # The normal equations [X'X | X'y] of each point.
        system = np.empty((len(sums[tile]), size, size + 1))
        system[:, first, second] = sums[tile, :pairs]
        system[:, second, first] = sums[tile, :pairs]
        system[:, :, size] = sums[tile, pairs:]
        # Move the origin to the point being fitted, so that the intercept is the fit.
        system[:, 1:] -= points[tile, :, None] * system[:, :1]
        system[:, :, 1:size] -= system[:, :, :1] * points[tile, None]
        coefficients = np.linalg.solve(system[:, :, :size] + ridge, system[:, :, size:])
        fitted[tile] = coefficients[:, 0, 0]
    return fitted
