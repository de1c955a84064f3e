"""Run the papers' designs, and write the tables of docs/replication.md and docs/which-method.md.

    python benchmarks/replicate.py [--reference FOLDER] [STUDY ...]

The Phillips curve needs FRED's GDPDEF.csv and PRS85006173.csv in FOLDER/fred.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from statsmodels.tsa.filters.hp_filter import hpfilter

import factoriv as fiv
from factoriv import simulate

DOCS = Path(__file__).parents[1] / "docs"
REPS = 1000
CARS = "hpwt + air + mpd + space"
Rows = Iterator[Sequence[str]]


def write_table(page: str, name: str, rows: Iterable[Sequence[str]]) -> None:
    """Replace what stands between the page's markers for `name`."""
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines.insert(1, "|---" * (lines[0].count(" | ") + 1) + "|")
    table, path = "\n".join(lines), DOCS / page
    markers = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, found = markers.subn(lambda m: f"{m[1]}{table}\n{m[2]}", path.read_text(encoding="utf-8"))
    assert found == 1, name
    path.write_text(text, encoding="utf-8")
    print(table, end="\n\n", flush=True)


def formula(side: str, controls: str = "") -> str:
    return f"y ~ x{controls}" if side == "OLS" else f"y ~ [x ~ {side}]{controls}"


def study(
    design: Callable, sides: Iterable[str], controls="", reps=REPS, **options
) -> pd.DataFrame:
    formulas = {side: formula(side, controls) for side in sides}
    return simulate.monte_carlo(design, formulas, reps, n_jobs=-1, **options)


def shown(*values: float, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values if not np.isnan(value))


def code(side: str) -> str:
    return side if side == "OLS" else f"`{side}`"


def bai_ng() -> Rows:
    yield "Table: T, N, r", "Instruments", "Paper", "Ours", "Warned"
    published = {
        (1, 100, 100, 1): "2.00, 0.23, 0.05",
        (1, 50, 50, 2): "2.04, 0.59, 0.09, 0.05",
        (1, 200, 100, 2): "2.00, 0.21, 0.06, 0.05",
        (2, 100, 100, 2): "0.99, 0.20, 0.09, 0.05",
        (2, 200, 100, 4): "0.99, 0.13, 0.07, 0.05",
        (3, 25, 25, 2): ("1.03, 0.04, 0.43", "1.01, 0.02, 0.11"),
        (3, 50, 50, 2): ("1.02, 0.02, 0.37", "1.00, 0.01, 0.06"),
        (3, 50, 50, 4): ("1.02, 0.02, 0.87", "1.01, 0.01, 0.18"),
    }
    for (table, T, N, r), paper in published.items():
        design, sides = (
            partial(simulate.bai_ng, table),
            {f"factors(Z, r={r})": paper, "factors(Z)": ""},
        )
        if table == 3:
            calls = f"common(r={r}, correct=False)", f"common(r={r})", "common()"
            design, sides = simulate.bai_ng_panel, dict(zip(calls, (*paper, ""), strict=True))
        found = study(partial(design, T=T, N=N, r=r), sides, " + w" * (table == 1))
        for side, row in found.iterrows():
            ours = shown(1 + (table == 1) + row.bias, row.rmse, 1 - row.coverage, row.j_size)
            yield f"{table}: {T}, {N}, {r}", code(side), sides[side], ours, shown(row.warned)


