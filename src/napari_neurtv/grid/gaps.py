"""A first guess at missing values, from coarse to fine."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array


def fill_gaps(values: Array, known: Array) -> None:
    """Overwrite the unknown entries of (slices, channels, *spatial) with a smooth guess.

    A channel with nothing known is interpolated from the channels beside it, or else set to 0.
    """
    if known.all():
        return
    for planes, masks in zip(values, known, strict=True):
        observed = np.flatnonzero(masks.reshape(len(masks), -1).any(1))
        for channel in observed:
            plane, mask = planes[channel], masks[channel]
            if not mask.all():
                guess = _guess(np.where(mask, plane, 0), mask.astype(plane.dtype))
                np.copyto(plane, guess, where=~mask)
        for channel in np.setdiff1d(np.arange(len(masks)), observed):
            if not observed.size:
                planes[channel] = 0
                continue
            at = np.interp(channel, observed, np.arange(observed.size))
            below, above = observed[int(at)], observed[int(np.ceil(at))]
            planes[channel] = planes[below] + float(at % 1) * (planes[above] - planes[below])


def _guess(total: Array, weight: Array) -> Array:
    """Normalised convolution that falls back on the half-size guess where data is scarce."""
    if max(total.shape) <= 2:
        return np.full_like(total, total.sum() / weight.sum())
    coarse = _guess(_halve(total), _halve(weight))
    for axis, length in enumerate(total.shape):
        coarse = coarse.take(np.arange(length) // 2, axis)
    coarse = _blur(coarse)
    return np.asarray(coarse + _blur(total - weight * coarse) / (_blur(weight) + 0.02))


def _blur(array: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(array, 1.0, truncate=2.5))


def _halve(array: Array) -> Array:
    for axis, length in enumerate(array.shape):
        array = np.add.reduceat(array, np.arange(0, length, 2), axis)
    return array
