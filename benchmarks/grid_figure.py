"""Draw the calibration grid from the file that ``calibration.py fits --csv`` wrote.

python benchmarks/grid_figure.py GRID.csv docs/calibration.png
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

VERDICTS = {
    "covers": ("#d9ecd3", "The interval covers"),
    "false alarm": ("#f6f0b8", "It covers, but the summary doubts it"),
    "set covers": ("#b5d3ec", "The summary doubts it, and prints a set that covers"),
    "caution only": ("#f7bf7e", "The summary doubts it, with no set that covers"),
    "FAILS": ("#e5766c", "It falls short, and the summary is silent"),
    "refused": ("#ffffff", "The fit is refused"),
}


def draw_panel(axes: plt.Axes, cells: pd.DataFrame) -> None:
    rows = cells["row"].unique()
    conditions = cells["condition"].unique()
    table = cells.set_index(["row", "condition"])
    colours = [
        [to_rgb(VERDICTS[table.at[(row, name), "verdict"]][0]) for name in conditions]
        for row in rows
    ]
    axes.imshow(colours, aspect="auto")
    for y, row in enumerate(rows):
        for x, name in enumerate(conditions):
            cell = table.loc[row, name]
            if cell["verdict"] != "refused":
                axes.text(x, y, f"{100 * cell['coverage']:.0f}", ha="center", va="center", size=9)
    axes.set_xticks(range(len(conditions)), conditions, rotation=40, ha="right")
    axes.set_yticks(range(len(rows)), rows)
    axes.tick_params(length=0)


def main(source: str, target: str) -> None:
    grid = pd.read_csv(source)
    figure, panels = plt.subplots(2, 2, figsize=(10, 12), layout="constrained", sharex=True)
    by_instruments = grid.groupby("instruments", sort=False)
    for axes, (instruments, cells) in zip(panels.flat, by_instruments, strict=True):
        draw_panel(axes, cells)
        axes.set_title(f"{instruments.capitalize()} instruments")
    keys = [Patch(fc=colour, ec="grey", label=label) for colour, label in VERDICTS.values()]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(target, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
