"""Linear constraints on coefficients, tested by statsmodels."""

import re
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

from factoriv.design import formulaic_bridge as bridge
from factoriv.errors import FactorIVError, listing, suggest
from factoriv.numerics.arrays import Floats


def read_constraints(constraints: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q of ``R b = q``, from text, a list of texts, a matrix or a pair of arrays."""
    if isinstance(constraints, list | tuple) and all(isinstance(c, str) for c in constraints):
        constraints = ", ".join(constraints)
    if isinstance(constraints, str):
        return _parse(constraints, names)
    matrix, values = constraints if isinstance(constraints, tuple) else (constraints, 0.0)
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
        raise FactorIVError(
            f"R needs one column for each of {listing(names)}, and q a value per row."
        )
    return matrix, np.zeros(len(matrix)) + np.ravel(values)


def _parse(text: str, names: Sequence[str]) -> tuple[Floats, Floats]:
    # Names such as C(g)[T.2] hold operators, so they are swapped out before the text is parsed.
    stand_ins = {name: f"_{at}_" for at, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    number = r"\d*\.?\d+(?:[eE][-+]?\d+)?(?!\w)"

    def swap(found: re.Match[str]) -> str:
        if found["number"]:
            return np.format_float_positional(float(found["number"]), trim="-")
        if (name := found["quoted"] or found["name"] or found.group()) not in stand_ins:
            raise FactorIVError(f"There is no coefficient '{name}'.{suggest(name, names)}")
        return stand_ins[name]

    pattern = rf"`(?P<quoted>[^`]*)`|(?P<name>{known})(?![\w.])|(?P<number>{number})|\w[\w.]*"
    swapped = re.sub(pattern, swap, text)
    try:
        matrix, values = bridge.linear_constraints(swapped, list(stand_ins.values()))
    except Exception as error:
        advice = "Write linear constraints such as 'x = 1, w = 2 * v'."
        raise FactorIVError(f"Cannot read the constraint {text!r}. {advice}") from error
    if not len(matrix):
        raise FactorIVError("There is no constraint to test.")
    return matrix, values


def as_statsmodels(params: Floats, cov: Floats, tail_df: int | None, matrix: Floats) -> Any:
    """Array-valued results for ``R b``, which is what statsmodels' tests work on."""
    from statsmodels.base.model import LikelihoodModelResults

    used = matrix.any(axis=0)
    joint = matrix[:, used] @ cov[np.ix_(used, used)] @ matrix[:, used].T
    if np.isnan(joint).any():
        raise FactorIVError("These coefficients have no standard errors. Call bootstrap() first.")
    names = [f"c{at}" for at in range(len(matrix))]
    data = types.SimpleNamespace(cov_names=names, param_names=names)
    model = types.SimpleNamespace(data=data, exog_names=names, k_constant=0)
    results = LikelihoodModelResults(model, matrix @ params, normalized_cov_params=joint)
    results.df_resid, results.use_t = tail_df or 10**12, tail_df is not None
    return results


def joint_test(results: Any, values: Floats, use_f: bool) -> Any:
    # Standardised, so that the rank of the constraints is not judged on the coefficients' units.
    errors = np.sqrt(np.diag(results.normalized_cov_params))
    correlation = results.normalized_cov_params / np.outer(*[np.where(errors > 0, errors, 1)] * 2)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise FactorIVError(
            "The constraints' covariance is singular: one repeats the others, or there are more "
            "of them than clusters."
        )
    return results.wald_test((np.diag(1 / errors), values / errors), use_f=use_f, scalar=True)
