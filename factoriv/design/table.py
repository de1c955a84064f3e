"""The one entrance for users' data, whatever holds it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from factoriv.errors import DataError, count, listing, suggest, warn
from factoriv.numerics.arrays import Floats, Ints, side_by_side

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_LOOKS_NUMERIC = re.compile(r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%)€]?\s*")


class Table:
    """Named columns of one length: the data's own, its index levels, and attached blocks.

    A table is a snapshot: later changes to the user's data do not reach it.
    """

    def __init__(self, data: Any) -> None:
        self.frame, matrices = _as_frame(data)
        self.index = self.frame.index
        if not len(self.index):
            raise DataError("The data have no rows.")
        self._parts: list[tuple[pd.DataFrame, list[Any]]] = []
        self._places: dict[str, tuple[int, int] | None] = {}
        self.names = self._add(self.frame, [str(name) for name in self.frame.columns.tolist()])
        for level, name in enumerate(self.index.names):
            if name is not None and str(name) not in self:
                self._add(self.index.get_level_values(level).to_frame(index=False), [str(name)])
        self.blocks = {name: self.attach(name, values) for name, values in matrices.items()}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def _add(self, frame: pd.DataFrame, names: list[str]) -> list[str]:
        for position, name in enumerate(names):
            self._places[name] = None if name in self._places else (len(self._parts), position)
        self._parts.append((frame, frame.dtypes.tolist()))
        return names

    def _place(self, name: str) -> tuple[int, int]:
        if name not in self:
            raise DataError(f"The data have no column '{name}'.{suggest(name, self._places)}")
        if (place := self._places[name]) is None:
            raise DataError(f"Several columns are named '{name}'. Rename or drop all but one.")
        return place

    def attach(self, block: str, values: Any) -> list[str]:
        """Add a frame or array as columns, and return their names."""
        if _is_foreign_frame(values):
            values = _as_frame(values)[0]
        values = self._align(values, f"The block {block}")
        if values.ndim == 1:
            return self._add(pd.DataFrame({block: values}), [block])
        if isinstance(values, np.ndarray):
            names = [f"{block}[{position}]" for position in range(values.shape[1])]
            return self._add(pd.DataFrame(values, copy=True), names)
        names, fresh = [str(name) for name in values.columns], []
        for position, name in enumerate(names):
            # A block cut from the data is those columns, so the outcome is recognised in it.
            if name in self and _same(self.column(name), values.iloc[:, position]):
                continue
            names[position] = f"{block}[{name}]" if name in self or name.isdigit() else name
            fresh.append(position)
        self._add(values.iloc[:, fresh], [names[position] for position in fresh])
        return names

    def _align(self, values: Any, what: str) -> Any:
        if not isinstance(values, pd.Series | pd.DataFrame):
            values = np.asarray(values)
            if values.ndim not in (1, 2):
                raise DataError(f"{what} must be column names, a data frame or an array.")
        elif not values.index.equals(self.index):
            labelled = values.index.is_unique and self.index.isin(values.index).all()
            if labelled and _is_numbered(values.index) <= (len(values) != len(self)):
                return values.reindex(self.index)
            if labelled:
                raise DataError(
                    f"{what} is numbered 0, 1, ... but the data's rows are in another order. "
                    "Pass an array to match by position, or reindex it to match by label."
                )
            if not (_is_numbered(values.index) or _is_numbered(self.index)):
                raise DataError(f"{what} has another index than the data. Align them first.")
        if len(values) != len(self):
            raise DataError(f"{what} has {len(values):,} rows, but the data have {len(self):,}.")
        return values

    def column(self, name: str) -> pd.Series:
        part, position = self._place(name)
        return self._parts[part][0].iloc[:, position]

    def key(self, given: Any, what: str) -> tuple[str, pd.Series]:
        """Resolve an argument that is either a column's name or one value per row."""
        if isinstance(given, str | int):
            return str(given), self.column(str(given))
        if isinstance(given, list | tuple) and len(given) != len(self):
            raise DataError(f"{what} must be one column's name, or one value per row.")
        values = self._align(given, what)
        if values.ndim == 2 and values.shape[1] == 1:
            values = pd.DataFrame(values).iloc[:, 0]
        if values.ndim != 1:
            raise DataError(f"{what} must be one column; got {values.shape[1]}.")
        name = getattr(given, "name", None)
        return str(name or what), pd.Series(values, copy=True)

    def is_numeric(self, name: str) -> bool:
        part, position = self._place(name)
        kind = self._parts[part][1][position].kind
        return kind in "biuf" or (kind == "O" and holds_numbers(self.column(name)))

    def matrix(self, names: Sequence[str]) -> Floats:
        """Numeric columns as floats; a view of the snapshot where their layout allows."""
        pieces = []
        for part, places in groupby(map(self._place, names), key=lambda place: place[0]):
            frame, dtypes = self._parts[part]
            positions = [position for _, position in places]
            plain = all(isinstance(dtypes[p], np.dtype) and dtypes[p] != "O" for p in positions)
            if plain and len(positions) > 8:
                run = range(positions[0], positions[0] + len(positions))
                chosen = slice(run.start, run.stop) if positions == list(run) else positions
                pieces.append(frame.iloc[:, chosen].to_numpy(dtype=float))
            else:
                pieces.append(np.array([as_floats(frame.iloc[:, p]) for p in positions]).T)
        return side_by_side(pieces)


