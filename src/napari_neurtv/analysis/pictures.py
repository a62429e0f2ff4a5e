"""Results as pictures: display limits, false colour, and a field of points drawn on a grid."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.result import FittedField

_NATURAL_COLOUR_NM = (640, 550, 460)
_SAMPLE_SIZE = 20_000
_LONGEST_SIDE = {2: 768, 3: 160}


def _some_of(count: int) -> Array:
    """A bounded number of indices, at random: a stride could hit the same column in every row."""
    if count <= _SAMPLE_SIZE:
        return np.arange(count)
    return np.random.default_rng(0).integers(count, size=_SAMPLE_SIZE)


def display_limits(values: Array, *, symmetric: bool = False) -> tuple[float, float]:
    """Contrast limits that ignore the extreme half per cent, and are never equal."""
    sample = values[np.unravel_index(_some_of(values.size), values.shape)]
    sample = sample[np.isfinite(sample)].astype(np.float64)
    if symmetric:
        sample = sample[sample != 0]
    if not sample.size:
        return (-1.0 if symmetric else 0.0), 1.0
    low, high = np.percentile(sample, (0.5, 99.5))
    if symmetric:
        return -float(max(-low, high)), float(max(-low, high))
    if low == high:
        low, high = sample.min(), sample.max()
    return float(low), float(high if high > low else low + max(abs(low), 1))


def stretched(values: Array, nodata: float | None = None, like: Array | None = None) -> Array:
    """`values` mapped from their display limits, or those of `like`, to [0, 1]. No data is 0."""

    def known(array: Array) -> Array:
        return array if nodata is None else np.where(array == nodata, np.nan, array)

    low, high = display_limits(known(values if like is None else like))
    return np.asarray(np.nan_to_num((known(values) - low) / (high - low)).clip(0, 1), np.float32)


def composite_bands(
    num_bands: int, wavelengths: Sequence[float] | None = None, bad: Collection[int] = ()
) -> list[int]:
    """Bands to show as red, green and blue: the natural ones if measured, else evenly spread."""
    good = np.array([band for band in range(num_bands) if band not in bad] or range(num_bands))
    if wavelengths is not None:
        measured = np.asarray(wavelengths)[good]
        measured = measured * (1000 if measured.max() < 30 else 1)  # micrometres
        distances = np.abs(measured[:, None] - _NATURAL_COLOUR_NM)
        if distances.min(axis=0).max() < 30:
            return [int(band) for band in good[distances.argmin(axis=0)]]
    return [int(good[int(share * len(good))]) for share in (5 / 6, 1 / 2, 1 / 6)]


def false_colours(
    cubes: Sequence[Array], channel_axis: int, bands: Sequence[int], nodata: float | None = None
) -> list[Array]:
    """Three bands of each cube along a new last axis, all with the stretch of the last cube."""
    planes = [[cube.take(band, axis=channel_axis) for band in bands] for cube in cubes]
    return [
        np.stack([stretched(x, nodata, like) for x, like in zip(each, planes[-1], strict=True)], -1)
        for each in planes
    ]


def _neighbours(coordinates: Array, rank: int) -> tuple[Any, float]:
    """A search tree, and the median distance to the `rank`-th nearest other position."""
    from scipy.spatial import KDTree

    positions = np.unique(coordinates, axis=0)
    tree = KDTree(positions)
    probes = positions[_some_of(len(positions))]
    distances, _ = tree.query(probes, k=[min(rank + 1, len(positions))])
    return tree, float(np.median(distances)) or 1.0


def point_spacing(coordinates: Array) -> float:
    """The typical distance between neighbouring points."""
    return _neighbours(coordinates, 2)[1]


def draw_field(
    field: FittedField, coordinates: Array, channel: int | None
) -> tuple[Array, Array, float]:
    """The field on square pixels, NaN away from the points; then pixel 0's place and its side.

    With no `channel` the picture has all of them, along a last axis.
    """
    tree, reach = _neighbours(coordinates, 6)
    # Percentiles, so that one stray point does not leave the rest in a few pixels.
    low, high = np.percentile(coordinates, (0.1, 99.9), axis=0, method="nearest")
    origin, extent = low - reach, high - low + 2 * reach
    side = max(extent.max() / _LONGEST_SIDE[len(extent)], reach / 12)
    shape = tuple(int(size) + 1 for size in extent / side)
    places = np.indices(shape).reshape(len(shape), -1).T * side + origin
    near = np.isfinite(tree.query(places, distance_upper_bound=max(reach, side))[0])
    values = field.sample(places[near], channels=None if channel is None else [channel])
    picture = np.full((len(places), values.size // len(values)), np.nan, np.float32)
    picture[near] = values.reshape(len(values), -1)
    return picture.reshape(shape if channel is not None else (*shape, -1)), origin, float(side)


def as_rgba(colours: Array) -> Array:
    """Colours in [0, 1] along the last axis, transparent where they are NaN."""
    known = np.isfinite(colours).all(axis=-1, keepdims=True)
    return np.concatenate([np.nan_to_num(colours).clip(0, 1), known], axis=-1, dtype=np.float32)
