"""A cube summed in square bins of 1, 2, 4… pixels, in which fainter spectra show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.chance import Chance

_MOST_SIZES, _FEWEST_BINS = 6, 16


@dataclass(eq=False)
class Bins:
    sums: Array  # (bands, planes, rows, columns)
    pixels: Array  # (planes, rows, columns): how many each bin holds
    chance: Chance  # its power is raised once these sums show that it is higher

    @property
    def signatures(self) -> Array:
        return self.sums.reshape(len(self.sums), -1)


def binned(cube: Array, chance: Chance) -> list[Bins]:
    """From single pixels up."""
    sizes = [Bins(cube, np.ones(cube.shape[1:], np.float32), chance)]
    while len(sizes) < _MOST_SIZES:
        last = sizes[-1]
        if last.pixels[0].size == 1 or last.pixels.size < 4 * _FEWEST_BINS:
            break
        sums, pixels = (pairs(pairs(each, -2), -1) for each in (last.sums, last.pixels))
        sizes.append(Bins(sums, pixels, chance))
    return sizes


def pairs(values: Array, axis: int) -> Array:
    """Sums of two along an axis. An odd last one stays alone."""
    values = values.swapaxes(0, axis)
    if len(values) % 2:
        sums = values[::2].copy(order="K")
        sums[:-1] += values[1::2]
    else:
        sums = values[::2] + values[1::2]
    return sums.swapaxes(0, axis)


def running_pairs(values: Array, axis: int) -> Array:
    """Sums of each two neighbours along an axis, if it has two."""
    if values.shape[axis] == 1:
        return values
    values = values.swapaxes(0, axis)
    return np.asarray(values[1:] + values[:-1]).swapaxes(0, axis)
