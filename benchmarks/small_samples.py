"""Coverage in short series, few clusters and small panels: the tables of docs/small-samples.md.

python benchmarks/small_samples.py [STUDY ...]
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from grid_designs import CONDITIONS, REGIMES, Instruments, draw
from intervals import repeat
from pages import Rows, number, write_table

import factoriv as fiv
from factoriv import simulate

DRAWS = 1000


def dependent(seed: int, sizes: list[int] | None = None, full: bool = False) -> tuple:
    """Six instruments and errors that are shared in clusters of these sizes, or else AR(0.8).

    The full model has a control that correlates with the instruments, an effect, and weights.
    """
    rng = np.random.default_rng(seed)
    rows = sum(sizes) if sizes else 200
    shocks = rng.standard_normal((rows, 9))
    if sizes:
        cluster = np.repeat(np.arange(len(sizes)), sizes)
        shocks = (shocks + rng.standard_normal((len(sizes), 9))[cluster]) / np.sqrt(2)
        data = {"cluster": cluster}
        keys = {"entity": "cluster"}
    else:
        for t in range(1, rows):
            shocks[t] = 0.8 * shocks[t - 1] + 0.6 * shocks[t]
        data = {"t": np.arange(rows)}
        keys = {"time": "t"}
    z = shocks[:, :6]
    u, e, w = shocks[:, 6:].T
    formula = "y ~ [x ~ {}]"
    shift = 0
    if full:
        data |= {"w": w + z[:, 0], "g": np.arange(rows) % 8, "wt": rng.uniform(0.2, 3, rows)}
        keys["weights"] = "wt"
        formula += " + w | g"
        shift = data["w"] + data["g"]
    x = 0.5 * z.sum(axis=1) + u + shift
    return data | {"y": x + 0.6 * u + 0.8 * e + shift, "x": x, "Z": z}, formula, keys, 1.0


def paper(design: Callable, seed: int, side: str = "{}") -> tuple:
    data, truth = design(seed=seed)
    return data, f"y ~ [x ~ {side}]", {}, truth["x"]


def interval(res: fiv.Results) -> list[tuple[float, float]]:
    return [tuple(res.conf_int().loc["x"])]


def coverage_table(designs: dict[str, Callable], ways: dict[str, Callable], draws: int) -> Rows:
    """Each way takes a function from instruments to a model, and gives the pieces of a set."""

    def trial(design: Callable, seed: int) -> list[tuple[bool, float]]:
        data, formula, keys, truth = design(seed)
        sets = [
            way(lambda side: fiv.iv(formula.format(side), data, **keys)) for way in ways.values()
        ]
        return [
            (any(low <= truth <= high for low, high in pieces), sum(b - a for a, b in pieces))
            for pieces in sets
        ]

    found = [repeat(partial(trial, design), draws) for design in designs.values()]
    yield "", *designs
    for at, title in enumerate(ways):
        cells = [f"{one[:, at, 0].mean():.3f} ({np.median(one[:, at, 1]):.2f})" for one in found]
        yield title, *(cell.replace("inf", "unbounded") for cell in cells)


def fitted(estimator: str | None, cov_type: str, test: str = "", side: str = "Z") -> Callable:
    def way(model: Callable) -> list[tuple[float, float]]:
        res = model(side).fit(estimator, cov_type=cov_type)
        if not test:
            return interval(res)
        options = {"reps": 199} if test == "wild" else {}
        return res.confidence_set(test=test, **options).intervals

    return way


def series() -> Rows:
    def jat(design: int, seed: int) -> tuple:
        data, formula, _, truth = paper(partial(simulate.jat, design), seed, "factors({})")
        return data.assign(t=np.arange(len(data))), formula, {"time": "t"}, truth

    designs = {
        "Jat's design I": partial(jat, 1),
        "Jat's design III": partial(jat, 3),
        "AR(0.8)": dependent,
        "AR(0.8), full model": partial(dependent, full=True),
    }
    ways = {
        "GMM, `HAC`": fitted("gmm", "HAC"),
        "2SLS, `EWC`": fitted("2sls", "EWC"),
        "2SLS, `jackknife`": fitted("2sls", "jackknife"),
        "LIML, `jackknife`": fitted("liml", "jackknife"),
        'The set of `test="ewc"`': fitted("2sls", "HAC", "ewc"),
        'The set of `test="jackknife-lm"`': fitted("2sls", "HAC", "jackknife-lm"),
    }
    return coverage_table(designs, ways, DRAWS)


def switch(draws: int = 400) -> Rows:
    """The automatic test changes with the effective F, so try it on both sides of that line."""

    def trial(instruments: Instruments, seed: int) -> list[float]:
        sample = draw(CONDITIONS["AR(0.8)"], instruments, "linear", np.random.default_rng(seed))
        res = fiv.iv(sample.formula.format("Z"), sample.data, **sample.keys).fit(cov_type="HAC")
        test = res.weak_iv_test(1.0)
        return [test.name.startswith("EWC"), test.pvalue > 0.05]

    yield "Instruments", "Concentration", "Share that use `ewc`", "Coverage"
    for count, concentration in [(4, 8), (4, 20), (4, 40), (4, 80), (40, 60), (40, 150), (40, 300)]:
        found = repeat(partial(trial, Instruments(count, concentration, strong=False)), draws)
        share, covers = found.mean(axis=0)
        yield str(count), str(concentration), number(share), number(covers, 3)


def clusters() -> Rows:
    unequal = [round(6 * 1.15**g) for g in range(20)]
    designs = {
        "10 clusters": partial(dependent, sizes=10 * [60]),
        "20 clusters": partial(dependent, sizes=20 * [30]),
        "20 of unequal size": partial(dependent, sizes=unequal),
        "20, full model": partial(dependent, sizes=20 * [30], full=True),
    }
    ways = {
        "2SLS, `cluster`": fitted("2sls", "cluster"),
        "2SLS, `jackknife`": fitted("2sls", "jackknife"),
        "LIML, `jackknife`": fitted("liml", "jackknife"),
        'The set of `test="wild"`': fitted("2sls", "cluster", "wild"),
        'The set of `test="jackknife-lm"`': fitted("2sls", "cluster", "jackknife-lm"),
    }
    return coverage_table(designs, ways, DRAWS // 2)


def fitted_instruments(draws: int = 300) -> Rows:
    """The jackknife holds a fitted instrument fixed, so check that it serves each kind."""
    calls = ["smd(factors(Z))", "sif(Z)", "csa(Z)", "lasso(Z)"]
    conditions = ["AR(0.8)", "20 clusters", "all at once"]

    def trial(condition: str, seed: int) -> list[bool]:
        rng = np.random.default_rng(seed)
        sample = draw(CONDITIONS[condition], REGIMES["few strong"], "linear", rng)
        models = [fiv.iv(sample.formula.format(c), sample.data, **sample.keys) for c in calls]
        ends = [model.fit(cov_type="jackknife").conf_int().loc["x"] for model in models]
        return [low <= 1 <= high for low, high in ends]

    found = np.array([repeat(partial(trial, name), draws).mean(axis=0) for name in conditions])
    yield "", *conditions
    for call, shares in zip(calls, found.T, strict=True):
        yield f"`{call}`", *map(number, shares)


def many_with_everything(seed: int) -> tuple:
    """The calibration grid's 40 weak instruments, with all its conditions at once."""
    rng = np.random.default_rng(seed)
    sample = draw(CONDITIONS["all at once"], REGIMES["many weak"], "linear", rng)
    return sample.data, sample.formula, sample.keys, 1.0


