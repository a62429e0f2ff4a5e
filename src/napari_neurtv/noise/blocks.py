"""Square blocks of a picture in the cosine basis, in which noise is measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.noise.model import TABLE_SIDE

FEWEST_BLOCKS = 12
_MAD_TO_SIGMA = 1.4826
# A block with more gaps than this says more about the filling than about the noise.
_LEAST_KNOWN = 0.7
# Noise leaves no square of this side constant, unless it is clipped or there are few photons.
_FLAT_SIDE = 6
# Where light is this scarce, blocks that are partly dark measure the noise too.
_FEW_CLEAR = 0.2
_STRAY_SHARE = 0.015


@dataclass(frozen=True, eq=False)
class Planes:
    """Windows (n, rows, columns) of one channel, with their gaps filled.

    `origins` (n, 2) are their corners in a field of view whose shape is `extent`. Power is
    measured relative to the map `variance`, if there is one.
    """

    values: Array
    known: Array
    origins: Array
    extent: tuple[int, ...]
    variance: Array | None = None

    @classmethod
    def whole(cls, values: Array, variance: Array | None = None) -> Planes:
        """Planes without gaps, which each span the field of view."""
        origins = np.zeros((len(values), 2))
        return cls(values, np.ones(values.shape, bool), origins, values.shape[1:], variance)


@dataclass(frozen=True, eq=False)
class Blocks:
    mean: Array  # (blocks,)
    coefficients: Array  # (blocks, side²): orthonormal, row by row
    place: Array  # (blocks, 2): the centre, from 0 to 1 across the field of view
    variance: Array  # (blocks,): what the coefficients' power is relative to
    lattice: Array  # (windows, down, across): True at the blocks, in their order
    apart: int  # steps on the lattice between blocks that share no pixel
    black: float | None  # the value of no light, where photons are scarce and nothing else is noisy

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def overlap(self) -> float:
        """How many of these blocks hold the evidence of one that stands apart."""
        return max(1.0, self.apart**2 / 2.25)

    def around(self, values: Array) -> Array:
        """The mean of `values` over the eight blocks that touch each, or its own if none do."""
        planes = np.zeros((2, *self.lattice.shape))
        planes[0][self.lattice], planes[1] = values, self.lattice
        ring = np.zeros((1, 1, 2 * self.apart + 1, 2 * self.apart + 1))
        ring[..., :: self.apart, :: self.apart] = [[1, 1, 1], [1, 0, 1], [1, 1, 1]]
        total, count = ndimage.correlate(planes, ring, mode="constant")[:, self.lattice]
        return np.where(count > 0, total / np.maximum(count, 1), values)

    @cached_property
    def power(self) -> Array:
        return np.square(self.coefficients)


def quantiles(values: Array, shares: ArrayLike, axis: int | None = None) -> Array:
    """Like `np.quantile`, by a sort, which NumPy vectorises and so does several times faster."""
    ordered = np.sort(values.ravel() if axis is None else np.moveaxis(values, axis, -1).copy())
    place = np.asarray(shares) * (ordered.shape[-1] - 1)
    low, high = (ordered[..., at.astype(int)] for at in (np.floor(place), np.ceil(place)))
    return np.asarray(low + (high - low) * (place % 1))


def robust_spread(values: Array, axis: int | None = None) -> Array:
    """The standard deviation about 0, from the median size, so that outliers do not move it."""
    return np.asarray(_MAD_TO_SIGMA * quantiles(np.abs(values), 0.5, axis))


@cache
def cosine_basis(side: int) -> Array:
    """The orthonormal DCT-II matrix, (frequencies, pixels)."""
    return np.asarray(fft.dct(np.eye(side), axis=0, norm="ortho"))


@cache
def leakage(side: int) -> Array:
    """(side, TABLE_SIDE): what a block's frequencies collect of a table's, along one axis."""
    middle = cosine_basis(TABLE_SIDE)[:, (TABLE_SIDE - side) // 2 :][:, :side]
    return np.asarray(np.square(cosine_basis(side) @ middle.T))


def cut_blocks(planes: Planes, side: int, wanted: int, *, with_flat: bool = False) -> Blocks | None:
    """About `wanted` blocks or more, overlapping by at most 3/4. None if too few can be had."""
    values = planes.values
    if min(values.shape[1:]) < side:
        return None
    stride = side // 2 ** int(np.clip(math.log(wanted * side**2 / values.size, 4) + 0.5, 0, 2))

    def share(mask: Array) -> Array:
        down, across = (_box_means(length, side, stride) for length in mask.shape[1:])
        return np.asarray(down @ mask.astype(np.float32) @ across.T)

    # With a block's line as one item, NumPy copies it whole.
    windows = sliding_window_view(np.ascontiguousarray(values, np.float32), (side, side), (1, 2))
    lines = windows[:, ::stride, ::stride].view(f"V{4 * side}")[..., 0]
    known = np.ones(lines.shape[:3], np.float32) if planes.known.all() else share(planes.known)
    usable = known > _LEAST_KNOWN
    black = None
    # Padding and saturation hide the noise, and so do the blocks that straddle their border.
    if not with_flat and (flat := _flat_areas(values)) is not None:
        clear = usable & (share(flat) == 0)
        if clear.sum() < _FEW_CLEAR * clear.size and _has_stray_photons(values):
            black = float(values.min())
            usable &= share(values > black) > 0
        elif clear.sum() >= max(FEWEST_BLOCKS, 0.02 * clear.size):
            usable = clear
    if usable.sum() < FEWEST_BLOCKS:
        return None

    basis = cosine_basis(side).astype(np.float32)
    across = (lines[usable].view(np.float32).reshape(-1, side) @ basis.T).reshape(-1, side, side)
    coefficients = (basis @ across).reshape(-1, side * side)
    variance = np.ones_like(known) if planes.variance is None else share(planes.variance)
    variance = np.maximum(variance[usable], 1e-12)
    mean, (window, *corner) = coefficients[:, 0] / side, np.nonzero(usable)
    # Filled pixels carry no noise of their own.
    coefficients /= np.sqrt(known[usable] * variance)[:, None]
    return Blocks(
        mean=mean,
        coefficients=coefficients,
        place=(planes.origins[window] + np.transpose(corner) * stride + side / 2) / planes.extent,
        variance=variance,
        lattice=usable,
        apart=side // stride,
        black=black,
    )


@lru_cache(maxsize=16)
def _box_means(length: int, side: int, stride: int) -> Array:
    """(blocks, length): the mean over each block along one axis."""
    offsets = np.arange(length) - np.arange(0, length - side + 1, stride)[:, None]
    return np.asarray(((offsets >= 0) & (offsets < side)) / side, np.float32)


def _has_stray_photons(values: Array) -> bool:
    """Whether the faintest lit pixels often stand alone on black, as in no drawing or padding."""
    lit = values > values.min() + 1e-5 * np.ptp(values)
    if not lit[:, 1:-1, 1:-1].any():
        return False
    beside = lit[:, :-2, 1:-1] | lit[:, 2:, 1:-1] | lit[:, 1:-1, :-2] | lit[:, 1:-1, 2:]
    faintest = (lit & (values <= np.quantile(values[lit], 0.1)))[:, 1:-1, 1:-1]
    return bool(np.count_nonzero(faintest & ~beside) > _STRAY_SHARE * faintest.sum())


def _flat_areas(values: Array) -> Array | None:
    same = (values[:, 1:, 1:] == values[:, :-1, 1:]) & (values[:, 1:, 1:] == values[:, 1:, :-1])
    if np.count_nonzero(same) < _FLAT_SIDE**2:
        return None
    same = np.pad(same, ((0, 0), (1, 0), (1, 0)), "edge")
    inside = ndimage.minimum_filter(same, _FLAT_SIDE - 1, axes=(1, 2))
    return ndimage.maximum_filter(inside, _FLAT_SIDE, axes=(1, 2)) if inside.any() else None
