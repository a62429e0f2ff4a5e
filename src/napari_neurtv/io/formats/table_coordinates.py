"""Which columns of a table hold its coordinates, going by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from napari_neurtv.io.errors import AmbiguousFileError, FileError, listed
from napari_neurtv.io.units import unit_symbol

_UNIT = re.compile(r"(.*?)\s*[\[(]([^\])]*)[\])]|(.*)[ _]([^ _]+)")
_AFFIX = (
    r"(?:pos(?:ition)?|coord(?:inate)?|centroid|cent(?:er|re)|location|spatial|global|local|pixel)"
)
_AXIS = re.compile(rf"((?:{_AFFIX}[ _.-]*)*)([xyz])((?:[ _.-]*{_AFFIX})*)")
_AXIS_OF_SOMETHING = re.compile(rf"(.*[ _.:-])([xyz])((?:[ _.-]*{_AFFIX})*)")  # Cell X Position
_REPEAT = re.compile(r"(?<=^[xyzXYZ])[-.]\d+$")  # as this package and R number repeated names
_OTHER_NAMES = {
    "pxl_col_in_fullres": "pixel x", "pxl_row_in_fullres": "pixel y",
    "imagecol": "spatial x", "imagerow": "spatial y",
}  # fmt: skip

Family = dict[str, list[str]]  # columns named alike but for the letter, by that letter


def split_unit(name: str) -> tuple[str, str | None]:
    """A name without its unit, and the unit: "x [nm]" and "x_nm" give ("x", "nm")."""
    if match := _UNIT.fullmatch(name):
        if match[2] is not None:
            return match[1], unit_symbol(match[2])
        if unit_symbol(match[4]) or match[4].lower() in ("px", "pix", "pixels"):
            return match[3], unit_symbol(match[4])
    return name, None


def _families(names: Sequence[str], *, is_loose: bool) -> list[Family]:
    families: dict[tuple[str, str], Family] = {}
    for name in names:
        plain = split_unit(_REPEAT.sub("", name))[0].lower()
        plain = _OTHER_NAMES.get(plain.replace(" ", "_"), plain)
        match = _AXIS.fullmatch(plain)
        if is_loose and not match and re.search(_AFFIX, plain):
            match = _AXIS_OF_SOMETHING.fullmatch(plain)
        if match:
            families.setdefault((match[1], match[3]), {}).setdefault(match[2], []).append(name)
    return list(families.values())


def _candidates(names: Sequence[str]) -> Family:
    """For each of z, y and x, the columns that could be it. An x counts most with a y like it."""
    for is_loose in (False, True):
        families = _families(names, is_loose=is_loose)
        pairs = [family for family in families if {"x", "y"} <= set(family)]
        pairs.sort(key=lambda family: "local" in family["x"][0].lower())  # to one field of view
        found = {}
        for axis in "zyx":
            paired, any_other = (
                [n for f in fs for n in f.get(axis, ())] for fs in (pairs, families)
            )
            if columns := paired or any_other:
                found[axis] = columns
        if pairs or (not is_loose and {"x", "y"} <= set(found)):
            return found
    return {}


def _with_rivals(axis: str, columns: list[str], names: Sequence[str]) -> list[str]:
    """A bare X may be R's row numbers, so any column that is named like a position rivals it."""
    if axis != "x" or columns[0].lower() != "x":
        return columns
    alike = (name for family in _families(names, is_loose=True) for name in family.get(axis, ()))
    return list(dict.fromkeys([*columns, *alike]))


def likeliest(names: Sequence[str], wanted: tuple[str, ...] | None) -> tuple[str, ...]:
    """In array order; empty if there are none."""
    if wanted:
        known = {name.lower(): name for name in names} | {name: name for name in names}
        found = [known.get(name) or known.get(name.lower(), "") for name in reversed(wanted)]
        return tuple(found) if all(found) else ()
    for pattern in (r"axis[-_ ]\d", r"centroid-\d"):  # napari and scikit-image
        numbered = [name for name in names if re.fullmatch(pattern, name.lower())]
        if len(numbered) >= 2:
            return tuple(sorted(numbered, key=str.lower))
    return tuple(columns[0] for columns in _candidates(names).values())


def chosen(names: Sequence[str], wanted: tuple[str, ...] | None) -> tuple[str, ...]:
    """The coordinates in array order, or a question."""
    if wanted is not None and not 2 <= len(set(wanted)) == len(wanted) <= 3:
        raise FileError(f"coordinates are two or three different columns, not {listed(wanted)}")
    found = likeliest(names, wanted)
    rivals = (_with_rivals(axis, columns, names) for axis, columns in _candidates(names).items())
    duplicates = [columns for columns in rivals if len(columns) > 1 and columns[0] in found]
    if found and (wanted or not duplicates):
        return found
    if wanted:
        cause = f"it lacks one of the columns {listed(wanted)}"
    elif duplicates:
        cause = f"the columns {listed(duplicates[-1])} could be the same coordinate"
    else:
        cause = "it has no columns named x and y"
    # The likeliest come first, as a dialog offers them.
    raise AmbiguousFileError(cause, "coordinates", dict.fromkeys([*found[::-1], *names]))


def others(names: Sequence[str], coordinates: Sequence[str]) -> list[str]:
    """The other columns that are named like coordinates, and so are no measurements."""
    alike = (n for f in _families(names, is_loose=True) for columns in f.values() for n in columns)
    has_depth = len(coordinates) > 2  # if not, a z is a height, and worth restoring
    return [n for n in alike if n not in coordinates and (has_depth or n.lower() != "z")]
