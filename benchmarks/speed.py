"""Time each case beside its peer, from data frame and formula to estimates and errors.

    python benchmarks/speed.py [--census FILE] [WORD ...]

Words select cases by name. Each side runs in a fresh process, so that its peak memory is its own.
The census file has Angrist and Krueger's (1991) lwage, education, yob, qob and sob.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import factoriv as fiv

CARD = "lwage ~ 1 + exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
CENSUS = "lwage ~ C(yob) + C(sob) + [education ~ C(qob)*C(yob) + C(qob)*C(sob)]"
FULL_CENSUS = "lwage ~ C(yob)*C(sob) + [education ~ C(qob)*C(yob)*C(sob)]"
SCALING = [
    "Z",
    "factors(Z)",
    "csa(Z)",
    "lasso(Z)",
    "donald_newey(Z)",
    "kuersteiner_okui(Z)",
    "breaks(Z1 + Z2)",
    "smd(Z1)",
    "smd(factors(Z, r=2))",
    "sif(Z, r=3, L=1)",
    "sif(Z, r=3, L=2)",
    "sif(Z)",
    "common(r=2)",
    "proxy(design=predetermined)",
]


def factor_data(rows: int, series: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    factors, error = rng.standard_normal((rows, 3)), rng.standard_normal(rows)
    values = rng.standard_normal((series + 2, rows)).T
    for column in values.T[2:]:
        column += factors @ rng.standard_normal(3)
    values[:, 1] += factors.sum(axis=1) + error / 2
    values[:, 0] = values[:, 1] + error
    return pd.DataFrame(values, columns=["y", "x", *(f"Z{j + 1}" for j in range(series))])


def ours(formula: str, term: str, data: pd.DataFrame, **options: str) -> tuple[float, float]:
    res = fiv.iv(formula, data).fit(**options)
    return res.params[term], res.bse[term]


def our_bootstrap(data: pd.DataFrame) -> tuple[float, float]:
    res = fiv.iv("y ~ [x ~ factors(Z, r=auto)]", data).fit().bootstrap(999)
    return res.params["x"], res.bse["x"]


def pyfixest_census(data: pd.DataFrame) -> tuple[float, float]:
    import pyfixest

    # pyfixest refuses an instrument that shares a variable with a control, so cells get codes.
    later = data["qob"] > 1
    data = data.assign(
        by_year=(data["yob"] * 10 + data["qob"]).where(later, 0),
        by_state=(pd.factorize(data["sob"])[0] * 10 + data["qob"]).where(later, 0),
    )
    data.loc[data["by_state"] < 10, "by_state"] = 0
    formula = "lwage ~ C(yob) + C(sob) | education ~ C(by_year) + C(by_state)"
    res = pyfixest.feols(formula, data, vcov="hetero", ssc=pyfixest.ssc(k_adj=False, G_adj=False))
    return res.coef()["education"], res.se()["education"]


def linearmodels_card(data: pd.DataFrame) -> tuple[float, float]:
    from linearmodels.iv import IV2SLS

    res = IV2SLS.from_formula(CARD, data).fit()
    return res.params["educ"], res.std_errors["educ"]


def pca_and_gmm(data: pd.DataFrame) -> tuple[float, float]:
    from linearmodels.iv import IVGMM
    from sklearn.decomposition import PCA

    z = data.iloc[:, 2:].to_numpy()
    factors = PCA(3, random_state=0).fit_transform((z - z.mean(axis=0)) / z.std(axis=0))
    res = IVGMM(data["y"].to_numpy(), np.ones(len(z)), data["x"].to_numpy(), factors).fit()
    return res.params.iloc[1], res.std_errors.iloc[1]


def looped_bootstrap(data: pd.DataFrame) -> tuple[float, float]:
    generators = map(np.random.default_rng, np.random.SeedSequence(0).spawn(999))
    rows = (rng.integers(len(data), size=len(data)) for rng in generators)
    return pca_and_gmm(data)[0], np.std([pca_and_gmm(data.iloc[r])[0] for r in rows], ddof=1)


def robust_iv(h: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    h, x, y = h - h.mean(), x - x.mean(), y - y.mean()
    slope = h @ y / (h @ x)
    return slope, np.linalg.norm(h * (y - slope * x)) / abs(h @ x)


def textbook_csa(data: pd.DataFrame) -> tuple[float, float]:
    """Lee and Shin's section 3.2, with an n-by-n projection for each of the same subsets."""
    centred = (data - data.mean()).to_numpy()
    y, x, z = centred[:, 0], centred[:, 1], centred[:, 2:]
    (n, K), z = z.shape, z[:, np.argsort(-np.abs(x @ z) / np.linalg.norm(z, axis=0))]

    def project(columns: np.ndarray) -> np.ndarray:
        return columns @ np.linalg.solve(columns.T @ columns, columns.T)

    fits = [project(z[:, :k]) @ x for k in range(1, K + 1)]
    rss = np.array([np.sum((x - fit) ** 2) for fit in fits])
    f = fits[np.argmin(rss + 2 * rss[0] / n * np.arange(1, K + 1))]
    e, u, H = y - x * (f @ y) / (f @ x), x - f, f @ f / n
    orderings = np.random.default_rng(0).permuted(np.tile(np.arange(K), (100, 1)), axis=1)
    exact = {1: np.arange(K)[:, None], K: [np.arange(K)]}
    exact[K - 1] = [np.delete(np.arange(K), j) for j in range(K)]
    path = []
    for k in range(1, K + 1):
        subsets = exact.get(k, orderings[:, :k])
        P = sum(project(z[:, subset]) for subset in subsets) / len(subsets)
        left = x - P @ x
        first = left @ left / n + u @ u / n * (2 * k - np.sum(P * P)) / n
        second = x @ left / n + u @ u / n * (k / n - 1)
        path.append(((u @ e / n) ** 2 * k**2 / n + e @ e / n * (first - second**2 / H), P @ x))
    return robust_iv(min(path, key=lambda entry: entry[0])[1], x, y)


