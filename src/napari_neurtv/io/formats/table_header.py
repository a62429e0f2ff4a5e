"""Finding the delimiter, the header and the coordinates of a delimited text table."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile

from napari_neurtv.io.errors import FileError
from napari_neurtv.io.formats.table_coordinates import chosen, likeliest
from napari_neurtv.io.point_columns import unique_names

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_SEARCHED = 200
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//)")  # #N/A and #DIV/0! are values
_MAX_HEADER_ROWS = 4  # TrackMate has three of names and one of units

Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class TableHeader:
    delimiter: str
    names: tuple[str, ...]  # none empty or repeated
    written: tuple[str, ...] | None  # as in the file, if it has a header
    first_line: int  # index of the line after the header
    coordinates: tuple[str, ...]  # in array order


def rows_of(lines: Sequence[str], delimiter: str, first_line: int = 0) -> Iterator[Row]:
    """The non-empty rows, with their cells trimmed."""
    rest: Iterator[str] = islice(lines, first_line, None)
    if delimiter == " ":
        rest = (line.replace("\t", " ").strip() + "\n" for line in rest)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        trimmed = [cell.strip() for cell in cells]
        if any(trimmed):
            yield first_line + reader.line_num, trimmed


def is_comment(cells: Sequence[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def find_header(lines: Sequence[str], wanted: tuple[str, ...] | None) -> TableHeader:
    """The header is the first line that names the coordinates and has numbers under it."""
    head = lines[:_LINES_SEARCHED]
    for index, line in enumerate(head):
        line = _COMMENT.sub("", line, 1) if _COMMENT.match(line) else line
        for delimiter in _DELIMITERS:
            cells = _cells(line, delimiter)
            if not likeliest(_names(cells), wanted):
                continue
            below = _rows_below(head, delimiter, index)
            if not below:
                raise FileError("it has a header but no rows: export it again")
            if _is_header(cells, below, head, index, wanted) and not (
                delimiter == " " and _has_other_delimiter(line, head, index)
            ):
                # R leaves out the name of its column of row names.
                has_row_names = len(below[0]) == len(cells) + 1 and '"' in line and below[0][-1]
                return _header(delimiter, [""] * bool(has_row_names) + cells, index + 1, wanted)
    delimiter, cells, line_number = first_full_row(head)
    if sum(map(_has_digit, cells)) < 2:
        return _header(delimiter, cells, line_number, wanted)
    numbered = [f"column {index + 1}" for index in range(len(cells))]
    return replace(_header(delimiter, numbered, line_number - 1, wanted), written=None)


def _header(
    delimiter: str, cells: Sequence[str], first_line: int, wanted: tuple[str, ...] | None
) -> TableHeader:
    names = _names(cells)
    return TableHeader(delimiter, names, tuple(cells), first_line, chosen(names, wanted))


def _rows_below(head: Sequence[str], delimiter: str, index: int) -> list[list[str]]:
    rows = (row for _, row in rows_of(head, delimiter, index + 1) if not is_comment(row))
    return list(islice(rows, _MAX_HEADER_ROWS))


def _is_header(
    cells: Sequence[str],
    below: list[list[str]],
    head: Sequence[str],
    index: int,
    wanted: tuple[str, ...] | None,
) -> bool:
    """A title may mention x and y too, but then the header comes next, and has other columns."""
    words = list(takewhile(lambda row: not any(map(_has_digit, row)), below))
    if len(words) == len(below) or len(below[len(words)]) < 2:
        return False
    later = (s for s in head[index + 1 :] if s.strip(" \t\n,;") and not _COMMENT.match(s))
    next_line = next(later, "")
    if not any(likeliest(_names(_cells(next_line, d)), wanted) for d in _DELIMITERS):
        return len(words) <= 1
    is_alike = sum(map(bool, cells)) == sum(map(bool, below[0])) and len(cells) == len(below[0])
    return bool(words) and is_alike and not _COMMENT.match(head[index])


def _has_other_delimiter(line: str, head: Sequence[str], index: int) -> bool:
    """Whether a line's spaces are within its names, as another mark splits it like its rows."""
    for delimiter in _DELIMITERS[:-1]:
        cells, below = _cells(line, delimiter), _rows_below(head, delimiter, index)
        fits = len(cells) > 1 and below and abs(len(below[-1]) - len(cells)) <= 1 < len(below[-1])
        if fits and any(" " in cell for cell in cells):
            return True
    return False


def _cells(line: str, delimiter: str) -> list[str]:
    return next((cells for _, cells in rows_of([line], delimiter)), [])


def _has_digit(cell: str) -> bool:
    return bool(re.match(r"[-+−]?[.,]?\d", cell))


def _names(cells: Sequence[str]) -> tuple[str, ...]:
    spaced = (" ".join(cell.split()) for cell in cells)
    return unique_names(cell or f"unnamed {index + 1}" for index, cell in enumerate(spaced))


def first_full_row(lines: Sequence[str]) -> tuple[str, list[str], int]:
    """The delimiter, and the cells and the line number of the first row of the commonest width."""
    for delimiter in _DELIMITERS:
        rows = [
            row for row in rows_of(lines[:_LINES_SEARCHED], delimiter) if not is_comment(row[1])
        ]
        widths = Counter(len(cells) for _, cells in rows).most_common(1)
        if widths and widths[0][0] >= 2:
            width = widths[0][0]
            full = (r for r in rows if len(r[1]) == width and sum(map(bool, r[1])) >= 2)
            line, cells = next(full, rows[0])
            return delimiter, cells, line
    raise FileError("it has no table of two or more columns: export it as CSV with x and y")
