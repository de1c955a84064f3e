"""CSV and its relatives: the encoding, the separator, and where the table starts."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice, pairwise

import pandas as pd

from factoriv.errors import DataError, count, warn
from factoriv.reading.cells import find_header, is_number, tidy

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",")  # the comma last, since it may be the decimal mark
_HEAD = 200  # rows that the layout is judged on


def decode(raw: bytes, encoding: str | None) -> str:
    given, head = encoding, raw[:2000]
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if given or encoding:
            raise DataError(f"The file cannot be read as {encoding}: {error}") from None
        text = raw.decode("cp1252", errors="replace")
        warn("The file is not UTF-8, so it was read as cp1252. If names look wrong, pass encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise DataError("This is not a text file. The formats are CSV, Excel, Stata and Parquet.")
    return text


def _rows(text: str, sep: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)


def _separator(text: str) -> str:
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        return declared[1]
    shares = {}
    for sep in (*_SEPARATORS, " "):
        widths = Counter(len(row) for row in islice(_rows(text, sep), _HEAD) if any(row))
        width, rows = widths.most_common(1)[0] if widths else (1, 1)
        shares[sep] = (rows / widths.total() if width > 1 else 0) * (1 if sep != " " else 0.6)
    return next(sep for sep, share in shares.items() if share >= 0.7 * max(shares.values()))


def read_delimited(
    text: str, sep: str | None, header: int | bool | None, as_text: bool
) -> tuple[pd.DataFrame, list[str], str]:
    """The body, the column names, and the separator."""
    try:
        sep = {"\\t": "\t", "tab": "\t"}.get(sep or "", sep) or _separator(text)
        if len(sep) != 1:
            raise DataError(f"sep must be one character; got {sep!r}.")
        reader, head, ends = _rows(text, sep), [], [0]
        for row in islice(reader, _HEAD + int(header or 0)):
            head.append([] if row[:1] and row[0].startswith("# ") else list(map(tidy, row)))
            ends.append(reader.line_num)
        start, names = split_header(head, header)
        content = text.split("\n", ends[start])[ends[start] :] or [""]
        widths = Counter(map(len, filter(any, _rows(content[0], sep))))
    except csv.Error as error:
        raise DataError(
            f"The file is not valid CSV: {error}. Look for an unclosed quote."
        ) from None
    if not widths:
        raise DataError("The file has a header but no rows.")
    usual = widths.most_common(1)[0][0]
    if usual == len(names) + 1 and any(row[-1] for row in head[start:] if len(row) == usual):
        names = _with_row_names(names, head[start:])
    _check_widths(content[0], sep, len(names), widths, ends[start])

    def parse(dtype: type | None) -> pd.DataFrame:
        try:
            return pd.read_csv(
                io.StringIO(content[0]),
                sep=sep,
                names=range(max(*widths, len(names))),
                index_col=False,
                dtype=dtype,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
            ).iloc[:, : len(names)]
        except pd.errors.ParserError as error:
            raise DataError(f"The file is not valid CSV: {error}") from None

    # pandas reads 1.234 as a decimal, which is safe only if no number in the file has a comma.
    body = parse(object if as_text or sep == ";" else None)
    cells = (
        cell for at in body if body[at].dtype.kind == "O" for cell in body[at].dropna()[:_HEAD]
    )
    if not (as_text or sep == ";") and any("," in str(c) and is_number(tidy(c)) for c in cells):
        body = parse(object)
    return body, names, sep


def _with_row_names(names: list[str], rows: list[list[str]]) -> list[str]:
    """R's write.table leaves the row names' column out of the header."""
    first = [row[0] for row in rows if row]
    return (
        ["", *names]
        if len(set(first)) == len(first) and not any(map(_is_measure, first))
        else names
    )


def _is_measure(text: str) -> bool:
    return is_number(text) and not text.isdigit()


def _check_widths(content: str, sep: str, names: int, widths: Counter[int], skipped: int) -> None:
    """A row with another number of fields has its values under the wrong names."""
    if set(widths) == {names}:
        return
    reader, short = _rows(content, sep), []
    for row in reader:
        line = reader.line_num + skipped
        fault = f"Line {line} has {count(len(row), 'field')}, but the header has {names}"
        if any(map(tidy, row[names:])):
            raise DataError(f"{fault}. Quote values that hold {sep!r}, or pass sep or header.")
        if 1 < len(row) < names and any(map(tidy, row)):
            short.append(fault)
    if short:
        warn(
            f"{short[0]} ({count(len(short), 'such line')}). Their last columns were left missing."
        )


def _is_data(row: list[str]) -> bool:
    """All numbers, other than column numbers or a run of years."""
    cells = [cell for cell in row if cell.lower() not in ("", "nan", "na")]
    if len(cells) > 2 and all(cell.isdecimal() for cell in cells):
        return any(int(b) - int(a) != 1 for a, b in pairwise(cells))
    return all(map(is_number, cells))


def split_header(rows: list[list[str]], header: int | bool | None) -> tuple[int, list[str]]:
    """The number of rows before the data, and the column names."""
    if header and not 1 <= header <= len(rows):
        raise DataError(f"header = {header} is not a line of the file; lines count from 1.")
    at = header - 1 if header else find_header(rows)
    if header is None and _is_data(rows[at]):
        if wordy := [above for above in range(at) if sum(map(bool, rows[above])) > 1]:
            return wordy[-1] + 1, rows[wordy[-1]]  # a header too short, which the caller reports
        warn("The file has no header, so its columns were named column1, column2 and so on.")
    elif header is not False:
        return at + 1, rows[at]
    return at, [f"column{number}" for number in range(1, len(rows[at]) + 1)]
