"""Polynomial and spline sieves."""

from dataclasses import dataclass

import numpy as np

from factoriv.numerics.arrays import Floats, Ints, Mask

MAX_FUNCTIONS = 2_000


@dataclass(frozen=True)
class Sieve:
    """Products of standardised variables up to a total degree, the constant first.

    With splines, each variable's own powers give way to a natural cubic spline.
    """

    mean: Floats
    scale: Floats
    products: tuple[tuple[int, ...], ...]  # the variables in each product, repeated for powers
    knots: dict[int, Floats]

    def __len__(self) -> int:
        return len(self.products) + sum(len(knots) - 2 for knots in self.knots.values())

    @property
    def linear(self) -> Mask:
        degrees = [len(product) for product in self.products]
        return np.array(degrees + [3] * (len(self) - len(degrees))) <= 1

    def __call__(self, values: Floats) -> Floats:
        standard = ((values - self.mean) / self.scale).T
        functions = np.ones((len(self), len(values)))
        place: dict[tuple[int, ...], int] = {(): 0}
        for at, product in enumerate(self.products[1:], 1):
            parent = place.get(product[:-1])
            before = standard[list(product[:-1])].prod(0) if parent is None else functions[parent]
            functions[at], place[product] = before * standard[product[-1]], at
        at = len(self.products)
        for variable, knots in self.knots.items():
            cubes = np.maximum(standard[variable] - knots[:, None], 0) ** 3
            scaled = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
            functions[at : at + len(knots) - 2] = scaled[:-1] - scaled[-1]
            at += len(knots) - 2
        return functions.T


def highest_powers(values: Floats, additive: Mask) -> Ints:
    """The power past which each variable adds nothing: 1 for a dummy. Zero marks `additive`."""
    return np.array([len(np.unique(column)) - 1 for column in values.T]) * ~additive


def sieve_size(powers: Ints, degree: int) -> int:
    """The number of polynomial functions, without listing them."""
    counts = np.array([1], dtype=object)
    for power in powers:
        counts = np.convolve(counts, np.ones(min(power, degree) + 1, dtype=object))[: degree + 1]
    return int(counts.sum() + np.count_nonzero(powers == 0))


def make_sieve(
    values: Floats, weights: Floats, powers: Ints, degree: int, splines: bool = False
) -> Sieve:
    mean = np.average(values, 0, weights)
    scale = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    scale = np.where(scale > 0, scale, 1.0)
    crossed = np.flatnonzero(powers).tolist()
    products: list[tuple[int, ...]] = [(), *((variable,) for variable in range(len(powers)))]
    level: list[tuple[int, ...]] = [(variable,) for variable in crossed]
    for _ in range(degree - 1):
        level = [(*p, v) for p in level for v in crossed if v >= p[-1] and p.count(v) < powers[v]]
        products += level
    knots = {}
    for variable in crossed if splines and degree > 1 else []:
        standard = (values[:, variable] - mean[variable]) / scale[variable]
        found = np.unique(np.quantile(standard, np.linspace(0.025, 0.975, degree + 2)))
        if len(found) > 2 and powers[variable] > degree:
            knots[variable] = found
    products = [p for p in products if len(set(p)) != 1 or len(p) == 1 or p[0] not in knots]
    return Sieve(mean, scale, tuple(products), knots)
