"""Simulated cubes of photon counts, as several kinds of instrument would record them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from skimage import data

Array = np.ndarray


def _smooth(rng: Generator, side: int, width: float, count: int) -> Array:
    fields = ndimage.gaussian_filter(rng.normal(size=(side, side, count)), (width, width, 0))
    return fields / fields.std((0, 1))


def _picture(rng: Generator, side: int) -> Array:
    picture = getattr(data, rng.choice(["camera", "coins", "brick", "gravel"]))()[::2, ::2] / 255
    top, left = (rng.integers(n - side + 1) for n in picture.shape)
    return picture[top : top + side, left : left + side]


def _peaks(rng: Generator, bands: int, count: int, width: float, kinds: int) -> Array:
    centres = rng.uniform(0.08, 0.92, (kinds, count, 1)) * bands
    bells = np.exp(-(((np.arange(bands) - centres) / max(width * bands, 0.6)) ** 2) / 2)
    return (bells * rng.uniform(0.1, 1, (kinds, count, 1))).sum(1)


def _phases(rng: Generator, side: int, count: int) -> Array:
    shares = np.exp(8 * _smooth(rng, side, side / 12, count))
    return shares / shares.sum(-1, keepdims=True)


def lifetimes(rng: Generator, side: int, bands: int) -> Array:
    """Cells on a dark ground, whose decay time varies smoothly."""
    cells, detail, decay = np.moveaxis(_smooth(rng, side, side / 14, 3), -1, 0)
    brightness = 0.02 + _picture(rng, side) * np.exp(0.4 * detail) / (1 + np.exp(-8 * cells))
    time = np.arange(bands) / bands - 0.1
    curves = np.exp(-time.clip(0) / (0.15 * np.exp(0.3 * decay[..., None]))) * (time >= 0)
    return brightness[..., None] * ndimage.gaussian_filter1d(curves + 0.005, bands / 100)


def x_rays(rng: Generator, side: int, bands: int) -> Array:
    """Grains of four phases, with narrow lines on a weak continuum."""
    energy = np.linspace(0.02, 1, bands)
    continuum = 0.3 * energy * np.exp(-5 * energy)
    return _phases(rng, side, 4) @ (_peaks(rng, bands, 4, 0.004, 4) + continuum)


def energy_loss(rng: Generator, side: int, bands: int) -> Array:
    """Edges on a falling background, in a specimen of uneven thickness."""
    energy = np.linspace(1, 3, bands)
    edges = np.array([0.4 * (energy > at) * energy**-3 for at in (1.3, 1.8, 2.2)])
    spectra = energy**-3 + ndimage.gaussian_filter1d(edges, bands / 200)
    return (0.6 + _picture(rng, side))[..., None] * (_phases(rng, side, 3) @ spectra)


def raman(rng: Generator, side: int, bands: int) -> Array:
    """Many sharp lines over fluorescence, and one line that shifts with strain."""
    glow, strain = np.moveaxis(_smooth(rng, side, side / 8, 2), -1, 0)[..., None]
    shift = np.linspace(0, 1, bands)
    line = np.exp(-(((shift - 0.5 - 0.002 * strain) / max(0.005, 0.6 / bands)) ** 2) / 2)
    lines = _phases(rng, side, 3) @ _peaks(rng, bands, 10, 0.003, 3) + line
    return lines * (0.3 + _picture(rng, side))[..., None] + 0.2 * np.exp(0.3 * glow + shift)


def dyes(rng: Generator, side: int, bands: int) -> Array:
    """Spectral confocal: four broad emissions, in structures on a black ground."""
    fine, coarse = _smooth(rng, side, 1.5, 4), _smooth(rng, side, side / 10, 4)
    return ((fine + 0.5).clip(0) * coarse.clip(0)) @ _peaks(rng, bands, 1, 0.08, 4)


SCENES: dict[str, Callable[[Generator, int, int], Array]] = {
    "FLIM": lifetimes, "EDS": x_rays, "EELS": energy_loss, "Raman": raman, "confocal": dyes,
}  # fmt: skip


def record(rng: Generator, mean: Array, detector: str) -> tuple[Array, Array]:
    """What the detector gives for `mean` photons, and the mean of that."""
    photons = rng.poisson(mean)
    if detector == "counter":
        return photons.astype("u4"), mean
    if detector == "scaled":
        return 3.7 * photons + 100, 3.7 * mean + 100
    if detector == "camera":
        return np.round(2.2 * photons + rng.normal(100, 2, mean.shape)), 2.2 * mean + 100
    if detector == "photomultiplier":
        return np.round(rng.gamma(2 * photons + 1e-9, 5)), 10 * mean
    if detector == "multiplying camera":
        return np.round(rng.gamma(photons + 1e-9, 50) + rng.normal(0, 3, mean.shape)), 50 * mean
    if detector == "calibrated":
        gains = 1e-4 * np.exp(
            rng.normal(0, 0.2, mean.shape[-1]) + np.linspace(0, 1, mean.shape[-1])
        )
        return gains * (photons + rng.normal(0, 0.5, mean.shape)), gains * mean
    if detector == "blurred":
        blurred = ndimage.gaussian_filter1d(np.array([photons, mean]), 0.9)
        return 4 * blurred[0] + rng.normal(0, 1, mean.shape), 4 * blurred[1]
    raise ValueError(f"there is no detector {detector!r}")


DETECTORS = ("counter", "scaled", "camera", "photomultiplier", "calibrated", "blurred")
DETECTORS += ("multiplying camera",)
