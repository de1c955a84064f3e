"""The saved format: a pickle of plain Python values that names no module of ours.

Containers and arrays are written as ``(tag, ...)`` tuples, so a file also outlives changes in how
NumPy and pandas pickle themselves. Renaming or removing a field of a class in `_RECORDS` changes
the format: raise `FORMAT_VERSION`, add a step to `migration`, and store test files. A new field
with a default does not.
"""

import dataclasses
import os
import pickle
import re
from collections.abc import Callable
from datetime import timedelta, timezone
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from factoriv.design.arrays import Block, Columns, Design, FactorLag, Slope, Terms
from factoriv.design.recipe import Recipe
from factoriv.design.terms import Atom
from factoriv.design.timeline import Timeline
from factoriv.errors import FactorIVError, MissingFile, warn
from factoriv.estimation.three_stage import Structure
from factoriv.inference.diagnostics import FirstStage
from factoriv.inference.draws import Draws
from factoriv.inference.fit_options import FitOptions
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.inference.structural import StructuralFunction
from factoriv.methods.base import Deferred, Detail
from factoriv.notes import Caution, Kind, Note
from factoriv.numerics.sieve import Sieve
from factoriv.pipeline.record import Fitted, Inputs, Record
from factoriv.results.migration import migrate
from factoriv.writing import as_path, write_file

FORMAT = "factoriv results"
FORMAT_VERSION = 3

_RECORDS: dict[str, type] = {
    "atom": Atom,
    "block": Block,
    "caution": Caution,
    "columns": Columns,
    "cov options": dict,  # format 1 only
    "design": Design,
    "detail": Detail,
    "draws": Draws,
    "first stage": FirstStage,
    "fit options": FitOptions,
    "fitted": Fitted,
    "inputs": Inputs,
    "note": Note,
    "recipe": Recipe,
    "record": Record,
    "sieve": Sieve,
    "slope": Slope,
    "structural function": StructuralFunction,
    "structure": Structure,
    "tap": FactorLag,
    "terms": Terms,
    "test": HypothesisTest,
    "timeline": Timeline,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items() if dataclasses.is_dataclass(kind)}
_COLLECTIONS: dict[str, Callable[..., object]] = {
    "tuple": tuple,
    "list": list,
    "set": set,
    "frozenset": frozenset,
}
_STANDARD_LIBRARY = ("builtins", "datetime", "decimal", "uuid")


class Unsaveable(FactorIVError):
    """A value that the format has no plain form for."""


def write(path: str | os.PathLike[str], fitted: Fitted) -> None:
    """Save a fit under today's format version."""
    saved = {"format": FORMAT, "format_version": FORMAT_VERSION, "contents": to_plain(fitted)}
    write_file(path, pickle.dumps(saved, protocol=5))


def read(path: str | os.PathLike[str]) -> Fitted:
    """Open a fit of this or any earlier format version."""
    found = as_path(path)
    if not found.exists():
        raise MissingFile(f"There is no file '{path}'.")
    with found.open("rb") as file:
        try:
            saved = pickle.load(file)
        except Exception as error:
            raise FactorIVError(f"'{path}' is damaged, or is not saved results: {error}") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise FactorIVError(f"'{path}' does not hold results saved by factoriv.")
    if saved["format_version"] > FORMAT_VERSION:
        raise FactorIVError(
            f"'{path}' has format version {saved['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade factoriv."
        )
    return from_plain(saved["contents"], saved["format_version"])


def to_plain(fitted: Fitted) -> object:
    """A fit as plain values. A user's function is left out; predict looks it up again by name."""
    recipes = []
    for recipe in fitted.recipes:
        borrowed = {name: value for name, value in recipe.borrowed.items() if _is_saveable(value)}
        recipes.append(dataclasses.replace(recipe, borrowed=borrowed))
    return _encode(dataclasses.replace(fitted, recipes=tuple(recipes)))


def from_plain(contents: object, version: int) -> Fitted:
    """Undo `to_plain`, as it was in format `version`."""
    decoded = _decode(contents, version)
    if isinstance(decoded, dict):  # format 1 has no record around its parts
        return Fitted(**migrate("fitted", decoded, version))
    return decoded


def _is_saveable(value: object) -> bool:
    try:
        _encode(value)
    except Unsaveable:
        return False
    return True


