"""Figures that survive greyscale print. Each draws on the Axes it is given."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from factoriv.errors import FactorIVError
from factoriv.numerics.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK = "#1b2a41"
_ACCENT = "#b23a2e"
_SHADE = "#c9d3df"
_FAINT = "#a9b6c6"
_COLOURS = (_INK, _ACCENT, "#3f7f93", "#c98a1b", "#6a8f4e", "#7d5a9b")
_MARKERS = "osD^vPX"
_DASHES = ("-", "--", "-.", ":")
_MOST_TICKS = 15
_MOST_LABELS = 30
_MOST_MARKERS = 60


def axes(ax: Axes | None, height: float = 3.7) -> Axes:
    """The given Axes, or else those of a new figure `height` inches tall."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise FactorIVError("Plots need matplotlib: install factoriv's 'plot' extra.") from None
    _, ax = pyplot.subplots(figsize=(6, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")  # two dollar signs would start mathtext


def _finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    """Label the axes, and add a legend if anything drawn has a label."""
    ax.set(xlabel=_literal(x_label), ylabel=_literal(y_label))
    labelled, _ = ax.get_legend_handles_labels()
    if labelled:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _ring(ax: Axes, x: float, y: float, label: str) -> None:
    """Circle the point that was chosen."""
    ax.plot(
        [x],
        [y],
        "o",
        markersize=11,
        markerfacecolor="none",
        markeredgecolor=_ACCENT,
        markeredgewidth=1.5,
        clip_on=False,
        label=_literal(label),
    )


def _mark_estimate(ax: Axes, estimate: float) -> None:
    ax.axvline(estimate, color=_ACCENT, linestyle="--", linewidth=1, label="Estimate")


def scree(ax: Axes, shares: Floats, choices: Mapping[str, int], used: int) -> Axes:
    """Each factor's share of variance, with each criterion's choice and the number used."""
    ranks = np.arange(1, len(shares) + 1)
    percents = 100 * shares
    ax.plot(ranks, percents, "o-", color=_INK, markersize=4)
    _ring(ax, used, percents[used - 1], f"Used: r = {used}")
    for r in set(choices.values()):
        names = "\n".join(name.upper() for name, choice in choices.items() if choice == r)
        place: tuple[float, float]
        if r == 0:  # the curve has no point for it
            place = (0.4, 0)
            names = f"None:\n{names}"
        else:
            place = (r, percents[r - 1])
        ax.annotate(names, place, xytext=(3, 9), textcoords="offset points", fontsize="small")
    tick_step = math.ceil(len(ranks) / _MOST_TICKS)
    ax.set(xticks=ranks[::tick_step], xlim=(0.3, len(ranks) + 0.7), ylim=(0, 135 * shares[0]))
    return _finish(ax, "Number of factors", "Share of variance (%)")


def loadings(ax: Axes, values: Floats, series: Sequence[str], factors: Sequence[str]) -> Axes:
    """A heat map of the loadings, with a row for each factor."""
    limit = np.abs(values).max()
    image = ax.imshow(
        values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="Loading")
    shown = range(0, len(series), math.ceil(len(series) / _MOST_LABELS))
    labels = [_literal(series[position]) for position in shown]
    ax.set_xticks(shown, labels, rotation=90, fontsize="x-small")
    ax.set_yticks(range(len(factors)), factors)
    return _finish(ax, "Series", "Factor")


def criterion(ax: Axes, at: Any, values: Floats, best: int, x_label: str, y_label: str) -> Axes:
    """A tuning criterion at each candidate in `at`, an index of numbers or dates."""
    style = "o-" if len(values) <= _MOST_MARKERS else "-"
    ax.plot(at, values, style, color=_INK, markersize=3)
    chosen = at[best]
    if isinstance(chosen, float):
        label = f"Chosen: {chosen:.3g}"
    else:
        label = f"Chosen: {chosen!s}".removesuffix(" 00:00:00")
    _ring(ax, chosen, values[best], label)
    if np.asarray(at).dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    return _finish(ax, x_label, y_label)


def first_stage(ax: Axes, index: Floats, actual: Floats, fitted: Floats, name: str) -> Axes:
    """A regressor and its first-stage fit, against the first sufficient index."""
    size = 10 if len(index) < 1000 else 4
    ax.scatter(index, actual, s=size, color=_FAINT, linewidth=0, label="Data", rasterized=True)
    ax.scatter(index, fitted, s=size, color=_INK, linewidth=0, label="First stage", rasterized=True)
    return _finish(ax, "First sufficient index", f"{name}, net of controls")


def binned(ax: Axes, at: Floats, means: Floats, line: Floats, x_label: str, y_label: str) -> Axes:
    """The means of a regressor in bins of its instrument, and the fitted line."""
    ax.plot(at, line, color=_ACCENT, linewidth=1.2, label="First stage")
    ax.plot(at, means, "o", color=_INK, markersize=5, label=f"Means of {len(at)} bins")
    ax.locator_params(axis="x", nbins=6)
    return _finish(ax, x_label, y_label)


def pvalue_curve(
    ax: Axes,
    values: Floats,
    pvalues: Floats,
    intervals: Sequence[tuple[float, float]],
    alpha: float,
    estimate: float,
    name: str,
    test: str,
) -> Axes:
    """A test's p-value at each of `values`, with the confidence set shaded."""
    label: str | None = f"{100 * (1 - alpha):g}% confidence set"
    for low, high in intervals:
        left = max(low, values[0])
        right = min(high, values[-1])
        ax.axvspan(left, right, color=_SHADE, linewidth=0, label=label)
        label = None  # one entry in the legend
    ax.plot(values, pvalues, color=_INK)
    ax.axhline(alpha, color=_INK, linewidth=0.7, linestyle=":")
    _mark_estimate(ax, estimate)
    ax.set(xlim=(values[0], values[-1]), ylim=(0, None))
    return _finish(ax, f"Coefficient on {name}", f"{test} p-value")


def region(
    ax: Axes,
    first: Floats,
    second: Floats,
    margins: Floats,
    estimates: Mapping[str, float],
    label: str,
) -> Axes:
    """Shade where `margins`, on the grid of two coefficients' values, are not negative."""
    if (margins >= 0).any():
        ax.contourf(first, second, margins, levels=[0, np.inf], colors=[_SHADE])
    else:
        label += " (empty here)"
    if (margins >= 0).any() and (margins < 0).any():
        ax.contour(first, second, margins, levels=[0], colors=[_INK], linewidths=0.8)
    ax.fill([], [], facecolor=_SHADE, edgecolor=_INK, linewidth=0.8, label=label)
    ax.plot(*estimates.values(), "o", color=_ACCENT, markersize=5, label="Estimate")
    ax.set(xlim=(first[0], first[-1]), ylim=(second[0], second[-1]))
    first_name, second_name = estimates
    return _finish(ax, f"Coefficient on {first_name}", f"Coefficient on {second_name}")


def histogram(
    ax: Axes, draws: Floats, estimate: float, bounds: Floats, level: str, name: str
) -> Axes:
    """The bootstrap draws of a coefficient, with its estimate and interval."""
    low, high = np.quantile(draws, [0.002, 0.998])  # IV draws can have very long tails
    ax.hist(draws, bins=35, range=(low, high), color=_SHADE, edgecolor="white", linewidth=0.4)
    _mark_estimate(ax, estimate)
    lower, upper = bounds
    ax.axvline(lower, color=_INK, linestyle=":", linewidth=1, label=f"{level} interval")
    ax.axvline(upper, color=_INK, linestyle=":", linewidth=1)
    return _finish(ax, f"Coefficient on {name}", "Replicates")


def band(
    ax: Axes, at: Floats, curve: Mapping[str, Floats], level: str, name: str, outcome: str
) -> Axes:
    """The average structural function, with its pointwise and uniform bands."""
    if len(at) == 2:  # a two-valued regressor has no curve between its values
        ax.errorbar(
            at,
            curve["estimate"],
            yerr=curve["upper"] - curve["estimate"],
            fmt="o",
            color=_INK,
            capsize=4,
            label=f"{level} interval",
        )
        low, high = at
        ax.set(xticks=at, xlim=(1.5 * low - high / 2, 1.5 * high - low / 2))
    else:
        ax.plot(at, curve["estimate"], color=_INK, label="Estimate")
    if len(at) > 2 and not np.isnan(curve["lower"]).all():
        ax.fill_between(
            at,
            curve["lower"],
            curve["upper"],
            color=_SHADE,
            linewidth=0,
            label=f"{level} pointwise",
        )
        ax.plot(at, curve["uniform_lower"], ":", color=_INK, linewidth=1, label=f"{level} uniform")
        ax.plot(at, curve["uniform_upper"], ":", color=_INK, linewidth=1)
    return _finish(ax, name, f"Average structural function of {outcome}")


def whiskers(
    ax: Axes | None, labels: Sequence[str], estimates: Floats, bounds: Floats, title: str
) -> Axes:
    """Estimates and their intervals, one to a row, from the top down."""
    ax = axes(ax, height=1.0 + 0.3 * len(labels))
    rows = -np.arange(len(labels))
    ax.hlines(rows, bounds[:, 0], bounds[:, 1], color=_INK, linewidth=1.2)
    ax.plot(estimates, rows, "o", color=_INK, markersize=5)
    limits = ax.get_xlim()  # the line at zero must not stretch the axis
    ax.axvline(0, color="grey", linewidth=0.7, linestyle=":")
    ax.set(xlim=limits, ylim=(0.4 - len(labels), 0.6))
    ax.set_yticks(rows, [_literal(label) for label in labels])
    return _finish(ax, title, "")


def _style(position: int) -> dict[str, Any]:
    """A series' colour and marker, of which either tells it from the next."""
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "marker": _MARKERS[position % len(_MARKERS)],
    }


def grouped_whiskers(
    ax: Axes | None, labels: Sequence[str], series: Mapping[str, Floats], title: str
) -> Axes:
    """`whiskers` for several series, each with a row (estimate, lower, upper) for each label."""
    ax = axes(ax, height=1.4 + len(labels) * (0.2 + 0.14 * len(series)))
    spacing = 0.7 / len(series)
    for position, (name, figures) in enumerate(series.items()):
        rows = -np.arange(len(labels)) + spacing * ((len(series) - 1) / 2 - position)
        style = _style(position)
        ax.hlines(rows, figures[:, 1], figures[:, 2], color=style["color"], linewidth=1.2)
        ax.plot(figures[:, 0], rows, linestyle="none", markersize=5, label=_literal(name), **style)
    ax.axvline(0, color="grey", linewidth=0.7, linestyle=":")
    ax.set(ylim=(0.4 - len(labels), 0.6), xlabel=_literal(title))
    ax.set_yticks(-np.arange(len(labels)), [_literal(label) for label in labels])
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def responses(ax: Axes, series: Mapping[str, Floats], level: str, y_label: str) -> Axes:
    """Impulse responses and their bands. Each series has rows (horizon, estimate, lower, upper)."""
    for position, (name, figures) in enumerate(series.items()):
        horizon, estimate, lower, upper = figures.T
        style = _style(position)
        style["linestyle"] = _DASHES[position % len(_DASHES)]
        if len(series) == 1:
            label = f"{level} pointwise interval"
            ax.fill_between(horizon, lower, upper, color=_SHADE, linewidth=0, label=label)
            name = "Estimate"
        else:
            ax.fill_between(horizon, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
        ax.plot(horizon, estimate, markersize=3, label=_literal(name), **style)
    ax.axhline(0, color="grey", linewidth=0.7)
    ax.locator_params(axis="x", integer=True)
    ax.margins(x=0.01)
    return _finish(ax, "Horizon", y_label)
