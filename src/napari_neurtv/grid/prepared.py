"""The data as the solver sees it: scaled, with defects marked and gaps roughly filled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.calibration import Calibration, is_spectral, measured_only
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral import subspace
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
    spectra: Array  # gain · basis, with missing channels interpolated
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
    if gamma is not None and is_spectral(task, channels):
        known, basis = _clean_spectra(values, known, basis, calibration.band_noise_level, gamma)
        blank = defects.blank_pixels(raw)
        threshold = gamma * max(calibration.band_noise_level, calibration.noise_level)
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
        spectra=_spectra(basis, gain, calibration.observed),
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
            continue  # no detector made this picture, so its dots are meant
        if noise.slope:
            signal = ndimage.uniform_filter(plane, 5) - noise.centre
            level = level * np.sqrt(np.maximum(1 + noise.slope * signal, max(noise.floor, 0.25)))
        hot[index] = defects.hot_pixels(plane, level, gamma)
    return hot


def _clean_spectra(
    values: Array, known: Array, basis: Array, unit: float, gamma: float
) -> tuple[Array, Array]:
    """Take out stripes and clear impulses and refine the gaps, in place.

    Returns what is still trusted, and the basis with rare spectra added.
    """
    bands = len(basis)
    values /= unit
    for cube, mask in zip(values, known, strict=True):
        for axis in (-2, -1) if cube.ndim > 2 else ():
            cube -= subspace.stripes(cube, mask, basis, axis)
    basis = subspace.with_rare_spectra(values.swapaxes(0, 1).reshape(bands, -1), basis, gamma)
    trusted = known.reshape(len(known), bands, -1).copy()
    for spectra, mask in zip(values.reshape(trusted.shape), trusted, strict=True):
        for start in range(0, spectra.shape[1], 4096):
            part = np.s_[:, start : start + 4096]
            spectra[part], mask[part] = subspace.without_outliers(
                spectra[part], mask[part], basis, 1.3 * gamma
            )
    values *= unit
    return trusted.reshape(known.shape), basis


def _spectra(basis: Array, gain: Array, observed: Array) -> Array:
    """Each component in the data's units. A missing channel follows the live ones beside it."""
    spectra: Array = gain[:, None] * basis
    live, absent = np.flatnonzero(observed & (gain > 0)), np.flatnonzero(~observed)
    for column in spectra.T if live.size else ():
        column[absent] = np.interp(absent, live, column[live])
    return spectra
