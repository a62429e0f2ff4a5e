"""Offsets of whole rows, as a sensor's readout adds them. Transpose a plane for its columns.

An offset is common to all segments of a row, most rows have one, and they vary at random from
row to row. A line of the scene fails one of these tests, and a grating fails the last.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import quantiles, robust_spread

_SEGMENT = 16
_FEWEST_ROWS, _FEWEST_SEGMENTS = 24, 3
_SIGNIFICANCE = 5.0  # standard errors
# Offsets that are random from row to row have at least this share of their power at most
# frequencies.
_LEAST_FLATNESS = 0.3
# Blurs, in rows, between which offsets are estimated. Slower ones cannot be told from shading.
_BLURS = (0.7, 1.5, 3.0, 6.0, 12.0)
_SCENE_EXCESS = 2.5  # a profile with this many times the offsets' power holds a line of the scene


def _segments(planes: Array) -> Array:
    """(..., rows, segments): the means of each row's segments."""
    starts = np.arange(planes.shape[-1] // _SEGMENT) * _SEGMENT
    lengths = np.diff(starts, append=planes.shape[-1])
    return np.asarray(np.add.reduceat(planes, starts, -1, dtype=float) / lengths)


def _is_too_small(shape: tuple[int, ...]) -> bool:
    return shape[-2] < _FEWEST_ROWS or shape[-1] < _FEWEST_SEGMENTS * _SEGMENT


def row_offset_sigma(planes: Array) -> float:
    """The standard deviation of the row offsets of (n, rows, columns), or 0 if there are none."""
    if _is_too_small(planes.shape):
        return 0.0
    # The scaled second difference keeps a white sequence's variance, and little of the scene.
    detail = np.diff(_segments(planes), 2, axis=1) / np.sqrt(6)
    left, right = (quantiles(half, 0.5, -1) for half in np.array_split(detail, 2, axis=-1))
    both, apart = robust_spread(left + right) ** 2 / 4, robust_spread(left - right) ** 2 / 4
    # Medians of neighbouring rows have an error of about 4 / √n as variances.
    if both <= apart * np.exp(_SIGNIFICANCE * 4 / np.sqrt(left.size)) or not apart:
        return 0.0
    rows = left.shape[1]
    window = np.hanning(rows) / np.sqrt(np.mean(np.hanning(rows) ** 2))
    upper = np.arange(rows // 2, rows)
    response = (2 - 2 * np.cos(np.pi * upper / rows)) / np.sqrt(6)
    power = (
        robust_spread(fft.dct((left + right) / 2 * window, norm="ortho")[:, upper] / response) ** 2
    )
    return float(np.sqrt(both - apart)) if power - apart > _LEAST_FLATNESS * (both - apart) else 0.0


def row_offsets(plane: Array, sigma: float) -> Array:
    """(rows, 1): a Wiener estimate, band by band, from the segments where the scene is quiet."""
    offsets = np.zeros((len(plane), 1))
    if _is_too_small(plane.shape):
        return offsets
    segments, impulse = _segments(plane), np.eye(201)[100]

    def blurred(values: Array, blur: float) -> Array:
        return np.asarray(ndimage.gaussian_filter1d(values, blur, axis=0)) if blur else values

    for fine, coarse in pairwise((0, *_BLURS)):
        band = blurred(segments, fine) - blurred(segments, coarse)
        prior = sigma**2 * np.sum((blurred(impulse, fine) - blurred(impulse, coarse)) ** 2)
        scatter = np.square(band - np.median(band, 1, keepdims=True))
        scatter = blurred(scatter, 2 + 2 * coarse)
        weights = 1 / (scatter + 0.5 * np.median(scatter, 1, keepdims=True) + 1e-4 * prior)
        total = weights.sum(1, keepdims=True)
        profile = (weights * band).sum(1, keepdims=True) / total
        # Broad features of the scene span several segments, which then err together.
        error = (1 + coarse / 4) / total
        scene = np.maximum(blurred(profile**2, 1.5 * coarse) - _SCENE_EXCESS * (prior + error), 0)
        offsets += profile * prior / (prior + error + 4 * scene)
    return np.asarray(offsets - offsets.mean())
