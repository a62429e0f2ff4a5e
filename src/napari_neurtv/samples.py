"""Sample data that needs no download: pictures from scikit-image's wheel, or made from a seed.

Each function returns the degraded data first and the truth second.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from skimage import data, draw

from napari_neurtv.arrays import Array

LOST_COLOUR = 0.0


def noisy_photograph() -> tuple[Array, Array]:
    """NASA's portrait of Eileen Collins, float32 RGB, with Gaussian noise of 10% of the range."""
    clean = data.astronaut()[16:272, 96:352] / np.float32(255)
    noise = np.random.default_rng(0).standard_normal(clean.shape, dtype=np.float32)
    return clean + np.float32(0.1) * noise, clean


def noisy_micrograph() -> tuple[Array, Array]:
    """A phase image of a cell (Müller et al. 2018, CC0), with simulated shot and read noise."""
    rng = np.random.default_rng(0)
    gain, offset = 8, 100
    photons = data.cell()[215:535, 230:550] / 255 * 60
    counts = gain * rng.poisson(photons) + rng.normal(offset, gain, photons.shape)
    return counts.round().astype(np.uint16), (gain * photons + offset).astype(np.float32)


def calcium_movie() -> tuple[Array, Array]:
    """Synthetic neurons that flash now and then, as (frames, rows, columns) of photon counts."""
    rng = np.random.default_rng(0)
    frames, side, cells = 60, 96, 18
    rows, columns = np.mgrid[:side, :side]
    photons = np.full((frames, side, side), 2.0)
    for row, column in rng.uniform(6, side - 6, (cells, 2)):
        distance = np.hypot(rows - row, columns - column) / rng.uniform(4, 6)
        body = np.exp(-(distance**6)) - 0.6 * np.exp(-((2 * distance) ** 4))  # a dim nucleus
        spikes = rng.uniform(8, 16, frames) * (rng.random(frames) < 0.04)
        glow = 3 + np.convolve(spikes, np.exp(-np.arange(frames) / 4))[:frames]
        photons += glow[:, None, None] * body
    return rng.poisson(photons).astype(np.uint16), photons.astype(np.float32)


def damaged_image() -> tuple[Array, Array, Array]:
    """Stefan van der Walt's cat (CC0), scratched and blotted; then the mask of the damage."""
    rng = np.random.default_rng(0)
    clean = data.chelsea()[20:276, 100:380]
    shape = clean.shape[:2]
    damage = np.zeros(shape, bool)
    for _ in range(14):
        corners = rng.integers(shape, size=(3, 2))
        damage[draw.bezier_curve(*corners.ravel().tolist(), weight=1, shape=shape)] = True
    damage = ndimage.binary_dilation(damage)
    for centre in rng.integers(shape, size=(25, 2)):
        damage[draw.disk(centre, rng.uniform(2, 5), shape=shape)] = True
    return np.where(damage[..., None], np.uint8(255), clean), clean, damage


def hyperspectral_cube() -> tuple[Array, Array, Array]:
    """Synthetic farmland, bands first, with uneven noise, impulses and stripes; then its nm."""
    rng = np.random.default_rng(0)
    wavelengths = np.linspace(420, 1000, 48)
    clean = np.moveaxis(_land_cover(rng, 128) @ _reflectances(wavelengths), -1, 0)
    noisy = clean + rng.uniform(0.02, 0.06, (len(clean), 1, 1)) * rng.standard_normal(clean.shape)
    impulses = rng.random(clean.shape) < 0.02
    noisy[impulses] = rng.choice([0.0, 0.8], impulses.sum())
    for band in range(2, len(clean), 3):
        noisy[band][:, rng.choice(128, 10, replace=False)] += rng.uniform(-0.2, 0.2, 10)
    return noisy.astype(np.float32), clean.astype(np.float32), wavelengths


def _reflectances(wavelengths: Array) -> Array:
    """Made-up spectra shaped like those of leaves, soil, straw and water."""
    green_peak = np.exp(-(((wavelengths - 550) / 40) ** 2))
    red_edge = 1 / (1 + np.exp((715 - wavelengths) / 14))
    ramp = (wavelengths - 420) / 580
    return np.stack(
        [
            0.05 + 0.2 * green_peak + 0.55 * red_edge,
            0.1 + 0.35 * np.sqrt(ramp),
            0.15 + 0.4 / (1 + np.exp((530 - wavelengths) / 35)),
            0.03 + 0.25 * np.exp(-5 * ramp),
        ]
    )


def _land_cover(rng: np.random.Generator, side: int) -> Array:
    """The share of each material in each pixel: fields, crossed by a river."""
    rows, columns = np.mgrid[:side, :side]
    centres = rng.uniform(0, side, (24, 2))
    field = np.argmin([np.abs(rows - r) + np.abs(columns - c) for r, c in centres], axis=0)
    cover = np.zeros((side, side, 4))
    cover[..., :3] = rng.dirichlet([0.5] * 3, len(centres))[field]
    cover *= 1 + 2 * ndimage.gaussian_filter(rng.standard_normal((side, side, 1)), (8, 8, 0))
    cover[np.abs(rows - side * 0.6 - 14 * np.sin(columns / 16)) < 4] = (0, 0, 0, 1)
    return np.asarray(ndimage.gaussian_filter(cover, (0.6, 0.6, 0)))


def coloured_cloud() -> tuple[Array, Array, Array]:
    """A scanned motorcycle's colours, 60% of them lost; then (depth, y, x) in centimetres.

    From the Middlebury 2014 stereo benchmark (Scharstein et al., GCPR 2014).
    """
    focal_length, centre, baseline_cm, disparity_offset = 994.978, (254.9, 311.2), 19.3, 31.086
    rng = np.random.default_rng(0)
    picture, _, disparity = data.stereo_motorcycle()
    depth = baseline_cm * focal_length / (disparity + disparity_offset)
    pixels = 3 * np.argwhere(((depth > 0) & (depth < 290))[:450:3, ::3])
    depth = depth[tuple(pixels.T)]
    positions = np.column_stack([depth, (pixels - centre) * depth[:, None] / focal_length])
    clean = picture[tuple(pixels.T)].clip(1) / np.float32(255)
    lost = rng.random((len(clean), 1)) < 0.6
    return np.where(lost, np.float32(LOST_COLOUR), clean), clean, positions


def spot_array() -> tuple[sparse.csr_matrix, Array, Array]:
    """Synthetic counts of 60 genes in a tissue of five layers; then the hexagonal positions."""
    rng = np.random.default_rng(0)
    rows, columns = np.mgrid[:48, :44]
    positions = np.column_stack([rows.ravel() * np.sqrt(0.75), (columns + rows % 2 / 2).ravel()])
    positions = positions[np.hypot(*(positions - (20.5, 22)).T) < 20.5]
    depth = np.hypot(*(positions - (46, 12)).T) + 1.5 * np.sin(positions[:, 1] / 4)
    layers = np.digitize(depth, (17, 24, 30, 38))
    rates = rng.gamma(0.8, 1.5, (5, 60)) + 0.05
    rates[np.arange(5), np.arange(5)[::-1]] += 3
    clean = rates[layers].astype(np.float32)
    return sparse.csr_matrix(rng.poisson(clean)), clean, 10 * positions
