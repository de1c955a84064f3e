"""The papers' empirical applications, for replicate.py."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from pages import Rows
from statsmodels.tsa.filters.hp_filter import hpfilter

import factoriv as fiv

CARS = "hpwt + air + mpd + space"


def estimate(res: fiv.Results, position: int, digits: int = 3) -> str:
    return f"{res.params.iloc[position]:.{digits}f} ({res.bse.iloc[position]:.{digits}f})"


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
        "csa(Z, select=cv, folds=contiguous)": (
            "-0.1918 (0.0634), k = 5",
            "-0.2526 (0.0818), k = 2",
        ),
        "csa(Z, select=cv)": ("", ""),
        "kuersteiner_okui(Z, criterion=full)": ("-0.1357 (0.0464)", "-0.1273 (0.0246)"),
        "kuersteiner_okui(Z)": ("", ""),
    }
    cars = fiv.datasets.load("blp")
    for side, figures in published.items():
        row = [side if side == "OLS" else f"`{side}`"]
        for (block, controls), paper in zip(designs, figures, strict=True):
            price = "price" if side == "OLS" else f"[price ~ {side.replace('Z', block)}]"
            res = fiv.iv(f"y ~ {price} + {controls}", cars).fit(cluster="firm")
            k = f", k = {res.tuning['k']}" if "k" in res.tuning else ""
            row += [paper, estimate(res, 1, digits=4) + k]
        yield row


def jat_cars() -> Rows:
    yield "Instruments", "r", "L", "Estimate", "Bootstrap interval"
    yield "Paper", "", "", "-0.152", "-0.161 to -0.125"
    cars = fiv.datasets.load("blp")
    for options in (", criterion=er, L=1, plugin=True", ", criterion=er, L=1", ", L=1", ""):
        side = f"sif(Z + A{options})"
        res = fiv.iv(f"y ~ [price ~ {side}] + {CARS}", cars).fit().bootstrap(200, n_jobs=-1)
        low, high = res.conf_int().loc["price"]
        tuning = (str(res.tuning[name]) for name in ("r", "L"))
        yield f"`{side}`", *tuning, f"{res.params['price']:.3f}", f"{low:.3f} to {high:.3f}"


def jat_beta(folder: Path) -> Rows:
    """Thirty stocks stand in for the Dow, and the most volatile fifty others for small firms."""
    returns = 100 * pd.read_csv(folder / "sp500_2010_daily_returns.csv", index_col="date")
    stocks = returns.drop(columns="SP500")
    narrow = stocks.columns[::13]
    volatile = stocks.drop(columns=narrow).std().nlargest(50).index
    data = {
        "fund": stocks[volatile].mean(axis=1).to_numpy(),
        "narrow": stocks[narrow].mean(axis=1).to_numpy(),
        "Z": stocks.drop(columns=[*narrow, *volatile]).to_numpy(),
    }
    yield "Fit", "Beta"
    yield "OLS", estimate(fiv.iv("fund ~ narrow", data).fit(cov_type="HAC"), 1)
    for side in ("sif(Z)", "factors(Z)"):
        res = fiv.iv(f"fund ~ [narrow ~ {side}]", data).fit(cov_type="HAC")
        yield f"`{side}`", estimate(res, 1)


def phillips_data(folder: Path) -> pd.DataFrame:
    def cycle(series: pd.Series) -> pd.Series:
        return 100 * hpfilter(np.log(series[:"2022-04"]), 1600)[0]

    def read(name: str, **options: bool) -> pd.DataFrame:
        frame = fiv.read_fred(folder / f"fred/{name}.csv", **options)
        return frame.set_axis(frame.index.to_period("Q").to_timestamp())

    levels = read("fred_qd_raw_to2023Q3", transform=False)
    panel = read("fred_qd_raw_to2023Q3").loc["1960":"2022-04"]
    data = {
        "pi": 100 * read("GDPDEF").squeeze()["1960":].pct_change(),
        "mc": cycle(read("PRS85006173").squeeze()),
        "gap": cycle(levels["GDPC1"]),
        "commodities": 100 * levels["PPIACO"].pct_change(),
        "spread": levels["GS10"] - levels["TB3MS"],
        "wages": 100 * levels["ULCNFB"].pct_change(),
        "factor": fiv.extract_factors(panel, r=1).factors["F1"],
    }
    return pd.DataFrame(data).loc["1960":"2022-04"]


def phillips_curve(folder: Path) -> Rows:
    published = {
        "mc": "0.511 (0.038)",
        "gap": "0.491 (0.140)",
        "commodities": "0.266 (0.169)",
        "spread": "0.495 (0.117)",
        "wages": "0.510 (0.160)",
        "factor": "0.494 (0.054)",
        "mc + gap": "0.561 (0.120)",
        "mc + gap + commodities": "0.517 (0.114)",
        "mc + gap + commodities + spread": "0.610 (0.119)",
        "mc + gap + commodities + spread + wages": "0.649 (0.219)",
        "mc + gap + commodities + spread + wages + factor": "0.602 (0.186)",
    }
    data = phillips_data(folder)
    yield "Lagged instruments", "Paper", "Ours, `bandwidth=1`", "Ours, by default"
    for names, paper in published.items():
        row = [names.replace(" +", ","), paper]
        for option in (", bandwidth=1", ""):
            formula = f"diff(pi) ~ [I(lead(pi) - lag(pi)) + mc ~ smd(lag({names}){option})]"
            res = fiv.iv(formula, data).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
            row.append(estimate(res, 1))
        yield row
