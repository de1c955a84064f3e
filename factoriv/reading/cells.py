"""Find the table in a grid of cells, and the numbers in its text."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from factoriv.errors import DataError, warn

# Marks of a missing number. In a column of text, only the first set is missing.
MISSING_TEXT = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N", "."}
_MISSING_NUMBER = re.compile(
    r"n\.?/?a\.?|nan|null|none|nil|missing|<na>|\\n|\.{0,3}|\.[a-z]|-+|[–—?:…]"
    r"|#(n/a|na|div/0!|value!|num!|ref!|null!)",
    re.IGNORECASE,
)
_SPACES = "[ '’\u00a0\u2009\u202f]"


def _style(point: str, separator: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?:(?:{separator}|{_SPACES})\d{{2,3}})*(?:{separator}|{_SPACES})\d{{3}}"
    )
    digits = rf"(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)", re.ASCII)


_STYLES = {".": _style(r"\.", ","), ",": _style(",", r"\.")}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_INVISIBLE = str.maketrans({"\u2212": "-", "\u200b": None, "\ufeff": None})


def tidy(cell: Any) -> str:
    return "" if pd.isna(cell) else str(cell).translate(_INVISIBLE).strip()


def is_number(text: str) -> bool:
    return any(style.fullmatch(text) for style in _STYLES.values())


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is about as full as the fullest: titles and blank rows come before it."""
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        raise DataError("The file is empty.")
    enough = max(min(2, max(filled)), 0.6 * max(filled))
    widths = [len(row) for row, cells in zip(rows, filled, strict=True) if cells >= enough]
    usual = max(set(widths), key=widths.count)
    full = [at for at, row in enumerate(rows) if filled[at] >= enough and len(row) >= usual - 1]
    # A title with commas in it can be nearly as full as the header that follows.
    for at, following in zip(full, full[1:], strict=False):
        wordy = not any(is_number(c) or _MISSING_NUMBER.fullmatch(c) for c in rows[following] if c)
        if not (wordy and filled[following] > filled[at] + (not rows[at][0])):
            return at
    return full[-1]


def finish(
    body: pd.DataFrame,
    names: Sequence[str],
    decimal: str | None,
    na_values: Collection[str],
    default: str | None,
) -> pd.DataFrame:
    """Name the columns, trim what is not data, and turn text into numbers where it is all numbers.

    `default` is the decimal mark to assume when no value in the file settles it.
    """
    columns = [_Column(body.iloc[:, at], na_values) for at in range(body.shape[1])]
    blank = np.array([column.blank for column in columns]).T
    keep = np.array(~blank.all(axis=1))
    for row in np.flatnonzero(keep)[::-1]:
        cells = [tidy(body.iat[row, at]) for at in np.flatnonzero(~blank[row])]
        is_note = len(cells) == 1 < len(names) - 1 and not blank[row, 0] and not is_number(cells[0])
        if not (is_note or _TOTAL.fullmatch(cells[0])):
            break
        if sum(tidy(cell) == cells[0] for cell in body.iloc[:, np.argmin(blank[row])]) > 1:
            break
        warn(f"Left out the last row, which is a note or a total and not data: {cells[0]!r}.")
        keep[row] = False
    if not keep.any():
        raise DataError("The file has a header but no rows.")
    if not keep.all():
        columns = [_Column(body.iloc[keep, at], na_values) for at in range(body.shape[1])]

    settled = {column.styles[0] for column in columns if len(column.styles) == 1}
    assumed = decimal or (settled.pop() if len(settled) == 1 else None)
    labels, values = [], []
    for at, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        if name or not column.blank.all():
            labels.append(name or f"column{at}")
            values.append(column.convert(labels[-1], decimal, assumed, default))
    return pd.DataFrame(dict(enumerate(values))).set_axis(labels, axis=1)


class _Column:
    def __init__(self, cells: pd.Series, na_values: Collection[str]) -> None:
        self.cells, self.styles = cells.reset_index(drop=True), list[str]()
        self.blank, self.is_text = cells.isna().to_numpy(), cells.dtype.kind == "O"
        self.na_values = na_values
        if not self.is_text:
            return
        self.codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
        self.values = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.blank = np.array([value == "" for value in self.values] + [True])[self.codes]
        self.absent = [self._is_absent(value) for value in self.values]
        pairs = zip(self.values, self.absent, strict=True)
        self.texts = [value for value, absent in pairs if isinstance(value, str) and not absent]
        self.styles = [mark for mark in _STYLES if all(map(_STYLES[mark].fullmatch, self.texts))]

    def _is_absent(self, value: Any) -> bool:
        is_mark = isinstance(value, str) and _MISSING_NUMBER.fullmatch(value)
        return bool(is_mark) or str(value) in self.na_values

    def convert(
        self, name: str, given: str | None, assumed: str | None, default: str | None
    ) -> Any:
        if not self.is_text:
            codes = [float(mark) for mark in self.na_values if _STYLES["."].fullmatch(mark)]
            return self.cells.mask(self.cells.isin(codes)) if codes else self.cells
        truth = {"true": True, "false": False}
        if not self.styles and all(text.lower() in truth for text in self.texts):
            return self._spread(lambda text: truth[text.lower()])
        if not self.styles:
            is_country = all(re.fullmatch("[A-Z]{2}", text) for text in self.texts)  # NA is Namibia
            marks = {*MISSING_TEXT, *self.na_values} - ({"NA"} if is_country else set())
            self.absent = [str(value) in marks for value in self.values]
            return self._spread(str)
        if given and given not in self.styles:
            example = next(text for text in self.texts if not _STYLES[given].fullmatch(text))
            raise DataError(f"{name} holds {example!r}, which is no number with decimal={given!r}.")
        mark = self.styles[0] if len(self.styles) == 1 else assumed
        unclear = [] if mark else [text for text in self.texts if "," in text or "." in text]
        if unclear and (default is None or any("," in text for text in unclear)):
            raise DataError(
                f"In {name}, {unclear[0]!r} could have a decimal mark or a thousands separator. "
                "Say which with decimal='.' or decimal=',' (--decimal on the command line)."
            )
        extra = re.compile(f"{_SPACES}|[{'.' if mark == ',' else ','}]")

        def parse(text: str) -> float:
            digits = extra.sub("", text).replace(",", ".")
            return int(digits) if digits.lstrip("+-").isdigit() else float(digits)

        return self._spread(parse)

    def _spread(self, parse: Any) -> pd.Series:
        pairs = zip(self.values, self.absent, strict=True)
        found = [np.nan if gone else parse(v) if isinstance(v, str) else v for v, gone in pairs]
        return pd.Series(np.array([*found, np.nan], dtype=object)[self.codes]).infer_objects()
