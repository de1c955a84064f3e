"""Cut grids into pieces that fit a printed page.

Widths are in digits, and heights in lines. They are judged for LaTeX's article class, whose page
is the smallest in common use, at any of its three sizes of type.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from factoriv.report.cells import Cell, Grid, Heading, Hint, Number, Row


class Size(NamedTuple):
    """A size of type, and how much of it a page holds."""

    command: str
    digits: int
    lines: int


SIZES = (Size("small", 70, 37), Size("footnotesize", 77, 42), Size("scriptsize", 85, 52))
_LONGEST = {"l": 28, "c": 17, "r": 17, "p": 50}  # text, from which it wraps
_NOTE_LINE = 60
_NARROW = set(" .,:;!|'()[]iljtf-")
_BROAD = set("mwMW%@&—×∪<≤")


def width_of(cell: Cell) -> float:
    """Roughly, from the shapes of its letters. Stars hang into the gap beside a number."""
    if isinstance(cell, Hint):
        return 0.0
    if not isinstance(cell, Number):
        return sum(map(_letter_width, cell))
    widths: list[float] = []
    for piece in cell.text.split("] ∪ ["):  # a set's pieces go one under another
        symbols = 0.9 * piece.count("-") + 3 * piece.count("e") + 2 * bool(widths)
        widths.append(width_of(cell.enclose(piece)) + symbols)
    return max(widths)


def _letter_width(letter: str) -> float:
    if letter in _NARROW:
        return 0.7
    if letter in _BROAD:
        return 1.7
    return 1.45 if letter.isupper() else 1.0


def wrapped_width(cell: Cell, align: str) -> float | None:
    """The width to which a long text is wrapped; None if it stands on one line."""
    if isinstance(cell, Number) or width_of(cell) <= _LONGEST[align]:
        return None
    return _LONGEST[align]


def gap(grid: Grid) -> float:
    """Between columns. Centred numbers need room for their stars and signs."""
    return 3.8 if "cc" in grid.align else 2.0


def column_widths(grid: Grid) -> list[float]:
    """Each column's, with the gap beside it."""
    rows = [*grid.header, *grid.body]
    return [
        gap(grid) + max(wrapped_width(row[at], align) or width_of(row[at]) for row in rows)
        for at, align in enumerate(grid.align)
    ]


def size_for(grids: Sequence[Grid], notes: Sequence[str]) -> Size:
    """The largest type that keeps the table in one piece. If there is none, it is cut."""
    widest = max(sum(column_widths(grid)) for grid in grids if "p" not in grid.align)
    narrow_enough = [size for size in SIZES if widest <= size.digits]
    on_one_page = [size for size in narrow_enough if len(paginate(grids, notes, size)) == 1]
    return (on_one_page or narrow_enough or SIZES[1:])[0]


def paginate(grids: Sequence[Grid], notes: Sequence[str], size: Size) -> list[list[Grid]]:
    """The grids of each page. The notes will go under the last."""
    for_notes = math.ceil(sum(len(note) + 1 for note in notes) / _NOTE_LINE)
    panels = [panel for grid in grids for panel in _panels(grid, size.digits)]
    pages = _fill(panels, size.lines)
    if sum(map(_whole_height, pages[-1])) + for_notes <= size.lines:
        return pages
    return _fill(panels, max(size.lines - for_notes, size.lines // 3))


def _fill(grids: Sequence[Grid], room: int) -> list[list[Grid]]:
    pages: list[list[Grid]] = [[]]
    for part in (part for grid in grids for part in _by_rows(grid, room)):
        if pages[-1] and sum(map(_whole_height, [*pages[-1], part])) > room:
            pages.append([])
        pages[-1].append(part)
    return pages


def _whole_height(grid: Grid) -> int:
    """With its rules."""
    return _height(grid, [*grid.header, *grid.body]) + 2 * bool(grid.headings) + 2


def _panels(grid: Grid, widest: float) -> list[Grid]:
    """As few as fit, each with the row labels, and with about as many columns as the others."""
    labels, *widths = column_widths(grid)
    if "p" in grid.align or labels + sum(widths) <= widest:
        return [grid]
    room = widest - labels
    fewest = len(_runs(widths, room))
    while room > 0 and len(_runs(widths, room - 1)) == fewest:
        room -= 1
    return [_with_columns(grid, run) for run in _runs(widths, room)]


def _runs(widths: Sequence[float], room: float) -> list[list[int]]:
    runs: list[list[int]] = [[]]
    used = 0.0
    for column, width in enumerate(widths, 1):
        if runs[-1] and used + width > room:
            runs.append([])
            used = 0.0
        runs[-1].append(column)
        used += width
    return runs


def _with_columns(grid: Grid, columns: list[int]) -> Grid:
    """The row labels and these columns, without the rows that are empty in them."""

    def cut(rows: Sequence[Row]) -> list[Row]:
        kept = [[row[0], *(row[at] for at in columns)] for row in rows]
        return [
            own for own, row in zip(kept, rows, strict=True) if any(own[1:]) or not any(row[1:])
        ]

    shift = columns[0] - 1
    headings = [
        Heading(title, max(first, columns[0]) - shift, min(last, columns[-1]) - shift)
        for title, first, last in grid.headings
        if first <= columns[-1] and last >= columns[0]
    ]
    align = "".join(grid.align[at] for at in (0, *columns))
    return Grid(align, cut(grid.header), [cut(section) for section in grid.sections], headings)


def _height(grid: Grid, rows: Sequence[Row]) -> int:
    def lines(cell: Cell, align: str) -> int:
        width = wrapped_width(cell, align)
        return 1 if width is None else math.ceil(1.15 * width_of(cell) / width)

    return sum(max(map(lines, row, grid.align)) for row in rows)


def _by_rows(grid: Grid, room: int) -> Iterator[Grid]:
    """Each part repeats the header. An error stays under its estimate."""
    room -= _whole_height(replace(grid, sections=[]))
    sections: list[list[Row]] = []
    used = 0
    for section in grid.sections:
        sections.append([])
        for row in section:
            height = _height(grid, [row])
            if used and used + height > room and not isinstance(row[0], Hint):
                yield replace(grid, sections=sections)
                sections = [[]]
                used = 0
            sections[-1].append(row)
            used += height
    yield replace(grid, sections=sections)
