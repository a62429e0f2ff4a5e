import numpy as np
import pytest
from scipy import ndimage, optimize
from skimage import data

from napari_neurtv.noise import spectrum

FREQUENCY = np.arange(32) * np.pi / 32


@pytest.mark.parametrize("blur", [(0.6, 0.6), (1.3, 1.3), (0, 1.5), (0.8, 0)], ids=str)
def test_the_spectrum_of_blurred_noise(noise_of, scene, grain, rng, blur):
    noise = noise_of(scene + 0.05 * grain(rng, scene.shape, blur))
    impulse = np.eye(33)[16]
    down, across = (
        abs(np.fft.fft(ndimage.gaussian_filter(impulse, each), 64)[:32]) ** 2 for each in blur
    )
    true = np.outer(down, across) / np.outer(down, across).mean()
    strong = (true > 0.3 * true.max()) & (np.hypot.outer(FREQUENCY, FREQUENCY) > 0.5)
    assert noise.sigma == pytest.approx([0.05], rel=0.2)
    assert np.abs(np.log(noise.spectrum[0] / true)[strong]).mean() < 0.2


def test_the_direction_of_grain_is_named(noise_of, scene, grain, rng):
    image = scene + 0.05 * grain(rng, scene.shape, (0, 1))
    assert "The grain runs along the rows." in noise_of(image).describe()
    assert "The grain runs along the columns." in noise_of(image.T).describe()


def test_brightness_and_colour_have_spectra_of_their_own(noise_of, scene, grain, rng):
    colour = grain(rng, (*scene.shape, 3), (1.8, 1.8, 0))
    colour -= colour.mean(-1, keepdims=True)
    image = (scene + 0.03 * grain(rng, scene.shape, 0.6))[..., None] + 0.03 * colour
    brightness, *colours = noise_of(image, -1).spectrum[:, 0, 0]
    assert 3 < brightness < 9
    assert min(colours) > 25


@pytest.mark.parametrize("level", [0.1, 0.3])
def test_a_smooth_random_scene_is_not_grain(noise_of, grain, rng, level):
    noise = noise_of(grain(rng, (128, 128), 2) + rng.normal(0, level, (128, 128)))
    assert noise.sigma == pytest.approx([level], rel=0.15)


@pytest.mark.parametrize("texture", ["gravel", "brick", "spots"])
def test_a_dense_texture_under_white_noise_is_not_grain(noise_of, rng, texture):
    if texture == "spots":
        density = 0.02 * np.exp(10 * ndimage.gaussian_filter(rng.normal(size=(256, 256)), 3))
        clean = 2 * ndimage.gaussian_filter(1.0 * rng.poisson(density), 1)
    else:
        clean = getattr(data, texture)()[:256, :256] / 255
    noise = noise_of(clean + rng.normal(0, 0.05, clean.shape))
    assert noise.sigma == pytest.approx([0.05], rel=0.15)
    assert noise.spectrum.max() < 1.5


@pytest.mark.parametrize("x", [(-1, 3, 0.2, -2), (-1, 3, 0.1, -3, 0.5, 0.6, 1.1, 2.3)])
def test_the_fit_has_the_right_slopes(x):
    numeric = optimize.approx_fprime(x, lambda at: spectrum._terms(at)[0], 1e-7).T
    exact = spectrum._terms(np.array(x, float))[1]
    np.testing.assert_allclose(exact, numeric, rtol=1e-3, atol=1e-5)
