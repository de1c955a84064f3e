"""Figures that survive greyscale print. Each draws on the Axes it is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from factoriv.errors import FactorIVError
from factoriv.numerics.arrays import Floats

_INK, _ACCENT, _SHADE = "#1b2a41", "#b23a2e", "#c9d3df"
_MOST_LABELS = 30


def axes(ax: Any, height: float = 3.7) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise FactorIVError("Plots need matplotlib: install factoriv's 'plot' extra.") from None
    ax = pyplot.subplots(figsize=(6, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")  # two dollar signs would start mathtext


def _finish(ax: Any, x_label: str, y_label: str) -> Any:
    ax.set(xlabel=_literal(x_label), ylabel=_literal(y_label))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _ring(ax: Any, x: Any, y: float, label: str) -> None:
    ax.plot(
        [x], [y], "o", ms=11, mfc="none", mec=_ACCENT, mew=1.5, clip_on=False, label=_literal(label)
    )


def scree(ax: Any, shares: Floats, choices: Mapping[str, int], used: int) -> Any:
    ranks = np.arange(1, len(shares) + 1)
    ax.plot(ranks, 100 * shares, "o-", color=_INK, ms=4)
    _ring(ax, used, 100 * shares[used - 1], f"Used: r = {used}")
    for r in set(choices.values()):
        names = "\n".join(name.upper() for name, choice in choices.items() if choice == r)
        place = (max(r, 1), 100 * shares[max(r, 1) - 1]) if r else (0.4, 0)
        text = names if r else f"None:\n{names}"
        ax.annotate(text, place, (3, 9), textcoords="offset points", fontsize="small")
    ax.set(
        xticks=ranks[:: -(-len(ranks) // 15)],
        xlim=(0.3, len(ranks) + 0.7),
        ylim=(0, 135 * shares[0]),
    )
    return _finish(ax, "Number of factors", "Share of variance (%)")


def loadings(ax: Any, values: Floats, series: Sequence[str], factors: Sequence[str]) -> Any:
    limit = np.abs(values).max()
    image = ax.imshow(
        values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="Loading")
    shown = range(0, len(series), -(-len(series) // _MOST_LABELS))
    ax.set_xticks(shown, [_literal(series[at]) for at in shown], rotation=90, fontsize="x-small")
    ax.set_yticks(range(len(factors)), factors)
    return _finish(ax, "Series", "Factor")


def criterion(ax: Any, at: Any, values: Floats, best: int, x_label: str, y_label: str) -> Any:
    ax.plot(at, values, "o-" if len(values) <= 60 else "-", color=_INK, ms=3)
    chosen = (
        f"{at[best]:.3g}"
        if isinstance(at[best], float)
        else str(at[best]).removesuffix(" 00:00:00")
    )
    _ring(ax, at[best], values[best], f"Chosen: {chosen}")
    if np.asarray(at).dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)
    return _finish(ax, x_label, y_label)


def first_stage(ax: Any, index: Floats, actual: Floats, fitted: Floats, name: str) -> Any:
    size = 10 if len(index) < 1000 else 4
    ax.scatter(index, actual, s=size, color="#a9b6c6", lw=0, label="Data", rasterized=True)
    ax.scatter(index, fitted, s=size, color=_INK, lw=0, label="First stage", rasterized=True)
    return _finish(ax, "First sufficient index", f"{name}, net of controls")


def pvalue_curve(
    ax: Any,
    values: Floats,
    pvalues: Floats,
    intervals: Sequence[tuple[float, float]],
    alpha: float,
    estimate: float,
    name: str,
) -> Any:
    for at, (low, high) in enumerate(intervals):
        label = None if at else f"{100 * (1 - alpha):g}% confidence set"
        ax.axvspan(max(low, values[0]), min(high, values[-1]), color=_SHADE, lw=0, label=label)
    ax.plot(values, pvalues, color=_INK)
    ax.axhline(alpha, color=_INK, lw=0.7, ls=":")
    ax.axvline(estimate, color=_ACCENT, ls="--", lw=1, label="Estimate")
    ax.set(xlim=(values[0], values[-1]), ylim=(0, None))
    return _finish(ax, f"Coefficient on {name}", "Anderson-Rubin p-value")


def histogram(
    ax: Any, draws: Floats, estimate: float, bounds: Floats, level: str, name: str
) -> Any:
    low, high = np.quantile(draws, [0.002, 0.998])  # IV draws can have very long tails
    ax.hist(draws, bins=35, range=(low, high), color=_SHADE, edgecolor="white", lw=0.4)
    ax.axvline(estimate, color=_ACCENT, ls="--", lw=1, label="Estimate")
    for at, bound in enumerate(bounds):
        ax.axvline(bound, color=_INK, ls=":", lw=1, label=None if at else f"{level} interval")
    return _finish(ax, f"Coefficient on {name}", "Replicates")


def band(
    ax: Any, at: Floats, curve: Mapping[str, Floats], level: str, name: str, outcome: str
) -> Any:
    if len(at) == 2:  # a two-valued regressor has no curve between its values
        reach = curve["upper"] - curve["estimate"]
        ax.errorbar(
            at, curve["estimate"], reach, fmt="o", color=_INK, capsize=4, label=f"{level} interval"
        )
        ax.set(xticks=at, xlim=(1.5 * at[0] - at[1] / 2, 1.5 * at[1] - at[0] / 2))
    else:
        ax.plot(at, curve["estimate"], color=_INK, label="Estimate")
    if len(at) > 2 and not np.isnan(curve["lower"]).all():
        ax.fill_between(
            at, curve["lower"], curve["upper"], color=_SHADE, lw=0, label=f"{level} pointwise"
        )
        ax.plot(at, curve["uniform_lower"], color=_INK, ls=":", lw=1, label=f"{level} uniform")
        ax.plot(at, curve["uniform_upper"], color=_INK, ls=":", lw=1)
    return _finish(ax, name, f"Average structural function of {outcome}")


def whiskers(ax: Any, labels: Sequence[str], estimates: Floats, bounds: Floats, title: str) -> Any:
    ax, rows = axes(ax, 1.0 + 0.3 * len(labels)), -np.arange(len(labels))
    ax.hlines(rows, bounds[:, 0], bounds[:, 1], color=_INK, lw=1.2)
    ax.plot(estimates, rows, "o", color=_INK, ms=5)
    limits = ax.get_xlim()
    ax.axvline(0, color="grey", lw=0.7, ls=":")
    ax.set(xlim=limits, ylim=(0.4 - len(labels), 0.6))
    ax.set_yticks(rows, [_literal(label) for label in labels])
    return _finish(ax, title, "")
