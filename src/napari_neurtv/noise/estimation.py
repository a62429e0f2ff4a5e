"""Measuring noise from the data alone, in the blocks with the least texture.

Blocks are chosen by statistics that share no noise with the coefficients being measured, so
texture is avoided without biasing the estimate downward.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from napari_neurtv.arrays import Array

_SIDE = 8
_RADIUS = np.hypot(*np.indices((_SIDE, _SIDE))).ravel()
_BANDS = np.stack(
    [(lo <= _RADIUS) & (hi > _RADIUS) for lo, hi in ((1, 2), (2, 4), (4, 6), (6, 99))]
)
_LOW, _MIDDLE, _UPPER, _HIGH = range(4)
_QUIET_SHARE = 0.2
_FEWEST_BLOCKS = 12
_BLOCKS_PER_BIN = 80


@dataclass(frozen=True)
class Noise:
    """Variance = level² · max(floor, 1 + slope · (signal − centre)).

    For correlated noise, `level` is that of the white noise with the same low-frequency power.
    """

    level: float
    slope: float = 0.0
    centre: float = 0.0
    floor: float = 1.0
    textured: bool = False  # even the quietest blocks hold texture, so `level` may be too high


@dataclass(frozen=True)
class _Blocks:
    mean: Array
    energy: Array  # (blocks, bands): mean squared DCT coefficient
    around: Array  # mean energy of the four neighbouring blocks
    evenness: float  # of the middle band's coefficients: geometric over arithmetic mean

    def __getitem__(self, chosen: Array) -> _Blocks:
        return _Blocks(self.mean[chosen], self.energy[chosen], self.around[chosen], self.evenness)

    def quiet_variance(self, band: int) -> float:
        """The variance in one band, in the blocks whose other bands and neighbours are lowest."""
        others = np.delete(self.energy, band, axis=1).mean(1)
        count = max(round(_QUIET_SHARE * len(others)), _FEWEST_BLOCKS)
        quiet = np.argsort(others + self.around, kind="stable")[:count]
        return _variance(self.energy[quiet, band], band)

    def divided(self, variance: Array) -> _Blocks:
        return replace(self, energy=self.energy / variance[:, None], around=self.around / variance)


def measure_noise(planes: Array, known: Array | None = None, *, by_signal: bool = True) -> Noise:
    """The noise of one channel's (n, rows, columns) planes, whose gaps are already filled."""
    blocks = _usable_blocks(planes, known) if min(planes.shape[1:]) >= _SIDE else None
    if blocks is None or len(blocks.mean) < _FEWEST_BLOCKS:
        return Noise(_from_neighbours(planes, known))
    slope, centre, floor = _signal_dependence(blocks) if by_signal else (0.0, 0.0, 1.0)
    blocks = blocks.divided(np.maximum(1 + slope * (blocks.mean - centre), floor))
    middle, high = blocks.quiet_variance(_MIDDLE), blocks.quiet_variance(_HIGH)
    if slope:
        # Over all blocks, the quietest would be those where the line lies too high.
        middle, high = np.median(_by_brightness(blocks)[1:], axis=1).tolist()
    if _is_correlated(blocks, middle, high):
        return Noise(math.sqrt(middle), slope, centre, floor)
    if slope:
        # A real detector's bandwidth attenuates the highest frequencies of its noise.
        high = min(middle, 1.4 * high)
    textured, upper = middle > 1.5 * high, blocks.quiet_variance(_UPPER)
    if upper > 1.5 * high:
        # A spectrum that is still falling here has texture in the highest band too.
        high *= max(math.sqrt(1.5 * high / upper), 0.6)
    return Noise(math.sqrt(high), slope, centre, floor, textured)


def _variance(energies: Array, band: int) -> float:
    """From the median of χ² energies, which a few edges or hot pixels do not move."""
    count = int(_BANDS[band].sum())
    return float(np.median(energies) * count / (2 * special.gammaincinv(count / 2, 0.5)))


