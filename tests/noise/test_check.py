import warnings

import numpy as np
import pytest
from skimage import data

from napari_neurtv import denoise, denoise_hsi, samples
from napari_neurtv.noise import check


@pytest.fixture(params=["white", "photons", "grain", "colour"])
def recording(request, scene, grain, rng):
    clean = scene[20:148, 60:188]
    if request.param == "colour":
        clean = data.astronaut()[30:222:2, 130:322:2] / 255
        return clean + rng.normal(0, 0.08, clean.shape), {"channel_axis": -1}
    return {
        "white": clean + rng.normal(0, 0.08, clean.shape),
        "photons": rng.poisson(40 * clean),
        "grain": clean + 0.04 * grain(rng, clean.shape, 0.7),
    }[request.param], {}


def test_it_speaks_when_lam_is_four_times_off_and_not_otherwise(recording):
    image, axes = recording
    good = denoise(image, **axes)
    assert good.warnings == ()
    assert denoise(image, lam=good.settings.lam / 4, **axes).warnings == (check.TOO_LITTLE,)
    assert denoise(image, lam=good.settings.lam * 4, **axes).warnings == (check.TOO_MUCH,)


def test_it_checks_cubes_too():
    cube = samples.hyperspectral_cube()[1][::3, :64, :64]
    noisy = cube + np.random.default_rng(0).normal(0, 0.05 * np.ptp(cube), cube.shape)
    good = denoise_hsi(noisy, channel_axis=0)
    assert good.warnings == ()
    weak = denoise_hsi(noisy, channel_axis=0, lam=good.settings.lam / 4)
    assert weak.warnings == (check.TOO_LITTLE,)


def test_a_sigma_that_is_far_too_low_is_noticed(scene, rng):
    noisy = scene[:128, :128] + rng.normal(0, 0.1, (128, 128))
    assert denoise(noisy, sigma=0.005).warnings


def test_clean_and_padded_pictures_draw_no_warning(scene, rng):
    assert denoise(data.camera()[100:228, 100:228]).warnings == ()
    assert denoise(np.pad(scene[:90, 60:150] + rng.normal(0, 0.1, (90, 90)), 40)).warnings == ()


def test_it_speaks_when_fine_texture_leaves_no_calm_ground(rng):
    noisy = rng.normal(data.grass()[::2, ::2] / 255, 0.01)
    assert check.UNCLEAR in denoise(noisy).warnings
    assert check.UNCLEAR not in denoise(noisy, sigma=0.01).warnings


def test_it_speaks_when_a_map_of_the_noise_could_be_texture(scene, rng):
    fur = data.chelsea()[::2, ::2, 1] / 255
    assert check.UNCLEAR in denoise(rng.normal(fur, 0.03)).warnings
    assert denoise(rng.normal(scene, np.linspace(0.03, 0.12, 256))).warnings == ()


def test_python_issues_the_warning_at_the_callers_line(scene, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        denoise(scene[:96, :96] + rng.normal(0, 0.1, (96, 96)), lam=0.01)
    assert [(str(each.message), each.filename) for each in caught] == [(check.TOO_LITTLE, __file__)]
