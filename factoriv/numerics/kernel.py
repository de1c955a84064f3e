"""Leave-one-out Gaussian kernel sums, without an n-by-n matrix."""

from collections.abc import Iterator

import numpy as np

from factoriv.numerics.arrays import Floats, Ints, combine
from factoriv.progress import progress

ACCURACY = 1e-10  # bound on the error of each kernel weight, which lies between 0 and 1
_TILE = 256
_SPACING = 0.43  # of the grid, in bandwidths; the quadrature error is 2 exp(-pi^2 / 2 spacing^2)
_REACH = 12  # nodes on each side of a point; the truncation error is exp(-(reach spacing)^2)
_BOX = 8
_WINDOW = _BOX + 2 * _REACH
_MAX_GRID = 20_000_000


def kernel_sums(points: Floats, values: Floats) -> Floats:
    """Sum ``exp(-|p_i - p_j|^2 / 2) * values[j]`` over all j other than i.

    `points` are in bandwidths. The cost is linear in the rows for up to three dimensions, unless
    the points are so spread out that the grid will not fit; otherwise it is quadratic.
    """
    (rows, dimension), columns = points.shape, values.shape[1]
    if dimension <= 3:
        # Rough nanoseconds per row.
        tiled, gridded = rows * (2.5 + columns / 14), 1500 + _WINDOW**dimension * columns / 7
        nodes = _close_gaps(points) / _SPACING if gridded < tiled else None
        if nodes is not None and (size := np.prod(nodes.max(axis=0) + _WINDOW)) <= _MAX_GRID:
            step = int(_MAX_GRID // size)
            parts = [_on_grid(nodes, values[:, at : at + step]) for at in range(0, columns, step)]
            return np.hstack(parts)
    return _by_tiles(points, values)


def _by_tiles(points: Floats, values: Floats) -> Floats:
    centred = points - np.median(points, axis=0)
    half, ones = -0.5 * np.einsum("ij,ij->i", centred, centred), np.ones(len(points))
    left, right = np.column_stack([centred, half, ones]), np.column_stack([centred, ones, half])
    sums, starts = np.zeros(values.shape), range(0, len(points), _TILE)
    with progress(len(starts) * (len(starts) + 1) // 2, "Kernel sums") as advance:
        for done, first in enumerate(starts):
            own = slice(first, first + _TILE)
            for second in starts[: done + 1]:
                other = slice(second, second + _TILE)
                tile = left[own] @ right[other].T
                np.exp(tile.clip(-300, 0, out=tile), out=tile)  # subnormal numbers are slow
                if second == first:
                    np.fill_diagonal(tile, 0.0)
                else:
                    sums[other] += tile.T @ values[own]
                sums[own] += tile @ values[other]
            advance(done + 1)
    return sums


def _close_gaps(points: Floats) -> Floats:
    """Start each axis at zero, and shorten empty stretches that the kernel cannot cross."""
    closed = points - points.min(axis=0)
    for axis in closed.T:
        if axis.max() > 100:
            order = np.argsort(axis)
            excess = np.maximum(np.diff(axis[order]) - 10, 0)
            axis[order[1:]] -= np.cumsum(excess)
    return closed


def _on_grid(nodes: Floats, values: Floats) -> Floats:
    """Spread the values onto a uniform grid, then interpolate back.

    The kernel is the convolution of two narrower Gaussians, and the trapezoid rule takes that
    integral to `ACCURACY`. Each point touches a fixed window of nodes, so unlike a global
    Chebyshev expansion the cost per row does not grow as the bandwidth shrinks.
    """
    corners = (nodes // _BOX).astype(int) * _BOX
    boxes = combine(list(corners.T // _BOX))
    order = np.argsort(boxes.astype(np.min_scalar_type(boxes.max())), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(boxes))[:-1])
    dimension, columns = nodes.shape[1], values.shape[1]
    grid = np.zeros((*(corners.max(axis=0) + _WINDOW), columns))
    step = max(128, 2**17 // (_WINDOW * max(columns, _WINDOW ** (dimension - 2))))

    def batches() -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        for group in groups:
            corner = corners[group[0]]
            window = grid[tuple(slice(start, start + _WINDOW) for start in corner)]
            for at in range(0, len(group), int(step)):
                rows = group[at : at + int(step)]
                axes = [_bells(offsets) for offsets in (nodes[rows] - corner).T]
                last = axes.pop() if dimension > 1 else np.ones((1, len(rows)))
                first = axes[0] if len(axes) == 1 else _products(*axes)
                yield rows, window, first, last

    for rows, window, first, last in batches():
        window += (first @ _products(last, values[rows].T).T).reshape(window.shape)
    sums = np.empty(values.shape)
    for rows, window, first, last in batches():
        partial = (window.reshape(len(first), -1).T @ first).reshape(len(last), columns, -1)
        sums[rows] = np.einsum("aci,ai->ic", partial, last)
    return sums * (_SPACING * np.sqrt(2 / np.pi)) ** dimension - values


def _bells(offsets: Floats) -> Floats:
    distance = (np.arange(_WINDOW)[:, None] - _REACH) * _SPACING - offsets * _SPACING
    distance *= distance
    return np.exp(np.negative(distance, out=distance), out=distance)


def _products(left: Floats, right: Floats) -> Floats:
    return (left[:, None] * right[None]).reshape(-1, left.shape[1])
