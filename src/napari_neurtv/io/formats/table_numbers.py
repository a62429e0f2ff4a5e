"""Numbers as spreadsheets write them: decimal commas, grouped thousands, many kinds of blank."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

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
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or about one


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPING})\d{{3}})+|\d+)"
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?:{number}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_IDENTIFIER = re.compile(r"\n(?:0\d+|\d{19,})\n")
_BEYOND_FLOATS = re.compile(r"\n\d{16,}\n")


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str, mark: str) -> bool:
    return bool(_NUMBER[mark].fullmatch(cell))


def holds_identifiers(cells: Sequence[str]) -> bool:
    """Leading zeros and very long runs of digits mark identifiers, which must stay text."""
    text = "\n".join(["", *cells, ""])
    if _BEYOND_FLOATS.search(text) and any(map(is_blank, cells)) and not re.search("[.,]", text):
        return True  # the blanks would make them floats
    return bool(_IDENTIFIER.search(text))


def decimal_mark(cells: Iterable[str], delimiter: str, wanted: str | None) -> str:
    """The mark that most cells can only be read with."""
    if wanted is not None:
        if wanted not in MARKS:
            raise FileError(f"decimal must be 'point' or 'comma', not {wanted!r}")
        return MARKS[wanted]
    votes, ambiguous = {".": 0, ",": 0}, {}
    for cell in cells:
        if _AMBIGUOUS.fullmatch(cell):
            ambiguous[cell[-4]] = cell
        elif "." in cell or "," in cell:
            for mark in votes:
                votes[mark] += is_number(cell, mark)
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    # Semicolons come from countries that write decimal commas.
    usual, unusual = (",", ".") if delimiter == ";" else (".", ",")
    if unusual not in ambiguous:
        return usual
    cause = f"the {unusual!r} in {ambiguous[unusual]!r} could mark decimals or thousands"
    raise AmbiguousFileError(cause, "decimal", MARKS)


def numbers_in(cells: Sequence[str], mark: str) -> Array | None:
    """A column as integers or floats, with NaN for blanks; None if any cell is something else."""
    # Most columns hold only plain numbers, and are converted without a regex match for each cell.
    text = "\n".join(cell or "nan" for cell in cells)
    if not text.translate(str.maketrans("", "", "0123456789+-eEna\n" + mark)):
        with suppress(ValueError):
            return _converted(text.replace(mark, ".").split("\n", len(cells) - 1))
    plain = {}
    for cell in set(cells):
        if is_blank(cell):
            plain[cell] = "nan"
        elif is_number(cell, mark):
            bare = re.sub(_GROUPING, "", cell).replace(",."[mark == ","], "")
            plain[cell] = bare.replace(mark, ".").replace("−", "-")
        else:
            return None
    return _converted([plain[cell] for cell in cells])


def _converted(texts: Sequence[str]) -> Array:
    try:
        return np.fromiter(map(int, texts), np.int64)
    except (ValueError, OverflowError):
        return np.fromiter(map(float, texts), np.float64)
