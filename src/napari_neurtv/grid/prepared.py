"""The data as the solver sees it: scaled, with defects marked and gaps roughly filled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.calibration import Calibration, is_hyperspectral, measured_only
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral.cleaning import remove_sparse_noise
from napari_neurtv.noise import defects
from napari_neurtv.noise.estimation import Noise
from napari_neurtv.tasks import Task


@dataclass(frozen=True, eq=False)
class Prepared:
    """Arrays are (slices, channels, *spatial), without an alpha channel.

    In the data's units, a channel is offset + gain · (basis · field); a constant one has no gain.
    """

    values: Array
    known: Array | None  # None when all is known
    basis: Array
    offset: Array
    gain: Array
    loadings: Array  # gain · basis, with missing channels interpolated
    blank: Array | None  # a cube's no-data pixels, which stay as they are
    impulse_threshold: float | None  # for the solver's sparse term; cubes only
    noise_level: float  # in the data's units


def prepare(
    raw: Array, known: Array, calibration: Calibration, task: Task, gamma: float | None
) -> Prepared:
    """Without `gamma`, nothing is taken for sparse noise."""
    channels = len(calibration.scale)
    raw, known = raw[:, :channels], known[:, :channels]
    if gamma is not None:
        known = measured_only(raw, known, calibration.stuck_values, task)
    values = np.zeros(raw.shape, np.float32)
    offset, gain = calibration.offset.copy(), calibration.scale.copy()
    for c in range(channels):
        seen = raw[:, c][known[:, c]]
        if seen.size and seen.min() == seen.max():
            offset[c], gain[c] = seen[0], 0.0
            continue
        for source, mask, target in zip(raw[:, c], known[:, c], values[:, c], strict=True):
            np.divide(source - offset[c], gain[c], out=target, where=mask, casting="same_kind")
    fill_gaps(values, known)

    basis, blank, threshold = calibration.basis, None, None
    if gamma is not None and is_hyperspectral(task, channels):
        level = max(math.sqrt(np.mean([each.level**2 for each in calibration.channel_noise])), 2e-3)
        known, basis = remove_sparse_noise(values, known, basis, level, gamma)
        blank = defects.blank_pixels(raw)
        threshold = gamma * max(level, calibration.noise_level)
    elif gamma is not None and raw.ndim > 3:
        hot = _hot_pixels(values, calibration.channel_noise, gamma)
        if hot.any():
            known = known & ~hot
            fill_gaps(values, known)
    values[:, ~calibration.observed] = 0
    return Prepared(
        values=values,
        known=None if known.all() else known,
        basis=basis,
        offset=offset,
        gain=gain,
        loadings=_loadings(basis, gain, calibration.observed),
        blank=blank,
        impulse_threshold=threshold,
        noise_level=calibration.noise_level * float(np.sqrt(np.mean(gain**2))),
    )


def _hot_pixels(values: Array, channel_noise: tuple[Noise, ...], gamma: float) -> Array:
    hot = np.zeros(values.shape, bool)
    for index in np.ndindex(values.shape[:-2]):
        plane, noise = values[index], channel_noise[index[1]]
        level: Array | float = noise.level
        if noise.level < 1e-5:
            continue  # a noise-free picture is synthetic, so isolated pixels are content
        if noise.slope:
            signal = ndimage.uniform_filter(plane, 5) - noise.centre
            level = level * np.sqrt(np.maximum(1 + noise.slope * signal, max(noise.floor, 0.25)))
        hot[index] = defects.hot_pixels(plane, level, gamma)
    return hot


def _loadings(basis: Array, gain: Array, observed: Array) -> Array:
    """Each component in the data's units. A missing channel is interpolated from its neighbours."""
    loadings: Array = gain[:, None] * basis
    live, absent = np.flatnonzero(observed & (gain > 0)), np.flatnonzero(~observed)
    for column in loadings.T if live.size else ():
        column[absent] = np.interp(absent, live, column[live])
    return loadings
