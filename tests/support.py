"""Shared test data, and slow textbook algebra to check the fast paths against."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import factoriv as fiv
from factoriv.methods import CALLS

CARD = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
BLP_CONTROLS = "hpwt + air + mpd + space"
BLP_EXTENDED = "(hpwt + air + mpd + space + trend)**2 + " + " + ".join(
    f"I({v}**{p})" for v in ("hpwt", "mpd", "space", "trend") for p in (2, 3)
)
Z = [f"Z{j}" for j in range(1, 9)]

# One call for each entry of the method table; a new method is taken to wrap a block.
_SPECIAL = {"common": "common(r=3)", "proxy": "proxy(Z1, instruments=x + v + Z2 + Z3, reps=9)"}
EVERY_METHOD = {"iv": "Z"} | {name: _SPECIAL.get(name, f"{name}(Z)") for name in CALLS}
LINEAR_METHODS = {name: call for name, call in EVERY_METHOD.items() if name != "proxy"}


def mixed_sample(entities=20, periods=12, seed=1):
    """A panel with two endogenous terms (x, v), a control, and eight instruments with factors."""
    rng = np.random.default_rng(seed)
    n = entities * periods
    common = np.einsum(
        "irk,tr->itk", rng.normal(size=(entities, 3, 3)), rng.normal(size=(periods, 3))
    )
    f = common.reshape(n, 3) / 2 + rng.normal(size=(n, 3)) / 2
    z = f @ rng.normal(size=(3, 8)) + 0.4 * rng.normal(size=(n, 8))
    u, w = rng.normal(size=(2, n))
    x = f[:, 0] + 0.5 * f[:, 2] + 0.3 * w + 0.4 * u + 0.4 * rng.normal(size=n)
    v = f[:, 1] - 0.4 * f[:, 2] + 0.1 * f[:, 0] ** 2 - 0.3 * u + 0.4 * rng.normal(size=n)
    y = 1 + 2 * x - v + 0.5 * w + u * (1 + 0.3 * np.abs(w))
    return pd.DataFrame({"y": y, "x": x, "v": v, "w": w, **dict(zip(Z, z.T, strict=True))}).assign(
        firm=np.repeat(np.arange(entities), periods),
        year=np.tile(2000 + np.arange(periods), entities),
        g=rng.choice(list("abcd"), n),
        wt=np.repeat(rng.integers(1, 4, entities), periods),
    )


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fiv.FactorIVWarning)
        yield


def projection(a):
    return a @ np.linalg.pinv(a)


def arrays(data, endogenous=("x", "v")):
    """y, x, the controls with an intercept, and the n-by-n matrix that removes them."""
    w = np.column_stack([np.ones(len(data)), data["w"]])
    return (
        data["y"].to_numpy(),
        data[list(endogenous)].to_numpy(),
        w,
        np.eye(len(w)) - projection(w),
    )


def textbook_factors(z, r):
    """Unit-variance factors and their scores U S, from a full SVD."""
    z = np.asarray(z, dtype=float)
    u, s, _ = np.linalg.svd((z - z.mean(0)) / z.std(0), full_matrices=False)
    return u[:, :r] * np.sqrt(len(z)), u[:, :r] * s[:r]


def assert_is_iv_with(results, data, h, endogenous=("x", "v"), rtol=1e-7, variance_factor=1):
    """The estimates and robust errors are those of (H'X)^-1 H'y, with H = (h, W)."""
    y, x, w, _ = arrays(data, endogenous)
    instruments, regressors = np.column_stack([h, w]), np.column_stack([x, w])
    bread = np.linalg.inv(instruments.T @ regressors)
    params = bread @ instruments.T @ y
    influence = (instruments * (y - regressors @ params)[:, None]) @ bread.T
    names = [*endogenous, "Intercept", "w"]
    np.testing.assert_allclose(results.params[names], params, rtol=rtol)
    errors = np.sqrt(variance_factor) * np.linalg.norm(influence, axis=0)
    np.testing.assert_allclose(results.bse[names], errors, rtol=rtol)


def assert_same_fit(first, second, terms=None, rtol=1e-7):
    terms = list(first.params.index) if terms is None else terms
    np.testing.assert_allclose(second.params[terms], first.params[terms], rtol=rtol)
    np.testing.assert_allclose(second.bse[terms], first.bse[terms], rtol=rtol)


def exogenous(data, effects=()):
    """An intercept, the control w, and a dummy for every level of some effects."""
    dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in effects]
    return np.column_stack([np.ones(len(data)), data["w"], *dummies])


def same_group(codes):
    codes = np.asarray(codes)
    return codes[:, None] == codes


def block_power(matrix, same, exponent):
    """A power of the diagonal blocks of a positive semi-definite matrix, as a pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix * same)
    kept = values > 1e-7
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
