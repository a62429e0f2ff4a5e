"""Simulated recordings: scenes from scikit-image or from a seed, as many detectors would see them.

The noise constants are fitted on these, never on the recordings that the plugin is scored on.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from skimage import color, data, draw, transform

Array = np.ndarray
_GREY = ("camera", "brick", "coins", "moon", "cell", "gravel", "astronaut", "chelsea", "retina")
_COLOUR = ("astronaut", "coffee", "chelsea", "immunohistochemistry", "rocket", "hubble_deep_field")


class Recording(NamedTuple):
    name: str
    noisy: Array
    clean: Array  # the mean of endless exposures, from about 0 to 1


def _photograph(rng: Generator, side: int, names: tuple[str, ...]) -> Array:
    picture = getattr(data, rng.choice(names))() / 255
    picture = np.pad(picture, [(0, max(side - n, 0)) for n in picture.shape[:2]]
                     + [(0, 0)] * (picture.ndim - 2), "symmetric")  # fmt: skip
    top, left = (rng.integers(n // 8 * (n > 1000), n - side + 1) for n in picture.shape[:2])
    return picture[top : top + side, left : left + side]


def photograph(rng: Generator, side: int) -> Array:
    picture = _photograph(rng, side, _GREY)
    return color.rgb2gray(picture) if picture.ndim == 3 else picture


def _field(rng: Generator, side: int, width: float) -> Array:
    smooth = ndimage.gaussian_filter(rng.normal(size=(side, side)), width, mode="wrap")
    return smooth / smooth.std()


def _through_optics(rng: Generator, dye: Array) -> Array:
    """A point spread of 0.7 to 3 pixels, out-of-focus haze, and a dark ground."""
    sharp = ndimage.gaussian_filter(dye, np.exp(rng.uniform(np.log(0.7), np.log(3))))
    light = sharp + rng.uniform(0, 1.5) * ndimage.gaussian_filter(dye, 12)
    return 0.02 + np.minimum(light / np.quantile(light, 0.999), 1.3)


def filaments(rng: Generator, side: int) -> Array:
    dye = np.zeros((side, side))
    for _ in range(rng.integers(10, 150)):
        corners = rng.integers(0, side, (3, 2))
        dye[draw.bezier_curve(*corners.ravel(), 1, dye.shape)] += rng.lognormal(0, 0.7)
    return _through_optics(
        rng, dye * np.exp(0.5 * _field(rng, side, 15) + 0.3 * _field(rng, side, 2))
    )


def puncta(rng: Generator, side: int) -> Array:
    density = np.exp(rng.uniform(-7, -3.5) + _field(rng, side, 20))
    return _through_optics(rng, rng.poisson(density) * rng.lognormal(0, 0.5, density.shape))


def nuclei(rng: Generator, side: int) -> Array:
    inside = _field(rng, side, rng.uniform(5, 25)) > rng.uniform(-0.2, 0.7)
    grain = sum(_field(rng, side, width) for width in (1, 3, 9))
    return _through_optics(rng, inside * np.exp(rng.uniform(0.05, 0.3) * grain))


def _unit(noise: Array) -> Array:
    return noise / noise.std()


def _jpeg(picture: Array, quality: int) -> Array:
    file = io.BytesIO()
    Image.fromarray((picture.clip(0, 1) * 255).round().astype("u1")).save(
        file, "JPEG", quality=int(quality)
    )
    return np.asarray(Image.open(file)) / 255


def white(rng: Generator, clean: Array, level: float) -> Array:
    return clean + rng.normal(0, level, clean.shape)


def photons(rng: Generator, clean: Array, level: float) -> Array:
    gain = level**2 / clean.mean()
    return gain * rng.poisson(clean / gain) + rng.normal(
        0, rng.uniform(0, 0.5) * level, clean.shape
    )


def pulses(rng: Generator, clean: Array, level: float) -> Array:
    """A photomultiplier, whose bandwidth spreads each pulse along the line."""
    gain, shape = 2 * level**2 / clean.mean(), rng.uniform(1, 4)
    heights = rng.gamma(shape * rng.poisson(clean / gain) + 1e-9, gain / shape)
    return clean + ndimage.gaussian_filter1d(heights - clean, rng.uniform(0.2, 0.55), axis=1)


def speckle(rng: Generator, clean: Array, level: float) -> Array:
    looks = max((clean.mean() / level) ** 2, 1)
    return clean * rng.gamma(looks, 1 / looks, clean.shape)


def uneven(rng: Generator, clean: Array, level: float) -> Array:
    rows, columns = np.indices(clean.shape) / len(clean)
    distance = np.hypot(rows - rng.random(), columns - rng.random())
    return clean + level * _unit(rng.normal(size=clean.shape) * (rng.uniform(0.1, 0.5) + distance))


def grain(rng: Generator, clean: Array, level: float) -> Array:
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), rng.uniform(0.5, 2))
    return clean + 0.6 * level * _unit(noise)


def scan_lines(rng: Generator, clean: Array, level: float) -> Array:
    noise = rng.normal(size=clean.shape)
    noise = ndimage.gaussian_filter1d(noise, rng.uniform(0.6, 2.5), axis=rng.integers(2))
    return clean + 0.8 * level * _unit(noise)


def resampled(rng: Generator, clean: Array, level: float) -> Array:
    """Photon noise of a picture that was enlarged."""
    small = transform.rescale(clean, 1 / rng.uniform(1.2, 2.5)).clip(0)
    noise = photons(rng, small, level) - small
    return clean + transform.resize(noise, clean.shape, order=rng.choice([1, 3]), clip=False)


def compressed(rng: Generator, clean: Array, level: float) -> Array:
    return (
        _jpeg(white(rng, 0.15 + 0.7 * clean, 0.5 * level), rng.integers(50, 95)) / 0.7 - 0.15 / 0.7
    )


def line_offsets(rng: Generator, clean: Array, level: float) -> Array:
    shape = (len(clean), 1) if rng.random() < 0.5 else len(clean)
    return white(rng, clean, 0.7 * level) + rng.normal(0, rng.uniform(0.1, 0.7) * level, shape)


def camera(rng: Generator, clean: Array, level: float) -> Array:
    """Photons on a Bayer mosaic, interpolated, with smoothed chroma, a tone curve and JPEG."""
    light = clean**2.2
    mosaic = np.zeros(clean.shape, bool)
    mosaic[::2, ::2, 0] = mosaic[1::2, ::2, 1] = mosaic[::2, 1::2, 1] = mosaic[1::2, 1::2, 2] = True
    noise = (photons(rng, light + 0.01, 0.4 * level) - light - 0.01) * mosaic
    tent = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    noise = ndimage.convolve(noise, tent) / ndimage.convolve(1.0 * mosaic, tent)
    grey = noise.mean(-1, keepdims=True)
    chroma = ndimage.gaussian_filter(noise - grey, rng.uniform(0.3, 2), axes=(0, 1))
    return _jpeg((light + grey + 1.5 * chroma).clip(0) ** (1 / 2.2), rng.integers(88, 99))


Detector = Callable[[Generator, Array, float], Array]
GREY_DETECTORS: tuple[Detector, ...] = (
    white, photons, pulses, speckle, uneven, grain, scan_lines, resampled, compressed, line_offsets,
    photons,
)  # fmt: skip
SCENES = (photograph, filaments, puncta, photograph, nuclei)


def recordings(count: int, side: int = 256, seed: int = 0) -> Iterator[Recording]:
    """Every detector in turn, on every kind of scene, with noise of 2% to 20% of the range."""
    pairs = zip(cycle(SCENES), cycle(GREY_DETECTORS), strict=False)
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        level = np.exp(rng.uniform(np.log(0.02), np.log(0.2)))
        if index % 6 == 5:
            detector, name = (white, camera, camera)[index // 6 % 3], "colour"
            clean = _photograph(rng, side, _COLOUR)
            if detector is camera:
                clean = ndimage.gaussian_filter(clean, 0.7, axes=(0, 1))
        else:
            scene, detector = next(pairs)
            clean, name = scene(rng, side), scene.__name__
        name = f"{index} {name} {detector.__name__} {level:.2f}"
        yield Recording(name, detector(rng, clean, level), clean)
