"""The data as the solver sees it: scaled, with defects marked and gaps roughly filled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.defaults import only_fills
from napari_neurtv.grid.calibration import (
    Calibration,
    outlier_threshold,
)
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral.calibration import CubeCalibration
from napari_neurtv.noise import defects
from napari_neurtv.noise.estimation import line_offsets
from napari_neurtv.noise.model import ChannelNoise
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import Task

_NO_NOISE = 1e-5  # of the range; what rounding leaves of a ground of one value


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
    impulse_threshold: float | None  # for the solver's sparse term
    places: tuple[Array, Array]  # the rows and the columns, from 0 to 1 across the field of view
    has_offsets: bool  # `values` lacks stripes or line offsets that the data has
    noise_level: float  # in the data's units


def prepare(
    raw: Array,
    known: Array,
    calibration: Calibration,
    task: Task,
    settings: Settings,
    places: tuple[Array, Array],
) -> Prepared:
    if calibration.cube:
        return _prepare_cube(raw, known, calibration, calibration.cube, settings, places)
    channels = len(calibration.scale)
    raw, known = raw[:, :channels], known[:, :channels]
    denoises = not only_fills(task, settings)
    if denoises and calibration.noise.stuck_values:
        known = known & ~defects.stuck_pixels(raw, known, calibration.noise.stuck_values)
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

    gamma, noise = outlier_threshold(task, settings), calibration.channel_noise
    if denoises and raw.ndim > 3:
        hot, planes = np.zeros(values.shape, bool), list(np.ndindex(values.shape[:-2]))

        def find(index: tuple[int, ...]) -> None:
            hot[index] = _hot_pixels(values[index], noise[index[1]], places, gamma)

        list(workers.each(find, planes if settings.remove_hot_pixels else ()))
        if hot.any():
            known = known & ~hot
            fill_gaps(values, known)
        for index in planes:
            values[index] -= line_offsets(values[index], noise[index[1]].line_sigmas)
    values[:, ~calibration.observed] = 0
    return Prepared(
        values=values,
        known=None if known.all() else known,
        basis=calibration.basis,
        offset=offset,
        gain=gain,
        loadings=_loadings(calibration.basis, gain, calibration.observed),
        blank=None,
        impulse_threshold=None,
        places=places,
        has_offsets=any(any(each.line_sigmas) for each in noise),
        noise_level=_noise_level(calibration, gain),
    )


def _prepare_cube(
    raw: Array,
    known: Array,
    calibration: Calibration,
    cube: CubeCalibration,
    settings: Settings,
    places: tuple[Array, Array],
) -> Prepared:
    gamma = outlier_threshold("denoise_hsi", settings)
    clean = cube.clean(raw, known, settings, gamma)
    # The impulses are out by now. The paper's solver goes on looking for them, in even noise.
    looks = settings.preset == "paper" and settings.remove_hot_pixels
    return Prepared(
        values=clean.values,
        known=None if clean.trusted.all() else clean.trusted,
        basis=clean.basis,
        offset=clean.offset,
        gain=clean.gain,
        loadings=_loadings(clean.basis, clean.gain, calibration.observed),
        blank=clean.blank if clean.blank.any() else None,
        impulse_threshold=gamma / cube.extent if looks and not cube.law.counts_photons else None,
        places=places,
        has_offsets=True,
        noise_level=_noise_level(calibration, clean.gain),
    )


def _noise_level(calibration: Calibration, gain: Array) -> float:
    variances = calibration.component_variance * calibration.noise.powers.mean((1, 2))
    return math.sqrt(np.mean(variances) * np.mean(gain**2))


def _hot_pixels(
    plane: Array, noise: ChannelNoise, places: tuple[Array, Array], gamma: float
) -> Array:
    if noise.sigma < _NO_NOISE:
        return np.zeros(plane.shape, bool)  # no detector made this picture, so its dots are meant

    def sigma_at(signal: Array, rows: Array, columns: Array) -> Array:
        return np.asarray(np.sqrt(noise.at_place(signal, places[0][rows], places[1][columns])))

    least = math.sqrt(noise.variance.min() * noise.field.min())
    return defects.hot_pixels(plane, sigma_at, least, gamma)


def _loadings(basis: Array, gain: Array, observed: Array) -> Array:
    """Each component in the data's units. A missing channel is interpolated from its neighbours."""
    loadings: Array = gain[:, None] * basis
    live, absent = np.flatnonzero(observed & (gain > 0)), np.flatnonzero(~observed)
    for column in loadings.T if live.size else ():
        column[absent] = np.interp(absent, live, column[live])
    return loadings