def _usable_blocks(planes: Array, known: Array | None) -> _Blocks:
    # Small pictures need overlapping blocks to have enough of them.
    stride = _SIDE if planes.size > 50_000 else _SIDE // 2

    def split(array: Array) -> Array:
        return sliding_window_view(array, (_SIDE, _SIDE), (1, 2))[:, ::stride, ::stride]

    pixels = split(planes)
    spectrum = fft.dctn(pixels, axes=(3, 4), norm="ortho").reshape(*pixels.shape[:3], -1)
    share = np.ones(pixels.shape[:3]) if known is None else split(known).mean((3, 4))
    # Filled pixels carry no noise of their own.
    energy = np.square(spectrum, dtype=float) @ (_BANDS.T / _BANDS.sum(1))
    energy /= np.maximum(share, 0.5)[..., None]
    apart = _SIDE // stride
    cross = np.zeros((1, 2 * apart + 1, 2 * apart + 1))
    cross[0, apart, [0, -1]] = cross[0, [0, -1], apart] = 1 / 4
    around = ndimage.correlate(energy.mean(-1), cross, mode="mirror")
    typical = np.median(np.square(spectrum[..., _BANDS[_MIDDLE]], dtype=float), (0, 1, 2)) + 1e-30
    evenness = float(np.exp(np.log(typical).mean()) / typical.mean())
    means = spectrum[..., 0].ravel() / _SIDE
    blocks = _Blocks(means, energy.reshape(-1, 4), around.ravel(), evenness)

    # Padding and saturation have no noise, and the blocks on their border have too little.
    flat = np.ptp(pixels, axis=(3, 4)) == 0
    complete = share.ravel() > 0.7
    noisy = blocks[complete & ~ndimage.maximum_filter(flat, cross.shape).ravel()]
    # If nearly all blocks are flat, as in a clean drawing, they are used too.
    return noisy if len(noisy.mean) >= max(_FEWEST_BLOCKS, 0.02 * flat.size) else blocks[complete]


def _by_brightness(blocks: _Blocks) -> Array:
    """(3, bins): the brightness, and the quiet variance in the middle and high bands."""
    count = min(len(blocks.mean) // _BLOCKS_PER_BIN, 16)
    bins = [blocks[part] for part in np.array_split(np.argsort(blocks.mean), count)]
    rows = [(np.median(b.mean), b.quiet_variance(_MIDDLE), b.quiet_variance(_HIGH)) for b in bins]
    return np.array(rows, float).T


def _signal_dependence(blocks: _Blocks) -> tuple[float, float, float]:
    """The line under the variances at several brightnesses: slope, centre and floor."""
    independent = 0.0, 0.0, 1.0
    if len(blocks.mean) < 4 * _BLOCKS_PER_BIN:
        return independent
    signal, middle, variance = _by_brightness(blocks)
    if np.ptp(signal) == 0 or min(variance.min(), middle.min()) <= 0:
        return independent
    # Texture only ever adds variance, and shows by tilting the spectrum.
    tilt = middle / variance
    weight = np.minimum(1.2 * max(tilt.min(), 1) / tilt, 1) ** 2
    rises = np.geomspace(1, 1000, 60)
    shapes = 1 + (rises[:, None] - 1) * (signal - signal[0]) / np.ptp(signal)
    implied = np.log(variance / shapes)
    excess = implied[:, None, :] - implied[:, :, None]
    misfit = np.where(excess > 0, weight * np.minimum(excess, 1), -2 * excess).mean(2).min(1)
    best = int(misfit.argmin())
    if rises[best] < 1.5 or misfit[best] > 0.6 * misfit[0]:
        return independent
    centre = float(blocks.mean.mean())
    slope = (rises[best] - 1) / np.ptp(signal)
    at_centre = max(1 + slope * (centre - signal[0]), 1)
    return float(slope / at_centre), centre, float(max(1 / at_centre, 0.02))


def _is_correlated(blocks: _Blocks, middle: float, high: float) -> bool:
    """Whether the surplus at middle frequencies is noise, and not the picture's own texture.

    Noise is as strong in typical blocks as in quiet ones, and levels off toward low frequencies.
    Unlike stripes, it fills the band evenly.
    """
    if middle <= 1.5 * high or not high or blocks.evenness < 0.75:
        return False
    typical = _variance(blocks.energy[:, _UPPER], _UPPER)
    tilt = middle / high
    everywhere = typical < min(1 + 0.2 * tilt, 1.9) * blocks.quiet_variance(_UPPER)
    levels_off = 0.9 < blocks.quiet_variance(_LOW) / middle < min(1.3 * tilt**0.2, 2.5)
    return everywhere and levels_off


def _from_neighbours(planes: Array, known: Array | None) -> float:
    """For data too small or too sparse for blocks: from the smaller steps between neighbours."""
    values = planes if known is None else np.where(known, planes, np.nan)
    steps = np.abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (1, 2)]))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    return float(np.quantile(steps, 0.4) / (np.sqrt(2) * special.ndtri(0.7)))
