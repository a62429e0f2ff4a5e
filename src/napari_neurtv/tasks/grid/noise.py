"""Measuring noise from the data alone, in the blocks where the picture is quietest.

Blocks are chosen by evidence that shares no noise with the coefficients being measured, so
texture is avoided without biasing the estimate downward.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, stats

from napari_neurtv.tasks.restoration import Array

_SIDE = 8
_RADIUS = np.hypot(*np.indices((_SIDE, _SIDE))).ravel()
_BANDS = np.stack(
    [(lo <= _RADIUS) & (hi > _RADIUS) for lo, hi in ((1, 2), (2, 4), (4, 6), (6, 99))]
)
_LOW, _MIDDLE, _UPPER, _HIGH = range(4)
_QUIET_SHARE = 0.2
_FEWEST_BLOCKS = 12


@dataclass(frozen=True)
class Noise:
    """Variance = level² · max(floor, 1 + slope · (signal − centre)).

    For correlated noise, `level` is that of the white noise with the same low-frequency power.
    """

    level: float
    slope: float = 0.0
    centre: float = 0.0
    floor: float = 1.0


@dataclass(frozen=True)
class _Blocks:
    mean: Array
    energy: Array  # (blocks, bands): mean squared DCT coefficient
    around: Array  # mean energy of the four neighbouring blocks

    def __getitem__(self, chosen: Array) -> _Blocks:
        return _Blocks(self.mean[chosen], self.energy[chosen], self.around[chosen])

    def quiet_variance(self, band: int) -> float:
        """The variance in one band, in the blocks that everything else says are quiet."""
        others = np.delete(self.energy, band, axis=1).mean(1)
        count = max(round(_QUIET_SHARE * len(others)), _FEWEST_BLOCKS)
        quiet = np.argsort(others + self.around, kind="stable")[:count]
        return _variance(self.energy[quiet, band], band)

    def divided(self, variance: Array) -> _Blocks:
        return _Blocks(self.mean, self.energy / variance[:, None], self.around / variance)


def measure_noise(planes: Array, known: Array | None = None, *, by_signal: bool = True) -> Noise:
    """The noise of one channel's (n, rows, columns) planes, whose gaps are already filled."""
    blocks = _usable_blocks(planes, known) if min(planes.shape[1:]) >= _SIDE else None
    if blocks is None or len(blocks.mean) < _FEWEST_BLOCKS:
        return Noise(_from_neighbours(planes, known))
    slope, centre, floor = _signal_dependence(blocks) if by_signal else (0.0, 0.0, 1.0)
    blocks = blocks.divided(np.maximum(1 + slope * (blocks.mean - centre), floor))
    variance = blocks.quiet_variance(_HIGH)
    if _is_correlated(blocks, variance):
        variance = blocks.quiet_variance(_MIDDLE)
    return Noise(float(np.sqrt(variance)), slope, centre, floor)


def _variance(energies: Array, band: int) -> float:
    """From the median of χ² energies, which a few edges or hot pixels do not move."""
    count = int(_BANDS[band].sum())
    return float(np.median(energies) * count / stats.chi2.median(count))


def _split(planes: Array) -> Array:
    count, rows, columns = len(planes), planes.shape[1] // _SIDE, planes.shape[2] // _SIDE
    whole = planes[:, : rows * _SIDE, : columns * _SIDE]
    return whole.reshape(count, rows, _SIDE, columns, _SIDE).swapaxes(2, 3)


def _usable_blocks(planes: Array, known: Array | None) -> _Blocks:
    pixels = _split(planes)
    spectrum = fft.dctn(pixels, axes=(3, 4), norm="ortho").reshape(*pixels.shape[:3], -1)
    share = np.ones(pixels.shape[:3]) if known is None else _split(known).mean((3, 4))
    # Filled pixels carry no noise of their own.
    energy = np.square(spectrum, dtype=float) @ (_BANDS.T / _BANDS.sum(1))
    energy /= np.maximum(share, 0.5)[..., None]
    cross = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]]) / 4
    around = ndimage.correlate(energy.mean(-1), cross, mode="mirror")
    blocks = _Blocks(spectrum[..., 0].ravel() / _SIDE, energy.reshape(-1, 4), around.ravel())

    # Padding and saturation hide the noise, and so do the blocks that straddle their border.
    flat = np.ptp(pixels, axis=(3, 4)) == 0
    complete = share.ravel() > 0.7
    noisy = blocks[complete & ~ndimage.maximum_filter(flat, (1, 3, 3)).ravel()]
    # With little else, the flat blocks are the picture, as in a clean drawing.
    return noisy if len(noisy.mean) >= max(_FEWEST_BLOCKS, 0.02 * flat.size) else blocks[complete]


def _signal_dependence(blocks: _Blocks) -> tuple[float, float, float]:
    """A robust line through the variance at several brightnesses: slope, centre and floor."""
    independent = 0.0, 0.0, 1.0
    count = min(len(blocks.mean) // 60, 16)
    if count < 4:
        return independent
    bins = [blocks[part] for part in np.array_split(np.argsort(blocks.mean), count)]
    signal = np.array([np.median(part.mean) for part in bins], float)
    variance = np.array([part.quiet_variance(_HIGH) for part in bins])
    if np.ptp(signal) == 0 or variance.min() <= 0:
        return independent
    slope, intercept = stats.siegelslopes(variance, signal)
    ends = np.maximum(intercept + slope * signal[[0, -1]], variance.min())
    steady_rise = stats.kendalltau(signal, variance).statistic > 0.6
    if ends[1] < 1.5 * ends[0] or not steady_rise:
        return independent
    centre = float(blocks.mean.mean())
    at_centre = max(intercept + slope * centre, ends[0])
    return float(slope / at_centre), centre, float(max(ends[0] / at_centre, 0.02))


def _is_correlated(blocks: _Blocks, high: float) -> bool:
    """Whether the surplus at middle frequencies is noise, and not the picture's own texture.

    Noise is as strong in typical blocks as in quiet ones, and levels off toward low frequencies.
    """
    middle = blocks.quiet_variance(_MIDDLE)
    typical = _variance(blocks.energy[:, _UPPER], _UPPER)
    spread = 2.0 if middle > 4 * high else 1.35
    everywhere = typical < spread * blocks.quiet_variance(_UPPER)
    levels_off = blocks.quiet_variance(_LOW) < 2.2 * middle
    return middle > 1.5 * high and everywhere and levels_off


def _from_neighbours(planes: Array, known: Array | None) -> float:
    """For data too small or too sparse for blocks: from the smaller steps between neighbours."""
    values = planes if known is None else np.where(known, planes, np.nan)
    steps = np.abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (1, 2)]))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    return float(np.quantile(steps, 0.4) / (np.sqrt(2) * stats.norm.ppf(0.7)))
