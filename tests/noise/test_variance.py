import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_neurtv import denoise
from napari_neurtv.noise.blocks import Planes, cut_blocks
from napari_neurtv.noise.model import field_at


@pytest.mark.parametrize("sigma", [0.01, 0.05, 0.3])
def test_white_noise(noise_of, scene, rng, sigma):
    noise = noise_of(scene + rng.normal(0, sigma, scene.shape))
    assert noise.sigma == pytest.approx([sigma], rel=0.06)
    assert noise.variance(0.1) == noise.variance(0.8)
    assert np.ptp(noise.spectrum) == 0


@pytest.mark.parametrize(
    ("photons", "gain", "offset", "read"), [(1, 1, 0, 0), (20, 1, 0, 0), (100, 2.2, 100, 5)]
)
def test_photons_with_gain_offset_and_read_noise(noise_of, scene, rng, photons, gain, offset, read):
    image = gain * rng.poisson(photons * scene) + rng.normal(offset, read, scene.shape)
    means = photons * np.array([0.15, 0.5, 0.8])
    found = noise_of(image).variance(offset + gain * means)
    assert found == pytest.approx(gain**2 * means + read**2, rel=0.15)


def test_pulses_of_random_height_double_the_variance(noise_of, scene, rng):
    noise = noise_of(rng.gamma(rng.poisson(2 * scene) + 1e-9))
    assert noise.variance([0.3, 1.5]) == pytest.approx([0.6, 3], rel=0.2)
    assert not noise.stuck_values


def test_speckle(noise_of, scene, rng):
    noise = noise_of(scene * rng.gamma(8, 1 / 8, scene.shape))
    means = np.array([0.15, 0.3, 0.5, 0.8])  # few blocks have the second
    assert noise.variance(means) == pytest.approx(means**2 / 8, rel=0.2)
    assert any("speckle" in line for line in noise.describe())


def test_a_tone_curve_that_lowers_the_noise_of_bright_parts(noise_of, scene, rng):
    light = 0.15 + scene
    noise = noise_of(np.log(light + rng.normal(0, 0.02, scene.shape)))
    at = np.array([0.27, 0.7, 0.95])
    assert np.sqrt(noise.variance(np.log(at))) == pytest.approx(0.02 / at, rel=0.2)


def test_clipping_lowers_the_noise_near_the_limit(noise_of, rng):
    ramp = np.tile(np.linspace(-5, 100, 256), (256, 1))
    image = (ramp + rng.normal(0, 10, ramp.shape)).clip(0)
    noise = noise_of(image)
    assert noise.variance(60) == pytest.approx(100, rel=0.1)
    assert noise.variance(4) == pytest.approx(image[:, 8:17].var(), rel=0.3)
    assert not noise.stuck_values


@pytest.mark.parametrize("side", [256, 1024])
def test_noise_that_changes_across_the_field(noise_of, scene, rng, side):
    """The larger picture is measured in windows, which must know their places."""
    clean = np.tile(scene, (side // 256,) * 2)
    noise = noise_of(clean + rng.normal(size=clean.shape) * np.linspace(0.03, 0.12, side))
    across = np.array([0.2, 0.5, 0.8])
    found = noise.variance(0.5) * field_at(noise.channels[0].field, np.array(0.5), across)
    assert np.sqrt(found) == pytest.approx(0.03 + 0.09 * across, rel=0.12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_photons", [False, True])
def test_texture_as_fine_as_a_pixel_is_no_noise(noise_of, grain, seed, has_photons):
    """It covers two thirds of the picture, in patches, and is up to ten times the noise."""
    rng = np.random.default_rng(seed)
    light = 0.5 + 0.12 * grain(rng, (256, 256), 20)
    strength = 0.04 * (grain(rng, light.shape, 12) + 0.45).clip(0, 2.5)
    clean = (light + strength * rng.normal(size=light.shape)).clip(0)
    noisy = rng.poisson(5000 * clean) / 5000 if has_photons else rng.normal(clean, 0.01)
    assert noise_of(noisy).sigma == pytest.approx([0.01], rel=0.25)


@pytest.mark.parametrize(
    "picture", [data.coffee()[::2, ::2], data.coffee()[::2, ::2, 1], data.camera()[::2, ::2]]
)
def test_a_sharp_photograph_with_weak_noise_gets_better(picture, rng):
    clean = picture / 255
    result = denoise(rng.normal(clean, 0.01), channel_axis=-1 if clean.ndim == 3 else None)
    assert np.std(result.restored - clean) < 0.01


@pytest.mark.parametrize("kind", ["frames", "mosaic"])
def test_noise_that_no_map_can_follow_is_not_read_at_its_lowest(noise_of, scene, rng, kind):
    levels = {
        "frames": np.linspace(0.04, 0.12, 4)[:, None, None] * np.ones(scene.shape),
        "mosaic": np.kron(rng.uniform(0.04, 0.1, (4, 4)), np.ones((64, 64))),
    }[kind]
    noise = noise_of(rng.normal(scene, levels))
    assert noise.sigma == pytest.approx([np.sqrt(np.mean(levels**2))], rel=0.12)


def test_a_retouched_strip_does_not_lower_the_estimate(noise_of, scene, rng):
    noisy = rng.normal(scene, 0.05)
    noisy[:, 110:130] = ndimage.gaussian_filter(noisy, 2)[:, 110:130]
    assert noise_of(noisy).sigma == pytest.approx([0.05], rel=0.1)


@pytest.mark.parametrize("wanted", [20, 100, 1000])
def test_the_blocks_around_a_block_touch_it(rng, wanted):
    values, known = rng.normal(size=(2, 40, 56)), np.ones((2, 40, 56), bool)
    known[0, 8:24, 16:40] = False
    blocks = cut_blocks(Planes(values, known, np.array([[0, 0], [100, 0]]), (1, 1)), 8, wanted)
    steps = abs(blocks.place[:, None] - blocks.place)
    touch = np.isin(steps, (0, 8)).all(-1) & steps.any(-1)
    assert blocks.around(blocks.mean) == pytest.approx(touch @ blocks.mean / touch.sum(1), abs=1e-6)


def test_photon_noise_needs_no_map_of_the_field(noise_of, scene, rng):
    assert noise_of(rng.poisson(30 * scene**2)).channels[0].field.size == 1


def test_each_channel_has_its_own_noise(noise_of, scene, rng):
    image = np.stack([rng.poisson(40 * scene), 500 * scene.T + rng.normal(0, 20, scene.shape)])
    noise = noise_of(image, 0)
    assert noise.variance([8, 30], 0) == pytest.approx([8, 30], rel=0.2)
    assert noise.variance([100, 400], 1) == pytest.approx(400, rel=0.15)


def test_the_user_overrules_the_estimate(noise_of, scene, rng):
    image = 100 + 2 * rng.poisson(50 * scene) + rng.normal(0, 3, scene.shape)
    assert noise_of(image, sigma=7).variance([110, 180]).tolist() == [49, 49]
    assert noise_of(image, gain=5, offset=90, sigma=2).variance(130) == pytest.approx(204)
    for known in ({"gain": 2}, {"gain": 2, "offset": 100}):
        assert noise_of(image, **known).variance(160) == pytest.approx(129, rel=0.05)
