"""The cells and grids that every summary and table is made of."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    """Figures that we formatted. Anything else in a cell is text, and is escaped."""

    text: str
    stars: str = ""
    brackets: str = ""


class Hint(str):
    """A row label that only CSV shows, since CSV has no brackets to tell an error by."""


Cell = str | Number


@dataclass(frozen=True)
class Grid:
    """`align` has l, c or r per column, or p for wrapped text. Rules part the `sections`."""

    align: str
    header: Sequence[Sequence[Cell]]
    sections: Sequence[Sequence[Sequence[Cell]]]


def decimals_for(estimates: Iterable[float], errors: Iterable[float]) -> int:
    """Enough for three digits of each estimate and two of its error."""
    wanted = [0]
    for estimate, error in zip(estimates, errors, strict=True):
        error = error if math.isfinite(error) and error > 1e-9 * abs(estimate) else 0.0
        if math.isfinite(estimate) and (size := max(abs(estimate), error)):
            wanted.append(2 - math.floor(math.log10(size)))
        if error:
            wanted.append(1 - math.floor(math.log10(error)))
    return max(wanted)


def figure(value: float, decimals: int) -> str:
    if math.isnan(value):
        return ""
    if decimals > 8 or 1e9 <= abs(value) < math.inf:
        return f"{value:.3e}"
    text = f"{value:.{decimals}f}"
    return text.lstrip("-") if not text.strip("-0.") else text


def number(value: float, decimals: int, stars: str = "", brackets: str = "") -> Cell:
    return Number(text, stars, brackets) if (text := figure(value, decimals)) else ""


def probability(value: float, brackets: str = "") -> Cell:
    return Number("<0.001", "", brackets) if value < 0.0005 else number(value, 3, "", brackets)


def interval(low: float, high: float, decimals: int) -> Cell:
    if math.isnan(low):
        return ""
    return Number(f"{figure(low, decimals)}, {figure(high, decimals)}", "", "[]")
