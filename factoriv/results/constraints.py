"""Linear constraints on coefficients, tested by statsmodels."""

import ast
import re
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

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
            return found["number"]
        if (name := found["quoted"] or found["name"] or found.group()) not in stand_ins:
            raise FactorIVError(f"There is no coefficient '{name}'.{suggest(name, names)}")
        return stand_ins[name]

    pattern = rf"`(?P<quoted>[^`]*)`|(?P<name>{known})(?![\w.])|(?P<number>{number})|\w[\w.]*"
    rows = []
    for constraint in filter(str.strip, re.sub(pattern, swap, text).split(",")):
        left, _, right = constraint.replace("==", "=").partition("=")
        try:
            tree = ast.parse(f"({left}) - ({right or 0})", mode="eval").body
            rows.append(_linear(tree, len(names)))
        except (SyntaxError, ValueError):
            advice = "Write linear constraints such as 'x = 1, w = 2 * v'."
            raise FactorIVError(f"Cannot read the constraint {text!r}. {advice}") from None
    if not rows or not np.array(rows)[:, :-1].any(axis=1).all():
        raise FactorIVError(f"Each constraint in {text!r} must involve a coefficient.")
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _linear(node: ast.expr, size: int) -> Floats:
    """The weight on each coefficient, then the constant. formulaic's parser fails on "= -1"."""
    match node:
        case ast.Name(name):
            return np.eye(1, size + 1, int(name.strip("_")))[0]
        case ast.Constant(int(value) | float(value)):
            return np.eye(1, size + 1, size)[0] * value
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            a, b = _linear(first, size), _linear(second, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else b * a[-1]
            if isinstance(operator, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
    raise ValueError("not linear")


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