def crossfit(draws: int = 200) -> Rows:
    designs = {
        "Bai and Ng's example 2": partial(paper, partial(simulate.bai_ng, 2, T=200, N=50, r=4)),
        "Lee and Shin's": partial(paper, simulate.lee_shin),
        "All conditions at once": many_with_everything,
    }
    calls = [
        f"{name}(Z{option})"
        for name in ("csa", "donald_newey", "kuersteiner_okui", "lasso")
        for option in ("", ", crossfit=True")
    ]

    def trial(design: Callable, seed: int) -> list[tuple[float, float]]:
        data, formula, keys, truth = design(seed)
        found = []
        for call in calls:
            try:
                res = fiv.iv(formula.format(call), data, **keys).fit(cluster=keys.get("entity"))
            except fiv.IdentificationError:  # the lasso selected nothing
                found.append((np.nan, np.nan))
                continue
            ((low, high),) = interval(res)
            found.append((low <= truth <= high, res.params["x"] - truth))
        return found

    found = [repeat(partial(trial, design), draws) for design in designs.values()]
    yield "", *(f"{title}: {what}" for title in designs for what in ("coverage", "median bias"))
    for at, call in enumerate(calls):
        figures = [(np.nanmean(one[:, at, 0]), np.nanmedian(one[:, at, 1])) for one in found]
        yield f"`{call}`", *(number(value) for pair in figures for value in pair)


