"""How often 95% sets and intervals cover the truth: the coverage figures in the manual.

python benchmarks/intervals.py [anderson-rubin] [bootstrap] [proxy] [conditioning] [nonlinear]
    [applied]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import factoriv as fiv
from factoriv import simulate

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
HAC = {"cov_type": "HAC"}
LEE_SHIN = partial(simulate.lee_shin, "flat", n=1000, K=30)
JAT = partial(simulate.jat, 3, T=400, N=100)
BOOTSTRAPPED = [
    (
        "factors(Z)] + w",
        "Bai and Ng's example 1, T = 200",
        partial(simulate.bai_ng, T=200),
        {},
        "auto",
    ),
    ("common()]", "Their example 3", simulate.bai_ng_panel, {}, "auto"),
    (
        "csa(Z)]",
        "Lee and Shin's flat signal, n = 100",
        partial(simulate.lee_shin, "flat"),
        {},
        "auto",
    ),
    ("donald_newey(Z)]", "Lee and Shin's flat signal, n = 1,000", LEE_SHIN, {}, "auto"),
    ("kuersteiner_okui(Z)]", "Lee and Shin's flat signal, n = 1,000", LEE_SHIN, {}, "auto"),
    ("lasso(Z)]", "Lee and Shin's flat signal, n = 1,000", LEE_SHIN, {}, "auto"),
    ("smd(factors(Z))]", "Antoine and Sun's experiment 2a", simulate.antoine_sun, HAC, "auto"),
    ("breaks(Z1)]", "Their experiment 1", partial(simulate.antoine_sun, "1"), {}, "auto"),
    ("sif(Z)]", "Jat's design III, T = 400", JAT, HAC, "auto"),
    ("sif(Z, plugin=True)]", "Jat's design III, T = 400", JAT, HAC, "auto"),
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


def conditioning(draws: int = 200) -> None:
    def trial(seed: int) -> list[bool]:
        data, _ = simulate.random_slopes(seed=seed)
        res = fiv.iv("y ~ [x ~ proxy(design=predetermined)]", data).fit()
        found = res.csf([0, 1], given={"x": [-1, 1]})
        at, given = np.array(found.index.to_list()).T
        true = 1 + given + (1 + given / 4) * at - at**2 / 4  # eta has a mean of half the given x
        return list((found["lower"] <= true) & (true <= found["upper"]))

    print("Coverage of csf(given=):", repeat(trial, draws).mean(axis=0))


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


def three_ways(seed: int, rows: int = 4000) -> tuple[float, float, float]:
    """Instruments and errors are shared within each of three kinds of 60 clusters."""
    rng = np.random.default_rng(seed)
    ways = {name: rng.integers(60, size=rows) for name in "abc"}
    shocks = rng.standard_normal((rows, 5))
    shocks += sum(0.6 * rng.standard_normal((60, 5))[codes] for codes in ways.values())
    z1, z2, w, u, e = shocks.T
    group = rng.integers(20, size=rows)
    x = z1 + z2 + w + u + group / 10
    data = {"y": x + w + u + e + group / 5, "x": x, "z1": z1 + w, "z2": z2, "w": w, "g": group}
    model = fiv.iv("y ~ w + [x ~ z1 + z2] | g", data | ways, weights=rng.uniform(0.5, 2, rows))
    res = model.fit(cluster=list(ways), small=True)
    return res.params["x"] - 1, *(res.conf_int().loc["x"] - 1)


def dynamic_panel(
    seed: int, trends: float = 0.05, states: int = 60, years: int = 80
) -> pd.DataFrame:
    """The effect of x is 1 at once and halves each year. Each state has a trend of its own."""
    rng = np.random.default_rng(seed)
    z, w, u, e = rng.standard_normal((4, years, states))
    trend = np.outer(np.arange(years), rng.normal(scale=trends, size=states))
    x = z + w + u + trend
    y = x + w + u + e * rng.uniform(0.5, 1.5, states) + trend + rng.standard_normal(states)
    for year in range(1, years):
        y[year] += y[year - 1] / 2
    year, state = np.indices(y.shape)
    columns = {"y": y, "x": x, "z": z + w + trend, "w": w, "year": year, "state": state}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(size=rng.uniform(0.5, 2, states)[data["state"]])


def panel_steps(seed: int) -> list[tuple[float, float, float]]:
    """Each estimate and its interval, less the truth."""
    data = dynamic_panel(seed)
    keys = {"entity": "state", "time": "year", "weights": "size", "subset": "year >= 10"}
    errors = {"cluster": "state", "small": True}
    formula = "y ~ w + [x + lag(y) ~ z + lag(z) + lag(w)] | state[year] + year"
    res = fiv.iv(formula, data, **keys).fit(**errors)
    ends = ["estimate", "lower", "upper"]
    found = [res.nlcom("x")[ends].iloc[0] - 1, res.nlcom("x / (1 - lag(y))")[ends].iloc[0] - 2]
    data = dynamic_panel(seed, trends=0.0)
    for absorbed in ("year", "state + year"):
        formula = f"lead(y, 2:3) ~ w + lag(y) + [x ~ z] | {absorbed}"
        responses = fiv.each(formula, data, cumulative=True, **keys, **errors)
        found.append(responses.to_frame()[ends].iloc[-1] - 1.875)
    return found


def projection(seed: int, periods: int = 500) -> pd.Series:
    """One series, with factors as instruments. The response at horizon 3 is 1/8."""
    rng = np.random.default_rng(seed)
    factor, w, u, e = rng.standard_normal((4, periods))
    z = np.outer(factor, rng.standard_normal(40)) + rng.standard_normal((periods, 40))
    x = factor + w + u
    y = x + w + u + e
    for period in range(1, periods):
        y[period] += y[period - 1] / 2
    formula = "lead(y, 2:3) ~ w + lag(y) + [x ~ factors(Z)]"
    responses = fiv.each(formula, {"y": y, "x": x, "w": w, "Z": z}, cov_type="HAC")
    return responses.to_frame()[["estimate", "lower", "upper"]].iloc[-1] - 0.125


def applied(draws: int = 1000) -> None:
    titles = ["Three-way clusters", "Absorbed slopes", "`nlcom`, a long-run effect"]
    titles += ["`each`, a panel's cumulative response at horizon 3", "The same with entity effects"]
    titles += ["`each`, one series with factors, at horizon 3"]
    found = repeat(lambda seed: [three_ways(seed), *panel_steps(seed), projection(seed)], draws)
    print("| | Median error, in deviations | Coverage |")
    for title, (error, low, high) in zip(titles, found.transpose(1, 2, 0), strict=True):
        covers = np.mean((low <= 0) & (high >= 0))
        print(f"| {title} | {np.median(error) / error.std():.2f} | {covers:.3f} |")


if __name__ == "__main__":
    studies = {
        "anderson-rubin": anderson_rubin,
        "bootstrap": bootstrap,
        "proxy": proxy,
        "conditioning": conditioning,
        "nonlinear": nonlinear,
        "applied": applied,
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