def lee_shin() -> Rows:
    yield "Signal, R²", "Instruments", "Paper", "Ours"
    sides = ["Z", "csa(Z)", "csa(Z, select=cv)", "donald_newey(Z, order=given)", "donald_newey(Z)"]
    published = {
        ("decreasing", 0.1): [
            (0.345, 0.579, 0.010),
            (0.087, 0.072, 0.890),
            (0.125, 0.256, 0.605),
            (4.320, 0.105, 0.843),
            (),
        ],
        ("flat", 0.1): [
            (0.021, 0.130, 0.585),
            (0.010, 0.002, 0.948),
            (0.009, 0.037, 0.892),
            (0.011, 0.041, 0.905),
            (),
        ],
        ("decreasing", 0.01): [(0.744, 0.858, 0.000), (0.552, 0.650, 0.287)],
    }
    for (signal, r2), figures in published.items():
        found = study(partial(simulate.lee_shin, signal, r2=r2), sides[: len(figures)])
        for (side, row), paper in zip(found.iterrows(), figures, strict=True):
            ours = shown(row.rmse**2, row.median_error, row.coverage, digits=3)
            yield f"{signal}, {r2}", code(side), shown(*paper, digits=3), ours


def lee_shin_cars() -> Rows:
    yield "Instruments", "Paper, 10", "Ours, 10", "Paper, 48", "Ours, 48"
    powers = [f"I({v}**{p})" for v in ("hpwt", "mpd", "space", "trend") for p in (2, 3)]
    products = [":".join(pair) for pair in combinations([*CARS.split(" + "), "trend"], 2)]
    designs = ("Z", CARS), ("A", " + ".join([CARS, "trend", *powers, *products]))
    published = {
        "OLS": ("-0.0886 (0.0114)", "-0.0991 (0.0124)"),
        "Z": ("-0.1357 (0.0464)", "-0.1273 (0.0246)"),
        "donald_newey(Z)": ("-0.1357 (0.0464), k = 10", "-0.1271 (0.0245), k = 47"),
        "csa(Z)": ("-0.1426 (0.0491), k = 9", "-0.2515 (0.0871), k = 1"),
        "csa(Z, select=cv)": ("-0.1918 (0.0634), k = 5", "-0.2526 (0.0818), k = 2"),
        "kuersteiner_okui(Z)": ("-0.1357 (0.0464)", "-0.1273 (0.0246)"),
    }
    cars = fiv.datasets.load("blp").rename(columns={"price": "x"})
    for side, figures in published.items():
        row = [code(side)]
        for (block, controls), paper in zip(designs, figures, strict=True):
            model = fiv.iv(formula(side.replace("Z", block), f" + {controls}"), cars)
            res = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
            k = f", k = {res.tuning['k']}" if "k" in res.tuning else ""
            row += [paper, f"{res.params['x']:.4f} ({res.bse['x']:.4f}){k}"]
        yield row


def antoine_sun() -> Rows:
    yield "Table", "Instruments", "Paper", "Ours"
    one, three = (f"smd(factors(Z, r={r}), bandwidth=1)" for r in (1, 3))
    published = {
        ("1", "1"): {
            "smd(Z1, bandwidth=1)": (0.048, 0.032, 0.036),
            "smd(Z1)": (),
            "smd(Z1 + Z2, bandwidth=1)": (0.034, 0.023, 0.047),
            "breaks(Z1)": (0.068, 0.043, 0.079),
        },
        ("8", "2a"): {
            one: (0.016, 0.009, 0.052),
            three: (0.017, 0.010, 0.053),
            "smd(factors(Z))": (),
        },
        ("14", "2c"): {
            one: (0.046, 0.026, 0.051),
            three: (0.050, 0.028, 0.052),
            "smd(factors(Z))": (),
        },
    }
    for (table, experiment), sides in published.items():
        errors = "robust" if experiment == "1" else "HAC"
        found = study(partial(simulate.antoine_sun, experiment), sides, reps=5000, cov_type=errors)
        for side, row in found.iterrows():
            ours = shown(row.sd, row.median_abs_error, 1 - row.coverage, digits=3)
            yield table, code(side), shown(*sides[side], digits=3), ours


