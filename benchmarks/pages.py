"""Write measured tables into the manual."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
Rows = Iterator[Sequence[str]]


def write_table(page: str, name: str, rows: Iterable[Sequence[str]]) -> None:
    """Replace what stands between the page's markers for `name`. The first row is the heading."""
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines.insert(1, "|---" * (lines[0].count(" | ") + 1) + "|")
    table = "\n".join(lines)
    print(name, table, sep="\n", end="\n\n", flush=True)

    path = DOCS / page
    markers = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text = path.read_text(encoding="utf-8")
    text, found = markers.subn(lambda match: f"{match[1]}\n{table}\n\n{match[2]}", text)
    assert found == 1, name
    path.write_text(text, encoding="utf-8")


def number(value: float, digits: int = 2) -> str:
    """A table's cell; empty for NaN."""
    if np.isnan(value):
        return ""
    return f"{round(value, digits) + 0.0:.{digits}f}"
