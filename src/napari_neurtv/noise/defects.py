"""Finding values that are not measurements: hot pixels, stuck values, dead lines, no-data."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array

_AROUND = [(row, column) for row in range(5) for column in range(5) if (row, column) != (2, 2)]


def hot_pixels(plane: Array, noise: Array | float, gamma: float) -> Array:
    """Pixels that stand alone, far beyond the noise and their neighbours, in a plane of span 1.

    A real point source brightens its neighbours too, which raises the threshold, so it is kept.
    """
    hot = np.zeros(plane.shape, bool)
    if min(plane.shape) < 3:
        return hot
    noise = np.broadcast_to(noise, plane.shape)
    # However low the noise, a peak below this height is kept as detail.
    least = gamma * np.maximum(noise, 0.04)
    rows, columns = np.nonzero(abs(plane - ndimage.uniform_filter(plane, 3)) > 0.7 * least)
    padded = np.pad(plane, 2, mode="reflect")
    around = np.sort([padded[rows + down, columns + right] for down, right in _AROUND], axis=0)
    sigma = noise[rows, columns]
    contrast = np.maximum(around[-3] - around[2] - 2.5 * sigma, 0)
    height = abs(plane[rows, columns] - around[11:13].mean(0))
    hot[rows, columns] = height > least[rows, columns] + 8 * contrast
    return hot


def stuck_values(planes: Array, known: Array) -> tuple[float, ...]:
    """Salt-and-pepper levels: exact values that are far too common, at unrelated places.

    Saturated or masked areas are common too, but they lie in patches and are left alone.
    """
    sample = planes[known]
    sample = sample[:: max(1, sample.size // 500_000)]
    levels, counts = np.unique(sample, return_counts=True)
    if levels.size < 16:
        return ()
    steps = np.abs(np.diff(np.where(known, planes, np.nan)[..., ::4, :], axis=-1))
    typical_step = np.nanmedian(steps) if np.isfinite(steps).any() else np.inf
    stuck = []
    for index in np.argsort(counts)[-4:]:
        share = counts[index] / sample.size
        beside = np.delete(counts[max(index - 3, 0) : index + 4], min(index, 3))
        if not (0.002 < share < 0.35 and counts[index] > max(10 * np.median(beside), 20)):
            continue
        hit = (planes == levels[index]) & known
        alone = (hit[..., 1:] & hit[..., :-1]).sum() < (1.5 * share + 0.01) * hit.sum()
        # Noise that is clipped at the end of the range piles up there, and is still data.
        clipped = index in (0, levels.size - 1) and (
            abs(levels[index] - np.median(sample)) < 2.5 * typical_step
        )
        if alone and not clipped:
            stuck.append(float(levels[index]))
    return tuple(stuck)


def single_band_impulses(cube: Array, known: Array) -> Array:
    """For cubes of few bands: values far from their neighbours while the other bands are not."""
    hit = np.zeros(cube.shape, bool)
    for bands, seen, found in zip(cube, known, hit, strict=True):
        axes = tuple(range(1, bands.ndim))
        values = np.where(seen, bands, 0).astype(float)
        jumps = np.abs(values - ndimage.median_filter(values, 3, axes=axes[-2:]))
        spread = 1.5 * np.median(jumps, axes, keepdims=True) + 0.05 * values.std(
            axes, keepdims=True
        )
        jumps /= np.where(spread > 0, spread, 1)
        found[...] = jumps > 3 + 2.5 * np.quantile(jumps, 0.3, axis=0, method="lower")
    return hit


def blank_pixels(cube: Array) -> Array:
    """(slices, 1, *spatial): pixels with one value in every band, which is how no-data looks."""
    return np.asarray((cube == cube[:, :1]).all(1, keepdims=True))


def dead_lines(cube: Array, known: Array) -> Array:
    """Rows and columns of a band that hold one value, where most of the band's lines do not."""
    dead = np.zeros(cube.shape, bool)
    for axis in (-1, -2):
        if cube.ndim < 4 or cube.shape[axis] < 16:
            continue
        first = np.take_along_axis(cube, known.argmax(axis, keepdims=True), axis)
        flat = ((cube == first) | ~known).all(axis, keepdims=True)
        flat &= known.sum(axis, keepdims=True) >= 16
        dead |= flat & (flat.mean((-1, -2), keepdims=True) < 0.5)
    return dead
