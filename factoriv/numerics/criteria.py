"""Criteria for the number of factors."""

import numpy as np

from factoriv.numerics.arrays import Floats
from factoriv.numerics.components import ZERO

CRITERIA = ("ic1", "ic2", "ic3", "er", "gr")


def factor_criteria(variances: Floats, total: float, rows: int, width: int, rmax: int) -> Floats:
    """Tabulate `CRITERIA` for 0 to `rmax` factors, capped below the rank.

    Let m_r be the r-th eigenvalue and V(r) the variance that r factors leave, both per series.
    The first three criteria are Bai and Ng's (2002), and are minimised:

        IC(r) = log V(r) + r * penalty.

    The eigenvalue and growth ratios are Ahn and Horenstein's (2013), and are maximised; they are
    undefined at zero:

        ER(r) = m_r / m_{r+1},    GR(r) = log(V(r-1) / V(r)) / log(V(r) / V(r+1)).
    """
    rmax = min(rmax, len(variances) - 1)
    eigenvalues = variances[: rmax + 1] / width
    explained = np.r_[0, np.cumsum(eigenvalues)]
    # V(0) to V(rmax + 1), kept above zero for the logarithms.
    unexplained = np.maximum(total / width - explained, ZERO * eigenvalues[0] / 10)
    growth = np.log(unexplained[:-1] / unexplained[1:])

    smaller = min(rows, width)
    rate = (rows + width) / (rows * width)
    penalties = np.array([-rate * np.log(rate), rate * np.log(smaller), np.log(smaller) / smaller])

    table = np.full((rmax + 1, len(CRITERIA)), np.nan)
    table[:, :3] = np.log(unexplained[:-1, None]) + np.arange(rmax + 1)[:, None] * penalties
    table[1:, 3] = eigenvalues[:-1] / eigenvalues[1:]
    table[1:, 4] = growth[:-1] / growth[1:]
    return table


def best_counts(table: Floats) -> dict[str, int]:
    """Each criterion's choice."""
    if len(table) == 1:  # a block of rank one is its own factor
        return dict.fromkeys(CRITERIA, 1)
    by_information = table[:, :3].argmin(axis=0)
    by_ratio = table[1:, 3:].argmax(axis=0) + 1
    counts = [int(count) for count in (*by_information, *by_ratio)]
    return dict(zip(CRITERIA, counts, strict=True))
