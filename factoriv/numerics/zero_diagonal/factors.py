"""Sums over all pairs of rows of a symmetric matrix that is known by its factors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from factoriv.numerics.arrays import Floats, Ints, Matrix
from factoriv.numerics.product import Product, inner_product
from factoriv.progress import progress


@dataclass(frozen=True)
class Term:
    """``sign left right'``."""

    left: Product
    right: Product
    sign: float = 1.0


def sum_by_traces(
    terms: Sequence[Term], grams: Callable[[Product, Product], list[Matrix]], mirror: Ints
) -> Floats:
    """For ``K = sum_s L_s R_s'``, ``sum_ij K_ij^2 a_i c_j = sum_st <L_s' D_a L_t, R_s' D_c R_t>``.

    `grams` gives ``L_s' D L_t`` for each D, and the result has an entry for each two of them.
    `mirror` is the position in that list of each D's transpose.
    """
    total = np.zeros((len(mirror), len(mirror)))
    pairs = list(combinations_with_replacement(terms, 2))
    with progress(len(pairs), "Jackknife") as advance:
        for first, second in pairs:
            lefts = grams(first.left, second.left)
            rights = lefts
            if first.left is not first.right or second.left is not second.right:
                rights = grams(first.right, second.right)
            part = np.array([[inner_product(left, right) for right in rights] for left in lefts])
            if first is not second:
                part = part + part[np.ix_(mirror, mirror)]
            total += first.sign * second.sign * part
            advance(1)
    return total
