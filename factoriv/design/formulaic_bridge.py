"""Everything we ask of formulaic. Importing it takes half a second, so plain columns skip it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from factoriv.numerics.arrays import Floats, Matrix


def transforms() -> Mapping[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {"sqrt": np.sqrt, **TRANSFORMS}


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Run `code`; transforms such as ``center`` record what they learn in `state`, or reuse it."""
    from formulaic.utils.stateful_transforms import stateful_eval

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the caller reports what is not finite
        return stateful_eval(code, names, None, state, None)


def unpack(result: Any) -> dict[Any, Any]:
    """Split what a term evaluated to into columns; a single one has the key None."""
    from formulaic.utils.cast import as_columns

    columns = as_columns(result)
    columns = getattr(columns, "__wrapped__", columns)
    if not isinstance(columns, dict):
        return {None: columns}
    return {key: column for key, column in columns.items() if not str(key).startswith("__")}


def code_terms(
    terms: Sequence[tuple[str, ...]], factors: Mapping[str, Any], rows: int, intercept: bool
) -> list[tuple[list[str], Matrix]]:
    """Code categories and interactions at full rank: the names and columns of each term."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.materializers import PandasMaterializer
    from formulaic.parser.types import Factor, Term

    listed = [Term([Factor("1", eval_method="literal")])] * intercept
    listed += [Term([Factor(label) for label in term]) for term in terms]
    spec = ModelSpec(SimpleFormula(listed, _ordering="none"), output="sparse", na_action="ignore")
    materializer = PandasMaterializer(pd.DataFrame(index=range(rows)), context=factors)
    coded: Any = materializer.get_model_matrix(spec)
    matrix, start, pieces = sparse.csc_array(coded.__wrapped__), 0, []
    for entry in coded.model_spec.structure:
        pieces.append((list(entry.columns), matrix[:, start : start + len(entry.columns)]))
        start += len(entry.columns)
    return pieces[intercept:]


def numeric_factor(values: Floats, fields: Sequence[Any]) -> Any:
    from formulaic import FactorValues

    columns = values[:, 0] if fields[0] is None else dict(zip(fields, values.T, strict=True))
    return FactorValues(columns, kind="numerical")
