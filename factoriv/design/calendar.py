"""Count time values in periods, so that lags and HAC know what is next to what."""

import re
import warnings

import numpy as np
import pandas as pd

from factoriv.design.table import as_floats, holds_numbers
from factoriv.errors import DataError, listing
from factoriv.numerics.arrays import Floats, Ints

_LONGEST_CLOSURE = 10  # trading days; markets close for a week or so at most, so more is a gap
_QUARTER_OR_MONTH = re.compile(r"(\d{4})[-: ]?([qm])(\d{1,2})|q([1-4])[- ](\d{4})", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})")
_ADVICE = "Convert it with pd.to_datetime, or number the periods 1, 2, ..."


def count_periods(name: str, times: pd.Index) -> tuple[Ints, str]:
    """Number distinct `times` in periods from zero, and name the unit."""
    if isinstance(times, pd.CategoricalIndex):
        try:
            return count_periods(name, pd.Index(np.asarray(times)))
        except DataError:
            if not times.ordered:
                raise
            return times.codes.astype(int), "ordered labels"
    if holds_numbers(pd.Series(times)):
        return _from_numbers(name, as_floats(pd.Series(times)))
    if times.dtype.kind == "m":
        return _in_steps(pd.TimedeltaIndex(times).asi8), "even steps"
    return _from_dates(as_dates(name, times))


def _in_steps(values: Ints) -> Ints:
    offsets = values.astype(np.int64) - int(values.min())
    return offsets // max(1, np.gcd.reduce(offsets))


def _from_numbers(name: str, values: Floats) -> tuple[Ints, str]:
    if not np.isfinite(values).all():
        raise DataError(f"The time column {name} holds an infinite value.")
    for scale, base, parts, unit in (
        (1, 100, 4, "quarters"),  # 199904, where no month past April occurs
        (1, 100, 12, "months"),  # 199912
        (1, 10, 4, "quarters"),  # 19994
        (10, 10, 4, "quarters"),  # 1999.4
        (100, 100, 12, "months"),  # 1999.12
    ):
        coded = np.round(values * scale)
        year, part = np.divmod(coded, base)
        plausible = (year >= 1500) & (year <= 2200) & (part >= 1) & (part <= parts)
        if plausible.all() and np.abs(coded - values * scale).max() < 0.02:
            return _in_steps(year * parts + part), unit
    if (values == np.round(values)).all():
        if values.min() >= 15000101 and values.max() <= 22001231:
            dates = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
            if not dates.hasnans:
                return _from_dates(dates)
        step = np.gcd.reduce((values - values.min()).astype(np.int64))
        return _in_steps(values), f"steps of {max(step, 1)}"
    order = np.argsort(values)
    gaps = np.diff(values[order])
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()]) if len(gaps) else gaps
    if np.abs(steps - np.round(steps)).max(initial=0) > 0.2:
        raise DataError(f"The time column {name} does not move in even steps. {_ADVICE}")
    periods = np.zeros(len(values), dtype=int)
    periods[order[1:]] = np.cumsum(np.round(steps))
    return periods, "even steps"


def as_dates(name: str, times: pd.Index) -> pd.DatetimeIndex:
    """Read periods, dates or text as dates, refusing text that could mean two things."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if all(isinstance(time, str) for time in times[:1]):
        texts = [str(time).strip() for time in times]
        if all(map(_DAY_AND_MONTH.fullmatch, texts)):
            return _from_day_and_month(name, texts)
        times = pd.Index([_QUARTER_OR_MONTH.sub(_first_day, text) for text in texts])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.DatetimeIndex(pd.to_datetime(times, errors="coerce"))
        if dates.hasnans:  # one format is guessed from the first value, and May is ambiguous
            dates = pd.DatetimeIndex(pd.to_datetime(times, errors="coerce", format="mixed"))
    unread = dates.isna() | (dates.year < 1000)
    if unread.any():
        shown = listing(map(repr, times[unread]), 3)
        raise DataError(f"The time column {name} holds {shown}, not dates or numbers. {_ADVICE}")
    return dates


def _first_day(found: re.Match[str]) -> str:
    year, kind, part = found.group(1, 2, 3) if found.group(1) else (found[5], "q", found[4])
    return f"{year}-{3 * int(part) - 2 if kind in 'qQ' else int(part):02d}-01"


def _from_day_and_month(name: str, texts: list[str]) -> pd.DatetimeIndex:
    fields = [re.split("[-/.]", text) for text in texts]
    year = "%Y" if len(fields[0][2]) == 4 else "%y"
    plain = ["/".join(parts) for parts in fields]
    both = [pd.to_datetime(plain, format=f + year, errors="coerce") for f in ("%m/%d/", "%d/%m/")]
    readings = [dates for dates in both if not dates.hasnans]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        # Across years, the first of each month is far likelier than twelve days of each January.
        readings = [d for d in readings if d.day.nunique() == 1 and d.year.nunique() > 1][:1]
    if not readings:
        raise DataError(
            f"The time column {name} holds dates such as {texts[-1]!r}, and it is unclear whether "
            "the day or the month comes first. Convert it with pd.to_datetime(..., format=...), "
            "or write the dates as 2024-01-31."
        )
    if year == "%y" and readings[0].year.min() < 1970 and readings[0].year.max() > 2067:
        raise DataError(f"The time column {name} has two-digit years that wrap. {_ADVICE}")
    return readings[0]


def _from_dates(dates: pd.DatetimeIndex) -> tuple[Ints, str]:
    local = dates.tz_localize(None).to_numpy()
    distinct = len(np.unique(local))
    months = local.astype("datetime64[M]").astype(np.int64)
    for length, unit in ((12, "years"), (3, "quarters"), (1, "months")):
        if len(np.unique(months // length)) == distinct:
            step = np.gcd.reduce(np.diff(np.unique(months // length)))
            return _in_steps(months // length), f"steps of {step} " * int(step > 1) + unit
    days = local.astype("datetime64[D]").astype(np.int64)
    ordered = np.unique(days)
    if len(ordered) < distinct:
        return _in_steps(dates.asi8), "even steps"
    if (step := np.gcd.reduce(np.diff(ordered))) > 1:
        return _in_steps(days), "weeks" if step == 7 else f"steps of {step} days"
    weeks = (days + 3) // 7  # day zero was a Thursday
    if len(np.unique(weeks)) == distinct:
        return _in_steps(weeks), "weeks"
    open_days = np.bincount((ordered + 3) % 7, minlength=7) > 0
    if open_days.all():
        return _in_steps(days), "days"
    calendar = ordered.astype("datetime64[D]")
    steps = np.busday_count(calendar[:-1], calendar[1:], weekmask=open_days.tolist())
    periods = np.r_[0, np.cumsum(np.where(steps <= _LONGEST_CLOSURE, 1, steps))]
    return periods[np.searchsorted(ordered, days)], "trading days"
