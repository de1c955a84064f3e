"""Resampling schemes: which rows a replicate draws, and how they then depend on each other."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from factoriv.design.arrays import Design
from factoriv.errors import FactorIVError, choose, count
from factoriv.inference.covariance import Covariance
from factoriv.numerics.arrays import Ints, recode
from factoriv.options import whole_number

SCHEMES = ("auto", "pairs", "cluster", "block", "stationary", "wild")
_SMALL_GROUPS = 10  # rows


@dataclass(frozen=True)
class Scheme:
    """Draws whole units: rows, clusters, or the periods that make up blocks."""

    name: str
    units: Ints
    description: str
    block_length: int = 1

    @cached_property
    def size(self) -> int:
        return int(self.units.max()) + 1

    def draw_units(self, rng: np.random.Generator) -> Ints:
        starts, steps = rng.integers(self.size, size=self.size), np.arange(self.size)
        if self.name == "stationary":
            fresh = rng.random(self.size) < 1 / self.block_length
        else:
            fresh = steps % self.block_length == 0
        began = np.maximum.accumulate(steps * fresh)
        return (starts[began] + steps - began) % self.size  # circular, so no period is favoured

    @cached_property
    def _members(self) -> tuple[Ints, Ints, Ints]:
        sizes = np.bincount(self.units)
        return np.argsort(self.units, kind="stable"), np.cumsum(sizes) - sizes, sizes

    def draw(self, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The rows drawn, and for each the number of the draw that brought it."""
        (order, starts, sizes), drawn = self._members, self.draw_units(rng)
        slot = np.repeat(np.arange(self.size), sizes[drawn])
        within = np.arange(len(slot)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[slot]
        return order[starts[drawn][slot] + within], slot

    def covariance(self, original: Covariance, rows: Ints, slot: Ints, draws: Ints) -> Covariance:
        """The fit's covariance on the drawn sample, where each copy of a unit is a new unit."""
        fresh = Covariance(original.options, len(rows), maxlags=original.maxlags, draws=draws)
        if self.name == "pairs" or original.homoskedastic:
            return fresh
        if self.name == "cluster":
            if original.entity is not None and original.period is not None:
                return replace(fresh, entity=slot, period=original.period[rows])
            return replace(fresh, clusters=(slot,))
        if original.entity is not None:
            return replace(fresh, entity=original.entity[rows], period=slot)
        return replace(fresh, clusters=(slot,), period=np.arange(self.size))


def choose_scheme(
    scheme: str, block_length: int | None, design: Design, fit: Covariance, whole_entities: bool
) -> Scheme:
    name, timeline = choose("scheme", scheme, SCHEMES), design.timeline
    by_time = fit.period is not None and fit.entity is None
    if len(fit.clusters) == 2:
        raise FactorIVError(
            "No scheme follows two-way clustering. Refit with one cluster variable."
        )
    effect, codes = max(design.effects.items(), key=lambda e: e[1].max(), default=("", design.rows))
    unclustered = not design.clusters and fit.period is None and not whole_entities
    if name == "auto" and effect and unclustered and len(codes) < _SMALL_GROUPS * codes.max():
        # Drawing rows leaves many groups with one, which inflates the errors by up to 40%.
        return Scheme(
            "cluster", codes, f"resampling {effect} ({codes.max() + 1:,} absorbed groups)"
        )
    if name == "auto":
        by_unit = whole_entities or bool(design.clusters) or fit.entity is not None
        name = "block" if by_time else "cluster" if by_unit else "pairs"
    if whole_entities and name != "cluster":
        raise FactorIVError(
            "This method can only be bootstrapped by whole entities: scheme='cluster'."
        )
    if block_length is not None and name not in ("block", "stationary"):
        raise FactorIVError(f"block_length has no effect with scheme={name!r}.")

    if name == "pairs":
        return Scheme(name, np.arange(len(design.rows)), "pairs")
    if name in ("block", "stationary"):
        units = recode(timeline.require().period)
        periods = int(units.max()) + 1
        length = round(periods ** (1 / 3)) if block_length is None else block_length
        if whole_number("block_length", length, 1) > periods / 2:
            raise FactorIVError(f"Blocks of {length} are too long for {count(periods, 'period')}.")
        kind = "circular blocks of" if name == "block" else "stationary blocks of mean length"
        return Scheme(name, units, f"{kind} {count(length, 'period')}", length)
    if name == "wild" and not design.clusters:
        unit = "entity" if fit.entity is not None else "dependent in time" if by_time else "row"
        return Scheme(name, np.arange(len(design.rows)), f"wild, {'by ' * (not by_time)}{unit}")
    if design.clusters:
        ((variable, units),) = design.clusters.items()
    elif timeline.entity is not None:
        variable, units = timeline.entity_name, recode(timeline.entity)
    else:
        raise FactorIVError("scheme='cluster' needs a fit with cov_type='cluster', or an entity.")
    prefix = "wild, by" if name == "wild" else "resampling"
    return Scheme(name, units, f"{prefix} {variable} ({count(int(units.max()) + 1, 'cluster')})")
