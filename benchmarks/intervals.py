"""How often 95% sets and intervals cover the truth: the coverage figures in the manual.

python benchmarks/intervals.py [anderson-rubin] [bootstrap] [proxy] [nonlinear]
"""

import sys
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import factoriv as fiv
from factoriv import simulate

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
HAC = {"cov_type": "HAC"}
LEE_SHIN = partial(simulate.lee_shin, "flat", n=1000, K=30)
JAT = partial(simulate.jat, 3, T=400, N=100)
BOOTSTRAPPED = [
    ("factors(Z)] + w", "Bai-Ng 1, T = 200", partial(simulate.bai_ng, T=200), {}, "auto"),
    ("common()]", "Bai-Ng 3", simulate.bai_ng_panel, {}, "auto"),
    ("csa(Z)]", "Lee-Shin, flat, n = 100", partial(simulate.lee_shin, "flat"), {}, "auto"),
    ("donald_newey(Z)]", "Lee-Shin, flat, n = 1,000", LEE_SHIN, {}, "auto"),
    ("kuersteiner_okui(Z)]", "Lee-Shin, flat, n = 1,000", LEE_SHIN, {}, "auto"),
    ("lasso(Z)]", "Lee-Shin, flat, n = 1,000", LEE_SHIN, {}, "auto"),
    ("smd(factors(Z))]", "Antoine-Sun 2a", simulate.antoine_sun, HAC, "auto"),
    ("breaks(Z1)]", "Antoine-Sun 1", partial(simulate.antoine_sun, "1"), {}, "auto"),
    ("sif(Z)]", "Jat III, T = 400", JAT, HAC, "auto"),
    ("sif(Z, plugin=True)]", "Jat III, T = 400", JAT, HAC, "auto"),
    ("Z]", "20 clusters, strong", lambda seed: weak("20 clusters", 0.5, seed), CLUSTER, "wild"),
]


def repeat(trial, draws: int) -> np.ndarray:
    def quiet(seed: int):
        warnings.simplefilter("ignore", fiv.FactorIVWarning)
        return trial(seed)

    return np.array(Parallel(-1)(delayed(quiet)(seed) for seed in range(draws)), dtype=float)


def weak(errors: str, strength: float, seed: int, n: int = 600) -> tuple[dict, dict]:
    """Three instruments, and errors whose correlation across the two stages is 0.9."""
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal((n, 5))
    group = np.arange(n) % int(errors.split()[0]) if "clusters" in errors else None
    if group is not None:
        draws = (draws + rng.standard_normal((n, 5))[group]) / np.sqrt(2)
    z, error = draws[:, :3], draws[:, 3]
    x = strength * z.sum(axis=1) + 0.9 * error + np.sqrt(0.19) * draws[:, 4]
    if group is None:
        return {"y": x + error * np.abs(z[:, 0]), "x": x, "Z": z}, {"x": 1}
    return {"y": x + error, "x": x, "Z": z, "group": group}, {"x": 1}


def anderson_rubin(draws: int = 4000) -> None:
    print('| Errors | `conf_int` | `form="wald"` | Default set |')
    for errors, n in [
        ("heteroskedastic", 200),
        ("heteroskedastic", 600),
        *((f"{g} clusters", 600) for g in (20, 50, 100)),
    ]:

        def trial(seed: int, errors: str = errors, n: int = n) -> list[bool]:
            res = fiv.iv("y ~ [x ~ Z]", weak(errors, 0.02, seed, n)[0])
            res = res.fit(**CLUSTER if "clusters" in errors else {})
            low, high = res.conf_int().loc["x"]
            return [low <= 1 <= high, *(1 in res.confidence_set(form=f) for f in ("wald", "auto"))]

        shares = " | ".join(f"{share:.3f}" for share in repeat(trial, draws).mean(axis=0))
        print(f"| {errors}, n = {n} | {shares} |", flush=True)


def bootstrap(draws: int = 300, reps: int = 199) -> None:
    print("| Instruments | Design | Scheme | Analytic | Percentile | Studentized |")
    for side, title, design, errors, scheme in BOOTSTRAPPED:

        def trial(seed: int, side=side, design=design, errors=errors, scheme=scheme) -> list[float]:
            data, truth = design(seed=seed)
            res = fiv.iv(f"y ~ [x ~ {side}", data).fit(**errors)
            interval = "studentized" if res.bse.notna().all() else "percentile"
            boot = res.bootstrap(reps, scheme, seed, interval=interval)
            ends = [res.conf_int().loc["x"], boot.draws["x"].quantile([0.025, 0.975])]
            ends.append(boot.conf_int().loc["x"] if interval == "studentized" else ends[0])
            return [np.nan if np.isnan(low) else low <= truth["x"] <= high for low, high in ends]

        shares = " | ".join(f"{share:.2f}" for share in repeat(trial, draws).mean(axis=0))
        print(
            f"| `{side.split(']')[0]}` | {title} | {scheme} | {shares.replace('nan', '')} |",
            flush=True,
        )


def proxy(draws: int = 200) -> None:
    print("| Entities | Median squared error | Pointwise | Uniform | Marginal effect |")
    grid = np.linspace(-2, 2, 21)
    for n in (1000, 4000, 16_000):

        def trial(seed: int, n: int = n) -> list[float]:
            data, truth = simulate.random_slopes(n=n, seed=seed)
            res = fiv.iv("y ~ [x ~ proxy(design=predetermined)]", data).fit()
            curve, true, (low, high) = res.asf(grid), truth["asf"](grid), res.conf_int().loc["x"]
            return [
                np.mean((curve["estimate"] - true) ** 2),
                np.mean((curve["lower"] <= true) & (true <= curve["upper"])),
                np.all((curve["uniform_lower"] <= true) & (true <= curve["uniform_upper"])),
                low <= truth["x"] <= high,
            ]

        found = repeat(trial, draws)
        shares = " | ".join(f"{share:.2f}" for share in found[:, 1:].mean(axis=0))
        print(f"| {n:,} | {np.median(found[:, 0]):.4f} | {shares} |", flush=True)


def curved(seed: np.random.Generator, n: int = 500) -> tuple[dict, dict]:
    """A first stage from none of the papers: sin(2 f1) + f2^2, behind 40 series."""
    f, (error, other) = seed.standard_normal((n, 3)), seed.standard_normal((2, n))
    z = f @ seed.standard_normal((3, 40)) + seed.standard_normal((n, 40))
    x = np.sin(2 * f[:, 0]) + f[:, 1] ** 2 + 0.6 * error + 0.8 * other
    return {"y": x + error, "x": x, "Z": z}, {"x": 1}


def nonlinear(draws: int = 500) -> None:
    formulas = [f"y ~ [x ~ {side}]" for side in ("smd(factors(Z))", "sif(Z)")]
    found = simulate.monte_carlo(curved, formulas, draws, n_jobs=-1)
    print(found[["median_error", "coverage"]].round(3))


if __name__ == "__main__":
    studies = {
        "anderson-rubin": anderson_rubin,
        "bootstrap": bootstrap,
        "proxy": proxy,
        "nonlinear": nonlinear,
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
