from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data

from napari_neurtv import denoise_hsi, jobs, load_fit
from napari_neurtv.grid.job import GridJob
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings, chosen_values

REAL = Path(__file__).parents[3] / "shared" / "data" / "hsi"


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def calibration_of(cube, **settings):
    return jobs.calibrate(GridProblem("denoise_hsi", cube, channel_axis=-1), Settings(**settings))


@pytest.fixture(scope="module")
def decays():
    """48×48×64 mean counts, with a decay time of 6 bins in the upper half and 14 in the lower."""
    times = np.where(np.arange(48)[:, None, None] < 24, 6, 14)
    return 1.5 * data.camera()[16:496:10, 16:496:10, None] / 255 * np.exp(-np.arange(64) / times)


def x_rays(side, bands, mean):
    """Three phases, each with narrow lines of its own, on a continuum."""
    rng = np.random.default_rng(2)
    shares = np.exp(100 * ndimage.gaussian_filter(rng.normal(size=(side, side, 3)), (4, 4, 0)))
    energy = np.linspace(0, 1, bands)
    lines = np.exp(-(((energy - rng.uniform(0.5, 0.9, (3, 2, 1))) / 0.01) ** 2)).sum(1)
    cube = shares / shares.sum(-1, keepdims=True) @ (lines + 0.1 * np.exp(-2 * energy))
    return cube * mean / cube.mean()


def test_photon_counts_keep_their_total_and_their_decay(decays, rng):
    counts = rng.poisson(decays).astype("u1")
    result = denoise_hsi(counts)
    assert result.restored.sum() == pytest.approx(counts.sum(), rel=0.005)
    assert result.restored.min() >= 0
    assert error(result.restored, decays) < 0.17 * error(counts, decays)
    assert result.warnings == ()
    assert not result.sparse.any()
    for half in (np.s_[:22], np.s_[26:]):
        found, true = (
            np.average(np.arange(64), weights=each[half].sum((0, 1)))
            for each in (result.restored, decays)
        )
        assert found == pytest.approx(true, rel=0.03)


@pytest.mark.parametrize(("mean", "side", "photons"), [(0.3, 6, 100), (5, 8, 600), (5, 2, 200)])
def test_a_weak_local_line_keeps_its_counts(rng, mean, side, photons):
    ground, line = x_rays(48, 200, mean), np.zeros((48, 48, 200))
    line[20 : 20 + side, 13 : 13 + side] = np.exp(-(((np.arange(200) - 50) / 2) ** 2) / 2)
    counts = rng.poisson(ground + photons * line / line.sum())
    excess = (denoise_hsi(counts).restored - ground)[..., 45:56]
    around = np.s_[19 : 21 + side, 12 : 14 + side]
    assert excess[around].sum() == pytest.approx(photons, rel=0.2)
    assert abs(excess[34:].sum()) < 0.03 * ground[34:, :, 45:56].sum() + 0.3 * photons


@pytest.mark.parametrize("mean", [0.1, 3, 1000])
@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (3.7, 100, 0), (2.2, -50, 1.5)])
def test_the_law_is_found_with_any_gain_and_offset(rng, mean, gain, offset, read):
    photons = x_rays(48, 100, mean)
    noise = calibration_of(
        gain * rng.poisson(photons) + rng.normal(offset, read, photons.shape)
    ).noise
    band = photons.mean((0, 1)).argmax()
    assert noise.channels[band].law == "photons"
    for each in np.quantile(photons[..., band], (0.7, 0.99)):
        found = noise.variance(offset + gain * each, band)
        assert found == pytest.approx(gain**2 * each + read**2, rel=0.2)


def test_noise_that_only_differs_by_band_is_not_taken_for_photons(cube, rng):
    sigma = rng.uniform(0.02, 0.2, 40)
    noise = calibration_of(cube + sigma * rng.normal(size=cube.shape)).noise
    assert {each.law for each in noise.channels} == {"constant"}
    np.testing.assert_allclose(noise.sigma, sigma, rtol=0.2)


def test_what_the_user_knows_overrules_the_estimate(cube, rng):
    counts = 100 + 2.0 * rng.poisson(20 * cube)
    told = calibration_of(counts, gain=5, offset=90, sigma=3).noise
    assert told.variance(130, 7) == pytest.approx(5 * 40 + 9)
    gain_only = calibration_of(counts, gain=2).noise
    assert gain_only.variance(130, 7) == pytest.approx(60, rel=0.1)
    np.testing.assert_allclose(calibration_of(counts, sigma=4).noise.sigma, 4)


