"""Impulses and cosmic rays, as their surroundings in space and in the spectrum show them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.chance import LEAST_VARIANCE, Chance

_WIDEST_RAY = 6  # bands
# An impulse stands out by this many times the contrast among its neighbours, and the departure of
# its pixel's other bands.
_RELIEF, _DEPARTURE = 3.0, 3.5
_WILD, _USUAL_PEAK = 300.0, 5.0  # a ratio that no optics leave between neighbours; the law's units
_VALUES_AT_ONCE = 2**17
_AROUND = np.array([at for at in np.ndindex(3, 3) if at != (1, 1)]).T[..., None] - 1
_ALONG_A_LINE = np.array([-4, -1, -3, -2, 2, 3, 1, 4])[:, None]
_SIDES = [1, 3, 4, 6]  # the nearest four of either


def wild_values(cube: Array) -> Array | None:
    """Corrupt values, far larger than any in the pixels around them, if there are any.

    They may fill a pixel's whole spectrum, and float32 could not hold the scene beside them.
    """
    peak = np.maximum(cube.max(0), -cube.min(0))
    if peak.max() < _WILD * _USUAL_PEAK:
        return None
    # The third largest of nine, so that two such pixels may touch.
    around = ndimage.rank_filter(peak, -3, size=(1, 3, 3), mode="constant")
    limit = _WILD * np.maximum(around, max(np.median(peak), _USUAL_PEAK))
    if not (peak > limit).any():
        return None
    wild = abs(cube) > limit
    return np.asarray(wild | (wild.sum(0) > min(_WIDEST_RAY, len(cube) // 2)))


def lone_values(cube: Array, chance: Chance, threshold: float, support: int) -> tuple[Array, Array]:
    """The flat indices of values that stand alone, and what their neighbours hold.

    A value is spared if `support` of its 8 neighbours come near it, or if its pixel stands out
    over more bands than a cosmic ray covers.
    """
    bands, _, rows, columns = cube.shape
    step, pixels = max(_VALUES_AT_ONCE // cube[0].size, 1), cube[0].size
    flat, indices, grounds = cube.reshape(-1), [], []
    others = _nearest_bands(bands) * pixels
    down, across = _AROUND if min(rows, columns) > 1 else (_ALONG_A_LINE, _ALONG_A_LINE)
    down = _mirrored(np.arange(rows) + down, rows) * columns
    across = _mirrored(np.arange(columns) + across, columns)
    for start in range(0, bands, step):
        part = cube[start : start + step]
        mean = _mean_around(part)
        # A cheap test first, which lets through nearly all that the exact one could find.
        limit = (0.75 * threshold) ** 2 * (chance.variance(mean) + LEAST_VARIANCE)
        at = np.flatnonzero(np.square(part - mean) > limit) + start * pixels
        band, pixel = np.divmod(at, pixels)
        row, column = np.divmod(pixel % (rows * columns), columns)
        neighbours = pixel - row * columns - column + down[:, row] + across[:, column]
        value, around = flat[at], _sorted(flat[band * pixels + neighbours])
        nearest = np.clip(value, around[support - 1], around[-support])
        # The top of a smooth hill is above all its neighbours, but they differ as much.
        noise = np.sqrt(chance.variance(around[4]) + LEAST_VARIANCE)
        relief = np.maximum(around[-support] - around[support - 1] - 2 * noise, 0)
        alone = abs(value - nearest) > _RELIEF * relief
        alone &= chance.of_value(value, nearest) > threshold
        ground, nearby = around[2:6, alone].mean(0), others[:, band[alone]]

        beside = _sorted(flat[nearby + neighbours[_SIDES][:, None, alone]])
        departure = _sorted(abs(flat[nearby + pixel[alone]] - (beside[1] + beside[2]) / 2))
        narrow = abs(value[alone] - ground) > _DEPARTURE * departure[_WIDEST_RAY - 1]
        indices.append(at[alone][narrow])
        grounds.append(ground[narrow])
    return np.concatenate(indices), np.concatenate(grounds)


def _nearest_bands(bands: int) -> Array:
    """(2 · _WIDEST_RAY, bands): the others around each band. Few are repeated to fill it."""
    count, own = min(2 * _WIDEST_RAY, bands - 1), np.arange(bands)
    others = (
        np.clip(own - count // 2, 0, bands - 1 - count)
        + np.arange(2 * _WIDEST_RAY)[:, None] % count
    )
    return np.asarray(others + (others >= own))


def _sorted(rows: Array) -> Array:
    """Sorted along a short first axis, in place. Swapping whole rows beats many small sorts."""
    for turn in range(len(rows)):
        low, high = rows[turn % 2 : -1 : 2], rows[turn % 2 + 1 :: 2]
        least = np.minimum(low, high)
        np.maximum(low, high, out=high)
        low[...] = least
    return rows


def _mirrored(index: Array, length: int) -> Array:
    period = max(2 * length - 2, 1)
    return np.asarray(np.minimum(index % period, -index % period))


def _mean_around(planes: Array) -> Array:
    """The mean of each pixel's eight neighbours, or of two on a line."""
    total, count = planes, 1
    for axis in (2, 3):
        if planes.shape[axis] > 1:
            source, total, count = total.swapaxes(0, axis), total.copy(), 3 * count
            target = total.swapaxes(0, axis)
            target[1:] += source[:-1]
            target[:-1] += source[1:]
            target[0] += source[1]
            target[-1] += source[-2]
    return np.asarray((total - planes) / (count - 1)) if count > 1 else planes
