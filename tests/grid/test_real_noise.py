"""Whole solves on the kinds of noise that detectors make."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data, draw

from napari_neurtv import Settings, denoise, jobs
from napari_neurtv.problems.problem import GridProblem


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def unit_grain(rng, shape, blur):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), blur)
    return noise / noise.std()


def test_a_quiet_background_does_not_hide_the_noise_of_the_specimen(rng):
    clean = 50 + 90 * ndimage.gaussian_filter(data.coins()[:200, :200] / 255, 1.5)
    clean[:85] = 3
    level = np.where(clean > 3, 30, 0.6)
    image = (clean + level * unit_grain(rng, clean.shape, (0, 0.6))).round().clip(0, 255)
    assert rms(denoise(image).restored - clean) < 0.35 * rms(image - clean)


@pytest.mark.parametrize("blur", [0.8, 1.2, 1.8])
def test_grain_wider_than_a_pixel_is_removed(rng, blur):
    clean = ndimage.gaussian_filter(data.astronaut()[30:222, 130:322] / 255, (0.7, 0.7, 0))
    image = clean + 0.03 * unit_grain(rng, clean.shape, (blur, blur, 0))
    assert rms(denoise(image, channel_axis=-1).restored - clean) < 0.65 * 0.03


@pytest.mark.parametrize(
    ("width", "photons", "shape"),
    [(0.6, None, (144, 144)), (0.6, 30, (144, 144)), (1.2, 8, (144, 144)), (0.7, 30, (20, 80, 80))],
)
def test_small_bright_spots_are_kept(rng, width, photons, shape):
    """Their peaks are 8 times the ground's noise, and they lie between the pixels."""
    centres = np.mgrid[tuple(slice(9, n - 4, 18) for n in shape)].reshape(len(shape), -1).T
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    spots = sum(
        np.exp(-np.square(pixels - at).sum(-1) / (2 * width**2))
        for at in centres + rng.uniform(-0.5, 0.5, centres.shape)
    )
    spots *= 8 * np.sqrt(photons or 1)
    noisy = rng.poisson(photons + spots) - photons if photons else spots + rng.normal(size=shape)
    restored, at = denoise(noisy, spacing=(3, 1, 1)[-len(shape) :]).restored, tuple(centres.T)
    flux, true_flux, seen_flux = (
        ndimage.uniform_filter(1.0 * a, 5)[at] for a in (restored, spots, noisy)
    )
    # A spot on a corner of four pixels reaches half its peak, and the noise can then hide it.
    assert np.mean(ndimage.maximum_filter(restored, 3)[at] > 0.35 * spots[at]) > 0.9
    assert abs(flux.sum() - seen_flux.sum()) < 0.1 * true_flux.sum()


def test_noise_on_the_tubes_of_a_volume_is_not_made_into_spots(rng):
    dye = ndimage.gaussian_filter(1.0 * (abs(unit_grain(rng, (24, 80, 80), 8)) < 0.15), 2)
    clean = 3 + 80 * dye
    error = (denoise(rng.poisson(clean)).restored - clean) / np.sqrt(clean)
    assert np.count_nonzero(error > 1.2) < 10


def test_a_smooth_micrograph_beats_the_best_blur(rng):
    dye = rng.poisson(np.exp(20 * ndimage.gaussian_filter(rng.normal(size=(160, 160)), 6)) / 50)
    clean = 2 + 250 * ndimage.gaussian_filter(1.0 * dye, 2.5)
    noisy = rng.poisson(clean)
    blurs = (ndimage.gaussian_filter(1.0 * noisy, width) for width in (0.7, 1, 1.4, 2, 2.8))
    assert rms(denoise(noisy).restored - clean) < min(rms(each - clean) for each in blurs)


def test_a_region_shares_the_noise_of_the_whole_and_knows_its_place(rng):
    clean = data.camera()[::2, ::2] / 255
    problem = GridProblem(
        "denoise", clean + rng.normal(size=clean.shape) * np.linspace(0.02, 0.2, 256)
    )
    calibration, region = jobs.calibrate(problem, Settings()), np.s_[60:160, 176:256]
    part = jobs.finish(jobs.start_region(problem, Settings(), region, calibration))
    whole = jobs.finish(jobs.start(problem, Settings())).restored[region]
    assert part.noise is calibration.noise
    assert rms(part.restored - clean[region]) < 1.08 * rms(whole - clean[region])