def dense_smd(data: pd.DataFrame) -> tuple[float, float]:
    points, x = data[["Z1", "Z2"]].to_numpy(), data["x"].to_numpy()
    half = (points**2).sum(axis=1) / 2
    kappa = np.exp(points @ points.T - half[:, None] - half)
    np.fill_diagonal(kappa, 0)
    sums, ones = kappa @ (x - x.mean()), kappa.sum(axis=1)
    return robust_iv(sums - ones * sums.sum() / ones.sum(), x, data["y"].to_numpy())


def scaling_data(call: str, rows: int) -> pd.DataFrame:
    if call.startswith("common"):
        return fiv.simulate.bai_ng_panel(T=100, N=rows // 100).data
    if call.startswith("proxy"):
        return fiv.simulate.random_slopes(n=rows // 3).data
    return factor_data(rows, 30)


def first_fit(package: str, _: None) -> tuple[float, float]:
    fits = {
        "factoriv": "import factoriv; print(factoriv.iv(f, d).fit().bse['x'])",
        "linearmodels": "from linearmodels.iv import IV2SLS;"
        "print(IV2SLS.from_formula(f, d).fit().std_errors['x'])",
    }
    setup = (
        "import numpy, pandas; f = 'y ~ 1 + [x ~ z]'; r = numpy.random.default_rng(0);"
        "d = pandas.DataFrame(r.normal(size=(99, 3)).cumsum(1), columns=list('zxy'));"
    )
    return 1.0, float(subprocess.check_output([sys.executable, "-c", setup + fits[package]]))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def _measure(load: Callable, run: Callable) -> tuple[float, float, float, tuple[float, float]]:
    warnings.simplefilter("ignore")
    data, times = load(), []
    before = peak_megabytes()
    while len(times) < 2 or (sum(times[1:]) < 3 and len(times) < 100):
        start = time.perf_counter()
        answer = run(data)
        times.append(time.perf_counter() - start)
    # The first run pays for imports.
    return float(np.median(times[1:])), peak_megabytes(), peak_megabytes() - before, answer


def measure(load: Callable, run: Callable) -> tuple[float, float, float, tuple[float, float]]:
    """The median seconds, the process's peak memory and its rise in MB, and the answer."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, load, run).result()


def cases(census: str | None) -> list[tuple[str, Callable, Callable, Callable | None]]:
    found: list[tuple[str, Callable, Callable, Callable | None]] = []
    if census:
        load = partial(pd.read_csv, census)
        found.append(("Census, 180", load, partial(ours, CENSUS, "education"), pyfixest_census))
        for estimator in ("2sls", "liml", "jive"):
            run = partial(ours, FULL_CENSUS, "education", estimator=estimator)
            found.append((f"Census, 1,530, {estimator}", load, run, None))
    found.append(
        ("Card", partial(fiv.datasets.load, "card"), partial(ours, CARD, "educ"), linearmodels_card)
    )
    factor_iv = partial(ours, "y ~ [x ~ factors(Z, r=auto)]", "x")
    for rows, series in ((250, 200), (200_000, 200), (5000, 2000)):
        found.append(
            (
                f"factors, {rows:,} x {series:,}",
                partial(factor_data, rows, series),
                factor_iv,
                pca_and_gmm,
            )
        )
    smd = partial(ours, "y ~ [x ~ smd(Z1 + Z2, bandwidth=1)]", "x")
    return found + [
        (
            "csa, 1,000 x 30",
            partial(factor_data, 1000, 30),
            partial(ours, "y ~ [x ~ csa(Z)]", "x"),
            textbook_csa,
        ),
        ("smd, 10,000", partial(factor_data, 10_000, 2), smd, dense_smd),
        ("smd, 1,000,000", partial(factor_data, 1_000_000, 2), smd, None),
        ("bootstrap, 999", partial(factor_data, 250, 200), our_bootstrap, looped_bootstrap),
        (
            "import and first fit",
            type(None),
            partial(first_fit, "factoriv"),
            partial(first_fit, "linearmodels"),
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--census", metavar="FILE")
    parser.add_argument("words", nargs="*")
    arguments = parser.parse_args()

    def wanted(name: str) -> bool:
        return not arguments.words or any(word in name for word in arguments.words)

    print("| Case | Ours (s) | Peak MB | Peer (s) | Peak MB | Ratio | Estimate, error differ by |")
    for name, load, run, peer in filter(lambda case: wanted(case[0]), cases(arguments.census)):
        seconds, memory, _, answer = measure(load, run)
        rest = f" | | | {answer[0]:.6f} ({answer[1]:.6f})"
        if peer:
            theirs, their_memory, _, expected = measure(load, peer)
            gaps = np.abs(np.divide(answer, expected) - 1)
            assert gaps[0] < 1e-5 and gaps[1] < 0.01, (name, answer, expected)
            rest = f"{theirs:.3g} | {their_memory:.0f} | {theirs / seconds:.1f}"
            rest += f" | {gaps[0]:.0e}, {gaps[1]:.0e}"
        print(f"| {name} | {seconds:.3g} | {memory:.0f} | {rest} |", flush=True)

    print(
        "\n| Instruments | 20,000 rows (s) | 200,000 rows (s) | Ratio | Added MB at 50,000 rows |"
    )
    for call in (call for call in SCALING if wanted(f"scaling {call}")):
        run = partial(ours, f"y ~ [x ~ {call}]", "x")
        small, middle, large = (
            measure(partial(scaling_data, call, n), run) for n in (20_000, 50_000, 200_000)
        )
        times = f"{small[0]:.3g} | {large[0]:.3g} | {large[0] / small[0]:.1f}"
        print(f"| `{call}` | {times} | {middle[2]:.0f} |", flush=True)
    if wanted("quadratic"):
        run = partial(ours, "y ~ [x ~ smd(Z1..Z8)]", "x")
        seconds, _, added, _ = measure(partial(factor_data, 50_000, 8), run)
        print(
            f"\nQuadratic: smd on 8 terms and 50,000 rows takes {seconds:.0f} s and {added:.0f} MB."
        )


if __name__ == "__main__":
    main()
