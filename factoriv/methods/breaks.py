"""Instruments interacted with the regimes of a first stage that breaks."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from factoriv.design.arrays import Columns
from factoriv.design.problem import Problem
from factoriv.errors import DataError
from factoriv.methods.base import ALL_ESTIMATORS, Detail, Held, Instrument, Method
from factoriv.methods.classical import use_directly
from factoriv.methods.factors import instrument_columns
from factoriv.numerics.arrays import Floats, Ints, column_norms, dense, tiles
from factoriv.numerics.basis import Basis, orthonormalize
from factoriv.options import option

_TRIM = 0.04  # the smallest share of rows in a regime, as in Antoine and Sun's experiments


@dataclass(frozen=True)
class Breaks(Method):
    """IV with the instruments ``z 1(t <= at)`` and ``z 1(t > at)``.

    With an intercept, the regimes' own intercepts are among them, so that the origin of z does
    not matter. ``at=auto`` minimises the first stage's residual sum of squares.

    References
    ----------
    Antoine, B. and Sun, X. (2024). Factor IV estimation in conditional moment models with an
    application to inflation dynamics, appendix B.2.
    """

    title: ClassVar[str] = "IV with a first-stage break (Antoine and Boldea)"
    short_title: ClassVar[str] = "Break IV"
    estimators: ClassVar[tuple[str, ...]] = ALL_ESTIMATORS

    at: Any = option("auto", words=("auto",), label=True)

    def build(self, problem: Problem, held: Held) -> Instrument:
        timeline = problem.design.timeline.require()
        given, choices = instrument_columns(problem, held)
        stable = use_directly(problem, given, choices).basis
        given = given.pick(stable.kept)
        values, names = dense(given.values), [f"{name}:early" for name in given.names]
        if problem.design.has_constant:
            values = np.column_stack([values - values.mean(axis=0), np.ones(len(values))])
            names.append("early")

        if self.at == "auto":
            periods, left = _residual_shares(problem, stable, values)
            last = int(periods[np.argmin(left)])
            labels = timeline.labels(periods)
            choices.details["criterion"] = Detail(left[:, None], ["rss"], labels, "at")
        else:
            last = timeline.find(self.at)
        early = timeline.period <= last
        if early.all() or not early.any():
            raise DataError(f"A break at {self.at} leaves every row of the sample in one regime.")
        added = values * early[:, None]
        new = problem.span(added, beside=stable).kept  # period effects may absorb the regime
        both = (*given.names, *(names[j] for j in new))
        columns = Columns(np.hstack([dense(given.values), added[:, new]]), both)
        choices.tuning["at"] = timeline.label(last)
        how = "chosen by least squares" if self.at == "auto" else "given"
        choices.facts["Break"] = f"after {timeline.label(last)} ({how}); {early.mean():.0%} of rows"
        instrument = use_directly(problem, columns, choices)
        if self.at != "auto":
            return instrument
        return replace(instrument, underlying=stable, about="on the instruments without the break")


def _residual_shares(problem: Problem, stable: Basis, values: Floats) -> tuple[Ints, Floats]:
    """The first stage's unexplained share at each candidate date, from running sums."""
    period = problem.design.timeline.period
    order = np.argsort(period, kind="stable")
    ends = np.flatnonzero(np.diff(period[order]))  # the last row of each period but the last
    smallest = max(_TRIM * len(order), values.shape[1] + 1)
    ends = ends[(ends + 1 >= smallest) & (len(order) - ends - 1 >= smallest)]
    if not len(ends):
        raise DataError("The sample has too few periods to search for a break.")

    noise = stable.residual(problem.x / column_norms(problem.x))
    regime = orthonormalize(problem.weight(values)).carrier
    width, terms = regime.shape[1], noise.shape[1]
    running, gains = np.zeros(1), []
    for tile in tiles(ends[-1] + 1, width * (2 * width + terms + problem.controls.rank)):
        rows = order[tile]
        right = [regime[rows], noise[rows], stable.rows(rows), problem.controls.rows(rows)]
        sums = running + np.cumsum(regime[rows, :, None] * np.hstack(right)[:, None], axis=0)
        running, here = sums[-1], ends[(ends >= tile.start) & (ends < tile.stop)]
        gram, moments, overlap = np.split(sums[here - tile.start], [width, width + terms], axis=2)
        gram = gram - overlap @ overlap.transpose(0, 2, 1)
        if problem.effects:  # what the effects explain is not a running sum
            for at, end in enumerate(here):
                early = problem.unweight(regime) * (period <= period[order[end]])[:, None]
                absorbed = problem.weight(early - problem.effects.sweep(early))
                gram[at] -= absorbed.T @ absorbed
        eigenvalues, vectors = np.linalg.eigh(gram)
        squares = ((vectors.transpose(0, 2, 1) @ moments) ** 2).sum(axis=2)
        gains.append((squares / np.where(eigenvalues > 1e-10, eigenvalues, np.inf)).sum(axis=1))
    return period[order[ends]], (np.sum(noise**2) - np.concatenate(gains)) / terms
