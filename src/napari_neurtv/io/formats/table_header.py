"""Finding the delimiter, the header and the coordinates of a delimited text table."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from napari_neurtv.io.errors import AmbiguousFileError, FileError, listed
from napari_neurtv.io.point_columns import unique_names
from napari_neurtv.io.units import unit_symbol

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_SEARCHED = 200
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//)")  # #N/A and #DIV/0! are values
_UNIT = re.compile(r"(.*?)\s*[\[(]([^\])]*)[\])]|(.*)[ _]([^ _]+)")
_AFFIX = r"(?:pos(?:ition)?|coord(?:inate)?|centroid|cent(?:er|re)|location|spatial|global|pixel)"
_AXIS = re.compile(rf"(?:{_AFFIX}[ _.-]*)*([xyz])(?:[ _.-]*{_AFFIX})*")
_OTHER_NAMES = {
    "pxl_col_in_fullres": "x", "pxl_row_in_fullres": "y", "imagecol": "x", "imagerow": "y"
}  # fmt: skip

Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class TableHeader:
    delimiter: str
    names: tuple[str, ...]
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


def split_unit(name: str) -> tuple[str, str | None]:
    """A name without its unit, and the unit: "x [nm]" and "x_nm" give ("x", "nm")."""
    if match := _UNIT.fullmatch(name):
        if match[2] is not None:
            return match[1], unit_symbol(match[2])
        if unit_symbol(match[4]) or match[4].lower() in ("px", "pix", "pixels"):
            return match[3], unit_symbol(match[4])
    return name, None


def find_header(lines: Sequence[str], wanted: tuple[str, ...] | None) -> TableHeader:
    """The header is the first line that names the coordinates and has numbers under it."""
    if wanted is not None and not 2 <= len(set(wanted)) == len(wanted) <= 3:
        raise FileError(f"coordinates are two or three different columns, not {listed(wanted)}")
    head = lines[:_LINES_SEARCHED]
    for index, line in enumerate(head):
        for delimiter in _DELIMITERS:
            cells = _cells(_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line, delimiter)
            if not _coordinates(_names(cells), wanted):
                continue
            rows = (row for _, row in rows_of(head, delimiter, index + 1) if not is_comment(row))
            below = list(islice(rows, 2))  # the first may give units
            if not below:
                raise FileError("it has a header but no rows: export it again")
            # R leaves out the name of its column of row names.
            has_row_names = len(below[0]) == len(cells) + 1 and '"' in line and below[0][-1] != ""
            names = _names([""] * has_row_names + cells)
            has_numbers = any(_has_digit(cell) for row in below for cell in row)
            # A title may mention x and y as well, but then the true header comes next.
            later = (s for s in head[index + 1 :] if s.strip(" \t\n,;") and not _COMMENT.match(s))
            next_line = next(later, "")
            is_title = any(_coordinates(_names(_cells(next_line, d)), wanted) for d in _DELIMITERS)
            if has_numbers and len(below[-1]) > 1 and not is_title:
                return TableHeader(delimiter, names, index + 1, _unambiguous(names, wanted))
    delimiter, names, first_line = _fallback_header(head)
    return TableHeader(delimiter, names, first_line, _unambiguous(names, wanted))


def _cells(line: str, delimiter: str) -> list[str]:
    return next((cells for _, cells in rows_of([line], delimiter)), [])


def _has_digit(cell: str) -> bool:
    return bool(re.match(r"[-+−]?[.,]?\d", cell))


def _names(cells: Sequence[str]) -> tuple[str, ...]:
    spaced = (" ".join(cell.split()) for cell in cells)
    return unique_names(cell or f"unnamed {index + 1}" for index, cell in enumerate(spaced))


def _candidates(names: Sequence[str]) -> dict[str, list[str]]:
    """For each of z, y and x, the columns that could be it. A bare letter takes priority."""
    bare: dict[str, list[str]] = {}
    longer: dict[str, list[str]] = {}
    for name in names:
        plain = split_unit(re.sub(r"(?<=^[xyzXYZ])-\d+$", "", name))[0].lower()
        if match := _AXIS.fullmatch(_OTHER_NAMES.get(plain.replace(" ", "_"), plain)):
            (bare if len(plain) == 1 else longer).setdefault(match[1], []).append(name)
    found = longer | bare
    return {axis: found[axis] for axis in "zyx" if axis in found}


def _coordinates(names: Sequence[str], wanted: tuple[str, ...] | None) -> tuple[str, ...]:
    if wanted:
        known = {name.lower(): name for name in names} | {name: name for name in names}
        found = [known.get(name) or known.get(name.lower(), "") for name in reversed(wanted)]
        return tuple(found) if all(found) else ()
    for pattern in (r"axis[-_ ]\d", r"centroid-\d"):  # napari and scikit-image
        numbered = [name for name in names if re.fullmatch(pattern, name.lower())]
        if len(numbered) >= 2:
            return tuple(sorted(numbered, key=str.lower))
    candidates = _candidates(names)
    has_plane = {"x", "y"} <= set(candidates)
    return tuple(columns[0] for columns in candidates.values()) if has_plane else ()


def _unambiguous(names: Sequence[str], wanted: tuple[str, ...] | None) -> tuple[str, ...]:
    found = _coordinates(names, wanted)
    duplicates = [c for c in _candidates(names).values() if len(c) > 1 and c[0] in found]
    if found and (wanted or not duplicates):
        return found
    if wanted:
        cause = f"it lacks one of the columns {listed(wanted)}"
    elif duplicates:
        cause = f"the columns {listed(duplicates[0])} could be the same coordinate"
    else:
        cause = "it has no columns named x and y"
    raise AmbiguousFileError(cause, "coordinates", names)


def _fallback_header(head: Sequence[str]) -> tuple[str, tuple[str, ...], int]:
    """Without coordinate names, the table begins at the first row of the most common width."""
    for delimiter in _DELIMITERS:
        rows = [row for row in rows_of(head, delimiter) if not is_comment(row[1])]
        widths = Counter(len(cells) for _, cells in rows).most_common(1)
        if widths and widths[0][0] >= 2:
            width = widths[0][0]
            full = (r for r in rows if len(r[1]) == width and sum(map(bool, r[1])) >= 2)
            line, cells = next(full, rows[0])
            if sum(map(_has_digit, cells)) < 2:
                return delimiter, _names(cells), line
            return delimiter, tuple(f"column {index + 1}" for index in range(width)), line - 1
    raise FileError("it has no table of two or more columns: export it as CSV with x and y")
