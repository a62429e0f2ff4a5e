"""Seeded scores of each task with its defaults, on data that ships with scikit-image.

A change that loses 0.1 dB fails. After a real gain, raise the figure.
"""

import numpy as np
import pytest
from skimage import color, data

from napari_neurtv import denoise, denoise_hsi, inpaint, restore_expression, restore_points

TOLERANCE_DB = 0.1


def grey_with_texture(rng):
    clean = data.brick()[100:228, 100:228] / 255
    return denoise(clean + rng.normal(0, 0.1, clean.shape)).restored, clean


def grey_with_edges(rng):
    clean = data.camera()[60:220, 160:320] / 255
    return denoise(clean + rng.normal(0, 0.1, clean.shape)).restored, clean


def colour(rng):
    clean = data.astronaut()[30:286:2, 130:386:2] / 255
    return denoise(clean + rng.normal(0, 0.1, clean.shape), channel_axis=-1).restored, clean


def photon_counts(rng):
    clean = data.coins()[:192, :192] / 255
    return denoise(rng.poisson(30 * clean)).restored / 30, clean


def volume(rng):
    picture = data.camera() / 255
    clean = np.stack([picture[100 + z : 148 + z, 200:248] for z in range(16)])
    return denoise(clean + rng.normal(0, 0.1, clean.shape)).restored, clean


def sampled_picture(rng):
    clean = data.astronaut()[30:286:2, 130:386:2] / 255
    missing = rng.random(clean.shape) > 0.2
    return inpaint(clean * ~missing, missing, channel_axis=-1).restored, clean


def mixtures(picture, count):
    """Each colour channel weighs one smooth profile over `count` bands or genes."""
    peaks = np.exp(-(((np.linspace(0, 1, count) - np.c_[[0.85, 0.5, 0.15]]) / 0.25) ** 2))
    return picture / 255 @ peaks


def cube_with_mixed_noise(rng):
    clean = mixtures(data.astronaut()[30:222:3, 130:322:3], 24)
    noisy = clean + rng.normal(0, 0.1, clean.shape)
    noisy[:, 5::16, 7] += 0.3
    hit = rng.random(clean.shape) < 0.05
    noisy[hit] = rng.integers(0, 2, hit.sum())
    return denoise_hsi(noisy).restored, clean


def coloured_cloud(rng):
    picture, _, disparity = (each[100:340:4, 250:490:4] for each in data.stereo_motorcycle())
    seen = np.isfinite(disparity)
    places, clean = np.column_stack([*np.nonzero(seen), disparity[seen] / 4]), picture[seen] / 255
    hidden = rng.random(len(clean)) > 0.3
    restored = restore_points(places, np.where(hidden[:, None], np.nan, clean)).restored
    return restored[hidden], clean[hidden]


def noisy_measurements(rng):
    picture = color.rgb2gray(data.retina()[400:900, 100:600])
    places = rng.integers(0, 500, (2000, 2))
    clean = picture[tuple(places.T)]
    return restore_points(places, clean + rng.normal(0, 0.05, 2000)).restored, clean


def gene_counts(rng):
    clean = mixtures(255 - data.immunohistochemistry()[:240:8, :240:8], 24).reshape(-1, 24)
    places = np.indices((30, 30)).reshape(2, -1).T
    return restore_expression(places, rng.poisson(6 * clean)).restored / 6, clean


PSNR = {
    grey_with_texture: 34.45,
    grey_with_edges: 29.47,
    colour: 29.76,
    photon_counts: 28.29,
    volume: 32.52,
    sampled_picture: 27.70,
    cube_with_mixed_noise: 34.10,
    coloured_cloud: 17.14,
    noisy_measurements: 31.57,
    gene_counts: 22.98,
}


@pytest.mark.parametrize("case", PSNR, ids=lambda case: case.__name__)
def test_quality_does_not_fall(case):
    restored, clean = case(np.random.default_rng(0))
    assert -10 * np.log10(np.mean((restored - clean) ** 2)) > PSNR[case] - TOLERANCE_DB
