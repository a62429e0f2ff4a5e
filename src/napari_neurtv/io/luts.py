"""Look-up tables: display colours for measured values, or the palette of a colour picture."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from napari_neurtv.io.records import Array, Lut

_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
GREY: Lut = (_BLACK, _WHITE)
INVERTED: Lut = (_WHITE, _BLACK)
PRIMARIES: tuple[Lut, ...] = tuple((_BLACK, c) for c in ((255, 0, 0), (0, 255, 0), (0, 0, 255)))
INKS: tuple[Lut, ...] = tuple(
    (_WHITE, colour) for colour in ((0, 255, 255), (255, 0, 255), (255, 255, 0), _BLACK)
)
NAMED: dict[str, Lut] = {
    name: (_BLACK, colour)
    for name, colour in (
        ("cyan", (0, 255, 255)), ("magenta", (255, 0, 255)), ("yellow", (255, 255, 0)),
        ("red", (255, 0, 0)), ("green", (0, 255, 0)), ("blue", (0, 0, 255)), ("gray", _WHITE),
    )
}  # fmt: skip
_TOLERANCE = 1.5  # of 255; programs round their ramps differently
_MAX_BEND = 4  # of 255, as the second difference of neighbouring entries
_MAX_STEP = 16  # of 255, between neighbours among 256 entries; a colour cube's steps are longer
_SHARE_SMOOTH = 0.75  # LUTs have a few jumps, such as a colour for saturation


def ramp(colour: Iterable[int]) -> Lut:
    return (_BLACK, tuple(map(int, colour)))


def is_ramp(lut: Lut) -> bool:
    """Whether it runs straight from black, so that its last colour says it all."""
    return len(lut) == 2 and lut[0] == _BLACK


def lut_of(table: Array) -> Lut:
    """From rows of red, green and blue. A straight one is given by its ends."""
    is_straight = np.abs(np.linspace(table[0], table[-1], len(table)) - table).max() <= _TOLERANCE
    return tuple(map(tuple, np.rint(table[[0, -1]] if is_straight else table).astype(int).tolist()))


def table_of(lut: Lut, length: int = 256) -> Array:
    """Rows of red, green and blue, as bytes."""
    places, wanted = np.linspace(0, 1, len(lut)), np.linspace(0, 1, length)
    columns = [np.interp(wanted, places, column) for column in np.transpose(lut)]
    return np.rint(np.column_stack(columns)).astype(np.uint8)


def is_for_display(table: Array, indices: Array) -> bool:
    """Whether the colours change smoothly around the entries in use, as no palette's do."""
    if len(table) < 3:
        return bool((table == table[:, :1]).all())
    bends = np.abs(np.diff(table.astype(float), 2, axis=0)).max(axis=1)
    steps = np.abs(np.diff(table.astype(float), axis=0)).max(axis=1) * min(len(table) / 256, 1)
    used = np.unique(indices).astype(int).clip(1, len(table) - 2)
    is_smooth = (bends[used - 1] <= _MAX_BEND) & (steps[used] <= _MAX_STEP)
    return bool(is_smooth.mean() >= _SHARE_SMOOTH)
