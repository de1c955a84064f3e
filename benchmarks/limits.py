"""Try each stated limit from both sides, under a cap of two minutes and 8 GB.

python benchmarks/limits.py
"""

import multiprocessing
import resource
import time
import warnings

import numpy as np
import pandas as pd

import factoriv as fiv

SECONDS, BYTES = 120, 8 << 30


def frame(rows: int, columns: int = 2, **levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    values = rng.standard_normal((rows, columns + 2)) + rng.standard_normal((rows, 1))
    data = pd.DataFrame(values, columns=["y", "x", *(f"Z{j}" for j in range(columns))])
    return data.assign(**{name: rng.permutation(rows) % size for name, size in levels.items()})


def terms(number: int) -> str:
    return " + ".join(f"Z{j}" for j in range(number))


# Each case is the formula, the arguments of `frame`, and the estimator.
CASES = {
    "99,000 terms": (f"y ~ [x ~ factors({terms(99_000)})]", {"rows": 50, "columns": 99_000}, None),
    "101,000 terms": (f"y ~ [x ~ factors({terms(101_000)})]", {"rows": 50}, None),
    "nesting of 49": ("y ~ " + "lag(" * 49 + "x" + ")" * 49, {"rows": 99}, None),
    "nesting of 51": ("y ~ " + "lag(" * 51 + "x" + ")" * 51, {"rows": 99}, None),
    "lag 10,000": ("y ~ lag(x, 10000)", {"rows": 20_000}, None),
    "lag 10,001": ("y ~ lag(x, 10001)", {"rows": 20_000}, None),
    "4,900 dummies": ("y ~ x + C(g)", {"rows": 100_000, "g": 4_900}, None),
    "5,100 dummies": ("y ~ x + C(g)", {"rows": 100_000, "g": 5_100}, None),
    "190,000 dummy instruments": ("y ~ [x ~ C(g)]", {"rows": 10**6, "g": 190_000}, "jive"),
    "210,000 dummy instruments": ("y ~ [x ~ C(g)]", {"rows": 10**6, "g": 210_000}, "jive"),
    "300,000 absorbed levels": (
        "y ~ [x ~ Z] | g + h",
        {"rows": 10**6, "g": 250_000, "h": 50_000},
        None,
    ),
    "JIVE, 4,900 levels": ("y ~ [x ~ Z] | g + h", {"rows": 50_000, "g": 6000, "h": 4900}, "jive"),
    "JIVE, 5,100 levels": ("y ~ [x ~ Z] | g + h", {"rows": 50_000, "g": 6000, "h": 5100}, "jive"),
    "lags of 4.8 GB": ("y ~ [x ~ factors(lag(Z, 1:600))]", {"rows": 100_000, "columns": 10}, None),
    "csa, 770 instruments": ("y ~ [x ~ csa(Z)]", {"rows": 3000, "columns": 770}, None),
    "csa, 780 instruments": ("y ~ [x ~ csa(Z)]", {"rows": 3000, "columns": 780}, None),
    "sieve of 1,771": (
        "y ~ [x ~ proxy(Z0, instruments=Z - Z0 + x, degree=2, reps=0)]",
        {"rows": 10_000, "columns": 20},
        None,
    ),
    "sieve of 2,024": (
        "y ~ [x ~ proxy(Z0, instruments=Z - Z0 + x, degree=3, reps=0)]",
        {"rows": 20_000, "columns": 21},
        None,
    ),
}


def attempt(name: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    warnings.simplefilter("ignore", fiv.FactorIVWarning)
    formula, shape, estimator = CASES[name]
    data, start = frame(**shape), time.perf_counter()
    try:
        outcome = f"fitted {fiv.iv(formula, data).fit(estimator).nobs:,} rows"
    except (fiv.FactorIVError, MemoryError) as error:
        outcome = f"{type(error).__name__}: {str(error).splitlines()[0][:110]}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name}: {time.perf_counter() - start:.1f} s, {peak:.1f} GB, {outcome}", flush=True)


if __name__ == "__main__":
    for case in CASES:
        process = multiprocessing.get_context("spawn").Process(target=attempt, args=(case,))
        process.start()
        process.join(SECONDS)
        if process.exitcode != 0:
            process.kill()
            print(f"{case}: did not finish within the caps", flush=True)