def phillips_curve(folder: Path) -> Rows:
    yield "Instruments", "Rows", "γ", "λ"
    yield "Paper", "247", "0.511 (0.038)", "0.014 (0.018)"
    prices, share = (
        fiv.read_fred(folder / f"fred/{n}.csv").squeeze() for n in ("GDPDEF", "PRS85006173")
    )
    cycle = 100 * hpfilter(np.log(share[:"2022-04"]), 1600)[0]
    data = pd.DataFrame({"pi": 100 * prices["1960":].pct_change(), "mc": cycle}).loc[
        "1960":"2022-04"
    ]
    for side in ("smd(lag(mc), bandwidth=1)", "smd(lag(mc))"):
        model = fiv.iv(f"diff(pi) ~ [I(lead(pi) - lag(pi)) + mc ~ {side}]", data)
        res = model.fit(cov_type="HAC", cov_kwds={"maxlags": 4})
        yield (
            code(side),
            str(res.nobs),
            *(f"{res.params.iloc[j]:.3f} ({res.bse.iloc[j]:.3f})" for j in (1, 2)),
        )


def jat() -> Rows:
    yield "Table: T, N", "Instruments", "Paper", "Ours"
    published = {
        (1, 200, 150): ("2.12, 0.30", "2.75, 0.76", "2.61, 0.62"),
        (2, 200, 150): ("2.09, 0.28", "2.75, 0.76", "2.61, 0.62"),
        (3, 200, 150): ("2.25, 0.34", "2.61, 0.62", "2.45, 0.46"),
        (3, 400, 100): ("2.17, 0.23", "3.12, 1.16", "2.43, 0.44"),
    }
    for (design, T, N), (sif, factors, ols) in published.items():
        given = f"r={5 if design == 1 else 3}, L={2 if design == 3 else 1}"
        sides = {
            f"sif(Z, {given}, plugin=True)": sif,
            "sif(Z)": "",
            "factors(Z)": factors,
            "OLS": ols,
        }
        found = study(partial(simulate.jat, design, T=T, N=N), sides, cov_type="HAC")
        for side, row in found.iterrows():
            ours = shown(2 + row.bias, row.rmse, row.coverage, digits=3)
            yield f"{design}: {T}, {N}", code(side), sides[side], ours


def jat_cars() -> Rows:
    yield "Instruments", "r, L", "Estimate", "Bootstrap interval"
    yield "Paper", "", "-0.152", "-0.161, -0.125"
    cars = fiv.datasets.load("blp")
    for options in (", criterion=er, L=1, plugin=True", ", criterion=er, L=1", ", L=1", ""):
        res = (
            fiv.iv(f"y ~ [price ~ sif(Z + A{options})] + {CARS}", cars)
            .fit()
            .bootstrap(500, n_jobs=-1)
        )
        ends = shown(*res.conf_int().loc["price"], digits=3)
        yield (
            code(f"sif(Z + A{options})"),
            "{r}, {L}".format(**res.tuning),
            f"{res.params['price']:.3f}",
            ends,
        )


def deaner(draws: int = 60) -> Rows:
    yield "Estimator", "Paper's one draw", "Median", "Quartiles", "Change", "Band covers"
    grid = np.linspace(5.4, 6.8, 29)

    def trial(options: str | None, seed: int) -> list[float]:
        warnings.simplefilter("ignore")  # ours on this design, and the lasso's on convergence
        data, truth = simulate.deaner(seed=seed)
        true, covered, now = truth["asf"](grid), np.nan, data.xs(4, level="time")
        if options is None:
            lasso = make_pipeline(PolynomialFeatures(5), StandardScaler(), LassoCV(cv=2))
            prices = now[["x"]].to_numpy()
            curve = lasso.fit(prices, now["y"]).predict(grid[:, None])
            change = np.mean(lasso.predict(1.2 * prices) - lasso.predict(prices))
        else:
            res = fiv.iv(f"y ~ [x ~ proxy(design=markov, period=4{options})]", data).fit()
            band, change = res.asf(grid), res.counterfactual({"x": lambda p: 1.2 * p}).estimate
            curve, covered = (
                band["estimate"],
                np.mean((band["lower"] <= true) & (true <= band["upper"])),
            )
        return [np.mean((curve - true) ** 2), change, covered]

    for title, options, paper in [
        ("Lasso that ignores η", None, "9.62"),
        ("`proxy(design=markov, period=4)`", "", ""),
        ("with `penalty=lasso, shrink=all`", ", penalty=lasso, shrink=all, reps=19", "0.49"),
    ]:
        errors, changes, covered = np.array(
            Parallel(-1)(delayed(trial)(options, s) for s in range(draws))
        ).T
        spread = shown(*np.quantile(errors, [0.25, 0.75]), digits=1)
        yield (
            title,
            paper,
            f"{np.median(errors):.1f}",
            spread,
            f"{np.median(changes):.1f}",
            shown(covered.mean()),
        )


