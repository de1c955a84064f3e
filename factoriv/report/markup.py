"""HTML and Markdown."""

import re
from collections.abc import Sequence
from html import escape

from factoriv.report.cells import Cell, Grid, Hint, Number
from factoriv.report.plain import one_line

_STYLE = """<style>
.factoriv {display: inline-block; font-family: "Times New Roman", Times, serif; font-size: 15px}
.factoriv table {border-collapse: collapse; width: 100%; margin: 0 0 .5em; font: inherit;
  border-top: 2px solid; border-bottom: 2px solid; table-layout: auto}
.factoriv table tr {background: none !important}
.factoriv th, .factoriv td {padding: .12em .9em; font-weight: normal; white-space: nowrap}
.factoriv thead + tbody, .factoriv tbody + tbody {border-top: 1px solid}
.factoriv .l, .factoriv .p {text-align: left !important; vertical-align: top}
.factoriv .p {white-space: normal; max-width: 36em}
.factoriv .c {text-align: center !important} .factoriv .r {text-align: right !important}
.factoriv sup, .factoriv .c .minus {display: inline-block; width: 0; line-height: 0}
.factoriv .c .minus {direction: rtl}
.factoriv p {width: 0; min-width: 100%; margin: .3em 0; font-size: 85%}
.factoriv p.title {font-size: 105%; text-align: center}
</style>"""
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|#~$&^]|^\s*[-+=]|(?<=^\d)[.)](?= )")


def _escape_html(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return "" if isinstance(cell, Hint) else escape(one_line(cell))
    digits = escape(cell.text).replace("-", "&minus;")
    if cell.text.startswith("-") and not cell.brackets:
        digits = digits.replace("&minus;", '<span class="minus">&minus;</span>', 1)
    stars = f"<sup>{escape(cell.stars)}</sup>" if cell.stars else ""
    return f"{cell.brackets[:1]}{digits}{cell.brackets[1:]}{stars}"


def html(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    # The two extra classes stop Jupyter's MathJax from reading users' dollar signs as maths.
    lines = ['<div class="factoriv tex2jax_ignore mathjax_ignore">', _STYLE]
    lines += [f'<p class="title">{_escape_html(title)}</p>'] * bool(title)
    for grid in grids:
        lines.append("<table>")
        parts = [("thead", "th", grid.header), *(("tbody", "td", rows) for rows in grid.sections)]
        for group, tag, rows in parts:
            lines += [f"<{group}>"] * bool(rows)
            for row in rows:
                pairs = zip(grid.align, map(_escape_html, row), strict=True)
                lines.append(
                    "<tr>" + "".join(f'<{tag} class="{a}">{c}</{tag}>' for a, c in pairs) + "</tr>"
                )
            lines += [f"</{group}>"] * bool(rows)
        lines.append("</table>")
    return "\n".join([*lines, *(f"<p>{_escape_html(note)}</p>" for note in notes), "</div>"])


def _escape_markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        digits = f"{cell.brackets[:1]}{cell.text}{cell.brackets[1:]}"
        return digits.replace("<", "&lt;") + _escape_markdown(cell.stars)

    def literal(found: re.Match[str]) -> str:
        text = found.group().lstrip()
        return escape(text) if text in "<>&" else "\\" + text

    return "" if isinstance(cell, Hint) else _MARKDOWN.sub(literal, one_line(cell))


def markdown(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    paragraphs = [f"**{_escape_markdown(title.strip())}**"] * bool(title)
    rules = {"l": ":--", "p": ":--", "c": ":-:", "r": "--:"}
    for grid in grids:
        heads = [
            " ".join(_escape_markdown(row[at]) for row in grid.header).strip()
            for at in range(len(grid.align))
        ]
        rows = [heads, [rules[align] for align in grid.align]]
        rows += [list(map(_escape_markdown, row)) for section in grid.sections for row in section]
        paragraphs.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join([*paragraphs, *map(_escape_markdown, notes)])
