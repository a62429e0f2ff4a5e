import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from napari_neurtv import samples
from napari_neurtv.analysis import metrics


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (4000, 100)])
def test_scores_match_scikit_image_in_any_units(gain, offset):
    noisy, clean = (image[100:164, :64] for image in samples.noisy_photograph())
    span = np.ptp(clean)
    noisy, clean = noisy - clean.min(), clean - clean.min()
    score = metrics.score(noisy * gain + offset, clean * gain + offset)
    assert score.psnr == pytest.approx(peak_signal_noise_ratio(clean, noisy, data_range=span))
    ssim = structural_similarity(clean, noisy, data_range=span, channel_axis=-1)
    assert score.ssim == pytest.approx(ssim, abs=1e-4)


def test_gaps_are_left_out_and_a_tiny_image_has_no_ssim():
    reference = np.array([[0, 1], [np.nan, 1]])
    score = metrics.score(reference + 0.1, reference)
    assert score.psnr == pytest.approx(20)
    assert np.isnan(score.ssim)


def test_a_reference_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="same shape"):
        metrics.score(np.zeros((8, 8)), np.zeros((8, 1)))


def test_the_residual_is_zero_where_nothing_was_observed():
    residual = metrics.residual(np.array([3, np.nan, 9]), np.ones(3), np.array([0, 0, 1], bool))
    assert residual.tolist() == [2, 0, 0]