@pytest.mark.parametrize("bands", [4, 32])
def test_a_photomultipliers_pulses_are_not_impulses(rng, bands):
    """Dyes on a black ground, with most bands dark."""
    spots = ndimage.gaussian_filter(rng.normal(size=(48, 48, 1)), (3, 3, 0)).clip(0)
    photons = spots * np.exp(-(((np.linspace(0, 1, bands) - 0.7) / 0.15) ** 2))
    photons *= 0.15 / photons.mean()
    pulses = np.round(rng.gamma(2 * rng.poisson(photons) + 1e-9, 5))
    restored = denoise_hsi(pulses).restored
    assert restored.sum() == pytest.approx(pulses.sum(), rel=0.01)
    assert error(restored, 10 * photons) < 0.4 * error(pulses, 10 * photons)


@pytest.mark.parametrize("peak", [3, 100])
@pytest.mark.parametrize("defect", ["impulses", "rays", "stripes", "dead lines"])
def test_defects_go_on_top_of_shot_noise(cube, rng, peak, defect):
    counts = rng.poisson(peak * cube).astype(float)
    damaged, hit = counts.copy(), rng.random(cube.shape) < 0.03
    if defect == "impulses":
        damaged[hit] = rng.integers(0, 30 + 2 * peak, hit.sum())
    elif defect == "rays":
        for width, (row, column, band) in enumerate(rng.integers(0, 36, (20, 3))):
            damaged[row, column, band : band + 1 + width % 4] += 60 + 4 * peak
    elif defect == "stripes":
        damaged += hit[:1] * rng.uniform(1, 2, hit[:1].shape) * peak**0.5
    else:
        damaged[:, 20:22, 5:15] = 0
    result = denoise_hsi(damaged)
    assert error(result.restored, peak * cube) < 0.2 * error(counts, peak * cube)
    assert np.corrcoef(result.sparse.ravel(), (damaged - counts).ravel())[0, 1] > 0.7


@pytest.mark.parametrize("width", [1, 4])
def test_a_thin_layer_is_not_taken_for_a_stripe(rng, width):
    ground, layer = x_rays(40, 100, 2), np.zeros((40, 40, 100))
    layer[:, 17 : 17 + width] = 5 * np.exp(-(((np.arange(100) - 25) / 2) ** 2) / 2)
    excess = denoise_hsi(rng.poisson(ground + layer)).restored - ground
    assert excess[layer > 0.5].sum() == pytest.approx(layer[layer > 0.5].sum(), rel=0.15)


def test_two_thousand_bands(rng):
    photons = x_rays(24, 2048, 0.2)
    counts = rng.poisson(photons).astype("u1")
    restored = denoise_hsi(counts).restored
    assert error(restored, photons) < 0.2 * error(counts, photons)
    assert restored.sum() == pytest.approx(counts.sum(), rel=0.005)


def test_a_saved_fit_and_the_settings_give_the_same_counts(decays, rng, tmp_path):
    counts = rng.poisson(decays / 3)
    result = denoise_hsi(counts)
    assert (result.restored == 0).any()
    result.field.save(tmp_path / "fit.npz")
    fit = load_fit(tmp_path / "fit.npz")
    np.testing.assert_allclose(fit.resample(1), result.restored, atol=1e-6)
    sampled = fit.sample(np.indices((48, 48)).reshape(2, -1).T)
    np.testing.assert_allclose(sampled.reshape(counts.shape), result.restored, atol=1e-4)
    assert fit.resample(2).min() >= 0
    again = denoise_hsi(counts, **chosen_values(result.settings))
    np.testing.assert_array_equal(again.restored, result.restored)


def test_a_region_agrees_with_the_whole(decays, rng):
    problem = GridProblem("denoise_hsi", rng.poisson(decays), channel_axis=-1)
    whole = jobs.finish(jobs.start(problem, Settings())).restored
    region = np.s_[8:40, 8:40, :]
    part = jobs.finish(GridJob(problem, Settings(), region=region)).restored
    assert error(part, whole[region]) < 0.7 * error(whole[region], decays[region])


@pytest.mark.skipif(not REAL.exists(), reason="needs the real recordings")
@pytest.mark.parametrize("name", ["confocal_lambda_noisy", "flim_counts"])
def test_real_recordings_keep_their_light(name):
    counts = tifffile.imread(REAL / f"{name}.tif")[:, 40:104, 40:104]
    result = denoise_hsi(counts, channel_axis=0)
    assert result.restored.sum() == pytest.approx(counts.sum(), rel=0.005)
    assert np.mean(result.sparse != 0) < 0.002
    assert result.warnings == ()
