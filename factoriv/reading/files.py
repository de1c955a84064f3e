"""Read a data file, whatever its format."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from factoriv.design.calendar import as_dates
from factoriv.errors import DataError, FactorIVError, listing, suggest, warn
from factoriv.reading.cells import finish, tidy
from factoriv.reading.delimited import decode, read_delimited, split_header

_FORMATS = {".xlsx": "Excel", ".xlsm": "Excel", ".xls": "Excel", ".dta": "Stata"}
_FORMATS |= {".parquet": "Parquet", ".pq": "Parquet"}
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<sta": "Stata",
}
_OPTIONS = {
    "text": ("sep", "decimal", "encoding", "header", "na_values"),
    "Excel": ("decimal", "header", "sheet", "na_values"),
}
_FRED_ROWS = ("transform", "factors")


def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | bool | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[Any] | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (also gzipped), Excel, Stata or Parquet.

    The encoding, separator, decimal mark and header are found from the file. Where it is
    ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other character, spaces and apostrophes may then group thousands.
    encoding : str, optional
    header : int or False, optional
        The line that holds the column names, counted from 1; False if there is none.
    sheet : str or int, optional
        The Excel sheet, by name or by position from 0.
    na_values : list, optional
        Further marks of a missing value, such as -999.

    Returns
    -------
    pandas.DataFrame
        Stata's labelled values come as their numbers. Dates in text stay text, which ``time=``
        understands.
    """
    frame = _read(
        path,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        header=header,
        sheet=sheet,
        na_values=na_values,
    )
    if not (codes := _fred_rows(frame)).any():
        return frame
    warn("This is a FRED-MD or FRED-QD file, read in levels. fiv.read_fred applies its codes.")
    return frame[~codes].reset_index(drop=True)


def _read(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError(f"'{path}' is a folder, not a file.")
    if not file.is_file():
        near = suggest(file.name, os.listdir(file.parent)) if file.parent.is_dir() else ""
        raise DataError(f"There is no file '{path}'.{near}")
    raw = file.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"'{path}' is a damaged gzip file: {error}") from None
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    kind = _SIGNATURES.get(raw[:4]) or _FORMATS.get(suffix, "text")
    for name, value in options.items():
        if value is not None and name not in _OPTIONS.get(kind, ()):
            raise FactorIVError(f"{name} has no effect on a {kind} file.")
    if kind in ("Stata", "Parquet"):
        with _through_pandas(kind, path):
            if kind == "Parquet":
                return pd.read_parquet(io.BytesIO(raw))
            return pd.read_stata(io.BytesIO(raw), convert_categoricals=False).replace({"": np.nan})

    decimal, header, marks = options.get("decimal"), options.get("header"), options.get("na_values")
    if decimal not in (None, ".", ","):
        raise FactorIVError(f"decimal must be '.' or ','; got {decimal!r}.")
    if header is not False and header == 0:
        raise FactorIVError("header counts lines from 1. Use header=False if there is none.")
    marks = {str(mark) for mark in ([marks] if np.isscalar(marks) else marks or ())}
    if kind == "text":
        text = decode(raw, options.get("encoding"))
        body, names, sep = read_delimited(text, options.get("sep"), header, bool(decimal))
        return finish(body, names, decimal, marks, None if sep == ";" else ".")
    with _through_pandas(kind, path):
        sheets = pd.read_excel(
            io.BytesIO(raw), options.get("sheet"), header=None, dtype=object, na_filter=False
        )
    if isinstance(sheets, dict):
        filled = [name for name, cells in sheets.items() if cells.size]
        if len(filled) != 1:
            raise DataError(
                f"'{path}' has data on {len(filled)} sheets ({listing(filled)}). Pass sheet."
            )
        sheets = sheets[filled[0]]
    start, names = split_header([list(map(tidy, row)) for row in sheets.to_numpy()[:200]], header)
    return finish(sheets.iloc[start:], names, decimal, marks, ".")


