"""Rebuild a fit's regressors on new rows."""

import copy
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from factoriv.design.build import Plan, with_intercept
from factoriv.design.sides import Side
from factoriv.design.table import Table
from factoriv.design.terms import Term, label_of
from factoriv.design.timeline import Timeline, read_timeline
from factoriv.design.variables import Evaluator
from factoriv.errors import DataError, listing
from factoriv.numerics.arrays import Floats, Ints, representatives


@dataclass(frozen=True)
class Recipe:
    """The regressors' terms, with what their transforms and categories learned in the fit."""

    formula: str
    controls: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    absorbed: tuple[Term, ...]
    intercept: bool
    states: dict[str, Any]
    levels: dict[str, list[Any]]
    effect_levels: dict[str, list[tuple[Any, ...]]]
    borrowed: dict[str, Any]
    keys: dict[str, str | None]
    times: Any = None  # the fit's distinct times, if lags need them to know a period's length

    def predict(
        self,
        data: Any,
        coefficients: Mapping[str, float],
        effects: Mapping[str, Floats],
        scope: Mapping[str, Any],
    ) -> pd.Series:
        table = Table(data)
        timeline = self._timeline(table)
        names = ChainMap(self.borrowed, dict(scope))
        evaluator = Evaluator(self.formula, table, timeline, names, (), copy.deepcopy(self.states))
        sides = [Side(self.controls, evaluator), Side(self.endogenous, evaluator)]
        total = np.zeros(len(table))
        for term in self.absorbed:
            total += self._effect(term, evaluator, effects[label_of(term)])
        for side in sides:
            for _, mask in side.missing():
                total[mask] = np.nan
        rows = np.flatnonzero(~np.isnan(total))
        if len(rows):
            constant = self.intercept or bool(self.absorbed)
            controls = sides[0].columns(rows, constant, (), self.levels)
            endogenous = sides[1].columns(rows, constant, self.controls, self.levels)
            built = (with_intercept(controls), endogenous)
            if lost := set(coefficients).difference(*(columns.names for columns in built)):
                raise DataError(f"The new data do not give {listing(lost)}; check column types.")
            for columns in built:
                weights = [coefficients.get(name, 0.0) for name in columns.names]
                total[rows] += columns.values @ np.array(weights)
        return pd.Series(total, index=table.index)

    def _timeline(self, table: Table) -> Timeline:
        keys = {role: name if name and name in table else None for role, name in self.keys.items()}
        try:
            timeline = read_timeline(table, keys["entity"], keys["time"], self.times)
        except DataError as error:  # it matters only if a regressor is lagged
            return Timeline(np.arange(len(table)), fault=str(error))
        found = {"entity": timeline.entity_name, "time": timeline.time_name}
        if absent := [name for role, name in self.keys.items() if name and not found[role]]:
            fault = f"Lags need the column {listing(absent)}, which the new data lack."
            return Timeline(timeline.period, fault=fault)
        return timeline

    def _effect(self, term: Term, evaluator: Evaluator, values: Floats) -> Floats:
        categories = [evaluator.category(atom) for atom in term]
        known = dict(zip(self.effect_levels[label_of(term)], values, strict=True))
        rows = np.flatnonzero(~np.any([category.missing() for category in categories], axis=0))
        levels = _levels_at(categories, rows)
        if unseen := sorted({":".join(map(str, key)) for key in levels if key not in known}):
            raise DataError(f"{label_of(term)} has levels the fit never saw: {listing(unseen)}.")
        effect = np.full(len(evaluator.table), np.nan)
        effect[rows] = [known[key] for key in levels]
        return effect


def _levels_at(categories: list[Any], rows: Ints) -> list[tuple[Any, ...]]:
    return list(zip(*([c.levels[code] for code in c.codes[rows]] for c in categories), strict=True))


def recipe_of(plan: Plan, rows: Ints, effects: Mapping[str, Ints]) -> Recipe:
    timeline = plan.source.timeline
    return Recipe(
        plan.spec.text,
        tuple(plan.controls.terms),
        tuple(plan.endogenous.terms),
        tuple(plan.absorbed),
        plan.spec.intercept,
        plan.evaluator.states,
        plan.controls.levels(rows) | plan.endogenous.levels(rows),
        {
            name: _levels_at(categories, rows[representatives(effects[name])])
            for name, categories in plan.effects.items()
        },
        plan.evaluator.borrowed,
        {"entity": timeline.entity_name or None, "time": timeline.time_name or None},
        timeline.time_labels if plan.evaluator.uses_time else None,
    )
