"""LaTeX that needs only booktabs."""

import re
import unicodedata
from collections.abc import Sequence

from factoriv.report.cells import Cell, Grid, Hint, Number
from factoriv.report.plain import one_line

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
        text = "" if isinstance(cell, Hint) else unicodedata.normalize("NFC", one_line(cell))
        escaped = "".join(_ESCAPES.get(char, char) for char in text)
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


def _tabular(grid: Grid) -> list[str]:
    columns = grid.align.replace("p", r"p{0.68\linewidth}")
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    for part in filter(None, (grid.header, *grid.sections)):
        lines += [" & ".join(map(_escape, row, grid.align)) + r" \\" for row in part]
        lines.append(r"\midrule")
    return [*lines[:-1], r"\bottomrule", r"\end{tabular}"]


def table(title: str, grids: Sequence[Grid], notes: Sequence[str], label: str) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    lines += [rf"\caption{{{_escape(title)}}}"] * bool(title or label)
    lines += [rf"\label{{{label}}}"] * bool(label)
    lines += [r"\medskip\small"]
    if len(grids) == 1:  # measure the table, so that the notes are as wide as it is
        lines += [r"\setlength{\tabcolsep}{8pt}", r"\sbox0{%", *_tabular(grids[0])]
        lines[-1] += "}"
        lines.append(r"\makebox[\linewidth]{\usebox0}\par\smallskip")
    else:
        for grid in grids:
            lines += [*_tabular(grid), r"\par\medskip"]
    if notes:
        width = r"\wd0" if len(grids) == 1 else r"0.9\linewidth"
        text = " ".join(map(_escape, notes))
        lines.append(rf"\makebox[\linewidth]{{\parbox{{{width}}}{{\footnotesize\sloppy {text}}}}}")
    return "\n".join([*lines, r"\end{table}"])
