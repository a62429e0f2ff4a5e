import numpy as np
import pytest

from napari_neurtv import denoise
from napari_neurtv.noise.lines import row_offset_sigma


@pytest.mark.parametrize("sigma", [0.015, 0.1])
def test_the_size_of_row_offsets(scene, rng, sigma):
    image = scene + rng.normal(0, 0.05, scene.shape) + rng.normal(0, sigma, (256, 1))
    assert row_offset_sigma(image[None]) == pytest.approx(sigma, rel=0.25)
    assert row_offset_sigma(image.T[None]) == 0


@pytest.mark.parametrize("period", [2.3, 3, 7, 16])
def test_a_grating_has_no_offsets(rng, period):
    bars = np.arange(256)[:, None] % period < period / 2
    assert row_offset_sigma(bars + rng.normal(0, 0.05, (1, 256, 256))) == 0


def test_a_few_straight_lines_are_no_offsets(rng):
    image = rng.normal(0, 0.05, (1, 256, 256))
    image[:, rng.choice(256, 8)] += 1
    assert row_offset_sigma(image) == 0


@pytest.mark.parametrize("is_transposed", [False, True])
def test_offsets_go_into_sparse_and_lines_of_the_scene_stay(scene, rng, is_transposed):
    clean, offsets = scene[:128, :128].copy(), rng.normal(0, 0.03, (128, 1))
    clean[20] -= 0.4
    clean[40, :50] -= 0.1
    noisy = clean + offsets + rng.normal(0, 0.03, clean.shape)
    result = denoise(noisy.T if is_transposed else noisy)
    restored, sparse = (a.T if is_transposed else a for a in (result.restored, result.sparse))
    assert np.ptp(sparse, axis=1).max() < 1e-4
    assert np.std(sparse - offsets) < 0.6 * 0.03
    assert abs(restored - clean)[20].mean() < 0.05
    assert abs(restored - clean)[40, :50].mean() < 0.04


def test_stripe_removal_can_be_turned_off(scene, rng):
    noisy = scene[:64, :64] + rng.normal(0, 0.05, (64, 1)) + rng.normal(0, 0.02, (64, 64))
    assert denoise(noisy).sparse.any()
    assert not denoise(noisy, remove_stripes=False).sparse.any()
