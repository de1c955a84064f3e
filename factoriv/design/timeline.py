"""Which entity and period each row belongs to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from factoriv.design.calendar import as_dates, count_periods
from factoriv.design.table import Table, categorize
from factoriv.errors import DataError, listing
from factoriv.numerics.arrays import Ints, Mask


@dataclass(frozen=True)
class Timeline:
    """Entity and period codes, -1 where missing. Without a time column, rows are the periods."""

    period: Ints
    entity: Ints | None = None
    entity_name: str = ""
    entity_labels: tuple[Any, ...] = ()
    time_name: str = ""
    time_labels: Any = None  # a pandas index of the distinct times, in order
    time_periods: Ints | None = None  # the period of each of them
    unit: str = "rows"
    fault: str = ""  # why time cannot be used; it matters only to a model that uses time

    def require(self) -> "Timeline":
        if self.fault:
            raise DataError(self.fault)
        return self

    def take(self, rows: Ints) -> "Timeline":
        entity = None if self.entity is None else self.entity[rows]
        return replace(self, period=self.period[rows], entity=entity)

    def positions(self, reach: int = 0) -> Ints:
        """One number per row that rises with time, with entities over `reach` periods apart."""
        if self.entity is None:
            return self.period
        return self.entity * (int(self.period.max()) + reach + 1) + self.period

    def missing(self) -> dict[str, Mask]:
        keys = {self.time_name: self.period, self.entity_name: self.entity}
        return {name: codes < 0 for name, codes in keys.items() if name and codes is not None}

    def _placed(self) -> Mask:
        return (self.period >= 0) & (True if self.entity is None else self.entity >= 0)

    def earlier(self, periods: int) -> Ints:
        """For each row, the row of the same entity `periods` before it, or -1."""
        positions, placed = self.require().positions(abs(periods)), self._placed()
        order = np.flatnonzero(placed)[np.argsort(positions[placed], kind="stable")]
        at = np.searchsorted(positions[order], positions - periods).clip(max=len(order) - 1)
        return np.where(placed & (positions[order[at]] == positions - periods), order[at], -1)

    def labels(self, periods: Ints) -> Any:
        """The user's own values for some periods; rows count from 1."""
        if self.time_periods is None:
            return pd.Index(periods + 1)
        return self.time_labels[np.searchsorted(self.time_periods, periods)]

    def label(self, period: int) -> Any:
        """One period's label, as a plain number or text."""
        value = self.labels(np.array([period])).tolist()[0]
        if isinstance(value, pd.Timestamp) and value == value.normalize():
            return str(value.date())
        return value if isinstance(value, int | float) else str(value)

    def find(self, label: Any) -> int:
        """The period that the user calls `label`."""
        if self.time_periods is None:
            if isinstance(label, int) and 1 <= label <= self.period.max() + 1:
                return label - 1
            raise DataError(f"{label!r} is not a row number. To name a date, pass time.")
        times = self.time_labels
        matches = np.asarray(times.astype(str) == str(label))
        if times.dtype.kind in "iuf":
            matches |= times.to_numpy(dtype=float) == label
        elif not matches.any():
            unit = {"years": "Y", "quarters": "Q", "months": "M"}.get(self.unit, "D")
            wanted = as_dates(self.time_name, pd.Index([str(label)])).to_period(unit)[0]
            matches = as_dates(self.time_name, times).tz_localize(None).to_period(unit) == wanted
        if matches.sum() != 1:
            first, last = self.label(self.time_periods[0]), self.label(self.time_periods[-1])
            raise DataError(f"{label!r} is not a value of {self.time_name} ({first} to {last}).")
        return int(self.time_periods[matches][0])


def read_timeline(table: Table, entity: Any, time: Any, known: Any = None) -> Timeline:
    """Take the keys as given, or else from a date, period or (entity, time) index.

    `known` are an earlier fit's times, which keep a period as long as it was there.
    """
    index = table.index
    entities = None if entity is None else table.key(entity, "entity")
    times = None if time is None else table.key(time, "time")
    if isinstance(index, pd.MultiIndex) and index.nlevels == 2:
        levels = [
            (str(index.names[level] or default), pd.Series(index.get_level_values(level)))
            for level, default in enumerate(("entity", "time"))
        ]
        if (
            _looks_like_time(index.levels[0]) > _looks_like_time(index.levels[1])
            or (times and times[0] == levels[0][0])
            or (entities and entities[0] == levels[1][0])
        ):
            levels.reverse()
        entities, times = entities or levels[0], times or levels[1]
    elif times is None and _is_dates(index):
        times = (str(index.name or "the index"), pd.Series(index))

    try:
        timeline = _from_keys(len(table), entities, times, known)
    except DataError as error:
        if time is not None:
            raise
        return replace(_from_keys(len(table), entities, None), fault=str(error))
    if timeline.fault and entity is not None and time is not None:
        timeline.require()
    return timeline


def _is_dates(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or index.dtype.kind == "M"


def _looks_like_time(level: pd.Index) -> tuple[bool, bool, bool]:
    """The evidence that an index level is the time, the strongest first."""
    named = str(level.name).lower() in ("t", "time", "date", "period", "year", "quarter", "month")
    years = level.dtype.kind in "iu" and level.min() >= 1800 and level.max() <= 2100
    return _is_dates(level), named, bool(years)


def _from_keys(
    rows: int,
    entities: tuple[str, pd.Series] | None,
    times: tuple[str, pd.Series] | None,
    known: Any = None,
) -> Timeline:
    timeline = Timeline(np.arange(rows))
    if entities:
        codes, labels = categorize(entities[1])
        within = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        timeline = Timeline(within, codes, entities[0], tuple(labels))
    if not times:
        return timeline
    codes, distinct = pd.factorize(times[1])
    if not len(distinct):
        raise DataError(f"The time column {times[0]} is empty.")
    periods, unit = count_periods(
        times[0], distinct if known is None else distinct.append(known).unique()
    )
    periods = periods[: len(distinct)]
    order = np.argsort(periods, kind="stable")
    timeline = replace(
        timeline,
        period=np.where(codes < 0, -1, periods[codes]),
        time_name=times[0],
        time_labels=distinct[order],
        time_periods=periods[order],
        unit=unit,
    )
    return replace(timeline, fault=_duplicate(timeline))


def _duplicate(timeline: Timeline) -> str:
    placed = timeline.take(np.flatnonzero(timeline._placed()))
    if not len(placed.period):
        return "No row has both an entity and a time."
    repeated = np.flatnonzero(pd.Index(placed.positions()).duplicated())
    if not len(repeated):
        return ""
    keys = [f"{timeline.time_name} = {timeline.label(placed.period[repeated[0]])}"]
    advice = "If this is a panel, pass entity."
    if placed.entity is not None:
        name = timeline.entity_labels[placed.entity[repeated[0]]]
        keys, advice = [f"{timeline.entity_name} = {name}", *keys], "Drop or combine them."
    return f"Duplicate keys: several rows have {listing(keys)} ({len(repeated):,} in all). {advice}"
