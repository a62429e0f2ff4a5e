import numpy as np
import pytest
from scipy import ndimage

from napari_neurtv import denoise
from napari_neurtv.noise import check


def test_a_detectors_dark_level_is_not_salt_and_pepper(scene, rng):
    pulses = rng.gamma(3 * rng.poisson(0.15 + 2 * scene[:160, :160] ** 4) + 1e-9, 12)
    image = (pulses + rng.normal(4.5, 0.5, pulses.shape)).round().clip(0, 255).astype("u1")
    result = denoise(image)
    assert result.restored.mean() == pytest.approx(image.mean(), rel=0.005)
    assert np.count_nonzero(result.sparse) < 10


@pytest.mark.parametrize("kind", ["clipped", "saturated", "few levels", "even pulses", "sparse"])
def test_common_values_that_are_measurements(noise_of, scene, rng, kind):
    noisy = scene + rng.normal(0, 0.1, scene.shape)
    image = {
        "clipped": noisy.clip(0.15, 0.8),
        "saturated": (3 * noisy).clip(None, 2.2),
        "few levels": (noisy * 18).round(),
        "even pulses": rng.gamma(rng.poisson(1.5, scene.shape) + 1e-9).round(1),
        "sparse": rng.gamma(rng.poisson(0.1 * scene) + 1e-9, 30).round(),
    }[kind]
    assert noise_of(image).stuck_values == ()


def test_single_photons_are_not_hot_pixels(scene, rng):
    image = rng.gamma(2 * rng.poisson(0.04 * scene[:160, :160]) + 1e-9, 30) + 5
    result = denoise(image + rng.normal(0, 0.5, image.shape))
    assert result.restored.mean() - 5 == pytest.approx(image.mean() - 5, rel=0.02)


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_salt_and_pepper_in_a_clipped_picture(scene, rng, share):
    clean = 255 * scene[:160, :160]
    image = (clean + rng.normal(0, 12, clean.shape)).round().clip(0, 255)
    hit = rng.random(clean.shape) < share
    image[hit] = 255 * rng.integers(0, 2, hit.sum())
    result = denoise(image)
    assert sorted(result.noise.stuck_values) == [0, 255]
    assert np.std(result.restored - clean) < 6
    assert (check.REPLACED in result.warnings) == (share > 0.03)
    assert denoise(image, remove_salt_and_pepper=False).noise.stuck_values == ()


@pytest.mark.parametrize("share", [0.001, 0.01])
def test_hot_pixels_of_any_height(scene, rng, share):
    clean = 50 + 200 * scene[:160, :160]
    image, hit = 1.0 * rng.poisson(clean), rng.random(clean.shape) < share
    image[hit] += rng.uniform(250, 700, hit.sum())
    result = denoise(image)
    assert np.mean(result.sparse[hit] > 0) > 0.8
    assert np.count_nonzero(result.sparse[~hit]) < 3
    assert result.noise.variance(200) == pytest.approx(200, rel=0.25)
    assert not denoise(image, remove_hot_pixels=False).sparse.any()


@pytest.mark.parametrize("cell", [4, 25])
@pytest.mark.parametrize("dtype", ["u1", "i4", "f8"])
def test_a_clean_label_image_comes_back_exactly(rng, cell, dtype):
    seeds = rng.random((96, 96)) < 1 / cell**2 / 2
    nearest = ndimage.distance_transform_edt(~seeds, return_distances=False, return_indices=True)
    labels = rng.integers(0, 200, seeds.shape)[tuple(nearest)].astype(dtype)
    result = denoise(labels)
    np.testing.assert_array_equal(result.restored, labels)
    assert result.warnings == ()