def with_gaps(data: pd.DataFrame, gaps: str, rng: np.random.Generator) -> pd.DataFrame:
    entity, period = data.index.codes
    if gaps == "a fifth, at random":
        return data[rng.random(len(data)) > 0.2]
    if gaps == "late entry":
        first = rng.integers(-period.max() // 2, period.max() // 2, size=entity.max() + 1)
        return data[period >= first[entity]]
    return data


def common(draws: int = 600) -> Rows:
    def trial(N: int, T: int, gaps: str, full: bool, seed: int) -> list[float]:
        rng = np.random.default_rng([seed, 1])
        data = with_gaps(simulate.bai_ng_panel(N=N, T=T, seed=seed)[0], gaps, rng)
        formula = "y ~ [x ~ common(r=2)]"
        weights = None
        if full:
            entity = data.index.codes[0]
            w = rng.standard_normal(len(data)) + data.groupby(level="time")["x"].transform("mean")
            effect = rng.standard_normal(N)[entity]
            data = data.assign(w=w, x=data["x"] + effect, y=data["y"] + w + 2 * effect)
            formula += " + w | entity"
            weights = rng.uniform(0.2, 3, N)[entity]
        res = fiv.iv(formula, data, weights=weights).fit(cluster="entity")
        ((low, high),) = interval(res)
        errors = np.array([res.details["uncorrected"]["estimate"].item(), res.params["x"]]) - 1
        return [*errors, low <= 1 <= high]

    yield "Entities", "Periods", "Missing cells", "Model", "Bias, uncorrected", "Bias", "Coverage"
    shapes = [(25, 25), (50, 50), (100, 100), (25, 100), (100, 25), (200, 50)]
    cases = [(*shape, "none", False) for shape in shapes] + [(50, 50, "none", True)]
    for gaps in ("a fifth, at random", "late entry"):
        cases += [(50, 50, gaps, False), (50, 50, gaps, True)]
    for N, T, gaps, full in cases:
        before, after, covers = repeat(partial(trial, N, T, gaps, full), draws).T
        biases = [number(np.median(errors) / errors.std()) for errors in (before, after)]
        yield str(N), str(T), gaps, "full" if full else "plain", *biases, number(covers.mean(), 3)


def systems(draws: int = 300) -> Rows:
    def trial(seed: int) -> list[bool]:
        data, formula, keys, _ = dependent(seed, 20 * [30], full=True)
        other = dependent(seed + 10**6, 20 * [30])[0]
        data["y2"] = (data["y"] + data["x"]) / 2 + other["y"] - other["x"]
        data["y"] = data["y"] - data["x"]  # so that its coefficient is zero
        first = formula.format("Z")
        model = fiv.system({"a": first, "b": first.replace("y", "y2", 1)}, data, **keys)
        res = model.fit("2sls", cluster="cluster")
        found = []
        for one in (res, res.bootstrap(99, "wild", seed)):
            low, high = one.conf_int().loc["b_x"]
            found += [low <= 1 <= high, one.pvalues["a_x"] <= 0.05]
        return found

    shares = repeat(trial, draws).mean(axis=0)
    yield "", "Coverage", "Size of a 5% test"
    yield "Clustered errors", *(number(share, 3) for share in shares[:2])
    yield "Wild bootstrap", *(number(share, 3) for share in shares[2:])


if __name__ == "__main__":
    listed = (series, switch, clusters, fitted_instruments, crossfit, common, systems)
    studies = {study.__name__: study for study in listed}
    for name in sys.argv[1:] or studies:
        write_table("small-samples.md", name, studies[name]())
