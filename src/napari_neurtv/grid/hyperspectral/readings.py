"""Readings of a cube's noise: the checkerboard contrast of 2×2 pixels, in each band.

Each comes with the brightness of the 12 pixels around them, whose noise is not their own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.eigen import leading, noise_edge
from napari_neurtv.noise.blocks import robust_spread

# Pools of readings are cut at these. Bright places are rare and hold most of the noise.
QUANTILES = np.array([0.15, 0.4, 0.65, 0.85, 0.96])
_WANTED, _FEWEST_PATCHES = 2**17, 256
# A patch's 2×2 pixels and then those around them, in a plane and on a line.
_SQUARE = np.divmod([5, 6, 9, 10, 0, 1, 2, 3, 4, 7, 8, 11, 12, 13, 14, 15], 4)
_LINE = np.zeros(16, int), np.array([6, 7, 8, 9, 0, 1, 2, 3, 4, 5, 10, 11, 12, 13, 14, 15])
_CONTRASTS = np.array([[1, -1, -1, 1], [1, 1, -1, -1], [1, -1, 1, -1]], np.float32) / 2
_IMPULSE, _PULSE = 4.0, 6.0  # in standard deviations, and in photons
_SPARSE, _FEW, _COMMON = 0.15, 0.015, 0.002  # shares of the values
_TRAILING, _PULSE_MEDIANS = 3.6, 12.0  # an exponential's 97th centile is 5 of its medians
_FINER = np.prod(np.array([1, -3, 3, -1], np.float32)[np.array(_SQUARE)], 0) / 20
_FEWEST_BANDS, _MOST_TEXTURES = 9, 16
_WILD = 1e6  # units
_LEAST_FREEDOM = 0.15
_MOST_SHARED = 8.0  # times the rest; noise that bands share gives no direction more power
_LEAST_CORRELATION, _BAND_LAGS = 0.1, 6


@dataclass(frozen=True, eq=False)
class Readings:
    """Arrays are (bands, patches), of (data − origin) / unit, so that squares fit in float32."""

    mean: Array
    contrast: Array  # has the variance of one pixel
    around: Array
    usable: Array
    impulse_share: float  # of the readings, which were set aside
    origin: float
    unit: float

    def by_band(self, most: float = np.inf) -> tuple[Array, Array, Array]:
        """The mean, the variance and its relative error, which is infinite if there is none.

        Readings count as at `most` that many standard deviations.
        """
        count = np.maximum(self.usable.sum(1), 1)
        power = np.square(self.contrast, dtype=float) * self.usable
        for _ in range(3 if most < np.inf else 0):
            power = np.minimum(power, most**2 * power.sum(1, keepdims=True) / count[:, None])
        variance = power.sum(1) / count
        error = np.sqrt((power**2).sum(1)) / np.maximum(power.sum(1), 1e-300)
        mean = (self.mean * self.usable).sum(1, dtype=float) / count
        return mean, variance, np.where(variance > 0, error, np.inf)

    def band_correlation(self) -> Array:
        """Between bands 1, 2, … apart, as far as there is any."""
        if len(self.contrast) < 4 * _BAND_LAGS:
            return np.zeros(0)
        white = self.contrast * self.usable
        white /= np.sqrt(np.mean(white**2, 1, keepdims=True)) + 1e-20
        lags = range(1, _BAND_LAGS + 1)
        found = np.array([np.median(np.mean(white[k:] * white[:-k], 1)) for k in lags])
        return found[np.cumprod(found > 0) > 0] if found[0] > _LEAST_CORRELATION else np.zeros(0)


def take_readings(cube: Array, known: Array) -> Readings | None:
    """From all over (bands, planes, rows, columns). None if it is too small or too sparse."""
    if (patches := _patches(cube, known)) is None:
        return None
    values, seen = patches
    whole = np.asarray(seen[:4].all(0))
    if not whole.any():
        return None
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    origin = float(np.median(values[0][whole]))
    sizes = np.abs(values[0][whole] - origin)
    unit = float(np.quantile(sizes, 0.99)) or float(sizes.max()) or 1.0
    values = np.clip((values - origin) / unit, -_WILD, _WILD).astype(np.float32)
    if not seen.all():
        values[~seen] = 0
        values = np.where(seen, values, values.sum(0) / np.maximum(seen.sum(0), 1).astype("f4"))
    inner, ring = values[:4], np.sort(values[4:], axis=0)
    median = (ring[5] + ring[6]) / 2
    steps = inner - median
    plain = _impulse_limit(steps[0], ring[2:10].mean(0), whole)
    limit = np.maximum(plain, 4 * (ring[8] - ring[3]))
    # Dead and saturated bands say nothing about noise.
    usable = whole & (abs(steps).max(0) <= limit) & (np.ptp(inner, axis=(0, 2)) > 0)[:, None]
    around = median + np.clip(ring - median, -limit, limit).mean(0)
    contrast, *slopes = np.tensordot(_CONTRASTS, inner, 1) * usable
    if len(cube) < _FEWEST_BANDS and min(cube.shape[2:]) >= 4:
        # Few bands cannot show their texture, but less of a smooth scene is in a finer contrast.
        finer = np.tensordot(_FINER, values, 1) * usable
        if np.mean(finer**2) < 0.7 * np.mean(contrast**2):
            contrast = finer
    # At an edge an impulse passes for the scene, until the other bands have taken that out.
    left = _without_texture(contrast, np.array(slopes), usable, contrast)
    usable &= abs(left) <= 0.85 * plain
    left = _without_texture(contrast * usable, np.array(slopes) * usable, usable, left * usable)
    share = 1 - usable.sum() / max(whole[usable.any(1)].sum(), 1)
    return Readings(inner.mean(0), left, around, usable, float(share), origin, unit)


def _patches(cube: Array, known: Array) -> tuple[Array, Array] | None:
    """(16, bands, patches) of the values, and of where they are known."""
    bands, planes, rows, columns = cube.shape
    down, across = _SQUARE if min(rows, columns) >= 4 else _LINE[:: 1 if columns > rows else -1]
    if rows <= down.max() or columns <= across.max():
        return None
    stride = 2 if planes * rows * columns > 8 * _FEWEST_PATCHES else 1
    counts = (
        planes,
        (rows - down.max() - 1) // stride + 1,
        (columns - across.max() - 1) // stride + 1,
    )
    total = int(np.prod(counts))
    wanted = min(total, max(_WANTED // bands, _FEWEST_PATCHES))
    chosen = np.sort(np.random.default_rng(0).choice(total, wanted, replace=False))
    plane, top, left = np.unravel_index(chosen, counts)
    at = (plane * rows + stride * top + down[:, None]) * columns + stride * left + across[:, None]
    values, seen = (each.reshape(bands, -1).take(at, 1).swapaxes(0, 1) for each in (cube, known))
    return np.ascontiguousarray(values), np.ascontiguousarray(seen)


def _impulse_limit(steps: Array, ground: Array, whole: Array) -> Array:
    """How far from the median around it a value may be, from the usual `steps` on such `ground`."""
    sizes, limit = abs(steps).reshape(-1), np.zeros(steps.size, np.float32)
    moved = sizes[whole.reshape(-1) & (sizes > 0)]
    photon = np.quantile(moved, 0.4) if moved.size else 0
    order = np.argsort(ground, axis=None)
    order = order[whole.reshape(-1)[order]]
    for pool in np.split(order, (np.append(QUANTILES, (0.99, 0.997)) * order.size).astype(int)):
        if pool.size:
            # Among few photons many steps are 0, and most of the rest are of one photon.
            is_sparse = np.mean(sizes[pool] == 0) > _SPARSE
            limit[pool] = max(_IMPULSE * robust_spread(sizes[pool]), is_sparse * _PULSE * photon)
    limit = np.maximum(limit.reshape(steps.shape), _IMPULSE * robust_spread(steps, 1)[:, None])
    # A multiplying detector gives its photons heights that trail off, and impulses have their own.
    over = (steps - limit)[whole & (steps > limit)]
    if over.size > max(_COMMON * whole.sum(), 4 * np.count_nonzero(whole & (steps < -limit)), 20):
        middle, high = np.quantile(over, (0.5, 0.97))
        # Where many just pass the limit, they are the largest of impulses amid strong noise.
        is_apart = over.size < _FEW * whole.sum() or middle > np.median(limit[steps > limit]) / 2
        if high > _TRAILING * middle and is_apart:
            limit += _PULSE_MEDIANS * middle
    return np.asarray(limit)


def _without_texture(contrast: Array, slopes: Array, usable: Array, noise: Array) -> Array:
    """The contrast outside the scene's spectra, which the same pixels' two `slopes` show.

    Noise is as strong in the slopes as in the contrast, even where bands share it. `noise` is an
    earlier result, which gives the bands their weights.
    """
    by_band = np.sqrt(np.mean(noise**2, 1, keepdims=True))
    is_lit = by_band[:, 0] > 0.1 * np.median(by_band[by_band > 0] if by_band.any() else 1)
    bands, patches = int(is_lit.sum()), contrast.shape[1]
    if not (most := min(_MOST_TEXTURES, bands // 2, patches // 8)):
        return contrast
    result, by_band = contrast.copy(), by_band[is_lit]
    contrast, slopes, usable = contrast[is_lit], slopes[:, is_lit], usable[is_lit]
    scale = by_band * np.sqrt(np.mean((slopes / by_band) ** 2, (0, 1)) + 0.2)
    white = contrast / scale
    strengths, vectors = leading(np.hstack(slopes / scale), most)
    own = np.mean((vectors.T @ white) ** 2, 1)
    rest = (bands * np.mean(white**2) - own.sum()) / (bands - most)
    is_scene = strengths > 1.3 * noise_edge(bands, 2 * patches) * own
    vectors = vectors[:, (is_scene | (own > _MOST_SHARED * rest)) & (own > 1.2 * rest)]
    for _ in range(3):
        shared = vectors @ (vectors.T @ white)
        white = np.where(usable, white, shared)
    # A band that is nearly a spectrum by itself has no others to tell its texture.
    freedom = 1 - (vectors**2).sum(1, keepdims=True)
    left = (white - shared) * scale / np.sqrt(np.maximum(freedom, _LEAST_FREEDOM))
    result[is_lit] = np.where(freedom > _LEAST_FREEDOM, left, contrast)
    return result