def which_method() -> Rows:
    designs = {
        "Bai-Ng 1": (partial(simulate.bai_ng, 1, T=200), " + w", "robust"),
        "Bai-Ng 2": (partial(simulate.bai_ng, 2, T=200, r=4), "", "robust"),
        "Lee-Shin": (simulate.lee_shin, "", "robust"),
        "Antoine-Sun 2a": (simulate.antoine_sun, "", "HAC"),
        "Antoine-Sun 2c": (partial(simulate.antoine_sun, "2c"), "", "HAC"),
        "Jat I": (partial(simulate.jat, 1), "", "HAC"),
        "Jat III": (simulate.jat, "", "HAC"),
    }
    sides = ["OLS", "Z", "liml", "jive", "factors(Z)", "csa(Z)", "smd(factors(Z))", "sif(Z)"]
    sides += ["lasso(Z)", "donald_newey(Z)", "kuersteiner_okui(Z)"]
    yield "Method", *designs
    for side in sides:
        estimator, cells = side if side in ("liml", "jive") else None, []
        for design, controls, errors in designs.values():
            options = {"estimator": estimator, "cov_type": errors}
            row = study(design, ["Z" if estimator else side], controls, 300, **options).iloc[0]
            marks = "w" * int(row.get("warned", 0) >= 0.5) + "f" * int(row["failed"] >= 30)
            figures = shown(row.get("median_abs_error", np.nan), row.get("coverage", np.nan))
            cells.append(f"{figures} {marks}".strip())
        yield {"Z": "2SLS", "liml": "LIML", "jive": "UJIVE"}.get(side, code(side)), *cells


def which_panel_method() -> Rows:
    yield "Method", "Bai-Ng 3", "Random slopes", "Deaner"
    designs = (simulate.bai_ng_panel, simulate.random_slopes, simulate.deaner)
    for side in (
        "y ~ x",
        "y ~ x | entity",
        "y ~ [x ~ common()]",
        "y ~ [x ~ proxy(design=predetermined)]",
    ):
        cells = []
        for design in designs:
            row = simulate.monte_carlo(design, side, 100, n_jobs=-1, cov_type="cluster").iloc[0]
            figures = shown(row.get("median_abs_error", np.nan), row.get("coverage", np.nan))
            marks = "w" * int(row.get("warned", 0) >= 0.5) + "f" * int(row["failed"] >= 10)
            cells.append(f"{figures} {marks}".strip())
        yield code(side.replace("|", "\\|")), *cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path, metavar="FOLDER")
    parser.add_argument("studies", nargs="*")
    arguments = parser.parse_args()
    listed = [bai_ng, lee_shin, lee_shin_cars, antoine_sun, jat, jat_cars, deaner]
    studies: dict[str, Callable] = {
        f.__name__: f for f in (*listed, which_method, which_panel_method)
    }
    if arguments.reference:
        studies["phillips_curve"] = partial(phillips_curve, arguments.reference)
    warnings.simplefilter("ignore", fiv.FactorIVWarning)
    for name in arguments.studies or studies:
        page = "which-method.md" if name.startswith("which") else "replication.md"
        write_table(page, name, studies[name]())


if __name__ == "__main__":
    main()
