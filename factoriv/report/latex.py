"""LaTeX that needs only booktabs."""

import re
import unicodedata
from collections.abc import Sequence

from factoriv.report.cells import Cell, Grid, Hint, Number
from factoriv.report.plain import one_line, text

_ROOMY = 80  # characters that fit across a page in the usual size
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
).split()
_CAPITALS = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
_MATHS = {
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
    "∆": "Delta",
    "∂": "partial",
}
_ESCAPES = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[*"},  # after \\ these would start its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\u2212": "$-$",
    **{chr(0x3B1 + at): rf"$\{name}$" if name != "o" else "o" for at, name in enumerate(_GREEK)},
    **{chr(0x391 + at): rf"$\{name.title()}$" for at, name in enumerate(_GREEK) if at != 17},
    **_CAPITALS,
    **{char: rf"$\{name}$" for char, name in _MATHS.items()},
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
}


def _escape(cell: Cell, align: str = "l") -> str:
    if not isinstance(cell, Number):
        plain = "" if isinstance(cell, Hint) else unicodedata.normalize("NFC", one_line(cell))
        escaped = "".join(_ESCAPES.get(char, char) for char in plain)
        return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # -- and '' are ligatures
    digits = re.sub(
        r"e([-+])0*(\d+)", lambda m: rf"\times10^{{{m[1].strip('+')}{m[2]}}}", cell.text
    )
    digits = re.sub(r",(?=\d)", "{,}", digits).replace("inf", r"\infty").replace("<", "{<}")
    # In a centred column, signs and stars take no room, so that the digits line up.
    sign = r"\llap{$-$}" if align == "c" and digits.startswith("-") and not cell.brackets else ""
    stars = (
        cell.stars if set(cell.stars) <= {"*"} else rf"\mbox{{\scriptsize {_escape(cell.stars)}}}"
    )
    marks = rf"\rlap{{$^{{{stars}}}$}}" if stars else ""
    return f"{sign}${cell.brackets[:1]}{digits[bool(sign) :]}{cell.brackets[1:]}${marks}"


def _tabular(grid: Grid, full_width: bool = False) -> list[str]:
    columns, name = grid.align.replace("p", r"p{0.75\linewidth}"), "tabular" + "*" * full_width
    shape = (
        rf"{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}}}"
        if full_width
        else f"{{{columns}}}"
    )
    lines = [rf"\begin{{{name}}}{shape}", r"\toprule"]
    for part in filter(None, (grid.header, *grid.sections)):
        lines += [" & ".join(map(_escape, row, grid.align)) + r" \\" for row in part]
        lines.append(r"\midrule")
    return [*lines[:-1], r"\bottomrule", rf"\end{{{name}}}"]


def table(title: str, grids: Sequence[Grid], notes: Sequence[str], label: str) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    lines += [rf"\caption{{{_escape(title)}}}"] * bool(title or label)
    lines += [rf"\label{{{label}}}"] * bool(label)
    wide = len(grids) == 1 and len(text("", grids, []).splitlines()[0]) > _ROOMY
    size = r"\footnotesize" if wide else r"\small"
    padding = 8 if "cc" in grids[0].align and not wide else 4 + 2 * grids[0].align.endswith("c")
    lines.append(rf"\medskip{size}\setlength{{\tabcolsep}}{{{padding}pt}}")
    if len(grids) == 1:  # measure the table, so that the notes are as wide as it is
        lines += [r"\sbox0{%", *_tabular(grids[0])]
        lines[-1] += "}"
        lines.append(r"\makebox[\linewidth]{\usebox0}\par\smallskip")
    else:
        for grid in grids:
            lines += [*_tabular(grid, full_width=True), r"\par\medskip"]
    if notes:
        width, body = r"\wd0" if len(grids) == 1 else r"\linewidth", " ".join(map(_escape, notes))
        lines.append(rf"\makebox[\linewidth]{{\parbox{{{width}}}{{\footnotesize\sloppy {body}}}}}")
    return "\n".join([*lines, r"\end{table}"])