@contextmanager
def _through_pandas(kind: str, path: object) -> Iterator[None]:
    try:
        yield
    except ImportError:
        extra = kind.lower()
        raise DataError(
            f"{kind} files need factoriv's '{extra}' extra. In its folder: pip install '.[{extra}]'"
        ) from None
    except Exception as error:
        raise DataError(f"'{path}' cannot be read as {kind}: {error}") from error


def _labels(frame: pd.DataFrame) -> pd.Series:
    return frame.iloc[:, 0].astype(str).str.lower().str.rstrip(": ")


def _fred_rows(frame: pd.DataFrame) -> Any:
    """The rows of codes that FRED-MD and FRED-QD put under the header."""
    codes = np.zeros(len(frame), dtype=bool)
    if frame.shape[1] and (labels := _labels(frame.iloc[:2])).eq("transform").any():
        codes[:2] = labels.isin(_FRED_ROWS)
    return codes


def read_fred(
    path: str | os.PathLike[str], *, transform: bool = True, remove_outliers: bool = False
) -> pd.DataFrame:
    """Read FRED-MD or FRED-QD as published, or a plain FRED download.

    Parameters
    ----------
    path : str or path
    transform : bool
        Make each series stationary by its official code (McCracken and Ng 2016): 1 level,
        2 difference, 3 second difference, 4 log, 5 log difference, 6 second log difference,
        7 difference of the growth rate. A file without codes stays in levels.
    remove_outliers : bool
        Set to NaN each value over ten interquartile ranges from its series' median, as McCracken
        and Ng do before estimating factors.

    Returns
    -------
    pandas.DataFrame
        Indexed by date, with every row of the file; differences leave the first ones NaN.
    """
    frame = _read(path)
    codes, series = _fred_rows(frame), frame.iloc[:, 1:]
    if text := [name for name, dtype in series.dtypes.items() if dtype.kind not in "iuf"]:
        raise DataError(f"This is not a FRED file: {listing(text)} should hold numbers.")
    dates = frame.iloc[~codes, 0]
    if dates.dtype.kind in "iuf" or dates.isna().any():
        raise DataError(
            "This is not a FRED file: its first column should hold a date in every row."
        )
    if dates.astype(str).str.contains("/").all():  # FRED writes the month first
        american = pd.to_datetime(dates, format="%m/%d/%Y", errors="coerce")
        dates = american if american.notna().all() and american.dt.day.eq(1).all() else dates
    index = as_dates(str(frame.columns[0]), pd.Index(dates)).rename("date")
    panel = series[~codes].astype(float).set_axis(index).sort_index()
    if transform and codes.any():
        if len(set(np.diff(panel.index.year * 12 + panel.index.month))) > 1:
            raise DataError(
                "The file skips or repeats a date, so its series cannot be differenced."
            )
        row = series[codes & _labels(frame).eq("transform").to_numpy()].iloc[0]
        panel = pd.DataFrame({name: _stationary(panel[name], row[name]) for name in panel})
    if remove_outliers:
        spread = np.subtract(*np.nanquantile(panel, [0.75, 0.25], axis=0, method="hazen"))
        panel = panel.mask((panel - panel.median()).abs() > 10 * spread)
    return panel


def _stationary(series: pd.Series, code: float) -> pd.Series:
    if code not in range(1, 8):
        raise DataError(f"{series.name} has the transformation code {code}; they run from 1 to 7.")
    if code in (4, 5, 6):
        if (series <= 0).any():
            warn(f"{series.name} has {(series <= 0).sum()} values with no log; they are now NaN.")
        series = np.log(series.where(series > 0))
    elif code == 7:
        series = series / series.shift() - 1
    for _ in range({2: 1, 3: 2, 5: 1, 6: 2, 7: 1}.get(int(code), 0)):
        series = series.diff()
    return series
