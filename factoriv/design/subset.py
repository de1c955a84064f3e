"""The rows that ``subset=`` picks."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from factoriv.design.table import Table
from factoriv.errors import DataError, count, suggest
from factoriv.numerics.arrays import Mask


@dataclass(frozen=True)
class Subset:
    """A mask over all the data's rows, and what the summary calls it."""

    rows: Mask
    name: str

    def within(self, other: "Subset | None") -> "Subset":
        """The rows that are in both."""
        if other is None:
            return self
        return Subset(self.rows & other.rows, f"{other.name}; {self.name}")


def read_subset(subset: object, table: Table, scope: Mapping[str, object]) -> Subset:
    """From a query, as `pandas.DataFrame.query` takes it, or a truth value for each row."""
    if isinstance(subset, str):
        name = subset
        chosen = _query(subset, table, scope)
    else:
        name = "a mask"
        chosen = table.key(subset, "subset").values
        unknown = int(chosen.isna().sum())
        if unknown:
            raise DataError(f"subset is missing in {count(unknown, 'row')}. Use fillna(False).")
    if pd.api.types.infer_dtype(chosen) != "boolean":
        raise DataError("subset must be True or False for each row, as 'year >= 1984' is.")
    rows = chosen.to_numpy(dtype=bool, na_value=False)
    if not rows.any():
        raise DataError(f"The subset ({name}) holds none of the {count(len(table), 'row')}.")
    return Subset(rows, name)


def _query(query: str, table: Table, scope: Mapping[str, object]) -> pd.Series:
    """Evaluate on the columns that the query names, so that no others are read."""
    words = [quoted or word for quoted, word in re.findall(r"`([^`]*)`|(\w+)", query)]
    names = [word for word in dict.fromkeys(words) if word in table]
    table.load(names)
    frame = pd.DataFrame({name: table.column(name).array for name in names}, index=table.index)
    try:
        chosen = frame.eval(query, local_dict=dict(scope), global_dict={}, engine="python")
    except Exception as error:  # the user's code
        unknown = re.search(r"name '(\w+)' is not defined", str(error))
        hint = suggest(unknown[1], table.names) if unknown else ""
        raise DataError(f"Cannot evaluate subset={query!r}: {error}.{hint}") from error
    if not isinstance(chosen, pd.Series | np.ndarray) or chosen.shape != (len(table),):
        raise DataError(f"subset={query!r} must give one value for each row. Compare with ==.")
    return pd.Series(chosen)