def _is_numbered(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _same(left: pd.Series, right: pd.Series) -> bool:
    return left.reset_index(drop=True).equals(right.reset_index(drop=True))


def _is_foreign_frame(data: Any) -> bool:
    return type(data).__module__.split(".")[0] in ("polars", "pyarrow") and hasattr(data, "schema")


def _as_frame(data: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE), {}
    if hasattr(type(data), "collect_schema") and not hasattr(type(data), "get_columns"):
        raise DataError("The data are a lazy frame. Call .collect() first.")
    if _is_foreign_frame(data):
        if not hasattr(data, "get_columns"):
            return data.to_pandas(), {}
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    if not isinstance(data, Mapping):
        hint = " Read a file with fiv.read(path)." if isinstance(data, str) else ""
        raise DataError(
            "data must be a pandas or Polars frame, an Arrow table or a mapping of columns; "
            f"got {type(data).__name__}.{hint}"
        )
    shapes = {str(name): np.shape(values) for name, values in data.items()}
    if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
        found = listing(f"{name} {shape}" for name, shape in shapes.items())
        raise DataError(f"Every entry of the data needs one value per row. Shapes: {found}.")
    columns = {name: values for name, values in data.items() if len(shapes[str(name)]) == 1}
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series in the data have different indexes. Align them first.")
    rows = next(iter(shapes.values()), (0,))[0]
    frame = pd.DataFrame(columns, index=indexes[0] if indexes else pd.RangeIndex(rows))
    return frame, {str(name): values for name, values in data.items() if name not in columns}


def _from_polars(column: Any) -> Any:
    """Convert without pyarrow, which Polars' own `to_pandas` needs."""
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), categories=levels)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_numpy()


def holds_numbers(values: pd.Series) -> bool:
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values.dtype.kind in "biuf"
    return pd.api.types.infer_dtype(values.dropna().to_numpy(dtype=object)) in _NUMBER_KINDS


def as_floats(values: pd.Series) -> Floats:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return np.asarray(values.array, dtype=float)
    return values.to_numpy(
        dtype=object if values.dtype.kind == "O" else float, na_value=np.nan
    ).astype(float)


def refuse_numbers_as_text(label: str, values: pd.Series) -> None:
    """Text that is mostly numbers is a reading fault, and must not turn into dummies."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind not in "OUS":
        return
    texts = [str(value) for value in values.dropna().unique()]
    words = [text for text in texts if not _LOOKS_NUMERIC.fullmatch(text)]
    if not texts or len(words) > len(texts) / 2:
        return
    shown = listing(map(repr, words or texts), 5)
    cause = f"{count(len(words), 'value')} in the way: {shown}" if words else f"values {shown}"
    raise DataError(
        f"{label} holds numbers stored as text ({cause}). Convert it with pd.to_numeric, "
        f"or write C({label}) if these are categories."
    )


def categorize(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes (-1 where missing) and sorted levels, the same whatever the storage type."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.cat.codes.to_numpy(dtype=int), values.cat.categories.tolist()
    else:
        try:
            codes, found = pd.factorize(values, sort=True)
        except TypeError:
            codes, found = pd.factorize(values.astype(str).where(values.notna()), sort=True)
        levels = found.tolist()
    if levels and levels[-1] != levels[-1]:  # Arrow keeps NaN apart from null
        codes, levels = np.where(codes == len(levels) - 1, -1, codes), levels[:-1]
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = [int(level) for level in levels]
    _warn_of_lookalikes(levels)
    return codes, levels


def _warn_of_lookalikes(levels: list[Any]) -> None:
    seen: dict[str, str] = {}
    for level in levels if levels and isinstance(levels[-1], str) else ():
        plain = unicodedata.normalize("NFKC", str(level)).casefold().strip().rstrip(".")
        if seen.setdefault(plain, level) != level:
            warn(f"{seen[plain]!r} and {level!r} look alike, but count as two categories.")
            return