def test_sigma_sets_the_strength_also_in_a_running_job(grey, rng):
    problem = GridProblem("denoise", grey + rng.normal(0, 0.1, grey.shape))
    job = jobs.start(problem, Settings(sigma=0.1))
    first = jobs.finish(job)
    job.steer(replace(Settings(), sigma=0.2))
    second = jobs.finish(job)
    assert second.noise_level == pytest.approx(0.2)
    assert second.settings.lam == pytest.approx(2 * first.settings.lam)


def test_an_offset_needs_a_gain(grey):
    with pytest.raises(ValueError, match="give its gain too"):
        denoise(grey, offset=100)


def puncta(rng, side=128):
    """On a ground with no light at all."""
    dye = rng.poisson(0.01 * (unit_grain(rng, (side, side), 12) > 0.3))
    return 150 * ndimage.gaussian_filter(1.0 * dye, 1.2)


@pytest.mark.parametrize("together", [True, False], ids=["colocalised", "unrelated"])
def test_stains_on_an_empty_ground_lose_little_by_being_solved_together(rng, together):
    first = puncta(rng)
    clean = np.stack([first, 0.5 * first if together else puncta(rng), puncta(rng)])
    counts = rng.poisson(clean)
    result = denoise(counts, channel_axis=0)
    for channel in range(3):
        assert result.noise.variance(8, channel) == pytest.approx(8, rel=0.3)
        alone = denoise(counts[channel]).restored
        assert rms((result.restored - clean)[channel]) < 1.15 * rms(alone - clean[channel])


@pytest.mark.parametrize("scene", ["spots", "dim"])
def test_scarce_photons_on_black_are_measured_and_kept(rng, scene):
    clean = puncta(rng) if scene == "spots" else data.camera()[::2, ::2] / 255 * 0.006
    counts = rng.poisson(clean)
    result = denoise(counts)
    assert result.noise.variance(1) == pytest.approx(1, rel=0.15)
    assert result.restored.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert rms(result.restored - clean) < 0.65 * rms(counts - clean)
    assert result.warnings == ()


def test_the_dots_of_a_caption_are_not_hot_pixels():
    picture = Image.new("L", (256, 256))
    for line in range(6):
        ImageDraw.Draw(picture).text((10, 40 * line), "Bar: 10.5 nm", 255, font_size=9 + 2 * line)
    assert abs(denoise(np.array(picture)).restored - picture).max() < 3


def test_one_stain_leaves_no_ghost_in_another(rng):
    spots, smooth = puncta(rng), 20 + 3 * unit_grain(rng, (128, 128), 10)
    # A few shared structures tilt the principal components.
    smooth[:, :16] += spots[:, :16]
    noisy = np.stack([spots, smooth]) + rng.normal(0, 2, (2, 128, 128))
    error = (denoise(noisy, channel_axis=0).restored[1] - smooth)[:, 24:]
    assert abs(np.sum(error * spots[:, 24:])) < 0.02 * np.sum(spots[:, 24:] ** 2)


def test_filaments_are_not_taken_for_grain_of_their_own_width(rng):
    dye = np.zeros((256, 256))
    for _ in range(60):
        dye[draw.line(*rng.integers(40, 216, 4))] += rng.lognormal(0, 0.7)
    clean = ndimage.gaussian_filter(dye, 1.8) + ndimage.gaussian_filter(dye, 12)
    noisy = clean + 0.03 * unit_grain(rng, clean.shape, 2)
    result = denoise(noisy)
    assert rms(result.restored - clean) < 0.03
    assert result.noise.variance(clean.max()) < 4 * 0.03**2


def test_the_texture_of_a_stained_section_is_not_taken_for_grain(rng):
    clean = ndimage.gaussian_filter(data.immunohistochemistry()[:256, 128:384] / 255, (0.7, 0.7, 0))
    noisy = clean + 0.012 * unit_grain(rng, clean.shape, (0.6, 0.6, 0.7))
    assert rms(denoise(noisy, channel_axis=-1).restored - clean) < 0.016
