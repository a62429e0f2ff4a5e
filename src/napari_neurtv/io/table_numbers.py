"""Numbers as spreadsheets write them: decimal commas, grouped thousands, many kinds of blank."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from napari_neurtv.io.errors import AmbiguousFileError, FileError
from napari_neurtv.io.records import Array

MARKS = {"point": ".", "comma": ","}
_BLANKS = {
    "", "na", "n/a", "n.a.", "n.a", "n/d", "nd", "n.d.", "nan", "-nan", "<na>", "null", "none",
    "nil", "missing", "-", "--", "–", "—", ".", "?", "\\n", "#n/a", "#na", "#nv", "#div/0!",
    "#value!", "#num!", "#ref!",
}  # fmt: skip
_GROUPING = r"[ '\u2019\u00a0\u202f]"
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or about one


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPING})\d{{3}})+|\d+)"
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?:{number}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CODE = re.compile(r"0\d+|\d{19,}")  # leading zeros and very long digit strings are identifiers


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str, mark: str) -> bool:
    return bool(_NUMBER[mark].fullmatch(cell))


def is_code(cell: str) -> bool:
    return bool(_CODE.fullmatch(cell))


def decimal_mark(cells: Iterable[str], delimiter: str, wanted: str | None) -> str:
    """The mark that most cells can only be read with."""
    if wanted is not None:
        if wanted not in MARKS:
            raise FileError(f"decimal must be 'point' or 'comma', not {wanted!r}")
        return MARKS[wanted]
    votes, doubtful = {".": 0, ",": 0}, {}
    for cell in cells:
        if _EITHER.fullmatch(cell):
            doubtful[cell[-4]] = cell
        elif "." in cell or "," in cell:
            for mark in votes:
                votes[mark] += is_number(cell, mark)
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if "," not in doubtful:
        return "."
    if delimiter == ";" and "." not in doubtful:
        return ","
    cause = f"the comma in {doubtful[',']!r} could mark decimals or thousands"
    raise AmbiguousFileError(cause, "decimal", MARKS)


def numbers_in(cells: Sequence[str], mark: str) -> Array | None:
    """A column as integers or floats, with NaN for blanks; None if any cell is something else."""
    plain = {}
    for cell in set(cells):
        if is_blank(cell):
            plain[cell] = "nan"
        elif is_number(cell, mark):
            bare = re.sub(_GROUPING, "", cell).replace(",."[mark == ","], "")
            plain[cell] = bare.replace(mark, ".").replace("−", "-")
        else:
            return None
    is_whole = all(text.lstrip("+-").isdigit() and len(text) < 19 for text in plain.values())
    values = {cell: (int if is_whole else float)(text) for cell, text in plain.items()}
    return np.array([values[cell] for cell in cells], np.int64 if is_whole else np.float64)
