"""Axis letters: checking them, guessing them, and the order that OME formats want."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from napari_neurtv.io.errors import FileError

LETTERS = "TZYXCSQ"
_NAMES = {letter.lower(): letter for letter in "TZYXC"} | {
    "time": "T", "channel": "C", "channels": "C", "band": "C", "bands": "C", "wavelength": "C",
    "lat": "Y", "latitude": "Y", "lon": "X", "longitude": "X",
}  # fmt: skip
_WIDEST_FRAME = 2.0  # aspect ratio; cameras stay within it
_NEARLY_SQUARE = 1.15
_NARROWEST_FRAME = 256  # pixels; most imaging spectrometers have fewer bands


def checked_axes(axes: str, shape: Sequence[int]) -> str:
    """`axes` in upper case, if it can describe an array of this shape."""
    letters, named = axes.upper(), axes.upper().replace("Q", "")
    if len(shape) < 2:
        raise FileError(f"an array of shape {tuple(shape)} is not an image: it needs two axes")
    if len(letters) != len(shape) or set(letters) - set(LETTERS):
        raise FileError(
            f"axes {axes!r} do not fit an array of shape {tuple(shape)}: give {len(shape)} letters "
            "out of T, Z, Y, X, C (channels or bands), S (RGB) and Q (other)"
        )
    if len(set(named)) < len(named) or not {"Y", "X"} <= set(named):
        raise FileError(f"axes {axes!r} must hold Y and X, and no letter twice but Q")
    if "S" in letters and shape[letters.index("S")] not in (3, 4):
        raise FileError(f"in axes {axes!r}, S (RGB) must have 3 or 4 entries: use C for channels")
    return letters


def letters_for(names: Iterable[object]) -> str | None:
    """Letters for named dimensions, if Y and X are among them."""
    letters = "".join(_NAMES.get(str(name).lower(), "Q") for name in names)
    return letters if "Y" in letters and "X" in letters else None


def guess_axes(shape: Sequence[int], *, has_bands: bool = False) -> str:
    """Letters for an array that has none. `has_bands` rules out that it is a movie."""
    if not ends_in_channels(shape, has_bands=has_bands):
        return "YX".rjust(len(shape), "Q")
    return ("YXS" if shape[-1] in (3, 4) else "YXC").rjust(len(shape), "Q")


def ends_in_channels(shape: Sequence[int], *, has_bands: bool = False) -> bool:
    """Whether the last axis is more likely to hold colours or bands than to be X."""
    if len(shape) < 3:
        return False
    first, second, last = shape[-3:]
    leading, trailing = _aspect_ratio(first, second), _aspect_ratio(second, last)
    # A movie can have about as many frames as rows, so similar lengths are not enough.
    is_square = first == second or (leading <= _NEARLY_SQUARE and last < _NARROWEST_FRAME)
    is_no_movie = has_bands or is_square or trailing > _WIDEST_FRAME
    return last in (3, 4) or (leading < trailing and is_no_movie)


def _aspect_ratio(first: int, second: int) -> float:
    return max(first, second) / max(min(first, second), 1)


def named_axes(axes: str) -> str:
    """`axes` with Z, T or C in place of each Q, for formats that have no unknown axis."""
    spare = [letter for letter in "ZTC" if letter not in axes]
    if axes.count("Q") > len(spare):
        raise FileError(f"OME formats cannot hold the axes {axes}: write plain TIFF or Zarr")
    return "".join(spare.pop(0) if letter == "Q" else letter for letter in axes[::-1])[::-1]


def order_like(axes: str, pattern: str) -> list[int]:
    """The permutation that sorts `axes` as in `pattern`; other axes go first, as they are."""
    return sorted(range(len(axes)), key=lambda axis: pattern.find(axes[axis]))
