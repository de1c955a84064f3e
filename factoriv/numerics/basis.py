"""Orthonormal bases that reveal rank in column order, for dense and sparse matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from factoriv.errors import DataError
from factoriv.numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    column_norms,
    cross,
    dense,
    side_by_side,
)

TOLERANCE = 1e-7  # as in R's lm: it also catches collinearity stored in single precision
MAX_RANK = 5_000
_GRAM_TOLERANCE = 1e-11  # on squared norms, all that a Gram matrix can resolve
_PANEL = 128


@dataclass(frozen=True)
class Basis:
    """Orthonormal columns ``Q = carrier @ transform``; sparse data never form Q itself.

    `kept` lists the input columns that added a direction, and `triangle` holds the coordinates
    of every input column.
    """

    carrier: Matrix
    transform: Floats | None  # None when the carrier is Q
    kept: Ints
    triangle: Floats

    @property
    def rank(self) -> int:
        return len(self.kept)

    def rotate(self, sums: Floats) -> Floats:
        """Turn ``carrier.T @ v`` into ``Q.T @ v``."""
        return sums if self.transform is None else self.transform.T @ sums

    def coordinates(self, values: Matrix) -> Floats:
        return self.rotate(cross(self.carrier, values))

    def expand(self, coordinates: Floats) -> Floats:
        weights = coordinates if self.transform is None else self.transform @ coordinates
        return self.carrier @ weights

    def rows(self, which: slice | Ints) -> Floats:
        part = self.carrier[which]
        return part if self.transform is None else part @ self.transform

    def residual(self, values: Floats) -> Floats:
        if not self.rank:
            return values
        # The second pass removes what rounding left of a large mean or a squared condition number.
        left = values - self.expand(self.coordinates(values))
        left -= self.expand(self.coordinates(left))
        return left

    def inverse(self) -> Floats:
        """The map from coordinates to coefficients on the kept columns."""
        return _invert_triangle(self.triangle[:, self.kept])

    def leverage(self) -> Floats:
        if self.transform is None:
            return np.einsum("ij,ij->i", self.carrier, self.carrier)
        # Each row has few entries, so sum over their pairs and skip the n-by-rank product.
        inverse_gram, matrix = self.transform @ self.transform.T, self.carrier
        lengths, total = np.diff(matrix.indptr), np.zeros(matrix.shape[0])
        for first in range(lengths.max()):
            rows = np.flatnonzero(lengths > first)
            starts = matrix.indptr[rows]
            column, value = matrix.indices[starts + first], matrix.data[starts + first]
            inner = value * inverse_gram[column, column]
            for second in range(first):
                at = starts + second
                inner += 2 * matrix.data[at] * inverse_gram[column, matrix.indices[at]]
            total[rows] += value * inner
        return total


def orthonormalize(
    columns: Matrix, after: Sequence[Basis] = (), floor: Floats | None = None
) -> Basis:
    """Find a basis for what `columns` add to the mutually orthogonal bases `after`.

    A column whose residual on all before it is no longer than its `floor` is left out.
    """
    rows, width = columns.shape
    if min(rows, width) > MAX_RANK:
        raise DataError(
            f"The model has {width:,} controls or instruments, past the limit of {MAX_RANK:,}. "
            "Absorb large categories with '| name', or reduce instruments with factors()."
        )
    if floor is None:
        floor = TOLERANCE * column_norms(columns)
    if sparse.issparse(columns):
        return _from_gram(columns, [basis for basis in after if basis.rank], floor)
    for basis in after:
        columns = basis.residual(columns)
    return _by_cholesky(columns, floor) or _by_householder(columns, floor)


def _invert_triangle(triangle: Floats) -> Floats:
    if len(triangle) <= _PANEL:
        return np.linalg.inv(triangle)
    half = len(triangle) // 2
    top, bottom = _invert_triangle(triangle[:half, :half]), _invert_triangle(triangle[half:, half:])
    corner = -top @ triangle[:half, half:] @ bottom
    return np.block([[top, corner], [np.zeros_like(corner.T), bottom]])


def _by_cholesky(columns: Floats, floor: Floats) -> Basis | None:
    """Cholesky QR, several times faster than Householder; declines ill-conditioned columns."""
    if columns.shape[1] > len(columns):
        return None
    gram = columns.T @ columns
    try:
        triangle = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    inverse = _invert_triangle(triangle)
    condition = np.abs(inverse * np.sqrt(np.diag(gram))[:, None]).max(initial=0)
    if not condition < 1e4 or (np.diag(triangle) <= floor).any():
        return None
    basis = columns @ inverse
    if condition > 10:  # orthogonality is off by the squared condition number: repeat
        second = np.linalg.cholesky(basis.T @ basis).T
        basis, triangle = basis @ _invert_triangle(second), second @ triangle
    return Basis(basis, None, np.arange(columns.shape[1]), triangle)


def _by_householder(columns: Floats, floor: Floats) -> Basis:
    outer, small = np.linalg.qr(columns)
    inner, kept = gram_schmidt(small, floor)
    triangle = inner.T @ small
    triangle[kept[:, None] > np.arange(small.shape[1])] = 0.0
    return Basis(outer @ inner, None, kept, triangle)


def gram_schmidt(columns: Floats, floor: Floats) -> tuple[Floats, Ints]:
    """Orthonormalise a small matrix in order, skipping columns that add less than `floor`."""
    directions, kept = np.zeros((min(columns.shape), len(columns))), list[int]()
    for index, column in enumerate(columns.T):
        if len(kept) == len(directions):
            break
        known = directions[: len(kept)]
        for _ in range(2):
            column = column - (known @ column) @ known
        if (length := np.linalg.norm(column)) > floor[index]:
            directions[len(kept)] = column / length
            kept.append(index)
    return directions[: len(kept)].T, np.array(kept, dtype=int)


def _from_gram(columns: Matrix, after: Sequence[Basis], floor: Floats) -> Basis:
    width = columns.shape[1]
    # Filled columns (trends, polynomials) are where ill-conditioning lives: treat them densely.
    filled = np.bincount(columns.indices, minlength=width) > columns.shape[0] / 2
    inner = None
    if filled.sum() > (0 if after else 1):
        full, rest = np.flatnonzero(filled), np.flatnonzero(~filled)
        inner = orthonormalize(dense(columns[:, full]), after, floor[full])
        stand_ins = np.zeros((columns.shape[0], len(full)))
        stand_ins[:, inner.kept] = inner.carrier
        columns = side_by_side([sparse.csr_array(stand_ins), columns[:, rest]])
        columns = columns[:, np.argsort(np.r_[full, rest])]

    gram = cross(columns, columns)
    smallest = _GRAM_TOLERANCE * np.diag(gram)
    overlaps = [basis.coordinates(columns) for basis in after]
    for overlap in overlaps:
        gram -= overlap.T @ overlap
    triangle, kept = cholesky_in_order(gram, smallest)
    own = np.zeros((width, len(kept)))
    own[kept] = _invert_triangle(triangle[:, kept])
    earlier = [
        -(overlap if basis.transform is None else basis.transform @ overlap) @ own
        for basis, overlap in zip(after, overlaps, strict=True)
    ]
    if inner is not None:
        triangle[:, full] = triangle[:, full[inner.kept]] @ inner.triangle
    carrier = side_by_side([*(basis.carrier for basis in after), columns])
    return Basis(carrier, np.vstack([*earlier, own]), kept, triangle)


def cholesky_in_order(gram: Floats, smallest: Floats) -> tuple[Floats, Ints]:
    """Factor ``gram = R'R``, skipping each column whose pivot is no larger than `smallest`."""
    width = len(gram)
    triangle, kept = np.zeros((width, width)), list[int]()
    for start in range(0, width, _PANEL):
        stop, done = min(start + _PANEL, width), len(kept)
        panel = gram[start:stop, start:] - triangle[:done, start:stop].T @ triangle[:done, start:]
        for index in range(start, stop):
            recent = triangle[done : len(kept), index:]
            row = panel[index - start, index - start :] - recent[:, 0] @ recent
            if row[0] > smallest[index]:
                triangle[len(kept), index:] = row / np.sqrt(row[0])
                kept.append(index)
    return triangle[: len(kept)], np.array(kept, dtype=int)