def _encode(value: Any) -> object:
    if isinstance(value, Deferred):
        value = value.make()
    kind = type(value)
    if kind in _TAGS:
        fields = [field for field in dataclasses.fields(value) if field.metadata.get("saved", True)]
        return _TAGS[kind], {field.name: _encode(getattr(value, field.name)) for field in fields}
    if isinstance(value, Kind):
        return "kind", value.value
    if isinstance(value, str):
        return "".join(value)  # a plain str, even from a subclass
    if isinstance(value, dict):
        return "dict", [(_encode(key), _encode(item)) for key, item in value.items()]
    if kind in _COLLECTIONS.values():
        return kind.__name__, [_encode(item) for item in value]
    if kind is range:
        return _encode(list(value))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O" and value.ndim > 1:
            raise Unsaveable("Cannot save a matrix of objects.")
        if value.dtype.kind == "O":
            return "objects", [_encode(item) for item in value]
        return "array", value.dtype.str, value.shape, value.tobytes()
    if sparse.issparse(value):
        return "sparse", value.shape, *map(_encode, (value.data, value.indices, value.indptr))
    if isinstance(value, pd.Index):
        return "index", _encode(list(value.names)), _encode_index(value)
    if isinstance(value, pd.Series):
        return "series", _encode(value.to_numpy()), _encode(value.index), _encode(value.name)
    if isinstance(value, pd.DataFrame):
        columns = [_encode(column.to_numpy()) for _, column in value.items()]
        return "frame", columns, _encode(value.index), _encode(value.columns)
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat()
    if isinstance(value, pd.Timedelta):
        return "timedelta", value.isoformat()
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "interval", _encode(value.left), _encode(value.right), value.closed
    if value is pd.NA or value is pd.NaT:
        return None
    if kind.__module__ in _STANDARD_LIBRARY and not callable(value) and kind is not ModuleType:
        return value
    raise Unsaveable(f"Cannot save a value of type {kind.__name__}. Use plain labels.")


def _encode_index(index: pd.Index) -> tuple[object, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step
    if isinstance(index, pd.MultiIndex):
        return "levels", [_encode(index.get_level_values(at)) for at in range(index.nlevels)]
    if isinstance(index, pd.PeriodIndex):
        return "periods", _encode(index.asi8), index.freqstr
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned", _encode(index.tz_convert(None).to_numpy()), str(index.tz)
    return "values", _encode(index.to_numpy())


def _decode(value: object, version: int) -> Any:
    if not isinstance(value, tuple):
        return value

    def decode(item: object) -> Any:
        return _decode(item, version)

    match value:
        case (tag, dict(fields)):
            decoded = {name: decode(item) for name, item in fields.items()}
            return _RECORDS[tag](**migrate(tag, decoded, version))
        case ("kind", name):
            return Kind(name)
        case ("dict", items):
            return {decode(key): decode(item) for key, item in items}
        case ("objects", items):
            return np.fromiter(map(decode, items), dtype=object, count=len(items))
        case ("array", dtype, shape, data):
            return np.frombuffer(data, dtype=dtype).reshape(shape).copy()
        case ("sparse", shape, *parts):
            return sparse.csr_array(tuple(map(decode, parts)), shape=shape)
        case ("index", names, layout):
            return _decode_index(layout, decode).set_names(decode(names))
        case ("series", values, index, name):
            return pd.Series(decode(values), decode(index), name=decode(name))
        case ("frame", columns, index, names):
            frame = pd.DataFrame(dict(enumerate(map(decode, columns))), decode(index))
            return frame.set_axis(decode(names), axis=1)
        case ("timestamp", text):
            return pd.Timestamp(text)
        case ("timedelta", text):
            return pd.Timedelta(text)
        case ("period", ordinal, frequency):
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ("interval", left, right, closed):
            return pd.Interval(decode(left), decode(right), closed)
    collection, items = value
    return _COLLECTIONS[collection](map(decode, items))


def _decode_index(layout: tuple[Any, ...], decode: Callable[[object], Any]) -> pd.Index:
    match layout:
        case ("range", *limits):
            return pd.RangeIndex(*limits)
        case ("levels", levels):
            return pd.MultiIndex.from_arrays([decode(level) for level in levels])
        case ("periods", ordinals, frequency):
            return pd.PeriodIndex.from_ordinals(decode(ordinals), freq=frequency)
        case ("zoned", instants, zone):
            return _in_zone(pd.DatetimeIndex(decode(instants), tz="UTC"), zone)
    return pd.Index(decode(layout[1]))


def _in_zone(instants: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """A zone is saved as it prints, which for dateutil's and pytz's is not its name."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", zone):
        zone = found[1]
    elif found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", zone):
        return instants.tz_convert(timezone(timedelta(seconds=int(found[1]))))
    elif found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", zone):
        return instants.tz_convert(timezone(timedelta(minutes=int(found[1]))))
    elif zone == "tzutc()":
        return instants
    try:
        return instants.tz_convert(zone)
    except (KeyError, ValueError):
        warn(f"The time zone {zone} is unknown here, so these results show their times in UTC.")
        return instants
