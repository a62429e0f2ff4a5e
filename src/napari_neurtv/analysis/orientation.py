"""Direction fields as numbers, glyphs and colours.

θ is in degrees in [0, 180): the structure runs at θ anticlockwise from horizontal on screen,
where rows point down.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_neurtv.arrays import Array

_BINS = 36


@dataclass(frozen=True, eq=False)
class Rose:
    """A histogram of orientations, with their mean and circular standard deviation in degrees.

    Bin k is centred on `centres[k]`. With no dominant direction, mean and spread are NaN.
    """

    centres: Array
    shares: Array
    mean: float
    spread: float
    count: int

    def to_csv(self) -> str:
        """One row for each bin; the summary is repeated so that the table stays rectangular."""
        summary = f"{round(self.mean, 2) % 180:.2f},{self.spread:.2f},{self.count}".replace(
            "nan", ""
        )
        bins = zip(self.centres, self.shares, strict=True)
        rows = "".join(f"{centre:g},{share:.6f},{summary}\n" for centre, share in bins)
        return "angle_deg,share,mean_deg,spread_deg,count\n" + rows


def histogram(theta: Array, weights: Array) -> tuple[Array, Array]:
    """The centres of bins from 0°, and each one's share of the weights."""
    bins = np.rint(theta * _BINS / 180).astype(int) % _BINS
    totals = np.bincount(bins, weights, _BINS)
    return np.arange(_BINS) * 180 / _BINS, totals / (totals.sum() or 1)


def wrapped(degrees: Array) -> Array:
    """Angles in [0, 180). One remainder would round a tiny negative angle to 180."""
    return np.asarray(degrees % 180 % 180)


def along(theta: ArrayLike, elevation: ArrayLike | None = None) -> Array:
    """Unit (row, column) vectors that follow the structure; with `elevation`, (z, row, column)."""
    radians = np.radians(theta)
    flat = np.stack([-np.sin(radians), np.cos(radians)], axis=-1)
    if elevation is None:
        return flat
    rise = np.radians(elevation)[..., None]
    return np.concatenate([np.sin(rise), np.cos(rise) * flat], axis=-1)


def angle_of(step: ArrayLike) -> Array:
    """The θ of a line that runs along (row, column) vectors."""
    rows, columns = np.moveaxis(np.asarray(step, dtype=float), -1, 0)
    return wrapped(np.degrees(np.arctan2(-rows, columns)))


def angle_and_elevation(step: Array) -> tuple[Array, Array]:
    """For lines along (z, row, column) vectors: θ, and how steeply a step along θ rises in z."""
    theta = wrapped(angle_of(step[..., 1:]).astype(step.dtype))
    forward = (along(theta) * step[..., 1:]).sum(axis=-1)
    rise = np.where(forward < 0, -step[..., 0], step[..., 0])
    return theta, np.degrees(np.arctan2(rise, np.abs(forward)))


def glyphs(centres: Array, directions: Array, length: float) -> Array:
    """Segments centred on `centres`, as (n, 2, d) starts and extents."""
    return np.stack([centres - directions * length / 2, directions * length], axis=1)


def lattice(shape: tuple[int, ...], pixel_size: Array, gap: float) -> tuple[Array, ...]:
    """Indices of pixels that lie about `gap` apart, in the unit of `pixel_size`."""
    strides = np.maximum(gap / pixel_size, 1)
    ticks = [
        np.arange(min(stride, size) / 2, size, stride).astype(int)
        for size, stride in zip(shape, strides, strict=True)
    ]
    return tuple(index.ravel() for index in np.meshgrid(*ticks, indexing="ij"))


def thinned(coordinates: Array, gap: float) -> Array:
    """Indices of one point in each occupied cell of side `gap`."""
    cells = np.floor((coordinates - coordinates.min(axis=0)) / gap)
    return np.unique(cells, axis=0, return_index=True)[1]


def hue_picture(theta: Array, anisotropy: ArrayLike, brightness: ArrayLike = 1.0) -> Array:
    """Float32 RGB with orientation as hue and anisotropy as saturation."""
    sector = (np.array([5, 3, 1], np.float32) + theta[..., None] / 30) % 6
    absence = np.minimum(sector, 4 - sector).clip(0, 1)
    saturation = np.clip(anisotropy, 0, 1)[..., None]
    picture: Array = np.asarray(brightness)[..., None] * (1 - saturation * absence)
    return picture.astype(np.float32)


def colour_key(side: int) -> Array:
    """A uint8 RGBA disc: each direction from its centre has its hue, saturated at the rim."""
    offsets = np.moveaxis(np.mgrid[:side, :side] - (side - 1) / 2, 0, -1)
    radius = np.linalg.norm(offsets, axis=-1)
    colours = hue_picture(angle_of(offsets), radius / (side / 2))
    opacity = (side / 2 - radius).clip(0, 1)
    return np.asarray((255 * np.dstack([colours, opacity])).round(), np.uint8)
